//! The blocks of one cell in one stratum, and the population that they are a sample of.

use std::sync::Arc;

use datafusion::common::Result;
use parking_lot::Mutex;

use super::counts::{Counts, SeenBlock};
use super::design;
use super::groups::Share;
use super::job::Job;
use super::layout::Layout;
use super::picker::{Pick, Picker};
use super::stratum::Stratum;
use crate::profile::Sample;
use crate::random::stream;
use crate::source::evidence::Evidence;

/// What a design has to go by.
pub(super) struct Sampling {
    pub target: usize,
    pub stratum: Arc<Stratum>,
    /// The stratum's blocks that may hold rows of the group.
    pub layout: Layout,
    pub shares: Vec<Share>,
    /// The footers' counts, where they are just those of the cell.
    pub evidence: Option<Arc<Evidence>>,
    /// Whether a filter or a key leaves it only some of a block's rows.
    pub is_thinned: bool,
    /// The rows that a thinned sample must have: its part of the cell's.
    pub min_rows: f64,
    /// Whether the group would need a full scan, and is sampled only to see if it can be cut off.
    pub is_screened: bool,
    /// The blocks to have drawn after each planned round.
    pub rounds: Vec<u64>,
    pub picker: Picker,
    pub counts: Arc<Mutex<Counts>>,
}

fn share_of(shares: &[Share], part: usize) -> Option<Share> {
    shares.binary_search_by_key(&part, |share| share.part).ok().map(|place| shares[place])
}

impl Sampling {
    pub fn new(job: &Job, target: usize, stratum: &Arc<Stratum>, shares: &[Share], is_screened: bool) -> Result<Self> {
        let units = |shares: &[Share]| shares.iter().map(|share| job.parts[share.part].units as f64).sum::<f64>();
        let all_units = units(shares);
        let shares: Vec<_> = shares.iter().copied().filter(|share| stratum.layout.has_part(share.part)).collect();
        let layout = stratum.layout.within(shares.iter().map(|share| share.part));
        let counted = &job.request.targets[target];
        let is_thinned = stratum.splits_parts || counted.filter.is_some();
        let evidence = counted.as_column().filter(|_| !is_thinned).and_then(|column| job.table.source.evidence(column));
        let rows = |part: usize| {
            let Some(share) = share_of(&shares, part) else { return 0.0 };
            let non_null_rows = evidence
                .as_ref()
                .filter(|_| stratum.has_one_target)
                .and_then(|evidence| evidence.chunks[part].non_null_rows);
            non_null_rows.or(share.rows).unwrap_or(job.parts[part].units) as f64 * job.parts[part].weight
        };
        Ok(Self {
            picker: layout.picker(rows, stream(job.settings.seed, 0)),
            rounds: design::rounds(job, stratum, &layout),
            counts: Arc::new(Mutex::new(Counts::new(counted.kind(&job.table.schema)?, job.reservation()))),
            min_rows: job.min_sample_rows() as f64 * (units(&shares) / all_units).max(0.1),
            stratum: Arc::clone(stratum),
            target,
            layout,
            shares,
            evidence,
            is_thinned,
            is_screened,
        })
    }

    pub fn share_of(&self, part: usize) -> Option<Share> {
        share_of(&self.shares, part)
    }

    /// Draws `count` blocks, of those that are `preferred` where it can. They are the same whether or
    /// not the planned rounds are drawn one at a time.
    pub fn draw(&mut self, count: u64, preferred: &[u64]) -> Vec<Pick> {
        let end = self.picker.taken() + count;
        let mut picks = Vec::new();
        for &blocks in self.rounds.iter().filter(|&&blocks| blocks < end).chain([&end]) {
            picks.extend(self.picker.pick_preferring(blocks.saturating_sub(self.picker.taken()), preferred));
        }
        picks
    }

    /// The positions that the blocks are a sample of. They are more than the layout's if files were sampled too.
    pub fn total_units(&self, job: &Job) -> f64 {
        self.layout.parts().map(|part| job.parts[part].weighted_units()).sum()
    }

    /// The sum of `rows` over its parts, if each is known.
    fn known(&self, job: &Job, rows: impl Fn(&Share) -> Option<u64>) -> Option<f64> {
        self.shares.iter().map(|share| Some(rows(share)? as f64 * job.parts[share.part].weight)).sum()
    }

