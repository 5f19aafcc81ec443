//! From a provider or a path to a source. Nothing else names the formats.

#[cfg(feature = "cli")]
mod formats;
#[cfg(feature = "cli")]
pub(crate) mod path;
mod provider;

pub(crate) use provider::{Access, with_changed_config};
