//! Planning an `INSERT` a second time without asking its table twice.
//!
//! A table may act when its `insert_into` is called, and DataFusion may refuse a plan after that.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DataFusionError, Result, internal_err, plan_err};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;

type Plan = Arc<dyn ExecutionPlan>;

/// Stands in for the table that one statement inserts into.
#[derive(Debug)]
pub(super) struct InsertOnce {
    table: Arc<dyn TableProvider>,
    first: Mutex<Option<Insert>>,
}

#[derive(Debug, Clone)]
struct Insert {
    input: Plan,
    outcome: Result<Plan, Arc<DataFusionError>>,
}

impl InsertOnce {
    pub fn new(table: Arc<dyn TableProvider>) -> Self {
        Self { table, first: Mutex::default() }
    }
}

#[async_trait]
impl TableProvider for InsertOnce {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        self.table.table_type()
    }

    async fn scan(&self, _: &dyn Session, _: Option<&Vec<usize>>, _: &[Expr], _: Option<usize>) -> Result<Plan> {
        internal_err!("the target of an INSERT is not scanned")
    }

    /// A later call gets the first one's plan, over the new input.
    async fn insert_into(&self, session: &dyn Session, input: Plan, operation: InsertOp) -> Result<Plan> {
        let first = self.first.lock().clone();
        let Some(first) = first else {
            let outcome = self.table.insert_into(session, Arc::clone(&input), operation).await.map_err(Arc::new);
            *self.first.lock() = Some(Insert { input, outcome: outcome.clone() });
            return outcome.map_err(DataFusionError::Shared);
        };
        let replace = |node: Plan| match Arc::ptr_eq(&node, &first.input) {
            true => Ok(Transformed::complete(Arc::clone(&input))),
            false => Ok(Transformed::no(node)),
        };
        let replaced = first.outcome.map_err(DataFusionError::Shared)?.transform_down(replace)?;
        if !replaced.transformed {
            return plan_err!("DataFusion refused the reordered plan of this INSERT; SET ndv.join_reordering = false");
        }
        Ok(replaced.data)
    }
}
