//! The start of a delimited file, split in the way that fits it best: the delimiter, the quotes,
//! and where the header is.

use std::collections::HashMap;

use datafusion::common::{Result, exec_err};

use super::cells::looks_numeric;
use super::dialect::Dialect;
use super::footer::{Body, MOST_FOOTER_LINES};
use super::hints::Hints;
use super::records::{OwnedRecord, Record, Records};

const DELIMITERS: [u8; 4] = *b",;\t|";
/// The most rows above a header that are looked past.
const MOST_TITLE_ROWS: usize = 30;
const JUDGED_ROWS: usize = 400;

pub(super) struct Row {
    pub cells: Vec<Vec<u8>>,
    pub record: OwnedRecord,
    after_blank: bool,
}

impl Row {
    pub fn cell(&self, column: usize) -> &[u8] {
        self.cells.get(column).map_or(&[], |cell| cell.trim_ascii())
    }

    /// The cells up to the last that is not empty.
    fn extent(&self) -> usize {
        self.cells.iter().rposition(|cell| !cell.trim_ascii().is_empty()).map_or(0, |last| last + 1)
    }

    fn is_all_words(&self) -> bool {
        !(0..self.extent()).any(|column| looks_numeric(self.cell(column)))
    }
}

/// The head, split by one dialect.
pub(super) struct Reading {
    pub dialect: Dialect,
    /// Those that are neither blank nor the footer.
    pub rows: Vec<Row>,
    pub header: usize,
    pub has_line_breaks: bool,
    ends_in_quotes: bool,
}

impl Reading {
    /// `is_whole` says that `text` runs to the end of the file. Where two delimiters are as good,
    /// the error names the flag that chooses.
    pub fn best(text: &[u8], is_whole: bool, delimiter: Option<u8>, hints: &Hints) -> Result<Self> {
        let read = |delimiter| Self::by_delimiter(text, is_whole, delimiter, hints);
        delimiter.map_or_else(|| best_delimiter(DELIMITERS.map(read)), read)
    }

    /// In the most usual dialect, unless another leaves fewer rows that do not fit.
    fn by_delimiter(text: &[u8], is_whole: bool, delimiter: u8, hints: &Hints) -> Result<Self> {
        let dialects = Dialect::candidates(delimiter, hints);
        let mut best = Self::new(text, is_whole, dialects[0], hints)?;
        let needs_quotes = best.dialect.quote.is_none() && hints.quote.is_none() && best.shows_quoting();
        for &dialect in &dialects[1..] {
            let is_in_the_text = [dialect.quote, dialect.escape].into_iter().flatten().any(|byte| text.contains(&byte));
            let is_preferred = needs_quotes && dialect.quote.is_some() && best.dialect.quote.is_none();
            if is_in_the_text
                && (is_preferred || best.misfits() > 0)
                && let Ok(other) = Self::new(text, is_whole, dialect, hints)
                && other.misfits() < best.misfits() + usize::from(is_preferred)
                // Apostrophes are too common to be quotes on any less evidence.
                && (dialect.quote != Some(b'\'') || other.misfits() == 0 && !other.has_line_breaks && !best.ends_in_quotes)
            {
                best = other;
            }
        }
        Ok(best)
    }

    fn new(text: &[u8], is_whole: bool, dialect: Dialect, hints: &Hints) -> Result<Self> {
        let (mut rows, mut has_line_breaks, mut after_blank, mut has_all_rows) = (Vec::new(), false, false, is_whole);
        let mut keep = |record: Record| {
            has_line_breaks |= record.has_line_break();
            // `csv-core` passes over empty lines, which then open the next record's span.
            let start = record.span.start.min(text.len());
            let opening =
                text[start..].strip_prefix(b"\n").filter(|_| text[..start].ends_with(b"\r")).unwrap_or(&text[start..]);
            after_blank |= record.is_blank() || matches!(opening, [b'\r' | b'\n', ..]);
            if rows.len() == JUDGED_ROWS + MOST_FOOTER_LINES {
                has_all_rows = false;
            } else if !record.is_blank() {
                rows.push(Row {
                    cells: record.cells().map(<[u8]>::to_vec).collect(),
                    record: OwnedRecord::new(&record),
                    after_blank: std::mem::take(&mut after_blank),
                });
            }
            Ok(())
        };
        let mut records = Records::new(dialect);
        records.split(text, &mut keep)?;
        // An open quote is reported when the rows are read, if this is the right dialect.
        let ends_in_quotes = is_whole && records.finish(&mut keep).is_err();
        let header = if hints.skip_rows.is_some() { 0 } else { find_header(&rows) };
        let mut reading = Self { dialect, rows, header, has_line_breaks, ends_in_quotes };
        let rows =
            if has_all_rows { reading.rows.len().saturating_sub(reading.footer_lines(hints)) } else { JUDGED_ROWS };
        reading.rows.truncate(rows.max(header + 1));
        Ok(reading)
    }

