//! From a table and a request to estimates: streams what must be streamed, and reads blocks of the rest.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::counting::{Counted, CountingMode, count_stream};
use super::exchange::CountedBlock;
use super::plan::{Outcome, carry_out};
use super::request::{ColumnEstimate, Report, Request, SampleSize, Settings};
use super::strategy::Strategy;
use super::target::Projection;
use crate::estimator::{Estimate, Method};
use crate::profile::{Limits, Quota, Sample, non_null_keys};
use crate::source::{Granule, Table, Unseekable, signals};
use crate::threads::{off_runtime, thread_count};

#[derive(Debug, Clone)]
pub(crate) struct Sampler {
    pub settings: Settings,
}

/// The targets that are sampled at one time. That bounds the counts held for a very wide
/// table whose columns are stored apart; otherwise each block would have to be parsed again.
fn column_batches(table: &Table, request: &Request) -> Vec<Vec<usize>> {
    let at_once = if table.source.granule() == Granule::Page { 64 } else { usize::MAX };
    Vec::from_iter(0..request.targets.len()).chunks(at_once).map(<[usize]>::to_vec).collect()
}

impl Sampler {
    pub async fn sample(&self, table: &Table, request: &Request) -> Result<Report> {
        match self.sample_cheaply(table, request).await {
            Err(error) if signals::<Unseekable>(&error) => {
                let (table, request) = &request.narrowed(table)?;
                let strategy = self.strategy(table, request);
                read_all(&strategy, for_a_stream(&strategy)).await
            }
            outcome => outcome,
        }
    }

    /// Fails where a table that seemed seekable turns out to need reading whole.
    pub async fn sample_cheaply(&self, table: &Table, request: &Request) -> Result<Report> {
        let (table, request) = &request.narrowed(table)?;
        let strategy = self.strategy(table, request);
        match counting_mode(&strategy) {
            Some(mode) => read_all(&strategy, mode).await,
            None => read_blocks(&strategy).await,
        }
    }

    /// Counts one share of the blocks that [`Self::sample`] plans to read, so that a sampler that has
    /// received all of the shares gives the same answer without reading them.
    pub async fn count_share(
        &self,
        table: &Table,
        request: &Request,
        share: usize,
        shares: usize,
    ) -> Result<Vec<CountedBlock>> {
        let (table, request) = &request.narrowed(table)?;
        let (strategy, mut blocks) = (self.strategy(table, request), Vec::new());
        for indices in column_batches(table, request).into_iter().filter(|_| counting_mode(&strategy).is_none()) {
            let mut readers = Vec::from_iter(strategy.plans(&indices).await?.into_iter().flat_map(|plan| plan.readers));
            match try_join_all(readers.iter_mut().map(|reader| reader.count_share(share, shares))).await {
                Err(error) if signals::<Unseekable>(&error) => return Ok(Vec::new()),
                counted => blocks.extend(counted?.into_iter().flatten()),
            }
        }
        Ok(blocks)
    }

    fn strategy<'a>(&'a self, table: &'a Table, request: &'a Request) -> Strategy<'a> {
        let (sample_rows, fewest) = (self.settings.sample_rows, SampleSize::FEWEST_ROWS);
        let budget = match (request.size, table.rows()) {
            (SampleSize::Share(share), Some(rows)) => ((share * rows) as u64).max(fewest),
            (SampleSize::ForPlanning, Some(rows))
                if table.source.granule() != Granule::Row && !fits(table, rows, sample_rows) =>
            {
                (sample_rows / 8).max(sample_rows.min(fewest))
            }
            _ => sample_rows,
        };
        Strategy { table, request, settings: &self.settings, budget }
    }
}

/// An estimated size must not cost a table that fits the budget its exact count.
fn fits(table: &Table, rows: f64, budget: u64) -> bool {
    rows <= budget as f64 * if table.source.granule() == Granule::Line { 1.5 } else { 1.0 }
}

/// Where every row streams past, none is thrown away. As many values as the budget has rows stay exact.
fn for_a_stream(&Strategy { request, settings, budget, .. }: &Strategy) -> CountingMode {
    CountingMode::Values(Limits::new(budget, request.max_error(settings)).exact_up_to(budget))
}

/// What to keep of a table whose rows all stream past. `None` if blocks are read instead.
fn counting_mode(strategy: &Strategy) -> Option<CountingMode> {
    let &Strategy { table, request, settings, budget } = strategy;
    Some(match (request.size, table.rows()) {
        (SampleSize::Exact, _) => CountingMode::Values(Limits::EXACT),
        (SampleSize::Rows(share), _) => CountingMode::Rows(Quota { share, rows: 2 }),
        (_, None) => for_a_stream(strategy),
        (SampleSize::Blocks { .. }, _) => return None,
        (_, Some(rows)) if fits(table, rows, budget) => CountingMode::Values(Limits::EXACT),
        _ if table.source.granule() != Granule::Row => return None,
        _ if request.max_error(settings).is_some() => for_a_stream(strategy),
        (_, Some(rows)) => CountingMode::Rows(Quota { share: budget as f64 / rows, rows: budget / 2 }),
    })
}

