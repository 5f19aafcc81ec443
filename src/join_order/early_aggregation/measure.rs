//! The aggregate functions that can be computed from merged rows, and how.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::{Column, DFSchema, Result, ScalarValue};
use datafusion::functions_aggregate::average::avg_udaf;
use datafusion::functions_aggregate::bit_and_or_xor::{bit_and_udaf, bit_or_udaf, bit_xor_udaf};
use datafusion::functions_aggregate::bool_and_or::{bool_and_udaf, bool_or_udaf};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::functions_aggregate::sum::sum_udaf;
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::{AggregateUDF, Expr, ExprSchemable, Operator, binary_expr, cast, lit, when};

use super::functions::{Helper, can_be_weighted, sum_type_of_mean};

/// What a row's weight does to a measure.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Count,
    Sum,
    /// `bit_xor`, in which two equal rows cancel.
    Parity,
    /// `min`, `bool_or` and the like, for which a row counts once however often it comes.
    Idempotent,
    /// As little, but its partial results would not combine: a `DISTINCT` form.
    Whole,
}

/// An aggregate over a region's columns.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Measure {
    pub kind: Kind,
    call: AggregateFunction,
}

/// How one of the query's aggregates comes from the measures with these numbers.
#[derive(Debug, Clone)]
pub(super) enum Outcome {
    Plain(usize),
    /// A sum of no rows is null, and a count is not.
    Count(usize),
    /// Each sum of sums widens a decimal, so it gets this type back.
    Sum(usize, DataType),
    Mean {
        sum: usize,
        count: usize,
        argument: DataType,
    },
}

fn call(function: Arc<AggregateUDF>, args: Vec<Expr>, filter: Option<Box<Expr>>) -> AggregateFunction {
    AggregateFunction::new_udf(function, args, false, filter, Vec::new(), None)
}

/// A null that only carries its type.
fn null_of(data_type: &DataType) -> Result<Expr> {
    Ok(lit(ScalarValue::try_from(data_type)?))
}

impl Measure {
    /// The weight of the rows that are merged.
    pub fn of_rows() -> Self {
        Self { kind: Kind::Count, call: call(count_udaf(), vec![lit(1_i64)], None) }
    }

    /// Adds what `written` is made from to `measures`. `None` for any function but DataFusion's own of these.
    pub fn split(
        written: AggregateFunction,
        has_groups: bool,
        schema: &DFSchema,
        measures: &mut Vec<Self>,
    ) -> Option<Outcome> {
        let params = &written.params;
        let is_one_of = |functions: &[Arc<AggregateUDF>]| functions.contains(&written.func);
        let argument = params.args.first().filter(|_| params.order_by.is_empty() && params.null_treatment.is_none())?;
        let data_type = argument.get_type(schema).ok()?;
        let mut add = |kind: Kind, call: AggregateFunction| {
            let measure = Self { kind, call };
            measures.iter().position(|other| *other == measure).unwrap_or_else(|| {
                measures.push(measure);
                measures.len() - 1
            })
        };
        let is_extreme = is_one_of(&[min_udaf(), max_udaf()]);
        let is_idempotent = is_extreme || is_one_of(&[bool_and_udaf(), bool_or_udaf(), bit_and_udaf(), bit_or_udaf()]);
        if !is_idempotent && !is_one_of(&[count_udaf(), sum_udaf(), avg_udaf(), bit_xor_udaf()]) {
            return None;
        }
        // With groups, DataFusion's `min` and `max` treat NaN and the infinities otherwise than without.
        let differs_with_groups = is_extreme && !has_groups && has_floats(&data_type);
        Some(if params.distinct || differs_with_groups {
            Outcome::Plain(add(Kind::Whole, written))
        } else if is_idempotent {
            Outcome::Plain(add(Kind::Idempotent, written))
        } else if is_one_of(&[bit_xor_udaf()]) {
            Outcome::Plain(add(Kind::Parity, data_type.is_integer().then_some(written)?))
        } else if is_one_of(&[count_udaf()]) {
            Outcome::Count(add(Kind::Count, written))
        } else if !can_be_weighted(&data_type) {
            return None;
        } else if is_one_of(&[sum_udaf()]) {
            let result = Expr::AggregateFunction(written.clone()).get_type(schema).ok()?;
            Outcome::Sum(add(Kind::Sum, written), result)
        } else {
            // A mean of decimals may add them up in a wider type than `sum` does.
            let sum_type = sum_type_of_mean(&data_type).ok()?;
            let is_wider = sum_type.primitive_width() != data_type.primitive_width();
            let added = if is_wider { cast(argument.clone(), sum_type) } else { argument.clone() };
            Outcome::Mean {
                sum: add(Kind::Sum, call(sum_udaf(), vec![added], params.filter.clone())),
                count: add(Kind::Count, call(count_udaf(), params.args.clone(), params.filter.clone())),
                argument: data_type,
            }
        })
    }

