//! Reading a round's blocks, each once, and counting them for every cell that asked.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::counts::{BlockFacts, Counts, SeenBlock};
use super::design::Step;
use super::exchange::{BlockKey, CountedBlock};
use super::job::Job;
use super::passing_rows::PassingRows;
use super::picker::Pick;
use super::plan::Plan;
use super::stratum::{BlockKind, Stratum};
use super::target::Projection;
use crate::profile::{BlockCounts, KeySet, Signature, non_null_keys};
use crate::source::{Alignment, Block};
use crate::threads::{off_runtime, thread_count};

/// One block of a stratum, and the cells that want it.
struct Read {
    stratum: Arc<Stratum>,
    block: u64,
    /// Whether all of the stratum's blocks are read, and so all of each page.
    is_one_of_all: bool,
    wants: Vec<Want>,
}

struct Want {
    group: usize,
    target: usize,
    /// By the cell's own numbering.
    block: u64,
    /// Where it lies, unless it is a probe.
    position: Option<f64>,
    counts: Arc<Mutex<Counts>>,
}

/// Bounds the pages that are held undecoded.
fn reads_at_once(job: &Job) -> usize {
    if job.table.source.is_remote() { 128 } else { 3 * thread_count() }
}

/// Carries out the steps of `plans`.
pub(super) async fn read_round(job: &Arc<Job>, plans: &mut [Plan]) -> Result<()> {
    let mut listings = Vec::new();
    for trial in plans.iter_mut().flat_map(Plan::trials) {
        if trial.step.take_if(|step| matches!(step, Step::List)).is_some() {
            listings.push(list(job, Arc::clone(&trial.sampling.stratum), trial.sampling.target));
        }
    }
    try_join_all(listings).await?;
    let turns = Semaphore::new(reads_at_once(job));
    let add_in_turn = async |read: Read| {
        let _turn = turns.acquire().await;
        add_block(job, read).await
    };
    let read_plan = async |plan: &mut Plan| {
        let reads: Vec<_> = take_reads(plan).into_iter().map(&add_in_turn).collect();
        stream::iter(reads).buffer_unordered(reads_at_once(job)).try_collect::<()>().await?;
        try_join_all(plan.strata.iter().map(|stratum| check_sets(job, stratum)).collect::<Vec<_>>()).await
    };
    try_join_all(plans.iter_mut().map(read_plan).collect::<Vec<_>>()).await.map(drop)
}

/// Counts one share of the blocks of all the planned rounds, for another process to add up.
pub(super) async fn count_share(
    job: &Arc<Job>,
    plans: &mut [Plan],
    share: usize,
    shares: usize,
) -> Result<Vec<CountedBlock>> {
    for trial in plans.iter_mut().flat_map(Plan::trials) {
        if let Some(Step::Draw { count, .. }) = &mut trial.step {
            *count = trial.sampling.rounds.iter().fold(*count, |count, &planned| count.max(planned));
        }
    }
    let reads: Vec<_> = plans.iter_mut().flat_map(take_reads).collect();
    let counted =
        reads.into_iter().skip(share).step_by(shares).map(|read| count_block(job, read, |_, _, block| Ok(block)));
    stream::iter(counted.collect::<Vec<_>>()).buffer_unordered(reads_at_once(job)).try_concat().await
}

