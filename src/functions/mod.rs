//! The SQL surface of sampling: the aggregates, moving their sampling into the scan, and `TABLESAMPLE`.

mod accumulator;
mod aggregate;
mod arguments;
mod counting;
mod cutoff;
mod function;
mod grouping_sets;
mod marker;
mod nans;
mod output;
mod population;
mod pushdown;
mod requests;
mod sampled_scan;
mod scan_exec;
mod table_sample;
mod window;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::AggregateUDF;

pub(crate) use aggregate::SampledAggregate;
pub(crate) use function::Function;
pub(crate) use marker::Marker;
pub(crate) use pushdown::plan_aggregates;
pub(crate) use table_sample::{
    PlanTableSamples, RestoreTableSamples, TableSamplePlanner, lower_table_samples, needs_one_thread,
};
#[cfg(feature = "ballista")]
pub(crate) use {
    sampled_scan::{Call, ReadInShares, SampledScan},
    scan_exec::SampledScanExec,
    table_sample::TableSample,
};

use crate::options::NdvOptions;

pub(crate) fn aggregates() -> [Arc<AggregateUDF>; 3] {
    Function::ALL.map(|function| SampledAggregate::udf(function, NdvOptions::default(), None))
}

/// Registers `approx_ndv_sampled`, `approx_ndv_sampled_bounds` and `ndv_from_sample`, and nothing
/// else. They then use the default settings and see every row that streams past them. To skip
/// most of a table, use [`with_ndv`](crate::NdvBuilderExt::with_ndv) instead.
///
/// ```
/// let mut context = datafusion::prelude::SessionContext::new();
/// datafusion_ndv::register_all(&mut context)?;
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
///
/// # Errors
///
/// If the registry does not take aggregates.
pub fn register_all(registry: &mut dyn FunctionRegistry) -> Result<()> {
    aggregates().into_iter().try_for_each(|function| registry.register_udaf(function).map(drop))
}
