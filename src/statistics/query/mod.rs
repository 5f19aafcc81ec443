//! What one statement knows of the rows that it scans.
//!
//! Planning is synchronous and sampling is not. So the planner puts a [`question`] to a [`scan`], takes
//! the best answer at hand, and plans. Then [`effort`] decides from that plan's cost which tables are
//! worth a closer look, a [`sample`] of each answers its questions anew, and the planner starts again.

mod attach;
mod effort;
mod planned_scan;
mod pruning;
mod question;
mod questions;
mod sample;
mod scan;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use datafusion::common::Result;
use datafusion::common::{human_readable_count, human_readable_duration, human_readable_size};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};
use futures::future::try_join_all;
use parking_lot::Mutex;

pub(crate) use effort::Stakes;
pub(crate) use planned_scan::withhold_statistics;
pub(super) use question::{Asked, Known};
pub(crate) use questions::{
    Domain, Having, KeyRows, ListSizes, Lists, SampledValues, list_lengths, numbered, width_by_type,
};
pub(super) use sample::RowsKey;
pub(crate) use scan::ScanStatistics;

use super::catalog::{Catalog, StatisticsSession};

/// The most memory that the rows for one question may take, and their most share of what the pool has free.
const MAX_SAMPLE_BYTES: usize = 128 << 20;
const MAX_SHARE_OF_POOL: usize = 4;

/// What an estimate is for, which decides whether key frequencies and pairs of rows go into it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Order,
    /// The sides of a join that has no order to choose. It does without.
    Sides,
    /// `EXPLAIN` alone. It has them where they come with a sample that is taken anyway.
    Show,
}

/// What all of a statement's scans share.
#[derive(Debug)]
struct Planning {
    catalog: Arc<Catalog>,
    purpose: Mutex<Purpose>,
    /// Holds nothing itself. Samples and answers are charged to its like.
    memory: MemoryReservation,
    memory_limit: Option<usize>,
    max_sample_bytes: usize,
    sample_rows: u64,
    auto_analyze: bool,
}

impl Planning {
    fn new(auto_analyze: bool, context: &StatisticsSession) -> Self {
        let pool = &context.session.runtime_env().memory_pool;
        let memory_limit = if let MemoryLimit::Finite(limit) = pool.memory_limit() { Some(limit) } else { None };
        let free = memory_limit.map_or(usize::MAX, |limit| limit.saturating_sub(pool.reserved()));
        Self {
            catalog: Arc::clone(&context.catalog),
            purpose: Mutex::new(Purpose::Order),
            memory: MemoryConsumer::new("the join planner's samples").register(pool),
            memory_limit,
            max_sample_bytes: MAX_SAMPLE_BYTES.min(free / MAX_SHARE_OF_POOL),
            sample_rows: context.options.budget(),
            auto_analyze,
        }
    }
}

pub(crate) struct QueryStatistics {
    /// One for each set of rows, however many scans read it.
    scans: Vec<Arc<ScanStatistics>>,
    planning: Arc<Planning>,
}

impl QueryStatistics {
    pub fn is_empty(&self) -> bool {
        self.scans.is_empty()
    }

    /// Runs `estimate`, whose questions are for that `purpose`.
    pub fn for_purpose<T>(&self, purpose: Purpose, estimate: impl FnOnce() -> T) -> T {
        let before = std::mem::replace(&mut *self.planning.purpose.lock(), purpose);
        let estimated = estimate();
        *self.planning.purpose.lock() = before;
        estimated
    }

    /// Whether some answer since the last [`Self::collect`] is certain to be replaced by the next.
    pub fn has_missing(&self) -> bool {
        self.scans.iter().any(|scan| scan.has_missing())
    }

    /// Raises the effort for each table as far as `stakes` justify.
    pub fn weigh(&self, stakes: Stakes) {
        let offers: Vec<_> = self.scans.iter().map(|scan| scan.offer()).collect();
        self.scans.iter().zip(effort::choose(&offers, stakes)).for_each(|(scan, effort)| scan.raise_effort(effort));
    }

    pub async fn collect(&self, context: &StatisticsSession<'_>) -> Result<()> {
        try_join_all(self.scans.iter().map(|scan| scan.collect(context))).await.map(drop)
    }

    /// Notes that a statement of this cost joins the tables.
    pub fn pay_rent(&self, stakes: Stakes) {
        self.scans.iter().for_each(|scan| scan.pay_rent(stakes));
    }

    /// What has been read so far.
    pub fn cost(&self) -> PlanningCost {
        let read = || self.scans.iter().map(|scan| scan.rows_and_bytes_read());
        PlanningCost {
            time: Duration::ZERO,
            rows: read().map(|read| read.0).sum(),
            bytes: read().map(|read| read.1).sum(),
        }
    }
}

/// The query must find the pool as it would without us.
impl Drop for QueryStatistics {
    fn drop(&mut self) {
        self.scans.iter().for_each(|scan| scan.close());
        self.planning.memory_limit.inspect(|&limit| self.planning.catalog.fit_under(limit));
    }
}

/// What statistics and join ordering took, for `EXPLAIN ANALYZE`.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct PlanningCost {
    pub time: Duration,
    pub rows: u64,
    pub bytes: u64,
}

impl fmt::Display for PlanningCost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let time = human_readable_duration(self.time.as_nanos() as u64);
        let rows = human_readable_count(self.rows as usize);
        let bytes = human_readable_size(self.bytes as usize);
        write!(f, "planning_time={time}, planning_rows={rows}, planning_bytes={bytes}")
    }
}
