//! Text files as people save them, for `ndv analyze`: nothing is declared, so the encoding, the
//! dialect and the columns' types are worked out from the files.

mod cells;
mod columns;
mod decoding;
mod delimited;
mod files;
mod json_lines;
mod sniff;

pub(crate) use decoding::unmarked_unicode;
pub(in crate::source) use files::{SniffedFiles, columns_were_widened};
pub(crate) use sniff::Hints;
