//! Counting every row: exactly while that is cheap, and then in a sketch. No column is read twice.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{Array, BooleanArray, RecordBatch};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::{Mutex, MutexGuard};
use rayon::prelude::*;

use super::groups::{Census, Membership};
use super::job::Job;
use super::ledger::{CellReport, Ledger};
use super::target::Projection;
use crate::estimator::{Estimate, Method};
use crate::profile::{DistinctGroups, Limits, non_null_keys};
use crate::source::positions::{starts, windows};
use crate::source::{Alignment, Block, Granule, unseekable};
use crate::threads::{off_runtime, thread_count};

/// The rows that are hashed at once.
const SLICE_ROWS: usize = 8192;
/// The most bytes of text that are parsed at once.
const TEXT_WINDOW_BYTES: u64 = 4 << 20;
const SCANS_AT_ONCE: usize = 8;

/// Counts every target in every group.
pub(super) async fn count_all(job: &Arc<Job>, limits: Limits) -> Result<Ledger> {
    job.table.source.retain(0);
    let mut ledger = Ledger::new(job, Census::default());
    let count = async |targets: Vec<usize>| {
        let scan = Scan::new(job, targets, None, limits)?;
        let batches = job.table.stream(scan.projection.columns.clone());
        scan.run(batches.map_ok(|batch| Block { batches: vec![batch], ..Block::default() }).boxed()).await
    };
    let mut sets = read_together(job, job.all_targets());
    if sets.is_empty() && job.request.has_groups() {
        sets.push(Vec::new());
    }
    record(sets.into_iter().map(|targets| count(targets).boxed()).collect(), &mut ledger).await?;
    Ok(ledger)
}

/// Counts the cells that are due, from the parts that hold their groups.
pub(super) async fn count_the_rest(job: &Arc<Job>, ledger: &mut Ledger) -> Result<()> {
    job.table.source.retain(0);
    let mut scans = Vec::new();
    for targets in read_together(
        job,
        job.all_targets().into_iter().filter(|&target| !ledger.due[target].groups.is_empty()).collect(),
    ) {
        let mut is_wanted = vec![false; job.groups.len()];
        targets.iter().flat_map(|&target| &ledger.due[target].groups).for_each(|&group| is_wanted[group] = true);
        let groups = (0..is_wanted.len()).filter(|&group| is_wanted[group]);
        let parts: BTreeSet<_> = groups.flat_map(|group| ledger.census.shares(group)).map(|share| share.part).collect();
        let listed = match targets[..] {
            [only] if !job.request.has_groups() => ledger.due[only].listed.clone(),
            _ => BTreeSet::new(),
        };
        let scan = Scan::new(job, targets, job.request.has_groups().then_some(is_wanted), job.limits())?;
        let reads = reads(job, parts, listed, scan.projection.columns.clone());
        scans.push(scan.run(stream::iter(reads).buffer_unordered(windows_at_once(job)).boxed()).boxed());
    }
    record(scans, ledger).await
}

fn windows_at_once(job: &Job) -> usize {
    if job.table.source.is_remote() { 12 } else { (thread_count() + 1).min(12) }
}

/// The sets of `targets` that one scan serves: those that have a column in common, and all where
/// columns are not stored apart or small parts make requests dear.
pub(super) fn read_together(job: &Job, targets: Vec<usize>) -> Vec<Vec<usize>> {
    let are_all_one = job.table.source.granule() != Granule::Page || job.has_small_parts();
    let mut sets = Vec::<(Vec<usize>, BTreeSet<usize>)>::new();
    for target in targets {
        let mut set = (vec![target], job.request.columns(&[target]).into_iter().collect::<BTreeSet<_>>());
        let tied: Vec<_> = sets.extract_if(.., |(_, columns)| are_all_one || !columns.is_disjoint(&set.1)).collect();
        for (mut targets, mut columns) in tied {
            set.0.append(&mut targets);
            set.1.append(&mut columns);
        }
        sets.push(set);
    }
    sets.into_iter().map(|(targets, _)| targets).collect()
}

