//! The learned models: their features, and what their outputs mean.

use std::io::Read;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::classical::duj1;
use super::estimate::Prediction;
use super::observation::Lake;
use super::{features, lakes};
use crate::error::{Error, Result, refuse};
use crate::network::{Backend, TARGETS, WeightsFile};
use crate::profile::Sample;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// Wu et al.'s network. Its one output is `log D`.
    Paper { profile_length: usize, logs: bool },
    /// For uniform row samples. Its outputs are three quantiles on a [`Scale`].
    Rows,
    /// The same for block samples.
    Blocks,
    /// For a run and a comb of blocks. It reads no [`Sample`].
    Lakes,
}

impl Kind {
    pub fn inputs(self) -> usize {
        match self {
            Self::Paper { profile_length, .. } => profile_length + 6,
            Self::Rows => features::ROWS_WIDTH,
            Self::Blocks => features::BLOCKS_WIDTH,
            Self::Lakes => lakes::WIDTH,
        }
    }

    pub fn outputs(self) -> usize {
        if matches!(self, Self::Paper { .. }) { 1 } else { 3 }
    }

    pub fn accepts(self, sample: &Sample) -> bool {
        self != Self::Lakes && (self != Self::Blocks || sample.arrangement.is_some())
    }

    /// Appends the features of a non-empty sample that this kind [accepts](Self::accepts).
    pub fn write_features(self, sample: &Sample, out: &mut Vec<f32>) {
        match (self, &sample.arrangement) {
            (Self::Paper { profile_length, logs }, _) => features::paper(sample, profile_length, logs, out),
            (Self::Blocks, Some(arrangement)) => features::blocks(sample, arrangement, out),
            (Self::Rows | Self::Blocks | Self::Lakes, _) => features::rows(sample, out),
        }
    }
}

/// How `rows` and `blocks` express an NDV: `log D = log Duj1 + unit × output`.
///
/// Duj1 is already right for a key, a saturated column and a full sample, so there the network
/// need only say 0. `unit` shrinks with the room that the sample leaves, so the estimate meets the
/// exact count smoothly as the rate nears 1.
pub(crate) struct Scale {
    origin: f64,
    unit: f64,
}

impl Scale {
    pub fn of(sample: &Sample) -> Self {
        let (profile, rows) = sample.as_uniform();
        Self { origin: duj1(profile, rows).ln(), unit: sample.room() }
    }

    fn ndv(&self, output: f32) -> f64 {
        (self.origin + self.unit * f64::from(output)).exp()
    }

    /// The outputs that stand for `ndv`, and for the least and the most that `sample` allows.
    pub fn targets(&self, sample: &Sample, ndv: u64) -> [f32; TARGETS] {
        let (least, most) = (sample.distinct(), sample.most_possible());
        [ndv.clamp(least, most), least, most].map(|ndv| (((ndv as f64).ln() - self.origin) / self.unit) as f32)
    }
}

/// The network's `estimate`, unless the sample looks like a key, a constant or a flag.
///
/// The network hedges between these and the columns that can pass for them, which is wrong for the
/// columns that people check first. The interval keeps the doubt.
fn plain_reading(sample: &Sample, estimate: f64) -> f64 {
    let (distinct, singletons, rows) =
        (sample.distinct(), sample.as_uniform().0.values_seen(1), sample.population_rows as f64);
    let has_room_for_a_key = sample.span.is_none_or(|span| 2.0 * span >= rows);
    // So few rows would show no repeat among far fewer values than a key has.
    let is_telling = sample.rows >= 1000 || 2.0 * estimate >= rows;
    match sample.arrangement {
        None if distinct == sample.rows && has_room_for_a_key && is_telling => rows,
        _ if distinct <= 2 && singletons == 0 => distinct as f64,
        _ => estimate,
    }
}

/// `prediction`, unless it has far more unseen values than the sample's singletons can stand for.
///
/// At rate r, `d + f1 (1/r - 1)` is on average at least the NDV (Charikar et al., 2000). A network goes far
/// past that only on a sample that is unlike those it was trained on, such as a million rows of a default
/// value and five others. That bound is then the estimate.
fn within_singletons(sample: &Sample, prediction: Prediction) -> Prediction {
    let distinct = sample.distinct() as f64;
    let singletons = sample.as_uniform().0.values_seen(1) as f64;
    let with = |singletons: f64| distinct + singletons * (1.0 / sample.rate() - 1.0);
    // A Poisson count whose mean is this is over `singletons` 19 times in 20, or more often.
    let max = with(2.0 * singletons + 3.0);
    match prediction.interval {
        Some((_, high)) if prediction.ndv > max => {
            let ndv = with(singletons);
            Prediction::new(ndv, distinct, max.max(high * ndv / prediction.ndv))
        }
        _ => prediction,
    }
}

/// How many times wider than the network's an interval is made.
///
/// A very large row sample has next to no noise, so the network can tell which of its synthetic
/// families a column is from, and grows sure of its tail. A real column is from none of them.
fn caution(sample: &Sample) -> f32 {
    const TRUSTED_VALUES: f32 = 1e4;
    let is_huge = sample.arrangement.is_none() && sample.rows > 1_000_000;
    1.0 + if is_huge { 0.2 * (sample.distinct() as f32 / TRUSTED_VALUES).ln().max(0.0) } else { 0.0 }
}

