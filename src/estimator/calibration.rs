//! The last widening of an interval.
//!
//! A model's quantiles hold for the samples that it was trained on. The sampler also chooses a model
//! by what it has seen, stops when an interval looks narrow, and adds estimates up. So each end's
//! distance from the estimate, in logarithms, becomes `scale × distance + floor × room`. The margins
//! are fitted to the whole sampler by `ndv eval --protocol sampler --fit`.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use serde::{Deserialize, Serialize};

use super::estimate::Prediction;
use crate::profile::Sample;

/// What a prediction rests on. Each has its own margins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Basis {
    /// A uniform sample of rows, which is just what its model was trained on.
    Rows,
    /// Blocks in which hardly a value was met only once.
    Saturated,
    /// Blocks that differ much in their values for each row. Those that were not read may differ more.
    Uneven,
    Blocks,
    Files,
    Lake,
    Edges,
    ListedShare,
    Strata,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Below,
    Above,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Uncalibrated {
    pub basis: Basis,
    pub prediction: Prediction,
    /// See [`Sample::room`].
    pub room: f64,
}

impl Uncalibrated {
    pub(super) fn of_sample(sample: &Sample, prediction: Prediction) -> Self {
        const MAX_SINGLETON_SHARE: f64 = 0.01;
        const MAX_UNEVENNESS: f64 = 0.1;
        let basis = match &sample.arrangement {
            None => Basis::Rows,
            Some(_) if sample.singleton_share() <= MAX_SINGLETON_SHARE => Basis::Saturated,
            Some(arrangement) if arrangement.unevenness() > MAX_UNEVENNESS => Basis::Uneven,
            Some(_) => Basis::Blocks,
        };
        Self::new(basis, sample, prediction)
    }

    /// An interval that lay wholly beyond what is possible would be widened to no purpose.
    pub(super) fn new(basis: Basis, sample: &Sample, Prediction { ndv, interval }: Prediction) -> Self {
        let possible = ndv.min(sample.most_possible().min(sample.ceiling) as f64).max(sample.distinct() as f64);
        Self { basis, prediction: Prediction { ndv: possible, interval }, room: sample.room() }
    }

    /// How far `count` lies to that `side` of the estimate, in logarithms.
    pub fn distance(&self, side: Side, count: f64) -> f64 {
        let above = (count.max(0.5) / self.prediction.ndv.max(0.5)).ln();
        if side == Side::Above { above } else { -above }
    }

    /// The distance of one end of the interval, once `margin` has widened it.
    pub fn reach(&self, side: Side, margin: Margin) -> Option<f64> {
        let (low, high) = self.prediction.interval?;
        let distance = self.distance(side, if side == Side::Above { high } else { low });
        Some(margin.scale * distance.max(0.0) + margin.floor * self.room)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Margin {
    pub scale: f64,
    pub floor: f64,
}

/// The margins below and above. A basis that it lacks is left as it is.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Calibration(pub BTreeMap<Basis, [Margin; 2]>);

impl Calibration {
    pub(super) fn shipped() -> &'static Self {
        static SHIPPED: LazyLock<Calibration> =
            LazyLock::new(|| serde_json::from_str(include_str!("../../weights/calibration.json")).unwrap_or_default());
        &SHIPPED
    }

    pub(super) fn apply(&self, raw: Uncalibrated) -> Prediction {
        let ndv = raw.prediction.ndv;
        let widened = |&[below, above]: &[Margin; 2]| {
            let low = ndv / raw.reach(Side::Below, below)?.exp();
            Some(Prediction::new(ndv, low, ndv * raw.reach(Side::Above, above)?.exp()))
        };
        self.0.get(&raw.basis).and_then(widened).unwrap_or(raw.prediction)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shipped_margins_are_read_and_each_end_gets_its_own() {
        assert!(Calibration::shipped().0.contains_key(&Basis::Blocks));
        let margins = [Margin { scale: 2.0, floor: 0.0 }, Margin { scale: 1.0, floor: 3.0_f64.ln() }];
        let raw = Uncalibrated { basis: Basis::Lake, prediction: Prediction::new(100.0, 50.0, 200.0), room: 1.0 };
        let (low, high) = Calibration([(Basis::Lake, margins)].into()).apply(raw).interval.unwrap();
        assert_eq!((low.round(), high.round()), (25.0, 600.0));
    }
}
