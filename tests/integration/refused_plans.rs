//! Where DataFusion refuses our plan, every kind of statement gets the written one, and nothing runs twice.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, LogicalPlan, TableType};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion::prelude::SessionContext;
use datafusion_ndv::{NdvBuilderExt, NdvOptions};

use crate::sql::{failure, run, session};

type Plan = Arc<dyn ExecutionPlan>;

/// Refuses every plan that holds statistics of ours.
#[derive(Debug)]
struct Refuse;

impl PhysicalOptimizerRule for Refuse {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        if plan.exists(|node| Ok(node.name() == "EstimatedExec"))? { plan_err!("refused") } else { Ok(plan) }
    }

    fn name(&self) -> &str {
        "refuse"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

#[derive(Debug)]
struct HostPlanner;

#[async_trait]
impl QueryPlanner for HostPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        DefaultPhysicalPlanner::default().create_physical_plan(plan, session).await
    }
}

/// Counts the inserts that it is asked to plan, and takes only appends.
#[derive(Debug)]
struct Target {
    table: Arc<dyn TableProvider>,
    inserts: AtomicUsize,
}

#[async_trait]
impl TableProvider for Target {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        columns: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        self.table.scan(session, columns, &[], None).await
    }

    async fn insert_into(&self, session: &dyn Session, input: Plan, operation: InsertOp) -> Result<Plan> {
        self.inserts.fetch_add(1, Relaxed);
        if operation != InsertOp::Append {
            return plan_err!("only appends");
        }
        self.table.insert_into(session, input, operation).await
    }
}

#[tokio::test]
async fn every_statement_gets_the_written_plan_and_a_table_is_asked_once() {
    for has_planner in [false, true] {
        let mut builder =
            SessionStateBuilder::new().with_default_features().with_physical_optimizer_rule(Arc::new(Refuse));
        if has_planner {
            builder = builder.with_query_planner(Arc::new(HostPlanner));
        }
        let context = SessionContext::from(builder.with_ndv(NdvOptions::default()).build());
        run(&context, "CREATE TABLE t AS SELECT value % 10 AS k FROM range(50); CREATE TABLE counts (n BIGINT)").await;
        let target = Arc::new(Target { table: context.table_provider("counts").await.unwrap(), inserts: 0.into() });
        context.register_table("target", Arc::clone(&target) as _).unwrap();
        let query = "SELECT count(*) AS n FROM t a JOIN t b USING (k)";
        assert_eq!(run(&context, query).await, "250");
        let plan = run(&context, &format!("EXPLAIN {query}")).await;
        assert!(plan.contains("HashJoinExec") && !plan.contains("EstimatedExec"), "{plan}");

        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("n.csv");
        run(&context, &format!("COPY ({query}) TO '{}'", path.display())).await;
        assert_eq!(std::fs::read_to_string(path).unwrap(), "n\n250\n");

        assert_eq!(run(&context, &format!("INSERT INTO target {query}; SELECT * FROM counts")).await, "250");
        assert_eq!(target.inserts.load(Relaxed), 1);
        assert_eq!(
            failure(&context, &format!("INSERT OVERWRITE target {query}")).await,
            "Error during planning: only appends"
        );
        assert_eq!(target.inserts.load(Relaxed), 2);
    }
}

#[tokio::test]
async fn keys_that_differ_only_in_a_cast_can_meet_in_one_join() {
    let context = session(2000).await;
    let tables = "CREATE TABLE a AS SELECT value AS id, value % 10 AS k FROM range(100); \
                  CREATE TABLE b AS SELECT value AS id, (value % 10)::DOUBLE AS x FROM range(10000); \
                  CREATE TABLE c AS SELECT value AS id, (value % 10)::DOUBLE AS x FROM range(10)";
    run(&context, tables).await;
    let query = "SELECT count(*) FROM a JOIN b ON b.x = CAST(a.k AS DOUBLE) / 2 \
                 JOIN c ON c.id = b.id AND c.x = CAST(a.k AS FLOAT) / 2.0";
    assert_eq!(run(&context, query).await, "50");
    assert_eq!(run(&context, &format!("EXPLAIN {query}")).await.matches("estimated_rows=").count(), 2);
}
