//! Working out a file's layout from the start of its text: the delimiter, where the header is, and
//! the columns. Where two readings are as good, the error names the flag that chooses.

use std::collections::{HashMap, HashSet};

use datafusion::common::{Result, exec_err};
use encoding_rs::Encoding;

use super::cells::CellType;
use super::columns::{Columns, Parsed, Parser};
use super::delimited::{Dialect, Record, Records};
use super::json_lines::JsonLines;

/// What the user has settled.
#[derive(Debug, Clone, Default)]
pub(crate) struct Hints {
    pub delimiter: Option<u8>,
    pub encoding: Option<&'static Encoding>,
    pub skip_rows: Option<usize>,
    pub header: Option<bool>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Syntax {
    Delimited(Dialect),
    JsonLines,
}

#[derive(Debug)]
pub(super) struct Layout {
    pub syntax: Syntax,
    pub columns: Vec<(String, CellType)>,
    /// The text before the first row.
    pub header_bytes: usize,
    pub header_lines: usize,
    /// Whether every line break seen ends a row.
    pub is_seekable: bool,
}

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The most rows above a header that are looked past.
const MOST_TITLE_ROWS: usize = 30;
const JUDGED_ROWS: usize = 400;

/// `is_whole` says that `head` is all of the file.
pub(super) fn layout(head: &[u8], is_whole: bool, hints: &Hints) -> Result<Layout> {
    let opens_with = |text: &[u8], opening: u8, next: &[u8]| {
        text.trim_ascii_start()
            .strip_prefix(&[opening])
            .is_some_and(|rest| rest.trim_ascii_start().first().is_some_and(|byte| next.contains(byte)))
    };
    if hints.delimiter.is_none() && opens_with(head, b'[', b"{") {
        return exec_err!("it is a JSON array; write one object on each line, as `jq -c '.[]'` does");
    }
    // JSON below a stray first line is an error to report, not a table to split at its commas.
    let second_line = head.splitn(2, |&byte| byte == b'\n').nth(1).unwrap_or_default();
    if hints.delimiter.is_none() && (opens_with(head, b'{', b"\"}") || opens_with(second_line, b'{', b"\"")) {
        return json_layout(head, is_whole);
    }
    let mut lines = head.split_inclusive(|&byte| byte == b'\n');
    let declared =
        lines.clone().next().and_then(|line| match line.strip_prefix(b"\"").unwrap_or(line).split_at_checked(4) {
            Some((key, [delimiter, rest @ ..]))
                if key.eq_ignore_ascii_case(b"sep=")
                    && rest.iter().all(|byte| b"\"\r\n".contains(byte) || byte == delimiter) =>
            {
                Some(*delimiter)
            }
            _ => None,
        });
    let skipped: usize =
        lines.by_ref().take(hints.skip_rows.unwrap_or(0).max(declared.is_some().into())).map(<[u8]>::len).sum();
    let read = |delimiter: u8| Reading::new(&head[skipped..], is_whole, delimiter, hints);
    let reading = match hints.delimiter.or(declared) {
        Some(delimiter) => read(delimiter)?,
        None => best(DELIMITERS.map(read))?,
    };
    let Some(first) = reading.rows.get(reading.header) else { return exec_err!("it holds no header and no rows") };
    let width = reading.width();
    let body = &reading.rows[reading.header + 1..];
    let has_header = match hints.header {
        Some(has_header) => has_header,
        None if looks_like_data(first, body) => {
            return exec_err!(
                "its first row looks like data; pass --no-header if it is, or --header if it names the columns"
            );
        }
        None => true,
    };
    let (rows, header_bytes) = if has_header {
        (body, skipped + first.span.end)
    } else {
        (&reading.rows[reading.header..], skipped + first.span.start)
    };
    let names = distinct_names((0..width).map(|column| if has_header { first.cell(column) } else { b"" }));
    let types = (0..width).map(|column| CellType::of_all(rows.iter().map(move |row| row.cell(column))));
    let padded = width > 1 && first.cells[1..width].iter().all(|cell| cell.starts_with(b" "));
    // A header that ends in CR leaves its LF behind.
    let header_bytes = (header_bytes
        + usize::from(head[..header_bytes.min(head.len())].ends_with(b"\r") && head.get(header_bytes) == Some(&b'\n')))
    .min(head.len());
    Ok(Layout {
        syntax: Syntax::Delimited(Dialect { delimiter: reading.delimiter, padded }),
        columns: names.into_iter().zip(types).collect(),
        header_bytes,
        header_lines: memchr::memchr_iter(b'\n', &head[..header_bytes]).count(),
        is_seekable: !reading.has_line_breaks
            && header_bytes < 64 << 10
            && (header_bytes == 0 || head[header_bytes - 1] == b'\n'),
    })
}

fn json_layout(head: &[u8], is_whole: bool) -> Result<Layout> {
    let (mut parser, mut parsed) = (
        JsonLines::new(Columns::default(), None),
        Parsed { rows: 0, cells: Vec::new(), new_columns: Columns::default() },
    );
    parser.push(head, &mut parsed)?;
    if is_whole {
        parser.push(&[], &mut parsed)?;
    }
    Ok(Layout {
        syntax: Syntax::JsonLines,
        columns: parsed.new_columns.list,
        header_bytes: 0,
        header_lines: 0,
        is_seekable: true,
    })
}

struct Row {
    cells: Vec<Vec<u8>>,
    span: std::ops::Range<usize>,
    after_blank: bool,
}

impl Row {
    fn cell(&self, column: usize) -> &[u8] {
        self.cells.get(column).map_or(&[], |cell| cell.trim_ascii())
    }

