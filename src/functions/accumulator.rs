//! The aggregates over rows that stream past: a row sample of each group, scored as one batch.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, UInt64Array};
use datafusion::arrow::datatypes::{DataType, UInt64Type};
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};

use super::function::Function;
use super::output::Output;
use super::population::Population;
use super::window::Frame;
use crate::estimator::{Estimate, Estimator, Method};
use crate::profile::{RowSampler, Sample, Tally};

#[derive(Debug)]
pub(super) struct SampledGroups {
    function: Function,
    sampler: RowSampler,
    estimator: Estimator,
    /// Each group's, for `ndv_from_sample`; otherwise empty.
    populations: Vec<Population>,
}

/// Bounds the profiles and features held at once. It is enough for `auto` to take a GPU.
const GROUPS_PER_BATCH: usize = 1 << 18;

impl SampledGroups {
    pub fn new(function: Function, sampler: RowSampler, estimator: Estimator) -> Self {
        Self { function, sampler, estimator, populations: Vec::new() }
    }

    pub fn state_types(function: Function) -> Vec<(&'static str, DataType)> {
        let populations = [("input_rows", DataType::UInt64), ("population_rows", DataType::UInt64)];
        RowSampler::state_types()
            .into_iter()
            .chain(populations.into_iter().filter(|_| function == Function::FromSample))
            .collect()
    }

    fn resize(&mut self, groups: usize) {
        self.sampler.resize(groups);
        if self.function == Function::FromSample {
            self.populations.resize(self.sampler.rows().len(), Population::default());
        }
    }

    fn update(
        &mut self,
        arguments: &[ArrayRef],
        groups: Option<&[usize]>,
        filter: Option<&BooleanArray>,
    ) -> Result<()> {
        if self.function == Function::FromSample {
            for row in (0..arguments[0].len())
                .filter(|&row| filter.is_none_or(|filter| filter.is_valid(row) && filter.value(row)))
            {
                self.populations[groups.map_or(0, |groups| groups[row])].add(Population::of_row(&arguments[1], row)?);
            }
        }
        Ok(self.sampler.update(&arguments[0], groups, filter)?)
    }

    fn merge(&mut self, state: &[ArrayRef], groups: Option<&[usize]>) {
        if let [_, _, _, input_rows, rows] = state {
            let [input_rows, rows] = [input_rows, rows].map(|column| column.as_primitive::<UInt64Type>().values());
            for (row, (&input_rows, &rows)) in input_rows.iter().zip(rows).enumerate() {
                self.populations[groups.map_or(0, |groups| groups[row])].add(Population { input_rows, rows });
            }
        }
        self.sampler.merge(state, groups);
    }

    /// The only group as a frame, if it has kept every row.
    fn as_frame(&self) -> Option<Frame> {
        let rows = self.sampler.all_rows()?;
        Some(Frame::new(self.function, self.estimator.clone()).holding(rows, self.populations.first().copied()))
    }

    /// The number of groups to emit, and their populations.
    fn emitted(&mut self, emit_to: EmitTo) -> (usize, Vec<Population>) {
        let groups = if let EmitTo::First(groups) = emit_to { groups } else { self.sampler.rows().len() };
        (groups, if self.populations.is_empty() { Vec::new() } else { emit_to.take_needed(&mut self.populations) })
    }
}

impl GroupsAccumulator for SampledGroups {
    fn update_batch(
        &mut self,
        arguments: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total_groups: usize,
    ) -> Result<()> {
        self.resize(total_groups);
        self.update(arguments, Some(groups), filter)
    }

    fn merge_batch(&mut self, state: &[ArrayRef], groups: &[usize], total_groups: usize) -> Result<()> {
        self.resize(total_groups);
        self.merge(state, Some(groups));
        Ok(())
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        let (groups, populations) = self.emitted(emit_to);
        let mut state = self.sampler.take_state(groups);
        if self.function == Function::FromSample {
            state.push(Arc::new(UInt64Array::from_iter_values(
                populations.iter().map(|population| population.input_rows),
            )));
            state.push(Arc::new(UInt64Array::from_iter_values(populations.iter().map(|population| population.rows))));
        }
        Ok(state)
    }

