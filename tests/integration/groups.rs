//! The sampled scan under `GROUP BY`, against `COUNT(DISTINCT)`.

use std::sync::Arc;

use datafusion::prelude::SessionContext;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::sql::{
    assert_near, batches, lines, numbers, parquet_bytes, run, scattered, series, session, small_pages, write,
};
use crate::watched_store::WatchedStore;

const BUDGET: u64 = 1600;

async fn sorted_rows(context: &SessionContext, sql: &str) -> Vec<Vec<String>> {
    let rows = lines(&batches(context, sql).await.unwrap_or_else(|error| panic!("{sql}: {error}")));
    let mut rows = Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.split(' ').map(String::from))));
    rows.sort();
    rows
}

/// Three partitions, whose keys are few, sorted, sometimes null, or rare.
async fn random_table(random: &mut Pcg64Mcg, context: &SessionContext, folder: &std::path::Path) {
    for (part, rows) in
        [random.random_range(100..3000), 20_000, random.random_range(3000..20_000)].into_iter().enumerate()
    {
        let columns = format!(
            "v % 3 AS few, v / {} AS sorted, nullif('k' || (v * 7 % 11 / 4), 'k0') AS gaps, CASE WHEN v = {} THEN 'rare' ELSE 'usual' END AS rare, \
             CAST(CAST(v * 13 % 1000 AS INT) AS DATE) AS day, nullif({}, 5) AS x",
            random.random_range(2500..9000),
            random.random_range(0..30_000),
            scattered(400)
        );
        let properties = small_pages(random.random_range(1000..12_000)).set_dictionary_enabled(random.random_bool(0.7));
        write(&folder.join(format!("part={part}/t.parquet")), parquet_bytes(&series(&columns, rows).await, properties));
    }
    run(context, &format!("CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION '{}/'", folder.display())).await;
}

#[tokio::test]
async fn the_groups_are_always_those_of_count_distinct() {
    let (random, mut in_the_scan) = (&mut Pcg64Mcg::seed_from_u64(1), 0);
    for _ in 0..4 {
        let (folder, context) = (tempfile::tempdir().unwrap(), session(BUDGET).await);
        random_table(random, &context, folder.path()).await;
        for _ in 0..15 {
            let keys = [
                "few",
                "sorted",
                "gaps",
                "rare",
                "part",
                "date_part('year', day)",
                "part, few",
                "few, gaps",
                "sorted % 2, part",
                "CASE few WHEN 0 THEN 'NaN'::DOUBLE ELSE few * 0.5 END",
                "struct(few, gaps)",
                "arrow_cast(gaps, 'Dictionary(Int8, Utf8)'), few",
            ];
            let (keys, filter) = (
                keys.choose(random).unwrap(),
                ["true", "true", "part <> '1'", "few < 2", "x > 100"].choose(random).unwrap(),
            );
            let (own_filter, beside) =
                (["", "", "FILTER (WHERE few = 1)"].choose(random).unwrap(), ["0", "count(*)"].choose(random).unwrap());
            let sets = ["", "", "ROLLUP", "CUBE"].choose(random).unwrap();
            let by = if sets.is_empty() { keys.to_string() } else { format!("{sets} ({keys})") };
            let from = format!("FROM t WHERE {filter} GROUP BY {by}");
            let sql = format!("SELECT {keys}, {beside}, approx_ndv_sampled(x) {own_filter} {from}");
            let estimates = sorted_rows(&context, &sql).await;
            let truths = sorted_rows(
                &context,
                &format!("SELECT {keys}, {beside}, count(DISTINCT x) {own_filter}, count(1) AS n {from}"),
            )
            .await;
            assert_eq!(estimates.len(), truths.len(), "{sql}");
            for (estimate, truth) in estimates.iter().zip(&truths) {
                let ([keys @ .., ndv], [true_keys @ .., true_ndv, rows]) = (&estimate[..], &truth[..]) else {
                    unreachable!()
                };
                let [ndv, true_ndv, rows] = [ndv, true_ndv, rows].map(|count| count.parse::<f64>().unwrap());
                let ratio = if rows <= BUDGET as f64 { 1.0 } else { 2.5 };
                assert!(
                    keys == true_keys && ndv <= ratio * true_ndv && true_ndv <= ratio * ndv,
                    "{sql}: {estimate:?} for {truth:?}"
                );
            }
            in_the_scan += usize::from(run(&context, &format!("EXPLAIN {sql}")).await.contains("group_by="));
        }
    }
    assert!(in_the_scan >= 40, "{in_the_scan}");
}

#[tokio::test]
async fn no_group_is_lost_when_files_are_grouped_by_partition() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(BUDGET).await);
    random_table(&mut Pcg64Mcg::seed_from_u64(2), &context, folder.path()).await;
    for setting in ["preserve_file_partitions = 1", "hash_join_single_partition_threshold = 0"] {
        run(&context, &format!("SET datafusion.optimizer.{setting}")).await;
    }
    assert_eq!(sorted_rows(&context, "SELECT part, sum(x), approx_ndv_sampled(x) FROM t GROUP BY part").await.len(), 3);
}

