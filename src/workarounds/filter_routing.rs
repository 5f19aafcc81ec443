//! Pushing filters down by their columns' positions.
//!
//! DataFusion's `FilterRemapper` finds a column in a node's input by its bare name:
//!
//! ```text
//! HashJoinExec: on=[(d.ref, c.id)]        its dynamic filter is on c.id,
//!   DataSourceExec: d
//!   ProjectionExec: [b.id, c.id]          but both are called `id` here,
//!     HashJoinExec: on=[(b.ref, c.id)]
//!       DataSourceExec: b                 so it prunes b.id
//!       DataSourceExec: c
//! ```
//!
//! It also puts a projection's expressions into a filter, and so moves one that can fail beneath
//! the filter that guards it. Such a filter stops above the projection.
//!
//! Routing by position also lets a dynamic filter on an inner join's key go to both of its sides.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{Column, DynamicFilterPhysicalExpr};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::filter_pushdown::{
    ChildFilterDescription, ChildPushdownResult, FilterDescription, FilterPushdownPhase, FilterPushdownPropagation,
    PushedDown,
};
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;

use super::safe_filters::is_plain_key;
use crate::join_order::physical_may_fail;

type Expression = Arc<dyn PhysicalExpr>;

/// What a node does with filters, beside routing them by position.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Routing {
    /// It neither takes nor passes on any filter from above.
    pub stops_filters: bool,
    /// It sends no filter of its own.
    pub withholds_own_filter: bool,
    /// A filter on a computed column stops unless what is computed [`is_plain_key`].
    pub needs_plain_keys: bool,
    /// It is an inner join, and a filter on its keys goes to both sides.
    pub crosses_equal_keys: bool,
}

impl Routing {
    /// Whether `node`, left to itself, might send some filter elsewhere.
    pub fn differs_from_stock(self, node: &dyn ExecutionPlan) -> bool {
        // A semi join hands a filter on its key to whichever column of its other side has that name,
        // and an aggregate to the input that has a group's name.
        let is_semi_join = |join: &HashJoinExec| matches!(join.join_type(), JoinType::LeftSemi | JoinType::RightSemi);
        self.stops_filters
            || self.withholds_own_filter
            || self.crosses_equal_keys
            || repeats_a_name(&node.schema())
            || node.children().iter().any(|child| repeats_a_name(&child.schema()))
            || node.downcast_ref().is_some_and(is_semi_join)
            || (self.needs_plain_keys && node.is::<AggregateExec>())
            || !self.opaque_columns(node).is_empty()
    }

    /// The columns that `node` computes in a way that no filter may repeat beneath it.
    fn opaque_columns(self, node: &dyn ExecutionPlan) -> Vec<usize> {
        let of_scan = || {
            let files = node.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref::<FileScanConfig>()?;
            let source = &files.file_source;
            Some((source.projection()?.as_ref(), Arc::clone(source.table_schema().table_schema())))
        };
        let computed = node.downcast_ref::<ProjectionExec>().map(|node| (node.expr(), node.input().schema()));
        let Some((columns, input)) = computed.or_else(of_scan) else { return Vec::new() };
        let is_opaque = |expr: &Expression| match self.needs_plain_keys {
            true => !expr.is::<Column>() && !is_plain_key(expr, &input),
            false => physical_may_fail(expr, &input),
        };
        (0..columns.len()).filter(|&index| is_opaque(&columns[index].expr)).collect()
    }

    fn stops(self, filter: &Expression, opaque_columns: &[usize]) -> bool {
        let reads_one = || collect_columns(filter).iter().any(|column| opaque_columns.contains(&column.index()));
        self.stops_filters || (!opaque_columns.is_empty() && reads_one())
    }

    /// `node`'s own decision on which filters go to which child, with their columns put right.
    pub fn route(
        self,
        node: &dyn ExecutionPlan,
        phase: FilterPushdownPhase,
        filters: &[Expression],
        config: &ConfigOptions,
    ) -> Result<FilterDescription> {
        let filters = filters.iter().map(|filter| named_as_in(filter, &node.schema())).collect::<Result<Vec<_>>>()?;
        let decided = node.gather_filters_for_pushdown(phase, filters.clone(), config)?;
        let opaque = self.opaque_columns(node);
        let mut description = FilterDescription::new();
        for (child, (verdicts, own)) in decided.parent_filters().into_iter().zip(decided.self_filters()).enumerate() {
            // A description can only be made by that same look-up by name, so it is given unique names.
            let unique = with_unique_names(&node.children()[child].schema());
            let mut routed = Vec::new();
            for (filter, verdict) in filters.iter().zip(verdicts) {
                let is_allowed = matches!(verdict.discriminant, PushedDown::Yes)
                    || (self.crosses_equal_keys && holds_for_equal_keys(filter, &node.schema()));
                let passes = is_allowed && !self.stops(filter, &opaque);
                let below = if passes { substitute(filter, |index| source(node, child, index))? } else { None };
                routed.push(match below {
                    Some(below) => named_as_in(&below, &unique)?,
                    // No input has this column, which makes the filter unsupported.
                    None => Arc::new(Column::new("", usize::MAX)),
                });
            }
            let input: Arc<dyn ExecutionPlan> = Arc::new(EmptyExec::new(Arc::new(unique)));
            let own = if self.withholds_own_filter { Vec::new() } else { own };
            description =
                description.with_child(ChildFilterDescription::from_child(&routed, &input)?.with_self_filters(own));
        }
        Ok(description)
    }

