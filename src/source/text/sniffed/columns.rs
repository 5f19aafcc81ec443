//! The columns of a text table, and what a parser makes of a piece of it.

use std::collections::{BTreeSet, HashMap};

use datafusion::common::{Result, exec_err};

use super::cells::{CellType, Cells, Mix};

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

/// A reading that the user may want to overrule.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Guess {
    ShortRows,
    Footer,
    RowsInQuotes,
    QuotesAreLetters,
    UnusualDialect,
    NullMarkers,
    RepeatedHeader,
    ValueLikeHeader,
    Units,
    NotANumber,
    /// The member that the records were taken from.
    Envelope(String),
    MembersAre(&'static str),
    RowsAreArrays,
}

impl Guess {
    /// What to say after the file's name.
    pub fn warning(&self) -> String {
        let fixed = match self {
            Self::ShortRows => "has rows with fewer fields than the header; the missing cells were taken for null",
            Self::Footer => "ends with a total or a note, which was left out; --skip-footer 0 keeps it",
            Self::RowsInQuotes => "has a quoted value whose lines look like rows; --quote none reads quotes as letters",
            Self::QuotesAreLetters => "has quotes, which were read as letters; --quote '\"' reads them as quotes",
            Self::UnusualDialect => {
                "fits its header only with the quotes or escapes shown; --quote and --escape set others"
            }
            Self::NullMarkers => {
                "has marks such as NA among numbers, which were taken for null; --null or --text settles it"
            }
            Self::RepeatedHeader => {
                "repeats its header among the rows, which was left out; --no-header reads every line"
            }
            Self::ValueLikeHeader => "has a value that equals its header, and may be a repeated header; it was counted",
            Self::Units => "has a row of units under its header, which was left out; --header keeps it",
            Self::NotANumber => "has a bare NaN, which was taken for null",
            Self::RowsAreArrays => "has arrays for rows, so columns are named by place; a row of names counts as a row",
            Self::Envelope(member) => {
                return format!("was read from its member '{member}'; --records names another, or '' for the whole");
            }
            Self::MembersAre(what) => {
                return format!("is one object, whose members were taken for {what}; --records '' reads it as one row");
            }
        };
        fixed.to_string()
    }
}

/// What one piece of text came to.
#[derive(Default)]
pub(super) struct Parsed {
    pub rows: usize,
    /// By the table's columns: cells for those that are wanted and that the file has.
    pub cells: Vec<Option<Cells>>,
    pub new_columns: Columns,
    pub guesses: BTreeSet<Guess>,
    /// What the cells of `new_columns` were, by their places there.
    pub mixes: Vec<Mix>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum End {
    OfBlock,
    OfFile,
}

/// Parses text that arrives in pieces.
pub(super) trait Parser: Send {
    /// Parses the records that `text` completes.
    fn push(&mut self, text: &[u8], into: &mut Parsed) -> Result<()>;

    fn finish(&mut self, end: End, into: &mut Parsed) -> Result<()>;
}
