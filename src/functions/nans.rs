//! Keeping DataFusion's scans from losing rows that hold NaN.
//!
//! Parquet's bounds leave NaNs out, yet NaN passes `f > 5`. DataFusion prunes such a row group and our
//! scan does not, so joining the two would lose a group that has no other rows.

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, ExprSchemable, Filter, LogicalPlan, TableProviderFilterPushDown, lit, when};

use crate::profile::KeyKind;

fn reads_floats(condition: &Expr, schema: &DFSchema) -> bool {
    let is_float =
        |column| Expr::Column(column).get_type(schema).is_ok_and(|found| KeyKind::of(&found) == KeyKind::Float);
    condition.column_refs().into_iter().cloned().any(is_float)
}

/// `plan` with its conditions on floats in a form that no scan prunes by.
pub(super) fn keeping_nans(plan: &LogicalPlan) -> Result<LogicalPlan> {
    let rewrite = |node: LogicalPlan| match node {
        LogicalPlan::Filter(filter) => {
            let opaque = |condition: &Expr| match reads_floats(condition, filter.input.schema()) {
                true => when(condition.clone(), lit(true)).otherwise(lit(false)),
                false => Ok(condition.clone()),
            };
            let conditions =
                split_conjunction(&filter.predicate).into_iter().map(opaque).collect::<Result<Vec<_>>>()?;
            let predicate = conjunction(conditions).unwrap_or(lit(true));
            Ok(Transformed::yes(LogicalPlan::Filter(Filter::try_new(predicate, filter.input)?)))
        }
        LogicalPlan::TableScan(mut scan) => {
            let schema = DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?;
            let support = scan.source.supports_filters_pushdown(&scan.filters.iter().collect::<Vec<_>>())?;
            let mut are_exact = support.into_iter().map(|support| support == TableProviderFilterPushDown::Exact);
            scan.filters.retain(|condition| are_exact.next().unwrap_or(true) || !reads_floats(condition, &schema));
            Ok(Transformed::yes(LogicalPlan::TableScan(scan)))
        }
        other => Ok(Transformed::no(other)),
    };
    plan.clone().transform_up(rewrite).data()
}
