//! Counting a table as all of it streams past.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::{StreamExt, TryStreamExt};
use rayon::prelude::*;

use super::target::Projection;
use crate::profile::{BatchSeeds, Count, Distinct, KeyKind, Limits, Quota, RowSampler, Sample, Tally, non_null_keys};
use crate::source::Table;
use crate::threads::off_runtime;

/// What to keep of a stream.
#[derive(Debug, Clone, Copy)]
pub(super) enum CountingMode {
    Values(Limits),
    Rows(Quota),
    /// All values while there are at most this many, and a sample of this many rows in case.
    ValuesUpTo(u64),
}

pub(super) enum Counted {
    /// With the non-null rows.
    All(Count, u64),
    Sampled(Box<Sample>),
}

struct Counter {
    values: Option<Distinct>,
    most_values: Option<u64>,
    sampler: Option<RowSampler>,
    non_null_rows: u64,
}

impl Counter {
    fn new(mode: CountingMode, kind: KeyKind, seed: u64) -> Self {
        let (limits, most_values, quota) = match mode {
            CountingMode::Values(limits) => (Some(limits), None, None),
            CountingMode::Rows(quota) => (None, None, Some(quota)),
            CountingMode::ValuesUpTo(rows) => (Some(Limits::EXACT), Some(rows), Some(Quota { share: 0.0, rows })),
        };
        let sampler = quota.map(|quota| RowSampler::new(quota, kind, Arc::new(BatchSeeds::new(seed))));
        Self { values: limits.map(Distinct::new), most_values, sampler, non_null_rows: 0 }
    }

    fn update(&mut self, projection: &Projection, target: usize, batch: &RecordBatch) -> Result<()> {
        let array = projection.values(target, batch)?;
        let rows = (array.len() - array.logical_null_count()) as u64;
        self.non_null_rows += rows;
        if let Some(values) = &mut self.values {
            values.add(&non_null_keys(&array)?, rows);
        }
        self.values.take_if(|values| {
            self.most_values.is_some_and(|most| !matches!(values.count(), Count::Exact(ndv) if ndv <= most))
        });
        self.sampler.as_mut().map_or(Ok(()), |sampler| Ok(sampler.update(&array, None, None)?))
    }

    fn allocated_bytes(&self) -> usize {
        self.values.as_ref().map_or(0, Distinct::allocated_bytes)
            + self.sampler.as_ref().map_or(0, RowSampler::allocated_bytes)
    }

    fn finish(self) -> Counted {
        let count = match (self.values, self.sampler) {
            (None, Some(mut sampler)) => match sampler.peek(self.non_null_rows) {
                Tally::Sampled(sample) => return Counted::Sampled(sample),
                Tally::Exact(ndv) => Count::Exact(ndv),
            },
            (values, _) => values.map_or(Count::Exact(0), |mut values| values.count()),
        };
        Counted::All(count, self.non_null_rows)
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
