//! Finding the statistics of each of a statement's scans.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableScan};
use futures::{StreamExt, stream};

use super::planned_scan::{ListedScan, ScanWithStatistics};
use super::scan::ScanStatistics;
use super::{Planning, QueryStatistics};
use crate::source::open::{Access, may_inspect};
use crate::statistics::catalog::{Extent, Listing, Snapshot, StatisticsSession, TableStatistics, reported_rows};

/// What was found out about one scan before anything is sampled.
struct Inspected {
    provider: Arc<dyn TableProvider>,
    snapshot: Snapshot,
    listed: Option<ListedScan>,
}

impl QueryStatistics {
    /// Returns `plan` with statistics attached to the scans of the tables that have any, and of
    /// all that could if `may_sample`.
    pub async fn attach(
        plan: LogicalPlan,
        may_sample: bool,
        context: &StatisticsSession<'_>,
    ) -> Result<(LogicalPlan, Self)> {
        // Rewriting a tree cannot wait for a listing, so two passes meet the scans in one order.
        let mut scans = Vec::new();
        let plan = rewrite_scans(plan, |scan| {
            scans.push(scan.clone());
            None
        })?;
        let inspections: Vec<_> = scans.iter().map(|scan| inspect(scan, may_sample, context)).collect();
        let at_once = context.session.config_options().execution.planning_concurrency.max(1);
        let mut inspected = stream::iter(inspections).buffered(at_once).collect::<Vec<_>>().await.into_iter();
        let (mut shared, mut scans) = (HashMap::new(), Vec::new());
        let planning = Arc::new(Planning::new(may_sample && context.options.auto_analyze, context));
        let plan = rewrite_scans(plan, |_| {
            let Inspected { provider, snapshot, listed } = inspected.next()??;
            let rows = (Arc::as_ptr(&snapshot.table).addr(), snapshot.version.clone(), snapshot.extent);
            let statistics = shared.entry(rows).or_insert_with(|| {
                let statistics = Arc::new(ScanStatistics::new(provider.as_ref(), snapshot, Arc::clone(&planning)));
                scans.push(Arc::clone(&statistics));
                statistics
            });
            Some(Arc::new(ScanWithStatistics::new(provider, Arc::clone(statistics), listed)))
        })?;
        Ok((plan, Self { scans, planning }))
    }
}

impl ScanStatistics {
    /// Those that [`QueryStatistics::attach`] gave to the scan that has this provider.
    pub fn of(provider: &Arc<dyn TableProvider>) -> Option<&Self> {
        provider.downcast_ref::<ScanWithStatistics>().map(ScanWithStatistics::statistics)
    }
}

fn rewrite_scans(
    plan: LogicalPlan,
    mut new_provider: impl FnMut(&TableScan) -> Option<Arc<dyn TableProvider>>,
) -> Result<LogicalPlan> {
    let rewrite = |mut node: LogicalPlan| {
        if let LogicalPlan::TableScan(scan) = &mut node
            && let Some(provider) = new_provider(scan)
        {
            scan.source = provider_as_source(provider);
            return Ok(Transformed::yes(node));
        }
        Ok(Transformed::no(node))
    };
    plan.transform_up_with_subqueries(rewrite).data()
}

/// `None` for a table without statistics. If it cannot be listed, planning its scan will say why.
async fn inspect(scan: &TableScan, may_sample: bool, context: &StatisticsSession<'_>) -> Option<Inspected> {
    let provider = source_as_provider(&scan.source).ok()?;
    let is_inspectable = may_inspect(provider.as_ref(), context.options.inspect_providers);
    let could_sample = may_sample && context.options.auto_analyze && is_inspectable;
    let has_rows = may_sample && reported_rows(provider.as_ref()).is_some();
    let may_be_stored = is_inspectable && context.options.catalog.is_some();
    if !could_sample && !has_rows && !may_be_stored && !context.catalog.find(&provider)?.is_analysed() {
        return None;
    }
    let (mut snapshot, listed) = match provider.downcast_ref::<ListingTable>() {
        Some(files) => {
            let table = context.catalog.table(&provider);
            if !is_analysed(&table, context).await && !could_sample {
                return None;
            }
            let listed = ListedScan::plan(files, scan, context.session).await.ok()?;
            let mut snapshot = Snapshot::of_listed(files, table, listed.plan.as_ref(), &exact_filters(scan)?).ok()?;
            if scan.fetch.is_some() {
                (snapshot.extent, snapshot.files) = (Extent::SomeFiles, None);
            }
            if may_sample {
                let access = Access::of_listed(files, listed.plan.as_ref(), context.session).await;
                snapshot.access = access.ok().filter(Access::is_cheap);
            }
            (snapshot, Some(listed))
        }
        None if provider.get_logical_plan().is_some() => {
            (Snapshot::of(&provider, Listing::Cached, context).await.ok()?, None)
        }
        None => (Snapshot::of_provider(&provider, exact_filters(scan)?, context).await.ok()?, None),
    };
    if !is_analysed(&snapshot.table, context).await && !could_sample {
        (snapshot.access, snapshot.reported_rows) = (None, Some(reported_rows(provider.as_ref())?));
    }
    Some(Inspected { provider, snapshot, listed })
}

async fn is_analysed(table: &TableStatistics, context: &StatisticsSession<'_>) -> bool {
    if !table.has_loaded(context) {
        table.load_or_warn(context).await;
    }
    table.is_analysed()
}

/// The filters of `scan` that its provider applies exactly, such as those on partition columns.
fn exact_filters(scan: &TableScan) -> Option<Vec<Expr>> {
    let filters = unnormalize_cols(scan.filters.iter().cloned());
    let mut support = scan.source.supports_filters_pushdown(&Vec::from_iter(&filters)).ok()?.into_iter();
    Some(filters.into_iter().filter(|_| support.next() == Some(TableProviderFilterPushDown::Exact)).collect())
}
