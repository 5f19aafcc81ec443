//! From fetched pages to Arrow arrays, through the `parquet` crate's own readers.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, AsArray, new_empty_array};
use datafusion::arrow::compute::{concat, is_null, nullif};
use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::parquet::arrow::arrow_reader::{ParquetRecordBatchReader, RowGroups, RowSelector};
use datafusion::parquet::arrow::{ProjectionMask, parquet_to_arrow_field_levels};
use datafusion::parquet::basic::Encoding;
use datafusion::parquet::column::page::{Page, PageIterator, PageMetadata, PageReader};
use datafusion::parquet::errors::{ParquetError, Result as ParquetResult};
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};
use datafusion::parquet::file::serialized_reader::SerializedPageReader;

use super::file::RowGroup;
use super::thrift::{self, PageHeader, PageKind};
use crate::source::conform::{conform, is_merged};

/// Consecutive pages of one chunk, still compressed.
pub(super) struct Pages {
    pub bytes: Bytes,
    /// Present if the pages need it and do not begin with it.
    pub dictionary: Option<Page>,
    /// The row of the row group that the first page starts at.
    pub first_row: u64,
}

pub(super) fn corrupt(what: &str) -> DataFusionError {
    exec_datafusion_err!("corrupt: {what}")
}

/// The headers of the pages that make up `bytes`.
pub(super) fn headers(mut bytes: &[u8]) -> Result<Vec<PageHeader>> {
    let mut headers = Vec::new();
    while !bytes.is_empty() {
        let header = thrift::page_header(bytes).map_err(|_| corrupt("a page header cannot be read"))?;
        bytes = bytes.get(header.length as usize..).ok_or_else(|| corrupt("a page runs past its column chunk"))?;
        headers.push(header);
    }
    Ok(headers)
}

/// No writer's pages come near this.
const MOST_PAGE_BYTES: u64 = 1 << 30;

/// Checks the sizes that the pages claim before anything is allocated for them.
fn check_sizes(chunk: &ColumnChunkMetaData, mut bytes: &[u8]) -> Result<()> {
    // Whether a header that we cannot read is corrupt is for the `parquet` crate to say.
    while let Ok(header) = thrift::page_header(bytes) {
        // Some writers understate a chunk's size, and runs of one value compress by thousands.
        let most_bytes =
            (chunk.uncompressed_size().max(0) as u64).max(64 * header.length).clamp(64 << 20, MOST_PAGE_BYTES);
        let is_overfull = header.kind == PageKind::Dictionary && header.values > 8 * header.uncompressed_bytes;
        if header.uncompressed_bytes > most_bytes || is_overfull {
            return Err(corrupt("a page claims an impossible size"));
        }
        bytes = bytes.get(header.length as usize..).unwrap_or_default();
    }
    Ok(())
}

pub(super) fn decompress(chunk: &ColumnChunkMetaData, bytes: Bytes) -> Result<Vec<Page>> {
    check_sizes(chunk, &bytes)?;
    let layout = ColumnChunkMetaData::builder(chunk.column_descr_ptr())
        .set_compression_codec(chunk.compression_codec())
        .set_total_compressed_size(bytes.len() as i64)
        .build()?;
    Ok(SerializedPageReader::new(Arc::new(bytes), &layout, 0, None)?.collect::<ParquetResult<_>>()?)
}

/// `rows` of a table's column, from the pages of each of its leaves.
pub(super) fn rows(
    group: &RowGroup,
    table: &SchemaRef,
    column: usize,
    leaves: Vec<Pages>,
    rows: Range<u64>,
) -> Result<ArrayRef> {
    let stored = group.file.stored(table, column).ok_or_else(|| corrupt("a column is missing"))?;
    let origin = leaves.iter().map(|pages| pages.first_row).min().unwrap_or(0);
    let queue = |(leaf, pages): (usize, Pages)| {
        let data = decompress(group.metadata().column(leaf), pages.bytes)?;
        Ok(PageQueue {
            unread_rows: (pages.first_row - origin) as usize,
            pages: pages.dictionary.into_iter().chain(data).collect(),
        })
    };
    let queues = stored.leaves.zip(leaves).map(queue).collect::<Result<_>>()?;
    read(group, table, column, queues, (rows.start - origin) as usize..(rows.end - origin) as usize)
}

/// As [`rows`], from each leaf's whole chunk. Only the `parquet` crate follows the pages, as in a scan.
pub(super) fn rows_of_chunks(
    group: &RowGroup,
    table: &SchemaRef,
    column: usize,
    chunks: Vec<Bytes>,
    rows: Range<u64>,
) -> Result<ArrayRef> {
    self::rows(
        group,
        table,
        column,
        chunks.into_iter().map(|bytes| Pages { bytes, dictionary: None, first_row: 0 }).collect(),
        rows,
    )
}

/// A dictionary's values, read as if they were a data page without nulls.
pub(super) fn dictionary_values(
    group: &RowGroup,
    table: &Schema,
    column: usize,
    leaf: usize,
    dictionary: &Page,
) -> Result<ArrayRef> {
    let count = dictionary.num_values();
    if count == 0 {
        return Ok(new_empty_array(table.field(column).data_type()));
    }
    let mut levels = Vec::new();
    let level = group.metadata().column(leaf).column_descr().max_def_level();
    if level > 0 {
        // One run of the level of a value: its length shifted left, as a varint, then the level.
        levels.extend(
            (0..5).map(|septet| {
                ((u64::from(count) << 1 >> (7 * septet)) & 0x7f) as u8 | if septet < 4 { 0x80 } else { 0 }
            }),
        );
        levels.push(level as u8);
    }
    let page = Page::DataPageV2 {
        def_levels_byte_len: levels.len() as u32,
        buf: if levels.is_empty() {
            dictionary.buffer().clone()
        } else {
            [&levels, &dictionary.buffer()[..]].concat().into()
        },
        num_values: count,
        encoding: Encoding::PLAIN,
        num_nulls: 0,
        num_rows: count,
        rep_levels_byte_len: 0,
        is_compressed: false,
        statistics: None,
    };
    read(group, table, column, vec![PageQueue { unread_rows: 0, pages: [page].into() }], 0..count as usize)
}

