//! Carrying a value from a logical plan into its physical plan.
//!
//! A host's query planner cannot be taught our logical nodes. Every planner can plan a function
//! call, so the value travels as one, and a physical rule takes it out again.

use std::fmt::Debug;
use std::hash::Hash;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::{
    ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility,
};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};

pub(crate) trait Marker: Debug + Clone + Eq + Hash + Send + Sync + 'static {
    /// The function's name.
    const NAME: &str;

    /// The booleans that the call gives for `rows` rows, if it is left in the plan.
    fn evaluate(&self, rows: usize) -> ColumnarValue;

    fn into_expr(self) -> Expr {
        // A volatile call is never folded into a constant.
        ScalarUDF::from(MarkerFunction { value: self, signature: Signature::nullary(Volatility::Volatile) })
            .call(vec![])
    }

    fn from_expr(expr: &Expr) -> Option<&Self> {
        let Expr::ScalarFunction(call) = expr else { return None };
        value_of(&call.func)
    }

    fn from_physical(expr: &dyn PhysicalExpr) -> Option<&Self> {
        value_of(expr.downcast_ref::<ScalarFunctionExpr>()?.fun())
    }
}

fn value_of<T: Marker>(function: &ScalarUDF) -> Option<&T> {
    function.inner().downcast_ref::<MarkerFunction<T>>().map(|function| &function.value)
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct MarkerFunction<T> {
    value: T,
    signature: Signature,
}

impl<T: Marker> ScalarUDFImpl for MarkerFunction<T> {
    fn name(&self) -> &str {
        T::NAME
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(DataType::Boolean)
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        Ok(self.value.evaluate(arguments.number_rows))
    }
}
