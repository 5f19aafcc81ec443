//! Text files as people save them: nothing is declared, so the encoding, the
//! dialect and the columns' types are worked out from the files.

mod cells;
mod columns;
mod compression;
mod decoding;
mod delimited;
mod dialect;
mod files;
mod footer;
mod foreign;
mod heading;
mod hints;
mod json;
mod layout;
mod reading;
mod records;

pub(crate) use decoding::unmarked_unicode;
pub(in crate::source) use files::SniffedFiles;
pub(crate) use files::reading_was_revised;
pub(crate) use hints::{Hints, TextColumns};
