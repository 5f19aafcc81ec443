//! What the sampler is asked, and what it answers.

use std::sync::Arc;

use datafusion::execution::memory_pool::MemoryPool;
use datafusion::physical_expr::PhysicalExpr;

use super::exchange::Received;
use super::target::Target;
use crate::estimator::{Estimate, Estimator, Method};
use crate::profile::Sample;
use crate::source::Table;

/// What holds for every request of a session.
#[derive(Debug, Clone)]
pub(crate) struct Settings {
    pub sample_rows: u64,
    pub max_error: Option<f64>,
    pub seed: u64,
    pub estimator: Estimator,
    pub pool: Arc<dyn MemoryPool>,
    /// Blocks that others have counted for the next request.
    pub received: Arc<Received>,
}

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
    /// The share of an estimate that its interval must be within. A planner needs none.
    pub(super) fn max_error(&self, settings: &Settings) -> Option<f64> {
        settings.max_error.filter(|_| matches!(self.size, SampleSize::Budget | SampleSize::Share(_)))
    }

    /// The most values of a target that the footers' range has room for, unless `sample` lies outside it.
    pub(super) fn ceiling(&self, table: &Table, target: usize, sample: &Sample) -> u64 {
        let column = self.targets[target].as_column().filter(|_| !self.sample_only);
        column
            .and_then(|column| table.key_range(column))
            .filter(|range| sample.extremes.is_some_and(|seen| range.0 <= seen.0 && seen.1 <= range.1))
            .map_or(u64::MAX, |(least, greatest)| greatest.abs_diff(least).saturating_add(1))
    }

    /// The rows up to which it may count a table exactly, and so needs every footer.
    pub fn all_footers_up_to(&self, settings: &Settings) -> u64 {
        let reads_everything = self.filter.is_some() || matches!(self.size, SampleSize::Rows(_) | SampleSize::Exact);
        match reads_everything || self.max_error(settings).is_some() {
            true => u64::MAX,
            false => settings.sample_rows.max(SampleSize::FEWEST_ROWS).saturating_mul(2),
        }
    }
}

/// The answer for one target, before the table's rows are settled.
#[derive(Clone, Copy)]
pub(super) struct ColumnEstimate {
    pub index: usize,
    pub estimate: Estimate,
    pub non_null_rows: u64,
    pub non_null_rows_are_estimated: bool,
    pub rows_sampled: u64,
    /// The estimate of the table's rows when the target was settled, if they are estimated.
    pub of_rows: Option<u64>,
}

impl ColumnEstimate {
    pub fn of_every_row(index: usize, estimate: Estimate, non_null_rows: u64) -> Self {
        Self {
            index,
            estimate,
            non_null_rows,
            non_null_rows_are_estimated: false,
            rows_sampled: non_null_rows,
            of_rows: None,
        }
    }

    fn into_report(self, rows: u64) -> ColumnReport {
        let Self { estimate, rows_sampled, non_null_rows_are_estimated, .. } = self;
        // The estimate of the rows may have moved since the column was settled.
        let scale = self.of_rows.map_or(1.0, |then| rows as f64 / then.max(1) as f64);
        let non_null_rows =
            if scale == 1.0 { self.non_null_rows } else { (self.non_null_rows as f64 * scale).round() as u64 }
                .min(rows);
        let most = |count: u64| count.min(non_null_rows.max(rows_sampled));
        let is_open_above = non_null_rows_are_estimated && estimate.method == Method::Blocks;
        let high = estimate.high.map(|high| if is_open_above { high } else { most(high) });
        let estimate = Estimate { ndv: most(estimate.ndv), low: estimate.low.map(most), high, ..estimate };
        ColumnReport {
            estimate,
            nulls: rows - non_null_rows,
            nulls_are_estimated: non_null_rows_are_estimated,
            rows_sampled,
        }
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

impl Report {
    pub(super) fn new(rows: u64, rows_are_estimated: bool, mut columns: Vec<ColumnEstimate>) -> Self {
        columns.sort_unstable_by_key(|column| column.index);
        Self { rows, rows_are_estimated, columns: columns.into_iter().map(|column| column.into_report(rows)).collect() }
    }
}
