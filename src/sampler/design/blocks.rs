//! Blocks drawn by chance, one from each equal stretch: how many, and when to stop.

use super::{Design, Step, dictionary};
use crate::estimator::{Estimate, Reading, Scored};
use crate::profile::Sample;
use crate::sampler::cost::Cost;
use crate::sampler::job::Job;
use crate::sampler::layout::Layout;
use crate::sampler::request::SampleSize;
use crate::sampler::sampling::Sampling;
use crate::sampler::stratum::{BlockKind, Stratum};
use crate::source::Granule;

/// The budget is this many blocks, which makes a default block one page of most files.
pub(in crate::sampler) const BLOCKS: u64 = 32;
/// Blocks drawn by the end of each round.
const ROUNDS: [u64; 3] = [12, 20, BLOCKS];
/// Text has no pages to respect, and more, shorter blocks say as much from fewer bytes.
const TEXT_ROUNDS: [u64; 3] = [24, 48, 96];
const MIN_GROUP_BLOCKS: u64 = 3;
/// The most blocks that the model was trained on.
const MAX_BLOCKS: u64 = 1024;
/// While its interval is wider than this factor, a sample grows to so many budgets, or such a share of the rows.
const MAX_WIDTH: f64 = 1.5;
const MAX_BUDGETS: f64 = 16.0;
const MAX_SHARE: f64 = 0.02;
/// Each page may bring a dictionary many times its size.
const MAX_SHARE_OF_BYTES: f64 = 0.03;
/// The relative standard error that the count of the rows that pass a filter may have.
const MAX_ROWS_ERROR: f64 = 0.1;

/// The blocks are read as one sample.
pub(super) struct Blocks;

impl Design for Blocks {
    fn observe(&self, _: &Job, _: &Sampling) -> Reading {
        Reading::POOLED
    }

    fn next(&mut self, job: &Job, sampling: &mut Sampling, sample: &Sample, scored: &Scored) -> Step {
        next_round(job, sampling, sample, &scored.estimate, false)
    }
}

/// The blocks of `layout`, which is one group's part of `stratum`, to have drawn after each planned round.
pub(in crate::sampler) fn rounds(job: &Job, stratum: &Stratum, layout: &Layout) -> Vec<u64> {
    let rounds = match (stratum.kind, job.request.size) {
        (BlockKind::ValueSet { column }, _) => return dictionary::rounds(job, column, layout),
        (_, SampleSize::Blocks { count, .. }) => return vec![count],
        (_, SampleSize::Share(_)) => vec![job.blocks_in_budget()],
        _ if job.table.source.granule() == Granule::Line => TEXT_ROUNDS.to_vec(),
        _ => ROUNDS.to_vec(),
    };
    // Every row of a page that is fetched is counted, so blocks that are longer than was wanted are fewer.
    let fewer =
        |(blocks, min): (u64, u64)| ((blocks as f64 / stratum.stretch.sqrt()).round() as u64).max(min).min(blocks);
    let mut rounds: Vec<_> = rounds.into_iter().zip(6..).map(fewer).collect();
    if job.request.has_groups() && !stratum.stands_out {
        // Groups that each have their own blocks must still come to a small part of the table.
        let max = match job.request.size {
            SampleSize::Share(_) => (rounds[0] * layout.count()).div_ceil(stratum.layout.count().max(1)),
            _ => layout.count() / 8,
        };
        rounds.iter_mut().for_each(|blocks| *blocks = max.max(MIN_GROUP_BLOCKS).min(*blocks));
    }
    rounds
}

pub(in crate::sampler) fn first_step(job: &Job, sampling: &Sampling) -> Step {
    let count = sampling.rounds[0];
    let planned = sampling.rounds[sampling.rounds.len() - 1];
    let blocks = match job.request.size {
        SampleSize::Blocks { .. } => 0,
        // A planner takes only a part of each page, and has no use for the count.
        SampleSize::ForPlanning => planned / 2 + 1,
        _ => planned,
    };
    Step::Draw { count, cost: Cost::of_blocks(sampling, blocks) }
}

