//! Aggregates answered by sampling a table directly: a table with a row for each group, and a column
//! for each key and each call.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef, UInt64Type};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::MetricBuilder;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::function::Function;
use super::output::Output;
use super::scan_exec::{SampledScanExec, Sampling, Task};
use crate::options::NdvOptions;
use crate::sampler::{
    CountedBlock, GroupReport, GroupRequest, Received, Request, SampleSize, Target, is_worth_sampling, sample_groups,
};
use crate::source::open::{Access, sorted_files};

#[derive(Debug, Clone)]
pub(crate) struct Call {
    pub function: Function,
    pub argument: Arc<dyn PhysicalExpr>,
    /// The query's `WHERE` and the call's `FILTER`.
    pub filter: Option<Arc<dyn PhysicalExpr>>,
    pub rate: Option<f64>,
}

#[derive(Debug, Clone)]
pub(crate) struct SampledScan {
    pub access: Access,
    /// Empty without `GROUP BY`. With it, the calls all have one filter and no rate.
    pub keys: Vec<Arc<dyn PhysicalExpr>>,
    pub calls: Vec<Call>,
    pub options: NdvOptions,
    /// If set, the scan does not estimate: the blocks are cut into this many shares, and it
    /// returns the counts of those whose numbers its input gives.
    pub shares: Option<usize>,
}

/// In a session's configuration, it spreads the reading of blocks over the partitions.
#[derive(Debug)]
pub(crate) struct ReadInShares;

/// A column has about this many blocks, and every share reads the footers.
const MOST_SHARES: usize = 32;

const METRICS: [&str; 3] = ["requests", "bytes_read", "rows_sampled"];

/// A partition for each share, which holds its number. Ballista cuts a task's plan down to the
/// task's partitions only at the kinds of leaf that it knows, and would run a leaf of ours whole.
fn share_numbers(shares: usize) -> Result<Arc<dyn ExecutionPlan>> {
    let partition = |share: u64| {
        Ok(vec![RecordBatch::try_from_iter([("share", Arc::new(UInt64Array::from(vec![share])) as ArrayRef)])?])
    };
    let partitions = (0..shares as u64).map(partition).collect::<Result<Vec<_>>>()?;
    Ok(MemorySourceConfig::try_new_exec(&partitions, partitions[0][0].schema(), None)?)
}

impl SampledScan {
    pub fn into_exec(self, input: Option<Arc<dyn ExecutionPlan>>) -> Arc<dyn ExecutionPlan> {
        let schema = if self.shares.is_some() { CountedBlock::schema() } else { self.schema() };
        Arc::new(SampledScanExec::new(schema, Arc::new(self), input))
    }

    /// The calls that share a filter and a rate make one request, and a column that is asked for
    /// twice one target. Also returns each call's request and target.
    fn requests(&self) -> (Vec<Request>, Vec<(usize, usize)>) {
        let (mut requests, mut places) = (Vec::<Request>::new(), Vec::new());
        for call in &self.calls {
            let (filter, size) = (call.filter.clone(), call.rate.map_or(SampleSize::Budget, SampleSize::Share));
            let alike = requests.iter().position(|request| request.filter == filter && request.size == size);
            let request = alike.unwrap_or(requests.len());
            requests.extend(alike.is_none().then(|| Request { targets: Vec::new(), filter, size, sample_only: false }));
            let (targets, target) = (&mut requests[request].targets, Target(vec![Arc::clone(&call.argument)]));
            let same = targets.iter().position(|known| known.0 == target.0);
            places.push((request, same.unwrap_or(targets.len())));
            targets.extend(same.is_none().then_some(target));
        }
        (requests, places)
    }

    fn group_request(&self) -> (GroupRequest, Vec<(usize, usize)>) {
        let (mut requests, places) = self.requests();
        (GroupRequest { keys: self.keys.clone(), counted: requests.swap_remove(0) }, places)
    }

    /// Without groups it does, unless the rows are in memory. With them, that takes a look at the keys.
    pub async fn saves_reading(&self, session: &dyn Session) -> Result<bool> {
        let (files, is_on_a_cluster) =
            (self.access.file_scans(), session.config().get_extension::<ReadInShares>().is_some());
        if self.keys.is_empty() {
            return Ok(match self.access {
                Access::Scan(_) => !files.is_empty(),
                Access::Blocks(_) => !is_on_a_cluster,
            });
        }
        if !files.iter().any(|files| files.file_source.file_type() == "parquet") {
            return Ok(false);
        }
        let (request, settings) = (self.group_request().0, self.options.sampler(session.runtime_env())?.settings);
        let table = self.access.open(&session.task_ctx(), request.counted.filter.as_ref(), u64::MAX).await?;
        is_worth_sampling(&table, &request, &settings).await
    }

