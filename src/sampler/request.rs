//! What the sampler is asked, and what it answers.

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::execution::memory_pool::MemoryPool;

use super::exchange::Received;
use super::target::{Expression, Target};
use crate::estimator::{Estimate, Estimator, Uncalibrated};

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
    /// About the budget: less for a column whose interval is narrow, and more for one whose interval is wide.
    Budget,
    /// Less, for a planner, which a query waits for and which seldom minds a factor of two.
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
    pub const MIN_ROWS: u64 = 1024;
}

/// One way of grouping the rows. All of a request's sets have keys of the same types, and no group in common.
#[derive(Debug, Clone)]
pub(crate) struct GroupingSet {
    pub keys: Vec<Expression>,
    /// Whether it is one group, with constants for keys, that is reported even if it has no rows.
    pub is_total: bool,
}

impl GroupingSet {
    /// A plain `GROUP BY`, or with no keys the whole table.
    pub fn of(keys: Vec<Expression>) -> Self {
        Self { is_total: keys.is_empty(), keys }
    }
}

/// Which groups the caller will keep, by their estimates of one target. The others may be left out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Cutoff {
    pub target: usize,
    pub min_ndv: u64,
    /// How many of the largest.
    pub top: Option<usize>,
}

#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub targets: Vec<Target>,
    /// Rows that fail it are in no group.
    pub filter: Option<Expression>,
    /// At least one.
    pub sets: Vec<GroupingSet>,
    pub cutoff: Option<Cutoff>,
    pub size: SampleSize,
    /// Uses nothing from footers or dictionaries but row and null counts.
    pub sample_only: bool,
}

impl Request {
    /// For all rows of a table, as one group.
    pub fn new(targets: Vec<Target>, size: SampleSize) -> Self {
        Self { targets, filter: None, sets: vec![GroupingSet::of(Vec::new())], cutoff: None, size, sample_only: false }
    }

    pub fn has_groups(&self) -> bool {
        !self.sets[0].keys.is_empty()
    }

    /// The share of an estimate that its interval must be within. A planner needs none.
    pub(super) fn max_error(&self, settings: &Settings) -> Option<f64> {
        settings.max_error.filter(|_| matches!(self.size, SampleSize::Budget | SampleSize::Share(_)))
    }

    /// The rows up to which it may count a table exactly, and so needs every footer.
    pub fn all_footers_up_to(&self, settings: &Settings) -> u64 {
        let may_read_everything = self.filter.is_some()
            || self.targets.iter().any(|target| target.filter.is_some())
            || self.has_groups()
            || self.max_error(settings).is_some()
            || matches!(self.size, SampleSize::Rows(_) | SampleSize::Exact);
        if may_read_everything { u64::MAX } else { settings.sample_rows.max(SampleSize::MIN_ROWS).saturating_mul(2) }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct ColumnReport {
    pub estimate: Estimate,
    pub nulls: u64,
    pub nulls_are_estimated: bool,
    /// The non-null rows that the evidence covers.
    pub rows_sampled: u64,
    /// What the interval was made from, for fitting its margins.
    #[cfg_attr(not(feature = "cli"), expect(dead_code))]
    pub uncalibrated: Option<Uncalibrated>,
}

#[derive(Debug, Clone)]
pub(crate) struct GroupReport {
    /// Its rows that pass the filter.
    pub rows: u64,
    pub rows_are_estimated: bool,
    /// One for each target.
    pub columns: Vec<ColumnReport>,
}

/// A row of `keys` for each of `groups`, in the keys' order. Dictionaries among the keys are unpacked.
#[derive(Debug, Clone)]
pub(crate) struct Report {
    pub keys: Vec<ArrayRef>,
    pub groups: Vec<GroupReport>,
}

impl Report {
    /// The only group of a request without `GROUP BY`.
    pub fn into_total(mut self) -> GroupReport {
        self.groups.swap_remove(0)
    }
}
