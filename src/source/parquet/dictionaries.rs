//! A column as the sets of values of its row groups, read from dictionary pages and footers.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::parquet::basic::Type;

use super::bounds::bounds;
use super::chunk::{Chunk, chunks};
use super::decode::{self, corrupt};
use super::file::RowGroup;
use super::pages::dictionary;
use crate::source::store::Fetcher;
use crate::source::{Block, unseekable};
use crate::threads::off_runtime;

/// For each of one file's row groups, the bytes that listing its values would read.
pub(super) fn value_set_bytes(groups: &[RowGroup], table: &Schema, column: usize) -> Vec<Option<u64>> {
    let mut trusted = None;
    let cost = |group: &RowGroup| {
        let rows = group.non_null_rows(table, column)?;
        let Some(chunk) = chunks(group, 0, table, column).next().filter(|_| rows > 0) else { return Some(0) };
        let stored = group.file.schema.field(group.file.stored(table, column)?.field).data_type();
        // A cast could merge values, or make nulls of them.
        if stored.is_nested() || !is_same_kind(stored, table.field(column).data_type()) {
            return None;
        }
        if is_constant(&chunk, stored) {
            return Some(0);
        }
        let is_listed = chunk.is_wholly_dictionary_encoded()
            && *trusted.get_or_insert_with(|| lists_only_used_values(groups, chunk.leaf, stored));
        chunk.dictionary_bytes().filter(|_| is_listed).map(|page| page.end - page.start)
    };
    groups.iter().map(cost).collect()
}

/// `is_constant` says that the footer or the path has the row group's one value.
pub(super) async fn read_value_set(
    fetcher: &Fetcher,
    group: &RowGroup,
    schema: &SchemaRef,
    column: usize,
    is_constant: bool,
) -> Result<Block> {
    let rows = group.non_null_rows(schema, column).unwrap_or(0);
    let mut page_and_leaf = None;
    if let Some(chunk) = chunks(group, 0, schema, column).next().filter(|_| !is_constant)
        && let Some(page) = chunk.dictionary_bytes()
    {
        page_and_leaf = Some((dictionary(fetcher, &chunk, page).await?, chunk.leaf));
    }
    let count = page_and_leaf.as_ref().map_or(1, |(page, _)| page.num_values() as usize);
    // So the writer does list unused values, and only the rows can be trusted.
    if count as u64 > rows {
        return Err(unseekable());
    }
    let (group, schema) = (group.clone(), Arc::clone(schema));
    let decode = move || {
        group.file.file.batch(&schema, &[column], count, |_| match &page_and_leaf {
            Some((page, leaf)) => decode::dictionary_values(&group, &schema, column, *leaf, page),
            None => bounds(std::slice::from_ref(&group), &schema, column)
                .map(|[least, _]| least)
                .ok_or_else(|| corrupt("a footer's minimum cannot be read")),
        })
    };
    let batch = if is_constant { decode()? } else { off_runtime(decode).await? };
    Ok(Block { batches: vec![batch], units: 1, identity: None, set_of_rows: Some(rows) })
}

fn is_same_kind(stored: &DataType, wanted: &DataType) -> bool {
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
            && exact
            && statistics.min_bytes_opt().is_some()
            && statistics.min_bytes_opt() == statistics.max_bytes_opt()
    })
}

/// Whether a file's writer built the column's dictionaries from the rows. One that is handed a
/// categorical column may store all of its categories instead.
fn lists_only_used_values(groups: &[RowGroup], leaf: usize, data_type: &DataType) -> bool {
    let file = groups[0].file.metadata.file_metadata();
    let writer = file.created_by().unwrap_or_default().to_ascii_lowercase();
    let by = |names: &[&str]| names.iter().any(|name| writer.starts_with(name));
    let is_bytes =
        matches!(groups[0].metadata().column(leaf).column_type(), Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY);
    if by(&["parquet-rs", "datafusion", "parquet-mr", "impala"]) {
        true
    } else if by(&["parquet-cpp", "polars"]) {
        // Only the stored Arrow schema tells a categorical column from plain strings.
        let has_schema =
            file.key_value_metadata().is_some_and(|entries| entries.iter().any(|entry| entry.key == "ARROW:schema"));
        !matches!(data_type, DataType::Dictionary(..)) && (has_schema || !is_bytes)
    } else if by(&["duckdb"]) {
        // Nothing marks an ENUM, but it has the same dictionary in every row group.
        let mut sizes = groups
            .iter()
            .filter_map(|group| Chunk { group, number: 0, leaf }.dictionary_bytes())
            .map(|page| page.end - page.start);
        !is_bytes || sizes.next().is_some_and(|first| sizes.any(|size| size != first))
    } else {
        false
    }
}