#[derive(Debug)]
pub(crate) struct Learned {
    pub kind: Kind,
    pub weights: WeightsFile,
}

const SHIPPED: [(&str, &[u8]); 4] = [
    ("paper", include_bytes!("../../weights/paper.safetensors")),
    ("rows", include_bytes!("../../weights/rows.safetensors")),
    ("blocks", include_bytes!("../../weights/blocks.safetensors")),
    ("lakes", include_bytes!("../../weights/lakes.safetensors")),
];

/// Hundreds of times the size of the shipped files.
const MOST_FILE_BYTES: u64 = 64 << 20;

impl Learned {
    /// The embedded model of that name, if there is one.
    pub fn shipped(name: &str) -> Option<Result<Arc<Self>>> {
        static PARSED: [OnceLock<Result<Arc<Learned>>>; 4] = [const { OnceLock::new() }; 4];
        let index = SHIPPED.iter().position(|model| model.0 == name)?;
        Some(PARSED[index].get_or_init(|| Self::parse(SHIPPED[index].1).map(Arc::new)).clone())
    }

    pub fn open(path: &Path) -> Result<Self> {
        let read = || {
            let mut bytes = Vec::new();
            let outcome =
                std::fs::File::open(path).and_then(|file| file.take(MOST_FILE_BYTES + 1).read_to_end(&mut bytes));
            if outcome.map_err(|cause| Error::new(cause.to_string()))? as u64 > MOST_FILE_BYTES {
                refuse!("larger than {} MiB, the limit for weights", MOST_FILE_BYTES >> 20);
            }
            Self::parse(&bytes)
        };
        read().map_err(|error| error.at(format_args!("weights file {}", path.display())))
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let weights = WeightsFile::parse(bytes)?;
        let (inputs, outputs) = (weights.network.inputs(), weights.network.outputs());
        let recipe: serde_json::Value = serde_json::from_str(&weights.recipe)
            .map_err(|cause| Error::new(format!("its recipe is not JSON ({cause})")))?;
        let kind = match weights.model.as_str() {
            "paper" => Kind::Paper {
                profile_length: recipe["profile_length"].as_u64().unwrap_or(100).min(1 << 20) as usize,
                logs: recipe["logs"].as_bool().unwrap_or(true),
            },
            "rows" => Kind::Rows,
            "blocks" => Kind::Blocks,
            "lakes" => Kind::Lakes,
            other => refuse!("its model is '{other}', where paper, rows, blocks or lakes is needed"),
        };
        if (inputs, outputs) != (kind.inputs(), kind.outputs()) {
            let (model, needed) = (&weights.model, (kind.inputs(), kind.outputs()));
            refuse!(
                "its shape is {inputs} inputs to {outputs} outputs, where a {model} model has {} to {}",
                needed.0,
                needed.1
            );
        }
        Ok(Self { kind, weights })
    }

    /// Scores `lakes`, each with its non-null rows, as one batch.
    pub(super) fn predict_lakes(&self, lakes: &[(&Lake, u64)], backend: Backend) -> Result<Vec<Prediction>> {
        let mut features = Vec::new();
        lakes.iter().for_each(|(lake, _)| lakes::write_features(&lake.repeats, &lake.footprint, &mut features));
        self.weights.standardise(&mut features);
        let outputs = backend.forward(&self.weights.network, &features)?;
        let decode = |(&(lake, rows), outputs): (&(&Lake, u64), &[f32; 3])| {
            let [low, ndv, high] = outputs.map(|output| lakes::even_ndv(&lake.repeats, rows) * f64::from(output).exp());
            Prediction::new(ndv, low, high)
        };
        Ok(lakes.iter().zip(outputs.as_chunks().0).map(decode).collect())
    }

    /// Scores `samples` as one batch.
    pub(super) fn predict(&self, samples: &[&Sample], backend: Backend) -> Result<Vec<Prediction>> {
        const CHUNK: usize = 256;
        let width = self.kind.inputs();
        let mut features = vec![0.0; samples.len() * width];
        let fill = |(features, samples): (&mut [f32], &[&Sample])| {
            let mut written = Vec::with_capacity(features.len());
            samples.iter().for_each(|sample| self.kind.write_features(sample, &mut written));
            self.weights.standardise(&mut written);
            features.copy_from_slice(&written);
        };
        if samples.len() <= CHUNK {
            fill((&mut features, samples));
        } else {
            features.par_chunks_mut(CHUNK * width).zip(samples.par_chunks(CHUNK)).for_each(fill);
        }
        let outputs = backend.forward(&self.weights.network, &features)?;
        let decode = |(sample, outputs): (&&Sample, &[f32])| match *outputs {
            [low, middle, high] => {
                let scale = Scale::of(sample);
                let [low, high] = [low, high].map(|end| middle + (end - middle) * caution(sample));
                let ndv = plain_reading(sample, scale.ndv(middle));
                within_singletons(sample, Prediction::new(ndv, scale.ndv(low), scale.ndv(high)))
            }
            _ => Prediction { ndv: f64::from(outputs[0]).exp(), interval: None },
        };
        Ok(samples.iter().zip(outputs.chunks_exact(self.kind.outputs())).map(decode).collect())
    }
}
