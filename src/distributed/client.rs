//! The client's query planner: the cluster's, except for plans that cannot be sent there.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::source_as_provider;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;

use crate::analysis::NdvAnalyze;
use crate::functions::TableSample;
use crate::source::format::versioned;
use crate::source::lineage::{any_node, scanned_tables};
use crate::statistics::NdvStats;

/// `ndv_stats` and `ndv_analyze` read what the client has, `TABLESAMPLE` draws from one ordered stream,
/// and Ballista cannot send a table that follows a log. A query with any of them runs at the client.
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
    versioned(table).is_some() || table.is::<NdvStats>() || table.is::<NdvAnalyze>()
}
