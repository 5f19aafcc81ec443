//! A Delta table that follows its log: each query reads the version that is the latest when it is planned.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::{FieldRef, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::object_store::path::Path;
use datafusion::object_store::prefix::PrefixStore;
use datafusion::object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use datafusion::physical_plan::ExecutionPlan;
use deltalake::delta_datafusion::DeltaScanNext;
use deltalake::logstore::{StorageConfig, default_logstore};
use futures::StreamExt;
use tokio::sync::{Mutex, OnceCell};
use url::Url;

use super::deletions::{WithDeletionsExec, logged_files};
use super::features::{hidden_feature, provider_of};
use super::field_ids::by_field_id;
use super::{Delta, LOG_FOLDER};
use crate::secrets::without_credentials;
use crate::source::format::{ScanRole, TableFormat, VersionedTable};

#[derive(Debug, Clone)]
pub(super) struct DeltaTable {
    log: Arc<Log>,
    /// The table as it was opened, whose columns and partitioning queries are planned with.
    opened: Arc<dyn TableProvider>,
    /// Set in the copy that one query reads.
    pinned: Option<Arc<Version>>,
}

struct Log {
    location: String,
    latest: Mutex<Arc<Version>>,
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
    table: deltalake::DeltaTable,
    provider: Arc<DeltaScanNext>,
    /// A scan of everything, which statistics ask for in every query.
    whole_scan: OnceCell<Arc<dyn ExecutionPlan>>,
}

impl Version {
    fn name_of(table: &deltalake::DeltaTable) -> Result<String> {
        let state = table.snapshot()?;
        Ok(format!("{} {}", state.metadata().id(), state.version()))
    }

    async fn commit_of(table: &deltalake::DeltaTable) -> Option<ObjectMeta> {
        table.object_store().head(&Path::from(format!("{LOG_FOLDER}/{:020}.json", table.version()?))).await.ok()
    }

    /// The table at its latest version.
    async fn followed(&self) -> Result<deltalake::DeltaTable> {
        let table = &self.table;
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
            provider: Arc::new(provider_of(table).await?),
            table: table.clone(),
            whole_scan: OnceCell::new(),
        }))
    }

    async fn scan(
        &self,
        session: &dyn Session,
        columns: Vec<usize>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let scan = self.provider.scan(session, Some(&columns), filters, limit).await?;
        let mapping = self.table.snapshot()?.metadata().configuration().get("delta.columnMapping.mode");
        if mapping.is_some_and(|mode| mode == "id") { by_field_id(scan) } else { Ok(scan) }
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
        if store.list(Some(&url.prefix().clone().join(LOG_FOLDER))).next().await.transpose()?.is_none() {
            return plan_err!("{location}: not found, or not a Delta table: it has no _delta_log");
        }
        let prefixed = Arc::new(PrefixStore::new(Arc::clone(&store), url.prefix().clone()));
        let mut table = deltalake::DeltaTable::new(default_logstore(prefixed, store, &root, &StorageConfig::default()));
        table.load().await.map_err(|cause| unreadable(&location, cause))?;
        let version = Version::of(&table).await.map_err(|cause| unreadable(&location, cause))?;
        let opened = Arc::clone(&version.provider) as _;
        Ok(Self { log: Arc::new(Log { location, latest: Mutex::new(version) }), opened, pinned: None })
    }

    /// Its URL, without credentials.
    fn location(&self) -> &str {
        &self.log.location
    }

    async fn version(&self) -> Result<Arc<Version>> {
        if let Some(version) = &self.pinned {
            return Ok(Arc::clone(version));
        }
        let known = &mut *self.log.latest.lock().await;
        let followed = known.followed().await.map_err(|cause| unreadable(self.location(), cause))?;
        if Version::name_of(&followed)? != known.name {
            let latest = Version::of(&followed).await.map_err(|cause| unreadable(self.location(), cause))?;
            if latest.partition_columns != known.partition_columns {
                return Err(self.changed("its partitioning"));
            }
            *known = latest;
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
impl VersionedTable for DeltaTable {
    fn log_location(&self) -> String {
        format!("{}{LOG_FOLDER}/", self.location())
    }

    fn identity(&self) -> usize {
        Arc::as_ptr(&self.log).addr()
    }

    async fn pinned(&self) -> Result<(Arc<dyn TableProvider>, String)> {
        let version = self.version().await?;
        let name = version.name.clone();
        Ok((Arc::new(Self { pinned: Some(version), ..self.clone() }), name))
    }

    /// It is planned once for each version.
    async fn whole_scan(&self, session: &dyn Session) -> Result<Arc<dyn ExecutionPlan>> {
        let version = self.version().await?;
        let plan = async {
            let scan = version.scan(session, self.places(&version, None)?, &[], None).await?;
            if Delta.role(scan.as_ref()) != Some(ScanRole::Deletes) {
                return Ok(scan);
            }
            let files = Arc::new(logged_files(&version.table, &version.provider, session).await?);
            Ok(Arc::new(WithDeletionsExec { scan, files }) as _)
        };
        version.whole_scan.get_or_try_init(|| plan).await.cloned()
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
        version.scan(session, self.places(&version, projection)?, filters, limit).await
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
        if let Some(feature) = hidden_feature(&version.table)? {
            return plan_err!("{}: the table uses {feature}, so it can be read but not written", self.location());
        }
        version.provider.insert_into(session, input, operation).await
    }
}