fn read(
    group: &RowGroup,
    table: &Schema,
    column: usize,
    queues: Vec<PageQueue>,
    rows: Range<usize>,
) -> Result<ArrayRef> {
    let stored = group.file.stored(table, column).ok_or_else(|| corrupt("a column is missing"))?;
    let wanted = table.field(column);
    let is_decoded_as_wanted = match (stored.field.data_type(), wanted.data_type()) {
        // Views spare a copy of every string.
        (DataType::Utf8, DataType::Utf8View) | (DataType::Binary, DataType::BinaryView) => true,
        (_, DataType::Timestamp(..)) => is_merged(wanted) && group.file.is_int96(&stored),
        _ => false,
    };
    let mut hints = group.file.schema.fields().to_vec();
    if is_decoded_as_wanted && stored.depth == 0 {
        hints[stored.root] = Arc::new(stored.field.clone().with_data_type(wanted.data_type().clone()));
    }
    let descriptor = group.file.metadata.file_metadata().schema_descr();
    let levels = parquet_to_arrow_field_levels(
        descriptor,
        ProjectionMask::leaves(descriptor, stored.leaves.clone()),
        Some(&hints.into()),
    )?;
    // A footer's word alone must not decide how much is allocated.
    let batch_rows = rows.len().min(1 << 22);
    let selection = (rows.start > 0 || (rows.len() > batch_rows && rows.end as u64 != group.stored_rows()))
        .then(|| vec![RowSelector::skip(rows.start), RowSelector::select(rows.len())].into());
    let fetched = Fetched { group, first_leaf: stored.leaves.start, queues, rows: rows.end };
    let reader = ParquetRecordBatchReader::try_new_with_row_groups(&levels, &fetched, batch_rows, selection)?;
    let batches = reader.take(rows.len().div_ceil(batch_rows)).collect::<Result<Vec<_>, _>>()?;
    if batches.iter().map(|batch| batch.num_rows()).sum::<usize>() != rows.len() {
        return Err(corrupt("pages hold fewer rows than the footer says"));
    }
    let mut values = concat(&Vec::from_iter(batches.iter().map(|batch| batch.column(0).as_ref())))?;
    for _ in 0..stored.depth {
        let outer = values.as_struct_opt().ok_or_else(|| corrupt("a struct is missing"))?;
        values = nullif(outer.column(0), &is_null(outer)?)?;
    }
    conform(&values, table.field(column))
}

/// The fetched pages of a leaf. The leaves of a nested column start at different rows, so those
/// that start late pretend to a page before their first, which the reader skips unread.
#[derive(Clone)]
struct PageQueue {
    unread_rows: usize,
    pages: VecDeque<Page>,
}

impl PageQueue {
    fn is_at_gap(&self) -> bool {
        self.unread_rows > 0 && !self.pages.front().is_some_and(Page::is_dictionary_page)
    }
}

impl Iterator for PageQueue {
    type Item = ParquetResult<Page>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for PageQueue {
    fn get_next_page(&mut self) -> ParquetResult<Option<Page>> {
        if self.is_at_gap() {
            return Err(ParquetError::General("a page that was not fetched was asked for".to_string()));
        }
        Ok(self.pages.pop_front())
    }

    fn peek_next_page(&mut self) -> ParquetResult<Option<PageMetadata>> {
        if self.is_at_gap() {
            return Ok(Some(PageMetadata { num_rows: Some(self.unread_rows), num_levels: None, is_dict: false }));
        }
        Ok(self.pages.front().map(|page| PageMetadata {
            // Some writers miscount the rows of a list's pages, so those are decoded to be skipped.
            num_rows: match page {
                Page::DataPageV2 { num_values, rep_levels_byte_len: 0, .. } => Some(*num_values as usize),
                _ => None,
            },
            num_levels: Some(page.num_values() as usize),
            is_dict: page.is_dictionary_page(),
        }))
    }

    fn skip_next_page(&mut self) -> ParquetResult<()> {
        if self.is_at_gap() {
            self.unread_rows = 0
        } else {
            drop(self.pages.pop_front())
        }
        Ok(())
    }
}

struct OneChunk(Option<PageQueue>);

impl Iterator for OneChunk {
    type Item = ParquetResult<Box<dyn PageReader>>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.take().map(|queue| Ok(Box::new(queue) as _))
    }
}

impl PageIterator for OneChunk {}

struct Fetched<'a> {
    group: &'a RowGroup,
    first_leaf: usize,
    queues: Vec<PageQueue>,
    rows: usize,
}

impl RowGroups for Fetched<'_> {
    fn num_rows(&self) -> usize {
        self.rows
    }

    fn column_chunks(&self, leaf: usize) -> ParquetResult<Box<dyn PageIterator>> {
        Ok(Box::new(OneChunk(self.queues.get(leaf - self.first_leaf).cloned())))
    }

    fn row_groups(&self) -> Box<dyn Iterator<Item = &RowGroupMetaData> + '_> {
        Box::new(std::iter::once(self.group.metadata()))
    }

    fn metadata(&self) -> &ParquetMetaData {
        &self.group.file.metadata
    }
}
