//! Our plan nodes and aggregates on the wire.

use std::any::Any;
use std::sync::Arc;

use datafusion::common::{Result, internal_datafusion_err, not_impl_err};
use datafusion::config::ExtensionOptions;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF, WindowUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::physical_plan::{
    PhysicalExtensionCodec, PhysicalPlanDecodeContext, PhysicalProtoConverterExtension,
};
use datafusion_proto::protobuf::{PhysicalExprNode, PhysicalPlanNode};
use prost::Message;

use crate::functions::{Call, Function, SampledAggregate, SampledScan, SampledScanExec};
use crate::join_order::Helper;
use crate::options::NdvOptions;
use crate::sampler::{Cutoff, Expression, GroupingSet};
use crate::source::open::Access;
use crate::statistics::EstimatedExec;
use crate::workarounds::TrustedOrderExec;

/// What our messages start with. No protobuf message starts with a zero byte.
const MARK: &[u8] = b"\0ndv1";

/// Without a `scan`, a node that passes its input on.
#[derive(Clone, Message)]
struct Wire {
    #[prost(btree_map = "string, string", tag = "1")]
    settings: std::collections::BTreeMap<String, String>,
    #[prost(message, optional, tag = "2")]
    scan: Option<PhysicalPlanNode>,
    #[prost(message, repeated, tag = "3")]
    calls: Vec<WireCall>,
    #[prost(uint64, optional, tag = "4")]
    shares: Option<u64>,
    #[prost(message, repeated, tag = "5")]
    sets: Vec<WireSet>,
    /// That of an aggregate.
    #[prost(double, optional, tag = "6")]
    rate: Option<f64>,
    /// Whether a node that passes its input on hides that input's order.
    #[prost(bool, tag = "7")]
    hides_order: bool,
    #[prost(message, optional, tag = "8")]
    filter: Option<PhysicalExprNode>,
    #[prost(message, optional, tag = "9")]
    cutoff: Option<WireCutoff>,
}

#[derive(Clone, Message)]
struct WireSet {
    #[prost(message, repeated, tag = "1")]
    keys: Vec<PhysicalExprNode>,
    #[prost(bool, tag = "2")]
    is_total: bool,
}

#[derive(Clone, Copy, Message)]
struct WireCutoff {
    #[prost(uint64, tag = "1")]
    target: u64,
    #[prost(uint64, tag = "2")]
    min_ndv: u64,
    #[prost(uint64, optional, tag = "3")]
    top: Option<u64>,
}

#[derive(Clone, Message)]
struct WireCall {
    #[prost(string, tag = "1")]
    function: String,
    #[prost(message, required, tag = "2")]
    argument: PhysicalExprNode,
    #[prost(message, optional, tag = "3")]
    filter: Option<PhysicalExprNode>,
    #[prost(double, optional, tag = "4")]
    rate: Option<f64>,
}

impl Wire {
    fn with(options: &NdvOptions) -> Self {
        Self {
            settings: options.entries().into_iter().filter_map(|entry| Some((entry.key, entry.value?))).collect(),
            ..Self::default()
        }
    }

    fn options(&self) -> Result<NdvOptions> {
        let mut options = NdvOptions::default();
        self.settings.iter().try_for_each(|(key, value)| options.set(key.trim_start_matches("ndv."), value))?;
        Ok(options)
    }

    fn write(&self, buffer: &mut Vec<u8>) {
        buffer.extend([MARK, &self.encode_to_vec()].concat());
    }

    /// `None` if the message is not ours.
    fn read(buffer: &[u8]) -> Result<Option<Self>> {
        buffer
            .strip_prefix(MARK)
            .map(Self::decode)
            .transpose()
            .map_err(|cause| internal_datafusion_err!("a malformed plan: {cause}"))
    }
}

fn function_named(name: &str) -> Result<Function> {
    Function::ALL
        .into_iter()
        .find(|function| function.name() == name)
        .ok_or_else(|| internal_datafusion_err!("no function {name}"))
}

/// Encodes the sampled scan and the aggregates with their settings, and leaves the rest to another codec.
#[derive(Debug)]
pub struct NdvCodec(Arc<dyn PhysicalExtensionCodec>);

impl NdvCodec {
    /// `inner` is Ballista's codec, or one that wraps it.
    pub fn new(inner: Arc<dyn PhysicalExtensionCodec>) -> Self {
        Self(inner)
    }
}

