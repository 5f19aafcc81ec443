//! Setting a DataFusion session up, and the extension traits that use it.

mod builder;
mod context;
mod explain;
mod insert_once;
mod planner;
mod reset;
mod statement;

pub use builder::{NdvBuilderExt, session_context};
pub use context::{NdvContextExt, NdvDataFrameExt};
#[cfg(feature = "cli")]
pub(crate) use {
    reset::with_reset_as_set,
    statement::{Statement, respect_explicit_pushdown, sql_dialect},
};
