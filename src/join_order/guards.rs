//! Keeping an operand that can fail behind those that were written before it.
//!
//! In `cost <> 0 AND price / cost > 2`, DataFusion spares the division only where at most a fifth of
//! a batch passes the comparison, and likewise for `OR`. Another order or build side puts other rows in
//! a batch. So from a join upwards, each such `AND` and `OR` becomes a `CASE`, whose branches meet only
//! the rows that need them. The written plan evaluates those whatever the batch.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{DFSchema, Result, not_impl_err};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::{BinaryExpr, Case, Expr, ExprSchemable, LogicalPlan, Operator, binary_expr, lit};

use super::fallible::{may_fail, may_fail_in};
use crate::source::lineage::any_node;

/// An `AND` or `OR` whose value is used repeats its operands, so each level of nesting doubles them.
const MAX_REPEATS: u32 = 6;

/// What is used of a boolean expression.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Use {
    /// Only whether it is true.
    Truth,
    /// Also whether it is null. It is inside this many others that repeat their operands.
    Value { repeats: u32 },
}

/// `safe AND risky`, as a condition, where each of `risky` meets only the rows that passed everything before it.
pub(super) fn guarded(safe: Option<Expr>, risky: Vec<Expr>) -> Option<Expr> {
    if risky.is_empty() {
        return safe;
    }
    // A `CASE` even for one condition, as DataFusion takes no parts out of that to compute them early.
    Some(in_turn([vec![safe.unwrap_or_else(|| lit(true))], risky].concat(), Operator::And))
}

/// Whether all of `operands`, or any of them, are true. It stops at the first that decides.
fn in_turn(mut operands: Vec<Expr>, operator: Operator) -> Expr {
    let last = operands.pop();
    let branch = |operand: Expr| match operator {
        Operator::And => (operand.is_not_true(), lit(false)),
        _ => (operand, lit(true)),
    };
    case(operands.into_iter().map(branch), last)
}

/// The `AND` or `OR` of `operands`, null included. It stops at the first that decides.
fn value_in_turn(operands: Vec<Expr>, operator: Operator) -> Expr {
    let branch = |operand: &Expr| match operator {
        Operator::And => (operand.clone().is_false(), lit(false)),
        _ => (operand.clone(), lit(true)),
    };
    let branches: Vec<_> = operands[..operands.len() - 1].iter().map(branch).collect();
    case(branches, chained(operands, operator))
}

fn case(branches: impl IntoIterator<Item = (Expr, Expr)>, otherwise: Option<Expr>) -> Expr {
    let branches = branches.into_iter().map(|(when, then)| (Box::new(when), Box::new(then)));
    Expr::Case(Case::new(None, branches.collect(), otherwise.map(Box::new)))
}

fn chained(operands: Vec<Expr>, operator: Operator) -> Option<Expr> {
    operands.into_iter().reduce(|left, right| binary_expr(left, operator, right))
}

/// The operands of a chain of `operator`, in order. It takes no stack, however long the chain.
fn operands(chain: Expr, operator: Operator) -> Vec<Expr> {
    let mut open = vec![chain];
    let mut operands = Vec::new();
    while let Some(expr) = open.pop() {
        match expr {
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if op == operator => open.extend([*right, *left]),
            operand => operands.push(operand),
        }
    }
    operands
}

struct Guard<'a> {
    schema: &'a DFSchema,
    is_risky: &'a dyn Fn(&Expr) -> bool,
}

