//! A Delta table that follows its log: each query reads the version that is the latest when it is planned.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::datasource::{provider_as_source, source_as_provider};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, LogicalPlan, TableProviderFilterPushDown, TableType};
use datafusion::object_store::path::Path;
use datafusion::object_store::prefix::PrefixStore;
use datafusion::object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use datafusion::physical_plan::ExecutionPlan;
use deltalake::logstore::{StorageConfig, default_logstore};
use futures::StreamExt;
use futures::future::try_join_all;
use tokio::sync::{Mutex, OnceCell};
use url::Url;

use crate::secrets::without_credentials;
use crate::source::lineage::scanned_tables;

/// Whether the folder `root` is a Delta table.
pub(crate) async fn has_log(store: &dyn ObjectStore, root: &Path) -> bool {
    matches!(store.list(Some(&root.clone().join("_delta_log"))).next().await, Some(Ok(_)))
}

#[derive(Debug, Clone)]
pub(crate) struct DeltaTable {
    log: Arc<Log>,
    /// The table as it was opened, whose columns and partitioning queries are planned with.
    opened: Arc<dyn TableProvider>,
    /// Set in the copy that one query reads.
    pinned: Option<Arc<Version>>,
}

struct Log {
    location: String,
    latest: Mutex<(deltalake::DeltaTable, Arc<Version>)>,
}

impl std::fmt::Debug for Log {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.location)
    }
}

#[derive(Debug)]
struct Version {
    /// The table's id and the version's number.
    name: String,
    /// The file that committed it, unless that has been cleaned up.
    commit: Option<ObjectMeta>,
    partition_columns: Vec<String>,
    provider: Arc<dyn TableProvider>,
    /// A scan of everything, which statistics ask for in every query.
    whole_scan: OnceCell<Arc<dyn ExecutionPlan>>,
}

impl Version {
    fn name_of(table: &deltalake::DeltaTable) -> Result<String> {
        let state = table.snapshot()?;
        Ok(format!("{} {}", state.metadata().id(), state.version()))
    }

    async fn commit_of(table: &deltalake::DeltaTable) -> Option<ObjectMeta> {
        table.object_store().head(&Path::from(format!("_delta_log/{:020}.json", table.version()?))).await.ok()
    }

    /// `table`, which is at this version, at its latest one.
    async fn followed(&self, table: &deltalake::DeltaTable) -> Result<deltalake::DeltaTable> {
        // A table that was deleted and written anew has a log that does not continue the old one.
        let is_continued = Self::commit_of(table).await == self.commit;
        let mut latest = if is_continued { table.clone() } else { deltalake::DeltaTable::new(table.log_store()) };
        latest.update_state().await?;
        Ok(latest)
    }

    async fn of(table: &deltalake::DeltaTable) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            name: Self::name_of(table)?,
            commit: Self::commit_of(table).await,
            partition_columns: table.snapshot()?.metadata().partition_columns().to_vec(),
            provider: table.table_provider().await?,
            whole_scan: OnceCell::new(),
        }))
    }
}

fn unreadable(location: &str, cause: impl Into<DataFusionError>) -> DataFusionError {
    exec_datafusion_err!("{location}: its Delta log cannot be read: {}", cause.into().message())
}

impl DeltaTable {
    pub async fn open(url: &ListingTableUrl, session: &dyn Session) -> Result<Self> {
        let mut root: Url = url.get_url().clone();
        root.set_path(&format!("{}/", root.path().trim_end_matches('/')));
        let location = without_credentials(&root);
        if url.get_glob().is_some() {
            return plan_err!("{location}: a Delta table is one folder, and not a glob");
        }
        let store = session.runtime_env().object_store(url.object_store())?;
        if store.list(Some(&url.prefix().clone().join("_delta_log"))).next().await.transpose()?.is_none() {
            return plan_err!("{location}: not found, or not a Delta table: it has no _delta_log");
        }
        let prefixed = Arc::new(PrefixStore::new(Arc::clone(&store), url.prefix().clone()));
        let mut table = deltalake::DeltaTable::new(default_logstore(prefixed, store, &root, &StorageConfig::default()));
        table.load().await.map_err(|cause| unreadable(&location, cause))?;
        let version = Version::of(&table).await.map_err(|cause| unreadable(&location, cause))?;
        let opened = Arc::clone(&version.provider);
        Ok(Self { log: Arc::new(Log { location, latest: Mutex::new((table, version)) }), opened, pinned: None })
    }

