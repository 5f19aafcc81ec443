//! Sampling the groups that are too large to count, in rounds that are each scored as one batch.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use datafusion::common::Result;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::census::Census;
use super::grouping::Grouping;
use crate::estimator::Estimate;
use crate::profile::{BlockCounts, Sample, row_keys};
use crate::sampler::block_reader::BLOCKS_AT_ONCE;
use crate::sampler::column_counter::ColumnCounter;
use crate::sampler::exchange::{BlockFacts, BlockKey, CountedBlock};
use crate::sampler::repeats::{Doubt, footprint};
use crate::sampler::request::{ColumnEstimate, Report};
use crate::sampler::strategy::MOST_BLOCKS;
use crate::sampler::survey::Survey;
use crate::sampler::target::{Projection, Target};
use crate::threads::off_runtime;

struct OpenGroup {
    number: usize,
    /// The slots that it would read, in turn, each with where among its slots it lies.
    turns: Vec<(u64, f64)>,
    slots: u64,
    /// The turns that have been counted, and those to have been after this round.
    taken: usize,
    planned: usize,
    /// Its rows if the census knows them, and otherwise those of its slots.
    total: u64,
    has_known_rows: bool,
    /// The part of `total` that its blocks make up, and its rows in them.
    sampled: u64,
    sampled_rows: u64,
    counters: Vec<Arc<ColumnCounter>>,
}

/// A group's rows in a slot, and its counts for each target.
type GroupBlock = (u64, Vec<BlockCounts>);

enum Next {
    Round { planned: usize },
    Stop,
    FullCount,
}

/// Returns the reports of the groups that sampling has settled, and the other groups.
pub(super) async fn sample(grouping: &Arc<Grouping>, census: &Census) -> Result<(Vec<(usize, Report)>, Vec<usize>)> {
    let (mut open, mut reports, mut unsettled) = (Vec::new(), Vec::new(), Vec::new());
    let odd_parts = odd_parts(grouping).await?;
    for (number, stretches) in census.groups.iter().enumerate() {
        let is_even = odd_parts.is_empty() || !census.parts_of(stretches).iter().any(|part| odd_parts.contains(part));
        match OpenGroup::new(grouping, census, number)?.filter(|_| is_even) {
            Some(group) => open.push(group),
            None => unsettled.push(number),
        }
    }
    // Counts that were made along with another group's, and wait for their own group's turn.
    let mut waiting = BTreeMap::new();
    while !open.is_empty() {
        read_round(grouping, census, &mut open, &mut waiting).await?;
        let samples: Vec<_> = open
            .iter()
            .flat_map(|group| group.counters.iter().map(|counter| off_runtime(group.sample_of(grouping, counter))))
            .collect();
        let (samples, estimator) = (try_join_all(samples).await?, grouping.settings.estimator.clone());
        let (estimates, samples) = off_runtime(move || Ok((estimator.estimate(&samples)?, samples))).await?;
        let mut scored = samples.into_iter().zip(estimates);
        for mut group in std::mem::take(&mut open) {
            let columns = Vec::from_iter(scored.by_ref().take(group.counters.len()));
            match group.next_step(grouping, census, &columns) {
                Next::Round { planned } => {
                    group.planned = planned;
                    open.push(group);
                }
                Next::Stop => reports.push((group.number, group.report(&columns))),
                Next::FullCount => unsettled.push(group.number),
            }
        }
    }
    Ok((reports, unsettled))
}

/// The parts that seem to hold far more values of some target than the others do. A group's blocks
/// would miss them, or let them speak for the rest.
async fn odd_parts(grouping: &Grouping) -> Result<HashSet<usize>> {
    let (source, mut odd) = (grouping.table.source.as_ref(), HashSet::new());
    for column in Projection::new(&grouping.request.counted.targets, None)?.columns {
        let Some(evidence) = source.evidence(column) else { continue };
        let bytes_per_row = |parts: &mut dyn Iterator<Item = usize>| {
            let (bytes, rows) = parts
                .map(|part| &evidence.chunks[part])
                .fold((0.0, 0.0), |sum, chunk| (sum.0 + chunk.bytes as f64, sum.1 + chunk.part.units as f64));
            bytes / rows
        };
        let (survey, usual) =
            (Survey::of(source, column, &evidence, 0, false).await?, bytes_per_row(&mut (0..evidence.chunks.len())));
        let strata = survey
            .strata
            .into_iter()
            .filter(|stratum| stratum.stands_out && bytes_per_row(&mut stratum.parts.iter().copied()) > 1.5 * usual);
        odd.extend(strata.flat_map(|stratum| stratum.parts));
    }
    Ok(odd)
}

