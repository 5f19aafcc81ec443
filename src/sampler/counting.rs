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
}

pub(super) enum Counted {
    /// With the non-null rows.
    All(Count, u64),
    Sampled(Box<Sample>),
}

enum Counter {
    Values(Distinct),
    Rows(Box<RowSampler>),
}

impl Counter {
    fn new(mode: CountingMode, kind: KeyKind, seed: u64) -> Self {
        match mode {
            CountingMode::Values(limits) => Self::Values(Distinct::new(limits)),
            CountingMode::Rows(quota) => {
                Self::Rows(Box::new(RowSampler::new(quota, kind, Arc::new(BatchSeeds::new(seed)))))
            }
        }
    }

    fn update(&mut self, projection: &Projection, target: usize, batch: &RecordBatch) -> Result<()> {
        let array = projection.values(target, batch)?;
        match self {
            Self::Values(values) => {
                values.add(&non_null_keys(&array)?, (array.len() - array.logical_null_count()) as u64)
            }
            Self::Rows(sampler) => sampler.update(&array, None, None)?,
        }
        Ok(())
    }

    fn allocated_bytes(&self) -> usize {
        match self {
            Self::Values(values) => values.allocated_bytes(),
            Self::Rows(sampler) => sampler.allocated_bytes(),
        }
    }

    fn finish(self) -> Counted {
        match self {
            Self::Values(values) => {
                let rows = values.rows();
                Counted::All(values.into_count(), rows)
            }
            Self::Rows(mut sampler) => {
                let rows = sampler.rows().first().copied().unwrap_or(0);
                match sampler.peek(rows) {
                    Tally::Sampled(sample) => Counted::Sampled(sample),
                    Tally::Exact(ndv) => Counted::All(Count::Exact(ndv), rows),
                }
            }
        }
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
