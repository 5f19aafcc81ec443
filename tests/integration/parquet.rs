//! The sampled scan over Parquet.

use datafusion::parquet::basic::Compression;
use datafusion::parquet::file::properties::{EnabledStatistics, WriterVersion};
use datafusion::prelude::SessionContext;

use crate::sql::{
    assert_near, bounds, fixture, numbers, parquet_bytes, run, scattered, series, session, small_pages, write,
};
use crate::watched_store::WatchedStore;

/// The bytes that the sampled scan says it read.
async fn bytes_read(context: &SessionContext, query: &str) -> f64 {
    let plan = run(context, &format!("EXPLAIN ANALYZE {query}")).await;
    let mut words = plan
        .split("bytes_read=")
        .nth(1)
        .unwrap_or_else(|| panic!("{plan}"))
        .split([',', ']'])
        .next()
        .unwrap()
        .split(' ');
    words.next().unwrap().parse::<f64>().unwrap() * words.next().map_or(1.0, |unit| if unit == "K" { 1e3 } else { 1e6 })
}

#[tokio::test]
async fn every_layout_is_sampled_well_and_cheaply() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(6400).await);
    let rows = series(
        &format!("v / 4 AS sorted, CAST({} AS VARCHAR) AS text, struct(v % 9, [v % 2]) AS nested", scattered(3000)),
        100_000,
    )
    .await;
    let plain = |group_rows| small_pages(group_rows).set_dictionary_enabled(false);
    let unindexed =
        |group_rows| plain(group_rows).set_offset_index_disabled(true).set_statistics_enabled(EnabledStatistics::Chunk);
    let layouts = [
        plain(50_000),
        plain(150).set_compression(Compression::SNAPPY),
        plain(50_000).set_writer_version(WriterVersion::PARQUET_2_0).set_compression(Compression::LZ4_RAW),
        plain(50_000)
            .set_statistics_enabled(EnabledStatistics::None)
            .set_compression(Compression::GZIP(Default::default())),
        small_pages(50_000).set_dictionary_page_size_limit(2000).set_compression(Compression::ZSTD(Default::default())),
        unindexed(50_000),
        unindexed(100_000).set_data_page_row_count_limit(100_000),
    ];
    for (index, layout) in layouts.into_iter().enumerate() {
        let bytes = parquet_bytes(&rows, layout);
        let table = write(&folder.path().join(format!("{index}.parquet")), &bytes);
        for (x, truth) in
            [("sorted", 25_000.0), ("text", 3000.0), ("nested", 18.0), ("struct(sorted % 2, sorted)", 25_000.0)]
        {
            let (ndv, method) = bounds(&context, x, &table).await;
            // The last layout has one page, which is counted in full.
            assert_eq!(method, if index == 6 { "exact" } else { "blocks" }, "layout {index}: {x}");
            assert_near(ndv, truth, 1.2);
        }
        let read = bytes_read(&context, &format!("SELECT approx_ndv_sampled(text) FROM {table}")).await;
        assert!(index == 6 || read < 0.1 * bytes.len() as f64, "layout {index}: {read} of {} bytes", bytes.len());
    }
}

#[tokio::test]
async fn other_writers_files_are_read_rightly() {
    let context = session(6400).await;
    for writer in ["pyarrow", "duckdb"] {
        let table = format!("'{}'", fixture(&format!("{writer}.parquet")));
        assert_eq!(bounds(&context, "few", &table).await, (13.0, "dictionary".to_string()));
        // Both writers list all 50 categories in the dictionary.
        let (ndv, method) = bounds(&context, "category", &table).await;
        assert!(ndv == 5.0 && method != "dictionary", "{ndv} by {method}");
        assert_eq!(bounds(&context, "list", &table).await.0, 7.0);
        assert_near(bounds(&context, "upper(text)", &table).await.0, 1500.0, 1.25);
        assert_near(bounds(&context, "sorted + 1", &format!("{table} WHERE few < 12")).await.0, 3000.0, 1.25);
    }
}

#[tokio::test]
async fn footers_and_dictionaries_answer_exactly() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(3200).await);
    for (file, (part, extra)) in
        [("a", ", v % 3 AS late"), ("b", ""), ("b", ", CAST(NULL AS BIGINT) AS late")].into_iter().enumerate()
    {
        let rows = series(&format!("v % 500 + {file} AS few, {file} AS constant, CASE WHEN v = 77 THEN 'rare' ELSE 'usual' END AS rare {extra}"), 10_000).await;
        write(
            &folder.path().join(format!("part={part}/{file}.parquet")),
            parquet_bytes(&rows, small_pages(4000).set_column_dictionary_enabled("constant".into(), false)),
        );
    }
    run(&context, &format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{}/'", folder.path().display())).await;
    for (x, truth) in [("few", 502.0), ("constant", 3.0), ("rare", 2.0), ("late", 3.0), ("part", 2.0)] {
        assert_eq!(bounds(&context, x, "t").await, (truth, "dictionary".to_string()), "{x}");
    }
    assert_eq!(bounds(&context, "few", "t WHERE part = 'b'").await, (501.0, "dictionary".to_string()));
    assert_eq!(bounds(&context, "few", "t WHERE part = 'none'").await, (0.0, "exact".to_string()));
}

