//! Finding out from a provider's scan how its rows can be reached.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{ArrowSource, FileScanConfig, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::empty::EmptyExec;

use crate::source::ipc::IpcFiles;
use crate::source::memory::in_memory;
use crate::source::parquet::{Footers, ParquetTable};
use crate::source::store::{DataFile, Fetcher};
use crate::source::stream::Planned;
use crate::source::text::Declared;
use crate::source::{Table, text};

/// A scan of all of a table's columns. Making one lists the files and reads none.
#[derive(Debug, Clone)]
pub(crate) struct Access {
    pub scan: Arc<dyn ExecutionPlan>,
}

enum Route<'a> {
    Parquet(&'a FileScanConfig),
    Text(&'a FileScanConfig, Box<Declared>),
    Ipc(&'a FileScanConfig),
    Memory(Vec<RecordBatch>),
    Stream,
}

impl Access {
    /// `filters` are those that the provider applies exactly, such as on partition columns.
    pub async fn new(provider: &dyn TableProvider, filters: &[Expr], session: &dyn Session) -> Result<Self> {
        // Collecting DataFusion's own statistics would read every footer.
        let state = with_changed_config(session, |config| config.execution.collect_statistics = false);
        let session = state.as_ref().map_or(session, |state| state);
        Ok(Self { scan: provider.scan(session, None, filters, None).await? })
    }

    /// The files of `scan`, a scan of `table`, with all of their columns. It lists nothing.
    pub async fn of_listed(table: &ListingTable, scan: &Self, session: &dyn Session) -> Result<Self> {
        let Some(files) = scan.files() else { return Ok(Self { scan: Arc::new(EmptyExec::new(table.schema())) }) };
        let format = &table.options().format;
        let source = format.file_source(files.file_source.table_schema().clone());
        let config = FileScanConfigBuilder::new(files.object_store_url.clone(), source)
            .with_file_groups(files.file_groups.clone())
            .with_expr_adapter(files.expr_adapter_factory.clone());
        Ok(Self { scan: format.create_physical_plan(session, config.build()).await? })
    }

    /// The scan's files, if it reads files.
    pub fn files(&self) -> Option<&FileScanConfig> {
        self.scan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
    }

    /// The scan's batches, if it reads memory.
    pub fn batches(&self) -> Option<Vec<RecordBatch>> {
        if self.scan.is::<EmptyExec>() {
            return Some(Vec::new());
        }
        let source = self.scan.downcast_ref::<DataSourceExec>()?.data_source();
        let memory = source.downcast_ref::<MemorySourceConfig>()?;
        (source.fetch().is_none() && memory.original_schema() == self.scan.schema())
            .then(|| memory.partitions().concat())
    }

    fn route(&self) -> Route<'_> {
        if let Some(batches) = self.batches() {
            return Route::Memory(batches);
        }
        let Some(files) = self.files().filter(|files| is_plain(files)) else { return Route::Stream };
        if let Some(parquet) = files.file_source.downcast_ref::<ParquetSource>() {
            let options = parquet.table_parquet_options();
            let encrypted = options.crypto.file_decryption.is_some() || options.crypto.factory_id.is_some();
            return if encrypted || options.global.coerce_int96.is_some() {
                Route::Stream
            } else {
                Route::Parquet(files)
            };
        }
        if files.file_source.is::<ArrowSource>() && files.file_source.file_type() == "arrow" {
            return Route::Ipc(files);
        }
        Declared::of(files).map_or(Route::Stream, |format| Route::Text(files, Box::new(format)))
    }

    /// Whether the table can be sampled without reading all of it.
    pub fn is_cheap(&self) -> bool {
        !matches!(self.route(), Route::Stream)
    }

    /// Reads the footers, or what stands for them. Row groups that `filter` rules out are left out.
    pub async fn open(
        &self,
        context: &Arc<TaskContext>,
        filter: Option<&Arc<dyn PhysicalExpr>>,
        all_footers_up_to: u64,
    ) -> Result<Table> {
        let (schema, runtime) = (self.scan.schema(), context.runtime_env());
        let planned = Planned { plan: Arc::clone(&self.scan), context: Arc::clone(context) };
        let listed = |config: &FileScanConfig| {
            let files = config.file_groups.iter().flat_map(|group| group.iter());
            let keys = config.table_partition_cols().iter().map(|field| field.name().clone());
            let mut files: Vec<_> = files
                .map(|file| DataFile {
                    object: file.object_meta.clone(),
                    partition_values: keys.clone().zip(file.partition_values.clone()).collect(),
                    prefers_stored: false,
                })
                .collect();
            // How files are grouped depends on the number of threads; the sample must not.
            files.sort_by(|a, b| a.object.location.cmp(&b.object.location));
            runtime
                .object_store(&config.object_store_url)
                .map(|store| (Fetcher::new(store, config.object_store_url.clone()), files))
        };
        match self.route() {
            Route::Parquet(config) => {
                let (fetcher, files) = listed(config)?;
                let footers = Footers::read(fetcher, files, &runtime, all_footers_up_to).await?;
                ParquetTable::open(footers, schema, filter).await
            }
            Route::Text(config, format) => {
                let (fetcher, files) = listed(config)?;
                text::open(fetcher, files, schema, Arc::new(format.streamed_by(planned))).await
            }
            Route::Ipc(config) => {
                let (fetcher, files) = listed(config)?;
                Ok(IpcFiles::open(fetcher, files).await?.into_table(schema))
            }
            Route::Memory(batches) => Ok(in_memory(schema, batches)),
            Route::Stream => Ok(planned.into_table()),
        }
    }
}

/// A copy of `session` with other settings. `None` for a kind of session that cannot be copied.
pub(crate) fn with_changed_config(
    session: &dyn Session,
    change: impl FnOnce(&mut ConfigOptions),
) -> Option<SessionState> {
    let mut state = session.as_any().downcast_ref::<SessionState>()?.clone();
    change(state.config_mut().options_mut());
    Some(state)
}

/// Whether the scan returns the files' rows as they are, so that reading them directly is the same.
fn is_plain(config: &FileScanConfig) -> bool {
    let source = &config.file_source;
    let table = source.table_schema();
    let is_identity = |(index, projected): (usize, &datafusion::physical_expr::projection::ProjectionExpr)| {
        projected.expr.downcast_ref::<Column>().is_some_and(|column| column.index() == index)
    };
    let mut files = config.file_groups.iter().flat_map(|group| group.iter());
    config.limit.is_none()
        && config.expr_adapter_factory.is_none()
        && !config.file_compression_type.is_compressed()
        && source.filter().is_none()
        && table.virtual_columns().is_empty()
        && source.projection().is_none_or(|all| {
            all.iter().count() == table.table_schema().fields().len() && all.iter().enumerate().all(is_identity)
        })
        && files.all(|file| file.range.is_none() && file.extensions.is_empty())
}
