//! Reading one stratum in rounds, and scoring each round as one batch, until every target is settled.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use futures::future::try_join_all;

use super::block_reader::{BlockReader, Round};
use super::by_file::{ByFile, follow_ups};
use super::column_counter::{ColumnCounter, Estimated};
use super::repeats::{self, Doubt, comb, probe};
use super::request::SampleSize;
use super::strategy::{MOST_BLOCKS, Strategy};
use super::survey::Stratum;
use crate::estimator::{Estimate, Method};
use crate::profile::{Footprint, Sample};
use crate::threads::off_runtime;

pub(super) struct Sampled {
    pub reader: BlockReader,
    /// In the order of the request.
    pub targets: Vec<Settled>,
}

pub(super) struct Settled {
    pub column: Estimated,
    /// Whether only reading every row will do, or is as cheap as going on.
    pub needs_full_count: bool,
    /// The estimate of the table's rows at the time.
    pub table_rows: u64,
    doubt: Doubt,
}

#[derive(PartialEq)]
enum Next {
    AnotherRound,
    Stop,
    FullCount,
}

pub(super) async fn sample_in_rounds(strategy: &Strategy<'_>, mut reader: BlockReader) -> Result<Sampled> {
    let mut targets = Vec::new();
    while !reader.open.is_empty() {
        if !reader.rounds.is_empty() && reader.read_round(&strategy.settings.received).await? == Round::SetsRefuted {
            let stratum = Stratum { is_listable: false, ..reader.stratum };
            reader = strategy.row_reader(vec![reader.open[0].index], stratum).await?;
            continue;
        }
        let mut judged = Vec::new();
        for column in score(strategy, &reader).await? {
            let (column, doubt, doubted_files) = look_closer(strategy, &reader, column).await?;
            let mut next = next_step(strategy, &reader, &column, doubt);
            if next == Next::Stop && doubt == Doubt::None && may_follow_up(strategy, &reader) {
                reader.progress.follow_ups = follow_ups(&mut reader.picker, &doubted_files);
                next = if reader.progress.follow_ups.is_empty() { Next::Stop } else { Next::AnotherRound };
            }
            judged.push((next, column, doubt));
        }
        // Those that are counted in full must all have had the same blocks.
        let goes_on = judged.iter().any(|judged| judged.0 == Next::AnotherRound);
        reader.open.clear();
        for (next, column, doubt) in judged {
            let is_final = next == Next::Stop && doubt == Doubt::None;
            if goes_on && !is_final {
                reader.open.push(column.counter);
            } else {
                targets.push(Settled {
                    column,
                    needs_full_count: next == Next::FullCount,
                    table_rows: reader.estimated_rows(),
                    doubt,
                });
            }
        }
    }
    targets.sort_unstable_by_key(|target| target.column.counter.index);
    resolve_doubts(strategy, &reader, &mut targets).await?;
    Ok(Sampled { reader, targets })
}

/// Blocks that are chosen for one target's sake are no fair sample for another.
fn may_follow_up(strategy: &Strategy, reader: &BlockReader) -> bool {
    let is_plain =
        strategy.request.size == SampleSize::Budget && strategy.request.max_error(strategy.settings).is_none();
    is_plain && reader.open.len() == 1 && reader.progress.follow_ups.is_empty()
}

async fn score(strategy: &Strategy<'_>, reader: &BlockReader) -> Result<Vec<Estimated>> {
    let samples = try_join_all(reader.open.iter().map(|counter| off_runtime(reader.sample_of(counter)))).await?;
    let rows_error = strategy.table.rows_error();
    let limited = |(counter, sample): (&Arc<ColumnCounter>, Sample)| Sample {
        ceiling: strategy.ceiling(counter.index, &sample),
        population_error: sample.population_error.hypot(rows_error),
        ..sample
    };
    let (samples, estimator) =
        (Vec::from_iter(reader.open.iter().zip(samples).map(limited)), strategy.settings.estimator.clone());
    let (estimates, samples) = off_runtime(move || Ok((estimator.estimate(&samples)?, samples))).await?;
    let column = |((counter, sample), estimate): ((&Arc<ColumnCounter>, Sample), Estimate)| {
        let estimate = match reader.all_read() {
            Some(method) => Estimate { method, ..estimate },
            None if sample.rows == 0 => when_nothing_was_met(strategy, reader, counter),
            None => estimate,
        };
        Estimated { counter: Arc::clone(counter), sample: Arc::new(sample), estimate }
    };
    Ok(reader.open.iter().zip(samples).zip(estimates).map(column).collect())
}

