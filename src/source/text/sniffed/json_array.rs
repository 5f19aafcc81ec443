//! A JSON array of objects, read as it streams past by putting each item on a line of its own.

use datafusion::common::{Result, exec_err};

use super::columns::{End, Parsed, Parser};
use super::json_lines::JsonLines;

pub(super) struct JsonArray {
    items: JsonLines,
    depth: u64,
    in_string: bool,
    follows_backslash: bool,
}

impl JsonArray {
    pub fn new(items: JsonLines) -> Self {
        Self { items, depth: 0, in_string: false, follows_backslash: false }
    }

    fn rewrite(&mut self, byte: u8) -> u8 {
        if self.in_string {
            self.in_string = self.follows_backslash || byte != b'"';
            self.follows_backslash = !self.follows_backslash && byte == b'\\';
            return byte;
        }
        let outer_depth = self.depth;
        match byte {
            b'"' => self.in_string = true,
            b'[' | b'{' => self.depth += 1,
            b']' | b'}' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        match (byte, outer_depth) {
            (b',' | b']', 1) => b'\n',
            (b'[', 0) | (b'\n', _) => b' ',
            _ => byte,
        }
    }
}

impl Parser for JsonArray {
    fn push(&mut self, text: &[u8], into: &mut Parsed) -> Result<()> {
        let lines = Vec::from_iter(text.iter().map(|&byte| self.rewrite(byte)));
        self.items.push(&lines, into)
    }

    fn finish(&mut self, end: End, into: &mut Parsed) -> Result<()> {
        if self.depth > 0 {
            return exec_err!("its JSON array is not closed: the file is truncated");
        }
        self.items.finish(end, into)
    }
}
