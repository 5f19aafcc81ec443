//! Carrying out a plan: sampling its strata, joining their estimates, and counting in full what a
//! sample cannot settle.

use std::sync::Arc;

use datafusion::common::Result;
use futures::future::try_join_all;

use super::full_count::FullCount;
use super::request::ColumnEstimate;
use super::rounds::{Sampled, Settled, sample_in_rounds};
use super::strata::combined;
use super::strategy::{Plan, Strategy};
use super::survey::Stratum;
use crate::estimator::{Estimate, Method};
use crate::profile::Limits;
use crate::source::Granule;
use crate::threads::off_runtime;

pub(super) struct Outcome {
    pub columns: Vec<ColumnEstimate>,
    /// The table's rows and whether they are estimated, where only its blocks can tell.
    pub counted_rows: Option<(u64, bool)>,
}

pub(super) async fn carry_out(strategy: &Strategy<'_>, Plan { readers, copies }: Plan) -> Result<Outcome> {
    let sampling: Vec<_> = readers.into_iter().map(|reader| sample_in_rounds(strategy, reader)).collect();
    let strata = try_join_all(sampling).await?;
    let counts_rows = strategy.request.filter.is_some() || strategy.table.source.granule() == Granule::Line;
    let (first, max_error) = (&strata[0].reader, strategy.request.max_error(strategy.settings));
    let mut outcome = Outcome {
        columns: Vec::new(),
        counted_rows: counts_rows.then(|| (first.estimated_rows(), first.all_read().is_none())),
    };
    let mut unsettled = Vec::new();
    for place in 0..strata[0].targets.len() {
        let of_target = Vec::from_iter(strata.iter().map(|stratum| &stratum.targets[place]));
        let column = joined(strategy, &of_target, &copies, counts_rows).await?;
        // Targets that share their blocks were each held to the error as they were settled.
        let is_too_wide = (strata.len() > 1 || !copies.is_empty())
            && max_error.is_some_and(|error| !column.estimate.is_within(error));
        if is_too_wide || of_target.iter().any(|target| target.needs_full_count) {
            unsettled.push(place);
        } else {
            outcome.columns.push(column);
        }
    }
    if !unsettled.is_empty() {
        let (columns, rows) = count_in_full(strategy, &strata, copies, &unsettled).await?;
        outcome.columns.extend(columns);
        outcome.counted_rows = counts_rows.then_some((rows, false));
    }
    Ok(outcome)
}

/// One target's estimate, from that of each stratum.
async fn joined(
    strategy: &Strategy<'_>,
    strata: &[&Settled],
    copies: &[usize],
    counts_rows: bool,
) -> Result<ColumnEstimate> {
    let (index, all) =
        (strata[0].column.counter.index, Vec::from_iter(strata.iter().map(|stratum| stratum.column.clone())));
    let (rows_sampled, rows) =
        all.iter().fold((0, 0), |sum, stratum| (sum.0 + stratum.sample.rows, sum.1 + stratum.sample.population_rows));
    let ceiling = all.iter().map(|stratum| stratum.sample.ceiling).max().unwrap_or(u64::MAX);
    let mut estimate = match &all[..] {
        [only] => only.estimate,
        _ => off_runtime(move || combined(all)).await?,
    };
    if !copies.is_empty() {
        // The copies were compared only in part.
        let high = estimate.high.map(|high| high.max(estimate.ndv + 1 + estimate.ndv / 1000));
        estimate = Estimate { high, method: Method::Blocks, ..estimate };
    }
    if estimate.method == Method::Blocks {
        let capped = |count: u64| count.min(ceiling);
        estimate = Estimate {
            ndv: capped(estimate.ndv),
            low: estimate.low.map(capped),
            high: estimate.high.map(capped),
            ..estimate
        };
    }
    let (size, parts) = (strategy.size(), strategy.table.source.parts());
    let copied: u64 = copies.iter().map(|&part| parts[part].units).sum();
    let known_rows = strategy
        .evidence(index)
        .and_then(|evidence| evidence.non_null_rows())
        .filter(|_| estimate.method == Method::Blocks);
    let scaled_rows =
        if copied == 0 { rows as f64 } else { rows as f64 * size.units as f64 / (size.units - copied) as f64 };
    Ok(ColumnEstimate {
        index,
        estimate,
        non_null_rows: known_rows.unwrap_or(scaled_rows).round() as u64,
        non_null_rows_are_estimated: estimate.method == Method::Blocks
            && (known_rows.is_none() || size.rows_are_estimated || !size.is_whole_table),
        rows_sampled,
        of_rows: counts_rows.then_some(strata[0].table_rows),
    })
}

/// Counts every row of the targets at `places`. Also returns the rows that pass the filter.
async fn count_in_full(
    strategy: &Strategy<'_>,
    strata: &[Sampled],
    copies: Vec<usize>,
    places: &[usize],
) -> Result<(Vec<ColumnEstimate>, u64)> {
    let limits = Limits::new(strategy.budget, strategy.request.max_error(strategy.settings));
    let (count, mut rows) = (FullCount::new(limits, places.len(), strategy.reservation()), 0);
    for Sampled { reader, targets } in strata {
        let counters = places.iter().map(|&place| Arc::clone(&targets[place].column.counter));
        rows += reader.progress.passing_rows + count.add(reader, counters.collect()).await?;
    }
    let indices = Vec::from_iter(places.iter().map(|&place| strata[0].targets[place].column.counter.index));
    if !copies.is_empty() {
        let reader = strategy
            .row_reader(indices.clone(), Stratum { number: strata.len(), parts: copies, ..Default::default() })
            .await?;
        count.add(&reader, reader.open.clone()).await?;
    }
    let has_sets = strata.iter().any(|stratum| stratum.reader.stratum.is_listable);
    let column = move |(index, mut count): (usize, crate::profile::Distinct)| {
        let estimate = Estimate::from(count.count());
        let method = if has_sets && estimate.method == Method::Exact { Method::Dictionary } else { estimate.method };
        ColumnEstimate::of_every_row(index, Estimate { method, ..estimate }, count.rows())
    };
    Ok((off_runtime(move || Ok(indices.into_iter().zip(count.finish()).map(column).collect())).await?, rows))
}
