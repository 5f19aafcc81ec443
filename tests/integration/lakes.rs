//! Tables laid out as data lakes are, and `ndv.max_error`.

use std::path::Path;

use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::EnabledStatistics;
use datafusion::prelude::SessionContext;

use crate::sql::{
    assert_near, batches, failure, fixture, numbers, parquet_bytes, run, scattered, series, session, small_pages, write,
};
use crate::watched_store::WatchedStore;

/// A file for each of `files`: its rows, and the number of each row's value in terms of `v`.
async fn lake(folder: &Path, files: impl Iterator<Item = (usize, String)>) -> String {
    for (number, (rows, value)) in files.enumerate() {
        let hashed = format!("(({value}) * 48271 % 2147483647) * (({value}) * 69621 % 2147483629) AS x");
        let properties = small_pages(2000).set_dictionary_enabled(false).set_compression(Compression::SNAPPY);
        write(&folder.join(format!("{number:03}.parquet")), parquet_bytes(&series(&hashed, rows).await, properties));
    }
    format!("'{}/'", folder.display())
}

/// The low end, the estimate and the high end, and the method.
async fn interval(context: &SessionContext, x: &str, from: &str) -> ([f64; 3], String) {
    let query =
        format!("SELECT b.low, b.ndv, b.high, b.method FROM (SELECT approx_ndv_sampled_bounds({x}) AS b FROM {from})");
    let row = run(context, &query).await;
    let cells = Vec::from_iter(row.split(' '));
    ([0, 1, 2].map(|cell| cells[cell].parse().unwrap()), cells[3].to_string())
}

fn layouts() -> Vec<(&'static str, Vec<(usize, String)>)> {
    let each = |count: usize, file: &dyn Fn(usize) -> (usize, String)| Vec::from_iter((0..count).map(file));
    vec![
        ("copies", each(12, &|_| (8000, "v".into()))),
        ("snapshots", each(12, &|day| (8000, format!("CASE WHEN v % 50 < {day} THEN v + 8000 ELSE v END")))),
        ("one odd file", each(40, &|file| (2000, if file == 17 { "v + 100".into() } else { "v % 20".into() }))),
        (
            "tenants",
            each(16, &|file| {
                (1000 + 700 * file, format!("{file} * 100000 + v * v * 7 % 99991 % {}", 150 + 60 * (file % 5)))
            }),
        ),
        ("a key", each(12, &|file| (8000, format!("v + 8000 * {file}")))),
    ]
}

#[tokio::test]
async fn lakes_are_estimated_well_and_to_the_error_that_is_asked_for() {
    for (name, files) in layouts() {
        let (folder, context) = (tempfile::tempdir().unwrap(), session(3200).await);
        let table = lake(folder.path(), files.into_iter()).await;
        let truth = numbers(&context, &format!("SELECT count(DISTINCT x) FROM {table}")).await[0];
        let ([low, ndv, high], method) = interval(&context, "x", &table).await;
        assert!(
            (0.75..1.35).contains(&(ndv / truth)) && 0.9 * low <= truth && truth <= 1.1 * high,
            "{name}: {low} {ndv} {high} for {truth}"
        );
        assert!(low < high || ndv == truth, "{name}: a point by {method}");
        // A filter, an expression and a group have the same defences.
        let half = "x % 7 < 4";
        let truth_of_half = numbers(&context, &format!("SELECT count(DISTINCT x) FROM {table} WHERE {half}")).await[0];
        for (x, from) in [
            ("x + 1", format!("{table} WHERE {half}")),
            ("x", format!("{table} GROUP BY {half} ORDER BY {half} DESC LIMIT 1")),
        ] {
            let ([low, ndv, high], _) = interval(&context, x, &from).await;
            assert!(
                0.85 * low <= truth_of_half && truth_of_half <= 1.15 * high,
                "{name}, {from}: {low} {ndv} {high} for {truth_of_half}"
            );
        }
        run(&context, "SET ndv.max_error = 0.03").await;
        for x in ["x", "x + 1"] {
            let ([low, ndv, high], method) = interval(&context, x, &table).await;
            assert!(ndv - low <= 0.03 * ndv && high - ndv <= 0.03 * ndv, "{name}: {low} {ndv} {high} by {method}");
            assert_near(ndv, truth, 1.05);
        }
    }
}

#[tokio::test]
async fn copies_count_once_though_their_chunks_all_look_alike() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(3200).await);
    let rows = series("CASE v % 100 WHEN 0 THEN -1 WHEN 1 THEN 99999 ELSE v * 7919 % 20011 END AS x", 20_000).await;
    let bytes = parquet_bytes(&rows, small_pages(500).set_dictionary_enabled(false));
    for copy in 0..10 {
        write(&folder.path().join(format!("{copy}.parquet")), &bytes);
    }
    assert_near(interval(&context, "x", &format!("'{}/'", folder.path().display())).await.0[1], 19_602.0, 1.25);
}

