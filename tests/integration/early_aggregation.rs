//! Aggregating before joining: it is chosen where it pays, and gives stock DataFusion's results.

use datafusion::prelude::SessionContext;

use crate::sql::{batches, lines, parquet_bytes, run, series, session, write};

/// 30,000 sales and 3,000 visits of 100 shops, which join to 900,000 rows. Some keys are null or unmatched.
async fn shops() -> [SessionContext; 2] {
    let contexts = [session(640_000).await, SessionContext::new()];
    let tables = "CREATE TABLE sales AS SELECT nullif(v % 101, 7) AS shop, v AS id, nullif(v % 13, 0) AS units, \
        CAST(v % 997 AS DECIMAL(9, 2)) / 7 AS price, CAST(v % 8 AS DOUBLE) / 4 AS weight FROM range(30000) AS r(v); \
        CREATE TABLE visits AS SELECT v % 100 + 3 AS shop, v % 3 AS door FROM range(3000) AS r(v); \
        CREATE TABLE shops AS SELECT v AS shop, 'town ' || (v % 7) AS town FROM range(110) AS r(v)";
    for context in &contexts {
        run(context, tables).await;
    }
    contexts
}

async fn is_merged(context: &SessionContext, sql: &str) -> bool {
    let plan = run(context, &format!("EXPLAIN {sql}")).await;
    let lines: Vec<_> = plan.lines().collect();
    lines.windows(2).any(|pair| pair[0].contains("estimated_rows=") && pair[1].contains("AggregateExec"))
}

async fn assert_same(contexts: &[SessionContext; 2], sql: &str) {
    let mut answers = Vec::new();
    for context in contexts {
        let schema = context.sql(sql).await.unwrap().create_physical_plan().await.unwrap().schema();
        let mut rows = lines(&batches(context, sql).await.unwrap());
        rows.sort();
        answers.push((schema, rows));
    }
    assert_eq!(answers[0], answers[1], "{sql}");
}

#[tokio::test]
async fn many_to_many_joins_are_merged_and_give_stock_results() {
    let contexts = shops().await;
    for sql in [
        "SELECT count(*), sum(price), avg(price), avg(units), sum(weight), bit_xor(units) FROM sales JOIN visits USING (shop)",
        "SELECT town, count(units), min(price), max(weight), count(DISTINCT door), sum(door) FILTER (WHERE door > 1) \
         FROM sales JOIN visits USING (shop) JOIN shops USING (shop) GROUP BY ROLLUP (town)",
        "SELECT door, count(*), count(id), sum(coalesce(units, 5)), sum(price * (1 - price)) FROM visits LEFT JOIN sales USING (shop) GROUP BY door",
        "SELECT DISTINCT door, units FROM sales JOIN visits USING (shop)",
        // It wraps around.
        "SELECT sum(id * 4611686018427387905) FROM sales JOIN visits USING (shop)",
        // The division meets no row of shop 0, as no visit does.
        "SELECT sum(1000 / sales.shop) FROM sales JOIN visits USING (shop)",
        // No row is left, which the planner cannot know.
        "SELECT count(*), sum(units), avg(price) FROM sales JOIN visits USING (shop) WHERE 1000 / (door + units) < 0",
    ] {
        assert!(is_merged(&contexts[0], sql).await, "{sql}");
        assert_same(&contexts, sql).await;
    }
}

#[tokio::test]
async fn other_aggregates_and_settings_leave_the_plan_alone() {
    let [context, _] = shops().await;
    for sql in [
        "SELECT median(units), count(*) FROM sales JOIN visits USING (shop)",
        "SELECT sum(units * random()) FROM sales JOIN visits USING (shop)",
        "SELECT DISTINCT door FROM sales JOIN visits USING (shop) LIMIT 2",
        // Nothing would be merged.
        "SELECT a.units, count(*) FROM sales a JOIN sales b USING (id) GROUP BY a.units",
    ] {
        assert!(!is_merged(&context, sql).await, "{sql}");
    }
    let count = "SELECT count(*) FROM sales JOIN visits USING (shop)";
    for setting in ["early_aggregation", "join_reordering"] {
        assert!(is_merged(&context, count).await);
        run(&context, &format!("SET ndv.{setting} = false")).await;
        assert!(!is_merged(&context, count).await);
        run(&context, &format!("RESET ndv.{setting}")).await;
    }
}

#[tokio::test]
async fn grouping_sets_over_sorted_or_constant_keys_give_each_group_once() {
    let (context, folder) = (session(640_000).await, tempfile::tempdir().unwrap());
    let path = folder.path().join("sorted.parquet").display().to_string();
    let set_up = format!(
        "SET datafusion.execution.batch_size = 7; SET datafusion.execution.target_partitions = 3; \
         SET datafusion.optimizer.repartition_file_min_size = 1; \
         COPY (SELECT v / 40 AS a, v % 50 AS c FROM range(4000) AS r(v) ORDER BY a) TO '{path}' OPTIONS ('format.max_row_group_size' 100); \
         CREATE EXTERNAL TABLE sorted (a BIGINT, c BIGINT) STORED AS PARQUET WITH ORDER (a) LOCATION '{path}'; \
         CREATE TABLE codes AS SELECT v AS id FROM range(50) AS r(v) ORDER BY v % 7"
    );
    run(&context, &set_up).await;
    for (columns, groups) in [("a AS x, a AS z", "201"), ("5 AS x, c AS z", "52")] {
        let rows = format!("SELECT {columns} FROM sorted JOIN codes ON c = id");
        let sql =
            format!("SELECT count(*) FROM (SELECT x, z, count(*) FROM ({rows}) GROUP BY GROUPING SETS ((x), (z), ()))");
        assert_eq!(run(&context, &sql).await, groups, "{columns}");
    }
}

#[tokio::test]
async fn a_dynamic_filter_passes_a_merge_on_its_way_to_the_scan() {
    let ([context, _], folder) = (shops().await, tempfile::tempdir().unwrap());
    let rows = parquet_bytes(&series("v % 200 AS shop, v AS x", 200_000).await, Default::default());
    let facts = write(&folder.path().join("facts.parquet"), rows);
    let sql = format!("SELECT count(*), sum(x) FROM visits JOIN {facts} USING (shop)");
    let plan = run(&context, &format!("EXPLAIN {sql}")).await;
    let lines: Vec<_> = plan.lines().collect();
    let scan = lines.iter().rposition(|line| line.contains("facts.parquet")).unwrap();
    assert!(
        lines[scan].contains("DynamicFilter") && lines[scan - 3..scan].concat().contains("AggregateExec"),
        "{plan}"
    );
    assert_eq!(run(&context, &sql).await, "3000000 299857500000");
}
