//! The client's query planner: the cluster's, except for plans that cannot be sent there.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::source_as_provider;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;

use crate::functions::TableSample;
use crate::source::lineage::{any_node, scanned_tables};
use crate::statistics::NdvStats;

/// `ndv_stats` reads the client's own statistics, `TABLESAMPLE` draws from one ordered stream, and
/// Ballista cannot send a Delta table. A query with any of them runs at the client.
#[derive(Debug)]
pub(super) struct ClientPlanner {
    pub cluster: Arc<dyn QueryPlanner + Send + Sync>,
    pub local: Arc<dyn QueryPlanner + Send + Sync>,
}

#[async_trait]
impl QueryPlanner for ClientPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let mut tables = scanned_tables(plan)?;
        if let LogicalPlan::Dml(write) = plan {
            tables.extend(source_as_provider(&write.target));
        }
        let is_local =
            tables.iter().any(|table| stays_at_the_client(table.as_ref())) || any_node(plan, TableSample::is)?;
        if is_local { &self.local } else { &self.cluster }.create_physical_plan(plan, session).await
    }
}

fn stays_at_the_client(table: &dyn TableProvider) -> bool {
    #[cfg(feature = "delta")]
    if table.is::<crate::source::delta::DeltaTable>() {
        return true;
    }
    table.is::<NdvStats>()
}
