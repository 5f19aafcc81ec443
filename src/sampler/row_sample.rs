//! A uniform sample of the rows, drawn as all of them stream past. It is for a request without groups.

use std::sync::Arc;

use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};
use rayon::prelude::*;

use super::full_scan::read_together;
use super::groups::Census;
use super::job::Job;
use super::ledger::{CellReport, Ledger};
use super::target::Projection;
use crate::profile::{BatchSeeds, Profile, Quota, RowSampler, Sample, Tally};
use crate::threads::off_runtime;

pub(super) async fn sample(job: &Arc<Job>, quota: Quota) -> Result<Ledger> {
    let draws: Vec<_> =
        read_together(job, job.all_targets()).into_iter().map(|targets| draw(job, targets, quota)).collect();
    let draws: Vec<_> = stream::iter(draws).buffered(8).try_collect().await?;
    let job = Arc::clone(job);
    off_runtime(move || {
        let mut ledger = Ledger::new(&job, Census::default());
        let mut places = Vec::new();
        let mut samples = Vec::new();
        for (rows, samplers) in draws {
            ledger.record_rows(0, rows);
            for (target, mut sampler) in samplers {
                let non_null_rows = sampler.rows().first().copied().unwrap_or(0);
                places.push((target, rows, non_null_rows));
                samples.push(match sampler.peek(non_null_rows) {
                    Tally::Sampled(sample) => Sample { ceiling: job.ceiling(target, &sample), ..*sample },
                    Tally::Exact(ndv) => Sample::of_rows(Profile::new([(1, ndv)]), ndv),
                });
            }
        }
        let estimates = job.settings.estimator.estimate(&samples)?;
        for (((target, rows, non_null_rows), sample), estimate) in places.into_iter().zip(samples).zip(estimates) {
            let rows_sampled = if sample.rows < sample.population_rows { sample.rows } else { non_null_rows };
            ledger.record(
                0,
                target,
                CellReport { rows_sampled, ..CellReport::of_every_row(estimate, rows, non_null_rows) },
            );
        }
        Ok(ledger)
    })
    .await
}

/// Returns the rows that pass the filter, and a sampler for each of `targets`.
async fn draw(job: &Job, targets: Vec<usize>, quota: Quota) -> Result<(u64, Vec<(usize, RowSampler)>)> {
    let projection = Arc::new(Projection::new(&job.request, &targets)?);
    let sampler = |target: usize| {
        let kind = job.request.targets[target].kind(&job.table.schema)?;
        Ok((target, RowSampler::new(quota, kind, Arc::new(BatchSeeds::new(job.settings.seed)))))
    };
    let mut samplers = targets.into_iter().map(sampler).collect::<Result<Vec<_>>>()?;
    let mut stream = job.table.stream(projection.columns.clone()).try_ready_chunks(2).boxed();
    let mut rows = 0;
    let memory = job.reservation();
    while let Some(batches) = stream.try_next().await.map_err(|failure| failure.1)? {
        let projection = Arc::clone(&projection);
        (samplers, rows) = off_runtime(move || {
            for batch in batches {
                let batch = projection.passing(&batch)?;
                rows += batch.num_rows() as u64;
                samplers.par_iter_mut().try_for_each(|(target, sampler)| -> Result<()> {
                    Ok(sampler.update(&projection.values(*target, &batch)?, None, None)?)
                })?;
            }
            Ok((samplers, rows))
        })
        .await?;
        memory.try_resize(samplers.iter().map(|(_, sampler)| sampler.allocated_bytes()).sum())?;
    }
    Ok((rows, samplers))
}
