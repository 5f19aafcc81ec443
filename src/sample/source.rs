//! What the sampler asks of a table.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{DataFusionError, Result, ScalarValue};
use datafusion::object_store::ObjectMeta;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::fetch::Fetcher;
use super::parquet::ParquetTable;

pub(crate) type Batches = BoxStream<'static, Result<RecordBatch>>;

/// The length of a table that can be read at any position.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Size {
    /// Positions run from 0 to this. They are rows, or bytes for text.
    pub units: u64,
    pub rows: f64,
    pub rows_are_estimated: bool,
}

impl Size {
    pub fn of_rows(rows: u64) -> Self {
        Self { units: rows, rows: rows as f64, rows_are_estimated: false }
    }

    /// About how many positions `rows` rows take up.
    pub fn units_for(&self, rows: f64) -> u64 {
        ((rows * self.units as f64 / self.rows.max(1.0)).round() as u64).max(1)
    }
}

/// How closely a read keeps to the range that was asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fit {
    Exact,
    /// Each end may move, by under half of `slot`, to a page boundary of the column `lead`.
    /// Neighbouring ranges still meet.
    Pages {
        lead: usize,
        slot: u64,
    },
    /// As `Pages`, but without an offset index any pages near the range will do.
    Near {
        lead: usize,
        slot: u64,
    },
}

#[derive(Debug, Default)]
pub(crate) struct Block {
    pub batches: Vec<RecordBatch>,
    /// The positions that were really read.
    pub units: u64,
    /// Set where two ranges can lead to the same pages, and then equal for both.
    pub identity: Option<(usize, u64)>,
    /// Set when the batches list each value once: the non-null rows that hold those values.
    pub set_of_rows: Option<u64>,
}

#[async_trait]
pub(crate) trait Source: Send + Sync + 'static {
    /// `None` for a table that can only be streamed.
    fn size(&self) -> Option<Size>;

    /// Reads `columns`, which ascend, over a range of positions.
    async fn read(&self, range: Range<u64>, columns: &[usize], fit: Fit) -> Result<Block>;

    /// Reads `columns` of every row.
    fn stream(self: Arc<Self>, columns: Vec<usize>) -> Batches {
        const WINDOW: u64 = 1 << 20;
        let units = self.size().map_or(0, |size| size.units);
        let fit = columns.first().map_or(Fit::Exact, |&lead| Fit::Pages { lead, slot: WINDOW });
        let windows = stream::iter((0..units).step_by(WINDOW as usize)).map(move |start| {
            let (source, columns) = (Arc::clone(&self), columns.clone());
            async move { source.read(start..units.min(start + WINDOW), &columns, fit).await }
        });
        windows.buffered(2).map_ok(|block| stream::iter(block.batches).map(Ok)).try_flatten().boxed()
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

pub(super) fn unseekable() -> DataFusionError {
    DataFusionError::External(Box::new(Unseekable))
}

/// Whether `error` carries the signal `T`.
pub(super) fn signals<T: std::error::Error + 'static>(error: &DataFusionError) -> bool {
    matches!(error.find_root(), DataFusionError::External(cause) if cause.is::<T>())
}

/// An opened table.
#[derive(Clone)]
pub(crate) struct Table {
    pub schema: SchemaRef,
    pub(super) source: Arc<dyn Source>,
    pub(super) medium: Medium,
    pub(super) fetcher: Option<Arc<Fetcher>>,
}

/// What decides how a table is best sampled.
#[derive(Clone)]
pub(super) enum Medium {
    /// Columns are stored apart, with footers and dictionaries to go by.
    Parquet(Arc<ParquetTable>),
    /// Any range can be read, but every column of it is parsed.
    Text,
    /// Any row is as cheap as its neighbour.
    Memory,
    Other,
}

impl Table {
    /// The rows, if they are known or can be estimated without reading them.
    pub fn rows(&self) -> Option<f64> {
        match &self.medium {
            Medium::Parquet(parquet) => Some(parquet.rows()),
            _ => self.source.size().map(|size| size.rows),
        }
    }

    /// The least and greatest key of an integer or date column, where footers give them.
    pub fn key_range(&self, column: usize) -> Option<(i64, i64)> {
        match &self.medium {
            Medium::Parquet(parquet) => parquet.key_range(column),
            _ => None,
        }
    }

    /// The mean bytes of a column's values once decoded, where footers give them.
    pub fn value_bytes(&self, column: usize) -> Option<f64> {
        match &self.medium {
            Medium::Parquet(parquet) => parquet.value_bytes(column),
            _ => None,
        }
    }

    /// Every row of `columns`, which ascend, in the table's order.
    pub fn stream(&self, columns: Vec<usize>) -> Batches {
        Arc::clone(&self.source).stream(columns)
    }

    /// Whether opening the table with a filter can leave rows out.
    pub fn can_prune(&self) -> bool {
        matches!(&self.medium, Medium::Parquet(parquet) if parquet.mean_group_rows() < parquet.rows())
    }

    /// The requests made and the bytes read so far.
    pub fn traffic(&self) -> (u64, u64) {
        self.fetcher.as_ref().map_or((0, 0), |fetcher| fetcher.traffic())
    }
}

/// One file of a table.
#[derive(Debug, Clone)]
pub(super) struct DataFile {
    pub object: ObjectMeta,
    /// The values of the table's last columns, which come from the file's path.
    pub partition_values: Vec<ScalarValue>,
}

impl DataFile {
    pub fn partition_value(&self, schema: &Schema, column: usize) -> Option<&ScalarValue> {
        self.partition_values.get(column.checked_sub(schema.fields().len() - self.partition_values.len())?)
    }

    /// A batch of `columns`: partition values, and what `stored` gives for the others.
    pub fn batch(
        &self,
        schema: &Schema,
        columns: &[usize],
        rows: usize,
        mut stored: impl FnMut(usize) -> Result<ArrayRef>,
    ) -> Result<RecordBatch> {
        let array = |&column: &usize| match self.partition_value(schema, column) {
            Some(value) => value.to_array_of_size(rows),
            None => stored(column),
        };
        let arrays = columns.iter().map(array).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(Arc::new(schema.project(columns)?), arrays, &options)?)
    }
}

/// Of consecutive pieces that start at `starts`, whose last entry is the end: those that `range`
/// meets, each with the part of it that is met.
pub(super) fn pieces(starts: &[u64], range: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> + '_ {
    let first = starts.partition_point(|&start| start <= range.start).saturating_sub(1);
    let met = starts.windows(2).enumerate().skip(first).take_while(move |(_, piece)| piece[0] < range.end);
    met.map(move |(index, piece)| (index, range.start.max(piece[0]) - piece[0]..range.end.min(piece[1]) - piece[0]))
        .filter(|(_, part)| !part.is_empty())
}

/// The starts of consecutive pieces of the given lengths, then their end.
pub(super) fn starts(lengths: impl IntoIterator<Item = u64>) -> Vec<u64> {
    let mut end = 0_u64;
    let ends = lengths.into_iter().map(|length| {
        end = end.saturating_add(length);
        end
    });
    std::iter::once(0).chain(ends).collect()
}
