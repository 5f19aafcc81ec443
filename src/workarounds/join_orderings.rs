//! Keeping sorts, groupings and windows from relying on an order that a join only claims.
//!
//! DataFusion says that a join's rows are ordered by its probe side's order and then by its build
//! side's. That is false where the probe side has ties:
//!
//! ```text
//! visits (day, shop)     staff (id, shop)     joined (day, id)
//!   0  1                   0  0                 0  1
//!   0  0                   1  1                 0  0      claimed: by day, then id
//! ```
//!
//! It also says that a column which is constant on one side of an outer join is constant in the
//! result, where it is padded with nulls. Which claims are made, and whether they happen to hold,
//! depends on the side that is built. A [`TrustedOrderExec`] hides both kinds from the nodes above.
//!
//! Likewise, grouping sets claim their input's order and constants for keys that some sets fill with nulls,
//! and a group can then come out twice. A join's order is that of whichever side it probes, so those are hidden too.

use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr, add_offset_to_expr};
use datafusion::physical_optimizer::output_requirements::OutputRequirementExec;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PiecewiseMergeJoinExec, SortMergeJoinExec,
};
use datafusion::physical_plan::limit::{GlobalLimitExec, LocalLimitExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::union::{InterleaveExec, UnionExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::Plan;
use super::trusted_order::TrustedOrderExec;
use crate::choices::{Choice, Choices};
use crate::statistics::EstimatedExec;

/// Runs `place_sorts` with every claim hidden that might turn out false, and leaves hidden those that then are.
pub(super) fn with_true_orders(
    plan: Plan,
    choices: &Choices,
    place_sorts: impl FnOnce(Plan) -> Result<Plan>,
) -> Result<Plan> {
    let sorted = place_sorts(hide(plan, false, &|join| may_be_ordered(join.left()))?)?;
    let claims_build_order = |join: &HashJoinExec| {
        let are_both_ordered = join.left().output_ordering().is_some() && join.right().output_ordering().is_some();
        choices.record(Choice::HiddenOrder, are_both_ordered)
    };
    hide(sorted, false, &claims_build_order)
}

/// Whether `plan` has an order, or may get one once sorts are placed.
fn may_be_ordered(plan: &Plan) -> bool {
    plan.exists(|node| Ok(node.output_ordering().is_some() || requires_order(node.as_ref()))).unwrap_or(true)
}

fn has_constants(plan: &Plan) -> bool {
    !plan.equivalence_properties().constants().is_empty()
}

/// `is_relied_on` says that some node above looks at its input's order.
#[recursive::recursive]
fn hide(plan: Plan, is_relied_on: bool, claims_build_order: &dyn Fn(&HashJoinExec) -> bool) -> Result<Plan> {
    if let Some(hidden) = plan.downcast_ref::<TrustedOrderExec>() {
        return hide(Arc::clone(&hidden.input), is_relied_on, claims_build_order);
    }
    let is_relied_on_below = is_relied_on || !ignores_order(plan.as_ref());
    let inputs = plan.children().into_iter();
    let inputs = inputs.map(|input| hide(Arc::clone(input), is_relied_on_below, claims_build_order));
    let inputs = inputs.collect::<Result<_>>()?;
    let plan = replace_children_if_necessary(plan, inputs)?;
    if let Some(aggregate) = plan.downcast_ref::<AggregateExec>()
        && aggregate.group_expr().has_grouping_set()
        && (may_be_ordered(aggregate.input()) || has_constants(aggregate.input()))
    {
        let input = TrustedOrderExec::over(Arc::clone(aggregate.input()), None)?;
        return replace_children_if_necessary(plan, vec![input]);
    }
    if !is_relied_on {
        return Ok(plan);
    }
    // It needs both of its inputs' orders, so the claims are hidden above it.
    if let Some(join) = plan.downcast_ref::<SortMergeJoinExec>()
        && matches!(join.join_type(), JoinType::Inner | JoinType::Left | JoinType::Right | JoinType::Full)
    {
        let by_keys = order_of_keys(join)?;
        return TrustedOrderExec::over(plan, by_keys);
    }
    let mut inputs: Vec<_> = plan.children().into_iter().cloned().collect();
    let is_padded = padded_sides(plan.as_ref());
    let hides_build_order = plan
        .downcast_ref::<HashJoinExec>()
        .is_some_and(|join| matches!(join.join_type(), JoinType::Inner | JoinType::Right) && claims_build_order(join));
    if plan.is::<PiecewiseMergeJoinExec>() {
        let pads_constants = inputs.iter().zip(is_padded).any(|(side, is_padded)| is_padded && has_constants(side));
        return if pads_constants { TrustedOrderExec::over(plan, None) } else { Ok(plan) };
    }
    for (side, (input, is_padded)) in inputs.iter_mut().zip(is_padded).enumerate() {
        if (side == 0 && hides_build_order) || (is_padded && has_constants(input)) {
            *input = TrustedOrderExec::over(Arc::clone(input), None)?;
        }
    }
    replace_children_if_necessary(plan, inputs)
}

fn requires_order(node: &dyn ExecutionPlan) -> bool {
    node.required_input_ordering().iter().any(Option::is_some)
}

/// Whether `node` does the same whatever order its inputs claim.
fn ignores_order(node: &dyn ExecutionPlan) -> bool {
    let is_plain_total = |aggregate: &AggregateExec| {
        aggregate.group_expr().is_empty() && aggregate.aggr_expr().iter().all(|call| call.order_bys().is_empty())
    };
    let is_listed = node.is::<ProjectionExec>()
        || node.is::<FilterExec>()
        || node.is::<HashJoinExec>()
        || node.is::<NestedLoopJoinExec>()
        || node.is::<CrossJoinExec>()
        || node.is::<UnionExec>()
        || node.is::<InterleaveExec>()
        || node.is::<RepartitionExec>()
        || node.is::<CoalescePartitionsExec>()
        || node.is::<GlobalLimitExec>()
        || node.is::<LocalLimitExec>()
        || node.is::<ScalarSubqueryExec>()
        || node.is::<EstimatedExec>()
        || node.is::<OutputRequirementExec>()
        || node.downcast_ref().is_some_and(is_plain_total);
    is_listed && !requires_order(node)
}

/// Whether `node` is a join that may put nulls in place of its left side's columns, and of its right side's.
fn padded_sides(node: &dyn ExecutionPlan) -> [bool; 2] {
    let join_type = (node.downcast_ref().map(|join: &HashJoinExec| *join.join_type()))
        .or_else(|| node.downcast_ref().map(|join: &NestedLoopJoinExec| *join.join_type()))
        .or_else(|| node.downcast_ref().map(PiecewiseMergeJoinExec::join_type));
    match join_type {
        Some(JoinType::Left) => [false, true],
        Some(JoinType::Right) => [true, false],
        Some(JoinType::Full) => [true, true],
        _ => [false, false],
    }
}

/// The order that a merge join does keep: by the keys of the side that it streams.
fn order_of_keys(join: &SortMergeJoinExec) -> Result<Option<LexOrdering>> {
    let mut order = Vec::new();
    for ((left, right), options) in join.on().iter().zip(join.sort_options()) {
        let key = match join.join_type() {
            JoinType::Inner | JoinType::Left => Arc::clone(left),
            JoinType::Right => add_offset_to_expr(Arc::clone(right), join.left().schema().fields().len() as isize)?,
            _ => return Ok(None),
        };
        order.push(PhysicalSortExpr::new(key, *options));
    }
    Ok(LexOrdering::new(order))
}
