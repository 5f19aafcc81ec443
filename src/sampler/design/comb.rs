//! For values that may recur far apart, as in daily snapshots: a run of neighbouring blocks and a comb
//! of evenly spaced ones, which cannot miss such repeats. [`Comb`] has the diagram.

use super::blocks::next_round;
use super::{Design, Step};
use crate::estimator::{Lake, Reading, Scored};
use crate::profile::{Comb, Extent, Footprint, Repeats, Sample, Sharing};
use crate::random::stream;
use crate::sampler::cost::Cost;
use crate::sampler::job::Job;
use crate::sampler::sampling::Sampling;

/// The most blocks in the run, and the most teeth.
const MAX_RUN_BLOCKS: u64 = 96;

/// That the sample has missed repeats.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Doubt {
    /// The blocks share nothing, and nothing shows that other rows do not either.
    Possible,
    /// Two blocks overlap, or the chunks' extremes recur. More scattered blocks would not help.
    Likely,
}

impl Doubt {
    pub fn of(job: &Job, sampling: &Sampling, sample: &Sample, sharing: Sharing) -> Option<Self> {
        // Repeats that are spread evenly show in any sample, and the model reads them there.
        let is_even = sharing.typical >= 0.15 * sample.rate();
        if is_even && !sharing.is_lumpy {
            return sample.repeats_only_between_blocks().then_some(Self::Likely);
        }
        let footprint = footprint(job, sampling);
        match footprint.ranges {
            Some(ranges) if ranges.overlap < 1.05 && footprint.chunks > 1 => None,
            _ if sharing.is_lumpy || footprint.has_repeats() => Some(Self::Likely),
            _ if footprint.rules_out_repeats() || footprint.chunks <= 1 => None,
            _ => Some(Self::Possible),
        }
    }

    /// Where files are estimated apart. The blocks of one file overlap as a matter of course.
    pub fn of_files(job: &Job, sampling: &Sampling) -> Option<Self> {
        footprint(job, sampling).has_repeats().then_some(Self::Likely)
    }
}

/// That of the heaviest column that the target reads: what repeats there repeats in the target.
fn footprint(job: &Job, sampling: &Sampling) -> Footprint {
    let ranges = job.lead(sampling.target).map_or(&[][..], |(column, _)| job.table.source.ranges(column));
    let extent = |part: usize| Extent {
        file: job.parts[part].file,
        rows: job.parts[part].units as f64,
        range: ranges.get(part).copied().flatten(),
    };
    Footprint::of(&sampling.shares.iter().map(|share| extent(share.part)).collect::<Vec<_>>())
}

pub(super) struct Combing {
    /// It stands if the comb finds no repeats.
    otherwise: Box<dyn Design>,
    doubt: Doubt,
    /// Once it has been asked for.
    comb: Option<Comb>,
}

impl Combing {
    pub fn new(otherwise: Box<dyn Design>, doubt: Doubt) -> Self {
        Self { otherwise, doubt, comb: None }
    }

    fn lake(&self, job: &Job, sampling: &Sampling) -> Option<Lake> {
        let comb = self.comb.clone()?;
        let counts = sampling.counts.lock();
        let blocks =
            comb.all().map(|block| Some(counts.blocks.get(&block)?.signature.clone())).collect::<Option<Vec<_>>>()?;
        let file_starts = sampling.layout.files().into_iter().map(|file| file.blocks.start);
        let file_starts: Vec<_> = file_starts.chain([sampling.layout.count()]).collect();
        let repeats = Repeats::of(comb, &blocks, &file_starts)?;
        let footprint = footprint(job, sampling);
        repeats.are_shown(&footprint).then_some(Lake { repeats, footprint })
    }
}

impl Design for Combing {
    fn observe(&self, job: &Job, sampling: &Sampling) -> Reading {
        match self.lake(job, sampling) {
            Some(lake) => Reading::Lake(Box::new(lake)),
            // A planner does not wait to see, but its interval allows for a copy in every file.
            None if job.is_for_planning() && self.doubt == Doubt::Likely => {
                Reading::Pooled { min_values: 0, max_copies: sampling.layout.files().len().max(2) as u64 }
            }
            None => self.otherwise.observe(job, sampling),
        }
    }

    fn next(&mut self, job: &Job, sampling: &mut Sampling, sample: &Sample, scored: &Scored) -> Step {
        if self.comb.is_some() {
            return Step::Done;
        }
        // A run and a comb seldom give the error that was asked for.
        if job.max_error().is_some() {
            return Step::FullScan;
        }
        match next_round(job, sampling, sample, &scored.estimate, self.doubt == Doubt::Likely) {
            Step::Done if !job.is_for_planning() => {
                let comb = Comb::new(sampling.layout.count(), MAX_RUN_BLOCKS, &mut stream(job.settings.seed, 1));
                let blocks: Vec<_> = self.comb.insert(comb).all().collect();
                Step::Probe {
                    cost: Cost::of_blocks(sampling, blocks.len() as u64 + sampling.picker.taken() / 2),
                    blocks,
                }
            }
            step => step,
        }
    }
}
