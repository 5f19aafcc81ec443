//! Table formats: a log that says which Parquet files, and which of their rows, make up a table.
//!
//! A format is one folder that implements [`TableFormat`], and one line in [`FORMATS`].

mod factory;

use std::collections::HashMap;
use std::fmt::Debug;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::LogicalPlan;
use datafusion::object_store::ObjectStore;
use datafusion::object_store::path::Path;
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;
use futures::future::{BoxFuture, try_join_all};

pub(crate) use factory::table_factories;

use super::Table;
use super::lineage::scanned_tables;
use super::open::Opening;
use super::projected::Expression;

pub(super) static FORMATS: &[&dyn TableFormat] = &[
    #[cfg(feature = "delta")]
    &super::delta::Delta,
];

#[async_trait]
pub(super) trait TableFormat: Debug + Send + Sync {
    /// What messages call it, as in "a Delta table". In upper case it follows `STORED AS`.
    fn name(&self) -> &'static str;

    /// The folder within a table's that holds its log.
    fn log_folder(&self) -> &'static str;

    /// The table in the folder `url`. Each query reads its latest version.
    async fn open(&self, url: &ListingTableUrl, session: &dyn Session) -> Result<Arc<dyn TableProvider>>;

    /// `provider`, if it came from [`Self::open`].
    fn table<'a>(&self, provider: &'a dyn TableProvider) -> Option<&'a dyn VersionedTable>;

    /// Whether a host has opened `provider` with the format's own crate.
    fn is_opened_by_host(&self, provider: &dyn TableProvider) -> bool;

    /// What `plan` does, if it is one of the format's nodes.
    fn role(&self, plan: &dyn ExecutionPlan) -> Option<ScanRole>;

    /// The files of the scan `plan`. `None` unless reading them can give the rows that it would.
    fn live_files<'a>(&self, plan: &'a Arc<dyn ExecutionPlan>) -> Option<Box<dyn LiveFiles<'a> + 'a>>;
}

/// What a table format's plan node does to the rows of the Parquet scans beneath it. Their files
/// never change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ScanRole {
    /// Renames their columns and adds partition values.
    Dresses,
    /// Also leaves out deleted rows. Which ones does not show in the plan.
    Deletes,
    /// Nothing: it carries what the sampler needs to know of the scan beneath it.
    Annotates,
}

#[async_trait]
pub(crate) trait VersionedTable: Send + Sync {
    /// The URL of its log, with a slash at the end and without credentials.
    fn log_location(&self) -> String;

    /// The same for a table and its pinned copies, and different for any other.
    fn identity(&self) -> usize;

    /// A copy that stays at the version that it has now, and text that differs for each version of each table.
    async fn pinned(&self) -> Result<(Arc<dyn TableProvider>, String)>;

    /// A scan of every column and row, to look at or to run after a reset.
    async fn whole_scan(&self, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>>;
}

/// A scan's files, and how the table's columns are found in them.
pub(super) trait LiveFiles<'a>: Send {
    /// Row groups that `filter` rules out may be left out.
    fn open(self: Box<Self>, opening: Opening<'a>, filter: Option<Expression>) -> BoxFuture<'a, Result<Table>>;
}

/// `provider`, if we have opened it as a table of some format.
pub(crate) fn versioned(provider: &dyn TableProvider) -> Option<&dyn VersionedTable> {
    FORMATS.iter().find_map(|format| format.table(provider))
}

/// Whether `provider` is a table of some format, whoever has opened it.
pub(super) fn has_format(provider: &dyn TableProvider) -> bool {
    FORMATS.iter().any(|format| format.table(provider).is_some() || format.is_opened_by_host(provider))
}

pub(crate) fn scan_role(plan: &dyn ExecutionPlan) -> Option<ScanRole> {
    FORMATS.iter().find_map(|format| format.role(plan))
}

/// The folder of the table whose log is at `location`, or else `location` itself.
pub(crate) fn without_log_folder(location: &str) -> &str {
    let strip = |format: &&dyn TableFormat| location.strip_suffix('/')?.strip_suffix(format.log_folder());
    FORMATS.iter().find_map(strip).unwrap_or(location)
}

/// The format of the table in the folder `root`, if it is one.
pub(super) async fn format_of(store: &dyn ObjectStore, root: &Path) -> Option<&'static dyn TableFormat> {
    for &format in FORMATS {
        if let Some(Ok(_)) = store.list(Some(&root.clone().join(format.log_folder()))).next().await {
            return Some(format);
        }
    }
    None
}

/// The table in the folder `url`, if it has some format's log.
pub(crate) async fn open_folder(
    url: &ListingTableUrl,
    session: &dyn Session,
) -> Result<Option<Arc<dyn TableProvider>>> {
    let Ok(store) = session.runtime_env().object_store(url.object_store()) else { return Ok(None) };
    let Some(format) = format_of(store.as_ref(), url.prefix()).await else { return Ok(None) };
    format.open(url, session).await.map(Some)
}

/// `plan` with each versioned table at one version, however often it is scanned.
pub(crate) async fn pin_versions(plan: LogicalPlan) -> Result<LogicalPlan> {
    let providers = scanned_tables(&plan)?;
    let tables: Vec<_> = providers.iter().filter_map(|provider| versioned(provider.as_ref())).collect();
    if tables.is_empty() {
        return Ok(plan);
    }
    let pinned = try_join_all(tables.iter().map(|table| table.pinned()).collect::<Vec<_>>()).await?;
    let sources = pinned.into_iter().map(|(provider, _)| provider_as_source(provider));
    let sources: HashMap<_, _> = tables.iter().map(|table| table.identity()).zip(sources).collect();
    let pin = |mut node: LogicalPlan| {
        if let LogicalPlan::TableScan(scan) = &mut node
            && let Ok(provider) = source_as_provider(&scan.source)
            && let Some(table) = versioned(provider.as_ref())
        {
            scan.source = Arc::clone(&sources[&table.identity()]);
            return Ok(Transformed::yes(node));
        }
        Ok(Transformed::no(node))
    };
    plan.transform_up_with_subqueries(pin).data()
}