    fn footer_lines(&self, hints: &Hints) -> usize {
        let (body, last_rows) =
            (self.body(), self.rows.len().saturating_sub(MOST_FOOTER_LINES).max(self.header + 2)..self.rows.len());
        let is_footer = |from: &usize| {
            let mut rows = self.rows[*from..].iter().enumerate();
            rows.all(|(line, row)| body.may_end_with(&row.record.as_record(), line > 0 || row.after_blank))
        };
        hints
            .skip_footer
            .unwrap_or_else(|| last_rows.into_iter().find(is_footer).map_or(0, |from| self.rows.len() - from))
    }

    pub fn below_header(&self) -> &[Row] {
        self.rows.get(self.header + 1..).unwrap_or_default()
    }

    pub fn body(&self) -> Body {
        let rows = self.below_header();
        let numbers = rows.iter().filter(|row| looks_numeric(row.cell(0))).count();
        Body { width: self.width(), starts_with_numbers: 2 * numbers > rows.len() }
    }

    /// The header's cells, without a last blank one that only a trailing delimiter makes.
    pub fn width(&self) -> usize {
        let rows = &self.rows[self.header.min(self.rows.len())..];
        let Some(header) = rows.first() else { return 0 };
        let used = rows.iter().map(Row::extent).max().unwrap_or(0);
        header.cells.len().min(used).max(1)
    }

    /// The share of rows below the header that have its width.
    fn consistency(&self) -> f64 {
        let (width, body) = (self.width(), self.below_header());
        let fitting = body.iter().filter(|row| row.cells.len() >= width && row.extent() <= width).count();
        (fitting + 1) as f64 / (body.len() + 1) as f64
    }

    /// The rows that other quotes or escapes might read better.
    fn misfits(&self) -> usize {
        let width = self.width();
        let misfits = self.below_header().iter().map(|row| row.record.as_record()).filter(|record| {
            record.is_wider_than(width)
                || record.is_quoted_piece(width)
                || record.swallows_rows(self.dialect.delimiter, width)
        });
        misfits.count() + usize::from(self.ends_in_quotes)
    }

    /// Whether, split without quotes, the cells show that a writer put quotes around them.
    fn shows_quoting(&self) -> bool {
        let inside = |cell: &[u8]| cell.strip_prefix(b"\"")?.strip_suffix(b"\"").map(<[u8]>::to_vec);
        let cells = || self.rows.iter().skip(self.header).flat_map(|row| &row.cells);
        let is_quoted_throughout = |column: usize| {
            let mut cells =
                self.below_header().iter().map(|row| row.cell(column)).filter(|cell| !cell.is_empty()).peekable();
            cells.peek().is_some() && cells.all(|cell| inside(cell).is_some())
        };
        let doubles_quotes = cells()
            .filter_map(|cell| inside(cell))
            .any(|text| text.is_empty() || text.windows(2).any(|pair| pair == b"\"\""));
        let quotes_names =
            self.rows.get(self.header).is_some_and(|names| names.cells.iter().any(|name| inside(name).is_some()));
        quotes_names || doubles_quotes || (0..self.width()).any(is_quoted_throughout)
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

fn best_delimiter(readings: [Result<Reading>; 4]) -> Result<Reading> {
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
        let [first, second] = [first, second].map(|reading| char::from(reading.dialect.delimiter));
        return exec_err!("both {first:?} and {second:?} split it into columns; choose one with --delimiter");
    }
    Ok(readings.swap_remove(0))
}
