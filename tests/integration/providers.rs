//! A host's own providers: seen through, offering blocks, or only counting their rows.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, Statistics};
use datafusion::datasource::MemTable;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::{FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_expr::projection::ProjectionExpr;
use datafusion::physical_expr_adapter::{PhysicalExprAdapter, PhysicalExprAdapterFactory};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::prelude::SessionContext;
use datafusion_ndv::{BlockProvider, with_blocks};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::sql::{assert_near, bounds, failure, numbers, parquet_bytes, run, scattered, series, session, small_pages};
use crate::watched_store::WatchedStore;

type Plan = Arc<dyn ExecutionPlan>;

/// A provider whose scan is whatever `plan` makes.
struct Hosted {
    schema: SchemaRef,
    plan: Box<dyn Fn() -> BoxFuture<'static, Result<Plan>> + Send + Sync>,
    rows: Option<usize>,
}

impl std::fmt::Debug for Hosted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Hosted")
    }
}

#[async_trait]
impl TableProvider for Hosted {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn statistics(&self) -> Option<Statistics> {
        Some(Statistics::new_unknown(&self.schema).with_num_rows(Precision::Inexact(self.rows?)))
    }

    async fn scan(&self, _: &dyn Session, columns: Option<&Vec<usize>>, _: &[Expr], _: Option<usize>) -> Result<Plan> {
        let plan = (self.plan)().await?;
        let Some(columns) = columns else { return Ok(plan) };
        let name = |place: usize| self.schema.field(place).name();
        let column = |&place: &usize| ProjectionExpr::new(Arc::new(Column::new(name(place), place)), name(place));
        Ok(Arc::new(ProjectionExec::try_new(columns.iter().map(column), plan)?))
    }
}

/// Registers `name`, whose scan is the plan of `sql` in `inner`.
async fn host(context: &SessionContext, name: &str, inner: &SessionContext, sql: &str, rows: Option<usize>) {
    let (inner, sql) = (inner.clone(), sql.to_string());
    let plan = move || {
        let (inner, sql) = (inner.clone(), sql.clone());
        async move { inner.sql(&sql).await?.create_physical_plan().await }.boxed()
    };
    let schema = plan().await.unwrap().schema();
    context.deregister_table(name).unwrap();
    context.register_table(name, Arc::new(Hosted { schema, plan: Box::new(plan), rows })).unwrap();
}

