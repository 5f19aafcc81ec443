//! Statistics under `ndv.catalog`.

use std::path::{Path, PathBuf};

use datafusion::prelude::SessionContext;

use crate::sql::{failure, fixture, run, session, write};
use crate::watched_store::WatchedStore;

const SHOWN: &str = "SELECT column_name, ndv, stale FROM ndv_stats('t')";

/// A new session over the same table and catalog, as another process would have.
async fn open(folder: &Path) -> SessionContext {
    let context = session(1000).await;
    run(
        &context,
        &format!(
            "SET ndv.catalog = '{0}/catalog'; CREATE EXTERNAL TABLE t STORED AS CSV LOCATION '{0}/t.csv'",
            folder.display()
        ),
    )
    .await;
    context
}

fn with_table() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join("t.csv"), "a,b\nsecret,1\nsecret,2\n");
    folder
}

fn entry(folder: &Path, column: &str) -> PathBuf {
    let table = std::fs::read_dir(folder.join("catalog")).unwrap().next().unwrap().unwrap().path();
    std::fs::read_dir(table)
        .unwrap()
        .map(|file| file.unwrap().path())
        .find(|path| path.file_name().unwrap().to_str().unwrap().starts_with(column))
        .unwrap()
}

#[tokio::test]
async fn concurrent_writers_lose_nothing_and_store_no_values() {
    let folder = with_table();
    let (first, second) = (open(folder.path()).await, open(folder.path()).await);
    tokio::join!(run(&first, "ANALYZE t (a)"), run(&second, "ANALYZE t (b, (a, b))"));
    // What a writer that was killed leaves behind.
    write(&PathBuf::from(format!("{}#1", entry(folder.path(), "b-").display())), "{\"format_ver");
    assert_eq!(run(&open(folder.path()).await, SHOWN).await, "a 1 false\nb 2 false\n(a, b) 2 false");
    assert!(!std::fs::read_to_string(entry(folder.path(), "a-")).unwrap().contains("secret"));
    write(&folder.path().join("t.csv"), "a,b\nx,1\ny,2\nz,2\n");
    assert_eq!(run(&open(folder.path()).await, SHOWN).await, "a 1 true\nb 2 true\n(a, b) 2 true");
}

#[tokio::test]
async fn a_damaged_entry_is_collected_again_and_a_newer_one_is_left_alone() {
    let folder = with_table();
    run(&open(folder.path()).await, "ANALYZE t").await;
    let newer = r#"{"format_version": 99, "shape": "unknown"}"#;
    write(&entry(folder.path(), "a-"), newer);
    write(&entry(folder.path(), "b-"), "{\"format_version\": 1, \"colu");
    let context = open(folder.path()).await;
    assert_eq!(run(&context, SHOWN).await, "");
    assert_eq!(
        run(&context, "SET ndv.auto_analyze = false; SELECT count(*) FROM t AS x JOIN t AS y ON x.b = y.b").await,
        "2"
    );
    assert_eq!(run(&open(folder.path()).await, SHOWN).await, "b 2 false");
    assert_eq!(run(&context, &format!("ANALYZE t; {SHOWN}")).await, "a 1 false\nb 2 false");
    assert_eq!(std::fs::read_to_string(entry(folder.path(), "a-")).unwrap(), newer);
}

#[tokio::test]
async fn a_catalog_that_cannot_be_written_fails_analyze_but_no_query() {
    let folder = with_table();
    write(&folder.path().join("catalog"), "a file, not a folder");
    let context = open(folder.path()).await;
    assert_eq!(run(&context, "SELECT count(*) FROM t AS x JOIN t AS y ON x.b = y.b").await, "2");
    assert!(failure(&context, "ANALYZE t").await.contains("cannot write the catalog entry"));
}

async fn stored_in(catalog: &str) -> String {
    let context = session(1000).await;
    WatchedStore::register(&context).add("t.csv", "a,b\nx,1\nx,2\n").await;
    let table = "CREATE EXTERNAL TABLE t STORED AS CSV LOCATION 'mem://data/t.csv'";
    run(&context, &format!("SET ndv.catalog = '{}'; {table}; SHOW STATS FOR t", fixture(catalog))).await
}

#[tokio::test]
async fn a_version_1_catalog_opens_whole() {
    let expected = [
        "a 1 1 1 0 2 exact 2 2026-12-20T10:00:00Z false",
        "b 2 2 2 0 2 exact 2 2026-12-20T10:00:00Z false",
        "(a, b) 2 2 2 0 2 exact 2 2026-12-20T10:00:00Z false",
    ];
    assert_eq!(stored_in("catalog-v1").await, expected.join("\n"));
}

#[tokio::test]
async fn a_version_2_catalog_opens_whole() {
    assert_eq!(stored_in("catalog-v2").await, "b 2 2 3 0 2 sketch 2 2026-12-20T10:00:00Z false");
}
