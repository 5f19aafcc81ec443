//! JSON in the shapes that tables are saved in. Every shape is turned into rows for [`JsonLines`].

mod lines;
mod scanner;
mod shape;
mod splitter;
mod transposed;

pub(super) use shape::{Shape, needs_more, start};

use super::cells::Nulls;
use super::columns::{Columns, Parser};
use lines::JsonLines;
use splitter::Splitter;
use transposed::Transposed;

impl Shape {
    /// `first_line` is the number of the text's first line.
    pub fn parser(&self, columns: Columns, nulls: Nulls, first_line: u64) -> Box<dyn Parser> {
        let items = JsonLines::new(columns, nulls);
        match self {
            Self::Lines => Box::new(items.numbered_from_line(first_line)),
            Self::Objects => Box::new(Splitter::new(items, None)),
            Self::Array { path, names } => Box::new(Splitter::new(items.with_names(names.clone()), Some(path.clone()))),
            Self::Whole(orientation) => Box::new(Transposed::new(items, *orientation)),
        }
    }
}
