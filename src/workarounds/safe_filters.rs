//! Which filters may be pushed down in a plan whose joins we changed, and through which nodes.
//!
//! Pushing a filter only saves work, so leaving one where it is, or leaving a dynamic one out, is
//! always right. Each function here allows a case and gives the argument for it.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::buffer::BufferExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::filter_pushdown::FilterPushdownPhase;
use datafusion::physical_plan::joins::{CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode};
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::scalar_subquery::ScalarSubqueryExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::UnionExec;
use datafusion::physical_plan::unnest::UnnestExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::Plan;
use super::filter_routing::Routing;
use super::stand_in::{Role, StandIn};
use super::trusted_order::TrustedOrderExec;
use crate::choices::{Choice, Choices};
use crate::join_order::{is_join, physical_may_fail};
use crate::options::NdvOptions;
use crate::source::is_table_format_scan;
use crate::statistics::EstimatedExec;

/// `plan`, with a stand-in for each node that must hold back some filter, or route it by position.
pub(super) fn with_stand_ins(plan: Plan, phase: FilterPushdownPhase, config: &ConfigOptions) -> Result<Plan> {
    let crosses_equal_keys = config.extensions.get::<NdvOptions>().is_some_and(|options| options.join_reordering);
    Policy { phase, crosses_equal_keys, choices: Choices::of(config) }.visit(plan, true)
}

struct Policy {
    phase: FilterPushdownPhase,
    crosses_equal_keys: bool,
    choices: Choices,
}

impl Policy {
    /// `is_polled_whole` says that whoever polls one of `plan`'s partitions polls them all, at the same time.
    #[recursive::recursive]
    fn visit(&self, plan: Plan, is_polled_whole: bool) -> Result<Plan> {
        let is_polled_whole = is_polled_whole || plan.output_partitioning().partition_count() == 1;
        let routing = self.routing(plan.as_ref(), is_polled_whole);
        let is_replaced = routing.differs_from_stock(plan.as_ref());
        let visit = |(child, input): (usize, &Plan)| {
            self.visit(Arc::clone(input), polls_input_whole(plan.as_ref(), child, is_polled_whole))
        };
        let inputs = plan.children().into_iter().enumerate().map(visit).collect::<Result<_>>()?;
        let node = replace_children_if_necessary(plan, inputs)?;
        Ok(if is_replaced { Arc::new(StandIn { node, role: Role::Routes(routing) }) } else { node })
    }

    fn routing(&self, node: &dyn ExecutionPlan, is_polled_whole: bool) -> Routing {
        match self.phase {
            // Each condition that is still above a join was kept there: by the logical optimiser, or
            // by us because it can fail.
            FilterPushdownPhase::Pre => Routing { stops_filters: is_join(node), ..Routing::default() },
            FilterPushdownPhase::Post => {
                let is_inner =
                    node.downcast_ref().is_some_and(|join: &HashJoinExec| *join.join_type() == JoinType::Inner);
                Routing {
                    stops_filters: !commutes_with_filters(node),
                    withholds_own_filter: !self.may_send_filter(node, is_polled_whole),
                    needs_plain_keys: true,
                    // Each row that the join returns has the same key on both sides.
                    crosses_equal_keys: is_inner
                        && self.crosses_equal_keys
                        && self.choices.decide(Choice::EqualKeyFilter, true),
                }
            }
        }
    }

    fn may_send_filter(&self, node: &dyn ExecutionPlan, is_polled_whole: bool) -> bool {
        if let Some(join) = node.downcast_ref() {
            // No partition goes on until all have reported their build sides to the filter.
            self.choices.record(Choice::JoinFilter, is_polled_whole && is_join_filter_safe(join))
        } else if let Some(sort) = node.downcast_ref::<SortExec>() {
            sort.fetch().is_none() || self.choices.record(Choice::TopKFilter, is_top_k_filter_safe(sort))
        } else if let Some(aggregate) = node.downcast_ref::<AggregateExec>() {
            aggregate.dynamic_expressions_produced().is_empty()
                || self.choices.record(Choice::MinMaxFilter, is_min_max_filter_safe(aggregate))
        } else {
            // Any other node's filter is its maker's to answer for.
            true
        }
    }
}

