//! Finding which of an aggregate's groups the plan above it keeps, by one of its estimates.
//!
//! ```text
//! SELECT k, approx_ndv_sampled(x) AS n FROM t GROUP BY k HAVING n > 100 ORDER BY n DESC LIMIT 5
//! ```
//!
//! has the cutoff `min_ndv = 101, top = 5`. The filter and the sort stay in the plan.

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions::core::getfield::GetFieldFunc;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, LogicalPlan, Operator};

use super::function::Function;
use super::pushdown::ours;
use crate::sampler::Cutoff;

/// What a column holds: the result of the call with this number.
#[derive(Clone, Copy, PartialEq)]
enum Holds {
    Estimate(usize),
    Bounds(usize),
    Other,
}

/// A plan that only computes and filters an aggregate's rows.
struct Chain {
    columns: Vec<Holds>,
    cutoff: Option<Cutoff>,
    /// Whether it drops rows for another reason, so that the largest groups may not reach a sort.
    has_other_conditions: bool,
}

/// The cutoff that `plan` sets for the aggregate beneath it. Its target is the number of a call.
pub(super) fn of(plan: &LogicalPlan) -> Option<Cutoff> {
    match plan {
        LogicalPlan::Filter(_) => Chain::of(plan)?.cutoff,
        LogicalPlan::Sort(sort) if !has_subqueries(plan) => {
            let first = sort.expr.first().filter(|first| !first.asc && sort.fetch.is_some())?;
            let chain = Chain::of(&sort.input).filter(|chain| !chain.has_other_conditions)?;
            let Holds::Estimate(target) = chain.holds(&first.expr, sort.input.schema()) else { return None };
            let cutoff = chain.cutoff.unwrap_or(Cutoff { target, min_ndv: 0, top: None });
            (cutoff.target == target).then_some(Cutoff { top: sort.fetch, ..cutoff })
        }
        _ => None,
    }
}

/// Their aggregates would be taken for the one beneath.
fn has_subqueries(plan: &LogicalPlan) -> bool {
    plan.apply_subqueries(|_| Ok(TreeNodeRecursion::Stop)).ok() != Some(TreeNodeRecursion::Continue)
}

impl Chain {
    #[recursive::recursive]
    fn of(plan: &LogicalPlan) -> Option<Self> {
        match plan {
            LogicalPlan::Aggregate(aggregate) => {
                let call = |(number, call): (usize, &Expr)| match ours(&call.clone().unalias_nested().data) {
                    Some((Function::Count, _)) => Holds::Estimate(number),
                    Some((Function::Bounds, _)) => Holds::Bounds(number),
                    _ => Holds::Other,
                };
                let mut columns = vec![Holds::Other; aggregate.schema.fields().len() - aggregate.aggr_expr.len()];
                columns.extend(aggregate.aggr_expr.iter().enumerate().map(call));
                Some(Self { columns, cutoff: None, has_other_conditions: false })
            }
            _ if has_subqueries(plan) => None,
            LogicalPlan::SubqueryAlias(alias) => Self::of(&alias.input),
            LogicalPlan::Projection(projection) => {
                let chain = Self::of(&projection.input)?;
                let columns = projection.expr.iter().map(|expr| chain.holds(expr, projection.input.schema())).collect();
                Some(Self { columns, ..chain })
            }
            LogicalPlan::Filter(filter) => {
                let mut chain = Self::of(&filter.input)?;
                for condition in split_conjunction(&filter.predicate) {
                    match (chain.floor(condition, filter.input.schema()), &mut chain.cutoff) {
                        (Some(floor), None) => chain.cutoff = Some(floor),
                        (Some(floor), Some(known)) if floor.target == known.target => {
                            known.min_ndv = known.min_ndv.max(floor.min_ndv);
                        }
                        _ => chain.has_other_conditions = true,
                    }
                }
                Some(chain)
            }
            _ => None,
        }
    }

    fn holds(&self, expr: &Expr, schema: &DFSchema) -> Holds {
        match expr {
            Expr::Column(column) => {
                schema.maybe_index_of_column(column).map_or(Holds::Other, |index| self.columns[index])
            }
            Expr::Alias(alias) => self.holds(&alias.expr, schema),
            Expr::Cast(cast)
                if matches!(
                    cast.field.data_type(),
                    DataType::Int64 | DataType::Float64 | DataType::Decimal128(_, 0..)
                ) =>
            {
                self.holds(&cast.expr, schema)
            }
            Expr::ScalarFunction(call) if call.func.inner().downcast_ref::<GetFieldFunc>().is_some() => {
                match &call.args[..] {
                    [bounds, Expr::Literal(name, _)] if name.try_as_str() == Some(Some("ndv")) => {
                        match self.holds(bounds, schema) {
                            Holds::Bounds(call) => Holds::Estimate(call),
                            _ => Holds::Other,
                        }
                    }
                    _ => Holds::Other,
                }
            }
            _ => Holds::Other,
        }
    }

    /// If `condition` is that an estimate lies above a constant.
    fn floor(&self, condition: &Expr, schema: &DFSchema) -> Option<Cutoff> {
        let Expr::BinaryExpr(BinaryExpr { left, op, right }) = condition else { return None };
        let (estimate, op, constant) = match (left.as_ref(), right.as_ref()) {
            (estimate, Expr::Literal(constant, _)) => (estimate, *op, constant),
            (Expr::Literal(constant, _), estimate) => (estimate, op.swap()?, constant),
            _ => return None,
        };
        let Holds::Estimate(target) = self.holds(estimate, schema) else { return None };
        let ScalarValue::Float64(Some(constant)) = constant.cast_to(&DataType::Float64).ok()? else { return None };
        let min_ndv = match op {
            Operator::Gt => constant.floor() + 1.0,
            Operator::GtEq => constant.ceil(),
            _ => return None,
        };
        Some(Cutoff { target, min_ndv: min_ndv as u64, top: None })
    }
}
