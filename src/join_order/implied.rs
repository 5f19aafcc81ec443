//! What a condition over several tables implies for some of them.
//!
//! `(a.x = 1 AND b.y = 2) OR (a.x = 3 AND b.y = 4)` implies `a.x = 1 OR a.x = 3`. DataFusion finds
//! these only for the two sides of the join where the condition lands, so which tables get theirs
//! would depend on the order of the `FROM` clause. So its findings over several tables are dropped,
//! and every table and join is given its own.

use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::utils::{split_binary, split_conjunction};
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, LogicalPlan, Operator};

use super::fallible::may_fail;
use super::node::Node;
use super::region::Region;
use crate::choices::{Choice, Choices};
use crate::source::lineage::Lineage;
use crate::statistics::ScanStatistics;

/// A filter that keeps more of the rows is not worth running, or the table has it already.
const MOST_KEPT: f64 = 0.95;

/// One of `region`'s inputs, under the implied filters that remove some of its sampled rows.
pub(super) fn with_implied_filters(mut input: Rc<Node>, region: &Region, choices: &Choices) -> Result<Rc<Node>> {
    let passing = |lineage: &Lineage| Some(ScanStatistics::of(&lineage.provider)?.selectivity(&lineage.filters).share);
    for condition in region.conditions.iter().filter(|condition| condition.is_affordable) {
        let Some(filter) = implied(&condition.expr, input.plan.schema()) else { continue };
        let Some(unfiltered) = &input.lineage else { break };
        let lineage = unfiltered.clone().filtered(&split_conjunction(&filter));
        if let (Some(after), Some(before)) = (lineage.as_ref().and_then(passing), passing(unfiltered))
            && choices.decide(Choice::ImpliedFilter, after < MOST_KEPT * before)
        {
            let plan = LogicalPlan::Filter(Filter::try_new(filter, Arc::new(input.plan.clone()))?);
            let rows = input.rows.map(|rows| (rows * after / before).max(1.0));
            input = Rc::new(Node { lineage, ..Node::over(plan, rows, vec![input]) });
        }
    }
    Ok(input)
}

/// Drops each of `region`'s conditions that another over more columns implies.
pub(super) fn drop_implied_conditions(region: &mut Region) {
    // One of them might be what keeps another from failing.
    if region.conditions.iter().any(|condition| !condition.waits_for.is_empty()) {
        return;
    }
    let affordable = region.conditions.iter().filter(|condition| condition.is_affordable);
    let others: Vec<_> = affordable.map(|condition| condition.expr.clone()).collect();
    let is_implied = |weaker: &Expr| others.iter().any(|stronger| is_narrowing(stronger, weaker));
    region.conditions.retain(|condition| !(condition.is_affordable && is_implied(&condition.expr)));
}

/// Whether each of `stronger`'s alternatives holds all of one of `weaker`'s, and more columns.
fn is_narrowing(stronger: &Expr, weaker: &Expr) -> bool {
    let alternatives = |condition| split_binary(condition, Operator::Or).into_iter().map(split_conjunction);
    stronger.column_refs().len() > weaker.column_refs().len() && {
        let weaker: Vec<_> = alternatives(weaker).collect();
        alternatives(stronger).all(|own| weaker.iter().any(|parts| parts.iter().all(|part| own.contains(part))))
    }
}

/// What `condition`, which needs further tables, implies for the pairs of rows that a join matches.
pub(super) fn implied_for_join(condition: &Expr, left: &DFSchema, right: &DFSchema) -> Option<Expr> {
    let reads = |filter: &Expr, side: &DFSchema| filter.column_refs().iter().any(|column| side.has_column(column));
    let needs_both = |filter: &Expr| reads(filter, left) && reads(filter, right);
    needs_both(condition).then(|| implied(condition, &left.join(right).ok()?))?.filter(needs_both)
}

/// A condition on `table`'s columns alone that cannot fail, and holds wherever `condition` does.
#[recursive::recursive]
fn implied(condition: &Expr, table: &DFSchema) -> Option<Expr> {
    match condition {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            Some(implied(left, table)?.or(implied(right, table)?))
        }
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::And, right }) => {
            [left, right].into_iter().filter_map(|side| implied(side, table)).reduce(Expr::and)
        }
        _ => {
            let columns = condition.column_refs();
            let is_own = !columns.is_empty() && columns.iter().all(|column| table.has_column(column));
            (is_own && !may_fail(condition, table)).then(|| condition.clone())
        }
    }
}
