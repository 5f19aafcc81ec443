//! The aggregates over rows that stream past, against `COUNT(DISTINCT)`.

use std::sync::Arc;

use datafusion::arrow::array::{
    ArrayRef, DictionaryArray, Float64Array, Int8Array, RecordBatch, StringArray, StringViewArray,
};
use datafusion::datasource::MemTable;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::memory_pool::FairSpillPool;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_ndv::{NdvBuilderExt, NdvOptions};

use crate::sql::{assert_near, failure, numbers, run, scattered, session};

async fn assert_matches_count_distinct(context: &SessionContext, table: &str) {
    let exact = run(context, &format!("SELECT count(DISTINCT x) FROM {table}")).await;
    let ours = run(context, &format!("SELECT approx_ndv_sampled(x), approx_ndv_sampled(x, 1) FROM {table}")).await;
    assert_eq!(ours, format!("{exact} {exact}"), "{table}");
}

#[tokio::test]
async fn every_type_is_counted_as_count_distinct_counts_it() {
    let context = session(10_000).await;
    let cast = |value: &str, to: &str| format!("arrow_cast({value}, '{to}')");
    let numeric = [
        "Int8",
        "UInt8",
        "Int16",
        "UInt32",
        "UInt64",
        "Float16",
        "Float32",
        "Float64",
        "Decimal128(20, 2)",
        "Decimal256(50, 2)",
        "Boolean",
    ];
    let textual = ["Utf8", "LargeUtf8", "Utf8View", "Binary", "BinaryView", "Dictionary(Int16, Utf8)"];
    let temporal = ["Date64", "Timestamp(ns)", "Timestamp(s, \"+01:00\")", "Time64(us)", "Duration(ms)"]
        .map(|to| cast("n", &to.replace("(us)", "(Microsecond)")));
    let others = [
        "NULL",
        "arrow_cast(arrow_cast(n, 'Int32'), 'Date32')",
        "arrow_cast(arrow_cast(n, 'Duration(s)'), 'Interval(MonthDayNano)')",
        "[n, n % 3, NULL]",
        "CASE WHEN n > 5 THEN [n % 4] WHEN n > 2 THEN [] END",
        "[[n % 2], [n % 3, n % 5]]",
        "arrow_cast([n, n], 'FixedSizeList(2, Int64)')",
        "struct(n % 3, CAST(n % 5 AS VARCHAR))",
        "struct(CASE WHEN v % 2 = 0 THEN n END, CASE WHEN v % 2 = 1 THEN n END)",
        "map([v % 3], [n % 2])",
    ];
    let expressions = (numeric.map(|to| cast("n", to)).into_iter())
        .chain(textual.map(|to| cast("CAST(n AS VARCHAR)", to)))
        .chain(temporal)
        .chain(others.map(str::to_string));
    for x in expressions {
        assert_matches_count_distinct(
            &context,
            &format!("(SELECT {x} AS x FROM (SELECT v, nullif(v % 37, 0) AS n FROM range(500) AS r(v)))"),
        )
        .await;
    }
}

fn register(context: &SessionContext, name: &str, arrays: Vec<ArrayRef>) {
    let batches: Vec<_> = arrays
        .into_iter()
        .map(|array| vec![RecordBatch::try_from_iter_with_nullable([("x", array, true)]).unwrap()])
        .collect();
    context.register_table(name, Arc::new(MemTable::try_new(batches[0][0].schema(), batches).unwrap())).unwrap();
}

