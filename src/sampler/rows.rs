//! Samples of the rows themselves: for `TABLESAMPLE`, and for the planner to try filters on.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, UInt32Array};
use datafusion::arrow::compute::{concat_batches, take_record_batch};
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
#[derive(Debug, Clone, Copy)]
pub(crate) enum RowSample {
    /// Some tens of thousands.
    ForFilters,
    /// Some hundreds.
    ForWidths,
}

/// All rows of a small table, or blocks from all over a large one.
pub(crate) async fn representative_rows(
    table: &Table,
    columns: &[usize],
    purpose: RowSample,
    seed: u64,
) -> Result<RecordBatch> {
    let (small_table, count, rows) = match purpose {
        RowSample::ForWidths => (1024.0, 8, 64.0),
        RowSample::ForFilters if table.source.granule() == Granule::Row => (100_000.0, 512, 64.0),
        // A page is decompressed whole, so fewer and longer blocks are the cheaper way there.
        RowSample::ForFilters => (100_000.0, 12, 4096.0),
    };
    let schema = Arc::new(table.schema.project(columns)?);
    let Some(size) = table.source.size().filter(|size| size.rows > small_table) else {
        let batches: Vec<_> = table.stream(columns.to_vec()).try_collect().await?;
        return Ok(concat_batches(&schema, &batches)?);
    };
    let slot = size.units_for(rows);
    let read = |range| table.source.read(range, columns, Alignment::Exact);
    let blocks =
        try_join_all(picker(table, size, slot, seed).pick(count).into_iter().map(|pick| read(pick.range))).await?;
    off_runtime(move || {
        // Every other row: neighbours say much the same, and `take` lets go of the pages.
        let halved = blocks.iter().flat_map(|block| &block.batches).map(|batch| match batch.num_columns() {
            0 => Ok(batch.clone()),
            _ => take_record_batch(batch, &UInt32Array::from_iter_values((0..batch.num_rows() as u32).step_by(2))),
        });
        Ok(concat_batches(&schema, &halved.collect::<Result<Vec<_>, _>>()?)?)
    })
    .await
}
