//! What the sampler has seen of a column, and scoring many of those as one batch.

use std::sync::Arc;

use super::calibration::{Basis, Uncalibrated};
use super::combine::{Files, ListedShare};
use super::estimate::Prediction;
use super::{Estimate, Estimator, Method};
use crate::error::Result;
use crate::profile::{Footprint, Repeats, Sample};

pub(crate) struct Observation {
    /// The blocks that were drawn by chance, pooled.
    pub sample: Arc<Sample>,
    pub reading: Reading,
    /// The fewest and the most values that the writer's counts for each chunk allow.
    pub writers_counts: Option<[f64; 2]>,
}

/// How an observation is to be read.
pub(crate) enum Reading {
    /// The sample is all of the rows.
    Complete(Method),
    /// No value was met, and there may be so many.
    Empty {
        max_values: u64,
    },
    /// As one sample. Other blocks have shown `min_values`, and each value may have so many copies that none has met.
    Pooled {
        min_values: u64,
        max_copies: u64,
    },
    Files(Files),
    Lake(Box<Lake>),
    /// Every change of value between two blocks was followed to its place, and so many values were met.
    Edges {
        values: u64,
    },
    ListedShare(ListedShare),
}

impl Reading {
    pub const POOLED: Self = Self::Pooled { min_values: 0, max_copies: 1 };
}

/// What a run and a comb found, and what the footers say of repeats.
#[derive(Clone)]
pub(crate) struct Lake {
    pub repeats: Repeats,
    pub footprint: Footprint,
}

#[derive(Debug, Clone)]
pub(crate) struct Scored {
    pub estimate: Estimate,
    /// What the margins were applied to. `None` if no model had a part in it.
    pub uncalibrated: Option<Uncalibrated>,
    /// Those of [`Files::sampled`] that widen the interval much, the worst first.
    pub doubted_files: Vec<usize>,
}

impl Observation {
    fn samples(&self) -> &[Sample] {
        match &self.reading {
            Reading::Pooled { .. } | Reading::Lake(_) => std::slice::from_ref(&self.sample),
            Reading::Files(files) => &files.samples,
            _ => &[],
        }
    }

    /// A column has at least as many values as any one chunk, and at most as many as all of them. A
    /// writer's own counts may be estimates, and are dropped if the sample contradicts them.
    fn within_writers_counts(&self, prediction: Prediction) -> Prediction {
        let (Some([min, max]), Some((low, high))) = (self.writers_counts, prediction.interval) else {
            return prediction;
        };
        let is_binding = min > low || (max < high && max < self.sample.population_rows as f64);
        if !is_binding || max < self.sample.distinct() as f64 || min > self.sample.most_possible() as f64 {
            return prediction;
        }
        let ndv = prediction.ndv.clamp(min, max);
        let [low, high] = [low, high].map(|end| end.clamp(0.98 * min, 1.02 * max));
        Prediction::new(ndv, low.min(0.98 * ndv), high.max(1.02 * ndv))
    }

    fn bound(&self, mut prediction: Prediction) -> Estimate {
        let (min, copies) = match self.reading {
            Reading::Pooled { min_values, max_copies } => (min_values as f64, max_copies as f64),
            Reading::Edges { values } => (values as f64, 1.0),
            _ => (0.0, 1.0),
        };
        // Values that only other blocks have met may be rare ones, of which there are many more.
        let min_high = match self.reading {
            Reading::Pooled { .. } => min + (min - self.sample.distinct() as f64).max(0.0) / self.sample.rate(),
            _ => 0.0,
        };
        prediction.ndv = prediction.ndv.max(min);
        prediction.interval = prediction.interval.map(|(low, high)| ((low / copies).max(min), high.max(min_high)));
        let mut estimate = Estimate::bounded(&self.sample, self.within_writers_counts(prediction));
        if let Reading::ListedShare(share) = &self.reading {
            estimate.high = estimate.high.map(|high| high.min(share.listed).max(estimate.ndv));
        }
        estimate
    }
}

