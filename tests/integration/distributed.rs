//! A real Ballista scheduler and two executor processes on loopback.

use std::path::Path;
use std::time::Duration;

use crate::process::{Server, free_port, ndv, outcome};
use crate::sql::{parquet_bytes, scattered, series, small_pages, write};

fn start_executor(folder: &Path, scheduler: u16) -> Server {
    let [port, grpc_port] = [free_port(), free_port()];
    let arguments = format!(
        "executor --scheduler 127.0.0.1:{scheduler} --port {port} --grpc-port {grpc_port} --work-dir {}/work-{port}",
        folder.display()
    );
    Server::start(&mut ndv(folder, &arguments.split(' ').collect::<Vec<_>>()), grpc_port).unwrap()
}

#[tokio::test]
async fn distributed_queries_give_the_single_process_answers() {
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port());
    let folder = folder.path();
    for file in 0..3 {
        let rows = series(
            &format!("v + {file} * 100000 AS id, v % 7 AS few, CAST({} + {file} AS VARCHAR) AS x", scattered(40_000)),
            100_000,
        )
        .await;
        write(
            &folder.join(format!("t/{file}.parquet")),
            parquet_bytes(&rows, small_pages(20_000).set_dictionary_page_size_limit(1000)),
        );
    }
    write(&folder.join("small.parquet"), parquet_bytes(&series("v AS few", 7).await, small_pages(100)));
    let _scheduler =
        Server::start(&mut ndv(folder, &["scheduler", "--port", &port.to_string(), "--executor-timeout", "8"]), port)
            .unwrap();
    let (_first, second) = (start_executor(folder, port), start_executor(folder, port));
    let run = |on_cluster: bool, query: &str| {
        let script = format!(
            "SET ndv.sample_rows = 12800; SET ndv.seed = 5; SET datafusion.execution.target_partitions = 4; \
             CREATE EXTERNAL TABLE t STORED AS PARQUET LOCATION 't/'; CREATE EXTERNAL TABLE small STORED AS PARQUET LOCATION 'small.parquet'; {query}"
        );
        let cluster = ["--cluster".to_string(), format!("df://127.0.0.1:{port}")];
        outcome(
            ndv(folder, &["-q", "--format", "tsv"]).args(cluster.iter().filter(|_| on_cluster)).args(["-c", &script]),
            "",
        )
    };
    let scan = "SELECT approx_ndv_sampled(x) AS a, approx_ndv_sampled(id, 0.05) AS b, approx_ndv_sampled(few) AS c, approx_ndv_sampled(upper(x)) FILTER (WHERE few = 1) AS d, sum(few) AS e FROM t";
    let join =
        "SELECT count(*) AS n FROM t AS a, t AS b, small WHERE a.id = b.id AND b.few = small.few AND small.few % 7 = 3";
    let merged = "SELECT a.few, count(*) AS n, sum(b.id) AS s, avg(CAST(a.id AS DECIMAL(20, 1))) AS m FROM t a JOIN t b USING (few) GROUP BY a.few ORDER BY 1";
    assert!(run(true, &format!("EXPLAIN ANALYZE {merged}")).unwrap().contains("ndv_times"));
    let others = [
        "SELECT few, approx_ndv_sampled(x) AS n FROM t GROUP BY few ORDER BY few",
        "SELECT approx_ndv_sampled(x) AS n FROM t UNION ALL SELECT approx_ndv_sampled(few) FROM t ORDER BY n",
        "SELECT sum(id) AS n FROM t TABLESAMPLE SYSTEM (1) REPEATABLE (3)",
        "SELECT id % 2 AS k, approx_ndv_sampled(x, 0.05) AS n FROM t WHERE id > 5 GROUP BY ROLLUP (id % 2) HAVING n > 9 ORDER BY n DESC LIMIT 2",
        "SELECT count(*) AS n FROM ndv_stats('t')",
        "SELECT id % 2 AS k, approx_ndv_sampled(x) AS n, count(*) AS c FROM t GROUP BY k ORDER BY k",
    ];
    for query in [scan, join, merged].into_iter().chain(others) {
        assert_eq!(run(true, query).unwrap(), run(false, query).unwrap(), "{query}");
    }
    // Each of the 32 blocks is counted once, and the task that estimates reads nothing.
    let analysed = run(true, "EXPLAIN ANALYZE SELECT approx_ndv_sampled(x) FROM t").unwrap();
    assert!(analysed.contains("shares=4, metrics=[output_rows=32,") && analysed.contains(" requests=0,"), "{analysed}");
    let analysed = run(true, &format!("EXPLAIN ANALYZE {join}")).unwrap();
    assert!(
        analysed.find("on=[(few@").unwrap() < analysed.find("on=[(id@").unwrap(),
        "the small table is not joined first:\n{analysed}"
    );

    let slow = "SELECT approx_ndv_sampled(md5(x), 0.9) AS a, approx_ndv_sampled(x, 1) AS b FROM t";
    let expected = run(false, slow).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            std::thread::sleep(Duration::from_millis(1200));
            drop(second);
        });
        match run(true, slow) {
            Ok(answer) => assert_eq!(answer, expected),
            Err(message) => assert!(message.starts_with("error: "), "{message}"),
        }
    });
}