/// With a chance of 10%, blocks miss a burst that is 2.3 times as long as the gap between them.
fn when_nothing_was_met(strategy: &Strategy, reader: &BlockReader, counter: &ColumnCounter) -> Estimate {
    let size = strategy.size();
    let unread_rows = (reader.total_units - reader.progress.units as f64) * size.rows / size.units.max(1) as f64;
    let missed = (unread_rows * (2.3 / counter.blocks().max(1) as f64).min(1.0)).ceil() as u64;
    // Likewise, a sample of the footers may miss the only files that have the column.
    let parts = strategy.table.source.parts();
    let files = parts.chunk_by(|a, b| a.file == b.file).filter(|file| file[0].weight > 1.0).count();
    let in_unread_files = (strategy.table.rows().unwrap_or(0.0) - size.rows) * (2.3 / files.max(1) as f64).min(1.0);
    let high =
        counter.known_rows.unwrap_or(missed) + if size.is_whole_table { 0 } else { in_unread_files.ceil() as u64 };
    Estimate { ndv: 0, low: Some(0), high: Some(high), method: Method::Blocks }
}

/// Improves an estimate by what is known of the files. It also says whether repeats may have been
/// missed, and the slots of the files that have too few blocks to tell.
async fn look_closer(
    strategy: &Strategy<'_>,
    reader: &BlockReader,
    mut column: Estimated,
) -> Result<(Estimated, Doubt, Vec<Range<u64>>)> {
    let is_free = strategy.is_free_to_choose() && strategy.settings.estimator.knows_layouts();
    let (mut doubt, mut doubted_files) = (Doubt::None, Vec::new());
    if !is_free || reader.all_read().is_some() || column.sample.rows == 0 {
        return Ok((column, doubt, doubted_files));
    }
    let evidence = strategy.evidence(column.counter.index);
    // A sample that has met most of its values twice has met the repeats.
    let was_by_file = !reader.progress.follow_ups.is_empty();
    if was_by_file || column.sample.singleton_share() > 0.2 || column.sample.is_confined_to_few_blocks() {
        let (counter, file_ends) =
            (Arc::clone(&column.counter), Vec::from_iter(reader.slots.files().iter().map(|file| file.slots.end)));
        let sharing = off_runtime(move || Ok(counter.sharing(&file_ends))).await?;
        if let Some(files) =
            evidence.as_ref().and_then(|evidence| ByFile::of(reader, evidence, &column.sample, sharing))
        {
            let (pooled, estimator) = (column.clone(), strategy.settings.estimator.clone());
            (column.estimate, doubted_files) = off_runtime(move || files.estimate(&pooled, &estimator)).await?;
            // Blocks of one file overlap as a matter of course.
            let is_like_snapshots = footprint(strategy, reader, &column.counter).novelty() < 0.9;
            doubt = if is_like_snapshots { Doubt::Likely } else { Doubt::None };
        } else if column.sample.singleton_share() > 0.2 && strategy.size().is_whole_table {
            doubt = Doubt::of(&column.sample, sharing, || footprint(strategy, reader, &column.counter));
        }
    }
    if let Some(evidence) = evidence.filter(|_| strategy.size().is_whole_table) {
        column.estimate = within_writers_counts(&column, reader.slots.parts().map(|part| &evidence.chunks[part]));
    }
    Ok((column, doubt, doubted_files))
}

/// A column has at least as many values as any one chunk, and at most as many as all of them. A
/// writer's own counts may be estimates, and are dropped if the sample contradicts them.
fn within_writers_counts<'a>(
    column: &Estimated,
    chunks: impl Iterator<Item = &'a crate::source::evidence::Chunk>,
) -> Estimate {
    let (mut least, mut most) = (0.0_f64, 0.0);
    for chunk in chunks {
        let rows = chunk.non_null_rows.unwrap_or(chunk.part.units);
        let count = chunk.distinct_count.filter(|&count| count <= rows);
        // That of a dictionary may be of its entries, used or not.
        let is_of_rows = chunk.value_set_bytes.is_none() && !chunk.is_categorical;
        (least, most) =
            (least.max(count.filter(|_| is_of_rows).unwrap_or(0) as f64), most + count.unwrap_or(rows) as f64);
    }
    let Estimate { ndv, low: Some(low), high: Some(high), .. } = column.estimate else { return column.estimate };
    let is_binding = least > low as f64 || (most < high as f64 && most < column.sample.population_rows as f64);
    if !is_binding || most < column.sample.distinct() as f64 || least > column.sample.most_possible() as f64 {
        return column.estimate;
    }
    let ndv = (ndv as f64).clamp(least, most);
    let [low, high] = [low, high].map(|end| (end as f64).clamp(0.98 * least, 1.02 * most));
    Estimate::clamped(&column.sample, (ndv, Some((low.min(0.98 * ndv), high.max(1.02 * ndv)))))
}