#[tokio::test]
async fn filters_prune_and_then_read_on_until_enough_rows_pass() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(3200).await);
    let rows = series(
        &format!("v, {} AS x, CASE WHEN v BETWEEN 70000 AND 70899 THEN v % 800 END AS sparse", scattered(2000)),
        100_000,
    )
    .await;
    let table =
        write(&folder.path().join("t.parquet"), parquet_bytes(&rows, small_pages(2000).set_dictionary_enabled(false)));
    assert_eq!(
        bounds(&context, "v", &format!("{table} WHERE v BETWEEN 50000 AND 50999")).await,
        (1000.0, "exact".to_string())
    );
    assert_eq!(bounds(&context, "v", &format!("{table} WHERE v % 10000 = 1")).await, (10.0, "exact".to_string()));
    assert_eq!(bounds(&context, "v", &format!("{table} WHERE v % 2 = 2")).await, (0.0, "exact".to_string()));
    assert_eq!(bounds(&context, "sparse", &table).await, (800.0, "exact".to_string()));
    assert_near(bounds(&context, "v", &format!("{table} WHERE x < 500")).await.0, 25_000.0, 1.3);
    let narrow = bytes_read(&context, &format!("SELECT approx_ndv_sampled(x) FROM {table} WHERE v < 1000")).await;
    assert!(narrow < 40_000.0, "{narrow}");
}

#[tokio::test]
async fn the_scan_is_shown_repeatable_and_leaves_other_aggregates_exact() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(3200).await);
    for file in 0..5 {
        let rows = series(&format!("v, CAST({} + {file} AS VARCHAR) AS x", scattered(9000)), 2000 << file).await;
        write(
            &folder.path().join(format!("{file}.parquet")),
            parquet_bytes(&rows, small_pages(30_000).set_dictionary_enabled(false)),
        );
    }
    run(&context, &format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{}/'", folder.path().display())).await;
    let query = "SELECT sum(v), approx_ndv_sampled(x), count(DISTINCT x), approx_ndv_sampled(x, 0.3), approx_ndv_sampled(x) FILTER (WHERE v < 3), approx_ndv_sampled(x, 1) FROM t";
    let (answer, exact) = (
        numbers(&context, query).await,
        numbers(&context, "SELECT sum(v), count(DISTINCT x), count(DISTINCT x) FILTER (WHERE v < 3) FROM t").await,
    );
    assert_eq!([answer[0], answer[2], answer[4], answer[5]], [exact[0], exact[1], exact[2], exact[1]]);
    assert_near(answer[1], exact[1], 1.6);
    assert_near(answer[3], exact[1], 1.2);
    assert_eq!(numbers(&context, &format!("SET datafusion.execution.target_partitions = 1; {query}")).await, answer);
    let subqueries = "SELECT (SELECT approx_ndv_sampled(v % 3) FROM t), (SELECT approx_ndv_sampled(v % 4) FROM t)";
    assert_eq!(run(&context, subqueries).await, "3 4");
    assert!(
        run(&context, "EXPLAIN SELECT approx_ndv_sampled(lower(x)) FROM t")
            .await
            .contains("SampledScanExec: files=5, format=parquet")
    );
    assert!(!run(&context, "EXPLAIN SELECT approx_ndv_sampled(x) FROM t GROUP BY v").await.contains("SampledScanExec"));
    assert!(
        !run(&context, "EXPLAIN SELECT approx_ndv_sampled(x) FROM (SELECT * FROM t LIMIT 5)")
            .await
            .contains("SampledScanExec")
    );
}

#[tokio::test]
async fn very_many_files_have_their_footers_sampled() {
    let context = session(6400).await;
    let store = WatchedStore::register(&context);
    let rows = series("v AS x", 1200).await;
    let mut truth = 0;
    for file in 0..1500 {
        let batch = rows[0].slice(0, 100 + file * 37 % 1100);
        let keys = datafusion::arrow::compute::kernels::numeric::add(
            batch.column(0),
            &datafusion::arrow::array::Int64Array::new_scalar(truth),
        )
        .unwrap();
        truth += batch.num_rows() as i64;
        let batch = datafusion::arrow::array::RecordBatch::try_new(batch.schema(), vec![keys]).unwrap();
        store
            .add(&format!("t/{file}.parquet"), parquet_bytes(&[batch], small_pages(5000).set_dictionary_enabled(false)))
            .await;
    }
    run(&context, "SET datafusion.execution.collect_statistics = false; CREATE EXTERNAL TABLE t (x BIGINT) STORED AS PARQUET LOCATION 'mem://data/t/'").await;
    store.take_traffic();
    assert_near(bounds(&context, "x", "t").await.0, truth as f64, 1.15);
    assert!(store.take_traffic().0 < 600);
    run(&context, &format!("SET ndv.sample_rows = {truth}")).await;
    assert_eq!(bounds(&context, "x", "t").await, (truth as f64, "exact".to_string()));
}