#[tokio::test]
async fn version_1_weights_give_the_same_estimate() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(3200).await);
    let snapshot = |day: usize| (20_000, format!("CASE WHEN v % 50 < {day} THEN v + 20000 ELSE v END"));
    let table = lake(folder.path(), (0..12).map(snapshot)).await;
    run(&context, &format!("SET ndv.model = '{}'", fixture("weights-v1/lakes.safetensors"))).await;
    let ([_, ndv, _], method) = interval(&context, "x", &table).await;
    assert_eq!(method, "blocks");
    assert_near(ndv, 24_318.0, 1.002);
}

#[tokio::test]
async fn max_error_holds_for_every_kind_of_table() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(1600).await);
    let rows = "SELECT v % 2 AS g, CASE WHEN v % 3 = 0 THEN v ELSE v * v % 997 END AS x FROM range(60000) AS r(v)";
    run(
        &context,
        &format!(
            "CREATE TABLE memory AS {rows}; SET ndv.max_error = 0.02; SET ndv.catalog = '{}/catalog'",
            folder.path().display()
        ),
    )
    .await;
    let truth = numbers(&context, "SELECT count(DISTINCT x) FROM memory").await[0];
    for format in ["parquet", "csv"] {
        let path = folder.path().join(format!("t.{format}")).display().to_string();
        run(
            &context,
            &format!("COPY memory TO '{path}'; CREATE EXTERNAL TABLE {format} STORED AS {format} LOCATION '{path}'"),
        )
        .await;
    }
    for table in ["memory", "parquet", "csv"] {
        let ([_, ndv, _], method) = interval(&context, "x + 0", &format!("{table} WHERE g < 2")).await;
        assert!(method == "sketch" || ndv == truth, "{table}: {method}");
        assert_near(ndv, truth, 1.02);
        let analysed =
            numbers(&context, &format!("ANALYZE {table} (x); SELECT ndv, row_count FROM ndv_stats('{table}')")).await;
        assert_near(analysed[0], truth, 1.02);
        assert_eq!(analysed[1], 60_000.0);
        assert_near(
            numbers(&context, &format!("SELECT approx_ndv_sampled(x, 0.001) FROM {table}")).await[0],
            truth,
            1.02,
        );
    }
    run(&context, "SET ndv.max_error = 0").await;
    assert_eq!(interval(&context, "x", "csv").await, ([truth; 3], "exact".to_string()));
    assert!(failure(&context, "SET ndv.max_error = 5").await.contains("for 5% write 0.05"));
    assert!(batches(&context, "SET ndv.max_error = 'none'").await.is_ok());
    assert_eq!(interval(&context, "x", "csv").await.1, "blocks");
}

#[tokio::test]
async fn an_interval_allows_for_rows_that_no_block_showed() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(2560).await);
    let line = |row: usize| {
        format!(
            "{},{}\n",
            1_000_000 + row,
            if (70_000..70_020).contains(&row) { row.to_string() } else { String::new() }
        )
    };
    let file = write(&folder.path().join("t.csv"), format!("id,burst\n{}", (0..100_000).map(line).collect::<String>()));
    run(&context, &format!("CREATE EXTERNAL TABLE t (id BIGINT, burst BIGINT) STORED AS CSV LOCATION {file}")).await;
    for (x, truth) in [("id", 100_000.0), ("burst", 20.0)] {
        let ([low, _, high], _) = interval(&context, x, "t").await;
        assert!(low <= truth && truth <= high, "{x}: {low} to {high}");
    }
}

#[tokio::test]
async fn no_more_is_read_than_a_scan_would_read() {
    let context = session(3200).await;
    let store = WatchedStore::register(&context);
    let rows = series("md5('' || (v * v % 30011)) AS x, v * v % 70001 AS y", 60_000).await;
    for (name, group_rows) in [("few", 10_000), ("many", 500)] {
        let properties =
            small_pages(group_rows).set_data_page_row_count_limit(group_rows).set_dictionary_enabled(false);
        let bytes = parquet_bytes(&rows, properties);
        store.add(&format!("{name}.parquet"), bytes.clone()).await;
        run(&context, &format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION 'mem://data/{name}.parquet'"))
            .await;
        for max_error in ["'none'", "0.01"] {
            let (query, mut read) = (
                format!(
                    "SET ndv.max_error = {max_error}; SELECT approx_ndv_sampled(x), approx_ndv_sampled(y) FROM {name}"
                ),
                Vec::new(),
            );
            run(&context, &query).await;
            for _ in 0..2 {
                store.take_traffic();
                run(&context, &query).await;
                read.push(store.take_traffic());
            }
            assert!(
                read[0] == read[1] && read[0].1 as usize <= bytes.len() * 11 / 10,
                "{name}: {read:?} of {}",
                bytes.len()
            );
        }
    }
}

/// One file of 400,000 rows in plain pages.
async fn plain(folder: &Path, columns: &str) -> String {
    write(
        &folder.join("t.parquet"),
        parquet_bytes(&series(columns, 400_000).await, small_pages(400_000).set_dictionary_enabled(false)),
    )
}

#[tokio::test]
async fn the_changes_of_a_sorted_column_are_followed() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(3200).await);
    let columns = "md5('' || (v / 80000)) AS five, md5('' || CASE WHEN v BETWEEN 123400 AND 123439 THEN v WHEN v = 0 THEN -1 ELSE v / 123400 END) AS hidden, \
                   md5('' || CASE WHEN v BETWEEN 123400 AND 143399 THEN v ELSE v / 123400 END) AS tail";
    let table = plain(folder.path(), columns).await;
    for (x, truth) in [("five", 5.0), ("hidden", 45.0)] {
        let ([low, ndv, high], _) = interval(&context, x, &table).await;
        assert!([low, ndv] == [truth; 2] && high <= 1.3 * truth + 1.0, "{x}: {low} {ndv} {high}");
    }
    assert!(interval(&context, "tail", &table).await.0[2] > 10_000.0);
}

