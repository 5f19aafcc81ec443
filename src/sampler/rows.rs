//! Samples of the rows themselves: for `TABLESAMPLE`, and for the planner to try filters on.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::picker::{Picker, weights};
use crate::random::{Draws, stream};
use crate::source::positions::{starts, windows};
use crate::source::{Alignment, Batches, Granule, Size, Table};
use crate::threads::off_runtime;

/// Some of a table's parts.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Kept(Option<Arc<[bool]>>);

impl Kept {
    pub const ALL: Self = Self(None);

    pub fn of(is_kept: Vec<bool>) -> Self {
        Self(is_kept.contains(&false).then(|| is_kept.into()))
    }

    pub fn has(&self, part: usize) -> bool {
        self.0.as_ref().is_none_or(|is_kept| is_kept[part])
    }

    pub fn rows(&self, table: &Table) -> f64 {
        let parts = table.source.parts().iter().enumerate().filter(|(part, _)| self.has(*part));
        if self.0.is_some() { parts.map(|(_, part)| part.weighted_units()).sum() } else { table.rows().unwrap_or(0.0) }
    }
}

fn picker(table: &Table, kept: &Kept, size: Size, slot: u64, seed: u64) -> Picker {
    let all = weights(table.source.parts(), size).into_iter().enumerate();
    Picker::new(all.map(|(part, (units, weight))| (units, weight * f64::from(kept.has(part)))), slot, stream(seed, 0))
}

/// About `share` of the table's blocks, spread evenly. `None` if the table can only be streamed.
/// The rows do not depend on `columns`.
pub(crate) fn system_sample(table: &Table, columns: Vec<usize>, share: f64, seed: u64) -> Option<Batches> {
    let size = table.source.size()?;
    // Enough blocks that the sample's size is close to what was asked for.
    let slot = size.units_for((size.rows * share / 32.0).clamp(1.0, 20_000.0));
    let mut picker = picker(table, &Kept::ALL, size, slot, seed);
    let picks = picker.pick(stream(seed, 1).round(picker.left() as f64 * share));
    let source = Arc::clone(&table.source);
    let blocks = stream::iter(picks).map(move |pick| {
        let (source, columns) = (Arc::clone(&source), columns.clone());
        async move { source.read(pick.range, &columns, Alignment::Exact).await }
    });
    Some(blocks.buffered(8).map_ok(|block| stream::iter(block.batches).map(Ok)).try_flatten().boxed())
}

/// What rows are sampled for, which decides how many it takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum RowsFor {
    /// A few pages, and no more than `max_rows`.
    Glance { max_rows: u64 },
    /// Some tens of thousands.
    Filters,
    /// As many, or all of a table of up to `whole_rows`.
    Keys { whole_rows: u64 },
    /// A short block every `spacing` rows, for a key of which a block shows only a few values.
    ClusteredKeys { spacing: u64 },
    /// Some hundreds.
    Widths,
    /// Some thousands, as a row may hold a long list.
    Lists,
}

#[derive(Debug, Clone)]
pub(crate) struct SampledRows {
    /// Runs of neighbouring rows.
    pub blocks: Vec<RecordBatch>,
    /// Their share of the table's: 1 if they are all.
    pub rate: f64,
}

impl SampledRows {
    pub fn len(&self) -> usize {
        self.blocks.iter().map(RecordBatch::num_rows).sum()
    }

    /// About `max_rows` of them, in runs from all over.
    pub fn thinned(self, max_rows: usize) -> Self {
        const MIN_RUNS: usize = 16;
        let share = max_rows as f64 / self.len() as f64;
        if share > 0.5 {
            return self;
        }
        // Runs from one block of a sample would pass for independent ones.
        let pieces = if self.rate < 1.0 { 1 } else { MIN_RUNS.div_ceil(self.blocks.len()) };
        let runs = |block: &RecordBatch| {
            let length = block.num_rows() / pieces;
            (0..pieces)
                .map(|piece| block.slice(piece * length, (length as f64 * share).ceil() as usize))
                .collect::<Vec<_>>()
        };
        let thinned = Self { blocks: self.blocks.iter().flat_map(runs).collect(), rate: self.rate };
        Self { rate: self.rate * thinned.len() as f64 / self.len() as f64, ..thinned }
    }

    /// The columns of `parts`, which are of the same rows and not none, side by side.
    pub fn side_by_side(parts: &[Self], schema: &SchemaRef) -> Result<Self> {
        let block = |number: usize| {
            let columns = parts.iter().filter_map(|part| part.blocks.get(number)).flat_map(RecordBatch::columns);
            Ok(RecordBatch::try_new(Arc::clone(schema), columns.cloned().collect())?)
        };
        Ok(Self { blocks: (0..parts[0].blocks.len()).map(block).collect::<Result<_>>()?, rate: parts[0].rate })
    }
}

/// The rows that serve some purpose. Purposes that take the same rows can share them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum RowChoice {
    All,
    Blocks { count: u64, rows: u64 },
}

impl RowChoice {
    /// How many it takes of a table of `table_rows`.
    pub fn rows(self, table_rows: f64) -> f64 {
        match self {
            Self::All => table_rows,
            Self::Blocks { count, rows } => ((count * rows) as f64).min(table_rows / 2.0),
        }
    }

    /// This choice, or one of no more than `max_rows`. Limits that differ little give the same one.
    pub fn within(self, max_rows: f64, table_rows: f64) -> Self {
        let count = if let Self::Blocks { count, .. } = self { count } else { 16 };
        let rows = 1 << (max_rows as u64 / count).max(1).ilog2();
        if self.rows(table_rows) <= max_rows { self } else { Self::Blocks { count, rows } }
    }
}

