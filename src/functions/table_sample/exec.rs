//! Drawing a sample from rows as they stream past.

use std::fmt;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::compute::filter_record_batch;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::clause::Clause;
use crate::functions::marker::Marker;
use crate::functions::scan_exec::write_description;

type Batches = BoxStream<'static, Result<RecordBatch>>;

pub(super) fn draw_rows(batches: Batches, clause: Clause) -> Batches {
    let (seed, mut next_row) = (clause.run_seed(), 0);
    let draw = move |batch: Result<RecordBatch>| {
        let batch = batch?;
        let rows = next_row..next_row + batch.num_rows() as u64;
        next_row = rows.end;
        Ok(filter_record_batch(&batch, &clause.draw(rows, seed))?)
    };
    batches.map(draw).boxed()
}

/// With a seed, it reads its input's partitions one after another, so that rows keep their numbers.
#[derive(Debug)]
pub(super) struct TableSampleExec {
    input: Arc<dyn ExecutionPlan>,
    clause: Clause,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl TableSampleExec {
    pub fn new(input: Arc<dyn ExecutionPlan>, clause: Clause) -> Self {
        let partitions = if clause.seed.is_some() { 1 } else { input.output_partitioning().partition_count() };
        let properties = PlanProperties::new(
            EquivalenceProperties::new(input.schema()),
            Partitioning::UnknownPartitioning(partitions),
            input.pipeline_behavior(),
            input.boundedness(),
        );
        Self { input, clause, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() }
    }
}

impl DisplayAs for TableSampleExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        write_description(self.name(), self.clause.describe(), format, f)
    }
}

impl ExecutionPlan for TableSampleExec {
    fn name(&self) -> &str {
        "TableSampleExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![self.clause.seed.is_none()]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else { return internal_err!("TableSampleExec has one child") };
        Ok(Arc::new(Self::new(input, self.clause)))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (input, baseline) = (Arc::clone(&self.input), BaselineMetrics::new(&self.metrics, partition));
        let partitions = match self.clause.seed {
            Some(_) => 0..input.output_partitioning().partition_count(),
            None => partition..partition + 1,
        };
        let rows = stream::iter(partitions).map(move |partition| input.execute(partition, Arc::clone(&context)));
        let drawn = draw_rows(rows.try_flatten().boxed(), self.clause)
            .inspect_ok(move |batch| baseline.record_output(batch.num_rows()));
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), drawn)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}

/// Runs first, and replaces the filters that stand for samples.
#[derive(Debug)]
pub(crate) struct PlanTableSamples;

impl PhysicalOptimizerRule for PlanTableSamples {
    fn optimize(&self, plan: Arc<dyn ExecutionPlan>, _: &ConfigOptions) -> Result<Arc<dyn ExecutionPlan>> {
        let replace = |node: Arc<dyn ExecutionPlan>| {
            let sample = node.downcast_ref::<FilterExec>().and_then(|filter| {
                let clause = Clause::from_physical(filter.predicate().as_ref())?;
                filter.projection().is_none().then(|| TableSampleExec::new(Arc::clone(filter.input()), *clause))
            });
            Ok(sample.map_or(Transformed::no(node), |sample| Transformed::yes(Arc::new(sample) as _)))
        };
        plan.transform_up(replace).data()
    }

    fn name(&self) -> &str {
        "plan_table_samples"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
