//! The native half of the Python package. `datafusion_ndv/__init__.py` has the interface that users see.

mod analyze;
mod errors;
mod estimate;
mod rows;
mod session;
mod waiting;

use std::ffi::OsString;
use std::process::ExitCode;

use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the `ndv` command, and returns whether it succeeded.
#[pyfunction]
fn run_command(py: Python, arguments: Vec<OsString>) -> bool {
    py.detach(|| datafusion_ndv::command::run(arguments) == ExitCode::SUCCESS)
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::analyze::analyze;
    #[pymodule_export]
    use super::estimate::estimate;
    #[pymodule_export]
    use super::rows::Rows;
    #[pymodule_export]
    use super::run_command;
    #[pymodule_export]
    use super::session::Session;
}
