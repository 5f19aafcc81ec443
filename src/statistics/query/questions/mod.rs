//! Each [`Question`](super::question::Question) that the planner asks, and how it is answered.

mod columns;
mod filters;
mod having;
mod keys;
mod lists;
mod scan_cost;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;

pub(crate) use columns::{Domain, width_by_type};
pub(super) use columns::{Groups, KeyRange, Ndv, Rows, Width, fixed_width};
pub(super) use filters::Selectivity;
pub(crate) use filters::Share;
pub(crate) use having::Having;
pub(super) use keys::{Frequencies, KeysOfRows, Values};
pub(crate) use keys::{KeyRows, SampledValues};
pub(crate) use lists::{ListSizes, Lists, list_lengths};
pub(super) use scan_cost::{Scan, ScanCost};

/// The name of a computed column.
pub(crate) fn numbered(place: usize) -> String {
    format!("#{place}")
}

fn evaluate(exprs: &[Arc<dyn PhysicalExpr>], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    exprs.iter().map(|expr| expr.evaluate(batch)?.into_array(batch.num_rows())).collect()
}
