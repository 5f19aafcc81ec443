//! Globs as a shell reads them: `*`, `?`, `[…]` and `{a,b}` within a name, and `**` for any depth.

use datafusion::common::{Result, exec_err};
use glob::{MatchOptions, Pattern};

const MOST_ALTERNATIVES: usize = 10_000;

/// One name of a path.
#[derive(Debug)]
pub(super) enum Segment {
    Name(Pattern),
    AnyDepth,
}

impl Segment {
    pub fn matches(&self, name: &str) -> bool {
        let options = MatchOptions { require_literal_leading_dot: true, ..MatchOptions::new() };
        match self {
            Self::Name(pattern) => pattern.matches_with(name, options),
            Self::AnyDepth => !name.starts_with('.'),
        }
    }

    /// Whether it spells out the dot or underscore that would hide a name.
    pub fn asks_for_hidden(&self) -> bool {
        matches!(self, Self::Name(pattern) if pattern.as_str().starts_with(['.', '_']))
    }
}

/// The segments of each alternative that the braces in `glob` make.
pub(super) fn parse(glob: &str) -> Result<Vec<Vec<Segment>>> {
    let (mut pending, mut alternatives) = (vec![glob.to_string()], Vec::new());
    while let Some(glob) = pending.pop() {
        if pending.len() + alternatives.len() > MOST_ALTERNATIVES {
            return exec_err!("its braces make more than {MOST_ALTERNATIVES} patterns, which is the limit");
        }
        match innermost_braces(&glob) {
            Some((before, choices, after)) => {
                pending.extend(choices.split(',').map(|choice| format!("{before}{choice}{after}")))
            }
            None => alternatives.push(glob.split('/').filter(|name| !matches!(*name, "" | ".")).map(segment).collect()),
        }
    }
    Ok(alternatives)
}

fn innermost_braces(glob: &str) -> Option<(&str, &str, &str)> {
    glob.rmatch_indices('{').find_map(|(open, _)| {
        let (choices, after) = glob[open + 1..].split_once('}')?;
        choices.contains(',').then_some((&glob[..open], choices, after))
    })
}

fn segment(name: &str) -> Segment {
    if name == "**" {
        return Segment::AnyDepth;
    }
    // As in a shell, stars in a row are one star, and a bracket that is not closed is a letter.
    let mut letters = Vec::from_iter(name.replace("[^", "[!").chars());
    letters.dedup_by(|a, b| *a == '*' && *b == '*');
    let name = String::from_iter(letters);
    Segment::Name(Pattern::new(&name).or_else(|_| Pattern::new(&name.replace('[', "[[]"))).unwrap_or_default())
}

pub(super) fn matches_path(segments: &[Segment], names: &[&str]) -> bool {
    match (segments, names) {
        ([], _) => names.is_empty(),
        ([Segment::AnyDepth, rest @ ..], _) => {
            matches_path(rest, names)
                || names
                    .split_first()
                    .is_some_and(|(name, deeper)| segments[0].matches(name) && matches_path(segments, deeper))
        }
        ([segment, rest @ ..], [name, deeper @ ..]) => segment.matches(name) && matches_path(rest, deeper),
        (_, []) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn globs_match_as_in_a_shell() {
        for (glob, path, expected) in [
            ("*.csv", "a.csv", true),
            ("*.csv", "old/a.csv", false),
            ("*.csv", ".a.csv", false),
            ("**.csv", "old/a.csv", false),
            ("**/*.csv", "a.csv", true),
            ("**/*.csv", "x/y/a.csv", true),
            ("y={1,2{3,4}}/?.csv", "y=24/a.csv", true),
            ("y={1,2{3,4}}/?.csv", "y=2/a.csv", false),
            ("[^a]*", "b", true),
            ("[a*", "[ab", true),
        ] {
            let names = Vec::from_iter(path.split('/'));
            assert_eq!(
                parse(glob).unwrap().iter().any(|segments| matches_path(segments, &names)),
                expected,
                "{glob} {path}"
            );
        }
    }
}
