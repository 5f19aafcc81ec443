//! The command's SQL session.

use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::plan_err;
use datafusion_ndv::command;
use pyo3::prelude::*;

use crate::rows::{Rows, Source};
use crate::waiting::{Progress, wait_for};

#[pyclass(frozen)]
pub(crate) struct Session(Arc<command::Session>);

#[pymethods]
impl Session {
    #[new]
    fn new(py: Python) -> PyResult<Self> {
        wait_for(py, Progress::Elapsed, command::Session::new).map(|session| Self(Arc::new(session)))
    }

    fn sql(&self, py: Python, script: String) -> PyResult<Rows> {
        let session = Arc::clone(&self.0);
        wait_for(py, Progress::Elapsed, async move || session.sql(&script).await).map(Rows::of)
    }

    fn register(&self, py: Python, name: String, source: Source) -> PyResult<()> {
        let session = Arc::clone(&self.0);
        wait_for(py, Progress::Elapsed, async move || {
            let table: Arc<dyn TableProvider> = match source {
                Source::Frame(rows) => Arc::new(rows.get().to_table()?),
                Source::Paths(paths) if paths.len() == 1 => session.open(&paths[0]).await?,
                Source::Paths(_) => return plan_err!("a table has one path; use a folder or a glob for several files"),
            };
            session.context().deregister_table(&name)?;
            session.context().register_table(&name, table).map(drop)
        })
    }
}
