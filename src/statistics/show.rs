//! `ndv_stats('t')`, which `SHOW STATS` and `ANALYZE` also print.

use std::sync::{Arc, LazyLock};

use async_trait::async_trait;
use datafusion::arrow::array::{
    ArrayRef, BooleanArray, RecordBatch, StringArray, TimestampMillisecondArray, UInt64Array,
};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use datafusion::catalog::{SchemaProvider, Session, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::{Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_plan::ExecutionPlan;

use super::catalog::{Entry, Listing, Snapshot, StatisticsSession};

static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    let count = |name, nullable| Field::new(name, DataType::UInt64, nullable);
    Arc::new(Schema::new(vec![
        Field::new("column_name", DataType::Utf8, false),
        count("ndv", false),
        count("low", true),
        count("high", true),
        count("nulls", false),
        count("row_count", false),
        Field::new("method", DataType::Utf8, false),
        count("rows_sampled", false),
        Field::new("analyzed_at", DataType::Timestamp(TimeUnit::Millisecond, Some("+00:00".into())), true),
        Field::new("stale", DataType::Boolean, false),
    ]))
});

/// The schema that would hold the table `name`.
fn schema_of(name: &TableReference, session: &dyn Session) -> Option<Arc<dyn SchemaProvider>> {
    let defaults = &session.config_options().catalog;
    let resolved = name.clone().resolve(&defaults.default_catalog, &defaults.default_schema);
    session.catalog_list().catalog(&resolved.catalog)?.schema(&resolved.schema)
}

pub(crate) async fn find_table(name: &TableReference, session: &dyn Session) -> Result<Arc<dyn TableProvider>> {
    let missing = || plan_datafusion_err!("table '{name}' not found");
    schema_of(name, session).ok_or_else(missing)?.table(name.table()).await?.ok_or_else(missing)
}

/// A row for each analysed column in the table's order, and then for each group.
pub(crate) async fn statistics_of(provider: &Arc<dyn TableProvider>, session: &dyn Session) -> Result<RecordBatch> {
    let (context, schema) = (StatisticsSession::of(session)?, provider.schema());
    let Snapshot { table, version, .. } = Snapshot::of(provider, Listing::Fresh, &context).await?;
    table.load(&context).await?;
    let places =
        |entry: &Entry| entry.columns.iter().map(|name| schema.index_of(name).ok()).collect::<Option<Vec<_>>>();
    let mut entries = table.entries();
    entries.retain(|entry| places(entry).is_some());
    entries.sort_by_cached_key(|entry| (entry.columns.len() > 1, places(entry)));
    let counts =
        |pick: fn(&Entry) -> Option<u64>| Arc::new(entries.iter().map(pick).collect::<UInt64Array>()) as ArrayRef;
    let columns = vec![
        Arc::new(StringArray::from_iter_values(entries.iter().map(Entry::name))) as ArrayRef,
        counts(|entry| Some(entry.estimate.ndv)),
        counts(|entry| entry.estimate.low),
        counts(|entry| entry.estimate.high),
        counts(|entry| Some(entry.nulls)),
        counts(|entry| Some(entry.row_count)),
        Arc::new(StringArray::from_iter_values(entries.iter().map(|entry| entry.estimate.method.name()))),
        counts(|entry| Some(entry.rows_sampled)),
        Arc::new(entries.iter().map(Entry::analyzed_at).collect::<TimestampMillisecondArray>().with_timezone_utc()),
        Arc::new(entries.iter().map(|entry| Some(entry.data_version != version)).collect::<BooleanArray>()),
    ];
    Ok(RecordBatch::try_new(Arc::clone(&SCHEMA), columns)?)
}

#[derive(Debug)]
pub(crate) struct NdvStatsFunction;

impl TableFunctionImpl for NdvStatsFunction {
    fn call_with_args(&self, arguments: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        if let [Expr::Literal(name, _)] = arguments.exprs()
            && let Some(Some(name)) = name.try_as_str()
        {
            return Ok(Arc::new(NdvStats(name.to_string())));
        }
        plan_err!("ndv_stats takes a table's name as a string, as in ndv_stats('orders')")
    }
}

#[derive(Debug)]
pub(crate) struct NdvStats(String);

#[async_trait]
impl TableProvider for NdvStats {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&SCHEMA)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let provider = find_named(&self.0, session).await?;
        Ok(MemorySourceConfig::try_new_exec(
            &[vec![statistics_of(&provider, session).await?]],
            self.schema(),
            projection.cloned(),
        )?)
    }
}

/// Reads `name` as SQL would, or else as it stands: `orders.parquet` is a file, not a schema's table.
pub(crate) async fn find_named(name: &str, session: &dyn Session) -> Result<Arc<dyn TableProvider>> {
    match find_table(&TableReference::parse_str(name), session).await {
        Err(error) => find_table(&TableReference::bare(name), session).await.map_err(|_| error),
        found => found,
    }
}

/// Whether a table is registered under `name`, read in either way that [`find_named`] reads it.
pub(crate) fn is_table(name: &str, session: &dyn Session) -> bool {
    let exists =
        |name: &TableReference| schema_of(name, session).is_some_and(|schema| schema.table_exist(name.table()));
    exists(&TableReference::parse_str(name)) || exists(&TableReference::bare(name))
}