impl PhysicalExtensionCodec for NdvCodec {
    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        buffer: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let mut wire = Wire::default();
        if let Some(exec) = node.downcast_ref::<SampledScanExec>() {
            let Some(scan) = (exec.sampling.as_ref() as &dyn Any).downcast_ref::<SampledScan>() else {
                return not_impl_err!("TABLESAMPLE on a cluster");
            };
            let Some(plan) = scan.access.plan() else { return not_impl_err!("a BlockProvider on a cluster") };
            let expression = |expression: &Expression| converter.physical_expr_to_proto(expression, self);
            let set = |set: &GroupingSet| {
                Ok(WireSet { keys: set.keys.iter().map(expression).collect::<Result<_>>()?, is_total: set.is_total })
            };
            let cutoff = |Cutoff { target, min_ndv, top }| WireCutoff {
                target: target as u64,
                min_ndv,
                top: top.map(|top| top as u64),
            };
            let call = |call: &Call| {
                Ok(WireCall {
                    function: call.function.name().to_string(),
                    argument: expression(&call.argument)?,
                    filter: call.filter.as_ref().map(expression).transpose()?,
                    rate: call.rate,
                })
            };
            wire = Wire {
                scan: Some(converter.execution_plan_to_proto(plan, self)?),
                calls: scan.calls.iter().map(call).collect::<Result<_>>()?,
                sets: scan.sets.iter().map(set).collect::<Result<_>>()?,
                filter: scan.filter.as_ref().map(expression).transpose()?,
                cutoff: scan.cutoff.map(cutoff),
                shares: scan.shares.map(|shares| shares as u64),
                ..Wire::with(&scan.options)
            };
        } else if node.is::<TrustedOrderExec>() {
            wire.hides_order = true;
        } else if !node.is::<EstimatedExec>() {
            return self.0.try_encode(node, buffer, converter);
        }
        wire.write(buffer);
        Ok(())
    }

    fn try_decode(
        &self,
        buffer: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        task: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let Some(wire) = Wire::read(buffer)? else { return self.0.try_decode(buffer, inputs, task, converter) };
        let Some(scan) = &wire.scan else {
            let input = inputs.first().cloned().ok_or_else(|| internal_datafusion_err!("a node has lost its input"))?;
            return if wire.hides_order { TrustedOrderExec::over(input, None) } else { Ok(input) };
        };
        let context = PhysicalPlanDecodeContext::new(task, self);
        let scan = converter.proto_to_execution_plan(scan, &context)?;
        let expression = |node: &PhysicalExprNode| converter.proto_to_physical_expr(node, &scan.schema(), &context);
        let call = |call: &WireCall| {
            let filter = call.filter.as_ref().map(expression).transpose()?;
            Ok(Call {
                function: function_named(&call.function)?,
                argument: expression(&call.argument)?,
                filter,
                rate: call.rate,
            })
        };
        let set = |set: &WireSet| {
            Ok(GroupingSet { keys: set.keys.iter().map(expression).collect::<Result<_>>()?, is_total: set.is_total })
        };
        let cutoff = |WireCutoff { target, min_ndv, top }| Cutoff {
            target: target as usize,
            min_ndv,
            top: top.map(|top| top as usize),
        };
        let sampled = SampledScan {
            filter: wire.filter.as_ref().map(expression).transpose()?,
            sets: wire.sets.iter().map(set).collect::<Result<_>>()?,
            calls: wire.calls.iter().map(call).collect::<Result<_>>()?,
            cutoff: wire.cutoff.map(cutoff),
            options: wire.options()?,
            shares: wire.shares.map(|shares| shares as usize),
            access: Access::Scan(scan),
        };
        Ok(sampled.into_exec(inputs.first().cloned()))
    }

    fn try_encode_udaf(&self, node: &AggregateUDF, buffer: &mut Vec<u8>) -> Result<()> {
        let Some(ours) = SampledAggregate::of(node) else { return self.0.try_encode_udaf(node, buffer) };
        Wire { rate: ours.rate, ..Wire::with(&ours.options) }.write(buffer);
        Ok(())
    }

    fn try_decode_udaf(&self, name: &str, buffer: &[u8]) -> Result<Arc<AggregateUDF>> {
        let Some(wire) = Wire::read(buffer)? else { return self.0.try_decode_udaf(name, buffer) };
        Ok(SampledAggregate::udf(function_named(name)?, wire.options()?, wire.rate))
    }

    fn try_encode_udf(&self, node: &ScalarUDF, buffer: &mut Vec<u8>) -> Result<()> {
        self.0.try_encode_udf(node, buffer)
    }

    fn try_decode_udf(&self, name: &str, buffer: &[u8]) -> Result<Arc<ScalarUDF>> {
        Helper::named(name).map_or_else(|| self.0.try_decode_udf(name, buffer), |helper| Ok(Arc::new(helper)))
    }

    fn try_encode_udwf(&self, node: &WindowUDF, buffer: &mut Vec<u8>) -> Result<()> {
        self.0.try_encode_udwf(node, buffer)
    }

    fn try_decode_udwf(&self, name: &str, buffer: &[u8]) -> Result<Arc<WindowUDF>> {
        self.0.try_decode_udwf(name, buffer)
    }
}