    pub fn known_non_null_rows(&self, job: &Job) -> Option<f64> {
        let evidence = self.evidence.as_ref()?;
        self.known(job, |share| evidence.chunks[share.part].non_null_rows)
    }

    /// The group's rows in the stratum, null or not.
    pub fn group_rows(&self, job: &Job) -> f64 {
        self.known(job, |share| share.rows).unwrap_or_else(|| {
            let counts = self.counts.lock();
            counts.sum(|seen| seen.facts.rows) as f64 * self.total_units(job)
                / counts.sum(|seen| seen.facts.units).max(1) as f64
        })
    }

    /// Whether every block has been read, and each of them whole.
    pub fn is_complete(&self, job: &Job) -> bool {
        let units = || self.counts.lock().sum(|seen| seen.facts.units) as f64;
        job.size.is_whole_table && self.picker.left() == 0 && units() == self.total_units(job)
    }

    pub fn sample(&self, job: &Job) -> Sample {
        let group_rows = self.group_rows(job);
        let has_known_rows = self.shares.iter().all(|share| share.rows.is_some());
        let is_complete = self.is_complete(job);
        let counts = self.counts.lock();
        let rows = counts.counter.rows();
        let (population, error) = match self.known_non_null_rows(job) {
            Some(known) => (known, 0.0),
            None => {
                let unit = |seen: &SeenBlock| if has_known_rows { seen.facts.rows } else { seen.facts.units };
                (
                    group_rows * rows as f64 / counts.sum(|seen| seen.facts.rows).max(1) as f64,
                    counts.density_error(unit),
                )
            }
        };
        // While rows are unread the population is larger than its sample, whatever a footer says.
        let population = if is_complete { rows } else { (population.round() as u64).max(rows + u64::from(rows > 0)) };
        let sample = counts.counter.sample(population);
        Sample { ceiling: job.ceiling(self.target, &sample), population_error: error.hypot(job.rows_error), ..sample }
    }

    /// The non-null rows that there may be when no block has shown one. With a chance of 10%, blocks
    /// miss a burst that is 2.3 times as long as the gap between them.
    pub fn unseen_rows(&self, job: &Job) -> u64 {
        let missed_share = |draws: usize| (2.3 / draws.max(1) as f64).min(1.0);
        let counts = self.counts.lock();
        let unread_units = self.total_units(job) - counts.sum(|seen| seen.facts.units) as f64;
        let missed =
            unread_units * job.size.rows / job.size.units.max(1) as f64 * missed_share(counts.sampled().count());
        let missed = missed.min(self.known(job, |share| share.rows).unwrap_or(f64::MAX));
        // Likewise, a sample of the footers may miss the only files that have the column.
        let files = job.parts.chunk_by(|a, b| a.file == b.file).filter(|file| file[0].weight > 1.0).count();
        let in_unread_files = (job.table.rows().unwrap_or(0.0) - job.size.rows) * missed_share(files);
        (self.known_non_null_rows(job).unwrap_or(missed) + in_unread_files.max(0.0)).ceil() as u64
    }

    /// See [`Observation::writers_counts`](crate::estimator::Observation::writers_counts).
    pub fn writers_counts(&self, job: &Job) -> Option<[f64; 2]> {
        let is_free = job.is_free_to_choose() && job.settings.estimator.knows_layouts() && job.size.is_whole_table;
        let evidence = self.evidence.as_ref().filter(|_| is_free)?;
        let mut min = 0;
        let mut max = 0.0;
        for chunk in self.shares.iter().map(|share| &evidence.chunks[share.part]) {
            let rows = chunk.non_null_rows.unwrap_or(chunk.part.units);
            let count = chunk.distinct_count.filter(|&count| count <= rows);
            // That of a dictionary may be of its entries, used or not.
            let is_of_rows = chunk.value_set_bytes.is_none() && !chunk.is_categorical;
            min = min.max(count.filter(|_| is_of_rows).unwrap_or(0));
            max += count.unwrap_or(rows) as f64;
        }
        Some([min as f64, max])
    }
}