    /// The cells up to the last that is not empty.
    fn extent(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.trim_ascii().is_empty()).map_or(0, |last| last + 1)
    }

    fn is_all_words(&self) -> bool {
        (0..self.extent())
            .all(|column| self.cell(column).is_empty() || CellType::of(self.cell(column)) == CellType::Text)
    }
}

/// The head, split by one delimiter.
struct Reading {
    delimiter: u8,
    /// Those that are not blank.
    rows: Vec<Row>,
    header: usize,
    has_line_breaks: bool,
}

impl Reading {
    fn new(text: &[u8], is_whole: bool, delimiter: u8, hints: &Hints) -> Result<Self> {
        let (mut rows, mut has_line_breaks, mut after_blank) = (Vec::new(), false, false);
        let mut keep = |record: Record| {
            has_line_breaks |= record.has_line_break();
            // `csv-core` passes over empty lines, which then open the next record's span.
            let start = record.span.start.min(text.len());
            let opening =
                text[start..].strip_prefix(b"\n").filter(|_| text[..start].ends_with(b"\r")).unwrap_or(&text[start..]);
            after_blank |= record.is_blank() || matches!(opening, [b'\r' | b'\n', ..]);
            if !record.is_blank() && rows.len() < JUDGED_ROWS {
                rows.push(Row {
                    cells: record.cells().map(<[u8]>::to_vec).collect(),
                    span: record.span,
                    after_blank: std::mem::take(&mut after_blank),
                });
            }
            Ok(())
        };
        let mut records = Records::new(delimiter);
        records.split(text, &mut keep)?;
        if is_whole {
            // An open quote is reported when the rows are read, if this is the right delimiter.
            records.finish(&mut keep).ok();
        }
        let header = if hints.skip_rows.is_some() { 0 } else { find_header(&rows) };
        Ok(Self { delimiter, rows, header, has_line_breaks })
    }

    /// The header's cells, without a last blank one that only a trailing delimiter makes.
    fn width(&self) -> usize {
        let rows = &self.rows[self.header.min(self.rows.len())..];
        let Some(header) = rows.first() else { return 0 };
        let used = rows.iter().map(Row::extent).max().unwrap_or(0);
        header.cells.len().min(used).max(1)
    }

    /// The share of rows below the header that have its width.
    fn consistency(&self) -> f64 {
        let (width, body) = (self.width(), self.rows.get(self.header + 1..).unwrap_or_default());
        let fitting = body.iter().filter(|row| row.cells.len() >= width && row.extent() <= width).count();
        (fitting + 1) as f64 / (body.len() + 1) as f64
    }
}

