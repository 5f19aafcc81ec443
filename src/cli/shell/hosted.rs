//! The shell's session for a host program, which is given the rows that the shell would print.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::TableProvider;
use datafusion::common::{DataFusionError, Result, TableReference, exec_datafusion_err, plan_err};
use datafusion::prelude::SessionContext;

use super::locations::check_location;
use super::output::Output;
use super::script::Splitter;
use super::{Arguments, Executed, Shell};
use crate::secrets::{redact, redact_error};

/// The SQL shell without its terminal. Its statements open paths and URLs, as in `FROM 's3://bucket/orders/'`.
///
/// Its futures are not `Send`, as datafusion-cli's are not.
///
/// ```
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> datafusion::error::Result<()> {
/// let session = datafusion_ndv::command::Session::new().await?;
/// let statistics = session.sql("CREATE TABLE t (a INT, b INT) AS VALUES (1, 2); ANALYZE t").await?;
/// assert_eq!(statistics[0].num_rows(), 2);
/// # Ok(())
/// # }
/// ```
pub struct Session(Shell);

impl Session {
    /// A session as `ndv` starts one with no flags. It reads no start-up file.
    ///
    /// # Errors
    ///
    /// If a `DATAFUSION_*` variable has a wrong value.
    pub async fn new() -> Result<Self> {
        Shell::new(&Arguments::defaults()?).await.map(Self)
    }

    /// Where the host registers its tables.
    pub fn context(&self) -> &SessionContext {
        &self.0.context
    }

    /// Runs the statements of `script`, and returns the last one's rows in one batch or more.
    ///
    /// # Errors
    ///
    /// If there is no statement, or one fails. Those after it do not run.
    pub async fn sql(&self, script: &str) -> Result<Vec<RecordBatch>> {
        let mut script = Splitter::of(script);
        let mut batches = Vec::new();
        while let Some(sql) = script.next(self.0.dialect().as_ref()) {
            batches = match self.0.execute(&sql, Output::Kept).await.map_err(redact_error)? {
                Executed::Statistics { statistics, .. } => vec![statistics],
                Executed::Stock(rows) => rows.kept,
            };
        }
        if batches.is_empty() { plan_err!("there is no statement to run") } else { Ok(batches) }
    }

    /// The table that `FROM 'path'` reads.
    ///
    /// # Errors
    ///
    /// If there is none.
    pub async fn open(&self, path: &str) -> Result<Arc<dyn TableProvider>> {
        check_location(path)?;
        self.context().table_provider(TableReference::bare(path)).await.map_err(|error| match error {
            DataFusionError::Plan(_) => exec_datafusion_err!("{}: not found, or not a table", redact(path)),
            other => redact_error(other),
        })
    }
}
