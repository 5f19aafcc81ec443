//! A table as it is at this moment: its version, and the way to sample it.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::listing::ListingTable;
use datafusion::execution::cache::TableScopedPath;
use datafusion::logical_expr::Expr;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::statistics::{StatisticsArgs, StatisticsContext};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::contents::Contents;
use super::growth::{FileSet, ListedFile};
use super::version::{self, hash};
use super::{StatisticsSession, TableStatistics};
use crate::source::blocks::WithBlocks;
use crate::source::format::versioned;
use crate::source::lineage::scanned_tables;
use crate::source::open::{Access, files_of, may_inspect};

#[derive(Debug)]
pub(crate) struct Snapshot {
    pub table: Arc<TableStatistics>,
    pub version: String,
    pub extent: Extent,
    /// Present for a table that can be sampled cheaply and without side effects.
    pub access: Option<Access>,
    /// Present for a table that is files or batches in memory.
    pub files: Option<FileSet>,
    /// What a table that cannot be sampled says of itself.
    pub reported_rows: Option<f64>,
}

/// What is learnt from some of a table's files must not pass for the table's statistics.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Extent {
    WholeTable,
    SomeFiles,
}

/// DataFusion keeps a folder's listing for good, which hides new files.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Listing {
    Cached,
    Fresh,
}

/// The rows that a provider gives in its own statistics.
pub(crate) fn reported_rows(provider: &dyn TableProvider) -> Option<f64> {
    Some(*provider.statistics()?.num_rows.get_value()? as f64)
}

impl Snapshot {
    /// Of a table that cannot be sampled cheaply. `data` describes its rows.
    fn new(provider: &dyn TableProvider, table: Arc<TableStatistics>, data: &str) -> Self {
        let (version, reported_rows) = (hash(provider, data), reported_rows(provider));
        Self { table, version, extent: Extent::WholeTable, access: None, files: None, reported_rows }
    }

