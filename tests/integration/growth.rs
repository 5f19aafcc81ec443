//! A table that gains and loses files.

use std::sync::Arc;

use datafusion::object_store::ObjectStoreExt;
use datafusion::prelude::SessionContext;

use crate::sql::{parquet_bytes, run, series, session, small_pages};
use crate::watched_store::WatchedStore;

const JOIN: &str = "EXPLAIN SELECT count(*) FROM t JOIN few ON t.x = few.x JOIN t AS s ON s.id = t.id WHERE t.x < 100";

async fn add_file(store: &WatchedStore, number: usize, columns: &str) {
    let rows = series(&format!("v + {} AS id, {columns}", 1000 * number), 1000).await;
    store.add(&format!("t/{number}.parquet"), parquet_bytes(&rows, small_pages(1000))).await;
}

/// A table of 40 files, of which DataFusion itself reads nothing while it plans.
async fn table() -> (SessionContext, Arc<WatchedStore>) {
    let context = session(3200).await;
    let store = WatchedStore::register(&context);
    for number in 0..40 {
        add_file(&store, number, "v % 50 AS x").await;
    }
    let create = "SET datafusion.execution.collect_statistics = false; SET datafusion.runtime.list_files_cache_limit = '0K'; \
                  CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'mem://data/t/'; \
                  CREATE TABLE few AS SELECT value AS x FROM range(50)";
    run(&context, create).await;
    (context, store)
}

/// The join's estimated rows, and whether planning it read anything.
async fn planned(context: &SessionContext, store: &WatchedStore) -> (f64, bool) {
    store.take_traffic();
    let plan = run(context, JOIN).await;
    let rows = plan.split("estimated_rows=").nth(1).unwrap().split(|letter: char| !letter.is_ascii_digit()).next();
    (rows.unwrap().parse().unwrap(), store.take_traffic().0 > 0)
}

#[tokio::test]
async fn a_small_change_is_scaled_and_still_shown_as_stale() {
    let (context, store) = table().await;
    run(&context, "ANALYZE t").await;
    let (before, _) = planned(&context, &store).await;
    let shown = "SELECT DISTINCT row_count, stale FROM ndv_stats('t')";
    for number in 40..43 {
        add_file(&store, number, "v % 50 AS x").await;
        let (rows, has_read) = planned(&context, &store).await;
        let growth = (number + 1) as f64 / 40.0;
        assert!(
            !has_read && (growth - 0.01..growth * growth + 0.01).contains(&(rows / before)),
            "{rows} after {before}"
        );
    }
    assert_eq!(run(&context, shown).await, "40000 true");
    // Changes add up from the statistics' own files, and not from the last query's.
    for number in 43..45 {
        add_file(&store, number, "v % 50 AS x").await;
    }
    assert!(planned(&context, &store).await.1);
    assert_eq!(run(&context, shown).await, "45000 false");
    store.delete(&"t/0.parquet".into()).await.unwrap();
    assert!(!planned(&context, &store).await.1);
}

#[tokio::test]
async fn a_rewrite_or_another_schema_is_sampled_again() {
    let (context, store) = table().await;
    planned(&context, &store).await;
    for number in 0..8 {
        add_file(&store, number, "v % 50 AS x").await;
    }
    assert!(planned(&context, &store).await.1);
    add_file(&store, 40, "v % 50 AS x, v AS more").await;
    run(&context, "CREATE OR REPLACE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'mem://data/t/'").await;
    assert!(planned(&context, &store).await.1);
}

#[tokio::test]
async fn another_process_scales_what_the_catalog_holds() {
    let ((context, store), catalog) = (table().await, tempfile::tempdir().unwrap());
    let set = format!("SET ndv.catalog = '{}'", catalog.path().display());
    run(&context, &format!("{set}; ANALYZE t")).await;
    add_file(&store, 40, "v % 50 AS x").await;
    let later = session(3200).await;
    later.register_object_store(&"mem://data".parse().unwrap(), store);
    let create =
        "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'mem://data/t/'; CREATE TABLE few AS SELECT 1 AS x";
    run(&later, &format!("{set}; {create}; {JOIN}")).await;
    assert_eq!(run(&later, "SELECT DISTINCT row_count, stale FROM ndv_stats('t')").await, "40000 true");
}
