//! `ndv analyze`, with its table as rows.

use datafusion::arrow::array::RecordBatch;
use datafusion::error::Result;
use datafusion_ndv::{Analysis, AnalyzeOptions, analyze_provider, command, session_context};
use pyo3::prelude::*;

use crate::errors::to_python;
use crate::rows::{Rows, Source};
use crate::waiting::{Progress, wait_for, warn};

/// The columns of the command's table, each with its name in [`Analysis::to_batch`].
const COLUMNS: [(&str, &str); 8] = [
    ("name", "column_name"),
    ("type", "data_type"),
    ("ndv", "ndv"),
    ("low", "low"),
    ("high", "high"),
    ("nulls", "nulls"),
    ("method", "method"),
    ("rows_sampled", "rows_sampled"),
];

/// `flags` are the command's, by name.
#[pyfunction]
pub(crate) fn analyze(
    py: Python,
    source: Source,
    columns: Vec<String>,
    by: Vec<String>,
    flags: Vec<(String, String)>,
) -> PyResult<Rows> {
    let mut options = AnalyzeOptions::default();
    options.columns = columns;
    options.by = by;
    flags.iter().try_for_each(|(name, value)| options.set(name, value)).map_err(|error| to_python(&error))?;
    let progress = if matches!(source, Source::Paths(_)) { Progress::ShownByTheWork } else { Progress::Elapsed };
    wait_for(py, progress, async move || {
        let analysis = match source {
            Source::Paths(paths) => command::analyze(&paths, &options).await?,
            Source::Frame(rows) => {
                let analysis = analyze_provider(&session_context(), &rows.get().to_table()?, &options).await?;
                analysis.warnings.iter().cloned().for_each(warn);
                analysis
            }
        };
        Ok(Rows::of(vec![command_table(&analysis)?]))
    })
}

/// The keys, and then [`COLUMNS`]. A key that has one of their names gets `_key` after it.
fn command_table(analysis: &Analysis) -> Result<RecordBatch> {
    let batch = analysis.to_batch()?;
    let schema = batch.schema();
    let mut columns = Vec::new();
    for (key, values) in schema.fields().iter().zip(batch.columns()).take(schema.index_of(COLUMNS[0].1)?) {
        let mut name = key.name().clone();
        while COLUMNS.iter().any(|(own, _)| *own == name) || columns.iter().any(|(taken, _)| *taken == name) {
            name += "_key";
        }
        columns.push((name, values.clone()));
    }
    for (name, in_batch) in COLUMNS {
        columns.push((name.to_string(), batch.column(schema.index_of(in_batch)?).clone()));
    }
    Ok(RecordBatch::try_from_iter_with_nullable(columns.into_iter().map(|(name, values)| (name, values, true)))?)
}
