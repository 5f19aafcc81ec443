//! Aggregates answered by sampling a table directly: a table with a row for each group, and a column
//! for each key and each call.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, UInt64Array};
use datafusion::arrow::compute::cast;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef, UInt64Type};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_expr::conjunction_opt;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::metrics::MetricBuilder;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::function::Function;
use super::output::Output;
use super::requests::Requests;
use super::scan_exec::{SampledScanExec, Sampling, Task};
use crate::options::NdvOptions;
use crate::sampler::{CountedBlock, Cutoff, Expression, GroupingSet, Received};
use crate::source::open::{Access, sorted_files};

#[derive(Debug, Clone)]
pub(crate) struct Call {
    pub function: Function,
    pub argument: Expression,
    /// Its own `FILTER`.
    pub filter: Option<Expression>,
    pub rate: Option<f64>,
}

#[derive(Debug, Clone)]
pub(crate) struct SampledScan {
    pub access: Access,
    /// The query's `WHERE`.
    pub filter: Option<Expression>,
    /// One without keys if there is no `GROUP BY`. With it, the calls all have one rate.
    pub sets: Vec<GroupingSet>,
    pub calls: Vec<Call>,
    /// Its target is one of the calls.
    pub cutoff: Option<Cutoff>,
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

    pub(super) fn has_groups(&self) -> bool {
        !self.sets[0].keys.is_empty()
    }

    /// Without groups it does, unless the rows are in memory. With them, that takes a look at the keys.
    pub async fn saves_reading(&self, session: &dyn Session) -> Result<bool> {
        let files = self.access.file_scans();
        if !self.has_groups() {
            return Ok(match self.access {
                Access::Scan(_) => !files.is_empty(),
                Access::Blocks(_) => session.config().get_extension::<ReadInShares>().is_none(),
            });
        }
        if !files.iter().any(|files| files.file_source.file_type() == "parquet") {
            return Ok(false);
        }
        let sampler = self.options.sampler(session.runtime_env())?;
        let Requests { requests, .. } = Requests::of(self, &session.task_ctx(), &sampler.settings).await?;
        sampler.is_worth_sampling(&requests[0].0, &requests[0].1).await
    }

    async fn execute(&self, Task { partition, input, context, metrics }: Task) -> Result<RecordBatch> {
        let mut sampler = self.options.sampler(&context.runtime_env())?;
        let [reads, bytes, rows] = METRICS.map(|name| MetricBuilder::new(&metrics).counter(name, partition));
        let received: Vec<RecordBatch> = match input {
            Some(input) => input.execute(partition, Arc::clone(&context))?.try_collect().await?,
            None => Vec::new(),
        };
        let Requests { requests, places, opened } = Requests::of(self, &context, &sampler.settings).await?;
        let mut reports = Vec::new();
        let mut counted = Vec::new();
        for (number, (table, request)) in requests.iter().enumerate() {
            if let Some(shares) = self.shares {
                let mut blocks = Vec::new();
                for &share in received.iter().flat_map(|batch| batch.column(0).as_primitive::<UInt64Type>().values()) {
                    blocks.extend(sampler.count_share(table, request, share as usize, shares).await?);
                }
                counted.push(blocks);
            } else {
                sampler.settings.received = Arc::new(Received::from_batches(&received, number)?);
                reports.push(sampler.sample(table, request).await?);
            }
        }
        for traffic in opened.iter().map(|table| table.source.traffic()) {
            reads.add(traffic.requests as usize);
            bytes.add(traffic.bytes as usize);
        }
        if self.shares.is_some() {
            return CountedBlock::to_batch(&counted);
        }
        let groups = reports.iter().flat_map(|report| &report.groups);
        groups.flat_map(|group| &group.columns).for_each(|column| rows.add(column.rows_sampled as usize));
        let schema = self.schema();
        let keys = reports[0].keys.iter().zip(schema.fields()).map(|(keys, field)| cast(keys, field.data_type()));
        let mut columns = keys.collect::<Result<Vec<_>, _>>()?;
        for (call, (request, target)) in self.calls.iter().zip(places) {
            let groups = &reports[request].groups;
            let mut output = Output::new(call.function, groups.len());
            groups.iter().enumerate().for_each(|(row, group)| output.set(row, group.columns[target].estimate));
            columns.push(output.finish());
        }
        Ok(RecordBatch::try_new(schema, columns)?)
    }
}

impl Sampling for SampledScan {
    fn describe(&self) -> Vec<(&'static str, String)> {
        let call = |call: &Call| {
            let filter = conjunction_opt(self.filter.iter().chain(&call.filter).cloned())
                .map(|filter| format!(" where {filter}"));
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
        let keys = |set: &GroupingSet| {
            format!("[{}]", set.keys.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
        };
        let keys = self.has_groups().then(|| ("group_by", self.sets.iter().map(keys).collect::<Vec<_>>().join(", ")));
        let min_ndv =
            self.cutoff.filter(|cutoff| cutoff.min_ndv > 0).map(|cutoff| ("min_ndv", cutoff.min_ndv.to_string()));
        let top = self.cutoff.and_then(|cutoff| Some(("top", cutoff.top?.to_string())));
        pairs
            .into_iter()
            .chain(keys)
            .chain(min_ndv)
            .chain(top)
            .chain(max_error)
            .chain(self.shares.map(|shares| ("shares", shares.to_string())))
            .collect()
    }

    fn is_partitioned(&self) -> bool {
        self.shares.is_some()
    }

    fn run(self: Arc<Self>, task: Task) -> BoxStream<'static, Result<RecordBatch>> {
        stream::once(async move { self.execute(task).await }.boxed()).boxed()
    }
}

#[async_trait]
impl TableProvider for SampledScan {
    fn schema(&self) -> SchemaRef {
        let field = |(index, call): (usize, &Call)| {
            Field::new(format!("estimate_{index}"), Output::data_type(call.function), false)
        };
        let table = self.access.schema();
        let key = |index: usize| {
            let fields =
                self.sets.iter().map(|set| set.keys[index].return_field(&table).ok()).collect::<Option<Vec<_>>>()?;
            let field = fields[0].as_ref().clone().with_nullable(fields.iter().any(|field| field.is_nullable()));
            Some(field.with_name(format!("key_{index}")))
        };
        let keys = (0..self.sets[0].keys.len()).filter_map(key);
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
        if session.config().get_extension::<ReadInShares>().is_some() && !self.has_groups() {
            let shares = session.config().target_partitions().clamp(1, MOST_SHARES);
            counts = Some(Self { shares: Some(shares), ..self.clone() }.into_exec(Some(share_numbers(shares)?)));
        }
        Ok(self.clone().into_exec(counts))
    }
}
