//! Giving each row the number of its group.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, new_empty_array};
use datafusion::arrow::compute::concat_batches;
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::physical_expr::PhysicalExpr;
use hashbrown::HashTable;
use parking_lot::Mutex;

use crate::profile::group_keys;
use crate::random::mix;
use crate::sampler::request::{Report, Request, Settings};
use crate::sampler::target::{Projection, Target};
use crate::source::{Alignment, Table};

#[derive(Debug, Clone)]
pub(crate) struct GroupRequest {
    pub keys: Vec<Arc<dyn PhysicalExpr>>,
    /// What to count in each group. Rows that fail its filter are in none.
    pub counted: Request,
}

/// A request at work on a table.
pub(super) struct Grouping {
    pub table: Table,
    pub request: GroupRequest,
    pub settings: Settings,
    known: Mutex<Known>,
    memory: MemoryReservation,
}

/// Groups are numbered as they are met, which depends on the threads. No estimate depends on the numbers.
#[derive(Default)]
struct Known {
    numbers: HashTable<(u64, usize)>,
    values: Vec<Vec<ScalarValue>>,
}

impl Grouping {
    pub fn new(table: &Table, request: &GroupRequest, settings: &Settings) -> Self {
        let memory = MemoryConsumer::new("distinct-value sample of each group").register(&settings.pool);
        Self {
            table: table.clone(),
            request: request.clone(),
            settings: settings.clone(),
            known: Mutex::default(),
            memory,
        }
    }

    pub fn reservation(&self) -> MemoryReservation {
        self.memory.new_empty()
    }

    /// Its targets are the keys, and then perhaps those that are counted.
    pub fn projection(&self, with_counted: bool) -> Result<Projection> {
        let keys = Vec::from_iter(self.request.keys.iter().map(|key| Target(vec![Arc::clone(key)])));
        let counted = self.request.counted.targets.iter().filter(|_| with_counted);
        Projection::new(keys.iter().chain(counted), self.request.counted.filter.as_ref())
    }

    pub async fn read(&self, rows: Range<u64>, columns: &[usize]) -> Result<Vec<RecordBatch>> {
        Ok(self.table.source.read(rows, columns, Alignment::Exact).await?.batches)
    }

    /// The same as one batch. A part in memory may be many.
    pub async fn read_together(&self, rows: Range<u64>, columns: &[usize]) -> Result<RecordBatch> {
        let batches = self.read(rows, columns).await?;
        match &batches[..] {
            [only] => Ok(only.clone()),
            _ => Ok(concat_batches(&Arc::new(self.table.schema.project(columns)?), &batches)?),
        }
    }

    /// The groups that have been met.
    pub fn len(&self) -> usize {
        self.known.lock().values.len()
    }

    /// The rows of `batch` that pass the filter, and the group of each.
    pub fn assign(&self, projection: &Projection, batch: &RecordBatch) -> Result<(RecordBatch, Vec<usize>)> {
        let batch = projection.passing(batch)?;
        let keys =
            (0..self.request.keys.len()).map(|key| projection.values(key, &batch)).collect::<Result<Vec<_>>>()?;
        let (mut met, mut groups) = (HashTable::<(u64, usize)>::new(), Vec::with_capacity(batch.num_rows()));
        for run in group_keys(&keys, batch.num_rows())?.chunk_by(|a, b| a == b) {
            let group = match met.find(mix(run[0]), |known| known.0 == run[0]) {
                Some(known) => known.1,
                None => {
                    let group = self.number(run[0], &keys, groups.len())?;
                    met.insert_unique(mix(run[0]), (run[0], group), |known| mix(known.0)).get().1
                }
            };
            groups.resize(groups.len() + run.len(), group);
        }
        Ok((batch, groups))
    }

    fn number(&self, hash: u64, keys: &[ArrayRef], row: usize) -> Result<usize> {
        let Known { numbers, values } = &mut *self.known.lock();
        if let Some(known) = numbers.find(mix(hash), |known| known.0 == hash) {
            return Ok(known.1);
        }
        let key = keys
            .iter()
            .map(|key| Ok(ScalarValue::try_from_array(key, row)?.compacted()))
            .collect::<Result<Vec<_>>>()?;
        self.memory.try_grow(ScalarValue::size_of_vec(&key) + 32)?;
        numbers.insert_unique(mix(hash), (hash, values.len()), |known| mix(known.0));
        values.push(key);
        Ok(values.len() - 1)
    }

    /// From reports by group number: the groups' keys, and the reports, in the order of the keys.
    pub fn in_order(&self, mut reports: Vec<(usize, Report)>) -> Result<(Vec<ArrayRef>, Vec<Report>)> {
        let values = &self.known.lock().values;
        reports.sort_by(|a, b| values[a.0].partial_cmp(&values[b.0]).unwrap_or(std::cmp::Ordering::Equal));
        let column = |(place, key): (usize, &Arc<dyn PhysicalExpr>)| match reports.is_empty() {
            true => Ok(new_empty_array(&key.data_type(&self.table.schema)?)),
            false => ScalarValue::iter_to_array(reports.iter().map(|(group, _)| values[*group][place].clone())),
        };
        let keys = self.request.keys.iter().enumerate().map(column).collect::<Result<_>>()?;
        Ok((keys, reports.into_iter().map(|(_, report)| report).collect()))
    }
}

/// How many of `groups` are each group, in ascending order of group.
pub(super) fn tally(groups: &[usize]) -> Vec<(usize, u64)> {
    let mut counts = vec![0; groups.iter().max().map_or(0, |most| most + 1)];
    groups.iter().for_each(|&group| counts[group] += 1);
    counts.into_iter().enumerate().filter(|count| count.1 > 0).collect()
}
