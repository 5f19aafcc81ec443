//! A Parquet file and its row groups, and where they keep a table's columns.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{Result, exec_err};
use datafusion::datasource::physical_plan::parquet::Int96Coercer;
use datafusion::parquet::arrow::parquet_to_arrow_schema;
use datafusion::parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaData, RowGroupMetaData};

use crate::source::store::DataFile;

pub(super) struct ParquetFile {
    pub file: DataFile,
    /// Its place among the table's files.
    pub number: usize,
    pub metadata: Arc<ParquetMetaData>,
    pub schema: SchemaRef,
    /// The first leaf column of each field, then the number of leaves.
    leaf_starts: Vec<usize>,
    /// One over the chance that this footer was read.
    pub weight: f64,
    offset_indexes: OnceLock<Range<u64>>,
    pandas_categoricals: OnceLock<Vec<String>>,
}

/// Where a table's column is in one file.
pub(super) struct Stored {
    pub field: usize,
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
        let file = file.with_stored_columns(|name| schema.index_of(name).is_ok());
        Ok(Self {
            file,
            number,
            metadata,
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
    pub fn stored(&self, table: &Schema, column: usize) -> Option<Stored> {
        if self.file.partition_value(table, column).is_some() {
            return None;
        }
        let name = table.field(column).name();
        let same_place = self.schema.fields().get(column).is_some_and(|field| field.name() == name);
        let field = if same_place { column } else { self.schema.fields().find(name)?.0 };
        Some(Stored { field, leaves: self.leaf_starts[field]..self.leaf_starts[field + 1] })
    }
}

#[derive(Clone)]
pub(super) struct RowGroup {
    pub file: Arc<ParquetFile>,
    pub index: usize,
}

impl RowGroup {
    pub fn metadata(&self) -> &RowGroupMetaData {
        self.file.metadata.row_group(self.index)
    }

    pub fn rows(&self) -> u64 {
        self.metadata().num_rows() as u64
    }

    /// The leaf of a column that is not nested, if the file has it.
    pub fn only_leaf(&self, table: &Schema, column: usize) -> Option<usize> {
        let stored = self.file.stored(table, column)?;
        (!self.file.schema.field(stored.field).data_type().is_nested()).then_some(stored.leaves.start)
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
        self.rows().checked_sub(chunk.statistics()?.null_count_opt()?)
    }
}

pub(super) fn by_file(groups: &[RowGroup]) -> impl Iterator<Item = &[RowGroup]> {
    groups.chunk_by(|a, b| Arc::ptr_eq(&a.file, &b.file))
}
