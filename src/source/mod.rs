//! What a table can offer: its rows as a stream and, with luck, blocks of them and evidence about
//! its columns. It knows nothing of budgets or estimates.
//!
//! Each format implements [`Source`], and only [`open`] names them all.

pub(crate) mod blocks;
mod concatenated;
mod conform;
#[cfg(feature = "delta")]
mod delta;
pub(crate) mod evidence;
pub(crate) mod format;
mod ipc;
pub(crate) mod lineage;
mod locator;
mod memory;
pub(crate) mod names;
pub(crate) mod open;
mod parquet;
pub(crate) mod positions;
mod projected;
mod schemas;
mod store;
mod stream;
mod text;

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result};
use datafusion::physical_plan::ExecutionPlan;
use futures::stream::{BoxStream, iter};
use futures::{StreamExt, TryStreamExt};

pub(crate) use conform::item_type;
use evidence::{Evidence, Part};
pub(crate) use locator::FieldPath;
pub(crate) use store::{RangeFallback, is_local};

pub(crate) type Batches = BoxStream<'static, Result<RecordBatch>>;

/// Whether `plan` is a table format's scan that only dresses the rows of the Parquet scan beneath it.
pub(crate) fn is_table_format_scan(plan: &dyn ExecutionPlan) -> bool {
    format::scan_role(plan) == Some(format::ScanRole::Dresses)
}

/// The length of a table that can be read at any position.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Size {
    /// Positions run from 0 to this. They are rows, or bytes for text.
    pub units: u64,
    pub rows: f64,
    pub rows_are_estimated: bool,
    /// False if the positions cover only a sample of the table's files.
    pub is_whole_table: bool,
}

impl Size {
    pub fn of_rows(rows: u64) -> Self {
        Self { units: rows, rows: rows as f64, rows_are_estimated: false, is_whole_table: true }
    }

    /// About how many positions `rows` rows take up.
    pub fn units_for(&self, rows: f64) -> u64 {
        ((rows * self.units as f64 / self.rows.max(1.0)).round() as u64).max(1)
    }
}

/// How closely a read keeps to the range that was asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Alignment {
    Exact,
    /// The range stands for the pages of the column `lead` that start in it, so each page belongs
    /// to one range. Of a part's pages, a run of at most `most_rows` rows is decoded.
    Pages {
        lead: usize,
        most_rows: u64,
    },
    /// As `Pages` for a read of that column alone. Where a page starts may be judged by its bytes.
    NearbyPages {
        lead: usize,
        most_rows: u64,
    },
}

#[derive(Debug, Default)]
pub(crate) struct Block {
    pub batches: Vec<RecordBatch>,
    /// The positions that were really read.
    pub units: u64,
    /// Set when the batches list each value once: the non-null rows that hold those values.
    pub set_of_rows: Option<u64>,
}

/// Values, some of which may repeat or be in no row.
#[derive(Debug)]
pub(crate) struct ValueCounts {
    pub values: ArrayRef,
    /// For each of `values`.
    pub rows: Vec<u64>,
    pub nulls: u64,
}

/// The least that can be read of a table for less than the cost of its neighbours, finest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Granule {
    /// Any row is as cheap as the next.
    Row,
    /// Any range of lines can be read, but all of their columns are parsed.
    Line,
    /// Thousands of rows with all of their columns.
    Batch,
    /// Thousands of rows of one column.
    Page,
}

/// What has been read from a store.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub requests: u64,
    pub bytes: u64,
}