impl Estimator {
    pub(crate) fn score(&self, observations: &[Observation]) -> Result<Vec<Scored>> {
        let samples: Vec<_> = observations.iter().flat_map(Observation::samples).collect();
        let lakes = observations.iter().filter_map(|observation| match &observation.reading {
            Reading::Lake(lake) => Some((lake.as_ref(), observation.sample.population_rows)),
            _ => None,
        });
        let mut of_samples = self.predict(&samples)?.into_iter();
        let mut of_lakes = self.predict_lakes(&lakes.collect::<Vec<_>>())?.into_iter();
        let score = |observation: &Observation| {
            let mut predictions: Vec<_> = of_samples.by_ref().take(observation.samples().len()).collect();
            if let Reading::Lake(_) = observation.reading {
                predictions.extend(of_lakes.next());
            }
            self.finish(observation, &predictions)
        };
        Ok(observations.iter().map(score).collect())
    }

    /// `predictions` are one for each of the observation's samples, and then one for its lake.
    fn finish(&self, observation: &Observation, predictions: &[Prediction]) -> Scored {
        let sample = &observation.sample;
        let without_a_model = |estimate| Scored { estimate, uncalibrated: None, doubted_files: Vec::new() };
        let of = |basis, prediction| Uncalibrated::new(basis, sample, prediction);
        let mut doubted_files = Vec::new();
        let raw = match &observation.reading {
            Reading::Complete(method) => return without_a_model(Estimate::certain(sample.distinct(), *method)),
            Reading::Empty { max_values } => {
                return without_a_model(Estimate {
                    ndv: 0,
                    low: Some(0),
                    high: Some(*max_values),
                    method: Method::Blocks,
                });
            }
            Reading::Pooled { .. } => Uncalibrated::of_sample(sample, predictions[0]),
            Reading::Files(files) => {
                let sum;
                (sum, doubted_files) = files.add_up(predictions);
                of(Basis::Files, sum)
            }
            // The run was not like the rest of the table if it suggests fewer values than the other blocks have met.
            Reading::Lake(_) if predictions[1].ndv < sample.distinct() as f64 => {
                Uncalibrated::of_sample(sample, predictions[0])
            }
            Reading::Lake(lake) => of(Basis::Lake, predictions[1].with_error(lake.repeats.counting_error())),
            Reading::Edges { values } => {
                let values = *values as f64;
                of(Basis::Edges, Prediction::new(values, values, values + 1.0))
            }
            Reading::ListedShare(share) => of(Basis::ListedShare, share.predict()),
        };
        Scored { estimate: observation.bound(self.calibration().apply(raw)), uncalibrated: Some(raw), doubted_files }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::{BlockCounter, BlockCounts, Comb, KeyKind, Signature};
    use crate::random::stream;

    #[test]
    fn a_comb_that_suggests_fewer_values_than_were_met_is_set_aside() {
        let block = |first: u64| BlockCounts::of_rows(&(first..first + 100).collect::<Vec<_>>());
        let comb = Comb::new(900, 96, &mut stream(1, 0));
        let alike: Vec<_> = comb.all().map(|_| Signature::of(&block(0))).collect();
        let lake = Lake { repeats: Repeats::of(comb, &alike, &[0, 900]).unwrap(), footprint: Footprint::of(&[]) };
        let mut counter = BlockCounter::new(KeyKind::Opaque);
        (0..100).for_each(|number| counter.add(&block(100 * number), number as f64 / 100.0));
        let sample = Arc::new(counter.sample(90_000));
        let observation = Observation { sample, reading: Reading::Lake(Box::new(lake)), writers_counts: None };
        let ndv_with = |of_the_lake: f64| {
            let predictions = [80_000.0, of_the_lake].map(|ndv| Prediction::new(ndv, 0.9 * ndv, 1.1 * ndv));
            Estimator::default().finish(&observation, &predictions).estimate.ndv
        };
        assert_eq!([ndv_with(9000.0), ndv_with(11_000.0)], [80_000, 11_000]);
    }
}