    /// Its URL, without credentials.
    pub fn location(&self) -> &str {
        &self.log.location
    }

    /// Text that differs for each version of each table.
    pub async fn version_name(&self) -> Result<String> {
        Ok(self.version().await?.name.clone())
    }

    /// A copy that stays at the version that this one has now.
    pub async fn pinned(&self) -> Result<Self> {
        Ok(Self { pinned: Some(self.version().await?), ..self.clone() })
    }

    /// A scan of every column and row, to look at or to run after a reset. It is planned once for each version.
    pub async fn whole_scan(&self, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let version = self.version().await?;
        let plan = async || version.provider.scan(session, Some(&self.places(&version, None)?), &[], None).await;
        version.whole_scan.get_or_try_init(plan).await.cloned()
    }

    async fn version(&self) -> Result<Arc<Version>> {
        if let Some(version) = &self.pinned {
            return Ok(Arc::clone(version));
        }
        let (table, known) = &mut *self.log.latest.lock().await;
        let followed = known.followed(table).await.map_err(|cause| unreadable(self.location(), cause))?;
        if Version::name_of(&followed)? != known.name {
            let latest = Version::of(&followed).await.map_err(|cause| unreadable(self.location(), cause))?;
            if latest.partition_columns != known.partition_columns {
                return Err(self.changed("its partitioning"));
            }
            (*table, *known) = (followed, latest);
        }
        Ok(Arc::clone(known))
    }

    fn changed(&self, what: &str) -> DataFusionError {
        plan_datafusion_err!("{}: {what} has changed since the table was created; create it again", self.location())
    }

    /// Where `version` has some of the columns that the table was opened with. It may have gained others.
    fn places(&self, version: &Version, columns: Option<&Vec<usize>>) -> Result<Vec<usize>> {
        let (then, now) = (self.schema(), version.provider.schema());
        let place = |field: &FieldRef| {
            let fits = |found: &FieldRef| {
                found.data_type() == field.data_type() && (field.is_nullable() || !found.is_nullable())
            };
            let found = now.fields().find(field.name()).filter(|(_, found)| fits(found));
            found.map(|(place, _)| place).ok_or_else(|| self.changed(&format!("its column {}", field.name())))
        };
        let all = then.fields().iter().map(place).collect::<Result<Vec<_>>>()?;
        Ok(columns.map_or_else(|| all.clone(), |columns| columns.iter().map(|&column| all[column]).collect()))
    }
}

#[async_trait]
impl TableProvider for DeltaTable {
    fn schema(&self) -> SchemaRef {
        self.opened.schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        self.opened.supports_filters_pushdown(filters)
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let version = self.version().await?;
        version.provider.scan(session, Some(&self.places(&version, projection)?), filters, limit).await
    }

    async fn insert_into(
        &self,
        session: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let version = self.version().await?;
        if version.provider.schema().fields() != self.schema().fields() {
            return Err(self.changed("its schema"));
        }
        version.provider.insert_into(session, input, operation).await
    }
}

/// `plan` with each of our Delta tables at one version, however often it is scanned.
pub(crate) async fn pin_versions(plan: LogicalPlan) -> Result<LogicalPlan> {
    let providers = scanned_tables(&plan)?;
    let tables = Vec::from_iter(providers.iter().filter_map(|provider| provider.downcast_ref::<DeltaTable>()));
    if tables.is_empty() {
        return Ok(plan);
    }
    let pinned = try_join_all(tables.into_iter().map(DeltaTable::pinned).collect::<Vec<_>>()).await?;
    let by_log = |table: DeltaTable| (Arc::as_ptr(&table.log).addr(), provider_as_source(Arc::new(table)));
    let pinned: HashMap<_, _> = pinned.into_iter().map(by_log).collect();
    let pin = |mut node: LogicalPlan| {
        if let LogicalPlan::TableScan(scan) = &mut node
            && let Ok(provider) = source_as_provider(&scan.source)
            && let Some(table) = provider.downcast_ref::<DeltaTable>()
        {
            scan.source = Arc::clone(&pinned[&Arc::as_ptr(&table.log).addr()]);
            return Ok(Transformed::yes(node));
        }
        Ok(Transformed::no(node))
    };
    plan.transform_up_with_subqueries(pin).data()
}