fn footprint(strategy: &Strategy, reader: &BlockReader, counter: &ColumnCounter) -> Footprint {
    repeats::footprint(strategy.table, &counter.target, reader.slots.parts())
}

fn next_step(strategy: &Strategy, reader: &BlockReader, column: &Estimated, doubt: Doubt) -> Next {
    let (Estimated { counter, sample, estimate }, request) = (column, strategy.request);
    let max_error = request.max_error(strategy.settings);
    // A run and a comb seldom give the error that was asked for, and their pages would be fetched twice.
    if reader.rounds.is_empty() || (max_error.is_some() && doubt != Doubt::None) {
        return Next::FullCount;
    }
    // Where few rows pass the filter, reading goes on past the budget until enough have.
    let is_adequate = match request.filter {
        Some(_) => sample.rows >= strategy.budget / 16 && counter.share_error() <= 0.1,
        None => {
            (sample.rows > 0 || sample.population_rows == 0) && counter.blocks() as u64 >= reader.picker.taken().min(4)
        }
    };
    let is_narrow = match (request.size, estimate.low, estimate.high) {
        (SampleSize::Budget, Some(low @ 1..), Some(high)) => high - low <= 1 + low / 10,
        (SampleSize::ForPlanning, Some(low @ 1..), Some(high)) => high / 3 <= low,
        _ => false,
    };
    match max_error {
        Some(error) if estimate.is_within(error) && (is_adequate || reader.picker.left() == 0) => Next::Stop,
        Some(error) if reader.picker.left() > 0 && sampling_is_cheaper(reader, estimate, error) => Next::AnotherRound,
        Some(_) => Next::FullCount,
        None if reader.picker.left() == 0 || !reader.progress.follow_ups.is_empty() => Next::Stop,
        None if is_adequate && (is_narrow || reader.plan_is_done() || doubt == Doubt::Likely) => Next::Stop,
        None => Next::AnotherRound,
    }
}

/// At best an interval narrows with the root of the blocks, and a block costs about three times what
/// its rows cost a sketch. If the hope fails those blocks are still counted, but dearly.
fn sampling_is_cheaper(reader: &BlockReader, estimate: &Estimate, max_error: f64) -> bool {
    let (Some(low), Some(high)) = (estimate.low, estimate.high) else { return false };
    let error = (high - estimate.ndv).max(estimate.ndv - low) as f64 / estimate.ndv.max(1) as f64;
    let needed = reader.picker.taken() as f64 * (error / max_error).powi(2).max(1.5);
    needed <= MOST_BLOCKS.min(reader.slots.count() / 12) as f64
}

async fn resolve_doubts(strategy: &Strategy<'_>, reader: &BlockReader, targets: &mut [Settled]) -> Result<()> {
    let mut doubted =
        Vec::from_iter(targets.iter_mut().filter(|target| target.doubt != Doubt::None && !target.needs_full_count));
    if doubted.is_empty() {
        return Ok(());
    }
    if strategy.request.size == SampleSize::ForPlanning {
        // A planner does not wait to see, but its interval allows for a copy in every file.
        let files = reader.slots.files().len().max(2) as u64;
        for Estimated { estimate, sample, .. } in
            doubted.into_iter().filter(|target| target.doubt == Doubt::Likely).map(|target| &mut target.column)
        {
            estimate.low = estimate.low.map(|low| (low / files).max(sample.distinct()));
        }
        return Ok(());
    }
    let comb = comb(reader, strategy.settings.seed);
    if 2 * (comb.all().count() as u64 + reader.picker.taken() / 2) > comb.slots {
        doubted.iter_mut().for_each(|target| target.needs_full_count = true);
        return Ok(());
    }
    let found =
        probe(reader, &Vec::from_iter(doubted.iter().map(|target| target.column.counter.as_ref())), &comb).await?;
    for (target, repeats) in doubted.into_iter().zip(found) {
        let footprint = footprint(strategy, reader, &target.column.counter);
        let Some(repeats) = repeats.filter(|repeats| repeats.multiplicity() > 1.03 || footprint.novelty() < 0.9) else {
            continue;
        };
        let (sample, estimator) = (Arc::clone(&target.column.sample), strategy.settings.estimator.clone());
        target.column.estimate =
            off_runtime(move || Ok(estimator.estimate_lake(&sample, &repeats, &footprint)?)).await?;
    }
    Ok(())
}
