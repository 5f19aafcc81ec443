//! What to read of a table, and how.
//!
//! A [`Table`] is anything that can be streamed and, with luck, read in blocks. One [`Sampler`]
//! serves the aggregate, `ANALYZE`, the planner and `ndv analyze`.

mod access;
mod counting;
mod cpu;
mod exchange;
mod fetch;
mod ipc;
mod job;
mod lineage;
mod memory;
mod parquet;
#[cfg(feature = "cli")]
pub(crate) mod path;
mod picker;
mod rows;
mod sampler;
mod schemas;
mod source;
mod strategy;
mod target;
mod text;

pub(crate) use access::{Access, with_changed_config};
pub(crate) use cpu::{is_decoding, off_runtime};
pub(crate) use exchange::{CountedBlock, Received};
pub(crate) use lineage::{Lineage, any_node};
pub(crate) use rows::{RowSample, representative_rows, system_sample};
pub(crate) use sampler::{ColumnReport, Effort, Report, Request, Sampler};
pub(crate) use source::Table;
pub(crate) use target::Target;

impl From<crate::Error> for datafusion::error::DataFusionError {
    fn from(error: crate::Error) -> Self {
        Self::Execution(error.to_string())
    }
}
