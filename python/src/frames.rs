//! Rows in and out through the Arrow PyCapsule interface, without a copy.

use std::sync::Arc;

use arrow::array::{Array, RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use arrow::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

const STREAM: &std::ffi::CStr = c"arrow_array_stream";
/// A longer batch is cut up, so that threads can share it.
const MAX_BATCH_ROWS: usize = 1 << 16;

#[pyclass(frozen)]
pub(crate) struct Rows {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

fn value_error(error: ArrowError) -> PyErr {
    PyValueError::new_err(error.to_string())
}

/// Reads all of what a frame's `__arrow_c_stream__` has returned.
#[pyfunction]
pub(crate) fn import_frame(py: Python, capsule: &Bound<PyCapsule>) -> PyResult<Rows> {
    let stream = capsule.pointer_checked(Some(STREAM))?.cast::<FFI_ArrowArrayStream>();
    // SAFETY: a capsule of that name holds such a stream. It is moved out, and a released one left in its place.
    let stream = unsafe { FFI_ArrowArrayStream::from_raw(stream.as_ptr()) };
    // The frame's library may need the interpreter on threads of its own.
    let mut reader = py.detach(|| ArrowArrayStreamReader::try_new(stream)).map_err(value_error)?;
    let mut batches = Vec::new();
    while let Some(batch) = py.detach(|| reader.next()).transpose().map_err(value_error)? {
        py.check_signals()?;
        let starts = (0..batch.num_rows()).step_by(MAX_BATCH_ROWS);
        batches.extend(starts.map(|start| batch.slice(start, MAX_BATCH_ROWS.min(batch.num_rows() - start))));
    }
    Ok(Rows { schema: reader.schema(), batches })
}

impl Rows {
    pub fn to_table(&self) -> Result<Arc<MemTable>> {
        MemTable::try_new(Arc::clone(&self.schema), vec![self.batches.clone()]).map(Arc::new)
    }
}

#[pymethods]
impl Rows {
    fn __len__(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    fn to_capsule<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let reader = RecordBatchIterator::new(self.batches.clone().into_iter().map(Ok), Arc::clone(&self.schema));
        PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), STREAM)
    }

    /// Each column's name, and whether it holds numbers.
    fn columns(&self) -> Vec<(String, bool)> {
        self.schema.fields().iter().map(|field| (field.name().clone(), field.data_type().is_numeric())).collect()
    }

    /// The first `count` rows as text, with `None` for a null.
    fn head(&self, count: usize) -> PyResult<Vec<Vec<Option<String>>>> {
        let options = FormatOptions::new().with_display_error(true);
        let rows = self.batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |row| (batch, row)));
        let cells = |(batch, row): (&RecordBatch, usize)| {
            let cell = |column: &Arc<dyn Array>| {
                let is_null = column.slice(row, 1).logical_null_count() > 0;
                (!is_null).then(|| Ok(ArrayFormatter::try_new(column, &options)?.value(row).to_string())).transpose()
            };
            batch.columns().iter().map(cell).collect()
        };
        rows.take(count).map(cells).collect::<Result<_, _>>().map_err(value_error)
    }
}
