//! Estimates through `unnest` and unions, and joins with a side of unknown size.

use datafusion::prelude::SessionContext;

use crate::joins::estimated_and_real;
use crate::sql::{assert_near, parquet_bytes, run, scattered, series, session, write};

#[tokio::test]
async fn estimates_go_through_unnest() {
    let (context, folder) = (session(20_000).await, tempfile::tempdir().unwrap());
    let first = scattered(3000);
    let columns = format!(
        "v AS id, CASE WHEN v % 10 > 0 THEN range({first}, {first} + v % 40) END AS items, named_struct('x', v % 50) AS info"
    );
    let baskets = parquet_bytes(&series(&columns, 10_000).await, Default::default());
    let baskets = write(&folder.path().join("baskets.parquet"), baskets);
    run(&context, "CREATE TABLE products AS SELECT value AS item, value % 50 AS shelf FROM range(3040)").await;
    for bought in [
        format!("SELECT unnest(items) AS item FROM {baskets}"),
        format!("SELECT unnest(items) AS item FROM {baskets} WHERE cardinality(items) > 35"),
        format!("SELECT id AS item, unnest(items) AS other FROM {baskets}"),
        format!(
            "SELECT unnest(items) AS item, unnest(range(30)) AS other FROM {baskets} WHERE cardinality(items) > 28"
        ),
        format!("SELECT unnest(items) AS item FROM {baskets} JOIN products ON id = item"),
        format!(
            "SELECT unnest(items) AS item FROM (SELECT items FROM {baskets} UNION ALL SELECT items FROM {baskets})"
        ),
        "SELECT item, unnest([1, 2, 3, 4, 5]) AS other FROM products".to_string(),
        "SELECT unnest(range(1000)) AS item".to_string(),
    ] {
        let (estimated, real) = estimated_and_real(&context, &format!("products JOIN ({bought}) b USING (item)")).await;
        assert!((0.6..1.6).contains(&(estimated / real)), "{bought}: {estimated} for {real}");
    }
}

#[tokio::test]
async fn estimates_see_every_branch_of_a_union() {
    let context = session(20_000).await;
    let tables = format!(
        "CREATE TABLE today AS SELECT value % 5 AS account FROM range(50); \
         CREATE TABLE history AS SELECT {} AS account FROM range(60000) AS r(v); \
         CREATE TABLE accounts AS SELECT value AS account, value * 7919 % 100 AS segment FROM range(20000)",
        scattered(20_000)
    );
    run(&context, &format!("{tables}; ANALYZE history; ANALYZE accounts")).await;
    for (first, second) in [("today", "history"), ("history", "today"), ("history", "history")] {
        let sales = format!("(SELECT * FROM {first} UNION ALL SELECT * FROM {second}) sales");
        let (estimated, real) =
            estimated_and_real(&context, &format!("accounts JOIN {sales} USING (account) WHERE segment = 7")).await;
        assert_near(estimated, real, 1.5);
    }
}

#[tokio::test]
async fn a_join_with_a_side_of_unknown_size_keeps_stocks_build_side() {
    let (ours, stock, folder) = (session(2000).await, SessionContext::new(), tempfile::tempdir().unwrap());
    let rows: String = (0..100).map(|id| format!("{id}\n")).collect();
    let few = write(&folder.path().join("few.csv"), format!("id\n{rows}"));
    for context in [&ours, &stock] {
        let create = format!("CREATE EXTERNAL TABLE few STORED AS CSV LOCATION {few}");
        run(context, &format!("SET datafusion.execution.target_partitions = 3; {create}")).await;
    }
    run(&ours, "ANALYZE few").await;
    for unknown in ["range(9) AS r(n)", "(SELECT unnest(ids) AS n FROM (SELECT array_agg(id) AS ids FROM few)) r"] {
        for known in ["few", "(SELECT a.id FROM few a JOIN few b USING (id)) pairs"] {
            let explain = format!("EXPLAIN SELECT count(*) FROM {unknown} JOIN {known} ON n = id");
            let top_join = |plan: String| {
                let line = plan.lines().find(|line| line.contains("HashJoinExec")).unwrap();
                line.trim().split(", projection").next().unwrap().to_string()
            };
            assert_eq!(top_join(run(&ours, &explain).await), top_join(run(&stock, &explain).await), "{explain}");
        }
    }
}
