//! Which expressions can raise an error.
//!
//! Any can, except those built from the operations listed here. One that can must never meet a row
//! that the written plan would have removed before it.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr, expressions};

const TOTAL_FUNCTIONS: [&str; 10] =
    ["btrim", "character_length", "coalesce", "concat", "get_field", "lower", "ltrim", "nvl", "rtrim", "upper"];

pub(super) fn may_fail(expr: &Expr, schema: &DFSchema) -> bool {
    may_fail_in(expr, schema, |_| true)
}

/// Whether some operation of `expr` that `matters` can fail.
pub(super) fn may_fail_in(expr: &Expr, schema: &DFSchema, matters: impl Fn(&Expr) -> bool) -> bool {
    expr.exists(|node| Ok(!is_total(node, schema) && matters(node))).unwrap_or(true)
}

/// The same for a physical expression, of which it knows only the kinds that join keys usually are.
pub(crate) fn physical_may_fail(expr: &Arc<dyn PhysicalExpr>, schema: &Schema) -> bool {
    let type_of = |expr: &Arc<dyn PhysicalExpr>| expr.data_type(schema).unwrap_or(DataType::Null);
    let is_total = |node: &Arc<dyn PhysicalExpr>| {
        if let Some(cast) = node.downcast_ref::<expressions::CastExpr>() {
            is_widening(&type_of(cast.expr()), &type_of(node))
        } else if let Some(binary) = node.downcast_ref::<expressions::BinaryExpr>() {
            let constant = binary.right().downcast_ref().map(expressions::Literal::value);
            is_total_operation(*binary.op(), || [type_of(binary.left()), type_of(binary.right())], constant)
        } else if let Some(call) = node.downcast_ref::<ScalarFunctionExpr>() {
            TOTAL_FUNCTIONS.contains(&call.name())
        } else {
            node.is::<expressions::Column>() || node.is::<expressions::Literal>()
        }
    };
    expr.exists(|node| Ok(!is_total(node))).unwrap_or(true)
}

/// Whether this one node gives a value for any operands.
fn is_total(node: &Expr, schema: &DFSchema) -> bool {
    use Expr::{
        Alias, Between, Case, Cast, Column, InList, IsFalse, IsNotFalse, IsNotNull, IsNotTrue, IsNull, IsTrue, Like,
        Literal, Not, ScalarFunction, TryCast,
    };
    let type_of = |expr: &Expr| expr.get_type(schema).unwrap_or(DataType::Null);
    match node {
        Column(_) | Literal(..) | Alias(_) | Not(_) | IsNull(_) | IsNotNull(_) | IsTrue(_) | IsFalse(_)
        | IsNotTrue(_) | IsNotFalse(_) => true,
        Between(_) | InList(_) | Case(_) => true,
        Like(like) => like.pattern.as_literal().is_some() && like.escape_char.is_none(),
        Cast(cast) => is_widening(&type_of(&cast.expr), &type_of(node)),
        TryCast(cast) => {
            let is_plain =
                |data_type: DataType| data_type.is_integer() || data_type.is_floating() || data_type.is_string();
            is_plain(type_of(&cast.expr)) && is_plain(type_of(node))
        }
        ScalarFunction(call) => {
            let is_small =
                |bound: &Expr| bound.as_literal().and_then(integer).is_some_and(|bound| (0..1 << 30).contains(&bound));
            TOTAL_FUNCTIONS.contains(&call.name()) || (call.name() == "substr" && call.args[1..].iter().all(is_small))
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => {
            is_total_operation(*op, || [type_of(left), type_of(right)], right.as_literal())
        }
        _ => false,
    }
}

fn integer(value: &ScalarValue) -> Option<i64> {
    let widened = value.data_type().is_integer().then(|| value.cast_to(&DataType::Int64))?;
    if let Ok(ScalarValue::Int64(integer)) = widened { integer } else { None }
}

/// `constant` is the right operand, if that is one. Integers wrap and floats become infinite, but
/// arithmetic on dates, timestamps, intervals and decimals can overflow, by a constant too.
fn is_total_operation(
    operator: Operator,
    operands: impl FnOnce() -> [DataType; 2],
    constant: Option<&ScalarValue>,
) -> bool {
    use Operator::*;
    // Finding an operand's type walks all of it, which for each link of a long `OR` would be quadratic.
    if matches!(operator, Eq | NotEq | Lt | LtEq | Gt | GtEq | And | Or | IsDistinctFrom | IsNotDistinctFrom) {
        return true;
    }
    let operands = operands();
    let (integers, floats) = (operands.iter().all(DataType::is_integer), operands.iter().all(DataType::is_floating));
    match operator {
        StringConcat => operands.iter().all(DataType::is_string),
        Plus | Minus | Multiply => integers || floats,
        Divide | Modulo => floats || (integers && constant.and_then(integer).is_some_and(|divisor| divisor > 0)),
        _ => false,
    }
}

/// Whether every value of `from` has one in `to`.
fn is_widening(from: &DataType, to: &DataType) -> bool {
    // The digits before the point, and after it.
    let digits = |data_type: &DataType| match *data_type {
        DataType::Decimal128(precision, scale) | DataType::Decimal256(precision, scale) => {
            Some((i32::from(precision) - i32::from(scale), scale))
        }
        ref integer if integer.is_integer() => Some(((integer.primitive_width()? as f64 * 2.41).ceil() as i32, 0)),
        _ => None,
    };
    match (from, to) {
        _ if from == to => true,
        (DataType::Dictionary(_, values), _) => is_widening(values, to),
        (_, DataType::Float32 | DataType::Float64) => from.is_numeric(),
        _ if to.is_string() => from.is_string() || from.is_numeric() || *from == DataType::Boolean,
        _ if to.is_integer() => {
            from.is_integer()
                && from.primitive_width() < to.primitive_width()
                && (to.is_signed_integer() || from.is_unsigned_integer())
        }
        _ => digits(from).zip(digits(to)).is_some_and(|(from, to)| from.0 <= to.0 && from.1 <= to.1),
    }
}