async fn read_round(
    grouping: &Arc<Grouping>,
    census: &Census,
    open: &mut [OpenGroup],
    waiting: &mut BTreeMap<(u64, usize), GroupBlock>,
) -> Result<()> {
    let due = |group: &OpenGroup| {
        Vec::from_iter(group.turns[group.taken..group.planned].iter().map(|turn| (turn.0, group.number)))
    };
    let mut readers = BTreeMap::from_iter(
        open.iter().flat_map(due).filter(|due| !waiting.contains_key(due)).map(|due| (due.0, Vec::new())),
    );
    for group in open.iter() {
        for (slot, _) in &group.turns[group.taken..group.turns.len().min(4 * group.planned)] {
            readers.get_mut(slot).into_iter().for_each(|groups| groups.push(group.number));
        }
    }
    let projection = Arc::new(grouping.projection(true)?);
    let reads: Vec<_> =
        readers.into_iter().map(|(slot, groups)| count_slot(grouping, census, &projection, slot, groups)).collect();
    let counted: Vec<_> = stream::iter(reads).buffer_unordered(BLOCKS_AT_ONCE).try_concat().await?;
    waiting.extend(counted);
    let mut additions = Vec::new();
    for group in open {
        for &(slot, position) in &group.turns[std::mem::replace(&mut group.taken, group.planned)..group.planned] {
            let Some((rows, counts)) = waiting.remove(&(slot, group.number)) else { continue };
            let units = if group.has_known_rows { rows } else { census.rows_of(slot).end - census.rows_of(slot).start };
            (group.sampled, group.sampled_rows) = (group.sampled + units, group.sampled_rows + rows);
            let facts = BlockFacts {
                key: BlockKey { stratum: 0, is_set: false, slot },
                units,
                passing_rows: rows,
                page_rows: 1,
            };
            let counters = group.counters.clone();
            let add = move |(counter, counts): (&Arc<ColumnCounter>, _)| {
                counter.add(&CountedBlock { target: counter.index, facts, counts }, position)
            };
            additions.push(off_runtime(move || counters.iter().zip(counts).try_for_each(add)));
        }
    }
    try_join_all(additions).await.map(drop)
}

async fn count_slot(
    grouping: &Arc<Grouping>,
    census: &Census,
    projection: &Arc<Projection>,
    slot: u64,
    groups: Vec<usize>,
) -> Result<Vec<((u64, usize), GroupBlock)>> {
    let batch = grouping.read_together(census.rows_of(slot), &projection.columns).await?;
    let (grouping, projection) = (Arc::clone(grouping), Arc::clone(projection));
    off_runtime(move || {
        let (batch, of_rows) = grouping.assign(&projection, &batch)?;
        let mut places = vec![usize::MAX; grouping.len()];
        groups.iter().enumerate().for_each(|(place, &group)| places[group] = place);
        let mut blocks: Vec<GroupBlock> = groups.iter().map(|_| (0, Vec::new())).collect();
        of_rows.iter().for_each(|&group| blocks.get_mut(places[group]).into_iter().for_each(|block| block.0 += 1));
        for target in 0..grouping.request.counted.targets.len() {
            let values = projection.values(grouping.request.keys.len() + target, &batch)?;
            let (valid, mut keys) = (
                values.logical_nulls(),
                Vec::from_iter(blocks.iter().map(|block| Vec::with_capacity(block.0 as usize))),
            );
            for (row, key) in row_keys(&values)?
                .into_iter()
                .enumerate()
                .filter(|(row, _)| valid.as_ref().is_none_or(|valid| valid.is_valid(*row)))
            {
                keys.get_mut(places[of_rows[row]]).into_iter().for_each(|keys| keys.push(key));
            }
            blocks.iter_mut().zip(keys).for_each(|(block, keys)| block.1.push(BlockCounts::of_rows(&keys)));
        }
        Ok(groups.into_iter().map(|group| (slot, group)).zip(blocks).collect())
    })
    .await
}

