//! What the sampler is asked, and what it answers.

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExpr;

use super::target::Target;
use crate::estimator::Estimate;

/// How much to read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum SampleSize {
    /// Up to the budget, and less for a column whose interval is narrow.
    Budget,
    /// The same for a planner, which a query waits for and which seldom minds a factor of two.
    ForPlanning,
    /// About this share of the rows.
    Share(f64),
    /// A uniform sample of rows at this rate, however small the table.
    Rows(f64),
    /// Exactly `count` runs of `rows` rows, however small the table.
    Blocks {
        count: u64,
        rows: u64,
    },
    Exact,
}

impl SampleSize {
    /// A share of a small table says little and saves nothing, so about this many rows are read.
    pub const FEWEST_ROWS: u64 = 1024;
}

#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub targets: Vec<Target>,
    pub filter: Option<Arc<dyn PhysicalExpr>>,
    pub size: SampleSize,
    /// Uses nothing from footers or dictionaries but row and null counts.
    pub sample_only: bool,
}

impl Request {
    /// The rows up to which it may count a table exactly, and so needs every footer.
    pub fn all_footers_up_to(&self, sample_rows: u64) -> u64 {
        let reads_everything = self.filter.is_some() || matches!(self.size, SampleSize::Rows(_) | SampleSize::Exact);
        if reads_everything { u64::MAX } else { sample_rows.max(SampleSize::FEWEST_ROWS).saturating_mul(2) }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct ColumnReport {
    pub estimate: Estimate,
    pub nulls: u64,
    pub nulls_are_estimated: bool,
    /// The non-null rows that the evidence covers.
    pub rows_sampled: u64,
}

#[derive(Debug, Clone)]
pub(crate) struct Report {
    /// The rows that pass the filter.
    pub rows: u64,
    pub rows_are_estimated: bool,
    pub columns: Vec<ColumnReport>,
}
