//! Scoring samples that the caller has taken.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, Float64Array, Int64Array, new_empty_array};
use datafusion::arrow::compute::concat;
use datafusion::common::{exec_datafusion_err, exec_err};
use datafusion::error::Result;
use datafusion_ndv::{Estimator, Sample};
use pyo3::prelude::*;
use pyo3_arrow::input::AnyArray;

use crate::waiting::{Progress, wait_for};

/// An NDV, and the ends of its interval.
type Interval = (u64, Option<u64>, Option<u64>);

enum Seen {
    /// How many values were seen how often.
    Profile(HashMap<u64, u64>),
    /// The sampled rows, nulls included.
    Values(Vec<ArrayRef>),
}

impl Seen {
    /// From a dictionary, an Arrow array, or a list that holds only integers or only floats, beside `None`.
    fn extract(sample: &Bound<PyAny>) -> PyResult<Self> {
        if sample.is_instance_of::<pyo3::types::PyDict>() {
            return Ok(Self::Profile(sample.extract()?));
        }
        if !sample.is_instance_of::<pyo3::types::PyList>() {
            let (mut chunks, field) = sample.extract::<AnyArray>()?.into_chunked_array()?.into_inner();
            if chunks.is_empty() {
                chunks.push(new_empty_array(field.data_type()));
            }
            return Ok(Self::Values(chunks));
        }
        Ok(Self::Values(vec![match sample.extract::<Vec<Option<i64>>>() {
            Ok(integers) => Arc::new(Int64Array::from(integers)),
            Err(_) => Arc::new(Float64Array::from(sample.extract::<Vec<Option<f64>>>()?)),
        }]))
    }

    fn into_sample(self, rows: u64) -> Result<Sample> {
        let chunks = match self {
            Self::Profile(profile) => return Ok(Sample::from_profile(profile, rows)?),
            Self::Values(chunks) => chunks,
        };
        let values = concat(&chunks.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
        let sampled = values.len() as u64;
        if sampled > rows {
            return exec_err!("the sample holds {sampled} rows, more than the column's {rows}");
        }
        // The column is taken to have the sample's share of nulls.
        let null_rows = u128::from(rows) * values.logical_null_count() as u128 / u128::from(sampled.max(1));
        Ok(Sample::from_array(&values, rows - null_rows as u64)?)
    }
}

/// Each sample comes with its column's rows.
#[pyfunction]
pub(crate) fn estimate(
    py: Python,
    samples: Vec<(Bound<PyAny>, u64)>,
    model: String,
    backend: String,
) -> PyResult<Vec<Interval>> {
    let samples = samples.iter().map(|(sample, rows)| Ok((Seen::extract(sample)?, *rows)));
    let samples = samples.collect::<PyResult<Vec<_>>>()?;
    wait_for(py, Progress::Elapsed, async move || {
        let backend = backend.parse().map_err(|cause| exec_datafusion_err!("{cause}"))?;
        let estimator = Estimator::default().with_model(&model)?.with_backend(backend);
        let samples = samples.into_iter().map(|(seen, rows)| seen.into_sample(rows)).collect::<Result<Vec<_>>>()?;
        Ok(estimator.estimate(&samples)?.iter().map(|estimate| (estimate.ndv, estimate.low, estimate.high)).collect())
    })
}
