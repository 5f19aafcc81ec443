//! Working out a file's layout from the start of its text: its syntax, its header and its columns.

use datafusion::common::{Result, exec_err};

use super::cells::{CellType, Mix, Nulls};
use super::columns::{Columns, End, Guess, Parsed};
use super::dialect::Dialect;
use super::footer::Body;
use super::heading::{Heading, is_underline, is_units, looks_like_data};
use super::hints::Hints;
use super::json::{self, Shape};
use super::reading::{Reading, Row};
use crate::source::names::distinct_names;

/// A file with more text than this above its first row is not read from the middle.
const MAX_SEEKABLE_HEADER_BYTES: usize = 64 << 10;

pub(super) enum Syntax {
    Delimited {
        /// The best for the start of the file, and then those to try if later rows do not fit it.
        dialects: Vec<Dialect>,
        padded: bool,
        has_header: bool,
        body: Body,
        heading: Heading,
    },
    Json(Shape),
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
    /// Columns of numbers, each with the cell that makes it text.
    pub odd_cells: Vec<(String, String)>,
}

/// The start of a file's text.
#[derive(Clone, Copy)]
pub(super) struct Head<'a> {
    pub text: &'a [u8],
    /// Whether that is all of the file.
    pub is_whole: bool,
    /// Whether the file is all of the table.
    pub is_alone: bool,
}

pub(super) fn layout(head: Head, hints: &Hints, nulls: &Nulls) -> Result<Layout> {
    let lines = || head.text.split_inclusive(|&byte| byte == b'\n');
    let skipped: usize = lines().take(hints.skip_rows.unwrap_or(0)).map(<[u8]>::len).sum();
    let start = json::start(&head.text[skipped..]).map(|start| skipped + start);
    // JSON below a stray first line is an error to report, not a table to split at its commas.
    let is_below_a_line = || {
        let (first, below) = head.text.split_at(lines().next().map_or(0, <[u8]>::len));
        // A TSV has no quotes around a first cell that is JSON.
        let is_stray = hints.skip_rows.is_none() && !first.contains(&b'\t');
        let opening: Vec<u8> = below.iter().copied().filter(u8::is_ascii_graphic).take(3).collect();
        is_stray && json::start(below).is_some() && (opening.starts_with(b"{\"") || opening == b"[{\"")
    };
    match (hints.delimiter, start) {
        (None, Some(start)) => {
            let shape = Shape::of(&head.text[start..], hints.records.as_deref(), head.is_alone)?;
            json_layout(shape, head, start, hints, nulls)
        }
        (None, None) if is_below_a_line() => {
            exec_err!("line 1 is not JSON, as the text below it is; --skip-rows 1 leaves it out")
        }
        _ => delimited_layout(head.text, head.is_whole, hints, nulls),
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
    let names_only = Heading::new([first]);
    let has_units = |units: &Row, below: &[Row]| {
        let heading = Heading::new([first, units]);
        let below: Vec<_> = below.iter().filter(|row| !heading.is_repeated_by(&row.record.as_record())).collect();
        hints.header.is_none()
            && !names_only.is_repeated_by(&units.record.as_record())
            && is_units(units, &below, nulls)
    };
    let (heading_rows, skips_units) = match body {
        _ if !has_header => (0, false),
        [rule, ..] if is_underline(rule) => (2, false),
        [units, below @ ..] if has_units(units, below) => (2, true),
        _ => (1, false),
    };
    let (heading, rows) = reading.rows[reading.header..].split_at(heading_rows);
    let header_bytes = heading.last().map_or(first.record.span.start, |last| last.record.span.end);
    let heading = Heading::new(heading);
    let rows: Vec<_> = rows.iter().filter(|row| !heading.is_repeated_by(&row.record.as_record())).collect();
    let name = |column| String::from_utf8_lossy(if has_header { first.cell(column) } else { b"" }).into_owned();
    let cells = |column| rows.iter().map(move |row| row.cell(column));
    let types = (0..width).map(|column| CellType::of_all(cells(column), nulls));
    let columns: Vec<_> = distinct_names((0..width).map(name)).into_iter().zip(types).collect();
    let texts = columns.iter().enumerate().filter(|(_, column)| column.1 == CellType::Text);
    let odd_cells = texts
        .filter_map(|(place, column)| Some((column.0.clone(), Mix::of(cells(place), nulls).odd_cell()?.to_string())))
        .collect();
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
            heading,
        },
        columns,
        odd_cells,
        header_bytes,
        header_lines: memchr::memchr_iter(b'\n', &head[..header_bytes]).count(),
        is_seekable: !reading.has_line_breaks
            && header_bytes < MAX_SEEKABLE_HEADER_BYTES
            && (header_bytes == 0 || head[header_bytes - 1] == b'\n'),
        guesses: [
            has_loose_quotes.then_some(Guess::QuotesAreLetters),
            is_unusual.then_some(Guess::UnusualDialect),
            skips_units.then_some(Guess::Units),
        ]
        .into_iter()
        .flatten()
        .collect(),
    })
}

/// The JSON starts at the byte `start`.
fn json_layout(shape: Shape, head: Head, start: usize, hints: &Hints, nulls: &Nulls) -> Result<Layout> {
    let above = &head.text[..start];
    let header_lines = memchr::memchr_iter(b'\n', above).count();
    let mut parser = shape.parser(Columns::default(), nulls.clone(), header_lines as u64 + 1);
    let mut parsed = Parsed::default();
    parser.push(&head.text[start..], &mut parsed)?;
    if head.is_whole {
        parser.finish(End::OfFile, &mut parsed)?;
    }
    let starts_a_line = above.rsplit(|&byte| byte == b'\n').next().unwrap_or_default().trim_ascii().is_empty();
    let mixes = parsed.new_columns.list.iter().zip(&parsed.mixes);
    Ok(Layout {
        is_seekable: matches!(shape, Shape::Lines) && starts_a_line && start < MAX_SEEKABLE_HEADER_BYTES,
        guesses: shape.guess().filter(|_| hints.records.is_none()).into_iter().collect(),
        syntax: Syntax::Json(shape),
        odd_cells: mixes.filter_map(|(column, mix)| Some((column.0.clone(), mix.odd_cell()?.to_string()))).collect(),
        columns: parsed.new_columns.list,
        header_bytes: start,
        header_lines,
    })
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::random::{Draws, stream};

    #[test]
    fn any_text_gives_a_layout_within_it_or_an_error() {
        let (random, alphabet) = (&mut stream(1, 0), b"ab1,,;;\t|\"\"\r\n\n\n {}:sep=.-\xe9\\'[]");
        let mut layouts = 0;
        for _ in 0..5000 {
            let text: Vec<_> =
                (0..random.below(40)).map(|_| alphabet[random.below(alphabet.len() as u64) as usize]).collect();
            let head = Head { text: &text, is_whole: random.chance(0.8), is_alone: true };
            if let Ok(layout) = layout(head, &Hints::default(), &Nulls::default()) {
                let names: HashSet<_> = layout.columns.iter().map(|column| &column.0).collect();
                assert!(layout.header_bytes <= text.len() && names.len() == layout.columns.len(), "{text:?}");
                layouts += 1;
            }
        }
        assert!(layouts > 1000);
    }
}
