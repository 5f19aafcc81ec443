//! A first look at the keys: which groups are large, and whether sampling them would save much.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::key_columns::{KeyColumns, Tally};
use crate::sampler::cost::{Cost, MAX_SHARE_IN_HOPE};
use crate::sampler::job::Job;
use crate::sampler::rows::{Kept, RowsFor, representative_rows};
use crate::threads::off_runtime;

/// With more groups than this in a first look, finding them all costs as much as counting them.
const MAX_GROUPS_TO_CUT_OFF: usize = 4096;
const STRETCH_ROWS: usize = 4096;

pub(in crate::sampler) struct Forecast {
    pub(super) keys: Arc<KeyColumns>,
    /// Whether the footers give each part's one group.
    is_exact: bool,
    stretches: Vec<Stretch>,
    /// By group.
    sizes: Vec<GroupSize>,
    /// The share of a scan's bytes that are those of the keys and the filter.
    key_share: f64,
}

/// Neighbouring rows whose groups are known.
struct Stretch {
    rows: u64,
    groups: Tally,
}

#[derive(Clone, Copy, Default)]
struct GroupSize {
    /// In the whole table.
    rows: f64,
    stretches: usize,
}

impl Forecast {
    pub async fn make(job: &Arc<Job>) -> Result<Self> {
        let keys = KeyColumns::new(job)?;
        let key_share = job.table.bytes_of(&keys.projection.columns) as f64 / job.scan_bytes().max(1) as f64;
        if key_share > 0.05 {
            job.retain_what_is_fetched();
        }
        let is_exact = (0..job.parts.len()).all(|part| keys.varying(part).is_empty());
        let stretches = if is_exact { of_parts(&keys).await? } else { of_blocks(&keys).await? };
        let scale = job.size.rows / stretches.iter().map(|stretch| stretch.rows).sum::<u64>().max(1) as f64;
        let mut sizes = vec![GroupSize::default(); job.groups.len()];
        for &(group, rows) in stretches.iter().flat_map(|stretch| &stretch.groups) {
            sizes[group].rows += rows as f64 * scale;
            sizes[group].stretches += 1;
        }
        Ok(Self { keys, is_exact, stretches, sizes, key_share })
    }

    /// Whether a group has so many rows that they need not be counted to know that it is not small.
    pub(super) fn is_plainly_large(&self, group: usize) -> bool {
        // The size of a group that few of the stretches hold is anyone's guess.
        self.sizes.get(group).is_some_and(|size| {
            2 * size.stretches > self.stretches.len() && size.rows > 2.0 * self.keys.job.small_group_rows() as f64
        })
    }

    /// A small group is counted in full, which takes every part that holds one of its rows.
    pub fn is_worth_sampling(&self, job: &Job) -> bool {
        let max_rows = (job.small_group_rows() as f64).max(job.min_sample_rows() as f64 / MAX_SHARE_IN_HOPE);
        let min_rows = self.rows_that_may_pass(job);
        let is_small = |&(group, _): &(usize, u64)| (min_rows..=max_rows).contains(&self.sizes[group].rows);
        // In a sorted table a group is met once, and is no longer than its stretch if others lie on both sides.
        let is_met_once = |&&(group, _): &&(usize, u64)| self.sizes[group].stretches == 1;
        let is_scanned = |stretch: &&Stretch| {
            let are_short = !self.is_exact
                && min_rows == 0.0
                && stretch.groups.iter().filter(is_met_once).count() > 2 * job.request.sets.len();
            are_short || stretch.groups.iter().any(is_small)
        };
        let scanned: u64 = self.stretches.iter().filter(is_scanned).map(|stretch| stretch.rows).sum();
        let all: u64 = self.stretches.iter().map(|stretch| stretch.rows).sum();
        // Keys are read in about half the time that counting takes for as many bytes.
        let census = if self.is_exact { 0.0 } else { 0.45 * self.key_share };
        job.size.rows > 2.0 * job.budget as f64
            && Cost(scanned as f64 / all.max(1) as f64 + census).is_cheaper_than(Cost::FULL_SCAN)
    }

    /// The rows below which a group will probably be cut off without a count.
    fn rows_that_may_pass(&self, job: &Job) -> f64 {
        /// A guess, as no value has been read yet.
        const ROWS_FOR_A_VALUE: f64 = 8.0;
        let Some(cutoff) = job.request.cutoff.filter(|_| self.is_exact || self.sizes.len() <= MAX_GROUPS_TO_CUT_OFF)
        else {
            return 0.0;
        };
        let mut rows: Vec<_> = self.sizes.iter().map(|size| size.rows).collect();
        rows.sort_by(|a, b| b.total_cmp(a));
        let last_of_the_top = cutoff.top.and_then(|top| rows.get(top.saturating_sub(1)));
        last_of_the_top.copied().unwrap_or(0.0).max(ROWS_FOR_A_VALUE * cutoff.min_ndv as f64)
    }
}

async fn of_parts(keys: &Arc<KeyColumns>) -> Result<Vec<Stretch>> {
    let stretch = async |part: usize| Ok(Stretch { rows: keys.job.parts[part].units, groups: keys.count(part).await? });
    let stretches: Vec<_> = (0..keys.job.parts.len()).map(stretch).collect();
    stream::iter(stretches).buffered(16).try_collect().await
}

async fn of_blocks(keys: &Arc<KeyColumns>) -> Result<Vec<Stretch>> {
    let Job { table, settings, .. } = keys.job.as_ref();
    let choice = RowsFor::Filters.choice(table, Kept::ALL.rows(table));
    let sampled =
        representative_rows(table, &Kept::ALL, &keys.projection.columns, choice, settings.seed, &|_| Ok(())).await?;
    let keys = Arc::clone(keys);
    off_runtime(move || {
        let slices = |block: RecordBatch| {
            let starts = (0..block.num_rows()).step_by(STRETCH_ROWS);
            starts.map(move |start| block.slice(start, STRETCH_ROWS.min(block.num_rows() - start)))
        };
        let stretch = |slice: RecordBatch| {
            Ok(Stretch { rows: slice.num_rows() as u64, groups: keys.job.groups.tally(&keys.projection, &slice)? })
        };
        sampled.blocks.into_iter().flat_map(slices).map(stretch).collect()
    })
    .await
}