/// Turns a plan's steps into reads. Cells draw the same blocks where they can, and those that probe
/// wait for the others to finish drawing, so that they share their probes too.
fn take_reads(plan: &mut Plan) -> Vec<Read> {
    let mut trials: Vec<_> =
        plan.cells.iter_mut().flat_map(|cell| cell.trials.iter_mut().map(|trial| (cell.group, trial))).collect();
    let draws = |step: &Option<Step>| if let Some(Step::Draw { count, .. }) = step { Some(*count) } else { None };
    trials.sort_by_key(|(_, trial)| Reverse(draws(&trial.step)));
    let is_drawing = trials.first().is_some_and(|(_, trial)| draws(&trial.step).is_some());
    let mut drawn = vec![BTreeSet::new(); plan.strata.len()];
    let mut reads = BTreeMap::new();
    for (group, trial) in trials {
        let sampling = &mut trial.sampling;
        let drawn = &mut drawn[sampling.stratum.number];
        let is_due = |step: &mut Step| matches!(step, Step::Draw { .. }) || !(is_drawing || matches!(step, Step::Done));
        let is_first = sampling.picker.taken() == 0;
        let sampled = |pick: Pick| (pick.range.start, Some(pick.position));
        let blocks: Vec<_> = match trial.step.take_if(is_due) {
            Some(Step::Draw { count, .. }) => {
                let shared: Vec<_> = drawn.iter().filter_map(|&block| sampling.layout.own_number(block)).collect();
                sampling.draw(count, &shared).into_iter().map(sampled).collect()
            }
            Some(Step::Add(picks)) => picks.into_iter().map(sampled).collect(),
            Some(Step::Probe { blocks, .. }) => {
                let counts = sampling.counts.lock();
                blocks
                    .into_iter()
                    .filter(|block| !counts.blocks.contains_key(block))
                    .map(|block| (block, None))
                    .collect()
            }
            _ => continue,
        };
        let is_one_of_all = is_first && sampling.picker.left() == 0;
        for (own, position) in blocks {
            let block = sampling.layout.shared_number(own);
            drawn.insert(block);
            let stratum = Arc::clone(&sampling.stratum);
            let read = reads.entry((stratum.number, block, is_one_of_all)).or_insert(Read {
                stratum,
                block,
                is_one_of_all,
                wants: Vec::new(),
            });
            read.wants.push(Want {
                group,
                target: sampling.target,
                block: own,
                position,
                counts: Arc::clone(&sampling.counts),
            });
        }
    }
    reads.into_values().collect()
}

impl Read {
    fn key(&self, target: usize) -> BlockKey {
        let is_set = matches!(self.stratum.kind, BlockKind::ValueSet { .. });
        BlockKey { target, stratum: self.stratum.number, is_set, block: self.block }
    }

    fn add(&self, want: &Want, CountedBlock { facts, counts, .. }: CountedBlock) -> Result<()> {
        if let BlockKind::ValueSet { .. } = self.stratum.kind {
            self.stratum.witness.lock().add(self.stratum.layout.part(self.block), counts.keys().collect());
        }
        let seen = SeenBlock {
            facts,
            summary: counts.summary(),
            signature: Signature::of(&counts),
            is_sampled: want.position.is_some(),
        };
        want.counts.lock().add(want.block, seen, &counts, want.position.unwrap_or(0.0))
    }
}

/// Adds a block to the cells that want it. It is read unless another process has counted it.
async fn add_block(job: &Arc<Job>, read: Read) -> Result<()> {
    match read.wants.iter().map(|want| job.settings.received.take(read.key(want.target))).collect::<Option<Vec<_>>>() {
        Some(blocks) => {
            off_runtime(move || read.wants.iter().zip(blocks).try_for_each(|(want, block)| read.add(want, block))).await
        }
        None => count_block(job, read, Read::add).await.map(drop),
    }
}

