//! Working out a file's layout from the start of its text: its syntax, its header and its columns.

use std::collections::{HashMap, HashSet};

use datafusion::common::{Result, exec_err};

use super::cells::{CellType, Nulls, looks_numeric};
use super::columns::{Columns, End, Guess, Parsed, Parser};
use super::dialect::Dialect;
use super::footer::Body;
use super::hints::Hints;
use super::json_array::JsonArray;
use super::json_lines::JsonLines;
use super::reading::{Reading, Row};

pub(super) enum Syntax {
    Delimited {
        /// The best for the start of the file, and then those to try if later rows do not fit it.
        dialects: Vec<Dialect>,
        padded: bool,
        has_header: bool,
        body: Body,
    },
    JsonLines,
    JsonArray,
}

pub(super) struct Layout {
    pub syntax: Syntax,
    pub columns: Vec<(String, CellType)>,
    /// The text before the first row.
    pub header_bytes: usize,
    pub header_lines: usize,
    /// Whether every line break seen ends a row.
    pub is_seekable: bool,
    pub guesses: Vec<Guess>,
}

/// `is_whole` says that `head` is all of the file.
pub(super) fn layout(head: &[u8], is_whole: bool, hints: &Hints, nulls: &Nulls) -> Result<Layout> {
    let opens_with = |text: &[u8], opening: u8, next: &[u8]| {
        text.trim_ascii_start()
            .strip_prefix(&[opening])
            .is_some_and(|rest| rest.trim_ascii_start().first().is_some_and(|byte| next.contains(byte)))
    };
    // JSON below a stray first line is an error to report, not a table to split at its commas.
    let second_line = head.splitn(2, |&byte| byte == b'\n').nth(1).unwrap_or_default();
    match hints.delimiter {
        None if opens_with(head, b'[', b"{]") => json_layout(Syntax::JsonArray, head, is_whole, nulls),
        None if opens_with(head, b'{', b"\"}") || opens_with(second_line, b'{', b"\"") => {
            json_layout(Syntax::JsonLines, head, is_whole, nulls)
        }
        _ => delimited_layout(head, is_whole, hints, nulls),
    }
}

/// The delimiter that a first line such as `sep=;` declares.
fn declared_delimiter(line: &[u8]) -> Option<u8> {
    let (key, [delimiter, rest @ ..]) = line.strip_prefix(b"\"").unwrap_or(line).split_at_checked(4)? else {
        return None;
    };
    let is_alone = rest.iter().all(|byte| b"\"\r\n".contains(byte) || byte == delimiter);
    (key.eq_ignore_ascii_case(b"sep=") && is_alone).then_some(*delimiter)
}

fn delimited_layout(head: &[u8], is_whole: bool, hints: &Hints, nulls: &Nulls) -> Result<Layout> {
    let lines = || head.split_inclusive(|&byte| byte == b'\n');
    let declared = lines().next().and_then(declared_delimiter);
    let skipped: usize =
        lines().take(hints.skip_rows.unwrap_or(0).max(declared.is_some().into())).map(<[u8]>::len).sum();
    let reading = Reading::best(&head[skipped..], is_whole, hints.delimiter.or(declared), hints)?;
    let Some(first) = reading.rows.get(reading.header) else { return exec_err!("it holds no header and no rows") };
    let (width, body) = (reading.width(), reading.below_header());
    let has_header = match hints.header {
        Some(has_header) => has_header,
        None if looks_like_data(first, body, nulls) => {
            return exec_err!(
                "its first row looks like data; pass --no-header if it is, or --header if it names the columns"
            );
        }
        None => true,
    };
    let (rows, header_bytes) = match body {
        [rule, rows @ ..] if has_header && is_underline(rule) => (rows, rule.record.span.end),
        _ if has_header => (body, first.record.span.end),
        _ => (&reading.rows[reading.header..], first.record.span.start),
    };
    let names = distinct_names((0..width).map(|column| if has_header { first.cell(column) } else { b"" }));
    let types = (0..width).map(|column| CellType::of_all(rows.iter().map(move |row| row.cell(column)), nulls));
    let padded = width > 1 && first.cells[1..width].iter().all(|cell| cell.starts_with(b" "));
    // A header that ends in CR leaves its LF behind.
    let header_bytes = (skipped + header_bytes).min(head.len());
    let header_bytes =
        header_bytes + usize::from(head[..header_bytes].ends_with(b"\r") && head.get(header_bytes) == Some(&b'\n'));
    let usual = Dialect::candidates(reading.dialect.delimiter, hints);
    let has_loose_quotes = reading.dialect.quote.is_none()
        && hints.quote.is_none()
        && rows.iter().flat_map(|row| &row.cells).any(|cell| cell.starts_with(b"\""));
    let is_unusual =
        reading.dialect.escape != usual[0].escape || (reading.dialect.quote == Some(b'\'') && hints.quote.is_none());
    let others = usual.into_iter().skip_while(|other| *other != reading.dialect).skip(1);
    Ok(Layout {
        syntax: Syntax::Delimited {
            dialects: [reading.dialect]
                .into_iter()
                .chain(others.filter(|other| other.quote != Some(b'\'') || other.quote == reading.dialect.quote))
                .collect(),
            padded,
            has_header,
            body: reading.body(),
        },
        columns: names.into_iter().zip(types).collect(),
        header_bytes,
        header_lines: memchr::memchr_iter(b'\n', &head[..header_bytes]).count(),
        is_seekable: !reading.has_line_breaks
            && header_bytes < 64 << 10
            && (header_bytes == 0 || head[header_bytes - 1] == b'\n'),
        guesses: [has_loose_quotes.then_some(Guess::QuotesAreLetters), is_unusual.then_some(Guess::UnusualDialect)]
            .into_iter()
            .flatten()
            .collect(),
    })
}

