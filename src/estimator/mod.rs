//! From samples to estimates, many at once. Every interval is made here, in one order:
//!
//! 1. *Predict*: a learned model or a classical formula reads each sample.
//! 2. *Combine*: the predictions for a column's files, or its strata, are added up.
//! 3. *Calibrate*: the interval is widened by margins that were fitted to the whole sampler.
//! 4. *Bound*: all is kept within what the sample and the footers allow.

mod calibration;
mod classical;
mod combine;
mod estimate;
mod features;
pub(crate) mod lakes;
mod learned;
mod observation;
#[cfg(test)]
mod tests;

use std::fmt;
use std::path::Path;
use std::sync::Arc;

#[cfg(feature = "cli")]
pub(crate) use calibration::{Basis, Margin, Side};
pub(crate) use calibration::{Calibration, Uncalibrated};
pub(crate) use classical::CLASSICAL;
pub(crate) use combine::{Files, ListedShare, SampledFile, StratumEstimate};
pub use estimate::{Estimate, Method};
pub(crate) use learned::{Kind, Learned, Scale};
pub(crate) use observation::{Lake, Observation, Reading, Scored};

use crate::error::{Result, refuse};
use crate::network::Backend;
use crate::profile::Sample;
use estimate::Prediction;

#[derive(Clone, Default)]
enum Model {
    #[default]
    Auto,
    Learned(Arc<Learned>),
    Classical(classical::Classical),
}

/// Turns samples into estimates. It needs no query engine, and is cheap to clone.
///
/// ```
/// use datafusion_ndv::{Estimator, Sample};
///
/// // Of a million rows, 10,000 were sampled and showed two values.
/// let sample = Sample::from_profile([(4_000, 1), (6_000, 1)], 1_000_000)?;
/// assert_eq!(Estimator::default().estimate(&[sample])?[0].ndv, 2);
/// # Ok::<(), datafusion_ndv::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Estimator {
    model: Model,
    backend: Backend,
    /// `None` for the shipped one.
    calibration: Option<Arc<Calibration>>,
}

impl Estimator {
    /// Chooses the model: `auto` (`rows` or `blocks`, to suit each sample), `paper`, `rows`,
    /// `blocks`, one of `gee`, `hybgee`, `hybskew`, `ae`, `chao`, `chao-lee`, `shlosser`, `apml`
    /// and `duj1`, or the path of a file from `ndv train`.
    ///
    /// # Errors
    ///
    /// If the name is unknown, or the file is not a valid weights file.
    pub fn with_model(self, model: &str) -> Result<Self> {
        let name = model.to_ascii_lowercase();
        let letters = |name: &str| name.replace(['-', '_'], "");
        let model = if name == "auto" {
            Model::Auto
        } else if let Some(shipped) = Learned::shipped(&name) {
            Model::Learned(shipped?)
        } else if let Some(formula) = CLASSICAL.iter().find(|formula| letters(formula.name) == letters(&name)) {
            Model::Classical(*formula)
        } else if model.contains(['/', '\\', '.']) || Path::new(model).exists() {
            Model::Learned(Arc::new(Learned::open(Path::new(model))?))
        } else {
            let formulas = CLASSICAL.map(|formula| formula.name).join(", ");
            refuse!(
                "unknown model '{model}'; use auto, paper, rows, blocks, {formulas}, or the path of a weights file"
            );
        };
        Ok(Self { model, ..self })
    }

    pub(crate) fn with_learned(self, learned: Learned) -> Self {
        Self { model: Model::Learned(Arc::new(learned)), ..self }
    }

    #[cfg(feature = "cli")]
    pub(crate) fn with_calibration(self, calibration: Calibration) -> Self {
        Self { calibration: Some(Arc::new(calibration)), ..self }
    }

    pub(crate) fn calibration(&self) -> &Calibration {
        self.calibration.as_deref().unwrap_or_else(|| Calibration::shipped())
    }

    /// Chooses where the network runs.
    #[must_use]
    pub fn with_backend(self, backend: Backend) -> Self {
        Self { backend, ..self }
    }

    /// One estimate for each sample, scored as one batch.
    ///
    /// # Errors
    ///
    /// If the back end is [`Backend::Gpu`] and there is no adapter, or it fails.
    pub fn estimate(&self, samples: &[Sample]) -> Result<Vec<Estimate>> {
        let predictions = self.predict(&samples.iter().collect::<Vec<_>>())?;
        let finish = |(sample, prediction): (&Sample, Prediction)| match sample.rows < sample.population_rows {
            true => Estimate::bounded(sample, self.calibration().apply(Uncalibrated::of_sample(sample, prediction))),
            false => Estimate::certain(sample.distinct(), Method::Exact),
        };
        Ok(samples.iter().zip(predictions).map(finish).collect())
    }

    fn predict(&self, samples: &[&Sample]) -> Result<Vec<Prediction>> {
        let seen = samples.iter().map(|sample| sample.distinct() as f64);
        let mut predictions: Vec<_> = seen.map(|seen| Prediction::new(seen, seen, seen)).collect();
        let mut open: Vec<_> =
            (0..samples.len()).filter(|&at| (1..samples[at].population_rows).contains(&samples[at].rows)).collect();
        let chosen = match &self.model {
            Model::Classical(formula) => {
                for at in open {
                    let (profile, rows) = samples[at].as_uniform();
                    predictions[at] = Prediction { ndv: (formula.estimate)(profile, rows), interval: None };
                }
                return Ok(predictions);
            }
            Model::Learned(learned) if learned.kind != Kind::Lakes => Some(Ok(Arc::clone(learned))),
            Model::Auto | Model::Learned(_) => {
                open.iter().any(|&at| samples[at].arrangement.is_some()).then(|| Learned::shipped("blocks")).flatten()
            }
        };
        // A blocks model cannot read a row sample; `rows` takes those.
        let mut models = chosen.into_iter().chain(std::iter::once("rows").filter_map(Learned::shipped));
        while !open.is_empty()
            && let Some(model) = models.next().transpose()?
        {
            let taken: Vec<_> = open.extract_if(.., |at| model.kind.accepts(samples[*at])).collect();
            let batch: Vec<_> = taken.iter().map(|&at| samples[at]).collect();
            for (at, prediction) in taken.into_iter().zip(model.predict(&batch, self.backend)?) {
                predictions[at] = prediction;
            }
        }
        Ok(predictions)
    }

    /// Whether the model is one that knows how real tables are laid out. The others are for
    /// comparison, and get a plain sample.
    pub(crate) fn knows_layouts(&self) -> bool {
        match &self.model {
            Model::Auto => true,
            Model::Learned(learned) => matches!(learned.kind, Kind::Blocks | Kind::Lakes),
            Model::Classical(_) => false,
        }
    }

    /// For columns whose values recur far apart, each with its non-null rows.
    fn predict_lakes(&self, lakes: &[(&Lake, u64)]) -> Result<Vec<Prediction>> {
        let model = match &self.model {
            _ if lakes.is_empty() => return Ok(Vec::new()),
            Model::Learned(learned) if learned.kind == Kind::Lakes => Arc::clone(learned),
            _ => Learned::shipped("lakes").ok_or_else(|| crate::Error::new("no lakes model is shipped"))??,
        };
        model.predict_lakes(lakes, self.backend)
    }
}

impl fmt::Debug for Estimator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let model = match &self.model {
            Model::Auto => "auto",
            Model::Learned(learned) => &learned.weights.model,
            Model::Classical(formula) => formula.name,
        };
        f.debug_struct("Estimator").field("model", &model).field("backend", &self.backend).finish()
    }
}