    fn convert_to_state(&self, arguments: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let (rows, mut each_alone) =
            (arguments[0].len(), Self::new(self.function, self.sampler.sibling(), self.estimator.clone()));
        each_alone.update_batch(arguments, &Vec::from_iter(0..rows), filter, rows)?;
        each_alone.state(EmitTo::All)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let (groups, populations) = self.emitted(emit_to);
        populations.iter().try_for_each(|population| population.check().map(drop))?;
        let mut output = Output::new(self.function, groups);
        let (mut places, mut samples): (Vec<usize>, Vec<Sample>) = Default::default();
        let population =
            |group: usize, rows: u64| populations.get(group).map_or(rows, |population| population.non_null_rows(rows));
        for (group, tally) in self.sampler.finish(groups, population).enumerate() {
            match tally {
                Tally::Exact(ndv) => output.set(group, Estimate::certain(ndv, Method::Exact)),
                Tally::Sampled(sample) => {
                    places.push(group);
                    samples.push(*sample);
                }
            }
            if samples.len() == GROUPS_PER_BATCH || group + 1 == groups {
                places
                    .drain(..)
                    .zip(self.estimator.estimate(&samples)?)
                    .for_each(|(place, estimate)| output.set(place, estimate));
                samples.clear();
            }
        }
        Ok(output.finish())
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.sampler.allocated_bytes() + self.populations.capacity() * size_of::<Population>()
    }
}

/// The one group of an ungrouped aggregate, or a window frame that only grows.
#[derive(Debug)]
pub(super) enum SampledValue {
    /// With the last estimate, and the rows that it was of.
    Sampling(Box<SampledGroups>, Option<(Estimate, u64)>),
    /// A frame that is asked for its value at every row counts exactly, which is incremental.
    Running(Box<Frame>),
}

impl SampledValue {
    pub fn new(mut groups: SampledGroups) -> Self {
        groups.resize(1);
        Self::Sampling(Box::new(groups), None)
    }
}

impl Accumulator for SampledValue {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        if let Self::Sampling(groups, Some(_)) = self
            && let Some(frame) = groups.as_frame()
        {
            *self = Self::Running(Box::new(frame));
        }
        match self {
            Self::Sampling(groups, _) => groups.update(arguments, None, None),
            Self::Running(frame) => frame.update_batch(arguments),
        }
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        let (groups, last) = match self {
            Self::Sampling(groups, last) => (groups, last),
            Self::Running(frame) => return frame.evaluate(),
        };
        let rows = groups.sampler.rows()[0];
        // Scoring a large sample again for each new row of a frame would take quadratic time.
        let estimate = match *last {
            Some((estimate, then)) if estimate.method != Method::Exact && rows - then <= then / 256 => {
                return Output::scalar(groups.function, estimate);
            }
            _ => {
                let population = groups.populations.first().map(|population| population.check()).transpose()?;
                match groups.sampler.peek(population.map_or(rows, |population| population.non_null_rows(rows))) {
                    Tally::Exact(ndv) => Estimate::certain(ndv, Method::Exact),
                    Tally::Sampled(sample) => groups.estimator.estimate(&[*sample])?[0],
                }
            }
        };
        *last = Some((estimate, rows));
        Output::scalar(groups.function, estimate)
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let Self::Sampling(groups, _) = self else { return internal_err!("a window frame has no partial state") };
        let state = groups.state(EmitTo::All)?;
        groups.resize(1);
        state.iter().map(|column| ScalarValue::try_from_array(column, 0)).collect()
    }

    fn merge_batch(&mut self, state: &[ArrayRef]) -> Result<()> {
        let Self::Sampling(groups, last) = self else { return internal_err!("a window frame has no partial state") };
        *last = None;
        groups.merge(state, None);
        Ok(())
    }

    fn size(&self) -> usize {
        match self {
            Self::Sampling(groups, _) => groups.size(),
            Self::Running(frame) => frame.size(),
        }
    }
}
