//! From delimited records to rows.

use std::collections::VecDeque;

use datafusion::common::{Result, exec_err};

use super::columns::{End, Guess, Parsed, Parser};
use super::dialect::Dialect;
use super::footer::{Body, MOST_FOOTER_LINES};
use super::heading::Heading;
use super::records::{OwnedRecord, Record, Records};

pub(super) struct Delimited {
    records: Records,
    rows: Rows,
}

/// How one file's records become rows.
pub(super) struct Rules {
    pub dialect: Dialect,
    /// Whether cells are padded with spaces that are no part of their values.
    pub padded: bool,
    /// For each of the file's columns, the table's.
    pub places: Vec<usize>,
    pub body: Body,
    pub heading: Heading,
    /// Whether a row that equals the heading is a value all the same, as it may be in one column of text.
    pub keeps_repeats: bool,
    /// `None` if a footer is told by its looks.
    pub footer_lines: Option<usize>,
    /// Whether the file may yet turn out to be of another dialect.
    pub is_provisional: bool,
    /// The number of the text's first line, or `None` after a seek.
    pub first_line: Option<u64>,
}

struct Rows {
    rules: Rules,
    /// Records that are the footer unless a row follows.
    held: VecDeque<OwnedRecord>,
    last_line: Option<u64>,
    has_short_rows: bool,
}

impl Delimited {
    pub fn new(rules: Rules) -> Self {
        let records = Records::new(rules.dialect);
        Self { records, rows: Rows { rules, held: VecDeque::new(), last_line: None, has_short_rows: false } }
    }
}

impl Rows {
    /// `is_cut` says that the file ends without ending this record's line.
    #[inline]
    fn take(&mut self, record: &Record, is_cut: bool, into: &mut Parsed) -> Result<()> {
        if record.is_blank() {
            return Ok(());
        }
        if self.rules.heading.is_repeated_by(record) {
            if !self.rules.keeps_repeats {
                into.guesses.insert(Guess::RepeatedHeader);
                self.last_line = Some(record.line);
                return Ok(());
            }
            into.guesses.insert(Guess::ValueLikeHeader);
        }
        let follows_a_gap = self.last_line.replace(record.line).is_some_and(|last| record.line > last + 1);
        let most_held = match self.rules.footer_lines {
            Some(lines) => lines,
            None if self.rules.body.may_end_with(record, follows_a_gap || !self.held.is_empty()) => MOST_FOOTER_LINES,
            None => 0,
        };
        self.release(most_held.saturating_sub(1), into)?;
        if most_held > 0 {
            self.held.push_back(OwnedRecord::new(record));
            return Ok(());
        }
        self.add(record, is_cut, into)
    }

    /// Makes rows of all held records but the last `kept`.
    fn release(&mut self, kept: usize, into: &mut Parsed) -> Result<()> {
        while self.held.len() > kept
            && let Some(record) = self.held.pop_front()
        {
            self.add(&record.as_record(), false, into)?;
        }
        Ok(())
    }

    fn add(&mut self, record: &Record, is_cut: bool, into: &mut Parsed) -> Result<()> {
        let Rules { dialect, padded, places, first_line, is_provisional, .. } = &self.rules;
        let (width, wanted, has_sought) = (record.ends.len(), places.len(), first_line.is_none());
        let fault = match () {
            () if record.is_wider_than(wanted) => Some("a value holds the delimiter, and is not quoted"),
            () if width < wanted && is_cut && !self.has_short_rows => Some("the file is truncated"),
            () if (has_sought || *is_provisional) && record.is_quoted_piece(wanted) => Some("a quote is out of place"),
            () if has_sought && record.has_line_break() => Some("it holds a line break"),
            () => None,
        };
        if let Some(fault) = fault {
            let line = first_line.unwrap_or(1) + record.line - 1;
            // If the very first row does not fit, the header was no header.
            let is_first = into.rows == 0 && record.line <= 2 && width > wanted;
            let advice = if is_first { "; if the header is a title, pass --skip-rows" } else { "" };
            return exec_err!("line {line} has {width} fields where the header has {wanted}: {fault}{advice}");
        }
        if width < wanted {
            self.has_short_rows = true;
            into.guesses.insert(Guess::ShortRows);
        }
        if record.swallows_rows(dialect.delimiter, wanted) {
            into.guesses.insert(Guess::RowsInQuotes);
        }
        for (cell, &place) in record.cells().chain(std::iter::repeat(&[][..])).zip(places) {
            if let Some(cells) = &mut into.cells[place] {
                cells.push(if *padded { cell.trim_ascii() } else { cell });
            }
        }
        into.rows += 1;
        Ok(())
    }
}

impl Parser for Delimited {
    fn push(&mut self, text: &[u8], into: &mut Parsed) -> Result<()> {
        self.records.split(text, |record| self.rows.take(&record, false, into))
    }

    fn finish(&mut self, end: End, into: &mut Parsed) -> Result<()> {
        self.records.finish(|record| self.rows.take(&record, true, into))?;
        if end == End::OfBlock {
            return self.rows.release(0, into);
        }
        if !self.rows.held.is_empty() && self.rows.rules.footer_lines.is_none() {
            into.guesses.insert(Guess::Footer);
        }
        Ok(())
    }
}