    /// Lets `node` take the filters that came down to it, and puts it back in the plan.
    pub fn absorb(
        self,
        node: &Arc<dyn ExecutionPlan>,
        phase: FilterPushdownPhase,
        mut result: ChildPushdownResult,
        config: &ConfigOptions,
    ) -> Result<FilterPushdownPropagation<Arc<dyn ExecutionPlan>>> {
        let opaque = self.opaque_columns(node.as_ref());
        let is_offered: Vec<_> =
            result.parent_filters.iter().map(|parent| !self.stops(&parent.filter, &opaque)).collect();
        result.parent_filters.retain(|parent| !self.stops(&parent.filter, &opaque));
        for parent in &mut result.parent_filters {
            parent.filter = named_as_in(&parent.filter, &node.schema())?;
        }
        let taken = node.handle_child_pushdown_result(phase, result, config)?;
        let mut verdicts = taken.filters.into_iter();
        let verdict = |is_offered: bool| is_offered.then(|| verdicts.next()).flatten().unwrap_or(PushedDown::No);
        Ok(FilterPushdownPropagation {
            filters: is_offered.into_iter().map(verdict).collect(),
            updated_node: Some(taken.updated_node.unwrap_or_else(|| Arc::clone(node))),
        })
    }
}

/// Whether `filter` treats all values alike that a join finds equal, and can fail on none.
fn holds_for_equal_keys(filter: &Expression, schema: &Schema) -> bool {
    filter.is::<DynamicFilterPhysicalExpr>()
        && filter.children().into_iter().all(|key| key.is::<Column>() && is_plain_key(key, schema))
}

fn repeats_a_name(schema: &Schema) -> bool {
    let mut names = HashSet::new();
    !schema.fields().iter().all(|field| names.insert(field.name()))
}

/// What `node`'s column number `index` is in terms of its input number `child`.
fn source(node: &dyn ExecutionPlan, child: usize, index: usize) -> Option<Expression> {
    let input = node.children()[child].schema();
    let column = |index: usize| Some(Arc::new(Column::new(input.fields().get(index)?.name(), index)) as Expression);
    if let Some(projection) = node.downcast_ref::<ProjectionExec>() {
        Some(Arc::clone(&projection.expr()[index].expr))
    } else if let Some(filter) = node.downcast_ref::<FilterExec>() {
        column(filter.projection().as_ref().map_or(index, |projection| projection[index]))
    } else if let Some(aggregate) = node.downcast_ref::<AggregateExec>() {
        column(aggregate.group_expr().expr().get(index)?.0.downcast_ref::<Column>()?.index())
    } else if let Some(join) = node.downcast_ref::<HashJoinExec>() {
        column(join_source(join, child, index)?)
    } else if node.is::<UnionExec>() || node.schema().fields() == input.fields() {
        column(index)
    } else {
        None
    }
}

/// The column of side `child` that a join's column is, or that its key is equal to.
fn join_source(join: &HashJoinExec, child: usize, index: usize) -> Option<usize> {
    let index = join.projection.as_ref().map_or(index, |projection| projection[index]);
    let left_columns = join.left().schema().fields().len();
    let (side, index) = match join.join_type() {
        JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => (0, index),
        JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => (1, index),
        _ if index < left_columns => (0, index),
        _ => (1, index - left_columns),
    };
    if side == child {
        return Some(index);
    }
    let position = |key: &Expression| key.downcast_ref::<Column>().map(Column::index);
    let mut pairs = join.on().iter().map(|(left, right)| [position(left), position(right)]);
    pairs.find(|pair| pair[side] == Some(index))?[child]
}

/// `filter` with each column replaced. `None` if there is no replacement for one.
fn substitute(filter: &Expression, replacement: impl Fn(usize) -> Option<Expression>) -> Result<Option<Expression>> {
    let mut is_whole = true;
    let replaced = Arc::clone(filter).transform_up(|node| {
        let Some(column) = node.downcast_ref::<Column>() else { return Ok(Transformed::no(node)) };
        let replacement = replacement(column.index());
        is_whole &= replacement.is_some();
        Ok(replacement.map_or(Transformed::no(node), Transformed::yes))
    })?;
    Ok(is_whole.then_some(replaced.data))
}

/// `filter` with its columns called what `schema` calls those positions.
fn named_as_in(filter: &Expression, schema: &Schema) -> Result<Expression> {
    let named = |index: usize| Some(Arc::new(Column::new(schema.fields().get(index)?.name(), index)) as Expression);
    Ok(substitute(filter, named)?.unwrap_or_else(|| Arc::clone(filter)))
}

fn with_unique_names(schema: &Schema) -> Schema {
    if !repeats_a_name(schema) {
        return schema.clone();
    }
    let numbered = schema.fields().iter().enumerate();
    Schema::new(numbered.map(|(index, field)| field.as_ref().clone().with_name(index.to_string())).collect::<Vec<_>>())
}
