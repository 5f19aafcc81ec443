//! JSON Lines. Each key of a line's object is a column; nested values count as their canonical text.

use std::borrow::Cow;
use std::fmt;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use super::scanner::{INFINITY_MARK, made_valid};
use crate::source::text::sniffed::cells::{CellType, Mix, Nulls};
use crate::source::text::sniffed::columns::{Columns, End, Guess, Parsed, Parser};
use crate::source::text::table::MOST_LINE_BYTES;

#[derive(Deserialize)]
pub(super) struct Text<'a>(#[serde(borrow)] pub Cow<'a, str>);

/// An object's entries, in order and unparsed.
pub(super) struct Entries<'a>(pub Vec<(Text<'a>, &'a RawValue)>);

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
    /// Set if each row is an array: the names of its first cells.
    names: Option<Vec<String>>,
}

impl JsonLines {
    pub fn new(columns: Columns, nulls: Nulls) -> Self {
        Self { columns, nulls, unit: "item", line: 1, unfinished: Vec::new(), names: None }
    }

    pub fn numbered_from_line(self, line: u64) -> Self {
        Self { unit: "line", line, ..self }
    }

    pub fn with_names(self, names: Option<Vec<String>>) -> Self {
        Self { names, ..self }
    }

    fn too_deep(&self) -> DataFusionError {
        let Self { unit, line, .. } = self;
        exec_datafusion_err!(
            "{unit} {line}: a value is nested over 127 deep, which is the limit, or holds a number out of range"
        )
    }

    fn invalid(&self, cause: &serde_json::Error) -> DataFusionError {
        let Self { unit, line, .. } = self;
        let message = cause.to_string();
        let message = message.split(" at line ").next().unwrap_or_default();
        exec_datafusion_err!("{unit} {line}, column {}: {message}", cause.column())
    }

    fn entries<'a>(&'a self, row: &'a [u8]) -> serde_json::Result<Entries<'a>> {
        let Some(names) = &self.names else { return serde_json::from_slice(row) };
        let name = |place: usize| names.get(place).map_or_else(|| format!("column_{}", place + 1).into(), Cow::from);
        let cells: Vec<&RawValue> = serde_json::from_slice(row)?;
        Ok(Entries(cells.into_iter().enumerate().map(|(place, cell)| (Text(name(place)), cell)).collect()))
    }

    pub fn add(&self, row: &[u8], into: &mut Parsed) -> Result<()> {
        match self.entries(row) {
            Ok(entries) => self.add_cells(entries.0.iter().map(|(key, value)| (&*key.0, *value)), into),
            Err(cause) => {
                let (valid, has_nan) = made_valid(row).ok_or_else(|| self.invalid(&cause))?;
                into.guesses.extend(has_nan.then_some(Guess::NotANumber));
                self.add(&valid, into)
            }
        }
    }

    /// Notes a cell of a column that is not known yet.
    fn add_new(&self, key: &str, raw: &str, is_number: bool, into: &mut Parsed) -> Result<()> {
        let cell = raw.trim_matches('"').as_bytes();
        let cell_type = match raw {
            "null" => None,
            _ if is_number => CellType::of(cell, &self.nulls),
            _ if self.nulls.0.is_some() && raw.starts_with('"') => {
                CellType::of(cell, &self.nulls).map(|_| CellType::Text)
            }
            _ => Some(CellType::Text),
        };
        let place = into.new_columns.widen(key, cell_type.unwrap_or(CellType::Integer))?;
        into.mixes.resize_with(into.new_columns.list.len(), Mix::default);
        match cell_type {
            Some(_) if is_number => into.mixes[place].add(cell, &self.nulls),
            Some(_) => into.mixes[place].add_other(cell),
            None => {}
        }
        Ok(())
    }

    pub fn add_cells<'a>(
        &self,
        row: impl IntoIterator<Item = (&'a str, &'a RawValue)>,
        into: &mut Parsed,
    ) -> Result<()> {
        for (index, (key, value)) in row.into_iter().enumerate() {
            let infinity = value.get().strip_prefix(INFINITY_MARK).and_then(|rest| rest.strip_suffix('"'));
            let infinity = infinity.filter(|word| ["Infinity", "-Infinity"].contains(word));
            let raw = infinity.unwrap_or(value.get());
            let is_number = infinity.is_some() || raw.starts_with(|first: char| first == '-' || first.is_ascii_digit());
            let in_order = self.columns.list.get(index).is_some_and(|column| column.0 == key);
            let Some(place) = in_order.then_some(index).or_else(|| self.columns.places.get(key).copied()) else {
                self.add_new(key, raw, is_number, into)?;
                continue;
            };
            // Of a repeated key, the first counts.
            let Some(cells) = into.cells[place].as_mut().filter(|cells| cells.len() == into.rows) else { continue };
            match raw.as_bytes()[0] {
                _ if is_number => cells.push(raw.as_bytes()),
                b'n' => cells.push_null(),
                b'"' => cells
                    .push_text(serde_json::from_str::<Text>(raw).map_err(|cause| self.invalid(&cause))?.0.as_bytes()),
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
