//! Splitting delimited text into records, through `csv-core`.

use csv_core::{ReadRecordResult, Reader, ReaderBuilder};
use datafusion::common::{Result, exec_err};

use super::columns::MOST_COLUMNS;
use super::dialect::Dialect;
use crate::source::text::table::MOST_LINE_BYTES;

/// Splits text that arrives in pieces into records.
pub(super) struct Records {
    reader: Reader,
    escapes: Option<Escapes>,
    /// The unquoted cells of the record in progress, end to end, and where each ends.
    bytes: Vec<u8>,
    ends: Vec<usize>,
    used: (usize, usize),
    /// The text consumed so far, and where the last record ended.
    consumed: usize,
    record_start: usize,
}

pub(super) struct Record<'a> {
    /// Its unquoted cells, end to end, and where each ends.
    pub bytes: &'a [u8],
    pub ends: &'a [usize],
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

    /// Whether it has cells past the first `width` that are not blank.
    pub fn is_wider_than(&self, width: usize) -> bool {
        self.ends.len() > width && self.cells().skip(width).any(|cell| !cell.trim_ascii().is_empty())
    }

    /// Whether it is short as a piece of a quoted cell would be, were the quotes overlooked.
    pub fn is_quoted_piece(&self, width: usize) -> bool {
        self.ends.len() < width && (self.bytes.contains(&b'"') || self.bytes.ends_with(b"\\"))
    }

    /// Whether one of its cells holds lines that look like rows, as between two stray quotes.
    pub fn swallows_rows(&self, delimiter: u8, width: usize) -> bool {
        let is_row = |line: &[u8]| memchr::memchr_iter(delimiter, line).count() + 1 == width;
        let holds_rows = |cell: &[u8]| match Vec::from_iter(cell.split(|&byte| byte == b'\n'))[..] {
            [_, ref whole_lines @ .., _] if !whole_lines.is_empty() => whole_lines.iter().all(|line| is_row(line)),
            _ => false,
        };
        width > 1 && self.has_line_break() && self.cells().any(holds_rows)
    }
}

/// A record that is kept after its text has gone.
pub(super) struct OwnedRecord {
    bytes: Vec<u8>,
    ends: Vec<usize>,
    pub span: std::ops::Range<usize>,
    line: u64,
}

impl OwnedRecord {
    pub fn new(record: &Record) -> Self {
        Self { bytes: record.bytes.to_vec(), ends: record.ends.to_vec(), span: record.span.clone(), line: record.line }
    }

    pub fn as_record(&self) -> Record<'_> {
        Record { bytes: &self.bytes, ends: &self.ends, span: self.span.clone(), line: self.line }
    }
}

/// DOS programs end a text file with this.
const END_OF_FILE: u8 = 0x1a;

impl Records {
    pub fn new(dialect: Dialect) -> Self {
        let mut builder = ReaderBuilder::new();
        builder.delimiter(dialect.delimiter).quoting(dialect.quote.is_some()).quote(dialect.quote.unwrap_or(b'"'));
        Self {
            reader: builder.build(),
            escapes: Escapes::new(dialect),
            bytes: vec![0; 1024],
            ends: vec![0; 64],
            used: (0, 0),
            consumed: 0,
            record_start: 0,
        }
    }

    /// Calls `each` for every record that `text` completes.
    pub fn split(&mut self, text: &[u8], mut each: impl FnMut(Record) -> Result<()>) -> Result<()> {
        let hidden = self.escapes.as_mut().map(|escapes| escapes.hide(text));
        let mut text = hidden.as_deref().unwrap_or(text);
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
                    let (mut bytes, ends) = std::mem::take(&mut self.used);
                    if let Some(escapes) = &self.escapes {
                        bytes = escapes.restore(&mut self.bytes, &mut self.ends[..ends]);
                    }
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
        self.escapes.iter_mut().for_each(|escapes| escapes.follows_escape = false);
        self.split(b"\n", each)?;
        if self.used != (0, 0) {
            return exec_err!(
                "it ends inside a quoted value: it is truncated, or a quote is left open; --quote none reads quotes as letters"
            );
        }
        Ok(())
    }
}

/// `csv-core` knows escapes only within quotes. So an escaped character goes through it as a byte
/// that UTF-8 never uses, and is put back afterwards.
struct Escapes {
    escape: u8,
    special: [u8; 5],
    follows_escape: bool,
}

impl Escapes {
    const FIRST_STAND_IN: u8 = 0xf8;

    fn new(dialect: Dialect) -> Option<Self> {
        let escape = dialect.escape?;
        let special = [escape, dialect.delimiter, dialect.quote.unwrap_or(escape), b'\n', b'\r'];
        Some(Self { escape, special, follows_escape: false })
    }

    fn hide(&mut self, text: &[u8]) -> Vec<u8> {
        let hide = |&byte: &u8| {
            let is_escaped = std::mem::take(&mut self.follows_escape);
            self.follows_escape = !is_escaped && byte == self.escape;
            let special = self.special.iter().position(|&special| is_escaped && special == byte);
            special.map_or(byte, |index| Self::FIRST_STAND_IN + index as u8)
        };
        text.iter().map(hide).collect()
    }

    /// Takes the escapes out of a record's cells, and returns its new length.
    fn restore(&self, bytes: &mut [u8], ends: &mut [usize]) -> usize {
        let (mut read, mut written) = (0, 0);
        for end in ends {
            while read < *end {
                let next = bytes[..*end].get(read + 1).filter(|_| bytes[read] == self.escape);
                let special =
                    next.and_then(|next| self.special.get(usize::from(next.checked_sub(Self::FIRST_STAND_IN)?)));
                bytes[written] = special.copied().unwrap_or(bytes[read]);
                (read, written) = (read + 1 + usize::from(special.is_some()), written + 1);
            }
            *end = written;
        }
        written
    }
}