/// `is_content` says that more blocks would not improve the estimate, however wide its interval.
pub(super) fn next_round(
    job: &Job,
    sampling: &Sampling,
    sample: &Sample,
    estimate: &Estimate,
    is_content: bool,
) -> Step {
    let taken = sampling.picker.taken();
    let is_exhausted = sampling.picker.left() == 0;
    let planned = sampling.rounds.iter().find(|&&blocks| blocks > taken);
    let count = planned.map_or(taken, |blocks| blocks - taken);
    let for_enough_rows = blocks_for_enough_rows(sampling, sample).filter(|_| !is_exhausted);
    if let Some(max_error) = job.max_error() {
        let needed = match (estimate.is_within(max_error), for_enough_rows) {
            (true, None) => return Step::Done,
            (true, Some(blocks)) => blocks,
            (false, blocks) => blocks_for_error(taken, estimate, max_error).max(blocks.unwrap_or(0)),
        };
        return if is_exhausted || needed > MAX_BLOCKS {
            Step::FullScan
        } else {
            Step::Draw { count, cost: Cost::of_hope(job, sampling, needed) }
        };
    }
    if let Some(needed) = for_enough_rows {
        let is_planned = job.is_for_planning() || sampling.rounds.last() >= Some(&needed);
        return Step::Draw { count, cost: if is_planned { Cost::NONE } else { Cost::of_hope(job, sampling, needed) } };
    }
    if is_exhausted || is_content || is_narrow(job, estimate) {
        Step::Done
    } else if planned.is_some() {
        // No one round would make a wide interval narrow.
        let all = sampling.rounds[sampling.rounds.len() - 1] - taken;
        Step::Draw {
            count: if job.request.size == SampleSize::Budget && is_wide(estimate) { all } else { count },
            cost: Cost::NONE,
        }
    } else {
        growth(job, sampling, estimate).map_or(Step::Done, |count| Step::Draw { count, cost: Cost::NONE })
    }
}

pub(super) fn is_narrow(job: &Job, estimate: &Estimate) -> bool {
    match (job.request.size, estimate.low, estimate.high) {
        (SampleSize::Budget, Some(low @ 1..), Some(high)) => high - low <= 1 + low / 10,
        (SampleSize::ForPlanning, Some(low @ 1..), Some(high)) => high / 3 <= low,
        _ => false,
    }
}

fn is_wide(estimate: &Estimate) -> bool {
    estimate.low.zip(estimate.high).is_some_and(|(low, high)| high as f64 > MAX_WIDTH * low as f64 + 1.0)
}

/// About how many blocks it takes to have enough rows, and to know how many there are. `None` if it has them.
fn blocks_for_enough_rows(sampling: &Sampling, sample: &Sample) -> Option<u64> {
    let taken = sampling.picker.taken();
    let shortfall = match sample.rows {
        _ if sampling.is_screened => 0.0,
        0 if sampling.is_thinned || sample.population_rows > 0 => 2.0,
        rows if sampling.is_thinned => (sampling.min_rows / rows as f64).max(sample.population_error / MAX_ROWS_ERROR),
        // No page need start in a block.
        _ if (sampling.counts.lock().sampled().count() as u64) < taken.min(4) => 2.0,
        _ => 0.0,
    };
    (shortfall > 1.0).then(|| (taken as f64 * shortfall).ceil() as u64)
}

/// At best an interval narrows with the root of the blocks.
fn blocks_for_error(taken: u64, estimate: &Estimate, max_error: f64) -> u64 {
    let (Some(low), Some(high)) = (estimate.low, estimate.high) else { return u64::MAX };
    let error = (high - estimate.ndv).max(estimate.ndv - low) as f64 / estimate.ndv.max(1) as f64;
    (taken as f64 * (error / max_error).powi(2).max(1.5)) as u64
}

/// The blocks to draw past the budget, for a wide interval on a large table.
fn growth(job: &Job, sampling: &Sampling, estimate: &Estimate) -> Option<u64> {
    let units_for_a_row = job.size.units as f64 / job.size.rows.max(1.0);
    let max_units = (MAX_BUDGETS * job.budget as f64 * units_for_a_row).min(MAX_SHARE * sampling.total_units(job));
    let taken = sampling.picker.taken();
    let counts = sampling.counts.lock();
    let max_blocks = (max_units * taken as f64 / counts.sum(|seen| seen.facts.units).max(1) as f64) as u64;
    let is_affordable =
        |blocks: &u64| sampling.stratum.dictionaries.share_of_bytes(&sampling.layout, *blocks) <= MAX_SHARE_OF_BYTES;
    let count = (taken..=max_blocks.min(MAX_BLOCKS).min(2 * taken)).rev().find(is_affordable)? - taken;
    let is_worth_a_round = job.request.size == SampleSize::Budget && is_wide(estimate) && 8 * count > taken;
    (is_worth_a_round && counts.reserve_for_doubling(job.spare_memory())).then_some(count)
}
