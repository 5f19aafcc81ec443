//! Text tables that were declared in SQL. Arrow's readers parse them, exactly as a query would.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::{csv, json};
use datafusion::common::Result;
use datafusion::datasource::physical_plan::{CsvSource, FileScanConfig, FileSource, JsonSource};

use super::table::{Lines, Piece};
use crate::source::stream::Planned;
use crate::source::{Batches, Source, unseekable};

pub(in crate::source) struct Declared {
    /// `None` for JSON Lines.
    csv: Option<CsvSource>,
    file_schema: SchemaRef,
    table_schema: SchemaRef,
}

impl Declared {
    /// `None` for other formats, and for options under which a line need not be a row.
    pub fn of(config: &FileScanConfig) -> Option<Self> {
        let source = &config.file_source;
        let csv = source.downcast_ref::<CsvSource>();
        let splittable = csv.is_some_and(|csv| {
            csv.supports_repartitioning()
                && csv.terminator().is_none()
                && csv.comment().is_none()
                && !csv.truncate_rows()
        });
        (splittable || source.is::<JsonSource>()).then(|| Self {
            csv: csv.cloned(),
            file_schema: Arc::clone(config.file_schema()),
            table_schema: Arc::clone(source.table_schema().table_schema()),
        })
    }

    pub fn streamed_by(self, plan: Planned) -> impl Lines {
        DeclaredLines { format: self, plan: Arc::new(plan) }
    }

    fn read(&self, lines: &[u8], stored: Vec<usize>) -> Result<Vec<RecordBatch>, ArrowError> {
        const BATCH_ROWS: usize = 4096;
        let Some(source) = &self.csv else {
            let schema: Schema = self.file_schema.project(&stored)?;
            return json::ReaderBuilder::new(Arc::new(schema)).with_batch_size(BATCH_ROWS).build(lines)?.collect();
        };
        let mut builder = csv::ReaderBuilder::new(Arc::clone(&self.file_schema))
            .with_delimiter(source.delimiter())
            .with_quote(source.quote())
            .with_batch_size(BATCH_ROWS)
            .with_projection(stored);
        if let Some(escape) = source.escape() {
            builder = builder.with_escape(escape);
        }
        builder.build_buffered(lines)?.collect()
    }
}

struct DeclaredLines {
    format: Declared,
    plan: Arc<Planned>,
}

impl Lines for DeclaredLines {
    fn header_lines(&self, _: usize) -> Option<usize> {
        Some(self.format.csv.as_ref().is_some_and(CsvSource::has_header).into())
    }

    fn parse(&self, Piece { file, lines, .. }: Piece, columns: &[usize]) -> Result<Vec<RecordBatch>> {
        let stored = columns.iter().copied().filter(|&column| column < self.format.file_schema.fields().len());
        // If the fault is the file's and not the seek's, DataFusion's own reader will name it.
        let batches = self.format.read(lines, stored.collect()).map_err(|_| unseekable())?;
        let with_partitions = |batch: &RecordBatch| {
            file.batch(&self.format.table_schema, columns, batch.num_rows(), |column| {
                Ok(Arc::clone(batch.column(columns.partition_point(|&other| other < column))))
            })
        };
        batches.iter().map(with_partitions).collect()
    }

    fn stream(self: Arc<Self>, columns: Vec<usize>) -> Batches {
        Arc::clone(&self.plan).stream(columns)
    }
}
