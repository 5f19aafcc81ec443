//! The columns of a text table, and what a parser makes of a piece of it.

use std::collections::HashMap;

use datafusion::common::{Result, exec_err};

use super::cells::{CellType, Cells};

/// More columns than any database or spreadsheet allows.
pub(super) const MOST_COLUMNS: usize = 100_000;

/// The columns found so far. Types only widen, and JSON may add columns.
#[derive(Debug, Default, Clone, PartialEq)]
pub(super) struct Columns {
    pub list: Vec<(String, CellType)>,
    pub places: HashMap<String, usize>,
}

impl Columns {
    pub fn widen(&mut self, name: &str, cell_type: CellType) -> Result<usize> {
        if let Some(&place) = self.places.get(name) {
            self.list[place].1 = self.list[place].1.widened(cell_type);
            return Ok(place);
        }
        if self.list.len() == MOST_COLUMNS {
            return exec_err!("it has more than {MOST_COLUMNS} columns, which is the limit");
        }
        self.places.insert(name.to_string(), self.list.len());
        self.list.push((name.to_string(), cell_type));
        Ok(self.list.len() - 1)
    }
}

/// What one piece of text came to.
pub(super) struct Parsed {
    pub rows: usize,
    /// By the table's columns: cells for those that are wanted and that the file has.
    pub cells: Vec<Option<Cells>>,
    pub new_columns: Columns,
}

/// Parses text that arrives in pieces.
pub(super) trait Parser: Send {
    /// Parses the records that `text` completes. An empty `text` marks the end.
    fn push(&mut self, text: &[u8], into: &mut Parsed) -> Result<()>;
}
