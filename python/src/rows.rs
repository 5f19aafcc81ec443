//! Rows in and out through the Arrow PyCapsule interface, without a copy.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, StructArray};
use datafusion::arrow::datatypes::{Field, SchemaRef};
use datafusion::arrow::error::ArrowError;
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use pyo3_arrow::PyRecordBatchReader;
use pyo3_arrow::ffi::{ArrayIterator, to_stream_pycapsule};

/// A longer batch is cut up, so that threads can share it.
const MAX_BATCH_ROWS: usize = 1 << 16;

#[pyclass(frozen)]
pub(crate) struct Rows {
    schema: SchemaRef,
    batches: Vec<RecordBatch>,
}

/// What a table is made from.
#[derive(FromPyObject)]
pub(crate) enum Source {
    Frame(Py<Rows>),
    Paths(Vec<String>),
}

fn value_error(error: ArrowError) -> PyErr {
    PyValueError::new_err(error.to_string())
}

impl Rows {
    /// There must be at least one batch.
    pub fn of(batches: Vec<RecordBatch>) -> Self {
        Self { schema: batches[0].schema(), batches }
    }

    pub fn to_table(&self) -> Result<MemTable> {
        MemTable::try_new(Arc::clone(&self.schema), vec![self.batches.clone()])
    }
}

#[pymethods]
impl Rows {
    /// Reads all of a frame's stream.
    #[new]
    fn new(py: Python, frame: PyRecordBatchReader) -> PyResult<Self> {
        let mut reader = frame.into_reader()?;
        let mut batches = Vec::new();
        // The frame's library may need the interpreter on threads of its own.
        while let Some(batch) = py.detach(|| reader.next()).transpose().map_err(value_error)? {
            py.check_signals()?;
            let starts = (0..batch.num_rows()).step_by(MAX_BATCH_ROWS);
            batches.extend(starts.map(|start| batch.slice(start, MAX_BATCH_ROWS.min(batch.num_rows() - start))));
        }
        Ok(Self { schema: reader.schema(), batches })
    }

    fn __len__(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn to_capsule<'py>(
        &self,
        py: Python<'py>,
        requested_schema: Option<Bound<'py, PyCapsule>>,
    ) -> PyResult<Bound<'py, PyCapsule>> {
        let row = Field::new_struct("", self.schema.fields().clone(), false);
        let arrays = self.batches.clone().into_iter().map(|batch| Ok(Arc::new(StructArray::from(batch)) as ArrayRef));
        let reader = ArrayIterator::new(arrays, Arc::new(row.with_metadata(self.schema.metadata().clone())));
        Ok(to_stream_pycapsule(py, Box::new(reader), requested_schema)?)
    }

    /// Each column's name, and whether it holds numbers.
    fn columns(&self) -> Vec<(String, bool)> {
        self.schema.fields().iter().map(|field| (field.name().clone(), field.data_type().is_numeric())).collect()
    }

    /// The first `count` rows as text, with `None` for a null.
    fn head(&self, count: usize) -> PyResult<Vec<Vec<Option<String>>>> {
        let rows = self.batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row)));
        let cells =
            |(batch, row): (&RecordBatch, usize)| batch.columns().iter().map(|array| cell(array, row)).collect();
        rows.take(count).map(cells).collect::<Result<_, _>>().map_err(value_error)
    }
}

fn cell(array: &dyn Array, row: usize) -> Result<Option<String>, ArrowError> {
    if array.slice(row, 1).logical_null_count() > 0 {
        return Ok(None);
    }
    Ok(Some(ArrayFormatter::try_new(array, &FormatOptions::new().with_null("NULL"))?.value(row).to_string()))
}
