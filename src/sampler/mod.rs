//! What to read of a table, and when to stop. It names no format.
//!
//! One [`Sampler`] serves the aggregate, `ANALYZE`, the planner and `ndv analyze`.

mod block_reader;
mod by_file;
mod column_counter;
mod counting;
mod exchange;
mod full_count;
mod groups;
mod picker;
mod plan;
mod repeats;
mod request;
mod rounds;
mod rows;
mod sampling;
mod slots;
mod strata;
mod strategy;
mod struct_fields;
mod survey;
mod target;
mod witness;

pub(crate) use exchange::{CountedBlock, Received};
pub(crate) use groups::{GroupReport, GroupRequest, is_worth_sampling, sample_groups};
pub(crate) use request::{ColumnReport, Report, Request, SampleSize, Settings};
pub(crate) use rows::{RowChoice, RowsFor, SampledRows, representative_rows, system_sample};
pub(crate) use sampling::Sampler;
pub(crate) use target::Target;

impl From<crate::Error> for datafusion::error::DataFusionError {
    fn from(error: crate::Error) -> Self {
        Self::Execution(error.to_string())
    }
}