impl OpenGroup {
    /// `None` for a group that fits the budget, or whose few slots are as cheap to count.
    fn new(grouping: &Grouping, census: &Census, number: usize) -> Result<Option<Self>> {
        let stretches = &census.groups[number];
        let known_rows: Option<u64> = stretches.iter().map(|stretch| stretch.1).sum();
        if known_rows.is_some_and(|rows| rows <= grouping.settings.sample_rows) {
            return Ok(None);
        }
        let (turns, slots) = census.first_slots(stretches, MOST_BLOCKS as usize);
        let planned = (slots as usize / 12).clamp(3, 12);
        let counter = |(index, target): (usize, &Target)| {
            Ok(ColumnCounter::new(
                index,
                target.clone(),
                target.kind(&grouping.table.schema)?,
                None,
                grouping.reservation(),
            ))
        };
        let counters = grouping.request.counted.targets.iter().enumerate().map(counter).collect::<Result<_>>()?;
        let slot_rows = || {
            stretches
                .iter()
                .map(|stretch| census.rows_of(stretch.0.end - 1).end - census.rows_of(stretch.0.start).start)
                .sum()
        };
        let (total, has_known_rows) = (known_rows.unwrap_or_else(slot_rows), known_rows.is_some());
        Ok((2 * planned <= turns.len()).then_some(Self {
            number,
            turns,
            slots,
            taken: 0,
            planned,
            total,
            has_known_rows,
            sampled: 0,
            sampled_rows: 0,
            counters,
        }))
    }

    fn scaled(&self, count: u64) -> u64 {
        (count as f64 * self.total as f64 / self.sampled.max(1) as f64).round() as u64
    }

    fn sample_of(
        &self,
        grouping: &Arc<Grouping>,
        counter: &Arc<ColumnCounter>,
    ) -> impl FnOnce() -> Result<Sample> + use<> {
        let population_rows = self.scaled(counter.rows()).max(counter.rows() + u64::from(counter.rows() > 0));
        let (grouping, counter) = (Arc::clone(grouping), Arc::clone(counter));
        move || {
            let sample = counter.sample(population_rows);
            Ok(Sample { ceiling: grouping.request.counted.ceiling(&grouping.table, counter.index, &sample), ..sample })
        }
    }

    fn next_step(&self, grouping: &Grouping, census: &Census, columns: &[(Sample, Estimate)]) -> Next {
        let (budget, max_error) = (grouping.settings.sample_rows, grouping.settings.max_error);
        let is_adequate =
            |(sample, _): &(Sample, Estimate)| sample.rows >= budget / 32 && sample.population_error <= 0.1;
        let is_narrow = |(_, estimate): &(Sample, Estimate)| estimate.is_within(max_error.unwrap_or(0.1));
        // The usual blocks of a column or, for a group that has blocks of its own, an eighth of it.
        let usual = (self.slots as usize / 8).clamp(3, 48);
        let is_done = columns.iter().all(is_adequate)
            && (columns.iter().all(is_narrow) || (max_error.is_none() && self.taken >= usual));
        let planned = if self.taken < usual { usual.min(2 * self.taken) } else { 2 * self.taken };
        let may_fit = |(sample, _): &(Sample, Estimate)| sample.population_rows <= budget;
        if is_done {
            let doubts = Vec::from_iter(
                self.counters
                    .iter()
                    .zip(columns)
                    .map(|(counter, column)| self.doubt(grouping, census, counter, &column.0)),
            );
            let is_doubted =
                doubts.contains(&Doubt::Likely) || (max_error.is_some() && doubts.contains(&Doubt::Possible));
            if is_doubted || (!self.has_known_rows && columns.iter().any(may_fit)) {
                Next::FullCount
            } else {
                Next::Stop
            }
        } else if planned <= self.turns.len()
            && (planned <= usual || planned as u64 <= self.slots / if max_error.is_some() { 12 } else { 4 })
        {
            Next::Round { planned }
        } else {
            Next::FullCount
        }
    }

    fn doubt(&self, grouping: &Grouping, census: &Census, counter: &ColumnCounter, sample: &Sample) -> Doubt {
        if sample.singleton_share() <= 0.2 {
            return Doubt::None;
        }
        let parts = || census.parts_of(&census.groups[self.number]).into_iter();
        Doubt::of(sample, counter.sharing(&[]), || footprint(&grouping.table, &counter.target, parts()))
    }

    fn report(&self, columns: &[(Sample, Estimate)]) -> Report {
        let column = |(index, (sample, estimate)): (usize, &(Sample, Estimate))| ColumnEstimate {
            non_null_rows_are_estimated: true,
            rows_sampled: sample.rows,
            ..ColumnEstimate::of_every_row(index, *estimate, sample.population_rows)
        };
        Report::new(
            self.scaled(self.sampled_rows),
            !self.has_known_rows,
            columns.iter().enumerate().map(column).collect(),
        )
    }
}