    /// Of the whole table.
    pub fn of<'a>(
        provider: &'a Arc<dyn TableProvider>,
        listing: Listing,
        context: &'a StatisticsSession<'a>,
    ) -> BoxFuture<'a, Result<Self>> {
        async move {
            if let Some(files) = provider.downcast_ref::<ListingTable>() {
                if listing == Listing::Fresh {
                    forget_listings(files, context.session);
                }
                let scan = Access::scanning(files, &[], context.session).await?;
                let snapshot = Self::of_listed(files, context.catalog.table(provider), scan.as_ref(), &[])?;
                return Ok(Self { access: Some(Access::Scan(scan)).filter(Access::is_cheap), ..snapshot });
            }
            if let Some(plan) = provider.get_logical_plan() {
                let mut data = String::new();
                for table in scanned_tables(&plan)? {
                    data += &Self::of(&table, listing, context).await?.version;
                }
                return Ok(Self::new(provider.as_ref(), context.catalog.table(provider), &data));
            }
            Self::of_provider(provider, Vec::new(), context).await
        }
        .boxed()
    }

    /// Of the files that `scan` reads: those of `provider` that pass its `exact_filters`. It has no access yet.
    pub fn of_listed(
        provider: &ListingTable,
        table: Arc<TableStatistics>,
        scan: &dyn ExecutionPlan,
        exact_filters: &[Expr],
    ) -> Result<Self> {
        let files = files_of(scan).map(|scan| {
            let options = version::reader_options(Some(provider.options().format.as_ref()), scan);
            let files = scan.file_groups.iter().flat_map(|group| group.iter());
            let files = files.map(|file| ListedFile::new(file, &file.object_meta)).collect();
            FileSet::new(hash(provider, &format!("{options} {exact_filters:?}")), files)
        });
        let (version, extent) = (version::of_files(provider, files_of(scan))?, extent(exact_filters));
        Ok(Self { table, version, extent, access: None, files, reported_rows: None })
    }

    /// Of any other table, or of its files that pass `exact_filters` if it can leave the others out.
    pub async fn of_provider(
        provider: &Arc<dyn TableProvider>,
        exact_filters: Vec<Expr>,
        context: &StatisticsSession<'_>,
    ) -> Result<Self> {
        let (table, session) = (context.catalog.table(provider), context.session);
        if let Some(WithBlocks(blocks)) = provider.downcast_ref() {
            let snapshot = Self::new(provider.as_ref(), table, &blocks.version().await?);
            return Ok(match Access::if_cheap(provider.as_ref(), Vec::new(), session).await {
                Some((access, _)) => Self { access: Some(access), reported_rows: None, ..snapshot },
                None => Self { reported_rows: Some(blocks.row_count().await? as f64), ..snapshot },
            });
        }
        if let Some(table) = versioned(provider.as_ref()) {
            let (pinned, version) = table.pinned().await?;
            return Self::inspecting(&pinned, exact_filters, version, context).await;
        }
        // Such a table is seen to change only by the writes that the session plans, and by its row count.
        let rows = provider.statistics().map(|statistics| statistics.num_rows);
        let changes = format!("{rows:?} {}", table.generation());
        match may_inspect(provider.as_ref(), context.options.inspect_providers) {
            true => Self::inspecting(provider, exact_filters, changes, context).await,
            false => Ok(Self::new(provider.as_ref(), table, &changes)),
        }
    }

    /// From the provider's scan. `changes` stands for what that does not show, if it cannot be seen through.
    async fn inspecting(
        provider: &Arc<dyn TableProvider>,
        mut exact_filters: Vec<Expr>,
        changes: String,
        context: &StatisticsSession<'_>,
    ) -> Result<Self> {
        let (access, unapplied) = Access::filtered(provider.as_ref(), exact_filters.clone(), context.session).await?;
        exact_filters.retain(|filter| !unapplied.contains(filter));
        let (table, Some(plan)) = (context.catalog.table(provider), access.plan()) else {
            return Ok(Self::new(provider.as_ref(), context.catalog.table(provider), &changes));
        };
        let mut contents = Contents::of(plan, context.session.runtime_env()).await?;
        let (is_cheap, extent) = (access.can_sample(provider.as_ref()), extent(&exact_filters));
        let table = match contents.location().filter(|_| is_cheap && extent == Extent::WholeTable) {
            Some(location) => context.catalog.table_at(provider, location),
            None => table,
        };
        let mut data = contents.description();
        if !contents.batches.is_empty() {
            let (generation, batches) = table.generation_of(&contents.batches);
            data += &generation.to_string();
            contents.files.extend(batches);
        }
        if !is_cheap || contents.has_deletions {
            data += &changes;
        }
        if !is_cheap {
            let snapshot = Self::new(provider.as_ref(), table, &data);
            return Ok(Self {
                reported_rows: snapshot.reported_rows.or_else(|| planned_rows(plan.as_ref())),
                ..snapshot
            });
        }
        let shape = hash(provider.as_ref(), &format!("{} {exact_filters:?}", contents.shape()));
        let files = (!contents.has_deletions).then(|| FileSet::new(shape, contents.files));
        let version = hash(provider.as_ref(), &data);
        Ok(Self { table, version, extent, access: Some(access), files, reported_rows: None })
    }
}

fn extent(exact_filters: &[Expr]) -> Extent {
    if exact_filters.is_empty() { Extent::WholeTable } else { Extent::SomeFiles }
}

fn planned_rows(plan: &dyn ExecutionPlan) -> Option<f64> {
    Some(*StatisticsContext::new().compute(plan, &StatisticsArgs::new()).ok()?.num_rows.get_value()? as f64)
}

fn forget_listings(table: &ListingTable, session: &dyn Session) {
    let Some(cache) = session.runtime_env().cache_manager.get_list_files_cache() else { return };
    for url in table.table_paths() {
        cache.remove(&TableScopedPath { table: url.get_table_ref().clone(), path: url.prefix().clone() });
    }
}
