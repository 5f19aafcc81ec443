//! Join ordering: the results are stock DataFusion's, and the plans are good.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::datasource::MemTable;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;
use tpchgen::generators::*;
use tpchgen_arrow::*;

use crate::sql::{lines, run, session};
use crate::watched_store::WatchedStore;

/// Our session and a stock one, over the same tables.
struct Pair {
    ours: SessionContext,
    stock: SessionContext,
}

impl Pair {
    async fn new() -> Self {
        let stock = SessionContext::new();
        run(&stock, "SET datafusion.execution.target_partitions = 3").await;
        Self { ours: session(2000).await, stock }
    }

    fn add(&self, name: &str, batches: Vec<RecordBatch>) {
        let table = Arc::new(MemTable::try_new(batches[0].schema(), vec![batches]).unwrap());
        for context in [&self.ours, &self.stock] {
            context.register_table(name, Arc::clone(&table) as _).unwrap();
        }
    }

    async fn create(&self, name: &str, query: &str) {
        run(&self.stock, &format!("CREATE TABLE {name} AS {query}")).await;
        self.ours.register_table(name, self.stock.table_provider(name).await.unwrap()).unwrap();
    }

    /// Checks the results, and that our planner did not fall back to the stock plan.
    async fn assert_same(&self, sql: &str) {
        let [mut expected, mut actual] = [Vec::new(), Vec::new()];
        let mut schemas = Vec::new();
        for (context, rows) in [(&self.stock, &mut expected), (&self.ours, &mut actual)] {
            let plan = context
                .sql(sql)
                .await
                .unwrap_or_else(|error| panic!("{sql}: {error}"))
                .create_physical_plan()
                .await
                .unwrap();
            schemas.push(plan.schema());
            *rows = lines(&collect(plan, context.task_ctx()).await.unwrap_or_else(|error| panic!("{sql}: {error}")));
            rows.sort();
        }
        assert_eq!(schemas[0], schemas[1], "{sql}");
        assert_eq!(actual, expected, "{sql}");
        let plan = run(&self.ours, &format!("EXPLAIN {sql}")).await;
        assert_eq!(plan.matches("estimated_rows=").count(), plan.matches("JoinExec").count(), "{sql}\n{plan}");
    }
}

fn join_rows(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let own = plan.metrics().filter(|_| plan.name().contains("Join")).and_then(|metrics| metrics.output_rows());
    own.unwrap_or(0) + plan.children().into_iter().map(join_rows).sum::<usize>()
}

async fn rows_joined(context: &SessionContext, sql: &str) -> usize {
    let plan = context.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    collect(Arc::clone(&plan), context.task_ctx()).await.unwrap();
    join_rows(&plan)
}

async fn tpch() -> Pair {
    let (pair, scale) = (Pair::new().await, 0.002);
    pair.add("nation", NationArrow::new(NationGenerator::new(scale, 1, 1)).collect::<Result<_, _>>().unwrap());
    pair.add("region", RegionArrow::new(RegionGenerator::new(scale, 1, 1)).collect::<Result<_, _>>().unwrap());
    pair.add("part", PartArrow::new(PartGenerator::new(scale, 1, 1)).collect::<Result<_, _>>().unwrap());
    pair.add("supplier", SupplierArrow::new(SupplierGenerator::new(scale, 1, 1)).collect::<Result<_, _>>().unwrap());
    pair.add("partsupp", PartSuppArrow::new(PartSuppGenerator::new(scale, 1, 1)).collect::<Result<_, _>>().unwrap());
    pair.add("customer", CustomerArrow::new(CustomerGenerator::new(scale, 1, 1)).collect::<Result<_, _>>().unwrap());
    pair.add("orders", OrderArrow::new(OrderGenerator::new(scale, 1, 1)).collect::<Result<_, _>>().unwrap());
    pair.add("lineitem", LineItemArrow::new(LineItemGenerator::new(scale, 1, 1)).collect::<Result<_, _>>().unwrap());
    pair
}

