//! The share of groups that a `HAVING` clause keeps, from running it on sampled groups.

use datafusion::common::Column;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan, ident};

use super::node::{Node, substituted};
use crate::statistics::{Having, ScanStatistics, numbered};

/// `None` unless `input` groups the rows of one table, and the sample holds whole groups.
pub(super) fn share_of_groups(input: &Node, conditions: &[&Expr]) -> Option<f64> {
    let LogicalPlan::Aggregate(aggregate) = &input.plan else { return None };
    if aggregate.group_expr.is_empty() || aggregate.group_expr.iter().any(|expr| matches!(expr, Expr::GroupingSet(_))) {
        return None;
    }
    let lineage = input.inputs.first()?.lineage.as_ref()?;
    let resolve = |exprs: &[Expr]| exprs.iter().map(|expr| lineage.resolve(expr)).collect::<Option<Vec<_>>>();
    let by_place = |column: &Column| Some(ident(numbered(input.plan.schema().maybe_index_of_column(column)?)));
    ScanStatistics::of(&lineage.provider)?.share_of_groups(Having {
        filters: lineage.filters.clone(),
        groups: resolve(&aggregate.group_expr)?,
        aggregates: resolve(&aggregate.aggr_expr)?,
        condition: substituted(&conjunction(conditions.iter().map(|&condition| condition.clone()))?, by_place)?,
    })
}
