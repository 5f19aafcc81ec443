//! The three aggregates, as DataFusion sees them.

use std::hash::{Hash, Hasher};
use std::sync::{Arc, LazyLock, OnceLock, Weak};

use datafusion::arrow::datatypes::{DataType, Field, FieldRef};
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, ScalarValue, plan_err};
use datafusion::logical_expr::function::{AccumulatorArgs, AggregateFunctionSimplification, StateFieldsArgs};
use datafusion::logical_expr::utils::{AggregateOrderSensitivity, format_state_name};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, Documentation, Expr, GroupsAccumulator, ReversedUDAF, Signature,
    Volatility,
};
use datafusion::physical_expr::expressions::Literal;
use parking_lot::Mutex;

use super::accumulator::{SampledGroups, SampledValue};
use super::arguments::Rate;
use super::counting::{CountedGroups, CountedValue};
use super::function::Function;
use super::output::Output;
use super::window::Frame;
use crate::estimator::{Estimate, Estimator, Method};
use crate::options::NdvOptions;
use crate::profile::{BatchSeeds, DistinctGroups, KeyKind, Limits, Quota, RowSampler};
use crate::sampler::SampleSize;

/// Accumulators cannot see the session, so the planner gives each call a copy with its settings.
#[derive(Debug)]
pub(crate) struct SampledAggregate {
    pub function: Function,
    pub options: NdvOptions,
    /// The call's rate, if the planner has taken it out of the arguments. DataFusion would make an
    /// array of it for each batch.
    pub rate: Option<f64>,
    signature: Signature,
    /// A window makes an accumulator for each partition, and a weights file is read once.
    estimator: OnceLock<Estimator>,
    /// Shared by the accumulators that are running.
    seeds: Mutex<Weak<BatchSeeds>>,
}

impl SampledAggregate {
    pub fn udf(function: Function, options: NdvOptions, rate: Option<f64>) -> Arc<AggregateUDF> {
        let signature = Signature::user_defined(Volatility::Immutable);
        Arc::new(AggregateUDF::from(Self {
            function,
            options,
            rate,
            signature,
            estimator: OnceLock::new(),
            seeds: Mutex::default(),
        }))
    }

    pub fn of(udf: &AggregateUDF) -> Option<&Self> {
        udf.inner().downcast_ref()
    }

    fn estimator(&self) -> Result<Estimator> {
        let estimator = self.estimator.get().cloned().map_or_else(|| self.options.estimator(), Ok)?;
        Ok(self.estimator.get_or_init(|| estimator).clone())
    }

    /// Whether every row is counted, and none is sampled, in a call of so many arguments.
    fn counts_every_row(&self, arguments: usize) -> bool {
        let has_rate = self.rate.is_some() || arguments > 1;
        self.function != Function::FromSample && (!has_rate || self.options.max_error.is_some())
    }

    fn rate(&self, arguments: &AccumulatorArgs) -> Result<Option<f64>> {
        let argument = arguments.exprs.get(1).filter(|_| self.function != Function::FromSample);
        let argument =
            argument.map(|rate| Rate::new(self.name(), rate.downcast_ref::<Literal>().map(Literal::value), rate));
        Ok(argument.transpose()?.map(|rate| rate.get()).or(self.rate))
    }

    fn limits(&self, arguments: &AccumulatorArgs) -> Result<Limits> {
        let is_exact = self.rate(arguments)? == Some(1.0);
        Ok(if is_exact { Limits::EXACT } else { Limits::new(self.options.budget(), self.options.checked_max_error()?) })
    }

    fn groups(&self, arguments: &AccumulatorArgs) -> Result<SampledGroups> {
        let quota =
            self.rate(arguments)?.map_or(Quota::EVERYTHING, |share| Quota { share, rows: SampleSize::MIN_ROWS });
        let mut shared = self.seeds.lock();
        let seeds = shared.upgrade().unwrap_or_else(|| Arc::new(BatchSeeds::new(self.options.seed)));
        *shared = Arc::downgrade(&seeds);
        let sampler = RowSampler::new(quota, KeyKind::of(arguments.expr_fields[0].data_type()), seeds);
        Ok(SampledGroups::new(self.function, sampler, self.estimator()?))
    }
}

