//! Delta Lake tables. `tests/fixtures/make_delta.py` wrote them.

use std::path::Path;

use datafusion::prelude::SessionContext;

use crate::sql::{assert_near, bounds, failure, fixture, parquet_bytes, run, series, session, small_pages, write};
use crate::watched_store::WatchedStore;

/// Each table's distinct values by column, as the rows were written.
const TABLES: [(&str, &[(&str, u64)]); 7] = [
    ("history", &[("id", 2400), ("code", 37), ("later", 11)]),
    ("partitioned", &[("id", 1800), ("code", 37), ("place", 2), ("day", 2), ("tags", 3)]),
    ("deletion_vector", &[("id", 1500), ("code", 37)]),
    ("column_mapping", &[("code", 2000), ("id", 37), ("pair", 15), ("until", 11), ("part", 2)]),
    ("scattered_deletions", &[("id", 1730), ("code", 37), ("part", 2), ("rare", 18)]),
    ("field_ids", &[("id", 2000), ("code", 37), ("pair", 15), ("part", 2)]),
    ("widened", &[("id", 1500), ("price", 7), ("day", 9)]),
];

async fn opened(location: &str, sample_rows: u64) -> SessionContext {
    let context = session(sample_rows).await;
    run(&context, &format!("CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION '{location}'")).await;
    context
}

fn copy(from: &Path, to: &Path) {
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        match entry.path().is_dir() {
            true => copy(&entry.path(), &target),
            false => drop(write(&target, std::fs::read(entry.path()).unwrap())),
        }
    }
}

#[tokio::test]
async fn only_live_rows_are_counted() {
    for (name, columns) in TABLES {
        let location = fixture(&format!("delta/{name}"));
        let (whole, sampled) = (opened(&location, 100_000).await, opened(&location, 640).await);
        let expected = Vec::from_iter(columns.iter().map(|(column, values)| format!("{column} {values} false")));
        let shown = run(&whole, "ANALYZE t; SELECT column_name, ndv, stale FROM ndv_stats('t')").await;
        assert_eq!(shown, expected.join("\n"));
        for &(column, values) in columns {
            assert_eq!(bounds(&whole, column, "t").await.0, values as f64, "{name}.{column}");
            assert_near(bounds(&sampled, column, "t").await.0, values as f64, 1.2);
        }
        let plan = run(&sampled, "EXPLAIN SELECT approx_ndv_sampled(id) FROM t").await;
        assert!(plan.contains("SampledScanExec"), "{plan}");
        assert!(run(&sampled, "EXPLAIN SELECT 1 FROM t JOIN t AS s USING (id)").await.contains("estimated_rows="));
    }
}

#[tokio::test]
async fn filters_and_groups_see_the_values_that_a_scan_does() {
    for (name, column, rest) in [
        ("partitioned", "id", "WHERE place = 'c=d %'"),
        ("partitioned", "id", "WHERE place IS NULL AND day > '2024-01-01' AND id % 2 = 0"),
        ("partitioned", "id", "WHERE length(place) = 3 OR id = 1799"),
        ("partitioned", "id", "WHERE place = 'nowhere'"),
        ("partitioned", "id", "GROUP BY place, day"),
        ("history", "id", "WHERE later IS NULL AND id < 200"),
        ("deletion_vector", "id", "WHERE id < 600"),
        ("scattered_deletions", "code", "WHERE part = 1"),
        ("scattered_deletions", "rare", "GROUP BY part"),
        ("scattered_deletions", "id", "WHERE rare IS NULL AND id > 1400"),
        ("field_ids", "pair.x", "WHERE part = 1 AND code = 'c1'"),
        ("field_ids", "pair.y", "WHERE id > 1997"),
        ("widened", "id", "WHERE price = 1.5 AND day > '2024-01-03'"),
        ("column_mapping", "code", "WHERE code < 100 AND id = 'c1'"),
        ("column_mapping", "pair.x", "WHERE part = 1"),
        ("column_mapping", "code", "WHERE CAST(until AS DATE) = '9999-12-31'"),
    ] {
        let context = opened(&fixture(&format!("delta/{name}")), 100_000).await;
        let counted = |count: &str| format!("SELECT {count}{column}) FROM t {rest} ORDER BY 1");
        let exact = run(&context, &counted("count(DISTINCT ")).await;
        assert_eq!(run(&context, &counted("approx_ndv_sampled(")).await, exact, "{name} {rest}");
    }
}

