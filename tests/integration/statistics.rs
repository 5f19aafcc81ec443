//! Collecting statistics, when they go stale, and where they show.

use crate::sql::{failure, parquet_bytes, run, series, session, small_pages, write};
use crate::watched_store::WatchedStore;

const SHOWN: &str = "SELECT column_name, ndv, nulls, row_count, stale FROM ndv_stats('t')";

#[tokio::test]
async fn analyze_takes_columns_groups_and_sparks_form() {
    let context = session(1000).await;
    run(&context, "CREATE TABLE t AS SELECT v % 4 AS a, v % 6 AS \"B\", nullif(v % 2, 0) AS c FROM range(120) AS r(v)")
        .await;
    assert_eq!(run(&context, SHOWN).await, "");
    assert_eq!(
        run(&context, &format!("ANALYZE t (C, (\"B\", a)); {SHOWN}")).await,
        "c 1 60 120 false\n(a, B) 12 0 120 false"
    );
    run(&context, "ANALYZE TABLE public.t COMPUTE STATISTICS FOR COLUMNS a").await;
    assert_eq!(run(&context, "SHOW STATS FOR t").await.lines().count(), 3);
    assert_eq!(run(&context, "/* all */ analyze table t compute statistics for all columns;").await.lines().count(), 4);
    assert_eq!(
        failure(&context, "ANALYZE t (b)").await,
        "Error during planning: ANALYZE: t has no column 'b'; it has a, B, c"
    );
    assert_eq!(failure(&context, "SHOW STATS FOR missing").await, "Error during planning: table 'missing' not found");
    assert!(failure(&context, "ANALYZE t (a").await.ends_with("write ANALYZE [TABLE] t [(a, b, (c, d))]"));
}

#[tokio::test]
async fn statistics_follow_the_data_and_are_refreshed_before_use() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(1000).await);
    let join = "SELECT count(*) FROM t AS a JOIN t AS b ON a.x = b.x";
    run(&context, "SET ndv.auto_analyze = false; CREATE TABLE t (x BIGINT) AS VALUES (1), (2); ANALYZE t").await;
    assert_eq!(run(&context, &format!("INSERT INTO t VALUES (3); {SHOWN}")).await, "x 2 0 2 true");
    assert_eq!(run(&context, &format!("{join}; {SHOWN}")).await, "x 3 0 3 false");
    assert_eq!(run(&context, &format!("UPDATE t SET x = 1; {SHOWN}")).await, "x 3 0 3 true");
    assert_eq!(
        run(&context, &format!("DROP TABLE t; CREATE TABLE t (x BIGINT) AS VALUES (1), (2), (3); {SHOWN}")).await,
        ""
    );

    let file = folder.path().join("files/a.parquet");
    let table = write(&file, parquet_bytes(&series("v % 5 AS x", 100).await, small_pages(100)));
    run(&context, &format!("DROP TABLE t; CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION {table}; ANALYZE t"))
        .await;
    write(&file, parquet_bytes(&series("v % 9 AS x", 100).await, small_pages(100)));
    assert_eq!(run(&context, SHOWN).await, "x 5 0 100 true");
    assert_eq!(run(&context, &format!("{join}; {SHOWN}")).await, "x 9 0 100 false");

    run(
        &context,
        &format!(
            "DROP TABLE t; CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{}/files/'; ANALYZE t",
            folder.path().display()
        ),
    )
    .await;
    assert_eq!(run(&context, &format!("INSERT INTO t SELECT 77 FROM range(20); {SHOWN}")).await, "x 9 0 100 true");
    assert_eq!(run(&context, &format!("{join}; {SHOWN}")).await, "x 10 0 120 false");
    write(&folder.path().join("files/b.parquet"), parquet_bytes(&series("v + 100 AS x", 40).await, small_pages(100)));
    assert_eq!(run(&context, SHOWN).await, "x 10 0 120 true");
    assert_eq!(run(&context, &format!("{join}; {SHOWN}")).await, "x 50 0 160 false");
}

#[tokio::test]
async fn scans_carry_inexact_ndvs_and_count_distinct_stays_exact() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(640).await);
    let file = write(
        &folder.path().join("t.parquet"),
        parquet_bytes(
            &series("v % 7 AS few, v * v % 10007 AS many", 20_000).await,
            small_pages(5000).set_dictionary_enabled(false),
        ),
    );
    run(
        &context,
        &format!(
            "CREATE EXTERNAL TABLE files STORED AS PARQUET LOCATION {file}; CREATE TABLE memory AS SELECT * FROM files"
        ),
    )
    .await;
    for table in ["files", "memory"] {
        let plan = run(
            &context,
            &format!("ANALYZE {table}; SET datafusion.explain.show_statistics = true; EXPLAIN SELECT few FROM {table}"),
        )
        .await;
        assert!(plan.contains("Distinct=Inexact(7)"), "{plan}");
        assert_eq!(
            run(&context, &format!("SELECT count(DISTINCT many), count(DISTINCT few), count(*) FROM {table}")).await,
            "5004 7 20000"
        );
        assert_eq!(
            run(&context, &format!("SELECT count(*) FROM (SELECT few FROM {table} LIMIT 3 OFFSET 2)")).await,
            "3"
        );
    }
    let plan =
        run(&context, "EXPLAIN SELECT * FROM files AS a JOIN files AS b ON a.many = b.many WHERE a.few = 3").await;
    assert!(plan.contains("predicate=few@0 = 3") && plan.contains("predicate=DynamicFilter"), "{plan}");
    let through_registry = run(&context, "SET ndv.join_reordering = false; SET datafusion.optimizer.use_statistics_registry = true; SELECT count(*) FROM files a JOIN memory b ON a.many = b.many JOIN memory c ON c.many = a.many").await;
    assert_eq!(
        through_registry,
        run(&context, "SELECT sum(n * n * n) FROM (SELECT count(*) AS n FROM memory GROUP BY many)").await
    );
}

#[tokio::test]
async fn the_planner_samples_only_what_a_join_needs_and_only_once() {
    let context = session(640).await;
    let store = WatchedStore::register(&context);
    store
        .add("t.parquet", parquet_bytes(&series("v AS x, v % 3 AS y, v AS unused", 5000).await, small_pages(1000)))
        .await;
    run(&context, "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'mem://data/t.parquet'").await;
    store.take_traffic();
    run(&context, "EXPLAIN SELECT y, count(*) FROM t WHERE x > 5 GROUP BY y").await;
    assert_eq!(store.take_traffic().0, 0);
    let explain = "EXPLAIN SELECT a.unused FROM t AS a JOIN t AS b ON a.x = b.x WHERE b.y = 1";
    assert!(run(&context, explain).await.contains("estimated_rows=166"));
    assert!(store.take_traffic().0 > 0);
    run(&context, explain).await;
    assert_eq!(store.take_traffic().0, 0);
    // Once some runs have earned it, the key alone is analysed.
    for _ in 0..12 {
        run(&context, explain.trim_start_matches("EXPLAIN ")).await;
    }
    assert_eq!(run(&context, "SELECT column_name FROM ndv_stats('t')").await, "x");
}
