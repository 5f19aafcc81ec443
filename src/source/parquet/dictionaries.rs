//! A column as the sets of values of its row groups, read from dictionary pages and footers.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;

use super::bounds::{bounds, has_usable_bounds, lies_outside};
use super::chunk::{Chunk, chunks};
use super::decode::{self, corrupt};
use super::file::{ParquetFile, RowGroup};
use super::reader::GroupReader;
use crate::source::Block;
use crate::threads::off_runtime;

/// The bytes that listing a row group's values would read.
pub(super) fn value_set_bytes(group: &RowGroup, table: &Schema, column: usize) -> Option<u64> {
    let rows = group.non_null_rows(table, column)?;
    let Some(chunk) = chunks(group, table, column).next().filter(|_| rows > 0) else { return Some(0) };
    let stored = group.file.stored(table, column)?.field.data_type();
    // A cast could merge values, or make nulls of them.
    if stored.is_nested() || !is_same_kind(stored, table.field(column).data_type()) {
        return None;
    }
    if is_constant(&chunk, stored) && !is_categorical(&group.file, table, column) {
        return Some(0);
    }
    let lists_the_values = chunk.is_wholly_dictionary_encoded() && group.live.is_none();
    chunk.dictionary_bytes().filter(|_| lists_the_values).map(|page| page.end - page.start)
}

/// Whether the Arrow schema or the pandas metadata in the footer calls the column categorical.
pub(super) fn is_categorical(file: &ParquetFile, table: &Schema, column: usize) -> bool {
    let field = file.stored(table, column).map(|stored| stored.field);
    field.is_some_and(|field| {
        matches!(field.data_type(), DataType::Dictionary(..)) || file.pandas_categoricals().contains(field.name())
    })
}

/// `is_constant` says that the footer or the path has the row group's one value. `None` if the
/// footer shows that the dictionary lists values which no row has.
pub(super) async fn read_value_set(
    reader: &GroupReader,
    group: &RowGroup,
    column: usize,
    is_constant: bool,
) -> Result<Option<Block>> {
    let rows = group.non_null_rows(&reader.schema, column).unwrap_or(0);
    let mut page_and_leaf = None;
    if let Some(chunk) = chunks(group, &reader.schema, column).next().filter(|_| !is_constant)
        && let Some(range) = chunk.dictionary_bytes()
    {
        let page = reader.pages.dictionary(chunk, range).await?;
        if u64::from(page.num_values()) > chunk.distinct_count().unwrap_or(rows).min(rows) {
            return Ok(None);
        }
        page_and_leaf = Some((page, chunk.leaf));
    }
    let count = page_and_leaf.as_ref().map_or(1, |(page, _)| page.num_values() as usize);
    let (group, schema) = (group.clone(), Arc::clone(&reader.schema));
    let decode = move || {
        let batch = group.file.file.batch(&schema, &[column], count, |_| match &page_and_leaf {
            Some((page, leaf)) => decode::dictionary_values(&group, &schema, column, *leaf, page),
            None => bounds(std::slice::from_ref(&group), &schema, column)
                .map(|[least, _]| least)
                .ok_or_else(|| corrupt("a footer's minimum cannot be read")),
        })?;
        let is_refuted = !is_constant && lies_outside(batch.column(0), &group, &schema, column);
        Ok((!is_refuted).then(|| Block { batches: vec![batch], units: group.rows(), set_of_rows: Some(rows) }))
    };
    if is_constant { decode() } else { off_runtime(decode).await }
}

fn is_same_kind(stored: &DataType, wanted: &DataType) -> bool {
    let [stored, wanted] = [stored, wanted].map(|data_type| match data_type {
        DataType::Dictionary(_, values) => values,
        plain => plain,
    });
    let bytes = |data_type: &DataType| data_type.is_string() || data_type.is_binary();
    stored == wanted || (bytes(stored) && bytes(wanted)) || (stored.is_integer() && wanted.is_integer())
}

fn is_constant(chunk: &Chunk, data_type: &DataType) -> bool {
    // Minima and maxima leave NaNs out, and those of strings may be cut short.
    let readable =
        data_type.is_integer() || data_type.is_string() || matches!(data_type, DataType::Date32 | DataType::Boolean);
    chunk.metadata().statistics().is_some_and(|statistics| {
        let exact = statistics.min_is_exact() && statistics.max_is_exact() && !statistics.is_min_max_deprecated();
        readable
            && has_usable_bounds(chunk, data_type)
            && exact
            && statistics.min_bytes_opt().is_some()
            && statistics.min_bytes_opt() == statistics.max_bytes_opt()
    })
}