/// The reads of all rows of `parts`. For those that are `listed`, a set of values does as well.
fn reads<'a>(
    job: &'a Job,
    parts: BTreeSet<usize>,
    listed: BTreeSet<usize>,
    columns: Vec<usize>,
) -> Vec<BoxFuture<'a, Result<Block>>> {
    let source = &job.table.source;
    let part_starts = starts(job.parts.iter().map(|part| part.units));
    let columns: Arc<[usize]> = columns.into();
    let read = |range: Range<u64>, part: Option<usize>| {
        let columns = Arc::clone(&columns);
        async move {
            if let Some(part) = part
                && let Some(set) = source.read_value_set(part, columns[0]).await?
            {
                return Ok(set);
            }
            let length = range.end - range.start;
            let block = source.read(range, &columns, Alignment::Exact).await?;
            if block.units == length || source.granule() == Granule::Batch { Ok(block) } else { Err(unseekable()) }
        }
        .boxed()
    };
    let is_listed = |part: &usize| {
        listed.contains(part)
            && source.evidence(columns[0]).is_some_and(|evidence| !evidence.chunks[*part].is_categorical)
    };
    let (sets, rest): (Vec<_>, Vec<_>) = parts.into_iter().partition(is_listed);
    let mut reads: Vec<_> =
        sets.into_iter().map(|part| read(part_starts[part]..part_starts[part + 1], Some(part))).collect();
    for neighbours in rest.chunk_by(|a, b| a + 1 == *b) {
        let range = part_starts[neighbours[0]]..part_starts[neighbours[neighbours.len() - 1] + 1];
        if source.granule() == Granule::Line {
            let starts = range.clone().step_by(TEXT_WINDOW_BYTES as usize);
            reads.extend(starts.map(|start| read(start..range.end.min(start + TEXT_WINDOW_BYTES), None)));
        } else {
            reads.extend(windows(range, &part_starts).map(|window| read(window, None)));
        }
    }
    reads
}

async fn record(scans: Vec<BoxFuture<'_, Result<Vec<GroupCount>>>>, ledger: &mut Ledger) -> Result<()> {
    let counts: Vec<_> = stream::iter(scans).buffered(SCANS_AT_ONCE).try_concat().await?;
    for GroupCount { group, rows, cells } in counts {
        ledger.record_rows(group, rows);
        cells.into_iter().for_each(|(target, report)| ledger.record(group, target, report));
    }
    Ok(())
}

struct GroupCount {
    group: usize,
    rows: u64,
    /// Each with its target.
    cells: Vec<(usize, CellReport)>,
}

struct Scan {
    job: Arc<Job>,
    projection: Projection,
    targets: Vec<usize>,
    /// By group. `None` if all are counted.
    is_wanted: Option<Vec<bool>>,
    totals: Mutex<Totals>,
    /// For each target, some copies, so that threads seldom wait. An exact count has one, as each would hold most values.
    counts: Vec<Vec<Mutex<(DistinctGroups, MemoryReservation)>>>,
}

struct Totals {
    /// By group.
    rows: Vec<u64>,
    /// By target and group.
    nulls: Vec<Vec<u64>>,
    has_sets: bool,
}

impl Scan {
    fn new(job: &Arc<Job>, targets: Vec<usize>, is_wanted: Option<Vec<bool>>, limits: Limits) -> Result<Arc<Self>> {
        let copies = if limits == Limits::EXACT { 1 } else { windows_at_once(job).min(thread_count()) };
        let counts = |_| (0..copies).map(|_| Mutex::new((DistinctGroups::new(limits), job.reservation()))).collect();
        Ok(Arc::new(Self {
            job: Arc::clone(job),
            projection: Projection::new(&job.request, &targets)?,
            totals: Mutex::new(Totals { rows: Vec::new(), nulls: vec![Vec::new(); targets.len()], has_sets: false }),
            counts: targets.iter().map(counts).collect(),
            targets,
            is_wanted,
        }))
    }

    async fn run(self: Arc<Self>, blocks: BoxStream<'_, Result<Block>>) -> Result<Vec<GroupCount>> {
        let add = |block: Block| {
            let scan = Arc::clone(&self);
            off_runtime(move || scan.add_block(&block))
        };
        blocks.try_for_each_concurrent(thread_count().min(12), add).await?;
        off_runtime(move || Ok(self.finish())).await
    }

