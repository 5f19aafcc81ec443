//! `TABLESAMPLE` in a logical plan.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchemaRef, Result, internal_err};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{Expr, Extension, Filter, LogicalPlan, UserDefinedLogicalNodeCore};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::sql::sqlparser::ast::{TableFactor, TableSampleKind};

use super::clause::Clause;
use crate::functions::marker::Marker;

/// Filters and limits stay above it, so the sample does not depend on them.
#[derive(Debug, PartialEq, Eq, PartialOrd, Hash)]
pub(crate) struct TableSample {
    pub(super) input: Arc<LogicalPlan>,
    pub(super) clause: Clause,
}

impl TableSample {
    pub(super) fn of(plan: &LogicalPlan) -> Option<&Self> {
        let LogicalPlan::Extension(extension) = plan else { return None };
        extension.node.as_any().downcast_ref()
    }

    /// Whether `plan` is a sample, in either of its forms.
    #[cfg(feature = "ballista")]
    pub fn is(plan: &LogicalPlan) -> bool {
        Self::of(plan).is_some()
            || matches!(plan, LogicalPlan::Filter(filter) if Clause::from_expr(&filter.predicate).is_some())
    }

    /// DataFusion cannot turn a correlated subquery into a join through a node that it does not
    /// know. Until it has, the sample is a filter, which [`RestoreTableSamples`] changes back.
    fn into_plan(self) -> Result<LogicalPlan> {
        if self.input.all_out_ref_exprs().is_empty() {
            return Ok(LogicalPlan::Extension(Extension { node: Arc::new(self) }));
        }
        self.as_filter()
    }

    pub(super) fn as_filter(&self) -> Result<LogicalPlan> {
        Filter::try_new(self.clause.into_expr(), Arc::clone(&self.input)).map(LogicalPlan::Filter)
    }
}

impl UserDefinedLogicalNodeCore for TableSample {
    fn name(&self) -> &str {
        "TableSample"
    }

    fn inputs(&self) -> Vec<&LogicalPlan> {
        vec![&self.input]
    }

    fn schema(&self) -> &DFSchemaRef {
        self.input.schema()
    }

    fn expressions(&self) -> Vec<Expr> {
        Vec::new()
    }

    fn fmt_for_explain(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "TableSample: {}", self.clause)
    }

    fn with_exprs_and_inputs(&self, _: Vec<Expr>, inputs: Vec<LogicalPlan>) -> Result<Self> {
        let Ok([input]) = <[_; 1]>::try_from(inputs) else { return internal_err!("TableSample has one input") };
        Ok(Self { input: Arc::new(input), clause: self.clause })
    }

    fn necessary_children_exprs(&self, output_columns: &[usize]) -> Option<Vec<Vec<usize>>> {
        Some(vec![output_columns.to_vec()])
    }
}

#[derive(Debug)]
pub(crate) struct TableSamplePlanner;

impl RelationPlanner for TableSamplePlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let sample = match &mut relation {
            TableFactor::Table { sample, .. } | TableFactor::Derived { sample, .. } => sample.take(),
            _ => None,
        };
        let Some(TableSampleKind::BeforeTableAlias(clause) | TableSampleKind::AfterTableAlias(clause)) = sample else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let sample = TableSample { clause: Clause::new(&clause)?, input: Arc::new(context.plan(relation)?) };
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(sample.into_plan()?, None))))
    }
}

/// Runs after subqueries have become joins, and before filters move.
#[derive(Debug)]
pub(crate) struct RestoreTableSamples;

impl OptimizerRule for RestoreTableSamples {
    fn name(&self) -> &str {
        "restore_table_samples"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, _: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let LogicalPlan::Filter(filter) = &plan else { return Ok(Transformed::no(plan)) };
        let Some(&clause) = Clause::from_expr(&filter.predicate) else { return Ok(Transformed::no(plan)) };
        TableSample { input: Arc::clone(&filter.input), clause }.into_plan().map(Transformed::yes)
    }
}
