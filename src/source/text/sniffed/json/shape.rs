//! Telling from the start of a text whether it is JSON, and where its records are.

use std::fmt;
use std::ops::Range;

use datafusion::common::{Result, exec_err};
use serde_json::Value;

use super::scanner::{LastString, Scanner};
use super::transposed::Orientation;
use crate::source::text::sniffed::columns::Guess;
use crate::source::text::table::MOST_LINE_BYTES;

/// What web services call the member that holds their records.
const USUAL_MEMBERS: [&str; 12] = [
    "data", "results", "result", "records", "rows", "items", "value", "features", "hits", "entries", "docs", "content",
];
const MAX_ENVELOPE_DEPTH: usize = 4;

#[derive(Debug, Clone)]
pub(in crate::source::text::sniffed) enum Shape {
    /// An object on each line.
    Lines,
    /// Objects that take several lines each.
    Objects,
    Array {
        /// The members that lead to it. Empty if it has no envelope.
        path: Vec<String>,
        /// Set if each record is an array: the names of its first cells.
        names: Option<Vec<String>>,
    },
    Whole(Orientation),
}

/// Where JSON starts in `text`, past any comments. `None` if the text is not JSON.
pub(in crate::source::text::sniffed) fn start(text: &[u8]) -> Option<usize> {
    let mut rest = text.trim_ascii_start();
    loop {
        let closing: &[u8] = match rest {
            [b'/', b'*', ..] => b"*/",
            // The last is what some web services put first, so that a reply cannot run as a script.
            [b'/', b'/', ..] | [b'#', ..] | [b'-', b'-', ..] | [b')', b']', b'}', ..] => b"\n",
            _ => break,
        };
        rest = rest[memchr::memmem::find(rest, closing)? + closing.len()..].trim_ascii_start();
    }
    let (first, after) = rest.split_first()?;
    let is_json = match (first, after.trim_ascii_start()) {
        // A header may be `[[name]]`.
        (b'[', [b'[', cell @ ..]) => {
            cell.trim_ascii_start().first().is_some_and(|first| b"\"[]{-0123456789ntfNI".contains(first))
        }
        (b'[', [b'{' | b']', ..]) | (b'{', [b'"' | b'}', ..]) => true,
        _ => false,
    };
    is_json.then_some(text.len() - rest.len())
}

/// An array that can be reached from the first value through objects alone.
struct Member {
    path: Vec<String>,
    span: Range<usize>,
}

/// The first value of a text.
struct Outline {
    /// `None` if the text ends first.
    end: Option<usize>,
    arrays: Vec<Member>,
}

impl Outline {
    fn of(text: &[u8]) -> Self {
        let mut scanner = Scanner::default();
        let mut name = LastString::default();
        let mut path = Vec::new();
        let mut arrays: Vec<Member> = Vec::new();
        let mut is_in_array = false;
        for (at, &byte) in text.iter().enumerate() {
            let is_member = scanner.depth == path.len() + 1;
            let is_in_string = scanner.step(byte);
            if is_member {
                name.step(byte, is_in_string);
            }
            match byte {
                _ if is_in_string => {}
                _ if scanner.depth == 0 => return Self { end: Some(at + 1), arrays },
                b'{' if is_member && path.len() + 1 < MAX_ENVELOPE_DEPTH => path.push(name.text()),
                b'}' if is_member => drop(path.pop()),
                b'[' if is_member => {
                    arrays.push(Member { path: [&path[..], &[name.text()]].concat(), span: at..text.len() });
                    is_in_array = true;
                }
                b']' if is_in_array && scanner.depth == path.len() + 1 => {
                    arrays.last_mut().into_iter().for_each(|array| array.span.end = at + 1);
                    is_in_array = false;
                }
                _ => {}
            }
        }
        Self { end: None, arrays }
    }

    /// The array that holds the records, if the value is an envelope. In one of several files it must
    /// have a usual name, as each may be a row.
    fn records(&self, text: &[u8], is_alone: bool) -> Option<&Member> {
        let holds_records = |array: &&Member| {
            let is_usual = array.path.last().is_some_and(|name| USUAL_MEMBERS.contains(&name.to_lowercase().as_str()));
            let is_most = 2 * array.span.len() > self.end.unwrap_or(text.len());
            match first_item(&text[array.span.clone()]) {
                b'{' => (is_usual && (is_most || array.path.len() <= 2)) || (is_alone && is_most),
                b'[' | b']' => is_usual && (is_most || array.path.len() == 1),
                _ => false,
            }
        };
        self.arrays.iter().filter(holds_records).max_by_key(|array| array.span.len())
    }

