//! A Parquet file and its row groups, and where they keep a table's columns.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{Result, exec_err};
use datafusion::datasource::physical_plan::parquet::Int96Coercer;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::basic::Type as PhysicalType;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};

use super::deletions::LiveRows;
use crate::source::conform::item_type;
use crate::source::locator::{member, path, place_of, with_distinct_names};
use crate::source::store::DataFile;

pub(super) struct ParquetFile {
    pub file: DataFile,
    /// Its place among the table's files.
    pub number: usize,
    pub metadata: Arc<ParquetMetaData>,
    pub schema: SchemaRef,
    /// The same, with a name of its own for each column.
    pub named: SchemaRef,
    /// The first leaf column of each field, then the number of leaves.
    leaf_starts: Vec<usize>,
    /// One over the chance that this footer was read.
    pub weight: f64,
    offset_indexes: OnceLock<Range<u64>>,
    pandas_categoricals: OnceLock<Vec<String>>,
}

/// Where a table's column is in one file.
pub(super) struct Stored<'a> {
    /// The file's column that is or holds it, and the structs that lie between the two.
    pub root: usize,
    pub depth: usize,
    pub field: &'a Field,
    pub leaves: Range<usize>,
}

impl ParquetFile {
    pub fn new(file: DataFile, number: usize, metadata: Arc<ParquetMetaData>, weight: f64) -> Result<Self> {
        let descriptor = metadata.file_metadata().schema_descr();
        // The stored Arrow schema is only a hint.
        let hinted = parquet_to_arrow_schema(descriptor, metadata.file_metadata().key_value_metadata());
        let schema = hinted.or_else(|_| parquet_to_arrow_schema(descriptor, None))?;
        let coerced = file.int96_unit.and_then(|unit| Int96Coercer::new(descriptor, &schema, &unit).coerce());
        let schema = Arc::new(coerced.unwrap_or(schema));
        let roots: Vec<_> = (0..descriptor.num_columns()).map(|leaf| descriptor.get_column_root_idx(leaf)).collect();
        let leaf_starts =
            (0..=schema.fields().len()).map(|field| roots.partition_point(|&root| root < field)).collect();
        let rows = metadata
            .row_groups()
            .iter()
            .try_fold(0_i64, |rows, group| rows.checked_add(group.num_rows()).filter(|_| group.num_rows() >= 0));
        // A page is at least ten bytes long and holds under 2^31 rows.
        if rows.is_none_or(|rows| rows as u64 >> 31 > file.object.size) {
            return exec_err!("corrupt: its footer gives an impossible number of rows");
        }
        for group in metadata.row_groups() {
            let mut flat = group.columns().iter().filter(|chunk| chunk.column_descr().max_rep_level() == 0).peekable();
            // Some writers leave nulls out of a chunk's values, so one chunk that agrees is enough.
            let agrees = |chunk: &ColumnChunkMetaData| {
                let nulls = chunk.statistics().and_then(|statistics| statistics.null_count_opt()).unwrap_or(0);
                [0, nulls as i64].contains(&group.num_rows().wrapping_sub(chunk.num_values()))
            };
            if let Some(&first) = flat.peek()
                && !flat.any(agrees)
            {
                let (rows, values) = (group.num_rows(), first.num_values());
                return exec_err!("corrupt: a row group of {rows} rows has {values} values of {}", first.column_path());
            }
        }
        if file.live_rows.as_ref().is_some_and(|live| Some(live.len() as i64) != rows) {
            return exec_err!("its deletion vector is for another number of rows than it has");
        }
        let file = file.with_stored_columns(|name| schema.index_of(name).is_ok());
        Ok(Self {
            file,
            number,
            metadata,
            named: with_distinct_names(&schema),
            schema,
            leaf_starts,
            weight,
            offset_indexes: OnceLock::new(),
            pandas_categoricals: OnceLock::new(),
        })
    }

    /// The columns that pandas held as categories.
    pub fn pandas_categoricals(&self) -> &[String] {
        let parse = || {
            let entry =
                self.metadata.file_metadata().key_value_metadata()?.iter().find(|entry| entry.key == "pandas")?;
            let text = entry.value.as_ref().filter(|text| text.contains("categorical"))?;
            let pandas: serde_json::Value = serde_json::from_str(text).ok()?;
            let categoricals =
                pandas["columns"].as_array()?.iter().filter(|column| column["pandas_type"] == "categorical");
            Some(categoricals.filter_map(|column| column["name"].as_str().map(String::from)).collect())
        };
        self.pandas_categoricals.get_or_init(|| parse().unwrap_or_default())
    }