#[tokio::test]
async fn awkward_values_are_equal_when_count_distinct_says_so() {
    let context = session(10_000).await;
    let other_nan = f64::from_bits(f64::NAN.to_bits() + 1);
    register(
        &context,
        "floats",
        vec![Arc::new(Float64Array::from(vec![0.0, -0.0, f64::NAN, f64::NAN, other_nan, 1.0]))],
    );
    let values = Arc::new(StringArray::from(vec![Some("a"), None, Some("a"), Some("unused"), Some("b")]));
    register(
        &context,
        "dictionary",
        vec![Arc::new(DictionaryArray::new(Int8Array::from(vec![Some(0), Some(1), Some(2), None, Some(4)]), values))],
    );
    // A view array with a long string has a data buffer, which DataFusion's own hashes go by.
    register(
        &context,
        "views",
        vec![
            Arc::new(StringViewArray::from(vec!["ab"])),
            Arc::new(StringViewArray::from(vec!["ab", "longer than twelve bytes"])),
        ],
    );
    for (table, expected) in
        [("floats", "4"), ("dictionary", "2"), ("views", "2"), ("(SELECT * FROM views WHERE false)", "0")]
    {
        assert_matches_count_distinct(&context, table).await;
        assert_eq!(run(&context, &format!("SELECT approx_ndv_sampled(x) FROM {table}")).await, expected);
    }
    assert_matches_count_distinct(&context, "(SELECT [x] AS x FROM floats)").await;
}

#[tokio::test]
async fn unique_values_are_never_overcounted() {
    let context = session(64).await;
    for call in [
        "approx_ndv_sampled_bounds(v)",
        "approx_ndv_sampled_bounds(v, 0.01)",
        "approx_ndv_sampled_bounds(CAST(v AS VARCHAR))",
    ] {
        let bounds = format!("SELECT b.ndv, b.high FROM (SELECT {call} AS b FROM range(603) AS r(v))");
        let found = numbers(&context, &bounds).await;
        assert!((598.0..=603.0).contains(&found[0]) && found[1] == 603.0, "{call}: {found:?}");
    }
}

#[tokio::test]
async fn groups_filters_and_windows_match_count_distinct() {
    let context = session(10_000).await;
    run(&context, "CREATE TABLE t AS SELECT v, v % 7 AS g, nullif(v * v % 31, 1) AS x FROM range(300) AS r(v)").await;
    for query in [
        "SELECT g, {} FROM t GROUP BY g ORDER BY g",
        "SELECT g, {} FILTER (WHERE nullif(v % 3, 0) = 1 AND g > 0) FROM t GROUP BY ROLLUP (g) ORDER BY g",
        "SELECT {} OVER (PARTITION BY g) FROM t ORDER BY v",
        "SELECT {} OVER (PARTITION BY g ORDER BY v) FROM t ORDER BY v",
        "SELECT {} OVER (ORDER BY v ROWS BETWEEN 9 PRECEDING AND 2 PRECEDING) FROM t ORDER BY v",
        "SELECT (SELECT {} FROM t AS inside WHERE inside.g = t.v) FROM t ORDER BY v",
    ] {
        let exact = run(&context, &query.replace("{}", "count(DISTINCT x)")).await;
        assert_eq!(run(&context, &query.replace("{}", "approx_ndv_sampled(x)")).await, exact, "{query}");
    }
}

#[tokio::test]
async fn large_groups_are_sampled_alike_on_any_number_of_threads() {
    let context = session(8_000).await;
    let query = format!(
        "SELECT approx_ndv_sampled({0}), approx_ndv_sampled({0}, 0.2) FROM range(120000) AS r(v) GROUP BY v % 2 ORDER BY v % 2",
        scattered(5000)
    );
    let estimates = numbers(&context, &query).await;
    estimates.iter().for_each(|&estimate| assert_near(estimate, 5000.0, 1.15));
    assert_eq!(numbers(&context, &format!("SET datafusion.execution.target_partitions = 1; {query}")).await, estimates);
    assert_ne!(numbers(&context, &format!("SET ndv.seed = 7; {query}")).await, estimates);
    let bounds = format!(
        "SET ndv.model = 'gee'; SELECT b.low IS NULL, b.method FROM (SELECT approx_ndv_sampled_bounds({}, 0.2) AS b FROM range(50000) AS r(v))",
        scattered(5000)
    );
    assert_eq!(run(&context, &bounds).await, "true rows");
}

