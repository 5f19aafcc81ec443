//! What planning spends on statistics: little on a first run, more as a table earns it, and within the memory limit.

use datafusion::parquet::file::properties::EnabledStatistics;
use datafusion::prelude::SessionContext;

use crate::joins::estimated_and_real;
use crate::sql::{assert_near, parquet_bytes, run, scattered, series, session, small_pages};
use crate::watched_store::WatchedStore;

/// The rows that planning `sql` read, which then runs.
async fn planning_rows(context: &SessionContext, sql: &str) -> f64 {
    let plan = run(context, &format!("EXPLAIN ANALYZE {sql}")).await;
    assert!(plan.contains("NdvPlanning: planning_time=") && plan.contains("planning_bytes="), "{plan}");
    let rows = plan.split("planning_rows=").nth(1).unwrap().split(',').next().unwrap();
    rows.strip_suffix(" K").map_or_else(|| rows.parse().unwrap(), |thousands| thousands.parse::<f64>().unwrap() * 1e3)
}

async fn add_table(context: &SessionContext, folder: &tempfile::TempDir, name: &str, columns: &str, rows: usize) {
    let bytes = parquet_bytes(&series(columns, rows).await, small_pages(20_000).set_data_page_row_count_limit(2000));
    let path = crate::sql::write(&folder.path().join(format!("{name}.parquet")), bytes);
    run(context, &format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION {path}")).await;
}

/// In both large tables, one row in fifty has the customer 0, although the ids fill their range as a key's would.
async fn shop() -> (SessionContext, tempfile::TempDir) {
    let (context, folder) = (session(640_000).await, tempfile::tempdir().unwrap());
    let columns = format!("v AS id, CASE WHEN v % 50 = 0 THEN 0 ELSE v END AS customer, {} AS kind", scattered(100));
    add_table(&context, &folder, "orders", &columns, 200_000).await;
    add_table(&context, &folder, "tickets", &columns, 200_000).await;
    add_table(&context, &folder, "members", "v + 1 AS customer", 199_999).await;
    (context, folder)
}

async fn physical_plan(context: &SessionContext, sql: &str) -> String {
    let plan = context.sql(sql).await.unwrap().create_physical_plan().await.unwrap();
    datafusion::physical_plan::displayable(plan.as_ref()).indent(true).to_string()
}

#[tokio::test]
async fn a_join_that_would_blow_up_is_caught_on_its_first_run() {
    let (context, _folder) = shop().await;
    let sql = "SELECT orders.id FROM orders JOIN tickets USING (customer) JOIN members USING (customer)";
    let plan = physical_plan(&context, sql).await;
    let innermost = &plan[plan.rfind("HashJoinExec").unwrap()..];
    assert!(
        innermost.lines().filter(|line| line.contains(".parquet")).take(2).any(|line| line.contains("members")),
        "{plan}"
    );
}

#[tokio::test]
async fn a_first_run_takes_a_glance_and_later_ones_earn_the_whole_table() {
    let (context, _folder) = shop().await;
    let from = "orders JOIN members USING (customer) WHERE kind = 7";
    let mut read = Vec::new();
    for _ in 0..30 {
        read.push(planning_rows(&context, &format!("SELECT sum(id) FROM {from}")).await);
    }
    assert!(read[0] > 0.0 && read[0] < 70_000.0 && read[29] == 0.0, "{read:?}");
    assert!(read[1..].iter().any(|&rows| rows >= 199_000.0), "{read:?}");
    let (estimated, real) = estimated_and_real(&context, from).await;
    assert_near(estimated, real, 1.1);
}

#[tokio::test]
async fn explain_shows_the_plan_that_would_run() {
    let operators = |plan: &str| -> Vec<String> {
        let lines = plan.lines().filter(|line| line.contains("JoinExec") || line.contains("DataSourceExec"));
        lines
            .map(|line| line.trim().split('/').next_back().unwrap().split(", metrics").next().unwrap().to_string())
            .collect()
    };
    for from in [
        "orders JOIN members USING (customer) WHERE kind < 2",
        "orders JOIN tickets USING (customer) JOIN members USING (customer) WHERE orders.kind = 3",
    ] {
        let sql = format!("SELECT orders.id FROM {from}");
        let ((explaining, _first), (running, _second)) = (shop().await, shop().await);
        let explained = operators(&run(&explaining, &format!("EXPLAIN {sql}")).await);
        for context in [&running, &explaining] {
            assert_eq!(operators(&physical_plan(context, &sql).await), explained);
        }
    }
}

#[tokio::test]
async fn a_look_up_by_key_reads_no_row_for_its_literal() {
    let (context, _folder) = shop().await;
    for id in [7, 150_001] {
        let sql = format!("SELECT kind FROM orders JOIN members USING (customer) WHERE id = {id}");
        assert_eq!(planning_rows(&context, &sql).await, 0.0);
    }
}

#[tokio::test]
async fn planning_prunes_and_keeps_to_the_memory_limit() {
    let context = session(640_000).await;
    let store = WatchedStore::register(&context);
    let rows = series("v AS id, v % 100 AS author, repeat(md5(CAST(v AS VARCHAR)), 32) AS body", 20_000).await;
    let bytes = parquet_bytes(&rows, small_pages(500).set_dictionary_enabled(false));
    let total = bytes.len() as u64;
    store.add("docs.parquet", bytes).await;
    let set_up = "CREATE EXTERNAL TABLE docs STORED AS PARQUET LOCATION 'mem://data/docs.parquet'; \
                  CREATE TABLE authors AS SELECT value * 2 AS id FROM range(50); ANALYZE docs (author); \
                  SET datafusion.runtime.memory_limit = '8M'";
    run(&context, set_up).await;
    for (filter, share) in [("d.id < 400 AND body LIKE '%abc%'", 0.05), ("body LIKE '%abc%'", 0.25)] {
        store.take_traffic();
        let from = format!("docs d JOIN authors a ON a.id = author JOIN authors b ON b.id = author WHERE {filter}");
        assert!(run(&context, &format!("EXPLAIN SELECT count(*) FROM {from}")).await.contains("estimated_rows="));
        let read = store.take_traffic().1;
        assert!(read > 0 && (read as f64) < share * total as f64, "{filter}: {read} of {total}");
        assert_eq!(context.runtime_env().memory_pool.reserved(), 0);
    }
}

#[tokio::test]
async fn over_a_network_planning_finds_pages_without_a_request_for_each() {
    let rows = series(&format!("v AS id, v % 100 AS author, {} AS topic", scattered(1000)), 120_000).await;
    let mut plans = Vec::new();
    for has_no_index in [false, true] {
        let context = session(640_000).await;
        let store = WatchedStore::register(&context);
        let properties = small_pages(120_000).set_data_page_row_count_limit(2000).set_dictionary_enabled(false);
        let properties = properties.set_statistics_enabled(EnabledStatistics::Chunk);
        store.add("docs.parquet", parquet_bytes(&rows, properties.set_offset_index_disabled(has_no_index))).await;
        let set_up = "CREATE EXTERNAL TABLE docs STORED AS PARQUET LOCATION 'mem://data/docs.parquet'; \
                      CREATE TABLE authors AS SELECT value * 2 AS id FROM range(50)";
        run(&context, set_up).await;
        store.take_traffic();
        let plan =
            run(&context, "EXPLAIN SELECT docs.id FROM docs JOIN authors a ON a.id = author WHERE topic < 70").await;
        let requests = store.take_traffic().0;
        assert!(requests > 0 && requests < if has_no_index { 8 } else { 40 }, "{requests}");
        assert_eq!(context.runtime_env().memory_pool.reserved(), 0);
        plans.push(plan.split("estimated_rows=").nth(1).unwrap().split_whitespace().next().unwrap().to_string());
    }
    assert_eq!(plans[0], plans[1]);
}

#[tokio::test]
async fn a_small_write_to_a_table_in_memory_samples_nothing() {
    let context = session(640_000).await;
    let tables = "CREATE TABLE t AS SELECT value AS id, value % 50 AS x FROM range(200000); \
                  CREATE TABLE few AS SELECT value AS x FROM range(50); ANALYZE t; ANALYZE few";
    run(&context, tables).await;
    let sql = "SELECT max(t.id) FROM t JOIN few USING (x) JOIN few AS other USING (x) WHERE id % 7 = 1";
    assert!(planning_rows(&context, sql).await >= 200_000.0);
    for write in ["INSERT INTO t VALUES (-1, 3)", "UPDATE t SET x = 4 WHERE id = 5", "DELETE FROM t WHERE id = 9"] {
        run(&context, write).await;
        assert_eq!(planning_rows(&context, sql).await, 0.0, "{write}");
    }
    run(&context, "UPDATE t SET x = 1").await;
    assert!(planning_rows(&context, sql).await >= 200_000.0);
}

#[tokio::test]
async fn under_a_limit_the_side_that_is_dear_to_scan_is_streamed() {
    let (context, folder) = (session(640_000).await, tempfile::tempdir().unwrap());
    add_table(&context, &folder, "sales", "v % 50000 AS product, md5(CAST(v AS VARCHAR)) AS note", 600_000).await;
    add_table(&context, &folder, "products", "v AS id, repeat('product ', 9) || v AS name", 50_000).await;
    let sql = "SELECT name FROM products JOIN sales ON product = id WHERE reverse(note) < '2'";
    for (limit, built) in [("", "sales"), (" LIMIT 10", "products")] {
        let plan = physical_plan(&context, &format!("{sql}{limit}")).await;
        assert!(plan.lines().find(|line| line.contains(".parquet")).unwrap().contains(built), "{plan}");
    }
}
