//! One prediction from those for a column's pieces: its files, its strata, or a share of its values.

use std::sync::Arc;

use super::calibration::{Basis, Uncalibrated};
use super::estimate::Prediction;
use super::{Estimate, Estimator, Method, Scored};
use crate::profile::Sample;

/// The standard deviations in half of a 90% interval.
const Z_90: f64 = 1.645;

impl Prediction {
    /// With a further relative standard error that is independent of its own.
    pub(super) fn with_error(self, error: f64) -> Self {
        let factor = |end: f64| (end / self.ndv).ln().hypot(Z_90 * error).exp();
        Self { interval: self.interval.map(|(low, high)| (self.ndv / factor(low), self.ndv * factor(high))), ..self }
    }
}

/// Files that share no values. Each sampled one is estimated alone, and the others in proportion to their bytes.
pub(crate) struct Files {
    pub sampled: Vec<SampledFile>,
    /// One for each of `sampled`.
    pub samples: Vec<Sample>,
    pub unsampled_bytes: f64,
    pub unsampled_files: f64,
}

pub(crate) struct SampledFile {
    pub bytes: f64,
    /// How many files that were as likely to be drawn, and were not, it stands for.
    pub others: f64,
}

impl Files {
    /// From a prediction for each sample. Also returns the files that widen the interval much, the worst first.
    pub(super) fn add_up(&self, predictions: &[Prediction]) -> (Prediction, Vec<usize>) {
        let counts = |(sample, prediction): (&Sample, &Prediction)| {
            let Estimate { ndv, low, high, .. } = Estimate::bounded(sample, *prediction);
            [low.unwrap_or(ndv), ndv, high.unwrap_or(ndv)].map(|count| count as f64)
        };
        let counts: Vec<_> = self.samples.iter().zip(predictions).map(counts).collect();
        let files = || self.sampled.iter().zip(&counts);
        let weighted_bytes: f64 = self.sampled.iter().map(|file| file.others * file.bytes).sum();
        let unsampled = self.unsampled_bytes / weighted_bytes;
        let [low, ndv, high] = [0, 1, 2]
            .map(|end| files().map(|(file, counts)| counts[end] * (1.0 + file.others * unsampled)).sum::<f64>());
        let per_byte = files().map(|(file, counts)| file.others * counts[1]).sum::<f64>() / weighted_bytes;
        let squares: f64 =
            files().map(|(file, counts)| (file.others * (counts[1] - per_byte * file.bytes)).powi(2)).sum();
        let count = self.sampled.len() as f64;
        let variance = squares * count / (count - 2.0) * (1.0 + count / self.unsampled_files.max(count / 3.0));
        let width = |file: usize| (counts[file][2] - counts[file][0]) * (1.0 + self.sampled[file].others * unsampled);
        let is_doubted = |&file: &usize| counts[file][2] > 2.0 * counts[file][0] && width(file) > 0.02 * ndv;
        let mut doubted: Vec<_> = (0..counts.len()).filter(is_doubted).collect();
        doubted.sort_by(|&a, &b| width(b).total_cmp(&width(a)));
        (Prediction::new(ndv, low, high).with_error(variance.sqrt() * unsampled / ndv), doubted)
    }
}

/// A sorted column whose dictionaries give its count, of which a filter leaves some share.
#[derive(Clone)]
pub(crate) struct ListedShare {
    pub listed: u64,
    /// For each block in order, its values with the filter and without.
    pub blocks: Vec<[f64; 2]>,
}

impl ListedShare {
    /// A ratio estimate. Blocks come one to a stratum, so the differences between neighbours give its error.
    pub(super) fn predict(&self) -> Prediction {
        let [passing, all] = [0, 1].map(|side| self.blocks.iter().map(|block| block[side]).sum::<f64>());
        let share = passing / all;
        let residuals: Vec<_> = self.blocks.iter().map(|block| block[0] - share * block[1]).collect();
        let squares: f64 = residuals.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
        // A stretch between two blocks may differ from all of them.
        let margin = (Z_90 * (squares / 2.0).sqrt() / all).hypot(share / self.blocks.len() as f64);
        let listed = self.listed as f64;
        Prediction::new(listed * share, listed * (share - margin), listed * (share + margin).min(1.0))
    }
}

pub(crate) struct StratumEstimate {
    pub sample: Arc<Sample>,
    pub estimate: Estimate,
    /// Its sampled values that no earlier stratum's sample has.
    pub new_values: u64,
}

impl Estimator {
    /// Adds each of `strata`, which descend by their estimates, to the larger ones by its novelty. Capture
    /// and recapture gives that: of its sampled values that they have, their samples show the share that they cover.
    pub(crate) fn add_strata(&self, strata: &[StratumEstimate]) -> Scored {
        let seen: u64 = strata.iter().map(|stratum| stratum.new_values).sum();
        let any_is = |method: Method| strata.iter().any(|stratum| stratum.estimate.method == method);
        if !any_is(Method::Blocks) {
            let method = if any_is(Method::Dictionary) { Method::Dictionary } else { Method::Exact };
            return Scored { estimate: Estimate::certain(seen, method), uncalibrated: None, doubted_files: Vec::new() };
        }
        let mut ndv = 0.0_f64;
        // The squares of the margins below and above.
        let mut squares = [0.0_f64; 2];
        let mut covered_values = 0.0_f64;
        let mut covered_rows = 0.0_f64;
        for StratumEstimate { sample, estimate, new_values } in strata {
            let own = estimate.ndv as f64;
            let own_rows = sample.population_rows as f64;
            let shared = 1.0 - *new_values as f64 / sample.distinct().max(1) as f64;
            let shared = if sample.rows == 0 { 0.0 } else { shared };
            let novelty = 1.0 - (shared * ndv / covered_values.max(1.0)).min(1.0);
            // More rows of the same long tail bring new values too, if fewer and fewer.
            let tail = 0.5 * sample.singleton_share().powi(2) * (own_rows / covered_rows.max(1.0)).ln_1p() * ndv;
            let tail = if estimate.method == Method::Blocks { tail.min(own) * (1.0 - novelty) } else { 0.0 };
            let added = own * novelty + tail;
            let margin = |end: Option<u64>| end.map_or(0.0, |end| end.abs_diff(estimate.ndv) as f64) * novelty;
            squares[0] += (margin(estimate.low) + 0.5 * tail).powi(2);
            squares[1] += (margin(estimate.high) + 0.5 * (own * (1.0 - shared) - added).max(0.0) + 0.5 * tail).powi(2);
            ndv += added;
            covered_values += *new_values as f64;
            covered_rows += own_rows;
        }
        let has_interval = strata.iter().all(|stratum| stratum.estimate.low.is_some());
        let interval = has_interval.then(|| ((ndv - squares[0].sqrt()).max(seen as f64), ndv + squares[1].sqrt()));
        let room = (ndv / seen.max(1) as f64).ln().clamp(0.0, 1.0);
        let raw = Uncalibrated { basis: Basis::Strata, prediction: Prediction { ndv, interval }, room };
        let ceiling = strata.iter().map(|stratum| stratum.sample.ceiling).max().unwrap_or(u64::MAX);
        let bounded = |count: f64| (count.round() as u64).min(ceiling).max(seen);
        let interval = self.calibration().apply(raw).interval;
        let estimate = Estimate {
            ndv: bounded(ndv),
            low: interval.map(|(low, _)| bounded(low)),
            high: interval.map(|(_, high)| bounded(high.max(ndv + 1.0))),
            method: Method::Blocks,
        };
        Scored { estimate, uncalibrated: Some(raw), doubted_files: Vec::new() }
    }
}
