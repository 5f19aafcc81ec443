//! Files in an object store: listing them, their partition folders, and ranged reads.

mod data_file;
mod fetch;
#[cfg(feature = "cli")]
pub(super) mod listing;
#[cfg(feature = "cli")]
pub(super) mod partitions;
#[cfg(feature = "cli")]
mod pattern;
mod range_fallback;
#[cfg(feature = "cli")]
pub(super) mod table_formats;

pub(super) use data_file::DataFile;
pub(super) use fetch::{Chain, Fetcher, Undelivered};
pub(crate) use range_fallback::RangeFallback;
