//! The plan node that reads a sample of a table.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, Distribution, ExecutionPlan, ExecutionPlanProperties, InputDistributionRequirements,
    Partitioning, PlanProperties,
};
use futures::TryStreamExt;
use futures::stream::BoxStream;

use crate::secrets::redact_error;

/// What a [`SampledScanExec`] does.
pub(crate) trait Sampling: fmt::Debug + Send + Sync + Any {
    /// What `EXPLAIN` shows.
    fn describe(&self) -> Vec<(&'static str, String)>;

    /// Whether each partition works from its own partition of the input, and not from all of it.
    fn is_partitioned(&self) -> bool {
        false
    }

    fn run(self: Arc<Self>, task: Task) -> BoxStream<'static, Result<RecordBatch>>;
}

/// One partition's work.
pub(crate) struct Task {
    pub partition: usize,
    pub input: Option<Arc<dyn ExecutionPlan>>,
    pub context: Arc<TaskContext>,
    pub metrics: ExecutionPlanMetricsSet,
}

#[derive(Debug)]
pub(crate) struct SampledScanExec {
    pub sampling: Arc<dyn Sampling>,
    /// On a cluster, the numbers of the shares to count, or the blocks that other tasks have counted.
    input: Option<Arc<dyn ExecutionPlan>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl SampledScanExec {
    pub fn new(schema: SchemaRef, sampling: Arc<dyn Sampling>, input: Option<Arc<dyn ExecutionPlan>>) -> Self {
        let followed = input.as_ref().filter(|_| sampling.is_partitioned());
        let partitions = followed.map_or(1, |input| input.output_partitioning().partition_count());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            Partitioning::UnknownPartitioning(partitions),
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { sampling, properties: Arc::new(properties), input, metrics: ExecutionPlanMetricsSet::new() }
    }
}

impl DisplayAs for SampledScanExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write_description(self.name(), self.sampling.describe(), format, f)
    }
}

pub(super) fn write_description(
    name: &str,
    description: Vec<(&str, String)>,
    format: DisplayFormatType,
    f: &mut fmt::Formatter,
) -> fmt::Result {
    let pairs: Vec<_> = description.into_iter().map(|(key, value)| format!("{key}={value}")).collect();
    match format {
        DisplayFormatType::TreeRender => write!(f, "{}", pairs.join("\n")),
        _ => write!(f, "{name}: {}", pairs.join(", ")),
    }
}

impl ExecutionPlan for SampledScanExec {
    fn name(&self) -> &str {
        "SampledScanExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        self.input.iter().collect()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        let needed = if self.sampling.is_partitioned() {
            Distribution::UnspecifiedDistribution
        } else {
            Distribution::SinglePartition
        };
        InputDistributionRequirements::new(self.input.iter().map(|_| needed.clone()).collect())
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        self.input.iter().map(|_| false).collect()
    }

    fn with_new_children(self: Arc<Self>, mut children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(self.schema(), Arc::clone(&self.sampling), children.pop())))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let baseline = BaselineMetrics::new(&self.metrics, partition);
        let task = Task { partition, input: self.input.clone(), context, metrics: self.metrics.clone() };
        let batches = Arc::clone(&self.sampling)
            .run(task)
            .map_err(redact_error)
            .inspect_ok(move |batch| baseline.record_output(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
