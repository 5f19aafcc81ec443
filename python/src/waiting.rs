//! Running work on other threads, while Python's own waits without the GIL and watches for Ctrl-C.

use std::ffi::CString;
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};

use datafusion::error::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;
use pyo3::exceptions::{PyRuntimeError, PyUserWarning};
use pyo3::prelude::*;
use tokio::runtime::Runtime;
use tokio::sync::oneshot;

use crate::errors::to_python;

const SIGNAL_INTERVAL: Duration = Duration::from_millis(100);
const TIME_BEFORE_PROGRESS: Duration = Duration::from_millis(400);
/// As a main thread's, on which the command plans its queries.
const STACK_BYTES: usize = 8 << 20;

/// The library's warnings that Python has yet to be given.
static WARNINGS: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// With the process that started it. A forked child has none of its threads.
static RUNTIME: LazyLock<(u32, std::io::Result<Runtime>)> = LazyLock::new(|| {
    datafusion_ndv::command::forward_warnings(warn);
    (std::process::id(), Runtime::new())
});

pub(crate) fn warn(message: String) {
    WARNINGS.lock().push(message);
}

fn runtime() -> PyResult<&'static Runtime> {
    let (process, runtime) = &*RUNTIME;
    if *process != std::process::id() {
        return Err(PyRuntimeError::new_err(
            "datafusion_ndv was used before this process was forked; use multiprocessing's spawn or forkserver",
        ));
    }
    runtime.as_ref().map_err(|cause| PyRuntimeError::new_err(format!("cannot start threads: {cause}")))
}

/// What a terminal shows once work has proved long.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Progress {
    Elapsed,
    /// The work has a bar of its own.
    ShownByTheWork,
}

/// Runs `work` to its end, or drops it if a signal's handler raises an exception.
pub(crate) fn wait_for<T: Send + 'static>(
    py: Python,
    progress: Progress,
    work: impl AsyncFnOnce() -> Result<T> + Send + 'static,
) -> PyResult<T> {
    let runtime = runtime()?;
    let (done, outcome) = mpsc::channel();
    // The work is cancelled when this function returns, and so drops the sender.
    let (_waiting, cancelled) = oneshot::channel::<()>();
    std::thread::Builder::new().stack_size(STACK_BYTES).spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                outcome = work() => done.send(outcome).ok(),
                _ = cancelled => None,
            }
        })
    })?;
    let outcome = py.detach(move || receive(&outcome, progress));
    let warnings = std::mem::take(&mut *WARNINGS.lock());
    for warning in warnings {
        // Level 2 is the line that called the package's function.
        PyErr::warn(py, &py.get_type::<PyUserWarning>(), &CString::new(warning)?, 2)?;
    }
    outcome
}

fn receive<T>(outcome: &mpsc::Receiver<Result<T>>, progress: Progress) -> PyResult<T> {
    let started = Instant::now();
    let mut spinner = None;
    loop {
        match outcome.recv_timeout(SIGNAL_INTERVAL) {
            Ok(outcome) => return outcome.map_err(|error| to_python(&error)),
            Err(mpsc::RecvTimeoutError::Disconnected) => {
                return Err(PyRuntimeError::new_err("the work ended in a panic"));
            }
            Err(mpsc::RecvTimeoutError::Timeout) => Python::attach(|py| py.check_signals())?,
        }
        if progress == Progress::Elapsed && started.elapsed() > TIME_BEFORE_PROGRESS {
            spinner.get_or_insert_with(|| new_spinner(started)).tick();
        }
    }
}

/// It is drawn on standard error if that is a terminal, and clears itself when dropped.
fn new_spinner(started: Instant) -> ProgressBar {
    let style = ProgressStyle::with_template("running {spinner} {elapsed}");
    ProgressBar::new_spinner()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()))
        .with_elapsed(started.elapsed())
        .with_finish(ProgressFinish::AndClear)
}
