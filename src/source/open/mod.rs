//! From a provider or a path to a source. Nothing else names the formats.

#[cfg(feature = "delta")]
mod delta;
mod files;
#[cfg(feature = "cli")]
mod formats;
#[cfg(feature = "cli")]
pub(crate) mod path;
mod provider;
mod route;

pub(crate) use files::{dated_files, files_of, has_whole_files, sorted_files};
pub(crate) use provider::{Access, may_inspect, with_changed_config};
pub(crate) use route::{memory_of, passes_rows_on};