impl Guard<'_> {
    /// Guards one of a plan node's expressions, and keeps its name and its type.
    fn whole(&self, expr: Expr, used: Use, names: &NamePreserver) -> Result<Transformed<Expr>> {
        if let Expr::GroupingSet(_) = expr {
            return expr.map_children(|group| self.whole(group, used, names));
        }
        let is_logic = |node: &Expr| matches!(node, Expr::BinaryExpr(binary) if binary.op.is_logic_operator());
        if !expr.exists(|node| Ok(is_logic(node)))? || !(self.is_risky)(&expr) {
            return Ok(Transformed::no(expr));
        }
        let (name, was_nullable) = (names.save(&expr), expr.nullable(self.schema)?);
        let guarded = self.visit(expr, used)?;
        if used != Use::Truth && guarded.data.nullable(self.schema)? != was_nullable {
            return not_impl_err!("a guard that changes whether a column can be null");
        }
        Ok(guarded.update_data(|expr| name.restore(expr)))
    }

    #[recursive::recursive]
    fn visit(&self, expr: Expr, used: Use) -> Result<Transformed<Expr>> {
        let as_value = if used == Use::Truth { Use::Value { repeats: 0 } } else { used };
        match expr {
            Expr::BinaryExpr(BinaryExpr { op, .. }) if op.is_logic_operator() => {
                self.chain(operands(expr, op), op, used)
            }
            Expr::Case(Case { expr: None, when_then_expr, else_expr }) => {
                let mut is_changed = false;
                let mut visit = |expr: Box<Expr>, used: Use| {
                    self.visit(*expr, used).inspect(|visited| is_changed |= visited.transformed).data()
                };
                let mut branches = Vec::new();
                for (when, then) in when_then_expr {
                    branches.push((visit(when, Use::Truth)?, visit(then, used)?));
                }
                let otherwise = else_expr.map(|otherwise| visit(otherwise, used)).transpose()?;
                Ok(Transformed::new_transformed(case(branches, otherwise), is_changed))
            }
            Expr::IsTrue(_) | Expr::IsNotTrue(_) => expr.map_children(|operand| self.visit(operand, Use::Truth)),
            other => other.map_children(|operand| self.visit(operand, as_value)),
        }
    }

    fn chain(&self, operands: Vec<Expr>, operator: Operator, used: Use) -> Result<Transformed<Expr>> {
        let are_risky: Vec<_> = operands.iter().map(self.is_risky).collect();
        // The first operand meets every row as it is written.
        let is_exposed = are_risky[1..].contains(&true);
        let within = match used {
            Use::Value { repeats } if is_exposed => {
                if repeats == MAX_REPEATS || operands[..operands.len() - 1].iter().any(Expr::is_volatile) {
                    return not_impl_err!("a guard that would repeat a volatile or deeply nested condition");
                }
                Use::Value { repeats: repeats + 1 }
            }
            other => other,
        };
        let mut is_changed = is_exposed;
        let mut safe = Vec::new();
        let mut risky = Vec::new();
        for (operand, is_risky) in operands.into_iter().zip(are_risky) {
            if is_risky {
                let visited = self.visit(operand, within)?;
                is_changed |= visited.transformed;
                risky.push(visited.data);
            } else {
                safe.push(operand);
            }
        }
        let guarded = if is_exposed {
            let operands = chained(safe, operator).into_iter().chain(risky).collect();
            Some(if used == Use::Truth { in_turn(operands, operator) } else { value_in_turn(operands, operator) })
        } else {
            chained(risky.into_iter().chain(safe).collect(), operator)
        };
        Ok(Transformed::new_transformed(guarded.unwrap_or_default(), is_changed))
    }
}

/// Guards the expressions of `plan`'s own node, if that is a join or stands above one.
///
/// # Errors
///
/// `NotImplemented`, if some expression cannot be guarded. The statement must then stay as it is written.
pub(super) fn with_guards(plan: LogicalPlan) -> Result<LogicalPlan> {
    let names = NamePreserver::new(&plan);
    let as_value = Use::Value { repeats: 0 };
    match plan {
        LogicalPlan::Join(mut join) => {
            let (left, right) = (join.left.schema(), join.right.schema());
            for (left_key, right_key) in &mut join.on {
                for (key, schema) in [(left_key, left), (right_key, right)] {
                    let guard = Guard { schema, is_risky: &|expr| may_fail(expr, schema) };
                    *key = guard.whole(std::mem::take(key), as_value, &names)?.data;
                }
            }
            if let Some(filter) = join.filter.take() {
                // A nested loop computes the parts that read one side for all rows of that side. It
                // does so within any condition but a `CASE`, which is how `guarded` stops it.
                let computes_parts = join.on.is_empty() && !matches!(filter, Expr::Case(_));
                let reads =
                    |expr: &Expr, side: &DFSchema| expr.column_refs().iter().any(|column| side.has_column(column));
                let meets_pairs = |expr: &Expr| !computes_parts || (reads(expr, left) && reads(expr, right));
                let schema = &left.join(right)?;
                let guard = Guard { schema, is_risky: &|expr| may_fail_in(expr, schema, meets_pairs) };
                let guarded = guard.whole(filter, Use::Truth, &names)?;
                join.filter =
                    Some(if computes_parts && guarded.transformed { guarded.data.is_true() } else { guarded.data });
            }
            Ok(LogicalPlan::Join(join))
        }
        LogicalPlan::Filter(_)
        | LogicalPlan::Projection(_)
        | LogicalPlan::Aggregate(_)
        | LogicalPlan::Window(_)
        | LogicalPlan::Sort(_)
            if any_node(plan.inputs()[0], |node| matches!(node, LogicalPlan::Join(_)))? =>
        {
            let schema = &Arc::clone(plan.inputs()[0].schema());
            let used = if matches!(plan, LogicalPlan::Filter(_)) { Use::Truth } else { as_value };
            let guard = Guard { schema, is_risky: &|expr| may_fail(expr, schema) };
            plan.map_expressions(|expr| guard.whole(expr, used, &names)).data()
        }
        other => Ok(other),
    }
}
