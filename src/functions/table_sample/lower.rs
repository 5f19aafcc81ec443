//! Turning `TableSample` nodes into scans and filters, once the logical optimiser is done.
//!
//! A sample of a table becomes part of its scan, which can then leave blocks unread. Any other
//! becomes a filter that [`PlanTableSamples`](super::PlanTableSamples) replaces.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, TableReference};
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::clause::Clause;
use super::exec::{TableSampleExec, draw_rows};
use super::node::TableSample;
use crate::functions::scan_exec::{SampledScanExec, Sampling, Task};
use crate::options::NdvOptions;
use crate::sampler::system_sample;
use crate::source::lineage::any_node;
use crate::source::open::{Access, may_inspect, with_changed_config};

/// The scan whose rows `plan` returns, all of them and in their order.
fn whole_scan(mut plan: &LogicalPlan) -> Option<&TableScan> {
    loop {
        plan = match plan {
            LogicalPlan::SubqueryAlias(alias) => &alias.input,
            LogicalPlan::Projection(projection) => &projection.input,
            LogicalPlan::TableScan(scan) if scan.filters.is_empty() && scan.fetch.is_none() => {
                return source_as_provider(&scan.source).is_ok().then_some(scan);
            }
            _ => return None,
        }
    }
}

/// Whether `plan` has a `REPEATABLE` sample of rows whose order would depend on the threads.
pub(crate) fn needs_one_thread(plan: &LogicalPlan) -> Result<bool> {
    let depends_on_threads = |sample: &TableSample| sample.clause.seed.is_some() && whole_scan(&sample.input).is_none();
    any_node(plan, |node| TableSample::of(node).is_some_and(depends_on_threads))
}

pub(crate) fn lower_table_samples(plan: LogicalPlan) -> Result<LogicalPlan> {
    let mut sampled_scans = 0;
    let lower = |node: LogicalPlan| {
        let Some(sample) = TableSample::of(&node) else { return Ok(Transformed::no(node)) };
        let Some(scan) = whole_scan(&sample.input) else { return sample.as_filter().map(Transformed::yes) };
        sampled_scans += 1;
        let table = SampledTable { table: source_as_provider(&scan.source)?, clause: sample.clause };
        // Plans compare scans by name, so two samples must not share one.
        let name = format!("{} TABLESAMPLE {} #{sampled_scans}", scan.table_name, sample.clause);
        let sampled = LogicalPlan::TableScan(TableScan {
            table_name: TableReference::bare(name),
            source: provider_as_source(Arc::new(table)),
            ..scan.clone()
        });
        sample.input.as_ref().clone().transform_up(|below| match below {
            LogicalPlan::TableScan(_) => Ok(Transformed::yes(sampled.clone())),
            other => Ok(Transformed::no(other)),
        })
    };
    plan.transform_up_with_subqueries(lower).data()
}

#[derive(Debug)]
struct SampledTable {
    table: Arc<dyn TableProvider>,
    clause: Clause,
}

#[async_trait]
impl TableProvider for SampledTable {
    fn schema(&self) -> SchemaRef {
        self.table.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // One partition keeps the rows in one order, which `REPEATABLE` depends on.
        let one_thread = self
            .clause
            .seed
            .and_then(|_| with_changed_config(session, |config| config.execution.target_partitions = 1));
        let session = one_thread.as_ref().map_or(session, |state| state);
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema().fields().len()).collect());
        if self.clause.by_blocks
            && columns.is_sorted()
            && may_inspect(self.table.as_ref(), NdvOptions::of(session.config_options()).inspect_providers)
            && let Some((access, _)) = Access::if_cheap(self.table.as_ref(), Vec::new(), session).await
        {
            let schema = Arc::new(self.schema().project(&columns)?);
            let blocks = Arc::new(BlockSample { clause: self.clause, access, columns });
            return Ok(Arc::new(SampledScanExec::new(schema, blocks, None)));
        }
        Ok(Arc::new(TableSampleExec::new(self.table.scan(session, projection, &[], None).await?, self.clause)))
    }
}

/// Reads only the blocks that are drawn.
#[derive(Debug)]
struct BlockSample {
    clause: Clause,
    access: Access,
    columns: Vec<usize>,
}

impl Sampling for BlockSample {
    fn describe(&self) -> Vec<(&'static str, String)> {
        self.clause.describe()
    }

    fn run(self: Arc<Self>, Task { context, .. }: Task) -> BoxStream<'static, Result<RecordBatch>> {
        let open = async move {
            let table = self.access.open(&context, None, u64::MAX).await?;
            let blocks = system_sample(&table, self.columns.clone(), self.clause.share(), self.clause.run_seed());
            Result::<_>::Ok(blocks.unwrap_or_else(|| draw_rows(table.stream(self.columns.clone()), self.clause)))
        };
        stream::once(open).try_flatten().boxed()
    }
}