    /// The names in a member `columns`, which is how pandas and others name the cells of arrays.
    fn names(&self, text: &[u8]) -> Vec<String> {
        let array = self.arrays.iter().find(|array| array.path == ["columns"]);
        let names: Option<Vec<Value>> = array.and_then(|array| serde_json::from_slice(&text[array.span.clone()]).ok());
        let name =
            |name: &Value| name.as_str().or(name["name"].as_str()).map_or_else(|| name.to_string(), String::from);
        crate::source::names::distinct_names(names.iter().flatten().map(name))
    }
}

fn first_item(array: &[u8]) -> u8 {
    array[1..].trim_ascii_start().first().copied().unwrap_or_default()
}

/// Whether the shape of JSON that opens with `text` cannot be told yet.
pub(in crate::source::text::sniffed) fn needs_more(text: &[u8]) -> bool {
    let Some(text) = start(text).map(|start| &text[start..]).filter(|text| text[0] == b'{') else { return false };
    let is_undecided = Outline::of(text).end.is_none_or(|end| text[end..].trim_ascii().is_empty());
    is_undecided && text.len() <= MOST_LINE_BYTES
}

impl Shape {
    /// `text` is JSON from its first byte. `member` is what the user has said holds the records, and
    /// is empty if the outermost objects are the records.
    pub fn of(text: &[u8], member: Option<&str>, is_alone: bool) -> Result<Self> {
        if text[0] == b'[' && member.is_none_or(str::is_empty) {
            return Ok(Self::Array { path: Vec::new(), names: (first_item(text) == b'[').then(Vec::new) });
        }
        let outline = Outline::of(text);
        let envelope = |array: &Member| Self::Array {
            path: array.path.clone(),
            names: (first_item(&text[array.span.clone()]) == b'[').then(|| outline.names(text)),
        };
        if let Some(member) = member.filter(|member| !member.is_empty()) {
            let unseen = || Self::Array { path: member.split('.').map(String::from).collect(), names: None };
            return Ok(outline
                .arrays
                .iter()
                .find(|array| array.path.join(".") == member)
                .map_or_else(unseen, envelope));
        }
        let first_line = text.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let is_indented = outline.end.is_none_or(|end| end > first_line.len())
            && first_line.trim_ascii_end().last().is_some_and(|last| b"{[,".contains(last));
        let is_one_value = match outline.end {
            Some(end) => text[end..].trim_ascii().is_empty(),
            None => is_indented || first_line.len() >= text.trim_ascii_end().len(),
        };
        if member.is_none() && is_one_value {
            if let Some(array) = outline.records(text, is_alone) {
                return Ok(envelope(array));
            }
            if outline.end.is_none() && text.len() > MOST_LINE_BYTES {
                return exec_err!(
                    "line 1 is longer than {} MiB, which is the limit for a JSON object; if that is a whole table, \
                     write it as records, which pandas calls orient='records'",
                    MOST_LINE_BYTES >> 20
                );
            }
            if let Some(orientation) = Orientation::of(text, is_alone) {
                return Ok(Self::Whole(orientation));
            }
        }
        Ok(if is_indented { Self::Objects } else { Self::Lines })
    }

    /// What of it the user may want to overrule, having named no member.
    pub fn guess(&self) -> Option<Guess> {
        match self {
            Self::Array { path, .. } if !path.is_empty() => Some(Guess::Envelope(path.join("."))),
            Self::Array { names: Some(_), .. } => Some(Guess::RowsAreArrays),
            Self::Whole(Orientation::Columns) => Some(Guess::MembersAre("columns")),
            Self::Whole(Orientation::Index) => Some(Guess::MembersAre("rows")),
            _ => None,
        }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lines => f.write_str("JSON Lines"),
            Self::Objects => f.write_str("JSON objects"),
            Self::Array { path, .. } if path.is_empty() => f.write_str("a JSON array"),
            Self::Array { path, .. } => write!(f, "the JSON array '{}'", path.join(".")),
            Self::Whole(Orientation::Columns) => f.write_str("a JSON object of columns"),
            Self::Whole(Orientation::Index) => f.write_str("a JSON object of rows"),
        }
    }
}
