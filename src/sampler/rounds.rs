//! From a table and a request to estimates: streams what must be streamed, and reads blocks of
//! the rest in rounds, scoring each round as one batch, until every column is settled.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryPool;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::block_reader::{BlockReader, Round};
use super::column_counter::ColumnCounter;
use super::counting::{CountingMode, count_stream};
use super::exchange::{CountedBlock, Received};
use super::request::{ColumnReport, Report, Request, SampleSize};
use super::strategy::Strategy;
use super::target::Projection;
use crate::estimator::{Estimate, Estimator, Method};
use crate::profile::{Quota, Sample, Tally};
use crate::source::{Granule, Table, Unseekable, signals};
use crate::threads::off_runtime;

#[derive(Debug, Clone)]
pub(crate) struct Sampler {
    pub sample_rows: u64,
    pub seed: u64,
    pub estimator: Estimator,
    pub pool: Arc<dyn MemoryPool>,
    /// Blocks that others have counted for the next request.
    pub received: Arc<Received>,
}

/// The answer for one target.
#[derive(Clone, Copy)]
struct ColumnEstimate {
    index: usize,
    estimate: Estimate,
    non_null_rows: u64,
    non_null_rows_are_estimated: bool,
    rows_sampled: u64,
    /// The estimate of the table's rows when the target was settled, if they are estimated.
    of_rows: Option<u64>,
}

