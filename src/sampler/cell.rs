//! One target in one group, while it is being sampled.

use std::cmp::Reverse;
use std::sync::Arc;

use datafusion::common::Result;
use parking_lot::Mutex;

use super::counts::{Counts, SeenBlock};
use super::design::{self, Design, Step};
use super::groups::Share;
use super::job::Job;
use super::layout::Layout;
use super::ledger::CellReport;
use super::picker::{Pick, Picker};
use super::plan::{BlockKind, Stratum};
use crate::estimator::{Estimate, Method, Observation, Reading, Scored, StratumEstimate};
use crate::profile::{KeySet, Sample};
use crate::random::stream;
use crate::source::evidence::Evidence;

pub(super) struct Cell {
    pub group: usize,
    pub target: usize,
    /// One for each stratum that holds some of the group's rows.
    pub trials: Vec<Trial>,
    /// The positions that it has for each that is in a stratum. The others are in copies.
    pub copy_factor: f64,
}

/// The sampling of a cell in one stratum.
pub(super) struct Trial {
    pub sampling: Sampling,
    /// What it wants read next. `None` once that has been done, until it is scored.
    pub step: Option<Step>,
    /// Once a design has asked for blocks of its own choice, it stays.
    design: Option<Box<dyn Design>>,
    is_committed: bool,
    pub latest: Option<(Arc<Sample>, Scored)>,
}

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
    /// Whether the group would need a full scan, and is sampled only to see if it can be cut off.
    pub is_screened: bool,
    /// The blocks to have drawn after each planned round.
    pub rounds: Vec<u64>,
    pub picker: Picker,
    pub counts: Arc<Mutex<Counts>>,
}

impl Trial {
    pub fn new(job: &Job, target: usize, stratum: &Arc<Stratum>, shares: &[Share], is_screened: bool) -> Result<Self> {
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
        let sampling = Sampling {
            picker: layout.picker(rows, stream(job.settings.seed, 0)),
            rounds: design::rounds(job, stratum, &layout),
            counts: Arc::new(Mutex::new(Counts::new(counted.kind(&job.table.schema)?, job.reservation()))),
            stratum: Arc::clone(stratum),
            target,
            layout,
            shares,
            evidence,
            is_thinned,
            is_screened,
        };
        Ok(Self {
            step: Some(design::first_step(job, &sampling)),
            sampling,
            design: None,
            is_committed: false,
            latest: None,
        })
    }

    pub fn has_news(&self) -> bool {
        self.step.is_none()
    }

    pub fn observe(&mut self, job: &Job) -> Observation {
        let sampling = &self.sampling;
        let sample = Arc::new(sampling.sample(job));
        let is_open = sample.rows > 0 && !sampling.is_complete(job);
        if !self.is_committed || !is_open {
            self.design = Some(design::choose(job, sampling, &sample, is_open));
        }
        let reading = match &self.design {
            Some(design) if is_open => design.observe(job, sampling),
            _ if sampling.is_complete(job) => Reading::Complete(match sampling.stratum.kind {
                BlockKind::ValueSet { .. } => Method::Dictionary,
                BlockKind::Rows(_) => Method::Exact,
            }),
            _ => Reading::Empty { max_values: sampling.unseen_rows(job) },
        };
        Observation { sample, reading, writers_counts: sampling.writers_counts(job) }
    }

    pub fn advance(&mut self, job: &Job, sample: Arc<Sample>, scored: Scored) {
        let step =
            self.design.as_mut().map_or(Step::Done, |design| design.next(job, &mut self.sampling, &sample, &scored));
        self.is_committed |= !matches!(step, Step::Draw { .. });
        self.step = Some(step);
        self.latest = Some((sample, scored));
    }
}

fn share_of(shares: &[Share], part: usize) -> Option<Share> {
    shares.binary_search_by_key(&part, |share| share.part).ok().map(|place| shares[place])
}

impl Sampling {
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

    fn known_non_null_rows(&self, job: &Job) -> Option<f64> {
        let evidence = self.evidence.as_ref()?;
        self.known(job, |share| evidence.chunks[share.part].non_null_rows)
    }

