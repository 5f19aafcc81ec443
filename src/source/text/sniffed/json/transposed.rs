//! A table that is one JSON object, as pandas writes it. It is read whole.

use datafusion::common::{Result, exec_datafusion_err};
use hashbrown::HashMap;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::lines::{Entries, JsonLines, Text};
use super::scanner::made_valid;
use crate::source::text::sniffed::columns::{End, Guess, Parsed, Parser};

/// What the object's members are.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::source::text::sniffed) enum Orientation {
    /// Columns, each an object by row label or an array.
    Columns,
    /// Rows, by their labels.
    Index,
}

impl Orientation {
    /// `None` if `object` is rather one row. `is_alone` says that its file is the whole table, which
    /// would then have no other.
    pub fn of(object: &[u8], is_alone: bool) -> Option<Self> {
        let valid = made_valid(object);
        let members = parse::<Entries>(valid.as_ref().map_or(object, |valid| &valid.0)).ok()?.0;
        let all_open_with = |opening: char| members.iter().all(|member| member.1.get().starts_with(opening));
        if all_open_with('[') {
            let length =
                |member: &RawValue| parse::<Vec<&RawValue>>(member.get().as_bytes()).map_or(0, |all| all.len());
            let rows = length(members.first()?.1);
            return (rows > 1 && members.iter().all(|member| length(member.1) == rows)).then_some(Self::Columns);
        }
        let inner = parse::<Entries>(members.first().filter(|_| all_open_with('{'))?.1.get().as_bytes()).ok()?.0;
        // Row labels are most often numbers or dates.
        let [outer_are_labels, inner_are_labels] = [&members, &inner].map(|entries| {
            !entries.is_empty()
                && entries.iter().all(|entry| entry.0.0.starts_with(|first: char| first.is_ascii_digit()))
        });
        match (outer_are_labels, inner_are_labels) {
            (false, true) => Some(Self::Columns),
            (true, false) => Some(Self::Index),
            (false, false) if !is_alone || members.len().max(inner.len()) < 3 => None,
            _ => Some(if members.len() > inner.len() { Self::Index } else { Self::Columns }),
        }
    }
}

fn parse<'a, T: Deserialize<'a>>(text: &'a [u8]) -> Result<T> {
    serde_json::from_slice(text).map_err(|cause| exec_datafusion_err!("its JSON is not a table: {cause}"))
}

pub(super) struct Transposed {
    rows: JsonLines,
    orientation: Orientation,
    text: Vec<u8>,
}

impl Transposed {
    pub fn new(rows: JsonLines, orientation: Orientation) -> Self {
        Self { rows, orientation, text: Vec::new() }
    }
}

impl Parser for Transposed {
    fn push(&mut self, text: &[u8], _: &mut Parsed) -> Result<()> {
        self.text.extend(text);
        Ok(())
    }

    fn finish(&mut self, _: End, into: &mut Parsed) -> Result<()> {
        if let Some((valid, has_nan)) = made_valid(&self.text) {
            self.text = valid;
            into.guesses.extend(has_nan.then_some(Guess::NotANumber));
        }
        let members = parse::<Entries>(&self.text)?.0;
        if self.orientation == Orientation::Index {
            return members.iter().try_for_each(|row| self.rows.add(row.1.get().as_bytes(), into));
        }
        let mut rows: Vec<Vec<(&str, &RawValue)>> = Vec::new();
        let mut places: HashMap<String, usize> = HashMap::new();
        for (name, column) in &members {
            let text = column.get().as_bytes();
            let cells: Vec<(usize, &RawValue)> = if text.starts_with(b"[") {
                parse::<Vec<_>>(text)?.into_iter().enumerate().collect()
            } else {
                let place = |(label, cell): (Text<'_>, _)| {
                    let next = places.len();
                    (*places.entry_ref(&*label.0).or_insert(next), cell)
                };
                parse::<Entries>(text)?.0.into_iter().map(place).collect()
            };
            for (row, cell) in cells {
                rows.resize_with(rows.len().max(row + 1), Vec::new);
                rows[row].push((&name.0, cell));
            }
        }
        rows.into_iter().try_for_each(|row| self.rows.add_cells(row, into))
    }
}