#[tokio::test]
async fn a_few_sorted_values_are_followed_in_long_pages_too() {
    // With a page for each row group, the first round has hardly more blocks than there are values.
    let folder = tempfile::tempdir().unwrap();
    let rows = series("v / 20000 * 7919 % 5 * 1000000000 AS five", 100_000).await;
    let properties = small_pages(600).set_data_page_row_count_limit(600).set_dictionary_enabled(false);
    let table = write(&folder.path().join("t.parquet"), parquet_bytes(&rows, properties));
    for seed in 0..6 {
        let context = session(3200).await;
        run(&context, &format!("SET ndv.seed = {seed}")).await;
        assert_eq!(interval(&context, "five + 1", &table).await.0, [5.0, 5.0, 6.0], "seed {seed}");
    }
}

#[tokio::test]
async fn chunks_that_are_alike_only_in_their_middles_are_no_copies() {
    // Each row group starts with a value of its own, and has no range to show it.
    let (folder, context) = (tempfile::tempdir().unwrap(), session(3200).await);
    let rows = series("CASE WHEN v % 2000 < 1 THEN (v + 1) * 48271 ELSE 0 END AS x", 200_000).await;
    let properties = small_pages(2000)
        .set_data_page_row_count_limit(2000)
        .set_dictionary_enabled(false)
        .set_statistics_enabled(EnabledStatistics::None);
    let table = write(&folder.path().join("t.parquet"), parquet_bytes(&rows, properties));
    let ([low, ndv, high], _) = interval(&context, "x", &table).await;
    assert!(low <= 101.0 && 101.0 <= high && ndv < 300.0, "{low} {ndv} {high}");
}

#[tokio::test]
async fn strays_that_only_the_probes_meet_widen_the_interval() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(3200).await);
    let table = plain(folder.path(), "md5('' || CASE WHEN v % 20000 = 50 THEN v ELSE 0 END) AS x").await;
    let ([low, _, high], _) = interval(&context, "x", &table).await;
    assert!(low <= 21.0 && 21.0 <= high, "{low} {high}");
}

#[tokio::test]
async fn a_sorted_column_under_a_filter_is_a_share_of_its_dictionaries() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(3200).await);
    let rows = series(&format!("md5('' || (v / 400)) AS day, {} < 3 AS paid", scattered(10)), 200_000).await;
    let table = write(&folder.path().join("t.parquet"), parquet_bytes(&rows, small_pages(20_000)));
    let ([low, ndv, high], _) = interval(&context, "day", &format!("{table} WHERE paid")).await;
    assert!(low > 400.0 && ndv == 500.0 && high == 500.0, "{low} {ndv} {high}");
}

#[tokio::test]
async fn a_wide_interval_makes_the_sample_grow_to_its_limits() {
    let folder = tempfile::tempdir().unwrap();
    let tail =
        format!("md5('' || (CAST(power(1e6 / (1 + {}), 2.5) AS BIGINT) % 100003)) AS tail", scattered(1_000_000));
    let table = plain(folder.path(), &format!("{tail}, md5('' || (v % 7)) AS few")).await;
    let rows_sampled = async |sample_rows: u64, column: &str| {
        let query = format!("SELECT rows_sampled FROM ndv_analyze({table}, columns => '{column}')");
        numbers(&session(sample_rows).await, &query).await[0]
    };
    assert_near(rows_sampled(3200, "tail").await, 0.02 * 400_000.0, 1.1);
    assert_near(rows_sampled(200, "tail").await, 16.0 * 200.0, 1.1);
    assert!(rows_sampled(3200, "few").await <= 3200.0);
}
