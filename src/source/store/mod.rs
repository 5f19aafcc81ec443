//! Files in an object store: listing them, their partition folders, and ranged reads.

mod data_file;
mod fetch;
pub(super) mod listing;
pub(super) mod partitions;
mod pattern;
mod range_fallback;
pub(super) mod spark_log;
pub(super) mod table_formats;

pub(super) use data_file::DataFile;
pub(crate) use fetch::is_local;
pub(super) use fetch::{Chain, Fetcher, Undelivered};
pub(crate) use range_fallback::RangeFallback;
