//! Records that are not one to a line, read as they stream past by putting each on a line of its own.

use datafusion::common::{Result, exec_err};

use super::lines::JsonLines;
use super::scanner::{LastString, Scanner};
use crate::source::text::sniffed::columns::{End, Parsed, Parser};

pub(super) struct Splitter {
    items: JsonLines,
    /// The members that lead to the array of records. `None` if they are in no array.
    path: Option<Vec<String>>,
    scanner: Scanner,
    name: LastString,
    /// How many of the members of `path` are open.
    entered: usize,
    is_in_array: bool,
    has_met_array: bool,
}

impl Splitter {
    pub fn new(items: JsonLines, path: Option<Vec<String>>) -> Self {
        let (scanner, name) = Default::default();
        Self { items, path, scanner, name, entered: 0, is_in_array: false, has_met_array: false }
    }

    /// `None` for a byte of the envelope.
    fn rewrite(&mut self, byte: u8) -> Option<u8> {
        let outer_depth = self.scanner.depth;
        let is_in_string = self.scanner.step(byte);
        let in_line = if byte == b'\n' { b' ' } else { byte };
        let Some(path) = &self.path else {
            return Some(if self.scanner.depth == 0 && outer_depth == 0 && byte == b',' { b' ' } else { in_line });
        };
        if self.is_in_array {
            if is_in_string || outer_depth != path.len() + 1 || !matches!(byte, b',' | b']') {
                return Some(in_line);
            }
            self.is_in_array = byte != b']';
            return Some(b'\n');
        }
        // What follows a bare array is not an envelope, and is reported.
        if path.is_empty() {
            self.is_in_array = byte == b'[' && outer_depth == 0;
            self.has_met_array = true;
            return (!self.is_in_array).then_some(byte);
        }
        self.name.step(byte, is_in_string);
        let is_next_member = || outer_depth == self.entered + 1 && self.name.text() == path[self.entered];
        let is_last = self.entered + 1 == path.len();
        match byte {
            _ if is_in_string => {}
            b'[' if is_last && is_next_member() => (self.is_in_array, self.has_met_array) = (true, true),
            b'{' if !is_last && is_next_member() => self.entered += 1,
            b'}' if outer_depth == self.entered + 1 => self.entered = self.entered.saturating_sub(1),
            _ => {}
        }
        None
    }
}

impl Parser for Splitter {
    fn push(&mut self, text: &[u8], into: &mut Parsed) -> Result<()> {
        let mut lines = Vec::with_capacity(text.len());
        for &byte in text {
            let was_open = self.scanner.depth > 0;
            lines.extend(self.rewrite(byte));
            if was_open && self.scanner.depth == 0 && self.path.is_none() {
                lines.push(b'\n');
            }
        }
        self.items.push(&lines, into)
    }

    fn finish(&mut self, end: End, into: &mut Parsed) -> Result<()> {
        match &self.path {
            _ if self.scanner.depth > 0 => {
                let kind = if self.is_in_array { "array" } else { "object" };
                exec_err!("its JSON {kind} is not closed: the file is truncated")
            }
            Some(path) if !self.has_met_array => {
                exec_err!("--records names the member '{}', but it has no such array", path.join("."))
            }
            _ => self.items.finish(end, into),
        }
    }
}