/// The parser of a syntax that is JSON.
pub(super) fn json_parser(syntax: &Syntax, columns: Columns, nulls: Nulls) -> Box<dyn Parser> {
    match syntax {
        Syntax::JsonArray => Box::new(JsonArray::new(JsonLines::new(columns, nulls, "item"))),
        _ => Box::new(JsonLines::new(columns, nulls, "line")),
    }
}

fn json_layout(syntax: Syntax, head: &[u8], is_whole: bool, nulls: &Nulls) -> Result<Layout> {
    let (mut parser, mut parsed) = (json_parser(&syntax, Columns::default(), nulls.clone()), Parsed::default());
    parser.push(head, &mut parsed)?;
    if is_whole {
        parser.finish(End::OfFile, &mut parsed)?;
    }
    Ok(Layout {
        is_seekable: matches!(syntax, Syntax::JsonLines),
        syntax,
        columns: parsed.new_columns.list,
        header_bytes: 0,
        header_lines: 0,
        guesses: Vec::new(),
    })
}

/// The dashes that `sqlcmd` prints below the names.
fn is_underline(row: &Row) -> bool {
    let cells = || (0..row.cells.len()).map(|column| row.cell(column));
    cells().all(|cell| !cell.is_empty() && cell.iter().all(|&byte| byte == b'-')) && cells().any(|cell| cell.len() > 1)
}

/// Whether the first row has numbers wherever the rows below it do, and nothing else like a header.
fn looks_like_data(first: &Row, body: &[Row], nulls: &Nulls) -> bool {
    let is_missing = |cell: &[u8]| matches!(CellType::of(cell, nulls), None | Some(CellType::Markers));
    let is_numeric = |&column: &usize| {
        let mut cells = body.iter().map(|row| row.cell(column)).filter(|cell| !is_missing(cell)).peekable();
        cells.peek().is_some() && cells.all(looks_numeric)
    };
    let numeric: Vec<_> = (0..first.cells.len()).filter(is_numeric).collect();
    !numeric.is_empty() && numeric.iter().all(|&column| looks_numeric(first.cell(column)))
}

/// Blank names become `column_3`, and repeated ones `name_2`.
fn distinct_names<'a>(cells: impl Iterator<Item = &'a [u8]>) -> Vec<String> {
    let names: Vec<_> = cells.map(|cell| String::from_utf8_lossy(cell).into_owned()).collect();
    let (mut taken, mut uses): (HashSet<_>, HashMap<String, usize>) = (names.iter().cloned().collect(), HashMap::new());
    let mut distinct = Vec::new();
    for (index, given) in names.into_iter().enumerate() {
        let stem = if given.is_empty() { format!("column_{}", index + 1) } else { given.clone() };
        let uses = uses.entry(stem.clone()).or_default();
        distinct.push(loop {
            *uses += 1;
            let name = if *uses == 1 { stem.clone() } else { format!("{stem}_{uses}") };
            if name == given || taken.insert(name.clone()) {
                break name;
            }
        });
    }
    distinct
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Draws, stream};

    #[test]
    fn any_text_gives_a_layout_within_it_or_an_error() {
        let (random, alphabet) = (&mut stream(1, 0), b"ab1,,;;\t|\"\"\r\n\n\n {}:sep=.-\xe9\\'[]");
        let mut layouts = 0;
        for _ in 0..5000 {
            let text: Vec<_> =
                (0..random.below(40)).map(|_| alphabet[random.below(alphabet.len() as u64) as usize]).collect();
            if let Ok(layout) = layout(&text, random.chance(0.8), &Hints::default(), &Nulls::default()) {
                let names: HashSet<_> = layout.columns.iter().map(|column| &column.0).collect();
                assert!(layout.header_bytes <= text.len() && names.len() == layout.columns.len(), "{text:?}");
                layouts += 1;
            }
        }
        assert!(layouts > 1000);
    }
}