#[async_trait]
pub(crate) trait Source: Send + Sync + 'static {
    /// `None` for a table that can only be streamed.
    fn size(&self) -> Option<Size>;

    fn granule(&self) -> Granule;

    /// Its files or row groups, end to end. Empty if there are none.
    fn parts(&self) -> &[Part] {
        &[]
    }

    /// What is known of a column without reading it.
    fn evidence(&self, _column: usize) -> Option<Arc<Evidence>> {
        None
    }

    /// Lists the values of one part, where its evidence gives that a cost. The list may hold values
    /// that no row has. `None` if it plainly does, or cannot be read.
    async fn read_value_set(&self, _part: usize, _column: usize) -> Result<Option<Block>> {
        Ok(None)
    }

    /// The rows of each value of a column in one part, where that spares decoding each row.
    async fn count_values(&self, _part: usize, _column: usize) -> Result<Option<ValueCounts>> {
        Ok(None)
    }

    /// Keeps the next `bytes` that it fetches in memory, so that reading the same rows again is free.
    fn retain(&self, _bytes: u64) {}

    /// Lets it fetch and keep so many `bytes` more than it needs, where that spares round trips. It reads the same rows.
    fn allow_read_ahead(&self, _bytes: u64) {}

    /// All of a column's values, perhaps with repeats, where they are known although the parts are
    /// only a sample of the table's.
    fn all_values(&self, _column: usize) -> Option<Block> {
        None
    }

    /// A column's least and its greatest value in each part, or null where that is not known.
    fn bounds(&self, _column: usize) -> Option<[ArrayRef; 2]> {
        None
    }

    /// [`Self::bounds`] as numbers that are ordered as the values of all parts are. Empty if the
    /// source has none.
    fn ranges(&self, _column: usize) -> &[Option<[u32; 2]>] {
        &[]
    }

    /// A hash of some bytes of a chunk, which is the same for its copies. `None` if others' may well be too.
    async fn fingerprint(&self, _part: usize, _column: usize) -> Result<Option<u64>> {
        Ok(None)
    }

    /// The rows of the page that a typical row of a part lies in.
    async fn page_rows(&self, _part: usize, _column: usize) -> Result<u64> {
        Ok(1)
    }

    /// The same table with the fields at `paths` as further columns. `None` unless they are stored apart.
    fn with_fields(&self, _paths: &[FieldPath]) -> Option<Table> {
        None
    }

    /// Whether a read waits for a network, so that many should be under way at once.
    fn is_remote(&self) -> bool {
        false
    }

    fn traffic(&self) -> Traffic {
        Traffic::default()
    }

    /// Reads `columns`, which ascend, over a range of positions.
    async fn read(&self, range: Range<u64>, columns: &[usize], alignment: Alignment) -> Result<Block>;

    /// Reads `columns` of every row.
    fn stream(self: Arc<Self>, columns: Vec<usize>) -> Batches {
        let units = self.size().map_or(0, |size| size.units);
        let windows = iter(positions::windows(0..units, positions::starts(self.parts().iter().map(|part| part.units))));
        let windows = windows.map(move |window| {
            let (source, columns) = (Arc::clone(&self), columns.clone());
            async move { source.read(window, &columns, Alignment::Exact).await }
        });
        windows.buffered(2).map_ok(|block| iter(block.batches).map(Ok)).try_flatten().boxed()
    }
}

/// From [`Source::read`]: seeking has proved unsafe, so the table must be streamed.
#[derive(Debug)]
pub(crate) struct Unseekable;

impl fmt::Display for Unseekable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the file cannot be read from the middle")
    }
}

impl std::error::Error for Unseekable {}

pub(crate) fn unseekable() -> DataFusionError {
    DataFusionError::External(Box::new(Unseekable))
}

/// Whether `error` carries the signal `T`.
pub(crate) fn signals<T: std::error::Error + 'static>(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::External(cause) if cause.is::<T>())
}

/// `rows` rows of `columns`, which there need not be any of.
fn batch_of(schema: &SchemaRef, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), columns, &options)?)
}

/// An opened table.
#[derive(Clone)]
pub(crate) struct Table {
    pub schema: SchemaRef,
    pub source: Arc<dyn Source>,
}

impl Table {
    /// The rows, if they are known or can be estimated without reading them.
    pub fn rows(&self) -> Option<f64> {
        let size = self.source.size()?;
        Some(if size.is_whole_table { size.rows } else { self.source.parts().iter().map(Part::weighted_units).sum() })
    }

    /// The relative standard error of [`Self::rows`], where files were sampled.
    pub fn rows_error(&self) -> f64 {
        let sampled = self.source.parts().chunk_by(|a, b| a.file == b.file).filter(|file| file[0].weight > 1.0);
        let totals = Vec::from_iter(sampled.map(|file| file.iter().map(Part::weighted_units).sum::<f64>()));
        let squares: f64 = totals.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
        (squares / 2.0).sqrt() / self.rows().unwrap_or(0.0).max(1.0)
    }

    /// The least and greatest key of an integer or date column, where footers give them.
    pub fn key_range(&self, column: usize) -> Option<(i64, i64)> {
        self.source.evidence(column)?.key_range
    }

    /// Every row of `columns`, which ascend, in the table's order.
    pub fn stream(&self, columns: Vec<usize>) -> Batches {
        Arc::clone(&self.source).stream(columns)
    }

    /// Whether opening the table with a filter can leave rows out.
    pub fn can_prune(&self) -> bool {
        self.source.granule() == Granule::Page && self.source.parts().len() > 1
    }

    /// The stored bytes of `columns`, if columns are stored apart.
    pub fn bytes_of(&self, columns: &[usize]) -> u64 {
        let evidence = columns.iter().filter_map(|&column| self.source.evidence(column));
        evidence
            .map(|evidence| evidence.chunks.iter().fold(0, |sum: u64, chunk| sum.saturating_add(chunk.bytes)))
            .fold(0, u64::saturating_add)
    }

    /// Of `columns`, the one with the most bytes, if columns are stored apart.
    pub fn heaviest(&self, columns: &[usize]) -> Option<usize> {
        let bytes = |&column: &usize| {
            let evidence = self.source.evidence(column)?;
            Some((evidence.chunks.iter().take(16).map(|chunk| u128::from(chunk.bytes)).sum::<u128>(), column))
        };
        columns.iter().filter_map(bytes).max().map(|(_, column)| column)
    }
}
