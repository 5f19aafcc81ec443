//! Keeping DataFusion 55's physical rules to what is known to be safe.
//!
//! Another join order, build side or row count leads those rules to plans that the written query
//! never gets, and they are wrong on some. So in a statement whose plan we changed, the steps that
//! only save work are allowed where a short argument shows them to be safe, and left out elsewhere:
//!
//! | Rule | Allowed | See |
//! |---|---|---|
//! | `aggregate_statistics` | Where the input's rows are known exactly | [`Role::Inexact`] |
//! | `FilterPushdown` | From listed nodes, through listed nodes | [`safe_filters`], [`filter_routing`] |
//! | `EnsureRequirements` | On the orders that a join really keeps | [`join_orderings`] |
//! | `ProjectionPushdown` | Into all but two kinds of join | [`mishandles_projections`] |
//!
//! While such a rule runs, the nodes that it must treat differently are replaced by a [`StandIn`].

mod filter_routing;
mod join_orderings;
mod merge_joins;
mod safe_filters;
mod stand_in;
mod trusted_order;

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::expressions::CaseExpr;
use datafusion::physical_optimizer::{ConfigOnlyContext, PhysicalOptimizerContext, PhysicalOptimizerRule};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::filter_pushdown::FilterPushdownPhase;
use datafusion::physical_plan::joins::{NestedLoopJoinExec, SortMergeJoinExec};

use filter_routing::Routing;
pub(crate) use merge_joins::may_merge_floats;
use stand_in::{Role, StandIn};
#[cfg(feature = "ballista")]
pub(crate) use trusted_order::TrustedOrderExec;

use crate::choices::Choices;
use crate::join_order::is_join;

type Plan = Arc<dyn ExecutionPlan>;
type Rule = Arc<dyn PhysicalOptimizerRule + Send + Sync>;

#[derive(Debug, Clone, Copy)]
enum Guard {
    Statistics,
    Filters(FilterPushdownPhase),
    Orderings,
    Projections,
}

/// `rule`, with its guard if it needs one.
pub(crate) fn guarded(rule: Rule) -> Rule {
    let guard = match rule.name() {
        "aggregate_statistics" => Guard::Statistics,
        "FilterPushdown" => Guard::Filters(FilterPushdownPhase::Pre),
        "FilterPushdown(Post)" => Guard::Filters(FilterPushdownPhase::Post),
        "EnsureRequirements" => Guard::Orderings,
        "ProjectionPushdown" => Guard::Projections,
        _ => return rule,
    };
    Arc::new(Guarded { rule, guard })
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

/// `plan`, with a stand-in for each node that `is_at_risk`.
fn with_stand_ins(plan: Plan, role: Role, is_at_risk: impl Fn(&dyn ExecutionPlan) -> bool) -> Result<Plan> {
    let replace = |node: Plan| match is_at_risk(node.as_ref()) {
        true => Ok(Transformed::yes(Arc::new(StandIn { node, role }) as Plan)),
        false => Ok(Transformed::no(node)),
    };
    plan.transform_up(replace).data()
}

fn without_stand_ins(plan: Plan) -> Result<Plan> {
    let restore = |node: Plan| match node.downcast_ref::<StandIn>() {
        Some(stand_in) => Ok(Transformed::yes(Arc::clone(&stand_in.node))),
        None => Ok(Transformed::no(node)),
    };
    plan.transform_up(restore).data()
}

#[derive(Debug)]
struct Guarded {
    rule: Rule,
    guard: Guard,
}

impl PhysicalOptimizerRule for Guarded {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        self.optimize_with_context(plan, &ConfigOnlyContext::new(config))
    }

    fn optimize_with_context(&self, plan: Plan, context: &dyn PhysicalOptimizerContext) -> Result<Plan> {
        let config = context.config_options();
        let choices = Choices::of(config);
        let apply = |plan: Plan| self.rule.optimize_with_context(plan, context);
        // Without a join, statistics change nothing that the rules for filters and orders look at.
        let has_changed_joins = choices.is_plan_changed && plan.exists(|node| Ok(is_join(node.as_ref())))?;
        let replaced = match self.guard {
            Guard::Statistics if choices.is_plan_changed => {
                with_stand_ins(plan, Role::Inexact, |node| node.is::<FilterExec>() || is_join(node))?
            }
            Guard::Orderings if has_changed_joins => return join_orderings::with_true_orders(plan, &choices, apply),
            Guard::Statistics | Guard::Orderings => return apply(plan),
            Guard::Filters(phase) if has_changed_joins => safe_filters::with_stand_ins(plan, phase, config)?,
            Guard::Filters(_) => {
                let routing = Routing::default();
                with_stand_ins(plan, Role::Routes(routing), |node| routing.differs_from_stock(node))?
            }
            Guard::Projections => with_stand_ins(plan, Role::Opaque, mishandles_projections)?,
        };
        without_stand_ins(apply(replaced)?)
    }

    fn name(&self) -> &str {
        self.rule.name()
    }

    fn schema_check(&self) -> bool {
        self.rule.schema_check()
    }
}