/// The first row that is not a title or a note.
fn find_header(rows: &[Row]) -> usize {
    let mut widths = HashMap::new();
    rows.iter().for_each(|row| *widths.entry(row.cells.len()).or_insert(0) += 1);
    let usual = widths.into_iter().max_by_key(|&(width, rows)| (rows, width)).map_or(0, |most| most.0);
    let extent = rows.iter().filter(|row| row.cells.len() == usual).map(Row::extent).max().unwrap_or(0);
    if extent <= 1 {
        // In one column, only a lone gap near the top sets a title apart.
        let gaps: Vec<_> = (1..rows.len()).filter(|&index| rows[index].after_blank).collect();
        return match gaps[..] {
            [gap @ ..=3]
                if gap + 1 < rows.len()
                    && rows[..=gap].iter().all(Row::is_all_words)
                    && rows[0].cell(0).contains(&b' ') =>
            {
                gap
            }
            _ => 0,
        };
    }
    // A title is shorter than the table, even when a spreadsheet has padded it with delimiters.
    let Some(full) =
        rows.iter().take(MOST_TITLE_ROWS).position(|row| 2 * row.extent() > extent && row.cells.len() >= extent)
    else {
        return 0;
    };
    // A row of group names, with gaps, may stand above the columns' own.
    let has_gaps = |row: &Row| (1..extent).any(|column| row.cell(column).is_empty());
    if let [groups, names, first, ..] = &rows[full..]
        && (has_gaps(groups)
            && groups.is_all_words()
            && !has_gaps(names)
            && names.is_all_words()
            && !first.is_all_words())
    {
        return full + 1;
    }
    let is_narrow = |row: &Row| row.cells.len() < usual;
    if rows[full].is_all_words()
        || (rows[..full].iter().all(is_narrow) && rows[..full].iter().all(|row| 2 * row.extent() <= extent))
    {
        return full;
    }
    // No row of names follows, so the header is the last that is all words, blank names and all.
    rows[..full].iter().rposition(Row::is_all_words).unwrap_or(0)
}

fn best(readings: [Result<Reading>; 4]) -> Result<Reading> {
    let [by_comma, others @ ..] = readings;
    let mut readings: Vec<_> = others.into_iter().flatten().collect();
    match by_comma {
        Err(error) if readings.iter().all(|reading| reading.width() <= 1) => return Err(error),
        by_comma => readings.splice(0..0, by_comma.ok()).for_each(drop),
    }
    // Past a title, a row of numbers is no header: those are decimal commas in a single column.
    let rank = |reading: &Reading| {
        let splits = reading.width() > 1
            && (reading.header == 0 || reading.rows[reading.header].is_all_words() || reading.width() > 2);
        let fit = (reading.consistency() * 10.0) as u8;
        (splits && (fit >= 6 || reading.header == 0), fit, std::cmp::Reverse(reading.header))
    };
    readings.sort_by_key(|reading| std::cmp::Reverse((rank(reading), reading.width())));
    if let [first, second, ..] = &readings[..]
        && rank(first).0
        && (rank(first), first.width()) == (rank(second), second.width())
    {
        let [first, second] = [first, second].map(|reading| char::from(reading.delimiter));
        return exec_err!("both {first:?} and {second:?} split it into columns; choose one with --delimiter");
    }
    Ok(readings.swap_remove(0))
}

/// Whether the first row has numbers wherever the rows below it do, and nothing else like a header.
fn looks_like_data(first: &Row, body: &[Row]) -> bool {
    let is_number = |cell: &[u8]| !cell.is_empty() && CellType::of(cell) != CellType::Text;
    let is_numeric = |&column: &usize| {
        body.iter().any(|row| is_number(row.cell(column)))
            && CellType::of_all(body.iter().map(|row| row.cell(column))) != CellType::Text
    };
    let numeric: Vec<_> = (0..first.cells.len()).filter(is_numeric).collect();
    !numeric.is_empty() && numeric.iter().all(|&column| is_number(first.cell(column)))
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
        let (random, alphabet) = (&mut stream(1, 0), b"ab1,,;;\t|\"\"\r\n\n\n {}:sep=.-\xe9");
        let mut layouts = 0;
        for _ in 0..5000 {
            let text: Vec<_> =
                (0..random.below(40)).map(|_| alphabet[random.below(alphabet.len() as u64) as usize]).collect();
            if let Ok(layout) = layout(&text, random.chance(0.8), &Hints::default()) {
                let names: HashSet<_> = layout.columns.iter().map(|column| &column.0).collect();
                assert!(layout.header_bytes <= text.len() && names.len() == layout.columns.len(), "{text:?}");
                layouts += 1;
            }
        }
        assert!(layouts > 1000);
    }
}
