//! One request on one table: its budget, and what the footers may be used for.

use std::sync::{Arc, OnceLock};

use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryReservation};

use super::design::BLOCKS;
use super::groups::Groups;
use super::request::{Request, SampleSize, Settings};
use super::target::columns_of;
use crate::profile::{Limits, Quota, Sample};
use crate::source::evidence::{Evidence, Part};
use crate::source::{Granule, Size, Table};

/// The rows of a page of most files.
pub(super) const PAGE_ROWS: u64 = 20_000;
/// The most fetched bytes that are kept in case a full scan needs them again.
const MAX_RETAINED_BYTES: u64 = 256 << 20;

pub(super) struct Job {
    pub table: Table,
    pub request: Request,
    pub settings: Settings,
    /// The rows to sample of a target.
    pub budget: u64,
    pub size: Size,
    /// The table's, or the table as one if it has none.
    pub parts: Vec<Part>,
    /// The relative standard error of the table's rows, where its files were sampled.
    pub rows_error: f64,
    pub groups: Groups,
    scan_bytes: OnceLock<u64>,
    retained: OnceLock<MemoryReservation>,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Approach {
    Blocks,
    /// Every row streams past, and some are drawn.
    Rows(Quota),
    /// Every row is counted.
    Stream(Limits),
}

/// An estimated size must not cost a table that fits the budget its exact count.
fn fits(table: &Table, rows: f64, budget: u64) -> bool {
    rows <= budget as f64 * if table.source.granule() == Granule::Line { 1.5 } else { 1.0 }
}

fn budget(table: &Table, size: SampleSize, sample_rows: u64) -> u64 {
    match (size, table.rows()) {
        (SampleSize::Share(share), Some(rows)) => ((share * rows) as u64).max(SampleSize::MIN_ROWS),
        (SampleSize::ForPlanning, Some(rows))
            if table.source.granule() != Granule::Row && !fits(table, rows, sample_rows) =>
        {
            (sample_rows / 8).max(sample_rows.min(SampleSize::MIN_ROWS))
        }
        _ => sample_rows,
    }
}

fn reservation(settings: &Settings) -> MemoryReservation {
    MemoryConsumer::new("distinct-value sample (ndv.sample_rows sets its size)").register(&settings.pool)
}

impl Job {
    pub fn new(table: &Table, request: &Request, settings: &Settings) -> Result<Arc<Self>> {
        let (table, request) = request.narrowed(table)?;
        let size = table.source.size().unwrap_or(Size::of_rows(0));
        let parts = match table.source.parts() {
            [] => vec![Part { units: size.units, file: 0, weight: 1.0 }],
            parts => parts.to_vec(),
        };
        Ok(Arc::new(Self {
            budget: budget(&table, request.size, settings.sample_rows),
            groups: Groups::new(&request, &table.schema, reservation(settings))?,
            settings: settings.clone(),
            rows_error: table.rows_error(),
            scan_bytes: OnceLock::new(),
            retained: OnceLock::new(),
            table,
            request,
            size,
            parts,
        }))
    }

    pub fn approach(&self) -> Approach {
        let granule = self.table.source.granule();
        match (self.request.size, self.table.rows()) {
            (SampleSize::Exact, _) => Approach::Stream(Limits::EXACT),
            // Where all columns are read together, finding the groups means reading every row.
            _ if self.request.has_groups() && granule != Granule::Page => Approach::Stream(self.limits()),
            (SampleSize::Rows(share), _) => Approach::Rows(Quota { share, rows: 2 }),
            (_, None) => Approach::Stream(self.limits_for_a_stream()),
            (SampleSize::Blocks { .. }, _) => Approach::Blocks,
            (_, Some(rows)) if fits(&self.table, rows, self.budget) => Approach::Stream(Limits::EXACT),
            _ if granule != Granule::Row => Approach::Blocks,
            _ if self.max_error().is_some() => Approach::Stream(self.limits_for_a_stream()),
            (_, Some(rows)) => Approach::Rows(Quota { share: self.budget as f64 / rows, rows: self.budget / 2 }),
        }
    }

    /// Where every row streams past, none is thrown away. As many values as the budget has rows stay exact.
    pub fn limits_for_a_stream(&self) -> Limits {
        if self.request.has_groups() {
            self.limits()
        } else {
            Limits::new(self.budget, self.max_error()).exact_up_to(self.budget)
        }
    }

    /// For a count that takes the place of a sample.
    pub fn limits(&self) -> Limits {
        let is_small = self.table.rows().is_some_and(|rows| self.can_hold(rows));
        match is_small && !self.request.has_groups() && self.max_error().is_none() {
            true => Limits::EXACT,
            false => Limits::new(self.settings.sample_rows, self.max_error()),
        }
    }