impl PartialEq for SampledAggregate {
    fn eq(&self, other: &Self) -> bool {
        (self.function, &self.options, self.rate) == (other.function, &other.options, other.rate)
    }
}

impl Eq for SampledAggregate {}

impl Hash for SampledAggregate {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.function, &self.options, self.rate.map(f64::to_bits)).hash(state);
    }
}

impl AggregateUDFImpl for SampledAggregate {
    fn name(&self) -> &str {
        self.function.name()
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        match (self.function, types) {
            (Function::FromSample, [values, rows]) if rows.is_numeric() || rows.is_null() => {
                Ok(vec![values.clone(), DataType::Int64])
            }
            (Function::FromSample, _) => {
                plan_err!("ndv_from_sample takes an expression and the population's number of rows")
            }
            (_, [_] | [_, _]) => Ok(types.to_vec()),
            _ => plan_err!(
                "{} takes an expression and an optional rate; for several columns write struct(a, b)",
                self.name()
            ),
        }
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        Ok(Output::data_type(self.function))
    }

    fn is_nullable(&self) -> bool {
        false
    }

    fn default_value(&self, _: &DataType) -> Result<ScalarValue> {
        Output::scalar(self.function, Estimate::certain(0, Method::Exact))
    }

    fn state_fields(&self, arguments: StateFieldsArgs) -> Result<Vec<FieldRef>> {
        let field = |(name, data_type)| Arc::new(Field::new(format_state_name(arguments.name, name), data_type, true));
        let types = if self.counts_every_row(arguments.input_fields.len()) {
            DistinctGroups::state_types().into()
        } else {
            SampledGroups::state_types(self.function)
        };
        Ok(types.into_iter().map(field).collect())
    }

    fn accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        if self.counts_every_row(arguments.exprs.len()) {
            return Ok(Box::new(CountedValue::new(self.function, self.limits(&arguments)?)));
        }
        Ok(Box::new(SampledValue::new(self.groups(&arguments)?)))
    }

    fn groups_accumulator_supported(&self, _: AccumulatorArgs) -> bool {
        true
    }

    fn create_groups_accumulator(&self, arguments: AccumulatorArgs) -> Result<Box<dyn GroupsAccumulator>> {
        if self.counts_every_row(arguments.exprs.len()) {
            return Ok(Box::new(CountedGroups::new(self.function, self.limits(&arguments)?)));
        }
        Ok(Box::new(self.groups(&arguments)?))
    }

    fn create_sliding_accumulator(&self, _: AccumulatorArgs) -> Result<Box<dyn Accumulator>> {
        Ok(Box::new(Frame::new(self.function, self.estimator()?)))
    }

    fn order_sensitivity(&self) -> AggregateOrderSensitivity {
        AggregateOrderSensitivity::Insensitive
    }

    fn reverse_expr(&self) -> ReversedUDAF {
        ReversedUDAF::Identical
    }

    /// Drops `DISTINCT`, which would have every value found before it is estimated. It is also the one
    /// hook that sees the rate while the query is planned.
    fn simplify(&self) -> Option<AggregateFunctionSimplification> {
        let function = self.function;
        Some(Box::new(move |mut call, _| {
            call.params.distinct &= function == Function::FromSample;
            let is_unbound =
                |rate: &Expr| rate.exists(|node| Ok(matches!(node, Expr::Placeholder(_)))).unwrap_or(false);
            if !call.params.args.get(1).is_some_and(is_unbound) {
                function.rate(&call.params.args)?;
            }
            Ok(Expr::AggregateFunction(call))
        }))
    }

    fn documentation(&self) -> Option<&Documentation> {
        static DOCUMENTATION: LazyLock<[Documentation; 3]> =
            LazyLock::new(|| Function::ALL.map(Function::documentation));
        Some(&DOCUMENTATION[self.function as usize])
    }
}
