//! The trait that a host implements, and the wrapper by which a session finds it.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{ScanArgs, ScanResult, Session, TableProvider};
use datafusion::common::{Constraints, DFSchemaRef, Result, Statistics};
use datafusion::logical_expr::dml::{InsertOp, MergeIntoClause};
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::ExecutionPlan;

/// A table that can read any range of its rows without reading the others.
///
/// Register it through [`with_blocks`]. `approx_ndv_sampled`, `ANALYZE` and join ordering then read
/// some blocks of it in place of a scan. The blocks must hold exactly the rows that a scan without
/// filters returns, so a table that hides rows must hide them here too. `examples/sqlite.rs`
/// implements it over SQLite.
#[async_trait]
pub trait BlockProvider: TableProvider {
    /// The number of rows. Every query that samples or joins the table asks for it.
    async fn row_count(&self) -> Result<u64>;

    /// Any text that changes whenever the rows do. Statistics are stale once it has.
    async fn version(&self) -> Result<String>;

    /// The rows at `positions`, which count from 0 in any order that lasts as long as the version.
    ///
    /// `columns` are places in the table's schema. They ascend, and there is at least one.
    async fn read_block(&self, positions: Range<u64>, columns: &[usize]) -> Result<Vec<RecordBatch>>;

    /// One past the last position, for a table in which some positions hold no row, as where they
    /// are row ids and rows were deleted. A table with under one row in four positions is scanned.
    async fn position_count(&self) -> Result<u64> {
        self.row_count().await
    }
}

/// `table` in the form to register with a session, so that its blocks are used.
pub fn with_blocks(table: Arc<dyn BlockProvider>) -> Arc<dyn TableProvider> {
    Arc::new(WithBlocks(table))
}

/// A provider can be downcast to a type, but not to a trait.
#[derive(Debug)]
pub(crate) struct WithBlocks(pub Arc<dyn BlockProvider>);

type Plan = Arc<dyn ExecutionPlan>;

#[async_trait]
impl TableProvider for WithBlocks {
    fn schema(&self) -> SchemaRef {
        self.0.schema()
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.0.constraints()
    }

    fn table_type(&self) -> TableType {
        self.0.table_type()
    }

    fn get_table_definition(&self) -> Option<&str> {
        self.0.get_table_definition()
    }

    fn get_column_default(&self, column: &str) -> Option<&Expr> {
        self.0.get_column_default(column)
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        self.0.supports_filters_pushdown(filters)
    }

    fn statistics(&self) -> Option<Statistics> {
        self.0.statistics()
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Plan> {
        self.0.scan(session, projection, filters, limit).await
    }

    async fn scan_with_args<'a>(&self, session: &dyn Session, arguments: ScanArgs<'a>) -> Result<ScanResult> {
        self.0.scan_with_args(session, arguments).await
    }

    async fn insert_into(&self, session: &dyn Session, input: Plan, operation: InsertOp) -> Result<Plan> {
        self.0.insert_into(session, input, operation).await
    }

    async fn delete_from(&self, session: &dyn Session, filters: Vec<Expr>) -> Result<Plan> {
        self.0.delete_from(session, filters).await
    }

    async fn update(
        &self,
        session: &dyn Session,
        assignments: Vec<(String, Expr)>,
        filters: Vec<Expr>,
    ) -> Result<Plan> {
        self.0.update(session, assignments, filters).await
    }

    async fn truncate(&self, session: &dyn Session) -> Result<Plan> {
        self.0.truncate(session).await
    }

    async fn merge_into(
        &self,
        session: &dyn Session,
        source: Plan,
        schema: DFSchemaRef,
        on: Expr,
        clauses: Vec<MergeIntoClause>,
    ) -> Result<Plan> {
        self.0.merge_into(session, source, schema, on, clauses).await
    }
}
