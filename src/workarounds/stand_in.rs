//! A node that takes another's place while one rule runs.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter_pushdown::{
    ChildPushdownResult, FilterDescription, FilterPushdownPhase, FilterPushdownPropagation,
};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use super::filter_routing::Routing;

/// It has the node's children and properties, and takes no projection.
#[derive(Debug)]
pub(super) struct StandIn {
    pub node: Arc<dyn ExecutionPlan>,
    pub role: Role,
}

/// What else a stand-in does differently.
#[derive(Debug, Clone, Copy)]
pub(super) enum Role {
    Opaque,
    /// Where its rows are estimated, so are its columns' statistics. Given any row count, a filter calls
    /// a column that equals a literal exactly 1 distinct, and a join passes on what its inputs know
    /// exactly, though no row may be left. An aggregate would be answered from that.
    Inexact,
    Routes(Routing),
}

impl StandIn {
    fn routing(&self) -> Routing {
        if let Role::Routes(routing) = self.role { routing } else { Routing::default() }
    }
}

impl DisplayAs for StandIn {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        self.node.fmt_as(format, f)
    }
}

impl ExecutionPlan for StandIn {
    fn name(&self) -> &str {
        self.node.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.node.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.node.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self { node: replace_children_if_necessary(Arc::clone(&self.node), children)?, role: self.role }))
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.node.apply_expressions(visit)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.node.execute(partition, context)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        self.node.child_stats_requests(partition)
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        arguments: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        let statistics = self.node.statistics_from_inputs(inputs, arguments)?;
        Ok(match self.role {
            Role::Inexact if statistics.num_rows.is_exact() != Some(true) => {
                Arc::new(Arc::unwrap_or_clone(statistics).to_inexact())
            }
            _ => statistics,
        })
    }

    fn gather_filters_for_pushdown(
        &self,
        phase: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        self.routing().route(self.node.as_ref(), phase, &filters, config)
    }

    fn handle_child_pushdown_result(
        &self,
        phase: FilterPushdownPhase,
        result: ChildPushdownResult,
        config: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        self.routing().absorb(&self.node, phase, result, config)
    }
}
