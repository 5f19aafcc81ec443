//! Following JSON a byte at a time, where it may be cut short or not quite valid.

#[derive(Default)]
pub(super) struct Scanner {
    /// The objects and arrays that are open.
    pub depth: usize,
    in_string: bool,
    follows_backslash: bool,
}

impl Scanner {
    /// Returns whether `byte` is part of a string, of which its quotes are.
    #[inline]
    pub fn step(&mut self, byte: u8) -> bool {
        if self.in_string {
            self.in_string = self.follows_backslash || byte != b'"';
            self.follows_backslash = !self.follows_backslash && byte == b'\\';
            return true;
        }
        match byte {
            b'"' => self.in_string = true,
            b'[' | b'{' => self.depth += 1,
            b']' | b'}' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        self.in_string
    }
}

/// The last string that was met, which before an object or an array is that member's name.
#[derive(Default)]
pub(super) struct LastString {
    quoted: Vec<u8>,
    is_complete: bool,
}

impl LastString {
    const MAX_BYTES: usize = 1024;

    pub fn step(&mut self, byte: u8, is_in_string: bool) {
        if is_in_string && self.is_complete {
            self.quoted.clear();
        }
        if is_in_string && self.quoted.len() < Self::MAX_BYTES {
            self.quoted.push(byte);
        }
        self.is_complete = !is_in_string;
    }

    pub fn text(&self) -> String {
        serde_json::from_slice(&self.quoted).unwrap_or_default()
    }
}

/// How [`made_valid`] opens the string that stands for an infinity.
pub(super) const INFINITY_MARK: &str = "\"\\u0000";

/// `text` without the bare `NaN` and `Infinity` that Python writes: the first becomes null, and the
/// second a marked string. Also returns whether it had a `NaN`. `None` if it has neither.
pub(super) fn made_valid(text: &[u8]) -> Option<(Vec<u8>, bool)> {
    let mut scanner = Scanner::default();
    let mut valid = Vec::with_capacity(text.len());
    let mut has_nan = false;
    let mut rest = text;
    while let [byte, after @ ..] = rest {
        let is_bare = !scanner.step(*byte);
        let word =
            ["NaN", "Infinity", "-Infinity"].into_iter().find(|word| is_bare && rest.starts_with(word.as_bytes()));
        match word {
            Some("NaN") => {
                has_nan = true;
                valid.extend(b"null");
            }
            Some(infinity) => valid.extend(format!("{INFINITY_MARK}{infinity}\"").bytes()),
            None => valid.push(*byte),
        }
        rest = word.map_or(after, |word| &rest[word.len()..]);
    }
    (valid.len() > text.len()).then_some((valid, has_nan))
}
