//! CSV and JSON Lines, either as SQL has [`declared`] them or as they are `sniffed` from the files.

mod declared;
pub(super) mod sniffed;
mod table;

pub(super) use declared::Declared;
pub(super) use table::open;
