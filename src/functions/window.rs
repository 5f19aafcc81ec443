//! Window frames. Their rows come and go one at a time, so every one of them is counted.

use std::collections::{BTreeMap, HashMap};

use datafusion::arrow::array::ArrayRef;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::Accumulator;

use super::function::Function;
use super::output::Output;
use super::population::Population;
use crate::estimator::{Estimate, Estimator, Method};
use crate::profile::{Profile, Sample, non_null_keys};

#[derive(Debug)]
pub(super) struct Frame {
    function: Function,
    estimator: Estimator,
    /// The rows that hold each key.
    counts: HashMap<u64, u64>,
    /// For `ndv_from_sample`: `f_j` by `j`, and the input rows by the population that they gave.
    profile: BTreeMap<u64, u64>,
    populations: BTreeMap<u64, u64>,
}

/// Adds `change` to a count, and drops the count if it reaches zero.
fn adjust(counts: &mut BTreeMap<u64, u64>, key: u64, change: i64) {
    match counts.get(&key).unwrap_or(&0).saturating_add_signed(change) {
        0 => counts.remove(&key),
        count => counts.insert(key, count),
    };
}

impl Frame {
    pub fn new(function: Function, estimator: Estimator) -> Self {
        Self { function, estimator, counts: HashMap::new(), profile: BTreeMap::new(), populations: BTreeMap::new() }
    }

    /// Starts from some keys, each with a number of rows.
    pub fn holding(mut self, rows: impl Iterator<Item = (u64, u64)>, population: Option<Population>) -> Self {
        rows.for_each(|(key, rows)| self.count(key, rows as i64));
        population
            .into_iter()
            .for_each(|population| adjust(&mut self.populations, population.rows, population.input_rows as i64));
        self
    }

    fn count(&mut self, key: u64, change: i64) {
        let count = self.counts.entry(key).or_default();
        let before = std::mem::replace(count, count.saturating_add_signed(change));
        if self.function == Function::FromSample {
            adjust(&mut self.profile, before, -1);
            adjust(&mut self.profile, *count, i64::from(*count > 0));
        }
        if *count == 0 {
            self.counts.remove(&key);
        }
    }

    fn apply(&mut self, arguments: &[ArrayRef], change: i64) -> Result<()> {
        non_null_keys(&arguments[0])?.into_iter().for_each(|key| self.count(key, change));
        for row in (0..arguments[0].len()).filter(|_| self.function == Function::FromSample) {
            adjust(&mut self.populations, Population::of_row(&arguments[1], row)?.rows, change);
        }
        Ok(())
    }
}

impl Accumulator for Frame {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.apply(arguments, 1)
    }

    fn retract_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        self.apply(arguments, -1)
    }

    fn supports_retract_batch(&self) -> bool {
        true
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let Some(&rows) = self.populations.keys().next_back() else {
            return Output::scalar(self.function, Estimate::certain(self.counts.len() as u64, Method::Exact));
        };
        let population = Population { input_rows: self.populations.values().sum(), rows }.check()?;
        let profile = Profile::new(self.profile.iter().map(|(&times, &values)| (times, values)));
        let rows = population.non_null_rows(profile.total());
        Output::scalar(self.function, self.estimator.estimate(&[Sample::of_rows(profile, rows)])?[0])
    }

    fn size(&self) -> usize {
        size_of::<Self>() + 17 * self.counts.capacity() + 32 * (self.profile.len() + self.populations.len())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        internal_err!("a window frame has no partial state")
    }

    fn merge_batch(&mut self, _: &[ArrayRef]) -> Result<()> {
        internal_err!("a window frame has no partial state")
    }
}