#[tokio::test]
async fn tpch_gives_stock_results_and_one_plan_for_any_from_order() {
    let pair = tpch().await;
    for query in std::fs::read_to_string(crate::sql::fixture("tpch.sql"))
        .unwrap()
        .split(';')
        .filter(|query| !query.trim().is_empty())
    {
        pair.assert_same(query).await;
    }
    let query = |tables: &str| {
        format!(
            "SELECT n_name, sum(l_extendedprice) FROM {tables} WHERE c_custkey = o_custkey AND l_orderkey = o_orderkey AND l_suppkey = s_suppkey \
             AND c_nationkey = s_nationkey AND s_nationkey = n_nationkey AND n_regionkey = r_regionkey AND r_name LIKE 'AF%' GROUP BY n_name"
        )
    };
    let (good, bad) = (
        query("region, nation, supplier, customer, orders, lineitem"),
        query("lineitem, supplier, customer, nation, orders, region"),
    );
    let ours = rows_joined(&pair.ours, &bad).await;
    assert_eq!(ours, rows_joined(&pair.ours, &good).await);
    assert!(ours * 5 < rows_joined(&pair.stock, &bad).await);
}

#[tokio::test]
async fn an_or_over_several_tables_filters_each_in_any_from_order() {
    let pair = Pair::new().await;
    pair.create("facts", "SELECT v % 100 AS a, v % 97 AS b, v % 89 AS c FROM range(5000) AS r(v)").await;
    pair.create("codes", "SELECT v AS id, nullif(v % 10, 9) AS kind FROM range(100) AS r(v)").await;
    let mut rows = Vec::new();
    for tables in
        ["facts, codes x, codes y, codes z", "codes z, facts, codes y, codes x", "codes y, facts, codes x, codes z"]
    {
        let query = format!(
            "SELECT a, b, c FROM {tables} WHERE a = x.id AND b = y.id AND c = z.id \
             AND ((x.kind = 1 AND y.kind = 1 AND z.kind < 5) OR (x.kind = 2 AND y.kind IS NULL AND z.kind = 7))"
        );
        pair.assert_same(&query).await;
        rows.push(rows_joined(&pair.ours, &query).await);
    }
    // A written order stands where another is only a little better.
    assert!(rows.iter().all(|&each| each.abs_diff(rows[0]) < rows[0] / 20 && each < 1500), "{rows:?}");
}

#[tokio::test]
async fn a_semi_join_moves_to_where_it_costs_least() {
    let pair = Pair::new().await;
    pair.create("facts", "SELECT v % 100 AS a, v % 97 AS b FROM range(5000) AS r(v)").await;
    pair.create("codes", "SELECT v AS id, v % 50 AS kind FROM range(100) AS r(v)").await;
    pair.create("wanted", "SELECT nullif(v % 2, 0) AS kind FROM range(40) AS r(v)").await;
    let query = "SELECT b, id FROM facts JOIN codes ON a = id WHERE kind IN (SELECT kind FROM wanted)";
    pair.assert_same(query).await;
    // Two codes, and their hundred facts.
    assert_eq!(rows_joined(&pair.ours, query).await, 102);
    // Keys of two tables hold it in place.
    pair.assert_same(
        "SELECT b, id FROM facts JOIN codes ON a = id LEFT SEMI JOIN wanted w ON w.kind = b AND w.kind = codes.kind",
    )
    .await;
    pair.assert_same("SELECT b, id FROM wanted w RIGHT SEMI JOIN codes ON w.kind = codes.kind JOIN facts ON a = id")
        .await;
}

/// The estimated and the real rows of the topmost join.
pub async fn estimated_and_real(context: &SessionContext, from: &str) -> (f64, f64) {
    let plan = run(context, &format!("EXPLAIN SELECT 1 FROM {from}")).await;
    let digits = plan.split("estimated_rows=").nth(1).unwrap().split(|letter: char| !letter.is_ascii_digit()).next();
    (digits.unwrap().parse().unwrap(), run(context, &format!("SELECT count(*) FROM {from}")).await.parse().unwrap())
}

#[tokio::test]
async fn estimates_see_skew_overlap_ranges_and_having() {
    let pair = Pair::new().await;
    let orders =
        "SELECT CASE WHEN v % 20 = 0 THEN 0 ELSE v * 7919 % 1500 END AS customer, v % 7 AS shop, v AS day FROM";
    pair.create("orders", &format!("{orders} range(12000) AS r(v)")).await;
    pair.create("tickets", &format!("{orders} range(1900) AS r(v)")).await;
    pair.create("customers", "SELECT v AS id, 'c' || v AS name, v > 0 AS is_member FROM range(1500) AS r(v)").await;
    for from in [
        "orders JOIN tickets USING (customer)",
        "orders JOIN tickets USING (customer, shop)",
        "orders JOIN tickets USING (customer) JOIN customers ON id = orders.customer WHERE is_member",
        "tickets JOIN customers ON name = 'c' || customer WHERE NOT is_member",
        "tickets JOIN customers ON id = customer + 1450",
        "tickets a JOIN tickets b ON a.shop = b.shop AND a.day < b.day AND b.day < a.day + 100",
        "tickets JOIN customers ON day > id + 1500",
        "tickets LEFT ANTI JOIN customers ON id = customer + 750",
        "customers JOIN (SELECT customer FROM tickets GROUP BY customer HAVING max(day) > 1800) ON id = customer",
    ] {
        let (estimated, real) = estimated_and_real(&pair.ours, from).await;
        assert!((0.6..1.6).contains(&(estimated / real)), "{from}: {estimated} for {real}");
    }
    let guests = "SELECT count(*) FROM orders JOIN tickets USING (customer) JOIN customers ON id = orders.customer WHERE is_member";
    assert!(rows_joined(&pair.ours, guests).await < 20_000);
    let analysed =
        run(&pair.ours, "EXPLAIN ANALYZE SELECT 1 FROM customers a JOIN customers b USING (id) WHERE a.id < 9").await;
    assert!(analysed.contains("estimated_rows=9, metrics=[output_rows=9]"), "{analysed}");
}

