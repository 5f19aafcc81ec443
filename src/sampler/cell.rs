//! One target in one group, while it is being sampled.

use std::cmp::Reverse;
use std::sync::Arc;

use datafusion::common::Result;

use super::design::{self, Design, Step};
use super::groups::Share;
use super::job::Job;
use super::ledger::CellReport;
use super::sampling::Sampling;
use super::stratum::{BlockKind, Stratum};
use crate::estimator::{Estimate, Method, Observation, Reading, Scored, StratumEstimate};
use crate::profile::{KeySet, Sample};

pub(super) struct Cell {
    pub group: usize,
    pub target: usize,
    /// One for each stratum that holds some of the group's rows.
    pub trials: Vec<Trial>,
    /// The rows that it has for each that is in a stratum. The others are in copies.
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

impl Trial {
    fn new(job: &Job, sampling: Sampling) -> Self {
        Self {
            step: Some(design::first_step(job, &sampling)),
            sampling,
            design: None,
            is_committed: false,
            latest: None,
        }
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

impl Cell {
    /// `shares` are the group's, and `copies` the parts that are in none of `strata` as they repeat others.
    pub fn new(
        job: &Job,
        group: usize,
        target: usize,
        shares: &[Share],
        strata: &[Arc<Stratum>],
        copies: &[usize],
        is_screened: bool,
    ) -> Result<Self> {
        let sampling = |stratum| Sampling::new(job, target, stratum, shares, is_screened);
        let mut samplings = strata.iter().map(sampling).collect::<Result<Vec<_>>>()?;
        // A column of nulls is in no stratum, and is still to be reported.
        let occupied = samplings.iter().filter(|sampling| !sampling.shares.is_empty()).count();
        samplings.sort_by_key(|sampling| sampling.shares.is_empty());
        samplings.truncate(occupied.max(1));
        let rows = |share: &Share| {
            let non_null_rows =
                samplings[0].evidence.as_ref().and_then(|evidence| evidence.chunks[share.part].non_null_rows);
            non_null_rows.or(share.rows).unwrap_or(job.parts[share.part].units)
        };
        let copied: u64 = shares.iter().filter(|share| copies.binary_search(&share.part).is_ok()).map(rows).sum();
        let own: u64 = samplings.iter().flat_map(|sampling| &sampling.shares).map(rows).sum();
        let trials = samplings.into_iter().map(|sampling| Trial::new(job, sampling)).collect();
        Ok(Self { group, target, trials, copy_factor: 1.0 + copied as f64 / own.max(1) as f64 })
    }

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
