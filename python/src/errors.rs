//! Errors as Python's own exceptions, with the command's messages.

use datafusion::error::DataFusionError;
use datafusion_ndv::command;
use pyo3::exceptions::{
    PyFileNotFoundError, PyMemoryError, PyNotImplementedError, PyOSError, PyRuntimeError, PyValueError,
};
use pyo3::prelude::*;

pub(crate) fn to_python(error: &DataFusionError) -> PyErr {
    let message = command::message(error);
    match error.find_root() {
        DataFusionError::ObjectStore(cause) if matches!(**cause, datafusion::object_store::Error::NotFound { .. }) => {
            PyFileNotFoundError::new_err(message)
        }
        // The library words a missing path as `path: not found`, whichever store it is in.
        _ if message.contains(": not found") => PyFileNotFoundError::new_err(message),
        DataFusionError::ObjectStore(_) | DataFusionError::IoError(_) => PyOSError::new_err(message),
        DataFusionError::ResourcesExhausted(_) => PyMemoryError::new_err(message),
        DataFusionError::NotImplemented(_) => PyNotImplementedError::new_err(message),
        DataFusionError::Internal(_) | DataFusionError::ExecutionJoin(_) => PyRuntimeError::new_err(message),
        _ => PyValueError::new_err(message),
    }
}
