//! Collecting statistics from Rust.

use datafusion::common::Result;
use datafusion::prelude::{DataFrame, SessionContext};
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};

use super::reset::with_reset_as_set;
use super::statement::{Statement, respect_explicit_pushdown, sql_dialect};
use crate::secrets::redact_error;
use crate::statistics::{ColumnNdv, analyze_plan, analyze_table, find_named};

/// Statistics for a session from [`session_context`](crate::session_context) or
/// [`with_ndv`](crate::NdvBuilderExt::with_ndv).
///
/// ```
/// use datafusion_ndv::NdvContextExt;
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> datafusion::error::Result<()> {
/// let context = datafusion_ndv::session_context();
/// context.sql("CREATE TABLE orders (customer INT) AS VALUES (1), (1), (2)").await?;
/// assert_eq!(context.analyze("orders").await?[0].estimate.ndv, 2);
/// assert_eq!(context.ndv_sql("SHOW STATS FOR orders").await?.count().await?, 1);
/// # Ok(())
/// # }
/// ```
pub trait NdvContextExt {
    /// Samples every column of a table or view, and keeps the statistics for the planner.
    ///
    /// # Errors
    ///
    /// If the table is unknown, unbounded or unreadable, or `ndv.catalog` cannot be written.
    fn analyze<'a>(&'a self, table: &'a str) -> BoxFuture<'a, Result<Vec<ColumnNdv>>>;

    /// Like `SessionContext::sql`, and also runs `ANALYZE`, `SHOW STATS` and `RESET ndv.name`, for which
    /// DataFusion has no hook. The first two return the table's statistics.
    ///
    /// # Errors
    ///
    /// As for `sql` and [`analyze`](Self::analyze).
    fn ndv_sql<'a>(&'a self, sql: &'a str) -> BoxFuture<'a, Result<DataFrame>>;
}

impl NdvContextExt for SessionContext {
    fn analyze<'a>(&'a self, table: &'a str) -> BoxFuture<'a, Result<Vec<ColumnNdv>>> {
        let state = self.state();
        let analysis = async move { analyze_table(&find_named(table, &state).await?, Vec::new(), &state).await };
        analysis.map_err(redact_error).boxed()
    }

    fn ndv_sql<'a>(&'a self, sql: &'a str) -> BoxFuture<'a, Result<DataFrame>> {
        let dialect = sql_dialect(self.state_ref().read().config_options());
        respect_explicit_pushdown(sql, self);
        let frame = match Statement::parse(sql, dialect.as_ref()) {
            Some(statement) => async move { self.read_batch(statement?.run(&self.state()).await?) }.boxed(),
            None => async move {
                let plan = self.state().create_logical_plan(sql).await?;
                self.execute_logical_plan(with_reset_as_set(plan)).await
            }
            .boxed(),
        };
        frame.map_err(redact_error).boxed()
    }
}

/// Adds [`analyze`](Self::analyze) to DataFusion's `DataFrame`.
pub trait NdvDataFrameExt {
    /// Samples every column. The statistics are kept for the planner if the frame is a whole table.
    ///
    /// # Errors
    ///
    /// If the frame is unbounded, or running it fails.
    fn analyze(self) -> BoxFuture<'static, Result<Vec<ColumnNdv>>>;
}

impl NdvDataFrameExt for DataFrame {
    fn analyze(self) -> BoxFuture<'static, Result<Vec<ColumnNdv>>> {
        let (state, plan) = self.into_parts();
        async move { analyze_plan(&plan, &state).await.map_err(redact_error) }.boxed()
    }
}
