//! Samples of the rows themselves: for `TABLESAMPLE`, and for the planner to try filters on.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take};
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
    /// Some hundreds.
    Widths,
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
}

/// All rows of a small table, or blocks from all over a large one. Which rows does not depend on `columns`.
pub(crate) async fn representative_rows(
    table: &Table,
    columns: &[usize],
    purpose: RowsFor,
    seed: u64,
) -> Result<SampledRows> {
    let (whole_rows, count, rows) = match (purpose, table.source.granule()) {
        (RowsFor::Widths, _) => (1024, 8, 64.0),
        (RowsFor::Filters, Granule::Row) => (100_000, 512, 64.0),
        (RowsFor::Keys { whole_rows }, Granule::Row) => (whole_rows, 512, 256.0),
        // A page is decompressed whole, so fewer and longer blocks are the cheaper way there.
        (RowsFor::Filters, _) => (100_000, 12, 4096.0),
        // A larger table's joins can repay more of them.
        (RowsFor::Keys { whole_rows }, _) => {
            (whole_rows, (table.rows().unwrap_or(0.0) as u64 >> 18).clamp(12, 32), 4096.0)
        }
    };
    let Some(size) = table.source.size().filter(|size| size.rows > whole_rows as f64) else {
        return Ok(SampledRows { blocks: table.stream(columns.to_vec()).try_collect().await?, rate: 1.0 });
    };
    let slot = size.units_for(f64::min(rows, size.rows / count as f64 / 2.0));
    let read = |range| table.source.read(range, columns, Alignment::Exact);
    let blocks =
        try_join_all(picker(table, size, slot, seed).pick(count).into_iter().map(|pick| read(pick.range))).await?;
    let schema = Arc::new(table.schema.project(columns)?);
    let blocks =
        off_runtime(move || blocks.iter().map(|block| copied(&concat_batches(&schema, &block.batches)?)).collect());
    Ok(SampledRows { blocks: blocks.await?, rate: f64::min(slot as f64 * count as f64 / size.units as f64, 0.5) })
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
