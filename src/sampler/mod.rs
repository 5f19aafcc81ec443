//! What to read of a table, and when to stop. It names no format.
//!
//! One [`Sampler`] serves the aggregate, `ANALYZE`, the planner and `ndv analyze`.

mod block_reader;
mod column_counter;
mod counting;
mod exchange;
mod picker;
mod request;
mod rounds;
mod rows;
mod strategy;
mod target;
mod witness;

pub(crate) use exchange::{CountedBlock, Received};
pub(crate) use request::{ColumnReport, Report, Request, SampleSize};
pub(crate) use rounds::Sampler;
pub(crate) use rows::{RowSample, representative_rows, system_sample};
pub(crate) use target::Target;

impl From<crate::Error> for datafusion::error::DataFusionError {
    fn from(error: crate::Error) -> Self {
        Self::Execution(error.to_string())
    }
}
