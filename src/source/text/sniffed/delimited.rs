//! Delimited records, through `csv-core`.

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use datafusion::common::{Result, exec_err};

use super::columns::{MOST_COLUMNS, Parsed, Parser};
use crate::source::text::table::MOST_LINE_BYTES;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Dialect {
    pub delimiter: u8,
    /// Whether cells are padded with spaces that are no part of their values.
    pub padded: bool,
}

/// Splits text that arrives in pieces into records.
pub(super) struct Records {
    reader: Reader,
    /// The unquoted cells of the record in progress, end to end, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    used: (usize, usize),
    /// The text consumed so far, and where the last record ended.
    consumed: usize,
    record_start: usize,
}

pub(super) struct Record<'a> {
    bytes: &'a [u8],
    ends: &'a [usize],
    /// Where it starts and ends in the text.
    pub span: std::ops::Range<usize>,
    /// The line that it ends on, from 1.
    pub line: u64,
}

impl<'a> Record<'a> {
    pub fn cells(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let (bytes, mut start) = (self.bytes, 0);
        self.ends.iter().map(move |&end| &bytes[std::mem::replace(&mut start, end)..end])
    }

    pub fn is_blank(&self) -> bool {
        self.bytes.iter().all(|&byte| byte.is_ascii_whitespace() || byte == END_OF_FILE)
    }

    pub fn has_line_break(&self) -> bool {
        memchr::memchr(b'\n', self.bytes).is_some()
    }
}

/// DOS programs end a text file with this.
const END_OF_FILE: u8 = 0x1a;

impl Records {
    pub fn new(delimiter: u8) -> Self {
        let reader = ReaderBuilder::new().delimiter(delimiter).build();
        Self { reader, bytes: vec![0; 1024], ends: vec![0; 64], used: (0, 0), consumed: 0, record_start: 0 }
    }

    /// Calls `each` for every record that `text` completes.
    pub fn split(&mut self, mut text: &[u8], mut each: impl FnMut(Record) -> Result<()>) -> Result<()> {
        while !text.is_empty() {
            let (outcome, read, bytes, ends) =
                self.reader.read_record(text, &mut self.bytes[self.used.0..], &mut self.ends[self.used.1..]);
            let ended_line = text[..read].ends_with(b"\n");
            (text, self.consumed, self.used) =
                (&text[read..], self.consumed + read, (self.used.0 + bytes, self.used.1 + ends));
            match outcome {
                ReadRecordResult::OutputFull if self.bytes.len() >= MOST_LINE_BYTES => {
                    return exec_err!(
                        "a record is longer than {} MiB, which is the limit; is a quote left open?",
                        MOST_LINE_BYTES >> 20
                    );
                }
                ReadRecordResult::OutputEndsFull if self.ends.len() > MOST_COLUMNS => {
                    return exec_err!("it has more than {MOST_COLUMNS} columns, which is the limit");
                }
                ReadRecordResult::OutputFull => self.bytes.resize(2 * self.bytes.len(), 0),
                ReadRecordResult::OutputEndsFull => self.ends.resize(2 * self.ends.len(), 0),
                ReadRecordResult::Record => {
                    let (bytes, ends) = std::mem::take(&mut self.used);
                    let span = std::mem::replace(&mut self.record_start, self.consumed)..self.consumed;
                    each(Record {
                        bytes: &self.bytes[..bytes],
                        ends: &self.ends[..ends],
                        span,
                        line: self.reader.line() - u64::from(ended_line),
                    })?;
                }
                ReadRecordResult::InputEmpty | ReadRecordResult::End => {}
            }
        }
        Ok(())
    }

    /// Ends the last record, which need not end with a line break.
    pub fn finish(&mut self, each: impl FnMut(Record) -> Result<()>) -> Result<()> {
        self.split(b"\n", each)?;
        if self.used != (0, 0) {
            return exec_err!("it ends inside a quoted value: it is truncated, or a quote is left open");
        }
        Ok(())
    }
}

pub(super) struct Delimited {
    records: Records,
    padded: bool,
    /// For each of the file's columns, the table's.
    places: Vec<usize>,
    first_line: Option<u64>,
}

impl Delimited {
    pub fn new(dialect: Dialect, places: Vec<usize>, first_line: Option<u64>) -> Self {
        Self { records: Records::new(dialect.delimiter), padded: dialect.padded, places, first_line }
    }
}

impl Parser for Delimited {
    fn push(&mut self, text: &[u8], into: &mut Parsed) -> Result<()> {
        let add = |record: Record| {
            if record.is_blank() {
                return Ok(());
            }
            let (width, wanted) = (record.ends.len(), self.places.len());
            let fits = width == wanted
                || (width > wanted && record.cells().skip(wanted).all(|cell| cell.trim_ascii().is_empty()));
            if !fits || (self.first_line.is_none() && record.has_line_break()) {
                let line = self.first_line.unwrap_or(1) + record.line - 1;
                return exec_err!(
                    "line {line} has {width} fields where the header has {wanted}: it is truncated or malformed, or needs --delimiter or --skip-rows"
                );
            }
            for (cell, &place) in record.cells().zip(&self.places) {
                if let Some(cells) = &mut into.cells[place] {
                    cells.push(if self.padded { cell.trim_ascii() } else { cell });
                }
            }
            into.rows += 1;
            Ok(())
        };
        if text.is_empty() { self.records.finish(add) } else { self.records.split(text, add) }
    }
}
