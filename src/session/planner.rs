//! The query planner. It runs once, after the logical optimiser, and may wait for sampling. A
//! logical rule could do neither, and `EliminateCrossJoin` would undo its order on the next pass.

use std::any::Any;
use std::sync::Arc;
use std::time::Instant;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{ExplainFormat, LogicalPlan, WriteOp};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use log::Level;

use super::explain::{explains_a_refusal, tidy_explanation, with_planning_cost};
use super::insert_once::InsertOnce;
use crate::choices::Choices;
use crate::functions::{lower_table_samples, needs_one_thread, plan_aggregates};
use crate::join_order::{Estimates, has_joins_to_order, reorder, without_estimates};
use crate::options::{NdvOptions, mispairs_partitions};
use crate::secrets::{redact, redact_error};
use crate::source::format::pin_versions;
use crate::source::lineage::any_node;
use crate::source::open::with_changed_config;
use crate::statistics::{PlanningCost, QueryStatistics, StatisticsSession};
use crate::workarounds::may_merge_floats;

#[derive(Debug)]
pub(super) struct NdvPlanner {
    /// The planner that the session had, if not DataFusion's own.
    pub host: Option<Arc<dyn QueryPlanner + Send + Sync>>,
}

impl NdvPlanner {
    pub fn is(planner: &(dyn QueryPlanner + Send + Sync)) -> bool {
        (planner as &dyn Any).is::<Self>()
    }

    async fn plan_statement(&self, statement: &LogicalPlan, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let (query, estimates) = match statement {
            LogicalPlan::Explain(explain) if !explain.logical_optimization_succeeded => {
                return self.plan_query(statement, explain.plan.as_ref().clone(), session).await;
            }
            LogicalPlan::Explain(explain) => (explain.plan.as_ref(), Estimates::Shown),
            LogicalPlan::Analyze(analyze) => (analyze.input.as_ref(), Estimates::Shown),
            query => (query, Estimates::Hidden),
        };
        let one_thread = needs_one_thread(query)?
            .then(|| with_changed_config(session, |config| config.execution.target_partitions = 1));
        let session = one_thread.iter().flatten().next().map_or(session, |state| state);
        let options = NdvOptions::of(session.config_options());
        let pinned = pin_versions(query.clone()).await?;
        let written = plan_aggregates(lower_table_samples(pinned)?, session, &options).await?;
        let will_run = !matches!(statement, LogicalPlan::Explain(_));
        // Only DataFusion's own kind of session can tell the physical rules that a plan was changed.
        let informed = match session.as_any().is::<SessionState>() {
            true => with_statistics(&written, estimates, will_run, session).await.unwrap_or_else(report_fault),
            false => None,
        };
        let is_changed = informed.is_some() || written != *query;
        let marked = is_changed.then(|| with_changed_config(session, Choices::mark_plan_changed)).flatten();
        let session = marked.as_ref().map_or(session, |state| state);
        match informed {
            Some((informed, cost)) => {
                with_planning_cost(self.plan_either(statement, informed, written, session).await?, cost)
            }
            None => self.plan_query(statement, written, session).await,
        }
    }

    /// Plans `informed`, or `written` if DataFusion refuses that. Whatever may act while it is planned is planned once.
    async fn plan_either(
        &self,
        statement: &LogicalPlan,
        mut informed: LogicalPlan,
        mut written: LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let source = match &informed {
            LogicalPlan::Dml(write) => write.input.as_ref(),
            LogicalPlan::Copy(copy) => copy.input.as_ref(),
            query => query,
        };
        if any_node(source, may_act_while_planned)? {
            return self.plan_query(statement, informed, session).await;
        }
        // A host's planner may know the target of a write by its type, and do anything with it.
        if self.host.is_some() && may_act_while_planned(&informed) {
            let is_refused = self.plan_query(source, source.clone(), session).await.is_err();
            let plan = self.plan_query(statement, if is_refused { written } else { informed }, session).await?;
            return Ok(if is_refused { report_refusal(plan) } else { plan });
        }
        if let (LogicalPlan::Dml(first), LogicalPlan::Dml(second)) = (&mut informed, &mut written) {
            first.target = provider_as_source(Arc::new(InsertOnce::new(source_as_provider(&first.target)?)));
            second.target = Arc::clone(&first.target);
        }
        match self.plan_query(statement, informed, session).await {
            Ok(plan) if !explains_a_refusal(plan.as_ref(), statement, session.config_options()) => Ok(plan),
            _ => self.plan_query(statement, written, session).await.map(report_refusal),
        }
    }