    fn counts_of(&self, place: usize) -> MutexGuard<'_, (DistinctGroups, MemoryReservation)> {
        let copies = &self.counts[place];
        let own = rayon::current_thread_index().unwrap_or(0) % copies.len();
        copies[own].try_lock().or_else(|| copies.iter().find_map(Mutex::try_lock)).unwrap_or_else(|| copies[own].lock())
    }

    fn add_block(&self, block: &Block) -> Result<()> {
        if let Some(non_null_rows) = block.set_of_rows {
            let keys =
                block.batches.iter().map(|batch| non_null_keys(batch.column(0))).collect::<Result<Vec<_>, _>>()?;
            self.add_keys(0, 0, &keys.concat(), non_null_rows)?;
            let mut totals = self.totals(1);
            totals.rows[0] += block.units;
            totals.nulls[0][0] += block.units.saturating_sub(non_null_rows);
            totals.has_sets = true;
            return Ok(());
        }
        for batch in &block.batches {
            for start in (0..batch.num_rows()).step_by(SLICE_ROWS) {
                self.add_rows(
                    &self.projection.passing(&batch.slice(start, SLICE_ROWS.min(batch.num_rows() - start)))?,
                )?;
            }
        }
        Ok(())
    }

    fn add_rows(&self, batch: &RecordBatch) -> Result<()> {
        let memberships = self.job.groups.assign(&self.projection, batch)?;
        let groups = self.job.groups.len();
        let is_wanted = |group: usize| self.is_wanted.as_ref().is_none_or(|wanted| wanted.get(group) == Some(&true));
        for membership in &memberships {
            let wanted_rows = match membership {
                Membership::All(group) if !is_wanted(*group) => continue,
                Membership::Each(of_rows) if self.is_wanted.is_some() => {
                    Some(BooleanArray::from_iter(of_rows.iter().map(|&group| is_wanted(group))))
                }
                _ => None,
            };
            membership.add_to(&mut self.totals(groups).rows, 0..batch.num_rows());
            for (place, &target) in self.targets.iter().enumerate() {
                let values = self.projection.values(target, batch)?;
                match membership {
                    Membership::All(group) => {
                        let keys = non_null_keys(&values)?;
                        self.add_keys(place, *group, &keys, keys.len() as u64)?;
                    }
                    Membership::Each(of_rows) => {
                        self.change(place, groups, |counts| {
                            Ok(counts.update(&values, of_rows, wanted_rows.as_ref())?)
                        })?;
                    }
                }
                if let Some(valid) = values.logical_nulls().filter(|valid| valid.null_count() > 0) {
                    membership.add_to(&mut self.totals(groups).nulls[place], (!valid.inner()).set_indices());
                }
            }
        }
        Ok(())
    }

    fn change(
        &self,
        place: usize,
        groups: usize,
        change: impl FnOnce(&mut DistinctGroups) -> Result<()>,
    ) -> Result<()> {
        let (counts, memory) = &mut *self.counts_of(place);
        counts.resize(groups);
        change(counts)?;
        memory.try_resize(counts.allocated_bytes())
    }

    fn add_keys(&self, place: usize, group: usize, keys: &[u64], rows: u64) -> Result<()> {
        self.change(place, group + 1, |counts| {
            counts.add(group, keys, rows);
            Ok(())
        })
    }

    /// With room for `groups`.
    fn totals(&self, groups: usize) -> MutexGuard<'_, Totals> {
        let mut totals = self.totals.lock();
        if totals.rows.len() < groups {
            totals.rows.resize(groups, 0);
            totals.nulls.iter_mut().for_each(|nulls| nulls.resize(groups, 0));
        }
        totals
    }

    fn finish(&self) -> Vec<GroupCount> {
        let numbers: Vec<_> = (0..self.job.groups.len()).collect();
        let merged = |copies: &Vec<Mutex<(DistinctGroups, MemoryReservation)>>| {
            let (all, _) = &mut *copies[0].lock();
            all.resize(numbers.len());
            copies[1..].iter().for_each(|copy| all.merge(&copy.lock().0.take_state(numbers.len()), &numbers));
            all.finish(numbers.len()).map(Estimate::from).collect::<Vec<_>>()
        };
        let estimates: Vec<_> = self.counts.par_iter().map(merged).collect();
        let totals = self.totals(numbers.len());
        let count = |&group: &usize| {
            let rows = totals.rows[group];
            let cell = |(place, &target): (usize, &usize)| {
                let estimate: Estimate = estimates[place][group];
                let method = if totals.has_sets && estimate.method == Method::Exact {
                    Method::Dictionary
                } else {
                    estimate.method
                };
                (
                    target,
                    CellReport::of_every_row(Estimate { method, ..estimate }, rows, rows - totals.nulls[place][group]),
                )
            };
            GroupCount { group, rows, cells: self.targets.iter().enumerate().map(cell).collect() }
        };
        numbers
            .iter()
            .filter(|&&group| self.is_wanted.as_ref().is_none_or(|wanted| wanted.get(group) == Some(&true)))
            .map(count)
            .collect()
    }
}