    async fn execute_grouped(&self, Task { partition, context, metrics, .. }: Task) -> Result<RecordBatch> {
        let ((request, places), settings) =
            (self.group_request(), self.options.sampler(&context.runtime_env())?.settings);
        let table = self.access.open(&context, request.counted.filter.as_ref(), u64::MAX).await?;
        let GroupReport { keys: mut columns, groups } = sample_groups(&table, &request, &settings).await?;
        let (traffic, rows) = (
            table.source.traffic(),
            groups.iter().flat_map(|group| &group.columns).map(|column| column.rows_sampled).sum(),
        );
        for (name, count) in METRICS.into_iter().zip([traffic.requests, traffic.bytes, rows]) {
            MetricBuilder::new(&metrics).counter(name, partition).add(count as usize);
        }
        for (call, (_, target)) in self.calls.iter().zip(places) {
            let mut output = Output::new(call.function, groups.len());
            groups.iter().enumerate().for_each(|(row, group)| output.set(row, group.columns[target].estimate));
            columns.push(output.finish());
        }
        Ok(RecordBatch::try_new(self.schema(), columns)?)
    }

    async fn execute(&self, Task { partition, input, context, metrics }: Task) -> Result<RecordBatch> {
        let (mut sampler, (requests, places)) = (self.options.sampler(&context.runtime_env())?, self.requests());
        let [reads, bytes, rows] = METRICS.map(|name| MetricBuilder::new(&metrics).counter(name, partition));
        let received: Vec<RecordBatch> = match input {
            Some(input) => input.execute(partition, Arc::clone(&context))?.try_collect().await?,
            None => Vec::new(),
        };
        let (mut reports, mut counted) = (Vec::new(), Vec::new());
        for (number, request) in requests.iter().enumerate() {
            let table = self
                .access
                .open(&context, request.filter.as_ref(), request.all_footers_up_to(&sampler.settings))
                .await?;
            if let Some(shares) = self.shares {
                let mut blocks = Vec::new();
                for &share in received.iter().flat_map(|batch| batch.column(0).as_primitive::<UInt64Type>().values()) {
                    blocks.extend(sampler.count_share(&table, request, share as usize, shares).await?);
                }
                counted.push(blocks);
            } else {
                sampler.settings.received = Arc::new(Received::from_batches(&received, number)?);
                reports.push(sampler.sample(&table, request).await?);
            }
            reads.add(table.source.traffic().requests as usize);
            bytes.add(table.source.traffic().bytes as usize);
        }
        if self.shares.is_some() {
            return CountedBlock::to_batch(&counted);
        }
        reports.iter().flat_map(|report| &report.columns).for_each(|column| rows.add(column.rows_sampled as usize));
        let column = |(call, (request, target)): (&Call, (usize, usize))| {
            Output::single(call.function, reports[request].columns[target].estimate)
        };
        Ok(RecordBatch::try_new(self.schema(), self.calls.iter().zip(places).map(column).collect())?)
    }
}

impl Sampling for SampledScan {
    fn describe(&self) -> Vec<(&'static str, String)> {
        let call = |call: &Call| {
            let filter = call.filter.as_ref().map(|filter| format!(" where {filter}"));
            format!(
                "{}{}{}",
                call.argument,
                call.rate.map(|rate| format!(" at rate {rate}")).unwrap_or_default(),
                filter.unwrap_or_default()
            )
        };
        let scans = self.access.file_scans();
        let files: usize = scans.iter().map(|files| sorted_files(files).len()).sum();
        let pairs = [
            ("files", files.to_string()),
            ("format", scans.first().map_or("blocks", |files| files.file_source.file_type()).to_string()),
            ("sample_rows", self.options.sample_rows.to_string()),
            ("columns", format!("[{}]", self.calls.iter().map(call).collect::<Vec<_>>().join(", "))),
        ];
        let max_error = self.options.max_error.map(|error| ("max_error", error.to_string()));
        let keys = Vec::from_iter(self.keys.iter().map(ToString::to_string));
        let keys = (!keys.is_empty()).then(|| ("group_by", format!("[{}]", keys.join(", "))));
        pairs
            .into_iter()
            .chain(keys)
            .chain(max_error)
            .chain(self.shares.map(|shares| ("shares", shares.to_string())))
            .collect()
    }

    fn is_partitioned(&self) -> bool {
        self.shares.is_some()
    }

    fn run(self: Arc<Self>, task: Task) -> BoxStream<'static, Result<RecordBatch>> {
        stream::once(async move { if self.keys.is_empty() { self.execute(task).await } else { self.execute_grouped(task).await } }.boxed()).boxed()
    }
}

#[async_trait]
impl TableProvider for SampledScan {
    fn schema(&self) -> SchemaRef {
        let field = |(index, call): (usize, &Call)| {
            Field::new(format!("estimate_{index}"), Output::data_type(call.function), false)
        };
        let table = self.access.schema();
        let key = |(index, key): (usize, &Arc<dyn PhysicalExpr>)| {
            Some(key.return_field(&table).ok()?.as_ref().clone().with_name(format!("key_{index}")))
        };
        let keys = self.keys.iter().enumerate().filter_map(key);
        Arc::new(Schema::new(Vec::from_iter(keys.chain(self.calls.iter().enumerate().map(field)))))
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    /// It enters a plan after the optimiser has run, so it is always read whole.
    async fn scan(
        &self,
        session: &dyn Session,
        _: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let mut counts = None;
        if session.config().get_extension::<ReadInShares>().is_some() && self.keys.is_empty() {
            let shares = session.config().target_partitions().clamp(1, MOST_SHARES);
            counts = Some(Self { shares: Some(shares), ..self.clone() }.into_exec(Some(share_numbers(shares)?)));
        }
        Ok(self.clone().into_exec(counts))
    }
}
