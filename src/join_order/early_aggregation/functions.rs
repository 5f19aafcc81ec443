//! The arithmetic on partial results. SQL's own operators check a decimal's precision and widen its type,
//! where DataFusion's aggregates wrap around, or round in their own way.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, Int64Array, PrimitiveArray, UInt64Array,
    make_array,
};
use datafusion::arrow::compute::binary;
use datafusion::arrow::datatypes::{
    DataType, Decimal32Type, Decimal64Type, Decimal128Type, Decimal256Type, Field, Float64Type, Int64Type, Schema, i256,
};
use datafusion::common::{Result, internal_err};
use datafusion::functions_aggregate::average::avg_udaf;
use datafusion::logical_expr::{
    ColumnarValue, EmitTo, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use datafusion::physical_expr::expressions::Column;

/// None is registered with a session. A last argument that is a null stands for its type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Helper {
    /// `(value, weight)`: what `sum` makes of that many equal values.
    Times,
    /// `(sum, type)`: the same digits, with another precision.
    Retyped,
    /// `(sum, count, type)`: what `avg` makes of values of that type.
    Mean,
}

impl Helper {
    fn name(self) -> &'static str {
        match self {
            Self::Times => "ndv_times",
            Self::Retyped => "ndv_retyped",
            Self::Mean => "ndv_mean",
        }
    }

    fn udf(self) -> ScalarUDF {
        HelperFunction { helper: self, signature: Signature::variadic_any(Volatility::Immutable) }.into()
    }

    #[cfg(feature = "ballista")]
    pub fn named(name: &str) -> Option<ScalarUDF> {
        [Self::Times, Self::Retyped, Self::Mean].into_iter().find(|helper| helper.name() == name).map(Self::udf)
    }

    pub(super) fn call(self, arguments: Vec<Expr>) -> Expr {
        self.udf().call(arguments)
    }
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct HelperFunction {
    helper: Helper,
    signature: Signature,
}

impl ScalarUDFImpl for HelperFunction {
    fn name(&self) -> &str {
        self.helper.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, arguments: &[DataType]) -> Result<DataType> {
        match (self.helper, arguments) {
            (Helper::Times, [data_type, _]) | (Helper::Retyped, [_, data_type]) => Ok(data_type.clone()),
            (Helper::Mean, [_, _, data_type]) => avg_udaf().return_type(std::slice::from_ref(data_type)),
            _ => internal_err!("{} has the wrong arguments", self.name()),
        }
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let array = |place: usize| call.args[place].to_array(call.number_rows);
        let result = match self.helper {
            Helper::Times => times(&array(0)?, array(1)?.as_primitive()),
            Helper::Retyped => retyped(&array(0)?, call.return_type()),
            Helper::Mean => mean(&array(0)?, array(1)?.as_primitive(), &call.args[2].data_type()),
        };
        result.map(ColumnarValue::Array)
    }
}

/// Of the types that `sum` and `avg` take, all but intervals.
pub(super) fn can_be_weighted(data_type: &DataType) -> bool {
    data_type.is_decimal()
        || matches!(data_type, DataType::Int64 | DataType::UInt64 | DataType::Float64 | DataType::Duration(_))
}

fn retyped(values: &dyn Array, data_type: &DataType) -> Result<ArrayRef> {
    Ok(make_array(values.to_data().into_builder().data_type(data_type.clone()).build()?))
}

/// A sum wraps around, and so does this product, so the two agree even then.
fn times(values: &dyn Array, weights: &Int64Array) -> Result<ArrayRef> {
    fn product<T: ArrowPrimitiveType>(
        values: &dyn Array,
        weights: &Int64Array,
        widen: fn(i64) -> T::Native,
    ) -> Result<ArrayRef> {
        let plain = retyped(values, &T::DATA_TYPE)?;
        let products: PrimitiveArray<T> =
            binary(plain.as_primitive::<T>(), weights, |value, weight| value.mul_wrapping(widen(weight)))?;
        retyped(&products, values.data_type())
    }
    match values.data_type() {
        DataType::Float64 => product::<Float64Type>(values, weights, |weight| weight as f64),
        DataType::Int64 | DataType::UInt64 | DataType::Duration(_) => product::<Int64Type>(values, weights, i64::from),
        DataType::Decimal32(..) => product::<Decimal32Type>(values, weights, |weight| weight as i32),
        DataType::Decimal64(..) => product::<Decimal64Type>(values, weights, i64::from),
        DataType::Decimal128(..) => product::<Decimal128Type>(values, weights, i128::from),
        DataType::Decimal256(..) => product::<Decimal256Type>(values, weights, i256::from),
        other => internal_err!("{other} cannot be weighted"),
    }
}

fn average_of(data_type: &DataType) -> Result<AggregateFunctionExpr> {
    let schema = Arc::new(Schema::new(vec![Field::new("x", data_type.clone(), true)]));
    AggregateExprBuilder::new(avg_udaf(), vec![Arc::new(Column::new("x", 0))]).schema(schema).alias("avg").build()
}

/// The type in which `avg` adds up values of `data_type`.
pub(super) fn sum_type_of_mean(data_type: &DataType) -> Result<DataType> {
    match &average_of(data_type)?.state_fields()?[..] {
        [count, sum] if *count.data_type() == DataType::UInt64 => Ok(sum.data_type().clone()),
        _ => internal_err!("avg keeps more than a count and a sum"),
    }
}

/// Each row goes into DataFusion's own accumulator as a group's state, for its rounding and its errors.
fn mean(sums: &dyn Array, counts: &Int64Array, data_type: &DataType) -> Result<ArrayRef> {
    let counts = UInt64Array::new(counts.values().iter().map(|&count| count as u64).collect(), sums.nulls().cloned());
    let state = [Arc::new(counts), retyped(sums, &sum_type_of_mean(data_type)?)?];
    let groups: Vec<_> = (0..sums.len()).collect();
    let mut accumulator = average_of(data_type)?.create_groups_accumulator()?;
    accumulator.merge_batch(&state, &groups, groups.len())?;
    accumulator.evaluate(EmitTo::All)
}