#[tokio::test]
async fn large_groups_are_sampled_small_ones_counted_and_many_streamed() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(6400).await);
    let columns = format!(
        "CASE WHEN v BETWEEN 50000 AND 50099 THEN 9 ELSE v % 2 END AS k, v % 500 AS many, {} AS x",
        scattered(3000)
    );
    let properties = small_pages(10_000).set_column_dictionary_enabled("x".into(), false);
    let table = write(&folder.path().join("t.parquet"), parquet_bytes(&series(&columns, 200_000).await, properties));
    let methods = format!(
        "SELECT k, b.method FROM (SELECT k, approx_ndv_sampled_bounds(x) AS b FROM {table} GROUP BY k) ORDER BY k"
    );
    assert_eq!(run(&context, &methods).await, "0 blocks\n1 blocks\n9 exact");
    let having = format!(
        "SELECT k, approx_ndv_sampled(x) FROM {table} GROUP BY k HAVING approx_ndv_sampled(x) BETWEEN 2400 AND 3750 ORDER BY k"
    );
    let answer = run(&context, &having).await;
    assert_eq!(answer.lines().count(), 2, "{answer}");
    assert_eq!(run(&context, &format!("SET datafusion.execution.target_partitions = 1; {having}")).await, answer);
    assert_eq!(run(&context, &format!("SET ndv.max_error = 0.0001; {methods}")).await, "0 exact\n1 exact\n9 exact");
    assert!(
        !run(&context, &format!("EXPLAIN SELECT approx_ndv_sampled(x) FROM {table} GROUP BY many"))
            .await
            .contains("SampledScanExec")
    );
}

#[tokio::test]
async fn no_group_has_more_values_than_the_footers_range() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(6400).await);
    let rows = series(&format!("v % 2 AS k, {} AS x", scattered(10_000)), 200_000).await;
    let properties = small_pages(10_000).set_column_dictionary_enabled("x".into(), false);
    let table = write(&folder.path().join("t.parquet"), parquet_bytes(&rows, properties));
    let sql =
        format!("SELECT b.method, b.high FROM (SELECT approx_ndv_sampled_bounds(x) AS b FROM {table} GROUP BY k)");
    assert_eq!(run(&context, &sql).await, "blocks 10000\nblocks 10000");
}

#[tokio::test]
async fn keys_of_every_kind_make_the_groups_that_datafusion_makes() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(200).await);
    let columns = "arrow_cast('s' || (v % 2), 'Dictionary(Int8, Utf8)') AS status, CASE WHEN v < 39000 THEN 0 ELSE v / 2 % 100 END AS store, \
                   [0.0, -0.0, 'NaN'::DOUBLE, NULL][v % 4 + 1] AS f, struct(nullif(v % 2, 0), nullif(v % 3, 1)) AS s, [v % 2] AS l, NULL AS n, v % 9 AS x";
    let table =
        write(&folder.path().join("t.parquet"), parquet_bytes(&series(columns, 40_000).await, small_pages(1000)));
    for keys in
        ["status, store", "f", "f, status", "s", "l", "n", "ROLLUP (f, status)", "GROUPING SETS ((status), (f), ())"]
    {
        for filter in ["true", "x > 100"] {
            let query = |call: &str| {
                format!("SELECT count(*), sum(c) FROM (SELECT {call} AS c FROM {table} WHERE {filter} GROUP BY {keys})")
            };
            let ours = query("approx_ndv_sampled(x)");
            assert_eq!(run(&context, &ours).await, run(&context, &query("count(DISTINCT x)")).await, "{ours}");
            let is_in_the_scan = run(&context, &format!("EXPLAIN {ours}")).await.contains("group_by=");
            assert!(is_in_the_scan || filter != "true", "{ours}");
        }
    }
}

/// 60 countries of which a few are large, with sessions of 4 rows. Country 50 has one burst of new visitors.
async fn log(context: &SessionContext) -> Arc<WatchedStore> {
    let burst = "v BETWEEN 200000 AND 223999";
    let draw = scattered(1 << 20).replace('v', "(v / 4)");
    let columns = format!(
        "'c' || CASE WHEN {burst} THEN 50 ELSE CAST(1 / power(1 - {draw} / 1120000.0, 1.5) AS INT) END AS country, \
         md5('' || CASE WHEN {burst} THEN -v ELSE v / 4 END) AS visitor"
    );
    let properties = small_pages(10_000).set_column_dictionary_enabled("visitor".into(), false);
    let store = WatchedStore::register(context);
    store.add("log.parquet", parquet_bytes(&series(&columns, 400_000).await, properties)).await;
    run(context, "CREATE EXTERNAL TABLE log STORED AS PARQUET LOCATION 'mem://data/log.parquet'").await;
    store
}

