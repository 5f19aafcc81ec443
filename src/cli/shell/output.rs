//! Printing all rows of a result as they come, in every format but the table.
//!
//! datafusion-cli holds a result in memory, and stops collecting at `--maxrows` whatever the format.

use std::io::{ErrorKind, Write};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StringBuilder};
use datafusion::arrow::csv::WriterBuilder;
use datafusion::arrow::json::LineDelimitedWriter;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{DataFusionError, Result, plan_err};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::{ExecutionPlanProperties, execute_stream};
use datafusion::prelude::DataFrame;
use datafusion_cli::print_format::PrintFormat;
use futures::TryStreamExt;

/// What becomes of a statement's rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Output {
    /// datafusion-cli prints them.
    Table,
    Hidden,
    /// They are returned to a host.
    Kept,
    Separated(u8),
    JsonArray,
    JsonLines,
}

/// The rows of a statement that datafusion-cli did not print.
#[derive(Default)]
pub(super) struct Streamed {
    pub count: usize,
    /// For [`Output::Kept`], at least one batch, so that a result with no rows has its schema.
    pub kept: Vec<RecordBatch>,
}

impl Output {
    pub fn of(format: PrintFormat) -> Self {
        match format {
            PrintFormat::Table | PrintFormat::Automatic => Self::Table,
            PrintFormat::Csv => Self::Separated(b','),
            PrintFormat::Tsv => Self::Separated(b'\t'),
            PrintFormat::Json => Self::JsonArray,
            PrintFormat::NdJson => Self::JsonLines,
        }
    }

    /// Runs `frame`, and prints or keeps its rows. No rows print nothing, as in datafusion-cli.
    pub async fn stream(self, frame: DataFrame) -> Result<Streamed> {
        let task = Arc::new(frame.task_ctx());
        let plan = frame.create_physical_plan().await?;
        let waits_for_the_end = self == Self::Kept || plan.pipeline_behavior() == EmissionType::Final;
        if plan.boundedness().is_unbounded() && waits_for_the_end {
            return plan_err!("this query gives its rows only once its source ends, and that source is unbounded");
        }
        let mut batches = execute_stream(plan, task)?;
        if self == Self::Kept {
            let no_rows = RecordBatch::new_empty(batches.schema());
            let mut kept: Vec<_> = batches.try_collect().await?;
            if kept.is_empty() {
                kept.push(no_rows);
            }
            return Ok(Streamed { count: kept.iter().map(RecordBatch::num_rows).sum(), kept });
        }
        let mut rows = 0;
        while let Some(batch) = batches.try_next().await? {
            if batch.num_rows() > 0 {
                print(&self.encode(&batch, rows == 0)?)?;
                rows += batch.num_rows();
            }
        }
        if self == Self::JsonArray && rows > 0 {
            print(b"]\n")?;
        }
        Ok(Streamed { count: rows, kept: Vec::new() })
    }

    fn encode(self, batch: &RecordBatch, is_first: bool) -> Result<Vec<u8>> {
        let mut text = Vec::new();
        match self {
            Self::Table | Self::Hidden | Self::Kept => {}
            Self::Separated(delimiter) => {
                let mut writer = WriterBuilder::new().with_header(is_first).with_delimiter(delimiter).build(&mut text);
                writer.write(&with_nested_as_text(batch)?)?;
            }
            Self::JsonLines => LineDelimitedWriter::new(&mut text).write(batch)?,
            Self::JsonArray => {
                text.push(if is_first { b'[' } else { b',' });
                LineDelimitedWriter::new(&mut text).write(batch)?;
                text.pop();
                // A line break within a value is escaped, so each of these ends a row.
                text.iter_mut().filter(|byte| **byte == b'\n').for_each(|byte| *byte = b',');
            }
        }
        Ok(text)
    }
}

fn print(text: &[u8]) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    out.write_all(text)?;
    out.flush()
}

/// Whether whoever reads our output has all that they want, as with `| head`.
pub(super) fn is_unread(error: &DataFusionError) -> bool {
    matches!(error, DataFusionError::IoError(error) if error.kind() == ErrorKind::BrokenPipe)
}

/// CSV has no structs, lists or maps, so they are written as a table shows them.
fn with_nested_as_text(batch: &RecordBatch) -> Result<RecordBatch> {
    let as_text = |column: &ArrayRef| -> Result<ArrayRef> {
        if !column.data_type().is_nested() {
            return Ok(Arc::clone(column));
        }
        let formatter = ArrayFormatter::try_new(column, &FormatOptions::new().with_null("NULL"))?;
        let nulls = column.logical_nulls();
        let mut text = StringBuilder::new();
        for row in 0..column.len() {
            match nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                true => text.append_null(),
                false => text.append_value(formatter.value(row).try_to_string()?),
            }
        }
        Ok(Arc::new(text.finish()))
    };
    if !batch.columns().iter().any(|column| column.data_type().is_nested()) {
        return Ok(batch.clone());
    }
    let columns = batch.columns().iter().map(as_text).collect::<Result<Vec<_>>>()?;
    Ok(RecordBatch::try_from_iter(batch.schema_ref().fields().iter().map(|field| field.name()).zip(columns))?)
}