    /// The group's rows in the stratum, null or not.
    fn group_rows(&self, job: &Job) -> f64 {
        self.known(job, |share| share.rows).unwrap_or_else(|| {
            let counts = self.counts.lock();
            counts.sum(|seen| seen.facts.rows) as f64 * self.total_units(job)
                / counts.sum(|seen| seen.facts.units).max(1) as f64
        })
    }

    /// Whether every block has been read, and each of them whole.
    fn is_complete(&self, job: &Job) -> bool {
        let units = || self.counts.lock().sum(|seen| seen.facts.units) as f64;
        job.size.is_whole_table && self.picker.left() == 0 && units() == self.total_units(job)
    }

    fn sample(&self, job: &Job) -> Sample {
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
    fn unseen_rows(&self, job: &Job) -> u64 {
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

    /// See [`Observation::writers_counts`].
    fn writers_counts(&self, job: &Job) -> Option<[f64; 2]> {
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

impl Cell {
    /// From the latest estimate of each stratum. `None` if one has none.
    pub fn report(&self, job: &Job) -> Option<CellReport> {
        let mut strata = self
            .trials
            .iter()
            .map(|trial| Some((&trial.sampling, trial.latest.as_ref()?)))
            .collect::<Option<Vec<_>>>()?;
        strata.sort_by_key(|(_, (_, scored))| Reverse(scored.estimate.ndv));
        let Scored { mut estimate, uncalibrated, .. } = match strata[..] {
            [(_, (_, only))] => only.clone(),
            _ => {
                let new_values = new_values(strata.iter().map(|&(sampling, _)| sampling));
                let stratum = |(&(_, (sample, scored)), new_values): (&(_, &(Arc<Sample>, Scored)), u64)| {
                    StratumEstimate { sample: Arc::clone(sample), estimate: scored.estimate, new_values }
                };
                job.settings.estimator.add_strata(&strata.iter().zip(new_values).map(stratum).collect::<Vec<_>>())
            }
        };
        if self.copy_factor > 1.0 {
            // The copies were compared only in part.
            let ceiling = strata.iter().map(|(_, (sample, _))| sample.ceiling).max().unwrap_or(u64::MAX);
            let min_high = (estimate.ndv + 1 + estimate.ndv / 1000).min(ceiling);
            estimate =
                Estimate { high: estimate.high.map(|high| high.max(min_high)), method: Method::Blocks, ..estimate };
        }
        let is_sampled = estimate.method == Method::Blocks;
        let has_known_nulls = strata.iter().all(|(sampling, _)| sampling.known_non_null_rows(job).is_some());
        let non_null_rows: u64 = strata.iter().map(|(_, (sample, _))| sample.population_rows).sum();
        let is_table_known = job.size.is_whole_table && !job.size.rows_are_estimated;
        Some(CellReport {
            estimate,
            uncalibrated,
            rows: self.copy_factor * strata.iter().map(|(sampling, _)| sampling.group_rows(job)).sum::<f64>(),
            non_null_rows: self.copy_factor * non_null_rows as f64,
            non_null_rows_are_estimated: is_sampled && !(has_known_nulls && is_table_known),
            rows_sampled: strata.iter().map(|(_, (sample, _))| sample.rows).sum(),
        })
    }
}

/// For each of `strata`, its sampled values that no earlier one's sample has.
fn new_values<'a>(strata: impl Iterator<Item = &'a Sampling>) -> Vec<u64> {
    let shards: Vec<Vec<_>> = strata.map(|sampling| sampling.counts.lock().counter.keys().collect()).collect();
    let mut new_values = vec![0; shards.len()];
    for shard in 0..shards.first().map_or(0, Vec::len) {
        let mut union = KeySet::default();
        for (keys, new_values) in shards.iter().zip(&mut new_values) {
            let before = union.len();
            union.extend(&keys[shard]);
            *new_values += union.len() - before;
        }
    }
    new_values
}