#[tokio::test]
async fn groups_that_cannot_pass_a_cutoff_are_not_counted() {
    let context = session(3200).await;
    let store = log(&context).await;
    let query = |call: &str, rest: &str| {
        format!("SELECT country FROM (SELECT country, {call} AS n FROM log GROUP BY country {rest}) ORDER BY 1")
    };
    run(&context, &query("count(DISTINCT visitor)", "")).await;
    let scan_bytes = store.take_traffic().1;
    for (rest, has_cutoff) in [
        ("ORDER BY n DESC LIMIT 3", true),
        ("ORDER BY n DESC, country LIMIT 1 OFFSET 1", true),
        ("HAVING n > 11500", true),
        ("HAVING 11500.5 <= n ORDER BY n DESC LIMIT 50", true),
        ("HAVING n > 11500 AND country <> 'c1' ORDER BY n DESC LIMIT 1", true),
        ("HAVING n > 3", false),
        ("HAVING n < 11500", false),
        ("HAVING n > 11500 OR country = 'c55'", false),
        ("HAVING max(country) > 'c55' ORDER BY n DESC LIMIT 30", false),
        ("ORDER BY n LIMIT 1", false),
        ("ORDER BY n DESC LIMIT 100", false),
    ] {
        let truth = run(&context, &query("count(DISTINCT visitor)", rest)).await;
        for call in ["approx_ndv_sampled(visitor)", "approx_ndv_sampled_bounds(visitor)['ndv']"] {
            store.take_traffic();
            assert_eq!(run(&context, &query(call, rest)).await, truth, "{call} {rest}");
            assert_eq!(store.take_traffic().1 < scan_bytes / 3, has_cutoff, "{call} {rest}");
        }
    }
}

#[tokio::test]
async fn a_rate_and_distinct_keep_groups_in_the_scan() {
    let context = session(3200).await;
    log(&context).await;
    let query = |call: &str| format!("SELECT {call} FROM log GROUP BY country = 'c1' ORDER BY country = 'c1'");
    let truths = numbers(&context, &query("count(DISTINCT visitor)")).await;
    for call in ["approx_ndv_sampled(visitor, 0.05)", "approx_ndv_sampled(DISTINCT visitor)"] {
        assert!(run(&context, &format!("EXPLAIN {}", query(call))).await.contains("group_by="), "{call}");
        numbers(&context, &query(call))
            .await
            .iter()
            .zip(&truths)
            .for_each(|(&ndv, &truth)| assert_near(ndv, truth, 1.3));
    }
    let [with, without] =
        ["DISTINCT visitor", "visitor"].map(|argument| query(&format!("approx_ndv_sampled({argument})")));
    assert_eq!(run(&context, &with).await, run(&context, &without).await);
}

#[tokio::test]
async fn no_request_reads_much_more_than_its_columns() {
    let context = session(3200).await;
    let store = WatchedStore::register(&context);
    // The rare key is one that a first look does not meet.
    let columns =
        format!("v % 4 AS k, CASE WHEN v % 9973 = 5 THEN 7 ELSE v % 2 END AS rare, {} AS x", scattered(50_000));
    let bytes = parquet_bytes(&series(&columns, 200_000).await, small_pages(10_000).set_dictionary_enabled(false));
    store.add("t.parquet", bytes.clone()).await;
    run(&context, "CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 'mem://data/t.parquet'").await;
    let filters =
        (1..5).map(|rest| format!("approx_ndv_sampled(x) FILTER (WHERE k * x % 5003 = {rest})")).collect::<Vec<_>>();
    for max_error in ["'none'", "0.02"] {
        for query in [
            "SELECT approx_ndv_sampled(x) FROM t GROUP BY k".to_string(),
            "SELECT approx_ndv_sampled(x) FROM t GROUP BY rare".to_string(),
            "SELECT approx_ndv_sampled(x) FROM t GROUP BY rare ORDER BY 1 DESC LIMIT 3".to_string(),
            "SELECT approx_ndv_sampled(x), approx_ndv_sampled(x + k), approx_ndv_sampled(x - k) FROM t".to_string(),
            format!("SELECT approx_ndv_sampled(x), {} FROM t", filters.join(", ")),
        ] {
            run(&context, &format!("SET ndv.max_error = {max_error}")).await;
            store.take_traffic();
            run(&context, &query).await;
            let share = store.take_traffic().1 as f64 / (bytes.len() as f64 * 2.0 / 3.0);
            assert!(share <= 1.15, "{share} times the columns for {query} with {max_error}");
        }
    }
}

#[cfg(feature = "cli")]
#[test]
fn analyze_takes_groups() {
    use crate::process::{analyze, ndv, outcome};
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join("t.csv"), "shop,item\nb,1\na,1\nb,2\n,3\nb,\n");
    let csv = outcome(&mut ndv(folder.path(), &["analyze", "t.csv", "--by", "shop", "--format", "csv"]), "").unwrap();
    assert_eq!(
        csv,
        "shop,name,ndv,low,high,nulls,method,rows_sampled\n,item,1,1,1,0,exact,1\na,item,1,1,1,0,exact,1\nb,item,2,2,2,1,exact,2\n"
    );
    let last = &analyze(folder.path(), &["t.csv", "--by", "shop"]).unwrap()["groups"][2];
    assert_eq!(
        serde_json::json!([last["key"], last["rows"], last["columns"][0]["ndv"]]),
        serde_json::json!([["b"], 3, 2])
    );
}