#[tokio::test]
async fn a_sample_is_scaled_to_its_population() {
    let context = session(10_000).await;
    let sample = "(SELECT v, CASE WHEN v % 2 = 0 THEN CAST(v AS VARCHAR) END AS half FROM range(1000) AS r(v))";
    assert_eq!(run(&context, &format!("SELECT ndv_from_sample(half, 1e5), ndv_from_sample(v % 2, 100000), ndv_from_sample(v, 1000) FROM {sample}")).await, "50000 2 1000");
    assert_eq!(
        run(&context, &format!("SELECT ndv_from_sample(half, 5000 + v % 2) FROM {sample} GROUP BY v % 2 ORDER BY 1"))
            .await,
        "0\n5000"
    );
    assert_eq!(run(&context, &format!("SELECT ndv_from_sample(v % 2, 9000) OVER (ORDER BY v ROWS 99 PRECEDING) FROM {sample} ORDER BY v DESC LIMIT 1")).await, "2");
    let message = failure(&context, &format!("SELECT ndv_from_sample(v, 10) FROM {sample}")).await;
    assert_eq!(
        message,
        "Execution error: ndv_from_sample: the sample has 1000 rows, more than population_rows, which is 10"
    );
}

#[tokio::test]
async fn a_bad_rate_is_a_planning_error() {
    let mut functions_only = SessionContext::new();
    datafusion_ndv::register_all(&mut functions_only).unwrap();
    for context in [session(100).await, functions_only] {
        for (rate, reason) in [
            ("10", "rate must be in (0, 1], got 10; for 10% write 0.1"),
            ("0", "rate must be in (0, 1], got 0"),
            ("-0.5", "rate must be in (0, 1], got -0.5"),
            ("NULL", "rate must be in (0, 1], got NULL"),
            ("'half'", "rate must be a number in (0, 1], got 'half'"),
            ("v", "rate must be a constant in (0, 1], got r.v"),
        ] {
            let message =
                failure(&context, &format!("SELECT approx_ndv_sampled(v, {rate}) FROM range(5) AS r(v)")).await;
            assert_eq!(message, format!("Error during planning: approx_ndv_sampled: {reason}"));
        }
        assert!(
            failure(&context, "SELECT approx_ndv_sampled(v, 2) OVER () FROM range(5) AS r(v)")
                .await
                .contains("rate must be in (0, 1]")
        );
        assert_eq!(
            run(
                &context,
                "PREPARE p(DOUBLE) AS SELECT approx_ndv_sampled(v, $1 / 2) FROM range(5) AS r(v); EXECUTE p(1.5)"
            )
            .await,
            "5"
        );
    }
}

#[tokio::test]
async fn bad_settings_are_refused() {
    let context = session(100).await;
    for (setting, reason) in [
        ("sample_rows = 0", "a positive whole number"),
        ("model = 'best'", "unknown model 'best'"),
        ("backend = tpu", "auto, cpu or gpu"),
        ("rows = 1", "no setting ndv.rows"),
    ] {
        assert!(failure(&context, &format!("SET ndv.{setting}")).await.contains(reason), "{setting}");
    }
}

#[tokio::test]
async fn many_groups_spill_within_the_memory_limit() {
    let runtime = RuntimeEnvBuilder::new().with_memory_pool(Arc::new(FairSpillPool::new(6 << 20))).build_arc().unwrap();
    let config = SessionConfig::new().with_target_partitions(2).with_batch_size(1024);
    let state = SessionStateBuilder::new()
        .with_default_features()
        .with_config(config)
        .with_runtime_env(runtime)
        .with_ndv(NdvOptions::default());
    let context = SessionContext::from(state.build());
    let query = "SELECT count(*), sum(n) FROM (SELECT approx_ndv_sampled(v) AS n FROM range(240000) AS r(v) GROUP BY v % 80000)";
    assert_eq!(run(&context, query).await, "80000 240000");
    let plan = run(&context, &format!("EXPLAIN ANALYZE {query}")).await;
    assert!(plan.split("spill_count=").skip(1).any(|after| !after.starts_with('0')), "{plan}");
}