async fn read_all(strategy: &Strategy<'_>, mode: CountingMode) -> Result<Report> {
    let &Strategy { table, request, settings, .. } = strategy;
    let count = async |indices: Vec<usize>| {
        let targets = || indices.iter().map(|&index| &request.targets[index]);
        let kinds = targets().map(|target| target.kind(&table.schema)).collect::<Result<_>>()?;
        let projection = Projection::new(targets(), request.filter.as_ref())?;
        let (rows, counted) =
            count_stream(table, projection, kinds, mode, settings.seed, strategy.reservation()).await?;
        Ok::<_, datafusion::error::DataFusionError>((rows, indices.into_iter().zip(counted)))
    };
    let streams: Vec<_> = strategy.read_together((0..request.targets.len()).collect()).into_iter().map(count).collect();
    let streams: Vec<_> = stream::iter(streams).buffered(8).try_collect().await?;
    let rows = streams.first().map_or(table.rows().unwrap_or(0.0) as u64, |stream| stream.0);
    let (mut columns, mut indices, mut samples) = (Vec::new(), Vec::new(), Vec::new());
    for (index, counted) in streams.into_iter().flat_map(|stream| stream.1) {
        match counted {
            Counted::All(count, rows) => columns.push(ColumnEstimate::of_every_row(index, count.into(), rows)),
            Counted::Sampled(sample) => {
                indices.push(index);
                samples.push(Sample { ceiling: strategy.ceiling(index, &sample), ..*sample });
            }
        }
    }
    let (samples, estimator) = (Arc::new(samples), settings.estimator.clone());
    let scored = Arc::clone(&samples);
    let estimates = off_runtime(move || Ok(estimator.estimate(&scored)?)).await?;
    for ((index, sample), estimate) in indices.into_iter().zip(samples.iter()).zip(estimates) {
        columns.push(ColumnEstimate {
            rows_sampled: sample.rows,
            ..ColumnEstimate::of_every_row(index, estimate, sample.population_rows)
        });
    }
    Ok(Report::new(rows, false, columns))
}

/// The count of a column whose values the source knows, such as a partition column's from a log.
fn from_all_values(strategy: &Strategy<'_>, index: usize) -> Result<Option<ColumnEstimate>> {
    let may_ask = strategy.is_free_to_choose() && strategy.request.filter.is_none();
    let column = strategy.request.targets[index].as_column().filter(|_| may_ask);
    let Some(listed) = column.and_then(|column| strategy.table.source.all_values(column)) else { return Ok(None) };
    let mut keys = HashSet::new();
    for batch in &listed.batches {
        keys.extend(non_null_keys(batch.column(0))?);
    }
    let estimate = Estimate::certain(keys.len() as u64, Method::Dictionary);
    Ok(listed.set_of_rows.map(|rows| ColumnEstimate::of_every_row(index, estimate, rows)))
}

async fn read_blocks(strategy: &Strategy<'_>) -> Result<Report> {
    let mut rows = (strategy.table.rows().unwrap_or(0.0).round() as u64, strategy.size().rows_are_estimated);
    let mut estimates = Vec::new();
    for indices in column_batches(strategy.table, strategy.request) {
        let mut unlisted = Vec::new();
        for index in indices {
            match from_all_values(strategy, index)? {
                Some(estimate) => estimates.push(estimate),
                None => unlisted.push(index),
            }
        }
        let mut plans = strategy.plans(&unlisted).await?;
        // The heaviest go first, so that no core waits for one at the end.
        plans.sort_by_cached_key(|plan| {
            let evidence = strategy.evidence(plan.readers[0].open[0].index);
            Reverse(evidence.and_then(|evidence| evidence.chunks.first().map(|chunk| chunk.bytes)))
        });
        // Locally, more than keep the cores busy would only hold more counts in memory.
        let at_once = if strategy.table.source.is_remote() { plans.len().max(1) } else { 2 * thread_count() };
        let work: Vec<_> = plans.into_iter().map(|plan| carry_out(strategy, plan)).collect();
        let outcomes: Vec<_> = stream::iter(work).buffer_unordered(at_once).try_collect().await?;
        for Outcome { columns, counted_rows } in outcomes {
            estimates.extend(columns);
            rows = counted_rows.unwrap_or(rows);
        }
    }
    Ok(Report::new(rows.0, rows.1, estimates))
}