/// What `keep` makes of each want's counts, at once, so that no counted blocks queue up. None for a set that cannot be used.
async fn count_block<T: Send + 'static>(
    job: &Arc<Job>,
    read: Read,
    keep: fn(&Read, &Want, CountedBlock) -> Result<T>,
) -> Result<Vec<T>> {
    let source = &job.table.source;
    let targets: BTreeSet<_> = read.wants.iter().map(|want| want.target).collect();
    let targets: Vec<_> = targets.into_iter().collect();
    let projection = Projection::new(&job.request, &targets)?;
    let block = match read.stratum.kind {
        BlockKind::Rows(alignment) => {
            let alignment = match alignment {
                Alignment::Pages { lead, .. } | Alignment::NearbyPages { lead, .. } if read.is_one_of_all => {
                    Alignment::Pages { lead, most_rows: u64::MAX }
                }
                alignment => alignment,
            };
            let ranges = read.stratum.layout.ranges(read.block).into_iter();
            let pieces = try_join_all(ranges.map(|range| source.read(range, &projection.columns, alignment))).await?;
            let units = pieces.iter().map(|piece| piece.units).sum();
            Block { batches: pieces.into_iter().flat_map(|piece| piece.batches).collect(), units, set_of_rows: None }
        }
        BlockKind::ValueSet { column } => {
            let Some(set) = source.read_value_set(read.stratum.layout.part(read.block), column).await? else {
                read.stratum.is_refuted.store(true, Relaxed);
                return Ok(Vec::new());
            };
            set
        }
    };
    let job = Arc::clone(job);
    off_runtime(move || {
        let counted = |want: &Want, facts, counts| {
            keep(
                &read,
                want,
                CountedBlock { key: read.key(want.target), page_rows: read.stratum.page_rows, facts, counts },
            )
        };
        if let Some(rows) = block.set_of_rows {
            let keys = keys_of_column(&block.batches, 0)?;
            let facts = BlockFacts { units: block.units, rows: block.units, unfiltered_runs: 0 };
            return read.wants.iter().map(|want| counted(want, facts, BlockCounts::of_set(&keys, rows))).collect();
        }
        let rows = PassingRows::new(&job, &projection, &block)?;
        let mut kept = Vec::new();
        for target in targets {
            let wants: Vec<_> = read.wants.iter().filter(|want| want.target == target).collect();
            let groups: Vec<_> = wants.iter().map(|want| want.group).collect();
            let mut unfiltered_runs = 0;
            for (want, (rows, keys)) in wants.iter().zip(rows.by_group(&projection, target, &groups)?) {
                let counts = BlockCounts::of_rows(&keys);
                let has_long_runs =
                    8 * counts.summary().runs <= counts.summary().rows && read.stratum.listings.contains_key(&target);
                if has_long_runs
                    && unfiltered_runs == 0
                    && let Some(column) = job.request.targets[target].as_column()
                {
                    let place = projection.columns.partition_point(|&other| other < column);
                    unfiltered_runs = keys_of_column(&block.batches, place)?.chunk_by(|a, b| a == b).count() as u64;
                }
                let facts = BlockFacts {
                    units: block.units,
                    rows,
                    unfiltered_runs: if has_long_runs { unfiltered_runs } else { 0 },
                };
                kept.push(counted(want, facts, counts)?);
            }
        }
        Ok(kept)
    })
    .await
}

fn keys_of_column(batches: &[RecordBatch], place: usize) -> Result<Vec<u64>> {
    Ok(batches.iter().map(|batch| non_null_keys(batch.column(place))).collect::<Result<Vec<_>, _>>()?.concat())
}

/// Holds the sets of values that a stratum has had against its rows.
async fn check_sets(job: &Job, stratum: &Stratum) -> Result<()> {
    if let BlockKind::ValueSet { column } = stratum.kind
        && !stratum.is_refuted.load(Relaxed)
        && let Some(evidence) = job.table.source.evidence(column)
    {
        let mut witness = std::mem::take(&mut *stratum.witness.lock());
        stratum.is_refuted.store(!witness.confirms(job.table.source.as_ref(), column, &evidence).await?, Relaxed);
        *stratum.witness.lock() = witness;
    }
    Ok(())
}

/// Counts the values that a target's dictionaries list in `stratum`.
async fn list(job: &Job, stratum: Arc<Stratum>, target: usize) -> Result<()> {
    let count = async || {
        let Some((column, evidence)) = job.lead(target) else { return Ok(None) };
        let parts = stratum.layout.parts().filter(|&part| evidence.chunks[part].non_null_rows != Some(0));
        let reads: Vec<_> = parts.map(|part| job.table.source.read_value_set(part, column)).collect();
        let sets: Vec<_> = stream::iter(reads).buffered(reads_at_once(job)).try_collect().await?;
        off_runtime(move || {
            let mut values = KeySet::default();
            for set in sets {
                let Some(set) = set else { return Ok(None) };
                values.extend(&keys_of_column(&set.batches, 0)?);
            }
            Ok(Some(values.len()))
        })
        .await
    };
    stratum.listings[&target].get_or_try_init(count).await.map(drop)
}