#[tokio::test]
async fn a_scan_finds_columns_by_their_ids() {
    let context = opened(&fixture("delta/field_ids"), 640).await;
    let rows = run(&context, "SELECT id, code, pair.x, pair.y, part FROM t WHERE id IN (4, 1004) ORDER BY id").await;
    assert_eq!(rows, "4 c4 1 4 0\n1004 c5 1 4 1");
}

#[tokio::test]
async fn another_session_finds_the_statistics_fresh() {
    let folder = tempfile::tempdir().unwrap();
    let catalog = format!("SET ndv.catalog = '{}'", folder.path().display());
    for (name, _) in TABLES {
        let location = fixture(&format!("delta/{name}"));
        run(&opened(&location, 640).await, &format!("{catalog}; ANALYZE t")).await;
        for _ in 0..3 {
            let shown = format!("{catalog}; SELECT bool_or(stale) FROM ndv_stats('t')");
            assert_eq!(run(&opened(&location, 640).await, &shown).await, "false", "{name}");
        }
    }
}

#[tokio::test]
async fn another_deletion_makes_statistics_stale() {
    let folder = tempfile::tempdir().unwrap();
    copy(Path::new(&fixture("delta/scattered_deletions")), folder.path());
    let context = opened(&folder.path().to_string_lossy(), 100_000).await;
    let shown = "SELECT ndv, stale FROM ndv_stats('t') WHERE column_name = 'id'";
    assert_eq!(run(&context, &format!("ANALYZE t; {shown}")).await, "1730 false");
    // The first file gets the second one's vector.
    let log = std::fs::read_to_string(folder.path().join("_delta_log/00000000000000000000.json")).unwrap();
    let mut actions: Vec<serde_json::Value> = log.lines().skip(2).map(|line| line.parse().unwrap()).collect();
    let removed = serde_json::json!({"remove": {"path": actions[0]["add"]["path"], "dataChange": true}});
    actions[0]["add"]["deletionVector"] = actions[1]["add"]["deletionVector"].clone();
    write(&folder.path().join("_delta_log/00000000000000000001.json"), format!("{removed}\n{}\n", actions[0]));
    assert_eq!(run(&context, shown).await, "1730 true");
    assert_eq!(run(&context, "SELECT approx_ndv_sampled(id), count(*) FROM t").await, "1460 1460");
}

#[tokio::test]
async fn a_feature_that_is_not_supported_is_named() {
    let folder = tempfile::tempdir().unwrap();
    copy(Path::new(&fixture("delta/widened")), folder.path());
    let context = opened(&folder.path().to_string_lossy(), 640).await;
    assert!(failure(&context, "INSERT INTO t SELECT * FROM t").await.contains("uses typeWidening"));
    let path = folder.path().join("_delta_log/00000000000000000000.json");
    let log = std::fs::read_to_string(&path).unwrap();
    for feature in ["variantShredding-preview", "catalogManaged", "fromTheFuture"] {
        write(&path, log.replace("vacuumProtocolCheck", feature));
        let create = format!("CREATE EXTERNAL TABLE u STORED AS DELTA LOCATION '{}'", folder.path().display());
        let refusal = failure(&context, &create).await;
        assert!(
            refusal.to_lowercase().replace('-', "").contains(&feature.to_lowercase().replace('-', "")),
            "{refusal}"
        );
    }
}

#[tokio::test]
async fn a_table_follows_its_log() {
    let folder = tempfile::tempdir().unwrap();
    let (table, catalog) =
        (folder.path().join("t"), format!("SET ndv.catalog = '{}/catalog'", folder.path().display()));
    copy(Path::new(&fixture("delta/history")), &table);
    let (reader, writer) =
        (opened(&table.to_string_lossy(), 100_000).await, opened(&table.to_string_lossy(), 640).await);
    let shown = "SELECT ndv, stale FROM ndv_stats('t') WHERE column_name = 'id'";
    run(&reader, &format!("{catalog}; ANALYZE t")).await;
    assert_eq!(run(&writer, &format!("{catalog}; {shown}")).await, "2400 false");
    run(&writer, "INSERT INTO t VALUES (-1, 'new', 0)").await;
    assert_eq!(run(&reader, "SELECT approx_ndv_sampled(id), count(*) FROM t").await, "2401 2401");
    assert_eq!(run(&reader, &format!("SELECT count(*) FROM t JOIN t AS s USING (id); {shown}")).await, "2400 true");
    run(&writer, "INSERT OVERWRITE t VALUES (1, 'only', 0)").await;
    assert_eq!(run(&reader, &format!("SELECT count(*) FROM t JOIN t AS s USING (id); {shown}")).await, "1 false");
    std::fs::remove_dir_all(&table).unwrap();
    copy(Path::new(&fixture("delta/deletion_vector")), &table);
    assert!(failure(&reader, "SELECT id FROM t").await.contains("its column later has changed"));
}

