//! For a sorted column of few values. Blocks cannot tell five long runs from five with thousands of
//! short ones between them, but those would lie where the value changes, and halving finds that place.
//!
//! ```text
//! sample    a . . . a . . . b . . . b
//! probes              a c b
//! ```

use std::collections::HashSet;

use super::blocks::{is_narrow, next_round};
use super::{Design, Step};
use crate::estimator::{Reading, Scored};
use crate::profile::Sample;
use crate::sampler::cost::Cost;
use crate::sampler::counts::Counts;
use crate::sampler::job::Job;
use crate::sampler::sampling::Sampling;

const MAX_PROBES: usize = 96;

pub(super) struct Edges {
    /// The blocks to draw before it is clear that the values are few. Each of the first few may have its own.
    awaited_blocks: u64,
    probes: usize,
}

fn values(counts: &Counts) -> usize {
    counts.blocks.values().flat_map(|seen| seen.signature.hashes()).collect::<HashSet<_>>().len()
}

/// The table's two ends, and the middle of each gap between blocks that do not join up.
fn next_probes(counts: &Counts, blocks: u64) -> Vec<u64> {
    let mut probes: Vec<_> = [0, blocks - 1].into_iter().filter(|end| !counts.blocks.contains_key(end)).collect();
    let occupied = counts.blocks.iter().map(|(&block, seen)| (block, seen.signature.hashes()));
    let occupied: Vec<_> = occupied.filter(|(_, values)| !values.is_empty()).collect();
    for ((before, values), (after, next_values)) in occupied.iter().zip(occupied.iter().skip(1)) {
        if values.last() != next_values.first() {
            let middle = before + (after - before) / 2;
            let mut outwards = (middle..*after).chain((*before..middle).rev());
            probes.extend(outwards.find(|block| !counts.blocks.contains_key(block)));
        }
    }
    probes
}

impl Edges {
    /// `None` unless each value's rows are all together, and there are few enough changes to follow.
    pub fn new(job: &Job, sampling: &Sampling) -> Option<Self> {
        let counts = sampling.counts.lock();
        let blocks = counts.sampled().count();
        let are_runs = counts.sampled().all(|(_, seen)| {
            seen.summary.runs == seen.summary.distinct && (1..=blocks as u64).contains(&seen.summary.runs)
        });
        if !are_runs || job.is_for_planning() || job.max_error().is_some() || !job.size.is_whole_table {
            return None;
        }
        let mut runs: Vec<_> = counts.sampled().flat_map(|(_, seen)| seen.signature.hashes()).collect();
        runs.dedup();
        let are_few_for = |blocks: u64| {
            let halvings = (sampling.layout.count() / blocks).max(2).ilog2() as usize + 1;
            4 * runs.len() as u64 <= 3 * blocks && runs.len() * halvings <= MAX_PROBES
        };
        let planned = sampling.rounds[sampling.rounds.len() - 1];
        let undrawn = planned.saturating_sub(sampling.picker.taken()).min(sampling.picker.left());
        let awaited_blocks = [0, undrawn].into_iter().find(|more| are_few_for(blocks as u64 + more))?;
        (runs.len() == values(&counts)).then_some(Self { awaited_blocks, probes: 0 })
    }
}

impl Design for Edges {
    fn observe(&self, _: &Job, sampling: &Sampling) -> Reading {
        let counts = sampling.counts.lock();
        let values = values(&counts) as u64;
        // A probe may show that a value's rows are not all together after all.
        let are_whole = counts.blocks.values().all(|seen| seen.signature.hashes().len() as u64 == seen.summary.runs);
        // Where a filter leaves nothing of an end, other values may lie anywhere near it.
        let ends = [counts.blocks.first_key_value(), counts.blocks.last_key_value()];
        let has_ends = ends.into_iter().flatten().all(|(_, seen)| seen.summary.rows > 0 || seen.facts.units == 0);
        match are_whole && has_ends && next_probes(&counts, sampling.layout.count()).is_empty() {
            true => Reading::Edges { values },
            false => Reading::Pooled { min_values: values, max_copies: 1 },
        }
    }

    fn next(&mut self, job: &Job, sampling: &mut Sampling, sample: &Sample, scored: &Scored) -> Step {
        if self.awaited_blocks > 0 {
            return Step::Draw { count: self.awaited_blocks, cost: Cost::NONE };
        }
        if self.probes == 0 {
            let may_have_more = scored.estimate.high > Some(sample.distinct());
            match next_round(
                job,
                sampling,
                sample,
                &scored.estimate,
                sampling.rounds.last() <= Some(&sampling.picker.taken()),
            ) {
                Step::Done if may_have_more && (sample.distinct() > 1 || !is_narrow(job, &scored.estimate)) => {}
                step => return step,
            }
        }
        let blocks = next_probes(&sampling.counts.lock(), sampling.layout.count());
        self.probes += blocks.len();
        if blocks.is_empty() || self.probes > MAX_PROBES {
            Step::Done
        } else {
            Step::Probe { blocks, cost: Cost::NONE }
        }
    }
}