#[tokio::test]
async fn keys_of_one_table_that_match_together_are_seen_to() {
    let context = session(100_000).await;
    // The sales of the coupons' items are the very ones in the regions' shops.
    let tables = "CREATE TABLE sales AS SELECT value % 100 AS item, value % 100 + 1000 AS shop FROM range(10000); \
                  CREATE TABLE coupons AS SELECT value % 10 AS item FROM range(50); \
                  CREATE TABLE regions AS SELECT value % 10 + 1000 AS shop FROM range(30)";
    run(&context, &format!("{tables}; ANALYZE sales")).await;
    let (estimated, real) =
        estimated_and_real(&context, "sales JOIN coupons USING (item) JOIN regions USING (shop)").await;
    assert_eq!(real, 15_000.0);
    crate::sql::assert_near(estimated, real, 1.1);
}

#[tokio::test]
async fn a_frequent_key_of_a_large_sorted_table_is_seen() {
    let (context, folder) = (session(640_000).await, tempfile::tempdir().unwrap());
    // A twentieth of the rows have the key 0, and every other key has 500.
    let rows = crate::sql::series("greatest(v - 300000, 0) / 500 AS k", 6_000_000).await;
    let bytes = crate::sql::parquet_bytes(&rows, Default::default());
    let sorted = crate::sql::write(&folder.path().join("sorted.parquet"), bytes);
    run(&context, &format!("CREATE TABLE few AS SELECT value * 1000 AS k FROM range(12); ANALYZE {sorted}")).await;
    let (estimated, real) = estimated_and_real(&context, &format!("{sorted} JOIN few USING (k)")).await;
    assert_eq!(real, 306_000.0);
    crate::sql::assert_near(estimated, real, 1.3);
}

#[tokio::test]
async fn a_dynamic_filter_on_a_key_reaches_both_sides_of_the_join_beneath() {
    let (context, folder) = (session(2000).await, tempfile::tempdir().unwrap());
    for (name, rows) in [("a", 5000), ("b", 4000), ("few", 3)] {
        let path = folder.path().join(format!("{name}.parquet"));
        let copy = format!("COPY (SELECT value AS {name}_id FROM range({rows})) TO '{}'", path.display());
        run(&context, &format!("{copy}; CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION '{}'", path.display()))
            .await;
    }
    // The grouping keeps the two joins apart.
    let query =
        "SELECT * FROM few JOIN (SELECT a_id, count(*) FROM a JOIN b ON a_id = b_id GROUP BY a_id) ON a_id = few_id";
    let plan = run(&context, &format!("EXPLAIN {query}")).await;
    let filters_of =
        |file: &str| plan.lines().find(|line| line.contains(file)).unwrap().matches("DynamicFilter").count();
    assert_eq!(["/a.parquet", "/b.parquet"].map(filters_of), [2, 1], "{plan}");
    assert_eq!(run(&context, &format!("{query} ORDER BY 1")).await, "0 0 1\n1 1 1\n2 2 1");
}

