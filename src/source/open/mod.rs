//! From a provider or a path to a source. Nothing else names the formats.

mod files;
mod formats;
pub(crate) mod path;
mod provider;
mod route;

pub(super) use files::Opening;
#[cfg(feature = "delta")]
pub(super) use files::{ParquetReading, adapted, every_column, keeps_every_row, over_input};
pub(crate) use files::{dated_files, files_of, has_whole_files, sorted_files};
pub(crate) use provider::{Access, may_inspect, with_changed_config};
pub(crate) use route::{memory_of, passes_rows_on};