enum Approach {
    Stream(CountingMode),
    Blocks { budget: u64 },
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
                self.read_all(table, request, CountingMode::AllValuesUpTo(self.sample_rows)).await
            }
            outcome => outcome,
        }
    }

    /// Fails where a table that seemed seekable turns out to need reading whole.
    pub async fn sample_cheaply(&self, table: &Table, request: &Request) -> Result<Report> {
        match self.approach(table, request) {
            Approach::Stream(mode) => self.read_all(table, request, mode).await,
            Approach::Blocks { budget } => self.read_blocks(table, request, budget).await,
        }
    }

    /// Counts one share of the blocks that [`Self::sample`] would read, so that a sampler that has
    /// received all of the shares gives the same answer without reading them.
    pub async fn count_share(
        &self,
        table: &Table,
        request: &Request,
        share: usize,
        shares: usize,
    ) -> Result<Vec<CountedBlock>> {
        let Approach::Blocks { budget } = self.approach(table, request) else { return Ok(Vec::new()) };
        let (strategy, mut blocks) = (Strategy::new(table, request, self.seed, &self.pool), Vec::new());
        for indices in column_batches(table, request) {
            let mut readers = strategy.readers(&indices, budget).await?;
            match try_join_all(readers.iter_mut().map(|reader| reader.count_share(share, shares))).await {
                Err(error) if signals::<Unseekable>(&error) => return Ok(Vec::new()),
                counted => blocks.extend(counted?.into_iter().flatten()),
            }
        }
        Ok(blocks)
    }

    fn approach(&self, table: &Table, request: &Request) -> Approach {
        let budget = match (request.size, table.rows()) {
            (SampleSize::Share(share), Some(rows)) => ((share * rows) as u64).max(SampleSize::FEWEST_ROWS),
            _ => self.sample_rows,
        };
        // An estimated size must not cost a table that fits the budget its exact count.
        let slack = if table.source.granule() == Granule::Line { 1.5 } else { 1.0 };
        let mode = match (request.size, table.rows()) {
            (SampleSize::Exact, _) => CountingMode::AllValues,
            (SampleSize::Rows(share), _) => CountingMode::Rows(Quota { share, rows: 2 }),
            (_, None) => CountingMode::AllValuesUpTo(budget),
            (SampleSize::Budget | SampleSize::ForPlanning | SampleSize::Share(_), Some(rows))
                if rows <= slack * budget as f64 =>
            {
                CountingMode::AllValues
            }
            (SampleSize::Budget | SampleSize::ForPlanning | SampleSize::Share(_), Some(rows))
                if table.source.granule() == Granule::Row =>
            {
                CountingMode::Rows(Quota { share: budget as f64 / rows, rows: budget / 2 })
            }
            (SampleSize::ForPlanning, _) => {
                return Approach::Blocks { budget: (budget / 8).max(budget.min(SampleSize::FEWEST_ROWS)) };
            }
            _ => return Approach::Blocks { budget },
        };
        Approach::Stream(mode)
    }

    async fn read_all(&self, table: &Table, request: &Request, mode: CountingMode) -> Result<Report> {
        let strategy = Strategy::new(table, request, self.seed, &self.pool);
        let count = async |indices: Vec<usize>| {
            let targets = || indices.iter().map(|&index| &request.targets[index]);
            let kinds = targets().map(|target| target.kind(&table.schema)).collect::<Result<_>>()?;
            let projection = Projection::new(targets(), request.filter.as_ref())?;
            let (rows, counted) =
                count_stream(table, projection, kinds, mode, self.seed, strategy.reservation()).await?;
            Ok::<_, datafusion::error::DataFusionError>((rows, indices.into_iter().zip(counted)))
        };
        let streams: Vec<_> =
            strategy.read_together((0..request.targets.len()).collect()).into_iter().map(count).collect();
        let streams: Vec<_> = stream::iter(streams).buffered(8).try_collect().await?;
        let rows = streams.first().map_or(table.rows().unwrap_or(0.0) as u64, |stream| stream.0);
        let (mut estimates, mut sampled) = (Vec::new(), Vec::new());
        for (index, counted) in streams.into_iter().flat_map(|stream| stream.1) {
            match counted.tally {
                Tally::Exact(ndv) => {
                    estimates.push(ColumnEstimate::certain(index, ndv, Method::Exact, counted.non_null_rows))
                }
                Tally::Sampled(sample) => sampled.push((index, *sample)),
            }
        }
        estimates.extend(self.score(&strategy, sampled).await?);
        Ok(report(rows, false, estimates))
    }

    async fn score(&self, strategy: &Strategy<'_>, sampled: Vec<(usize, Sample)>) -> Result<Vec<ColumnEstimate>> {
        let capped = sampled
            .into_iter()
            .map(|(index, sample)| (index, Sample { ceiling: strategy.ceiling(index, &sample), ..sample }));
        let (indices, samples): (Vec<_>, Vec<_>) = capped.unzip();
        let estimator = self.estimator.clone();
        off_runtime(move || {
            let scored = indices.into_iter().zip(&samples).zip(estimator.estimate(&samples)?);
            let column = |((index, sample), estimate): ((usize, &Sample), Estimate)| {
                // Blocks that hold no value do not prove that the column has none.
                let method = if sample.rows == 0 { Method::Blocks } else { estimate.method };
                ColumnEstimate {
                    index,
                    estimate: Estimate { method, ..estimate },
                    non_null_rows: sample.population_rows,
                    non_null_rows_are_estimated: false,
                    rows_sampled: sample.rows,
                    of_rows: None,
                }
            };
            Ok(scored.map(column).collect())
        })
        .await
    }

    async fn read_round(&self, strategy: &Strategy<'_>, reader: &mut BlockReader, budget: u64) -> Result<()> {
        while reader.read_round(&self.received).await? == Round::SetsRefuted {
            *reader = strategy.row_reader(vec![reader.open[0].index], budget).await?;
        }
        Ok(())
    }

    async fn read_blocks(&self, table: &Table, request: &Request, budget: u64) -> Result<Report> {
        let strategy = Strategy::new(table, request, self.seed, &self.pool);
        let rows_from_blocks = request.filter.is_some() || table.source.granule() == Granule::Line;
        let (mut rows, mut rows_are_estimated) = (
            table.rows().unwrap_or(0.0).round() as u64,
            table.source.size().is_some_and(|size| size.rows_are_estimated),
        );
        let mut estimates = Vec::new();
        for indices in column_batches(table, request) {
            let mut readers = strategy.readers(&indices, budget).await?;
            while !readers.is_empty() {
                let rounds: Vec<_> =
                    readers.iter_mut().map(|reader| self.read_round(&strategy, reader, budget)).collect();
                try_join_all(rounds).await?;
                let mut pending = Vec::new();
                for reader in &mut readers {
                    if rows_from_blocks {
                        (rows, rows_are_estimated) = (reader.estimated_rows(), reader.all_read().is_none());
                    }
                    pending.extend(
                        reader.open.iter().map(|counter| (counter.index, off_runtime(reader.sample_of(counter)))),
                    );
                }
                let (indices, samples): (Vec<_>, Vec<_>) = pending.into_iter().unzip();
                let sampled = indices.into_iter().zip(try_join_all(samples).await?).collect();
                let mut scored = self.score(&strategy, sampled).await?.into_iter();
                for reader in &mut readers {
                    for (counter, mut column) in std::mem::take(&mut reader.open).into_iter().zip(&mut scored) {
                        column.estimate.method = reader.all_read().unwrap_or(column.estimate.method);
                        if is_settled(request, budget, reader, &counter, &column) {
                            estimates.push(ColumnEstimate {
                                of_rows: rows_from_blocks.then(|| reader.estimated_rows()),
                                non_null_rows_are_estimated: reader.all_read().is_none()
                                    && (counter.known_rows.is_none() || rows_are_estimated),
                                ..column
                            })
                        } else {
                            reader.open.push(counter)
                        }
                    }
                }
                readers.retain(|reader| !reader.open.is_empty());
            }
        }
        Ok(report(rows, rows_are_estimated, estimates))
    }
}

