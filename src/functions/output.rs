//! Estimates as the column that an aggregate returns.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, StringArray, StructArray, UInt64Array};
use datafusion::arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::{Result, ScalarValue};

use super::function::Function;
use crate::estimator::{Estimate, Method};

pub(super) enum Output {
    Counts(Vec<u64>),
    Bounds(Vec<Estimate>),
}

fn bounds_fields() -> Fields {
    let count = |name, nullable| Field::new(name, DataType::UInt64, nullable);
    vec![count("ndv", false), count("low", true), count("high", true), Field::new("method", DataType::Utf8, false)]
        .into()
}

impl Output {
    pub fn data_type(function: Function) -> DataType {
        if function == Function::Bounds { DataType::Struct(bounds_fields()) } else { DataType::UInt64 }
    }

    /// `rows` zeros.
    pub fn new(function: Function, rows: usize) -> Self {
        if function == Function::Bounds {
            Self::Bounds(vec![Estimate::certain(0, Method::Exact); rows])
        } else {
            Self::Counts(vec![0; rows])
        }
    }

    pub fn set(&mut self, row: usize, estimate: Estimate) {
        match self {
            Self::Counts(counts) => counts[row] = estimate.ndv,
            Self::Bounds(estimates) => estimates[row] = estimate,
        }
    }

    pub fn finish(self) -> ArrayRef {
        match self {
            Self::Counts(counts) => Arc::new(UInt64Array::from(counts)),
            Self::Bounds(estimates) => {
                let counts = |pick: fn(&Estimate) -> Option<u64>| {
                    Arc::new(estimates.iter().map(pick).collect::<UInt64Array>()) as ArrayRef
                };
                let methods =
                    Arc::new(StringArray::from_iter_values(estimates.iter().map(|estimate| estimate.method.name())));
                let columns =
                    vec![counts(|each| Some(each.ndv)), counts(|each| each.low), counts(|each| each.high), methods];
                Arc::new(StructArray::new(bounds_fields(), columns, None))
            }
        }
    }

    pub fn single(function: Function, estimate: Estimate) -> ArrayRef {
        let mut output = Self::new(function, 1);
        output.set(0, estimate);
        output.finish()
    }

    pub fn scalar(function: Function, estimate: Estimate) -> Result<ScalarValue> {
        match function {
            Function::Bounds => ScalarValue::try_from_array(&Self::single(function, estimate), 0),
            _ => Ok(estimate.ndv.into()),
        }
    }
}
