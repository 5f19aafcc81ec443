//! Files in an object store: listing them, their partition folders, and ranged reads.

mod data_file;
mod fetch;
#[cfg(feature = "cli")]
pub(super) mod listing;

pub(super) use data_file::DataFile;
pub(super) use fetch::Fetcher;
