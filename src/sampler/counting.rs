//! Counting a table as all of it streams past.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::{StreamExt, TryStreamExt};
use rayon::prelude::*;

use super::target::Projection;
use crate::profile::{BatchSeeds, KeyKind, KeySet, Quota, RowSampler, Tally, non_null_keys};
use crate::source::Table;
use crate::threads::off_runtime;

/// What to keep of a stream.
#[derive(Debug, Clone, Copy)]
pub(super) enum CountingMode {
    AllValues,
    Rows(Quota),
    /// All values while there are at most this many, and a sample of this many rows in case.
    AllValuesUpTo(u64),
}

pub(super) struct Counted {
    pub tally: Tally,
    pub non_null_rows: u64,
}

struct Counter {
    values: Option<KeySet>,
    most_values: u64,
    sampler: Option<RowSampler>,
    non_null_rows: u64,
}

impl Counter {
    fn new(mode: CountingMode, kind: KeyKind, seed: u64) -> Self {
        let (most_values, quota) = match mode {
            CountingMode::AllValues => (u64::MAX, None),
            CountingMode::Rows(quota) => (0, Some(quota)),
            CountingMode::AllValuesUpTo(rows) => (rows, Some(Quota { share: 0.0, rows })),
        };
        let sampler = quota.map(|quota| RowSampler::new(quota, kind, Arc::new(BatchSeeds::new(seed))));
        Self { values: (most_values > 0).then(KeySet::default), most_values, sampler, non_null_rows: 0 }
    }

    fn update(&mut self, projection: &Projection, target: usize, batch: &RecordBatch) -> Result<()> {
        let array = projection.values(target, batch)?;
        self.non_null_rows += (array.len() - array.logical_null_count()) as u64;
        if let Some(values) = &mut self.values {
            values.extend(&non_null_keys(&array)?);
        }
        self.values.take_if(|values| values.len() > self.most_values);
        self.sampler.as_mut().map_or(Ok(()), |sampler| Ok(sampler.update(&array, None, None)?))
    }

    fn allocated_bytes(&self) -> usize {
        self.values.as_ref().map_or(0, KeySet::allocated_bytes)
            + self.sampler.as_ref().map_or(0, RowSampler::allocated_bytes)
    }

    fn finish(self) -> Counted {
        let tally = match (self.values, self.sampler) {
            (None, Some(mut sampler)) => sampler.peek(self.non_null_rows),
            (values, _) => Tally::Exact(values.map_or(0, |values| values.len())),
        };
        Counted { tally, non_null_rows: self.non_null_rows }
    }
}

/// Returns the rows that pass the filter, and a count for each of the projection's targets.
pub(super) async fn count_stream(
    table: &Table,
    projection: Projection,
    kinds: Vec<KeyKind>,
    mode: CountingMode,
    seed: u64,
    memory: MemoryReservation,
) -> Result<(u64, Vec<Counted>)> {
    let mut stream = table.stream(projection.columns.clone()).try_ready_chunks(2).boxed();
    let mut counters: Vec<_> = kinds.into_iter().map(|kind| Counter::new(mode, kind, seed)).collect();
    let (projection, mut rows) = (Arc::new(projection), 0);
    while let Some(batches) = stream.try_next().await.map_err(|failure| failure.1)? {
        let projection = Arc::clone(&projection);
        (counters, rows) = off_runtime(move || {
            for batch in batches {
                let batch = projection.passing(&batch)?;
                rows += batch.num_rows() as u64;
                match &mut counters[..] {
                    [only] => only.update(&projection, 0, &batch)?,
                    all => all
                        .par_iter_mut()
                        .enumerate()
                        .try_for_each(|(target, counter)| counter.update(&projection, target, &batch))?,
                }
            }
            Ok((counters, rows))
        })
        .await?;
        memory.try_resize(counters.iter().map(Counter::allocated_bytes).sum())?;
    }
    off_runtime(move || Ok((rows, counters.into_iter().map(Counter::finish).collect()))).await
}