/// Whether a filter compares `key` as a join or a sort does, and as Parquet's ranges describe it.
/// Floats are not: `IN` tells -0.0 from 0.0, and ranges leave out NaN.
pub(super) fn is_plain_key(key: &Arc<dyn PhysicalExpr>, schema: &Schema) -> bool {
    key.data_type(schema).is_ok_and(|own| is_plain_type(&own))
        && collect_columns(key).iter().all(|column| is_plain_type(schema.field(column.index()).data_type()))
        && !physical_may_fail(key, schema)
}

fn is_plain_type(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => is_plain_type(values),
        DataType::RunEndEncoded(_, values) => is_plain_type(values.data_type()),
        other => !other.is_floating() && !other.is_nested(),
    }
}

/// The filter drops probe rows that have no partner, and these joins make nothing of such a row.
fn is_join_filter_safe(join: &HashJoinExec) -> bool {
    use JoinType::{Inner, Left, LeftAnti, LeftMark, LeftSemi, RightSemi};
    matches!(join.join_type(), Inner | Left | LeftSemi | LeftAnti | LeftMark | RightSemi)
        && join.on().iter().all(|(_, key)| is_plain_key(key, &join.right().schema()))
}

/// The sort itself drops each row that fails its filter.
fn is_top_k_filter_safe(sort: &SortExec) -> bool {
    sort.expr().iter().all(|order| is_plain_key(&order.expr, &sort.input().schema()))
}

/// The filter keeps the rows that would move some bound, but leaves out each aggregate that has no
/// bound: one of an expression, and one that has seen no value yet. So all must be of columns, and
/// get their first values from the same row.
fn is_min_max_filter_safe(aggregate: &AggregateExec) -> bool {
    let schema = aggregate.input().schema();
    let arguments: Vec<_> = aggregate.aggr_expr().iter().flat_map(|call| call.expressions()).collect();
    let are_null_together = arguments.windows(2).all(|pair| pair[0].eq(&pair[1]))
        || arguments.iter().all(|argument| argument.nullable(&schema).is_ok_and(|is_nullable| !is_nullable));
    aggregate.filter_expr().iter().all(Option::is_none)
        && arguments.iter().all(|argument| argument.is::<Column>() && is_plain_key(argument, &schema))
        && are_null_together
}

/// Whether each partition of `node` is made from the same partition of its input, which it polls at once.
fn is_pipelined(node: &dyn ExecutionPlan) -> bool {
    node.is::<ProjectionExec>()
        || node.is::<FilterExec>()
        || node.is::<AggregateExec>()
        || node.is::<SortExec>()
        || node.is::<UnionExec>()
        || node.is::<BufferExec>()
        || node.is::<CooperativeExec>()
        || node.is::<EstimatedExec>()
        || node.is::<TrustedOrderExec>()
        || is_table_format_scan(node)
}

/// Whether removing rows beneath `node`, from the inputs and by the columns that it allows, removes
/// from its output just the rows that the filter would. With a `fetch`, others would take their places.
fn commutes_with_filters(node: &dyn ExecutionPlan) -> bool {
    let is_listed = node.children().is_empty()
        || is_pipelined(node)
        || node.is::<HashJoinExec>()
        || node.is::<RepartitionExec>()
        || node.is::<CoalescePartitionsExec>();
    is_listed && node.fetch().is_none()
}

/// Whether `node` polls all partitions of its input number `child` at the same time, or none.
fn polls_input_whole(node: &dyn ExecutionPlan, child: usize, is_polled_whole: bool) -> bool {
    if node.is::<RepartitionExec>() || node.is::<CoalescePartitionsExec>() || node.is::<SortPreservingMergeExec>() {
        return true;
    }
    if let Some(join) = node.downcast_ref::<HashJoinExec>() {
        // A partition whose own build side is empty never polls its probe side.
        return is_polled_whole && (child == 0 || *join.partition_mode() == PartitionMode::CollectLeft);
    }
    let is_listed = is_pipelined(node)
        || node.is::<CrossJoinExec>()
        || node.is::<NestedLoopJoinExec>()
        || node.is::<LocalLimitExec>()
        || node.is::<UnnestExec>()
        || node.is::<WindowAggExec>()
        || node.is::<BoundedWindowAggExec>()
        || node.is::<ScalarSubqueryExec>();
    is_polled_whole && is_listed
}
