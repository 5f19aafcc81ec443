//! The groups of a request: numbering them, finding them all, and judging whether to sample them.

mod census;
mod forecast;
mod key_columns;

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use parking_lot::Mutex;

pub(super) use census::{Census, Share};
pub(super) use forecast::Forecast;

use super::request::Request;
use super::target::{Expression, Projection};
use crate::profile::group_keys;

/// Numbers groups as they are met, which depends on the threads. No estimate depends on the numbers.
pub(super) struct Groups {
    /// Of the keys. A dictionary is unpacked, as its indexes may be too narrow for all of the groups.
    schema: SchemaRef,
    /// By grouping set: the number of its only group, if it is a total.
    totals: Vec<Option<usize>>,
    known: Mutex<Known>,
}

struct Known {
    values: Box<dyn GroupValues>,
    /// Of each group's key.
    hashes: Vec<u64>,
    memory: MemoryReservation,
}

/// The group that each row of a batch is in, within one grouping set.
pub(super) enum Membership {
    All(usize),
    Each(Vec<usize>),
}

impl Membership {
    /// Adds one to the count of the group of each of `rows`.
    pub fn add_to(&self, counts: &mut [u64], rows: impl Iterator<Item = usize>) {
        match self {
            Self::All(group) => counts[*group] += rows.count() as u64,
            Self::Each(groups) => rows.for_each(|row| counts[groups[row]] += 1),
        }
    }
}

impl Groups {
    pub fn new(request: &Request, table: &Schema, memory: MemoryReservation) -> Result<Self> {
        let field = |key: &Expression| {
            let data_type = match key.data_type(table)? {
                DataType::Dictionary(_, values) => *values,
                plain => plain,
            };
            Ok(Field::new("key", data_type, true))
        };
        let schema = Arc::new(Schema::new(request.sets[0].keys.iter().map(field).collect::<Result<Vec<_>>>()?));
        let known =
            Known { values: new_group_values(Arc::clone(&schema), &GroupOrdering::None)?, hashes: Vec::new(), memory };
        let mut groups = Self { schema, totals: Vec::new(), known: Mutex::new(known) };
        let options = RecordBatchOptions::new().with_row_count(Some(1));
        let one_row = RecordBatch::try_new_with_options(Arc::new(Schema::empty()), Vec::new(), &options)?;
        for set in &request.sets {
            let keys = set.keys.iter().map(|key| key.evaluate(&one_row)?.into_array(1));
            let total = match set.is_total {
                true => Some(groups.number(&groups.unpacked(keys.collect::<Result<_>>()?)?)?[0]),
                false => None,
            };
            groups.totals.push(total);
        }
        Ok(groups)
    }

    /// The groups that have been met.
    pub fn len(&self) -> usize {
        self.known.lock().hashes.len()
    }

    pub fn is_total(&self, group: usize) -> bool {
        self.totals.contains(&Some(group))
    }

    /// For putting groups in an order that is the same on any threads.
    pub fn hash(&self, group: usize) -> u64 {
        self.known.lock().hashes[group]
    }

    /// For each grouping set, the groups of the rows of `batch`, which have passed the filter.
    pub fn assign(&self, projection: &Projection, batch: &RecordBatch) -> Result<Vec<Membership>> {
        let in_set = |(set, total): (usize, &Option<usize>)| {
            if let Some(group) = *total {
                return Ok(Membership::All(group));
            }
            let mut groups = Vec::new();
            if batch.num_rows() > 0 {
                // Each batch finds its own groups first, so that threads seldom wait for each other.
                let mut own = new_group_values(Arc::clone(&self.schema), &GroupOrdering::None)?;
                own.intern(&self.unpacked(projection.keys(set, batch)?)?, &mut groups)?;
                match &self.number(&own.emit(EmitTo::All)?)?[..] {
                    &[only] => return Ok(Membership::All(only)),
                    numbers => groups.iter_mut().for_each(|group| *group = numbers[*group]),
                }
            }
            Ok(Membership::Each(groups))
        };
        self.totals.iter().enumerate().map(in_set).collect()
    }

    fn unpacked(&self, keys: Vec<ArrayRef>) -> Result<Vec<ArrayRef>> {
        let unpack = |(key, field): (ArrayRef, &Arc<Field>)| match key.data_type() == field.data_type() {
            true => Ok(key),
            false => Ok(cast(&key, field.data_type())?),
        };
        keys.into_iter().zip(self.schema.fields()).map(unpack).collect()
    }

    /// The number of each of `keys`, which are all different.
    fn number(&self, keys: &[ArrayRef]) -> Result<Vec<usize>> {
        let mut numbers = vec![0];
        let hashes = group_keys(keys, keys.first().map_or(1, |key| key.len()))?;
        let known = &mut *self.known.lock();
        if !keys.is_empty() {
            known.values.intern(keys, &mut numbers)?;
            known.memory.try_resize(known.values.size() + size_of_val(&known.hashes[..]))?;
        }
        known.hashes.resize(known.values.len().max(1), 0);
        numbers.iter().zip(hashes).for_each(|(&group, hash)| known.hashes[group] = hash);
        Ok(numbers)
    }

    /// A row for each group, by number. No group can be numbered afterwards.
    pub fn take_keys(&self) -> Result<Vec<ArrayRef>> {
        if self.schema.fields().is_empty() || self.len() == 0 {
            return Ok(RecordBatch::new_empty(Arc::clone(&self.schema)).columns().to_vec());
        }
        self.known.lock().values.emit(EmitTo::All)
    }

    /// The rows of each group that has some in `batch`. If the batch has a
    /// column more than the projection, that says how many rows each of its rows stands for.
    fn tally(&self, projection: &Projection, batch: &RecordBatch) -> Result<Vec<(usize, u64)>> {
        let batch = projection.passing(batch)?;
        let weights =
            batch.columns().get(projection.columns.len()).map(|column| column.as_primitive::<UInt64Type>().values());
        let mut tally = Vec::new();
        for membership in self.assign(projection, &batch)? {
            match membership {
                Membership::All(group) => {
                    tally.push((group, weights.map_or(batch.num_rows() as u64, |weights| weights.iter().sum())));
                }
                Membership::Each(groups) => {
                    let mut rows = vec![0; groups.iter().max().map_or(0, |max| max + 1)];
                    (0..groups.len()).for_each(|row| rows[groups[row]] += weights.map_or(1, |weights| weights[row]));
                    tally.extend(rows.into_iter().enumerate());
                }
            }
        }
        tally.retain(|&(_, rows)| rows > 0);
        Ok(tally)
    }
}
