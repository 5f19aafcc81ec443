//! JSON Lines. Each key of a line's object is a column; nested values count as their canonical text.

use std::borrow::Cow;
use std::fmt;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use super::cells::{CellType, Nulls};
use super::columns::{Columns, End, Parsed, Parser};
use crate::source::text::table::MOST_LINE_BYTES;

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's entries, in order and unparsed.
struct Entries<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'a> Deserialize<'a> for Entries<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Entries(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Entries<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

pub(super) struct JsonLines {
    columns: Columns,
    nulls: Nulls,
    /// What errors call a line.
    unit: &'static str,
    line: u64,
    unfinished: Vec<u8>,
}

impl JsonLines {
    pub fn new(columns: Columns, nulls: Nulls, unit: &'static str) -> Self {
        Self { columns, nulls, unit, line: 1, unfinished: Vec::new() }
    }

    fn too_deep(&self) -> DataFusionError {
        let Self { unit, line, .. } = self;
        exec_datafusion_err!(
            "{unit} {line}: a value is nested over 127 deep, which is the limit, or holds a number out of range"
        )
    }

    fn add(&self, line: &[u8], into: &mut Parsed) -> Result<()> {
        let invalid = |cause: serde_json::Error| {
            let message = cause.to_string();
            exec_datafusion_err!(
                "{} {}, column {}: {}",
                self.unit,
                self.line,
                cause.column(),
                message.split(" at line ").next().unwrap_or_default()
            )
        };
        for (index, (Text(key), value)) in
            serde_json::from_slice::<Entries>(line).map_err(invalid)?.0.into_iter().enumerate()
        {
            let raw = value.get();
            let is_number = raw.starts_with(|first: char| first == '-' || first.is_ascii_digit());
            let in_order = self.columns.list.get(index).is_some_and(|column| column.0 == key);
            let Some(place) = in_order.then_some(index).or_else(|| self.columns.places.get(&*key).copied()) else {
                let cell_type = if is_number || self.nulls.0.is_some() && raw.starts_with('"') {
                    let cell = raw.trim_matches('"').as_bytes();
                    CellType::of(cell, &self.nulls)
                        .map_or(CellType::Integer, |of| if is_number { of } else { CellType::Text })
                } else if raw == "null" {
                    CellType::Integer
                } else {
                    CellType::Text
                };
                into.new_columns.widen(&key, cell_type)?;
                continue;
            };
            // Of a repeated key, the first counts.
            let Some(cells) = into.cells[place].as_mut().filter(|cells| cells.len() == into.rows) else { continue };
            match raw.as_bytes()[0] {
                _ if is_number => cells.push(raw.as_bytes()),
                b'n' => cells.push_null(),
                b'"' => cells.push_text(serde_json::from_str::<Text>(raw).map_err(invalid)?.0.as_bytes()),
                _ => {
                    let mut nested: Value = serde_json::from_str(raw).map_err(|_| self.too_deep())?;
                    nested.sort_all_objects();
                    cells.push_text(nested.to_string().as_bytes());
                }
            }
        }
        into.cells.iter_mut().flatten().filter(|cells| cells.len() == into.rows).for_each(|cells| cells.push_null());
        into.rows += 1;
        Ok(())
    }
}

impl Parser for JsonLines {
    fn push(&mut self, text: &[u8], into: &mut Parsed) -> Result<()> {
        let mut pending = std::mem::take(&mut self.unfinished);
        let (searched, mut start) = (pending.len(), 0);
        pending.extend(text);
        for end in memchr::memchr_iter(b'\n', &pending[searched..]).map(|at| searched + at) {
            let line = pending[start..end].trim_ascii();
            if !line.is_empty() {
                self.add(line, into)?;
            }
            (start, self.line) = (end + 1, self.line + 1);
        }
        pending.drain(..start);
        if pending.len() > MOST_LINE_BYTES {
            return exec_err!(
                "{} {} is longer than {} MiB, which is the limit",
                self.unit,
                self.line,
                MOST_LINE_BYTES >> 20
            );
        }
        self.unfinished = pending;
        Ok(())
    }

    fn finish(&mut self, _: End, into: &mut Parsed) -> Result<()> {
        self.push(b"\n", into)
    }
}