    /// Plans `query`, in the place that it has in `statement`.
    async fn plan_query(
        &self,
        statement: &LogicalPlan,
        query: LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut statement = statement.clone();
        match &mut statement {
            LogicalPlan::Explain(explain) => {
                let is_physical = matches!(explain.explain_format, ExplainFormat::Indent | ExplainFormat::Tree);
                explain.plan = Arc::new(if is_physical { query } else { without_estimates(query)? });
            }
            LogicalPlan::Analyze(analyze) => analyze.input = Arc::new(query),
            other => *other = query,
        }
        let plan = match &self.host {
            Some(host) => host.create_physical_plan(&statement, session).await?,
            None => DefaultPhysicalPlanner::default().create_physical_plan(&statement, session).await?,
        };
        tidy_explanation(plan, &statement)
    }
}

#[async_trait]
impl QueryPlanner for NdvPlanner {
    async fn create_physical_plan(
        &self,
        statement: &LogicalPlan,
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.plan_statement(statement, session).await.map_err(redact_error)
    }
}

/// Statistics change a query's speed and never its result, so no fault of theirs may fail it.
fn report_fault<T>(error: DataFusionError) -> Option<T> {
    let level = if matches!(error, DataFusionError::NotImplemented(_)) { Level::Debug } else { Level::Warn };
    log::log!(level, "planning without statistics: {}", redact(&error.message()));
    None
}

fn report_refusal(written: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
    log::warn!("planning without statistics: DataFusion refused the plan that they led to");
    written
}

/// A memory table is updated while its `UPDATE` is planned, and a host's nodes and writes may do as much.
fn may_act_while_planned(node: &LogicalPlan) -> bool {
    use LogicalPlan::{Copy, Ddl, Dml, Extension, Statement};
    matches!(node, Dml(_) | Copy(_) | Ddl(_) | Statement(_) | Extension(_))
}

/// `None` if there are no statistics to use.
async fn with_statistics(
    query: &LogicalPlan,
    estimates: Estimates,
    will_run: bool,
    session: &dyn Session,
) -> Result<Option<(LogicalPlan, PlanningCost)>> {
    let Ok(context) = StatisticsSession::of(session) else { return Ok(None) };
    let informed = match query {
        // DataFusion reads the conditions and the assignments of these off their plans' shape.
        LogicalPlan::Dml(write) if !matches!(write.op, WriteOp::Insert(_) | WriteOp::Ctas) => Ok(None),
        _ => attach_and_reorder(query, estimates, will_run, &context).await,
    };
    if let LogicalPlan::Dml(write) = query {
        source_as_provider(&write.target).iter().for_each(|table| context.catalog.note_write(table));
    }
    informed
}

async fn attach_and_reorder(
    query: &LogicalPlan,
    estimates: Estimates,
    will_run: bool,
    context: &StatisticsSession<'_>,
) -> Result<Option<(LogicalPlan, PlanningCost)>> {
    let started = Instant::now();
    let config = context.session.config_options();
    if (mispairs_partitions(config) || may_merge_floats(query, config)?) && has_joins_to_order(query)? {
        return Ok(None);
    }
    let is_allowed = context.options.join_reordering && config.optimizer.join_reordering;
    let reorders = is_allowed && has_joins_to_order(query)?;
    let (mut query, statistics) = QueryStatistics::attach(query.clone(), reorders, context).await?;
    if statistics.is_empty() {
        return Ok(None);
    }
    if reorders {
        let (reordered, stakes) = reorder(&query, &statistics, estimates, context).await?;
        query = reordered;
        // Otherwise an `EXPLAIN` could earn the statement that follows it another plan.
        if will_run {
            statistics.pay_rent(stakes);
        }
    }
    Ok(Some((query, PlanningCost { time: started.elapsed(), ..statistics.cost() })))
}
