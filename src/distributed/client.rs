//! The client's query planner: the cluster's, except for plans that cannot be sent there.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlan;

use crate::functions::TableSample;
use crate::source::lineage::any_node;
use crate::statistics::{NdvStats, scanned_tables};

/// `ndv_stats` reads the client's own statistics, and `TABLESAMPLE` draws from one ordered stream.
/// A query with either runs at the client.
#[derive(Debug)]
pub(super) struct ClientPlanner {
    pub cluster: Arc<dyn QueryPlanner + Send + Sync>,
    pub local: Arc<dyn QueryPlanner + Send + Sync>,
}

#[async_trait]
impl QueryPlanner for ClientPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let is_local =
            scanned_tables(plan)?.iter().any(|table| table.is::<NdvStats>()) || any_node(plan, TableSample::is)?;
        if is_local { &self.local } else { &self.cluster }.create_physical_plan(plan, session).await
    }
}
