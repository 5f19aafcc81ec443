//! A scan that carries its statistics, and lists its files once.
//!
//! The planner needs a scan's files before it orders the joins. So it plans the scan first, as
//! DataFusion would, and hands that same scan over when DataFusion asks. The query then sees the
//! files that it would see without statistics, and nothing is listed for their sake.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{ScanArgs, ScanResult, Session, TableProvider};
use datafusion::common::{Constraints, Result};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::physical_plan::FileScanConfigBuilder;
use datafusion::datasource::source::DataSourceExec;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableScan, TableType};
use datafusion::physical_plan::ExecutionPlan;
use parking_lot::Mutex;

use super::scan::ScanStatistics;
use crate::choices::Choices;
use crate::source::open::files_of;
use crate::statistics::EstimatedExec;

#[derive(Debug)]
pub(super) struct ListedScan {
    projection: Option<Vec<usize>>,
    filters: Vec<Expr>,
    limit: Option<usize>,
    pub plan: Arc<dyn ExecutionPlan>,
}

impl ListedScan {
    pub async fn plan(table: &ListingTable, scan: &TableScan, session: &dyn Session) -> Result<Self> {
        let (projection, filters) = (scan.projection.clone(), unnormalize_cols(scan.filters.iter().cloned()));
        let plan = table.scan(session, projection.as_ref(), &filters, scan.fetch).await?;
        Ok(Self { projection, filters, limit: scan.fetch, plan })
    }

    fn answers(&self, arguments: &ScanArgs) -> bool {
        (arguments.projection(), arguments.filters().unwrap_or_default(), arguments.limit())
            == (self.projection.as_deref(), &self.filters[..], self.limit)
    }
}

/// Stands in for a provider in one scan, after the optimiser has pushed down what it will.
#[derive(Debug)]
pub(super) struct ScanWithStatistics {
    inner: Arc<dyn TableProvider>,
    statistics: Arc<ScanStatistics>,
    listed: Mutex<Option<ListedScan>>,
    is_withheld: AtomicBool,
}

impl ScanWithStatistics {
    pub fn new(inner: Arc<dyn TableProvider>, statistics: Arc<ScanStatistics>, listed: Option<ListedScan>) -> Self {
        Self { inner, statistics, listed: Mutex::new(listed), is_withheld: false.into() }
    }

    pub fn statistics(&self) -> &ScanStatistics {
        &self.statistics
    }
}

/// Leaves `scan` with the statistics that its provider gives it.
pub(crate) fn withhold_statistics(scan: &TableScan) {
    if let Some(scan) =
        source_as_provider(&scan.source).ok().as_ref().and_then(|own| own.downcast_ref::<ScanWithStatistics>())
    {
        scan.is_withheld.store(true, Relaxed);
    }
}

#[async_trait]
impl TableProvider for ScanWithStatistics {
    fn schema(&self) -> SchemaRef {
        self.inner.schema()
    }

    fn table_type(&self) -> TableType {
        self.inner.table_type()
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.inner.constraints()
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        self.inner.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let arguments = ScanArgs::default()
            .with_projection(projection.map(Vec::as_slice))
            .with_filters(Some(filters))
            .with_limit(limit);
        Ok(self.scan_with_args(session, arguments).await?.into_inner())
    }

    /// Puts the NDVs into the scan's own statistics, where every optimiser rule sees them.
    async fn scan_with_args<'a>(&self, session: &dyn Session, arguments: ScanArgs<'a>) -> Result<ScanResult> {
        let listed = self.listed.lock().take_if(|listed| listed.answers(&arguments));
        let plan = match listed {
            Some(listed) => listed.plan,
            None => self.inner.scan_with_args(session, arguments).await?.into_inner(),
        };
        let published = self.statistics.published().filter(|_| !self.is_withheld.load(Relaxed));
        let Some(published) = published.and_then(|all| all.chosen(&Choices::of(session.config_options()))) else {
            return Ok(plan.into());
        };
        let scan: Arc<dyn ExecutionPlan> = match files_of(plan.as_ref()).filter(|_| self.inner.is::<ListingTable>()) {
            Some(files) => {
                let statistics = published.apply(files.statistics(), files.file_source.table_schema().table_schema());
                DataSourceExec::from_data_source(
                    FileScanConfigBuilder::from(files.clone()).with_statistics(statistics).build(),
                )
            }
            None => Arc::new(EstimatedExec::of_scan(plan, published)),
        };
        Ok(scan.into())
    }
}
