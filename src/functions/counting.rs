//! The aggregates over rows that stream past, where every row is counted.

use datafusion::arrow::array::{ArrayRef, BooleanArray};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{Accumulator, EmitTo, GroupsAccumulator};

use super::function::Function;
use super::output::Output;
use crate::profile::{Distinct, DistinctGroups, Limits, non_null_keys};

#[derive(Debug)]
pub(super) struct CountedGroups {
    function: Function,
    counts: DistinctGroups,
}

impl CountedGroups {
    pub fn new(function: Function, limits: Limits) -> Self {
        Self { function, counts: DistinctGroups::new(limits) }
    }

    fn emitted(&self, emit_to: EmitTo) -> usize {
        if let EmitTo::First(groups) = emit_to { groups } else { self.counts.len() }
    }
}

impl GroupsAccumulator for CountedGroups {
    fn update_batch(
        &mut self,
        arguments: &[ArrayRef],
        groups: &[usize],
        filter: Option<&BooleanArray>,
        total_groups: usize,
    ) -> Result<()> {
        self.counts.resize(total_groups);
        Ok(self.counts.update(&arguments[0], groups, filter)?)
    }

    fn merge_batch(&mut self, state: &[ArrayRef], groups: &[usize], total_groups: usize) -> Result<()> {
        self.counts.resize(total_groups);
        self.counts.merge(state, groups);
        Ok(())
    }

    fn state(&mut self, emit_to: EmitTo) -> Result<Vec<ArrayRef>> {
        Ok(self.counts.take_state(self.emitted(emit_to)))
    }

    fn convert_to_state(&self, arguments: &[ArrayRef], filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        Ok(DistinctGroups::state_of_rows(&arguments[0], filter)?)
    }

    fn evaluate(&mut self, emit_to: EmitTo) -> Result<ArrayRef> {
        let groups = self.emitted(emit_to);
        let mut output = Output::new(self.function, groups);
        self.counts.finish(groups).enumerate().for_each(|(group, count)| output.set(group, count.into()));
        Ok(output.finish())
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.counts.allocated_bytes()
    }
}

/// The one group of an ungrouped aggregate, or a window frame that only grows.
#[derive(Debug)]
pub(super) struct CountedValue {
    function: Function,
    limits: Limits,
    count: Distinct,
}

impl CountedValue {
    pub fn new(function: Function, limits: Limits) -> Self {
        Self { function, limits, count: Distinct::new(limits) }
    }
}

impl Accumulator for CountedValue {
    fn update_batch(&mut self, arguments: &[ArrayRef]) -> Result<()> {
        let keys = non_null_keys(&arguments[0])?;
        self.count.add(&keys, keys.len() as u64);
        Ok(())
    }

    fn evaluate(&mut self) -> Result<ScalarValue> {
        Output::scalar(self.function, self.count.count().into())
    }

    fn state(&mut self) -> Result<Vec<ScalarValue>> {
        let state = DistinctGroups::state_of(std::mem::replace(&mut self.count, Distinct::new(self.limits)));
        state.iter().map(|column| ScalarValue::try_from_array(column, 0)).collect()
    }

    fn merge_batch(&mut self, state: &[ArrayRef]) -> Result<()> {
        for (rows, keys, sketch) in DistinctGroups::read_state(state) {
            sketch.inspect(|registers| self.count.add_sketch(registers, 0));
            self.count.add(keys, rows);
        }
        Ok(())
    }

    fn size(&self) -> usize {
        size_of::<Self>() + self.count.allocated_bytes()
    }
}
