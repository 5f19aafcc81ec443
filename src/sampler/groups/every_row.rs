//! Counting every row of some groups.

use std::sync::Arc;

use datafusion::arrow::array::{Array, BooleanArray, RecordBatch};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::grouping::Grouping;
use crate::profile::{DistinctGroups, Limits};
use crate::sampler::request::{ColumnEstimate, Report};
use crate::sampler::target::Projection;
use crate::threads::off_runtime;

const WINDOWS_AT_ONCE: usize = 6;
const SLICE_ROWS: usize = 8192;

/// One thread's counts.
struct Counts {
    /// By group.
    rows: Vec<u64>,
    /// By target: each group's values, and its nulls.
    targets: Vec<(DistinctGroups, Vec<u64>)>,
    memory: MemoryReservation,
}

impl Counts {
    fn new(grouping: &Grouping, limits: Limits) -> Self {
        let targets = grouping.request.counted.targets.iter().map(|_| (DistinctGroups::new(limits), Vec::new()));
        Self { rows: Vec::new(), targets: targets.collect(), memory: grouping.reservation() }
    }

    fn resize(&mut self, groups: usize) {
        self.rows.resize(groups, 0);
        for (values, nulls) in &mut self.targets {
            values.resize(groups);
            nulls.resize(groups, 0);
        }
    }

    fn add(
        &mut self,
        grouping: &Grouping,
        projection: &Projection,
        batch: &RecordBatch,
        wanted: Option<&[bool]>,
    ) -> Result<()> {
        let (batch, groups) = grouping.assign(projection, batch)?;
        self.resize(grouping.len());
        groups.iter().for_each(|&group| self.rows[group] += 1);
        let is_wanted =
            wanted.map(|wanted| BooleanArray::from_iter(groups.iter().map(|&group| wanted.get(group).copied())));
        for (target, (counts, nulls)) in self.targets.iter_mut().enumerate() {
            let values = projection.values(grouping.request.keys.len() + target, &batch)?;
            counts.update(&values, &groups, is_wanted.as_ref())?;
            values
                .logical_nulls()
                .iter()
                .flatten()
                .zip(&groups)
                .for_each(|(is_valid, &group)| nulls[group] += u64::from(!is_valid));
        }
        self.memory.try_resize(self.targets.iter().map(|target| target.0.allocated_bytes()).sum())
    }

    fn merge(&mut self, other: Self) {
        let groups = Vec::from_iter(0..other.rows.len());
        self.rows.iter_mut().zip(other.rows).for_each(|(rows, more)| *rows += more);
        for ((values, nulls), (mut other_values, other_nulls)) in self.targets.iter_mut().zip(other.targets) {
            values.merge(&other_values.take_state(groups.len()), &groups);
            nulls.iter_mut().zip(other_nulls).for_each(|(nulls, more)| *nulls += more);
        }
    }
}

/// A report for each group that has rows in `windows`, or only for the `wanted` ones, with its number.
pub(super) async fn count(
    grouping: &Arc<Grouping>,
    windows: BoxStream<'_, impl Future<Output = Result<Vec<RecordBatch>>> + Send>,
    wanted: Option<Vec<bool>>,
    limits: Limits,
) -> Result<Vec<(usize, Report)>> {
    let shared = Arc::new((Arc::clone(grouping), grouping.projection(true)?, wanted, Mutex::new(Vec::<Counts>::new())));
    let add = |batches: Vec<RecordBatch>| {
        let shared = Arc::clone(&shared);
        off_runtime(move || {
            let (grouping, projection, wanted, idle) = &*shared;
            let taken = idle.lock().pop();
            let mut counts = taken.unwrap_or_else(|| Counts::new(grouping, limits));
            for batch in batches {
                for start in (0..batch.num_rows()).step_by(SLICE_ROWS) {
                    counts.add(
                        grouping,
                        projection,
                        &batch.slice(start, SLICE_ROWS.min(batch.num_rows() - start)),
                        wanted.as_deref(),
                    )?;
                }
            }
            idle.lock().push(counts);
            Ok(())
        })
    };
    windows.buffered(WINDOWS_AT_ONCE).try_for_each_concurrent(WINDOWS_AT_ONCE, add).await?;
    off_runtime(move || {
        let (grouping, _, wanted, idle) = &*shared;
        let (mut idle, groups) = (idle.lock(), grouping.len());
        let mut all = idle.pop().unwrap_or_else(|| Counts::new(grouping, limits));
        all.resize(groups);
        idle.drain(..).for_each(|counts| all.merge(counts));
        let mut counts = Vec::from_iter(
            all.targets.iter_mut().map(|(values, nulls)| values.finish(groups).zip(nulls.iter().copied())),
        );
        let reports = all.rows.iter().enumerate().filter_map(|(group, &rows)| {
            let columns = counts.iter_mut().filter_map(Iterator::next).enumerate();
            let columns = Vec::from_iter(
                columns.map(|(index, (count, nulls))| ColumnEstimate::of_every_row(index, count.into(), rows - nulls)),
            );
            let is_wanted = wanted.as_ref().is_none_or(|wanted| wanted.get(group) == Some(&true));
            (is_wanted && rows > 0).then(|| (group, Report::new(rows, false, columns)))
        });
        Ok(reports.collect())
    })
    .await
}