    /// Whether a value for each of `rows` is few enough to keep in memory.
    pub fn can_hold(&self, rows: f64) -> bool {
        rows <= self.budget.saturating_mul(8).max(1 << 22) as f64
    }

    /// Into how many blocks the budget is cut.
    pub fn blocks_in_budget(&self) -> u64 {
        match (self.request.size, self.table.source.granule()) {
            (SampleSize::Share(_), _) => (self.budget / PAGE_ROWS).clamp(BLOCKS, 512),
            (_, Granule::Line) => 256,
            _ => BLOCKS,
        }
    }

    /// A group of at most this many rows is counted exactly.
    pub fn small_group_rows(&self) -> u64 {
        if matches!(self.request.size, SampleSize::Share(_)) { SampleSize::MIN_ROWS } else { self.budget }
    }

    /// Where a filter or a key thins the blocks, reading goes on until the sample has this many rows.
    pub fn min_sample_rows(&self) -> u64 {
        match self.request.size {
            _ if !self.request.has_groups() => self.budget / 16,
            SampleSize::Share(_) => SampleSize::MIN_ROWS / 2,
            _ => self.budget / 32,
        }
    }

    pub fn max_error(&self) -> Option<f64> {
        self.request.max_error(&self.settings)
    }

    pub fn is_for_planning(&self) -> bool {
        self.request.size == SampleSize::ForPlanning
    }

    /// Whether to use all that is known, and not just take the sample that was asked for.
    pub fn is_free_to_choose(&self) -> bool {
        !self.request.sample_only
            && matches!(self.request.size, SampleSize::Budget | SampleSize::ForPlanning | SampleSize::Share(_))
    }

    pub fn reservation(&self) -> MemoryReservation {
        reservation(&self.settings)
    }

    /// How much memory may be taken for what is not needed but helps.
    pub fn spare_memory(&self) -> usize {
        match self.settings.pool.memory_limit() {
            MemoryLimit::Finite(limit) => (limit / 2).saturating_sub(self.settings.pool.reserved()),
            _ => usize::MAX,
        }
    }

    /// The stored bytes of the columns that the request reads.
    pub fn scan_bytes(&self) -> u64 {
        *self.scan_bytes.get_or_init(|| self.table.bytes_of(&self.request.columns(&self.all_targets())))
    }

    /// Keeps what is fetched from now on, as it would be a good part of a full scan that may follow.
    /// Returns the most bytes that are kept.
    pub fn retain_what_is_fetched(&self) -> u64 {
        let reserve = || {
            let bytes = self.scan_bytes().min(MAX_RETAINED_BYTES).min(self.spare_memory() as u64 / 4);
            let memory = self.reservation();
            if memory.try_grow(bytes as usize).is_ok() {
                self.table.source.retain(bytes);
            }
            memory
        };
        self.retained.get_or_init(reserve).size() as u64
    }

    pub fn all_targets(&self) -> Vec<usize> {
        (0..self.request.targets.len()).collect()
    }

    /// The targets that are planned at one time. That bounds what is held for a very wide table whose
    /// columns are stored apart; otherwise each block would have to be parsed again.
    pub fn target_batches(&self) -> Vec<Vec<usize>> {
        let at_once = if self.table.source.granule() == Granule::Page { 64 } else { usize::MAX };
        self.all_targets().chunks(at_once).map(<[usize]>::to_vec).collect()
    }

    /// The column of most bytes among those that a target's values come from, and what the footers say of it.
    pub fn lead(&self, target: usize) -> Option<(usize, Arc<Evidence>)> {
        let column = self.table.heaviest(&columns_of(&self.request.targets[target].values))?;
        Some((column, self.table.source.evidence(column)?))
    }

    /// Whether the parts are so short that a request for each of their columns would be dear.
    pub fn has_small_parts(&self) -> bool {
        self.size.units <= PAGE_ROWS * self.parts.len() as u64
    }

    /// The most values of a target that the footers' range has room for, unless `sample` lies outside it.
    pub fn ceiling(&self, target: usize, sample: &Sample) -> u64 {
        let column = self.request.targets[target].as_column().filter(|_| !self.request.sample_only);
        column
            .and_then(|column| self.table.key_range(column))
            .filter(|(min, max)| {
                sample.extremes.is_some_and(|(min_seen, max_seen)| *min <= min_seen && max_seen <= *max)
            })
            .map_or(u64::MAX, |(min, max)| max.abs_diff(min).saturating_add(1))
    }
}
