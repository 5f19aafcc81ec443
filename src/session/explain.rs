//! What `EXPLAIN` shows: no secrets, none of the planner's own notes, and what planning cost.

use std::sync::Arc;

use datafusion::common::display::{PlanType, StringifiedPlan, ToStringifiedPlan};
use datafusion::common::{Result, TableReference};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{ExplainFormat, LogicalPlan, LogicalPlanBuilder};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::explain::ExplainExec;
use datafusion::sql::sqlparser::ast::TableFactor;

use crate::join_order::without_estimates;
use crate::secrets::redact;
use crate::statistics::{EstimatedExec, PlanningCost};

/// Puts `cost` at the top of what an `EXPLAIN ANALYZE` shows. Any other plan stays as it is.
pub(super) fn with_planning_cost(plan: Arc<dyn ExecutionPlan>, cost: PlanningCost) -> Result<Arc<dyn ExecutionPlan>> {
    let Some(analyze) = plan.downcast_ref::<AnalyzeExec>() else { return Ok(plan) };
    let input = EstimatedExec::with_cost(Arc::clone(analyze.input()), cost);
    replace_children_if_necessary(plan, vec![input])
}

/// `plan` is what `statement` was planned as.
pub(super) fn tidy_explanation(
    plan: Arc<dyn ExecutionPlan>,
    statement: &LogicalPlan,
) -> Result<Arc<dyn ExecutionPlan>> {
    let (Some(exec), LogicalPlan::Explain(explain)) = (plan.downcast_ref::<ExplainExec>(), statement) else {
        return Ok(plan);
    };
    let logical = without_estimates(explain.plan.as_ref().clone())?.to_stringified(PlanType::FinalLogicalPlan);
    let tidy = |shown: &StringifiedPlan| {
        let has_estimates = shown.plan_type == logical.plan_type && explain.explain_format == ExplainFormat::Indent;
        let text = if has_estimates { &logical.plan } else { &shown.plan };
        StringifiedPlan::new(shown.plan_type.clone(), redact(text))
    };
    Ok(Arc::new(ExplainExec::new(exec.schema(), exec.stringified_plans().iter().map(tidy).collect(), exec.verbose())))
}

/// Whether `plan` is an `EXPLAIN` that shows an error where the physical plan should be.
pub(super) fn explains_a_refusal(plan: &dyn ExecutionPlan, statement: &LogicalPlan, config: &ConfigOptions) -> bool {
    let (Some(exec), LogicalPlan::Explain(explain)) = (plan.downcast_ref::<ExplainExec>(), statement) else {
        return false;
    };
    let is_physical = |shown: &StringifiedPlan| shown.plan_type == PlanType::FinalPhysicalPlan;
    explain.explain_format == ExplainFormat::Indent
        && !config.explain.logical_plan_only
        && !exec.stringified_plans().iter().any(is_physical)
}

/// A table that is given by its URL is named after it, and so is every column computed from it.
/// This names it after the URL without its secrets.
#[derive(Debug)]
pub(super) struct RedactTableNames;

impl RelationPlanner for RedactTableNames {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let TableFactor::Table { name, alias, args: None, sample: None, .. } = &relation else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let url = match &name.0[..] {
            [only] => only.as_ident().map(|url| url.value.as_str()).filter(|url| redact(url) != *url),
            _ => None,
        };
        let Some(url) = url else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        let table =
            context.context_provider().get_table_source(context.object_name_to_table_reference(name.clone())?)?;
        let scan = LogicalPlanBuilder::scan(TableReference::bare(redact(url)), table, None)?.build()?;
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(scan, alias.clone()))))
    }
}
