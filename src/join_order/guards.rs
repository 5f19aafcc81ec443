//! Keeping a condition that can fail behind those that were written before it.

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Case, Expr, LogicalPlan, lit};

use super::fallible::may_fail;
use crate::source::lineage::{Lineage, any_node};

/// `safe AND risky`, where each of `risky` meets only the rows that passed everything before it.
/// DataFusion may evaluate both sides of an `AND` on every row, but not a branch of a `CASE`.
pub(super) fn guarded(safe: Option<Expr>, risky: Vec<Expr>) -> Option<Expr> {
    let guard = |guard: Expr, then: Expr| {
        Expr::Case(Case::new(None, vec![(Box::new(guard), Box::new(then))], Some(Box::new(lit(false)))))
    };
    match risky.into_iter().rev().reduce(|later, earlier| guard(earlier, later)) {
        Some(risky) => Some(guard(safe.unwrap_or_else(|| lit(true)), risky)),
        None => safe,
    }
}

/// `None` if `condition` needs no guard.
fn with_guard(condition: &Expr, schema: &DFSchema) -> Option<Expr> {
    let parts = split_conjunction(condition);
    let is_exposed = parts.len() > 1 && Lineage::is_self_contained(condition);
    let (risky, safe): (Vec<_>, Vec<_>) = parts.into_iter().cloned().partition(|part| may_fail(part, schema));
    (is_exposed && !risky.is_empty()).then(|| guarded(conjunction(safe), risky))?
}

/// Guards the condition of a join that stays in place, or of a filter above a join. Whether an `AND`
/// spares its right side depends on the other rows of the batch, which another build side or another
/// order beneath it changes.
pub(super) fn guard_in_place(plan: &mut LogicalPlan) -> Result<()> {
    match plan {
        LogicalPlan::Join(join) => {
            if let Some(filter) = join.filter.as_mut().filter(|_| !join.on.is_empty())
                && let Some(guarded) = with_guard(filter, &join.left.schema().join(join.right.schema())?)
            {
                *filter = guarded;
            }
        }
        LogicalPlan::Filter(filter) => {
            if let Some(guarded) = with_guard(&filter.predicate, filter.input.schema())
                && any_node(&filter.input, |node| matches!(node, LogicalPlan::Join(_)))?
            {
                filter.predicate = guarded;
            }
        }
        _ => {}
    }
    Ok(())
}