#[tokio::test]
async fn a_selective_inner_join_passes_outer_and_anti_joins() {
    let pair = Pair::new().await;
    pair.create("a", "SELECT v AS id, v % 100 AS kind FROM range(1500) AS r(v)").await;
    pair.create("b", "SELECT v / 2 AS id, v AS note FROM range(1000) AS r(v)").await;
    pair.create("c", "SELECT 7 AS kind").await;
    for joined in [
        "a LEFT JOIN b ON a.id = b.id",
        "b RIGHT JOIN a ON a.id = b.id AND note > kind",
        "a LEFT ANTI JOIN b ON a.id = b.id",
    ] {
        let query = format!("SELECT * FROM {joined} JOIN (SELECT kind FROM c) c ON a.kind = c.kind + 0");
        pair.assert_same(&query).await;
        assert!(rows_joined(&pair.ours, &query).await <= 35, "{query}");
    }
    // Conditions on the padded side must see its nulls.
    pair.assert_same(
        "SELECT * FROM a LEFT JOIN b ON a.id = b.id JOIN c ON a.kind = c.kind WHERE note IS NULL OR a.id < 9",
    )
    .await;
    pair.assert_same("SELECT * FROM a LEFT JOIN b ON a.id = b.id JOIN c ON coalesce(note, 7) = c.kind").await;
}

#[tokio::test]
async fn a_scan_that_joins_leave_few_rows_of_filters_in_the_decoder() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(2000).await);
    let rows = crate::sql::series("v % 1000 AS k, v AS a, v AS b, v AS c", 200_000).await;
    let table =
        crate::sql::write(&folder.path().join("t.parquet"), crate::sql::parquet_bytes(&rows, Default::default()));
    run(&context, "CREATE TABLE d AS SELECT v AS id, v * 7 % 1000 AS rank FROM range(1000) AS r(v)").await;
    let is_pushed = async |ranks: u32| {
        let plan = run(
            &context,
            &format!("EXPLAIN ANALYZE SELECT sum(a + b + c) FROM {table} JOIN d ON k = id WHERE rank < {ranks}"),
        )
        .await;
        !plan.contains("pushdown_rows_pruned=0")
    };
    assert_eq!([is_pushed(5).await, is_pushed(500).await], [true, false]);
    let reads_most = format!("SELECT sum(c) FROM {table} JOIN d ON k = id WHERE rank < 5 AND a > 9 AND b > 9");
    assert!(run(&context, &format!("EXPLAIN ANALYZE {reads_most}")).await.contains("pushdown_rows_pruned=0"));
    let runs = crate::sql::series("v % 1000 AS k, v / 9000 AS a, v / 8000 AS b, v / 7000 AS c", 200_000).await;
    let runs =
        crate::sql::write(&folder.path().join("runs.parquet"), crate::sql::parquet_bytes(&runs, Default::default()));
    let reads_runs = format!("SELECT sum(a + b + c) FROM {runs} JOIN d ON k = id WHERE rank < 5");
    assert!(run(&context, &format!("EXPLAIN ANALYZE {reads_runs}")).await.contains("pushdown_rows_pruned=0"));
    WatchedStore::register(&context).add("t.parquet", crate::sql::parquet_bytes(&rows, Default::default())).await;
    let is_remote = "SELECT sum(a + b + c) FROM 'mem://data/t.parquet' JOIN d ON k = id WHERE rank < 5";
    assert!(run(&context, &format!("EXPLAIN ANALYZE {is_remote}")).await.contains("pushdown_rows_pruned=0"));
    run(&context, "SET datafusion.execution.parquet.pushdown_filters = false").await;
    assert!(!is_pushed(5).await);
}

#[tokio::test]
async fn sixty_tables_are_ordered() {
    let pair = Pair::new().await;
    pair.create("t", "SELECT v AS a, (v + 1) % 10 AS b FROM range(10) AS r(v)").await;
    let joins: String = (1..60).map(|table| format!(" JOIN t AS t{table} ON t{}.b = t{table}.a", table / 2)).collect();
    let query = format!("SELECT t0.a, t59.a FROM t AS t0 {joins}");
    // Unoptimised DataFusion needs a deep stack for this plan.
    let runtime = tokio::runtime::Builder::new_multi_thread().thread_stack_size(64 << 20).build().unwrap();
    runtime.spawn(async move { pair.assert_same(&query).await }).await.unwrap();
    runtime.shutdown_background();
}

#[tokio::test]
async fn with_everything_off_the_plan_is_stock() {
    let pair = Pair::new().await;
    pair.create("t", "SELECT v FROM range(100) AS r(v)").await;
    let explain = "EXPLAIN SELECT * FROM t AS a, t AS b, t AS c WHERE a.v = b.v AND b.v = c.v AND c.v < 3";
    for setting in ["auto_analyze", "join_reordering"] {
        let ours = run(&pair.ours, &format!("SET ndv.auto_analyze = true; SET ndv.{setting} = false; {explain}")).await;
        assert_eq!(ours, run(&pair.stock, explain).await);
    }
}