impl RowsFor {
    /// `None` unless that gives many more than `blocks` blocks for a part of what scanning `columns` costs.
    pub async fn clustered_keys(table: &Table, columns: &[usize], blocks: usize) -> Result<Option<Self>> {
        let parts = table.source.parts();
        let page_rows = match table.heaviest(columns).zip((0..parts.len()).max_by_key(|&part| parts[part].units)) {
            Some((column, part)) => table.source.page_rows(part, column).await?,
            None => 1,
        };
        let spacing = (3 * page_rows).max(1 << 16);
        let is_worth_it = matches!(table.source.granule(), Granule::Line | Granule::Page)
            && table.rows().unwrap_or(0.0) as u64 / spacing >= 4 * blocks as u64;
        Ok(is_worth_it.then_some(Self::ClusteredKeys { spacing }))
    }

    /// All rows of a small table, or blocks from all over a large one. `population` are those of its kept parts.
    pub fn choice(self, table: &Table, population: f64) -> RowChoice {
        let table_rows = population as u64;
        let (whole_rows, count, rows) = match (self, table.source.granule()) {
            (Self::Glance { .. }, Granule::Row) => (32_768, 128, 64),
            (Self::Glance { .. }, Granule::Line) => (8192, 16, 256),
            (Self::Glance { .. }, _) => (100_000, 4, 4096),
            (Self::Widths, _) => (1024, 8, 64),
            (Self::Lists, _) => (4096, 16, 128),
            (Self::Filters, Granule::Row) => (100_000, 512, 64),
            (Self::Keys { whole_rows }, Granule::Row) => (whole_rows, 512, 256),
            // A page is decompressed whole, so fewer and longer blocks are the cheaper way there.
            (Self::Filters, _) => (100_000, 12, 4096),
            // A larger table's joins can repay more of them.
            (Self::Keys { whole_rows }, _) => (whole_rows, (table_rows >> 19).clamp(12, 32), 4096),
            (Self::ClusteredKeys { spacing }, _) => (0, (table_rows / spacing).clamp(1, 384), 1024),
        };
        let has_all_rows = table.source.size().is_none_or(|size| size.is_whole_table);
        let choice =
            if table_rows <= whole_rows && has_all_rows { RowChoice::All } else { RowChoice::Blocks { count, rows } };
        match self {
            Self::Glance { max_rows } if choice.rows(population) > max_rows as f64 => {
                RowChoice::Blocks { count, rows }.within(max_rows as f64, population)
            }
            _ => choice,
        }
    }
}

/// Which rows does not depend on `columns`. `hold` is told the bytes of each block, and may refuse them.
pub(crate) async fn representative_rows(
    table: &Table,
    kept: &Kept,
    columns: &[usize],
    choice: RowChoice,
    seed: u64,
    hold: &(dyn Fn(usize) -> Result<()> + Sync),
) -> Result<SampledRows> {
    let source = &table.source;
    // A block's pages are much larger than its rows, so few are decoded at a time.
    let at_once = if source.is_remote() { 64 } else { 4 };
    let read = |range| source.read(range, columns, Alignment::Exact);
    let (mut batches, rate): (BoxStream<Result<RecordBatch>>, _) = match (choice, source.size()) {
        (RowChoice::Blocks { count, rows }, Some(size)) => {
            let population = kept.rows(table);
            let slot = size.units_for(f64::min(rows as f64, size.rows.min(population) / count as f64 / 2.0));
            let schema = Arc::new(table.schema.project(columns)?);
            let copy = |range| {
                let (block, schema) = (read(range), Arc::clone(&schema));
                async move {
                    let batches = block.await?.batches;
                    let copy = move || copied(&concat_batches(&schema, &batches)?);
                    if source.granule() == Granule::Row { copy() } else { off_runtime(copy).await }
                }
            };
            let picks = picker(table, kept, size, slot, seed).pick(count);
            let copies: Vec<_> = picks.into_iter().map(|pick| copy(pick.range)).collect();
            let rate = f64::min(slot as f64 * count as f64 / size.units_for(population) as f64, 0.5);
            (stream::iter(copies).buffered(at_once).boxed(), rate)
        }
        _ if *kept == Kept::ALL => (table.stream(columns.to_vec()), 1.0),
        _ => {
            let starts = starts(source.parts().iter().map(|part| part.units));
            let parts = starts.windows(2).enumerate().filter(|(part, _)| kept.has(*part));
            let reads: Vec<_> = parts.flat_map(|(_, ends)| windows(ends[0]..ends[1], [])).map(read).collect();
            let blocks = stream::iter(reads).buffered(at_once);
            (blocks.map_ok(|block| stream::iter(block.batches).map(Ok)).try_flatten().boxed(), 1.0)
        }
    };
    let mut blocks = Vec::new();
    while let Some(block) = batches.try_next().await? {
        hold(block.get_array_memory_size())?;
        blocks.push(block);
    }
    Ok(SampledRows { blocks, rate })
}

/// The same rows, without the rest of the pages or batches that they came from.
fn copied(batch: &RecordBatch) -> Result<RecordBatch> {
    let copy = |column: &ArrayRef| -> Result<ArrayRef> {
        Ok(match column.as_string_view_opt() {
            Some(text) => Arc::new(text.gc()),
            None => take(column, &UInt32Array::from_iter_values(0..column.len() as u32), None)?,
        })
    };
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(
        batch.schema(),
        batch.columns().iter().map(copy).collect::<Result<_>>()?,
        &options,
    )?)
}