    pub fn is_weighted(&self) -> bool {
        matches!(self.kind, Kind::Count | Kind::Sum | Kind::Parity)
    }

    pub fn arguments(&self) -> &[Expr] {
        &self.call.params.args
    }

    /// Its arguments and its `FILTER`.
    pub fn exprs(&self) -> impl Iterator<Item = &Expr> {
        self.call.params.args.iter().chain(self.call.params.filter.as_deref())
    }

    pub fn columns(&self) -> HashSet<&Column> {
        self.exprs().flat_map(Expr::column_refs).collect()
    }

    /// Over rows that each count `weight` times, or once.
    pub fn of_values(&self, weight: Option<Expr>) -> Result<Expr> {
        let Some(weight) = weight.filter(|_| self.is_weighted()) else {
            return Ok(Expr::AggregateFunction(self.call.clone()));
        };
        let AggregateFunction { func, params } = &self.call;
        let (function, value) = match self.kind {
            Kind::Count => {
                let may_be_null = params.args.iter().filter(|arg| arg.as_literal().is_none_or(ScalarValue::is_null));
                let is_counted = may_be_null.map(|arg| arg.clone().is_not_null()).reduce(Expr::and);
                (sum_udaf(), is_counted.map_or(Ok(weight.clone()), |is_counted| when(is_counted, weight).end())?)
            }
            _ => (Arc::clone(func), self.weighted(params.args[0].clone(), weight)?),
        };
        Ok(Expr::AggregateFunction(call(function, vec![value], params.filter.clone())))
    }

    /// Over its `partial` results, which each count `weight` times, or once.
    pub fn of_partials(&self, partial: Expr, weight: Option<Expr>) -> Result<Expr> {
        let function = if self.kind == Kind::Count { sum_udaf() } else { Arc::clone(&self.call.func) };
        let value = match weight.filter(|_| self.is_weighted()) {
            Some(weight) => self.weighted(partial, weight)?,
            None => partial,
        };
        Ok(Expr::AggregateFunction(call(function, vec![value], None)))
    }

    fn weighted(&self, value: Expr, weight: Expr) -> Result<Expr> {
        if self.kind != Kind::Parity {
            return Ok(Helper::Times.call(vec![value, weight]));
        }
        let is_odd = binary_expr(weight, Operator::BitwiseAnd, lit(1_i64)).eq(lit(1_i64));
        when(is_odd, value.clone()).otherwise(binary_expr(value.clone(), Operator::BitwiseXor, value))
    }
}

impl Outcome {
    /// From each measure's column.
    pub fn expr(&self, columns: &[Column], schema: &DFSchema) -> Result<Expr> {
        let column = |measure: usize| Expr::Column(columns[measure].clone());
        Ok(match self {
            Self::Plain(measure) => column(*measure),
            Self::Count(count) => when(column(*count).is_not_null(), column(*count)).otherwise(lit(0_i64))?,
            Self::Sum(sum, data_type) if column(*sum).get_type(schema)? == *data_type => column(*sum),
            Self::Sum(sum, data_type) => Helper::Retyped.call(vec![column(*sum), null_of(data_type)?]),
            Self::Mean { sum, count, argument } => {
                Helper::Mean.call(vec![column(*sum), column(*count), null_of(argument)?])
            }
        })
    }
}

pub(super) fn has_floats(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => has_floats(values),
        other => other.is_floating() || other.is_nested() || matches!(other, DataType::RunEndEncoded(..)),
    }
}