    /// Where the offset index of one of its chunks is, if the footer places one inside the file.
    pub fn offset_index_of(&self, chunk: &ColumnChunkMetaData) -> Option<Range<u64>> {
        let start = u64::try_from(chunk.offset_index_offset()?).ok()?;
        let end = start + u64::try_from(chunk.offset_index_length()?).ok()?;
        (start < end && end <= self.file.object.size).then_some(start..end)
    }

    /// The bytes from its first offset index to its last.
    pub fn offset_indexes(&self) -> &Range<u64> {
        self.offset_indexes.get_or_init(|| {
            let chunks = self.metadata.row_groups().iter().flat_map(RowGroupMetaData::columns);
            let indexes = chunks.filter_map(|chunk| self.offset_index_of(chunk));
            indexes.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end)).unwrap_or(0..0)
        })
    }

    /// `None` for a partition column, and for one that the file lacks.
    pub fn stored(&self, table: &Schema, column: usize) -> Option<Stored<'_>> {
        if self.file.partition_value(table, column).is_some() {
            return None;
        }
        let wanted = table.field(column);
        let root = place_of(wanted, &self.named, column)?;
        let leaves = self.leaf_starts[root]..self.leaf_starts[root + 1];
        path(wanted).try_fold(Stored { root, depth: 0, field: self.schema.field(root), leaves }, |outer, name| {
            let DataType::Struct(fields) = outer.field.data_type() else { return None };
            let (place, field) = member(fields, name, wanted)?;
            let before: usize = fields[..place].iter().map(|field| leaf_count(field.data_type())).sum();
            let first = outer.leaves.start + before;
            Some(Stored { root, depth: outer.depth + 1, field, leaves: first..first + leaf_count(field.data_type()) })
        })
    }

    /// Whether a column is one of the old timestamps, which can be read in any unit.
    pub fn is_int96(&self, stored: &Stored) -> bool {
        let descriptor = self.metadata.file_metadata().schema_descr();
        !stored.field.data_type().is_nested()
            && descriptor.column(stored.leaves.start).physical_type() == PhysicalType::INT96
    }

    pub fn row_groups(self: &Arc<Self>) -> impl Iterator<Item = RowGroup> {
        let mut start = 0;
        self.metadata.row_groups().iter().enumerate().map(move |(index, group)| {
            let rows = group.num_rows() as usize;
            let live = self.file.live_rows.as_ref().and_then(|live| LiveRows::new(live.slice(start, rows)));
            start += rows;
            RowGroup { file: Arc::clone(self), index, live }
        })
    }
}

fn leaf_count(data_type: &DataType) -> usize {
    match data_type {
        DataType::Struct(fields) => fields.iter().map(|field| leaf_count(field.data_type())).sum(),
        DataType::Map(entries, _) => leaf_count(entries.data_type()),
        other => item_type(other).map_or(1, leaf_count),
    }
}

#[derive(Clone)]
pub(super) struct RowGroup {
    pub file: Arc<ParquetFile>,
    pub index: usize,
    /// Set if some of its rows are deleted. The footer and the dictionaries still describe those.
    pub live: Option<LiveRows>,
}

impl RowGroup {
    pub fn metadata(&self) -> &RowGroupMetaData {
        self.file.metadata.row_group(self.index)
    }

    /// Less those that are deleted.
    pub fn rows(&self) -> u64 {
        self.live.as_ref().map_or(self.stored_rows(), LiveRows::count)
    }

    pub fn stored_rows(&self) -> u64 {
        self.metadata().num_rows() as u64
    }

    /// The leaf of a column that is not nested, if the file has it.
    pub fn only_leaf(&self, table: &Schema, column: usize) -> Option<usize> {
        let stored = self.file.stored(table, column)?;
        (!stored.field.data_type().is_nested()).then_some(stored.leaves.start)
    }

    /// `None` where the footer does not say.
    pub fn non_null_rows(&self, table: &Schema, column: usize) -> Option<u64> {
        if let Some(value) = self.file.file.partition_value(table, column) {
            return Some(if value.is_null() { 0 } else { self.rows() });
        }
        if self.file.stored(table, column).is_none() {
            return Some(0);
        }
        let chunk = self.metadata().column(self.only_leaf(table, column)?);
        if chunk.column_descr().max_def_level() == 0 {
            return Some(self.rows());
        }
        match chunk.statistics()?.null_count_opt()? {
            nulls if nulls == 0 || self.live.is_none() => self.rows().checked_sub(nulls),
            nulls => (nulls == self.stored_rows()).then_some(0),
        }
    }
}

pub(super) fn by_file(groups: &[RowGroup]) -> impl Iterator<Item = &[RowGroup]> {
    groups.chunk_by(|a, b| Arc::ptr_eq(&a.file, &b.file))
}