fn is_settled(
    request: &Request,
    budget: u64,
    reader: &BlockReader,
    counter: &ColumnCounter,
    column: &ColumnEstimate,
) -> bool {
    // Where few rows pass the filter, reading goes on past the budget until enough have.
    let adequate = match request.filter {
        Some(_) => column.rows_sampled >= budget / 16 && counter.share_error() <= 0.1,
        None => column.rows_sampled > 0 || column.non_null_rows == 0,
    };
    let narrow = match (request.size, column.estimate.low, column.estimate.high) {
        (SampleSize::Budget, Some(low @ 1..), Some(high)) => high - low <= 1 + low / 10,
        (SampleSize::ForPlanning, Some(low @ 1..), Some(high)) => high / 3 <= low,
        _ => false,
    };
    reader.picker.left() == 0 || (adequate && (narrow || reader.plan_is_done()))
}

impl ColumnEstimate {
    fn certain(index: usize, ndv: u64, method: Method, non_null_rows: u64) -> Self {
        Self {
            index,
            estimate: Estimate::certain(ndv, method),
            non_null_rows,
            non_null_rows_are_estimated: false,
            rows_sampled: non_null_rows,
            of_rows: None,
        }
    }
}

fn report(rows: u64, rows_are_estimated: bool, mut estimates: Vec<ColumnEstimate>) -> Report {
    estimates.sort_unstable_by_key(|column| column.index);
    let column =
        |ColumnEstimate { estimate, non_null_rows, non_null_rows_are_estimated, rows_sampled, of_rows, .. }| {
            // The estimate of the rows may have moved since the column was settled.
            let non_null_rows = of_rows
                .map_or(non_null_rows, |then| (non_null_rows as f64 / then.max(1) as f64 * rows as f64).round() as u64)
                .min(rows);
            let most = |count: u64| count.min(non_null_rows.max(rows_sampled));
            let estimate = Estimate {
                ndv: most(estimate.ndv),
                low: estimate.low.map(most),
                high: estimate.high.map(most),
                ..estimate
            };
            ColumnReport {
                estimate,
                nulls: rows.saturating_sub(non_null_rows),
                nulls_are_estimated: non_null_rows_are_estimated,
                rows_sampled,
            }
        };
    Report { rows, rows_are_estimated, columns: estimates.into_iter().map(column).collect() }
}