/// A session of ours, and a stock one on the same store with the tables `a`, `b`, `text` and `memory`.
async fn sessions() -> (SessionContext, SessionContext, Arc<WatchedStore>) {
    let context = session(6400).await;
    let store = WatchedStore::register(&context);
    let inner = SessionContext::new_with_config_rt(Default::default(), context.runtime_env());
    for (name, first) in [("a", 0), ("b", 100_000)] {
        let rows = series(&format!("v + {first} AS id, {} AS x, v % 3 AS g", scattered(900)), 100_000).await;
        store
            .add(&format!("{name}/0.parquet"), parquet_bytes(&rows, small_pages(25_000).set_dictionary_enabled(false)))
            .await;
        run(&inner, &format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION 'mem://data/{name}/'")).await;
    }
    let more = "COPY a TO 'mem://data/text.csv'; CREATE EXTERNAL TABLE text STORED AS CSV LOCATION 'mem://data/text.csv'; \
                CREATE TABLE memory AS SELECT id + 500000 AS id, x, g FROM a WHERE id < 20000";
    run(&inner, more).await;
    run(&context, "SET ndv.inspect_providers = true").await;
    (context, inner, store)
}

async fn is_sampled(context: &SessionContext, query: &str) -> bool {
    run(context, &format!("EXPLAIN {query}")).await.contains("SampledScanExec")
}

#[tokio::test]
async fn files_and_memory_are_sampled_behind_projections_and_unions() {
    let (context, inner, store) = sessions().await;
    for sql in [
        "SELECT * FROM a",
        "SELECT g, x AS id, id AS x FROM a",
        "SELECT id * 2 AS id, 'x' || (x % 50) AS x, 7 AS g FROM a",
        "SELECT * FROM a UNION ALL SELECT * FROM b",
        "SELECT id, x, g FROM a UNION ALL SELECT id, 1000 AS x, g FROM b UNION ALL SELECT * FROM memory",
        "SELECT x, id + 1 AS id, g FROM text",
    ] {
        host(&context, "t", &inner, sql, None).await;
        for (column, filter) in [("id", ""), ("x", ""), ("x", "WHERE id < 60000 AND g > 0")] {
            let exact = numbers(&context, &format!("SELECT count(DISTINCT {column}) FROM t {filter}")).await[0];
            let whole_scan = store.take_traffic().1;
            assert_near(bounds(&context, column, &format!("t {filter}")).await.0, exact, 1.3);
            assert!(column != "id" || store.take_traffic().1 < whole_scan / 2, "{sql}");
            assert!(
                is_sampled(&context, &format!("SELECT approx_ndv_sampled({column}) FROM t {filter}")).await,
                "{sql}"
            );
            store.take_traffic();
        }
        let groups = |count: &str| format!("SELECT g, {count} > 0 FROM t GROUP BY g ORDER BY g");
        assert_eq!(run(&context, &groups("approx_ndv_sampled(x)")).await, run(&context, &groups("count(x)")).await);
        let all = run(&context, "SELECT count(DISTINCT id), count(DISTINCT x) FROM t").await;
        let exactly = "SET ndv.max_error = 0; SELECT approx_ndv_sampled(id), approx_ndv_sampled(x) FROM t";
        assert_eq!(run(&context, exactly).await, all, "{sql}");
        run(&context, "SET ndv.max_error = 'none'").await;
    }
    run(&context, "SET ndv.inspect_providers = false").await;
    assert!(!is_sampled(&context, "SELECT approx_ndv_sampled(x) FROM t").await);
}

#[tokio::test]
async fn groups_are_sampled_across_files_memory_and_constants() {
    let (context, inner, _store) = sessions().await;
    let small_batches = "SET datafusion.execution.batch_size = 50; \
                         CREATE TABLE pieces AS SELECT value + 500000 AS id, value % 2 + 2 AS g FROM range(60000)";
    run(&inner, small_batches).await;
    for sql in [
        "SELECT id, CAST(g AS BIGINT) AS g, 1 AS k FROM a UNION ALL SELECT id, g, 2 AS k FROM pieces",
        "SELECT 7 AS k, id, g FROM a",
        "SELECT 7 AS k, id, 8 AS g FROM a",
    ] {
        host(&context, "t", &inner, sql, None).await;
        let query = |shown: &str| format!("SELECT {shown} FROM t GROUP BY k, g ORDER BY k, g");
        assert!(is_sampled(&context, &query("approx_ndv_sampled(id)")).await, "{sql}");
        let keys = |count: &str| query(&format!("k, g, {count} > 0"));
        assert_eq!(run(&context, &keys("approx_ndv_sampled(id)")).await, run(&context, &keys("count(id)")).await);
        let exact = run(&context, &query("count(DISTINCT id)")).await;
        for (estimate, exact) in run(&context, &query("approx_ndv_sampled(id)")).await.lines().zip(exact.lines()) {
            assert_near(estimate.parse().unwrap(), exact.parse().unwrap(), 1.2);
        }
    }
}

#[tokio::test]
async fn nothing_is_read_around_a_plan_that_removes_or_changes_rows() {
    let (context, inner, _store) = sessions().await;
    for (pushdown, sql, values) in [
        (false, "SELECT * FROM a WHERE x < 10", "10"),
        (true, "SELECT * FROM a WHERE x < 10", "10"),
        (false, "SELECT id AS x FROM a LIMIT 10", "10"),
        (false, "SELECT id AS x FROM memory LIMIT 10", "10"),
        (false, "SELECT x FROM a WHERE x < 5 UNION ALL SELECT g + 100 FROM b", "8"),
        (false, "SELECT CAST(random() * 2 AS INT) AS x FROM a", "2"),
        (false, "SELECT input_file_name() AS x FROM a", "1"),
    ] {
        run(&inner, &format!("SET datafusion.execution.parquet.pushdown_filters = {pushdown}")).await;
        host(&context, "t", &inner, sql, None).await;
        assert!(!is_sampled(&context, "SELECT approx_ndv_sampled(x) FROM t").await, "{sql}");
        assert_eq!(run(&context, "SELECT approx_ndv_sampled(x) FROM t").await, values, "{sql}");
        assert_eq!(run(&context, "ANALYZE t (x); SELECT ndv FROM ndv_stats('t')").await, values, "{sql}");
    }
}

#[tokio::test]
async fn a_hosts_table_gets_statistics_that_go_stale_with_its_files() {
    let (context, inner, store) = sessions().await;
    host(&context, "t", &inner, "SELECT id, x FROM a", None).await;
    host(&context, "u", &inner, "SELECT id FROM memory", None).await;
    let join = "EXPLAIN SELECT count(*) FROM t JOIN u ON t.x + 500000 = u.id JOIN t AS s ON s.id = t.id";
    assert!(run(&context, &format!("ANALYZE t (id); {join}")).await.contains("estimated_rows="));
    store.take_traffic();
    run(&context, join).await;
    assert_eq!(store.take_traffic().0, 0);
    let stale =
        "SELECT bool_or(stale) FROM ndv_stats('t') UNION ALL SELECT bool_or(stale) FROM ndv_stats('u') ORDER BY 1";
    assert_eq!(run(&context, stale).await, "false\nfalse");
    run(&inner, "INSERT INTO a VALUES (-1, -1, -1); INSERT INTO memory VALUES (-1, -1, -1)").await;
    assert_eq!(run(&context, stale).await, "true\ntrue");
}

/// Older files call `x` `old_x`, and have no `g`.
#[derive(Debug)]
struct Renaming(SchemaRef);

impl PhysicalExprAdapterFactory for Renaming {
    fn create(&self, _: SchemaRef, physical: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        Ok(Arc::new(Self(physical)))
    }
}

impl PhysicalExprAdapter for Renaming {
    fn rewrite(&self, expr: Arc<dyn PhysicalExpr>) -> Result<Arc<dyn PhysicalExpr>> {
        let adapt = |node: Arc<dyn PhysicalExpr>| {
            let Some(column) = node.downcast_ref::<Column>() else { return Ok(Transformed::no(node)) };
            let names = [column.name().to_string(), format!("old_{}", column.name())];
            let found = names.iter().find_map(|name| Column::new_with_schema(name, &self.0).ok());
            Ok(Transformed::yes(found.map_or_else(|| lit(-1_i64), |column| Arc::new(column))))
        };
        expr.transform_up(adapt).data()
    }
}

#[tokio::test]
async fn a_schema_adapter_is_honoured_and_files_without_times_are_dated() {
    let context = session(3200).await;
    let store = WatchedStore::register(&context);
    let plain = || small_pages(10_000).set_dictionary_enabled(false);
    let old = async |values| parquet_bytes(&series(&format!("v % {values} + 1000 AS old_x"), 40_000).await, plain());
    let files =
        [("old", old(70).await), ("new", parquet_bytes(&series("v % 2 AS g, v % 30 AS x", 40_000).await, plain()))];
    let schema = Arc::new(Schema::new(["x", "g"].map(|name| Field::new(name, DataType::Int64, true)).to_vec()));
    let mut scan = FileScanConfigBuilder::new(
        ObjectStoreUrl::parse("mem://data").unwrap(),
        Arc::new(ParquetSource::new(Arc::clone(&schema))),
    )
    .with_expr_adapter(Some(Arc::new(Renaming(Arc::clone(&schema)))));
    for (name, bytes) in files {
        scan = scan.with_file(PartitionedFile::new(name, bytes.len() as u64));
        store.add(name, bytes).await;
    }
    let scan = scan.build();
    let plan = move || std::future::ready(Ok(DataSourceExec::from_data_source(scan.clone()) as Plan)).boxed();
    context.register_table("t", Arc::new(Hosted { schema, plan: Box::new(plan), rows: None })).unwrap();
    let counts =
        "SELECT approx_ndv_sampled(x), approx_ndv_sampled(g), approx_ndv_sampled(x) FILTER (WHERE g < 0) FROM t";
    run(&context, "SET ndv.inspect_providers = true; ANALYZE t").await;
    assert!(is_sampled(&context, counts).await);
    assert_eq!(run(&context, counts).await, "100 3 70");
    store.add("old", old(60).await).await;
    assert_eq!(run(&context, counts).await, "90 3 60");
    assert_eq!(run(&context, "SELECT DISTINCT stale FROM ndv_stats('t')").await, "true");
}

#[tokio::test]
async fn a_reported_row_count_is_enough_to_order_joins() {
    let (context, inner, store) = sessions().await;
    run(&context, "SET ndv.inspect_providers = false; CREATE TABLE few AS VALUES (1), (2)").await;
    let join = "EXPLAIN SELECT count(*) FROM t JOIN t AS s USING (id) JOIN few ON column1 = s.id";
    host(&context, "t", &inner, "SELECT * FROM a", None).await;
    assert!(!run(&context, join).await.contains("estimated_rows="));
    host(&context, "t", &inner, "SELECT * FROM a", Some(100_000)).await;
    store.take_traffic();
    assert_eq!(run(&context, join).await.matches("estimated_rows=2\n").count(), 2);
    assert_eq!(store.take_traffic().0, 0);
}

/// Position `p` holds the row `(p, p % 500)`, unless `p` is not a multiple of `step`.
#[derive(Debug, Default)]
struct Numbers {
    step: u64,
    version: AtomicU64,
    scans: AtomicU64,
    rows_read: AtomicU64,
    ignores_columns: bool,
}

const POSITIONS: u64 = 300_000;

impl Numbers {
    fn rows(&self, positions: Range<u64>) -> RecordBatch {
        let column = |modulus: u64| {
            let held = positions.clone().filter(|position| position % self.step == 0);
            Arc::new(Int64Array::from_iter_values(held.map(|position| (position % modulus) as i64))) as ArrayRef
        };
        RecordBatch::try_from_iter_with_nullable([("id", column(u64::MAX), true), ("x", column(500), true)]).unwrap()
    }
}

#[async_trait]
impl TableProvider for Numbers {
    fn schema(&self) -> SchemaRef {
        self.rows(0..0).schema()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        session: &dyn Session,
        columns: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Plan> {
        self.scans.fetch_add(1, Relaxed);
        MemTable::try_new(self.schema(), vec![vec![self.rows(0..POSITIONS)]])?.scan(session, columns, &[], None).await
    }
}

#[async_trait]
impl BlockProvider for Numbers {
    async fn row_count(&self) -> Result<u64> {
        Ok(POSITIONS / self.step)
    }

    async fn version(&self) -> Result<String> {
        Ok(self.version.load(Relaxed).to_string())
    }

    async fn read_block(&self, positions: Range<u64>, columns: &[usize]) -> Result<Vec<RecordBatch>> {
        let rows = self.rows(positions);
        self.rows_read.fetch_add(rows.num_rows() as u64, Relaxed);
        Ok(vec![if self.ignores_columns { rows } else { rows.project(columns)? }])
    }

    async fn position_count(&self) -> Result<u64> {
        Ok(POSITIONS)
    }
}

#[tokio::test]
async fn a_provider_that_offers_blocks_is_never_scanned_for_its_counts() {
    for (step, values) in [(1, 500.0), (2, 250.0)] {
        let (context, table) = (session(6400).await, Arc::new(Numbers { step, ..Default::default() }));
        context.register_table("t", with_blocks(Arc::clone(&table) as _)).unwrap();
        let estimates = numbers(&context, "SELECT approx_ndv_sampled(id), approx_ndv_sampled(x) FROM t").await;
        assert_near(estimates[0], (POSITIONS / step) as f64, 1.1);
        assert_near(estimates[1], values, 1.1);
        assert!(table.rows_read.load(Relaxed) < 10_000);
        let shown = "SELECT DISTINCT row_count, nulls, stale FROM ndv_stats('t')";
        assert_eq!(run(&context, &format!("ANALYZE t; {shown}")).await, format!("{} 0 false", POSITIONS / step));
        table.version.fetch_add(1, Relaxed);
        assert!(run(&context, shown).await.ends_with("true"));
        assert_eq!(
            numbers(&context, "SET ndv.max_error = 0; SELECT approx_ndv_sampled(id) FROM t").await,
            [(POSITIONS / step) as f64]
        );
        assert_eq!(table.scans.load(Relaxed), 0);
        assert!(run(&context, "EXPLAIN SELECT * FROM t JOIN t AS s USING (id)").await.contains("estimated_rows="));
    }
}

#[tokio::test]
async fn sparse_blocks_are_scanned_and_wrong_ones_refused() {
    let context = session(6400).await;
    context.register_table("sparse", with_blocks(Arc::new(Numbers { step: 100, ..Default::default() }))).unwrap();
    assert!(!is_sampled(&context, "SELECT approx_ndv_sampled(x) FROM sparse").await);
    assert_eq!(run(&context, "ANALYZE sparse; SELECT ndv FROM ndv_stats('sparse')").await, "3000\n5");
    let wrong = Numbers { step: 1, ignores_columns: true, ..Default::default() };
    context.register_table("wrong", with_blocks(Arc::new(wrong))).unwrap();
    assert!(
        failure(&context, "SELECT approx_ndv_sampled(x) FROM wrong")
            .await
            .contains("read_block did not return the columns [1]")
    );
}