#[tokio::test]
async fn the_log_spares_most_footers_of_many_files() {
    let context = session(640).await;
    let store = WatchedStore::register(&context);
    let schema = serde_json::json!({"type": "struct", "fields": [
        {"name": "x", "type": "long", "nullable": true, "metadata": {}},
        {"name": "part", "type": "long", "nullable": true, "metadata": {}},
    ]});
    let mut log = vec![
        serde_json::json!({"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}),
        serde_json::json!({"metaData": {"id": "t", "format": {"provider": "parquet", "options": {}},
            "schemaString": schema.to_string(), "partitionColumns": ["part"], "configuration": {}}}),
    ];
    let files = [series("v AS x", 20).await, series("v % 20 AS x", 33).await]
        .map(|rows| parquet_bytes(&rows, small_pages(100)));
    for number in 0..1500 {
        let (bytes, rows) = (files[number % 2].clone(), [20, 33][number % 2]);
        log.push(
            serde_json::json!({"add": {"path": format!("{number}.parquet"), "size": bytes.len(), "dataChange": true,
            "modificationTime": 0, "partitionValues": {"part": (number % 1234).to_string()},
            "stats": format!("{{\"numRecords\":{rows}}}")}}),
        );
        store.add(&format!("t/{number}.parquet"), bytes).await;
    }
    store
        .add(
            "t/_delta_log/00000000000000000000.json",
            String::from_iter(log.iter().map(|action| format!("{action}\n"))),
        )
        .await;
    let script = "CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION 'mem://data/t'; ANALYZE t; SELECT ndv, row_count FROM ndv_stats('t')";
    assert_eq!(run(&context, script).await, "20 39750\n1234 39750");
    assert!(store.take_traffic().0 < 600);
    // No footer that is read has this column, which does not show that no other has.
    let mut schema = schema;
    let late = serde_json::json!({"name": "late", "type": "long", "nullable": true, "metadata": {}});
    schema["fields"].as_array_mut().unwrap().push(late);
    log[1]["metaData"]["schemaString"] = schema.to_string().into();
    store.add("t/_delta_log/00000000000000000001.json", format!("{}\n", log[1])).await;
    let script = "CREATE EXTERNAL TABLE u STORED AS DELTA LOCATION 'mem://data/t'; \
        SELECT ndv, high > 33 AND high < 1000 FROM ndv_analyze('u', columns => 'late')";
    assert_eq!(run(&context, script).await, "0 true");
}

#[tokio::test]
async fn what_is_not_a_delta_table_is_refused_by_name() {
    let (context, history) = (session(640).await, fixture("delta/history"));
    for (rest, reason) in [
        (format!("STORED AS DELTA LOCATION '{}'", fixture("writers")), "it has no _delta_log"),
        (format!("(id INT) STORED AS DELTA LOCATION '{history}'"), "give only its LOCATION"),
        (format!("STORED AS DELTA LOCATION '{history}' OPTIONS ('version' '1')"), "has no option format.version"),
    ] {
        let message = failure(&context, &format!("CREATE EXTERNAL TABLE t {rest}")).await;
        assert!(message.contains(reason), "{message}");
    }
}

#[cfg(feature = "cli")]
#[test]
fn the_command_reads_a_delta_folder_by_its_log() {
    use crate::process::{analyze, each, ndv, outcome};

    let folder = tempfile::tempdir().unwrap();
    for (name, columns) in TABLES {
        let location = fixture(&format!("delta/{name}"));
        let values = serde_json::Value::from_iter(columns.iter().map(|column| column.1));
        assert_eq!(each(&analyze(folder.path(), &[&location]).unwrap(), "ndv"), values, "{name}");
        let query = format!("SELECT count(DISTINCT {}) AS n FROM '{location}'", columns[0].0);
        let counted = outcome(&mut ndv(folder.path(), &["-q", "--format", "csv", "-c", &query]), "").unwrap();
        assert_eq!(counted, format!("n\n{}\n", columns[0].1));
    }
}
