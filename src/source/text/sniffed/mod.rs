//! Text files as people save them, for `ndv analyze`: nothing is declared, so the encoding, the
//! dialect and the columns' types are worked out from the files.

mod cells;
mod columns;
mod decoding;
mod delimited;
mod dialect;
mod files;
mod footer;
mod hints;
mod json_array;
mod json_lines;
mod layout;
mod reading;
mod records;

pub(crate) use decoding::unmarked_unicode;
pub(in crate::source) use files::{SniffedFiles, reading_was_revised};
pub(crate) use hints::{Hints, TextColumns};
