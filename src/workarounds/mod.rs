//! Steering two of DataFusion 55's physical rules around plans that they get wrong.
//!
//! Another join order, or another build side, can turn a query that works into one of those plans.
//! While such a rule runs, the nodes at risk are replaced by a [`StandIn`] that does the right thing.

mod filter_routing;
mod stand_in;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::expressions::CaseExpr;
use datafusion::physical_optimizer::{ConfigOnlyContext, PhysicalOptimizerContext, PhysicalOptimizerRule};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::{NestedLoopJoinExec, SortMergeJoinExec};

use stand_in::StandIn;

type Plan = Arc<dyn ExecutionPlan>;
type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

/// `rule`, with its workaround if it needs one.
pub(crate) fn guarded(rule: Rule) -> Rule {
    let is_at_risk = match rule.name() {
        "FilterPushdown" => filter_routing::misroutes_filters,
        "FilterPushdown(Post)" => filter_routing::misroutes_dynamic_filters,
        "ProjectionPushdown" => mishandles_projections,
        _ => return rule,
    };
    Arc::new(Guarded { rule, is_at_risk })
}

fn mishandles_projections(node: &dyn ExecutionPlan) -> bool {
    // It takes a projection without renumbering its filter's columns, and as if it returned both sides.
    if let Some(join) = node.downcast_ref::<SortMergeJoinExec>() {
        use JoinType::{Full, Inner, Left, Right};
        return join.filter().is_some() || !matches!(join.join_type(), Inner | Left | Right | Full);
    }
    // The parts of its filter that read one side are computed for every row of that side, even from
    // within the `CASE` that guards a condition which can fail.
    let filter = node.downcast_ref::<NestedLoopJoinExec>().and_then(NestedLoopJoinExec::filter);
    filter.is_some_and(|filter| filter.expression().is::<CaseExpr>())
}

#[derive(Debug)]
struct Guarded {
    rule: Rule,
    is_at_risk: fn(&dyn ExecutionPlan) -> bool,
}

impl PhysicalOptimizerRule for Guarded {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        self.optimize_with_context(plan, &ConfigOnlyContext::new(config))
    }

    fn optimize_with_context(&self, plan: Plan, context: &dyn PhysicalOptimizerContext) -> Result<Plan> {
        let replaced = plan.transform_up(|node| match (self.is_at_risk)(node.as_ref()) {
            true => Ok(Transformed::yes(Arc::new(StandIn(node)) as Plan)),
            false => Ok(Transformed::no(node)),
        })?;
        let optimized = self.rule.optimize_with_context(replaced.data, context)?;
        if !replaced.transformed {
            return Ok(optimized);
        }
        let restore = |node: Plan| match node.downcast_ref::<StandIn>() {
            Some(stand_in) => Ok(Transformed::yes(Arc::clone(&stand_in.0))),
            None => Ok(Transformed::no(node)),
        };
        optimized.transform_up(restore).data()
    }

    fn name(&self) -> &str {
        self.rule.name()
    }

    fn schema_check(&self) -> bool {
        self.rule.schema_check()
    }
}
