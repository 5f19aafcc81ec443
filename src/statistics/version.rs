//! A table's version: a hash that changes whenever its rows may have.

use std::fmt::Write;
use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::physical_plan::{ArrowSource, CsvSource, FileScanConfig, ParquetSource};
use datafusion::datasource::{MemTable, source_as_provider};
use datafusion::execution::cache::TableScopedPath;
use datafusion::logical_expr::LogicalPlan;
use futures::FutureExt;
use futures::future::BoxFuture;
use xxhash_rust::xxh3::xxh3_128;

use super::catalog::StatisticsSession;
use crate::source::open::Access;

/// A table as it is at this moment.
pub(super) struct Snapshot {
    pub version: String,
    /// Present for a table that can be sampled cheaply and without side effects.
    pub access: Option<Access>,
}

/// DataFusion keeps a folder's listing for good, which hides new files.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Listing {
    Cached,
    Fresh,
}

impl Snapshot {
    pub fn of<'a>(
        provider: &'a Arc<dyn TableProvider>,
        listing: Listing,
        context: &'a StatisticsSession<'a>,
    ) -> BoxFuture<'a, Result<Self>> {
        async move {
            if let Some(table) = provider.downcast_ref::<ListingTable>() {
                if listing == Listing::Fresh {
                    forget_listings(table, context.session);
                }
                let access = Access::new(table, &[], context.session).await?;
                return Ok(Self { version: of_files(table, &access)?, access: Some(access).filter(Access::is_cheap) });
            }
            let (mut data, mut access) = (String::new(), None);
            if provider.is::<MemTable>() {
                let scan = Access::new(provider.as_ref(), &[], context.session).await?;
                write!(data, "{}", context.catalog.table(provider).generation_of(&scan.batches().unwrap_or_default()))?;
                access = Some(scan).filter(Access::is_cheap);
            } else if let Some(plan) = provider.get_logical_plan() {
                for table in scanned_tables(&plan)? {
                    data += &Self::of(&table, listing, context).await?.version;
                }
            } else {
                let rows = provider.statistics().map(|statistics| statistics.num_rows);
                write!(data, "{rows:?} {}", context.catalog.table(provider).generation())?;
            }
            Ok(Self { version: hash(provider.as_ref(), &data), access })
        }
        .boxed()
    }
}

fn hash(provider: &dyn TableProvider, data: &str) -> String {
    let schema = provider.schema();
    let columns: String =
        schema.fields().iter().map(|field| format!("{} {};", field.name(), field.data_type())).collect();
    format!("{:032x}", xxh3_128((columns + data).as_bytes()))
}

fn forget_listings(table: &ListingTable, session: &dyn Session) {
    let Some(cache) = session.runtime_env().cache_manager.get_list_files_cache() else { return };
    for url in table.table_paths() {
        cache.remove(&TableScopedPath { table: url.get_table_ref().clone(), path: url.prefix().clone() });
    }
}

/// The version of the files that `scan` reads. Stored catalogs hold it, so the text that is hashed
/// must stay as it is for a table whose options are the defaults.
pub(super) fn of_files(table: &ListingTable, scan: &Access) -> Result<String> {
    let Some(files) = scan.files() else { return Ok(hash(table, "")) };
    let mut data = reader_options(table, files);
    let mut objects: Vec<_> =
        files.file_groups.iter().flat_map(|group| group.iter()).map(|file| &file.object_meta).collect();
    objects.sort_by_key(|object| &object.location);
    for object in objects {
        // A listing and a HEAD request give a store's times to different precision, so a tag is better.
        let changed = object
            .e_tag
            .as_ref()
            .map_or_else(|| object.last_modified.timestamp_micros().to_string(), |tag| tag.replace('"', ""));
        write!(data, "{} {} {changed};", object.location, object.size)?;
    }
    Ok(hash(table, &data))
}

/// What decides the rows that the files' bytes stand for, apart from the schema.
fn reader_options(table: &ListingTable, files: &FileScanConfig) -> String {
    let (source, format) = (&files.file_source, &table.options().format);
    let (mut always, mut unusual) = (String::new(), Vec::new());
    if let Some(csv) = source.downcast_ref::<CsvSource>() {
        always = format!("{:?}", (csv.has_header(), csv.delimiter(), csv.quote()));
        let letters = [("escape", csv.escape()), ("comment", csv.comment()), ("terminator", csv.terminator())];
        unusual.extend(letters.into_iter().filter_map(|(name, letter)| Some(format!("{name}={}", letter?))));
        unusual.extend(csv.truncate_rows().then(|| "truncated_rows".to_string()));
        unusual.extend(csv.newlines_in_values().then(|| "newlines_in_values".to_string()));
        let null_regex = format.downcast_ref::<CsvFormat>().and_then(|csv| csv.options().null_regex.as_ref());
        unusual.extend(null_regex.map(|pattern| format!("null_regex={pattern}")));
    } else if let Some(parquet) = source.downcast_ref::<ParquetSource>() {
        let options = &parquet.table_parquet_options().global;
        unusual.extend(options.coerce_int96.iter().map(|unit| format!("coerce_int96={unit}")));
    } else if let Some(json) = format.downcast_ref::<JsonFormat>() {
        unusual.extend((!json.options().newline_delimited).then(|| "array".to_string()));
    } else if !source.is::<ArrowSource>() {
        unusual.push(format!("{format:?}"));
    }
    unusual.extend(files.expr_adapter_factory.iter().map(|adapter| format!("{adapter:?}")));
    // A column can be read from the files although their folders are named after it.
    let paths = files.file_groups.iter().flat_map(|group| group.iter()).map(|file| &file.object_meta.location);
    let folders = paths.min().into_iter().flat_map(|path| path.as_ref().split('/'));
    let stored = folders.filter_map(|folder| files.file_schema().fields().find(folder.split_once('=')?.0));
    unusual.extend(stored.map(|(_, field)| format!("stored={}", field.name())));
    always + &unusual.join(";")
}

/// Every provider that `plan` scans, once.
pub(crate) fn scanned_tables(plan: &LogicalPlan) -> Result<Vec<Arc<dyn TableProvider>>> {
    let mut tables = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(provider) = source_as_provider(&scan.source)
            && !tables.iter().any(|table| Arc::ptr_eq(table, &provider))
        {
            tables.push(provider);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(tables)
}
