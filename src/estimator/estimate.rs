//! An estimate, kept within what its sample allows.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::profile::{Count, Sample};

/// What an [`Estimate`] rests on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Method {
    /// Every row was counted.
    Exact,
    /// Parquet dictionaries, constant chunks or partition values covered every row.
    Dictionary,
    /// A uniform sample of rows.
    Rows,
    /// A sample of runs of neighbouring rows.
    Blocks,
    /// Every row went into a HyperLogLog sketch.
    Sketch,
}

impl Method {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::Dictionary => "dictionary",
            Self::Rows => "rows",
            Self::Blocks => "blocks",
            Self::Sketch => "sketch",
        }
    }
}

impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// An NDV and its interval, before they are kept to what is possible.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Prediction {
    pub ndv: f64,
    pub interval: Option<(f64, f64)>,
}

impl Prediction {
    pub(super) fn new(ndv: f64, low: f64, high: f64) -> Self {
        Self { ndv, interval: Some((low, high)) }
    }
}

/// A number of distinct non-null values: `values seen ≤ low ≤ ndv ≤ high ≤ non-null rows`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Estimate {
    /// The best guess.
    pub ndv: u64,
    /// The lower end of a 90% interval. `None` from a model that gives no interval.
    pub low: Option<u64>,
    /// The upper end of that interval.
    pub high: Option<u64>,
    /// What the estimate rests on.
    pub method: Method,
}

impl Estimate {
    pub(crate) fn certain(ndv: u64, method: Method) -> Self {
        Self { ndv, low: Some(ndv), high: Some(ndv), method }
    }

    /// Whether both ends of the interval are within `share` of the estimate.
    pub(crate) fn is_within(&self, share: f64) -> bool {
        let is_near =
            |end: Option<u64>| end.is_some_and(|end| end.abs_diff(self.ndv) as f64 <= share * self.ndv as f64);
        is_near(self.low) && is_near(self.high)
    }

    /// `prediction`, within what `sample` allows.
    pub(super) fn bounded(sample: &Sample, Prediction { ndv, interval }: Prediction) -> Self {
        let least = sample.distinct();
        // The error of an estimated row count comes from few blocks, so it gets Student's wider margin.
        let more_rows = 2.0 * sample.population_error;
        let most_rows =
            sample.most_possible().saturating_add((more_rows * sample.population_rows as f64).ceil() as u64);
        let most = most_rows.min(sample.ceiling).max(least);
        // The cast takes NaN to 0 and infinity to the maximum.
        let bounded = |value: f64| (value.round() as u64).clamp(least, most);
        // An uncertain row count moves the estimate as far as unseen rows hold new values.
        let slack = 1.0 + more_rows * sample.as_uniform().0.values_seen(1) as f64 / least as f64;
        let ndv = bounded(ndv).min(sample.most_possible());
        let ends = interval.map(|(low, high)| {
            // If a block or two decided the row count, all that they show is what they hold.
            let low = if sample.population_error > 0.45 { least } else { bounded(low / slack).min(ndv) };
            // An interval is a point only where no other count is possible.
            match (low, bounded(high * slack).max(ndv)) {
                (low, high) if low < high => (low, high),
                _ if ndv < most => (ndv, ndv + 1),
                _ => (ndv.saturating_sub(1).max(least), ndv),
            }
        });
        let method = if sample.arrangement.is_some() { Method::Blocks } else { Method::Rows };
        Self { ndv, low: ends.map(|ends| ends.0), high: ends.map(|ends| ends.1), method }
    }
}

impl From<Count> for Estimate {
    fn from(count: Count) -> Self {
        match count {
            Count::Exact(ndv) => Self::certain(ndv, Method::Exact),
            Count::Sketched { ndv, margin, rows } => {
                let ndv = ndv.min(rows as f64);
                let (low, high) = ((ndv * (1.0 - margin)) as u64, ((ndv * (1.0 + margin)).ceil() as u64).min(rows));
                Self { ndv: ndv.round() as u64, low: Some(low), high: Some(high), method: Method::Sketch }
            }
        }
    }
}
