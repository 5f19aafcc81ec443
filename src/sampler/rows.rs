//! Samples of the rows themselves: for `TABLESAMPLE`, and for the planner to try filters on.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::picker::{Picker, weights};
use crate::random::{Draws, stream};
use crate::source::{Alignment, Batches, Granule, Size, Table};
use crate::threads::off_runtime;

fn picker(table: &Table, size: Size, slot: u64, seed: u64) -> Picker {
    Picker::new(weights(table.source.parts(), size), slot, stream(seed, 0))
}

/// About `share` of the table's blocks, spread evenly. `None` if the table can only be streamed.
/// The rows do not depend on `columns`.
pub(crate) fn system_sample(table: &Table, columns: Vec<usize>, share: f64, seed: u64) -> Option<Batches> {
    let size = table.source.size()?;
    // Enough blocks that the sample's size is close to what was asked for.
    let slot = size.units_for((size.rows * share / 32.0).clamp(1.0, 20_000.0));
    let mut picker = picker(table, size, slot, seed);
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

    /// All rows of a small table, or blocks from all over a large one.
    pub fn choice(self, table: &Table) -> RowChoice {
        let table_rows = table.rows().unwrap_or(0.0) as u64;
        let (whole_rows, count, rows) = match (self, table.source.granule()) {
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
        if table_rows <= whole_rows && has_all_rows { RowChoice::All } else { RowChoice::Blocks { count, rows } }
    }
}

/// Which rows does not depend on `columns`.
pub(crate) async fn representative_rows(
    table: &Table,
    columns: &[usize],
    choice: RowChoice,
    seed: u64,
) -> Result<SampledRows> {
    let (RowChoice::Blocks { count, rows }, Some(size)) = (choice, table.source.size()) else {
        return Ok(SampledRows { blocks: table.stream(columns.to_vec()).try_collect().await?, rate: 1.0 });
    };
    let slot = size.units_for(f64::min(rows as f64, size.rows / count as f64 / 2.0));
    let read = |range| table.source.read(range, columns, Alignment::Exact);
    let blocks =
        try_join_all(picker(table, size, slot, seed).pick(count).into_iter().map(|pick| read(pick.range))).await?;
    let schema = Arc::new(table.schema.project(columns)?);
    let blocks =
        off_runtime(move || blocks.iter().map(|block| copied(&concat_batches(&schema, &block.batches)?)).collect());
    let all_units = size.units_for(table.rows().unwrap_or(size.rows));
    Ok(SampledRows { blocks: blocks.await?, rate: f64::min(slot as f64 * count as f64 / all_units as f64, 0.5) })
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
