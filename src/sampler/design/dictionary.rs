//! What a column's dictionaries are good for: as blocks, and as the count before a filter.

use super::blocks::{is_narrow, next_round};
use super::{Design, Step};
use crate::estimator::{ListedShare, Reading, Scored};
use crate::profile::Sample;
use crate::sampler::job::Job;
use crate::sampler::layout::Layout;
use crate::sampler::request::SampleSize;
use crate::sampler::sampling::Sampling;
use crate::sampler::stratify::{is_cheap_to_list, listing_cost};

/// Where each block is a part's set of values: all of them if that is cheap, and otherwise some.
pub(super) fn rounds(job: &Job, column: usize, layout: &Layout) -> Vec<u64> {
    let parts: Vec<_> = layout.parts().collect();
    let Some(evidence) =
        job.table.source.evidence(column).filter(|evidence| !is_cheap_to_list(evidence, &parts, job.budget))
    else {
        return vec![layout.count()];
    };
    let (count, bytes) = listing_cost(&evidence, &parts);
    let min = if job.is_for_planning() { 3 } else { 5 };
    // At about four bytes a value, these list as many values as the budget has rows.
    let max = (job.budget.saturating_mul(4).saturating_mul(count) / bytes.max(1)).clamp(min, 128);
    match job.request.size {
        SampleSize::Budget | SampleSize::ForPlanning => vec![(max / 3).clamp(min, 24), max],
        _ => vec![max],
    }
}

/// For a sorted column under a filter. The dictionaries count its values, and the blocks show what
/// share of those have a row that passes.
pub(super) struct ShareOfDictionary {
    blocks: Vec<[f64; 2]>,
}

impl ShareOfDictionary {
    pub fn new(sampling: &Sampling, sample: &Sample) -> Option<Self> {
        let is_listed = sampling.stratum.listings.contains_key(&sampling.target)
            && sampling.layout.count() == sampling.stratum.layout.count();
        if !is_listed || sample.singleton_share() < 0.5 {
            return None;
        }
        let counts = sampling.counts.lock();
        let is_sorted = counts.sum(|seen| seen.summary.runs) == counts.sum(|seen| seen.summary.distinct);
        let blocks = counts.sampled().map(|(_, seen)| {
            (seen.facts.unfiltered_runs > 0)
                .then_some([seen.summary.runs, seen.facts.unfiltered_runs].map(|runs| runs as f64))
        });
        Some(Self { blocks: blocks.collect::<Option<_>>().filter(|_| is_sorted)? })
    }
}

impl Design for ShareOfDictionary {
    fn observe(&self, _: &Job, sampling: &Sampling) -> Reading {
        // Where values return, as in files that are each sorted, the table has far more runs than values.
        let runs = self.blocks.iter().map(|block| block[1]).sum::<f64>() / self.blocks.len() as f64
            * sampling.layout.count() as f64;
        match sampling.stratum.listings[&sampling.target].get() {
            Some(&Some(listed)) if runs <= 1.2 * (listed + sampling.layout.count()) as f64 => {
                Reading::ListedShare(ListedShare { listed, blocks: self.blocks.clone() })
            }
            _ => Reading::POOLED,
        }
    }

    fn next(&mut self, job: &Job, sampling: &mut Sampling, sample: &Sample, scored: &Scored) -> Step {
        match sampling.stratum.listings[&sampling.target].initialized() || is_narrow(job, &scored.estimate) {
            true => next_round(job, sampling, sample, &scored.estimate, false),
            false => Step::List,
        }
    }
}
