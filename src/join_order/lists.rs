//! The rows that `unnest` makes, from the lengths of sampled lists.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::{Column, NullHandling};
use datafusion::logical_expr::{Expr, LogicalPlan, Unnest};

use super::budget::ConditionBudget;
use super::node::substituted;
use crate::source::lineage::Lineage;
use crate::statistics::{ListSizes, Lists, ScanStatistics, list_lengths};

/// The columns of `unnest`'s input that are lists to expand, in order.
pub(super) fn expanded_columns(unnest: &Unnest) -> Vec<usize> {
    unnest.list_type_columns.iter().map(|(column, _)| *column).collect::<BTreeSet<_>>().into_iter().collect()
}

/// `None` unless the lists are constants, or are computed from the rows of one table that can be sampled.
pub(super) fn list_sizes(unnest: &Unnest) -> Option<Arc<ListSizes>> {
    if unnest.list_type_columns.iter().any(|(_, list)| list.depth != 1) {
        return None;
    }
    let schema = unnest.input.schema();
    let lists = expanded_columns(unnest).into_iter().map(|index| Expr::Column(schema.qualified_field(index).into()));
    sizes_in(&unnest.input, lists.collect(), unnest.options.null_handling)
}

/// `lists` are over `plan`'s columns. Joins and filters on the way are taken not to favour long ones.
#[recursive::recursive]
fn sizes_in(plan: &LogicalPlan, lists: Vec<Expr>, nulls: NullHandling) -> Option<Arc<ListSizes>> {
    if let Some(constants) = lists.iter().map(Expr::as_literal).collect::<Option<Vec<_>>>() {
        let lengths = constants.iter().map(|list| Some(list_lengths(&list.to_array().ok()?, nulls)?[0] as f64));
        let elements = lengths.collect::<Option<Vec<_>>>()?;
        return Some(Arc::new(ListSizes { rows: elements.iter().copied().fold(1.0, f64::max), ndvs: elements }));
    }
    if let Some(lineage) = Lineage::of(plan) {
        let exprs: Vec<_> = lists.iter().map(|list| lineage.resolve(list).map(Expr::unalias)).collect::<Option<_>>()?;
        if exprs.iter().all(|list| list.as_literal().is_some()) {
            return sizes_in(plan, exprs, nulls);
        }
        return ScanStatistics::of(&lineage.provider)?.list_sizes(Lists {
            filters: lineage.filters.clone(),
            exprs,
            nulls,
        });
    }
    let beneath = |source: &dyn Fn(usize) -> Option<Expr>| {
        let replace = |column: &Column| source(plan.schema().maybe_index_of_column(column)?);
        lists.iter().map(|list| substituted(list, replace)).collect::<Option<Vec<_>>>()
    };
    let by_place = |input: &LogicalPlan| {
        beneath(&|index| Some(Expr::Column(input.schema().iter().nth(index)?.into())))
            .and_then(|lists| sizes_in(input, lists, nulls))
    };
    match plan {
        LogicalPlan::Projection(projection) => {
            let lists = beneath(&|index| Some(projection.expr[index].clone().unalias()))?;
            let mut budget = ConditionBudget::default();
            lists.iter().all(|list| budget.admits(list)).then(|| sizes_in(&projection.input, lists, nulls))?
        }
        LogicalPlan::Join(join) => {
            let holds = |side: &&Arc<LogicalPlan>| {
                lists.iter().flat_map(Expr::column_refs).all(|column| side.schema().has_column(column))
            };
            sizes_in([&join.left, &join.right].into_iter().find(holds)?, lists, nulls)
        }
        // Which branch has most of the rows is not known here, and too many rows is the safer error.
        LogicalPlan::Union(union) => {
            let branches = union.inputs.iter().map(|input| by_place(input)).collect::<Option<Vec<_>>>()?;
            branches.into_iter().max_by(|a, b| a.rows.total_cmp(&b.rows))
        }
        LogicalPlan::SubqueryAlias(_)
        | LogicalPlan::Filter(_)
        | LogicalPlan::Repartition(_)
        | LogicalPlan::Sort(_)
        | LogicalPlan::Limit(_)
        | LogicalPlan::Window(_) => by_place(plan.inputs()[0]),
        LogicalPlan::Unnest(earlier) => {
            let (input, expanded) = (earlier.input.schema(), &earlier.exec_columns);
            let kept = |index: usize| Column::from(input.qualified_field(earlier.dependency_indices[index]));
            let lists =
                beneath(&|index| Some(kept(index)).filter(|column| !expanded.contains(column)).map(Expr::Column))?;
            sizes_in(&earlier.input, lists, nulls)
        }
        _ => None,
    }
}
