//! Tables that are not Parquet, and `TABLESAMPLE`.

use datafusion_ndv::{Method, NdvContextExt, NdvDataFrameExt};

use crate::sql::{assert_near, failure, numbers, parquet_bytes, run, scattered, series, session, small_pages, write};

#[tokio::test]
async fn every_kind_of_table_is_sampled_in_its_best_way() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(12_800).await);
    run(&context, &format!("SET datafusion.execution.target_partitions = 1; SET datafusion.execution.batch_size = 500; CREATE TABLE memory AS SELECT v, 'w' || {} AS word FROM range(60000) AS r(v)", scattered(1500))).await;
    run(&context, "CREATE VIEW view AS SELECT v + 1 AS v, upper(word) AS word FROM memory WHERE v >= 0").await;
    run(&context, "CREATE VIEW grouped AS SELECT v, max(word) AS word FROM memory GROUP BY v").await;
    for (name, format, options) in [
        ("csv", "CSV", ""),
        ("json", "JSON", ""),
        ("arrow", "ARROW", ""),
        ("gz", "CSV", "OPTIONS ('format.compression' 'gzip')"),
    ] {
        let path = folder.path().join(format!("t.{name}")).display().to_string();
        run(&context, &format!("COPY memory TO '{path}' STORED AS {format} {options}; CREATE EXTERNAL TABLE {name} STORED AS {format} LOCATION '{path}' {options}")).await;
    }
    use Method::{Blocks, Exact, Rows, Sketch};
    for (table, methods) in [
        ("memory", [Rows; 2]),
        ("view", [Rows; 2]),
        ("grouped", [Sketch, Exact]),
        ("csv", [Blocks; 2]),
        ("json", [Blocks; 2]),
        ("arrow", [Blocks; 2]),
        ("gz", [Sketch, Exact]),
    ] {
        let columns = context.analyze(table).await.unwrap();
        assert_eq!([columns[0].estimate.method, columns[1].estimate.method], methods, "{table}");
        assert_near(columns[0].row_count as f64, 60_000.0, 1.03);
        assert_near(columns[0].estimate.ndv as f64, 60_000.0, 1.1);
        assert_near(columns[1].estimate.ndv as f64, 1500.0, 1.2);
        assert_near(numbers(&context, &format!("SELECT approx_ndv_sampled(word) FROM {table}")).await[0], 1500.0, 1.2);
    }
    let frame = context.sql("SELECT v % 3 AS three FROM csv WHERE v < 100").await.unwrap();
    let column = frame.analyze().await.unwrap().remove(0);
    assert_eq!((column.name.as_str(), column.estimate.ndv, column.row_count), ("three", 3, 100));
}

#[tokio::test]
async fn quoted_line_breaks_are_never_taken_for_rows() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(640).await);
    let text: String = (0..20_000).map(|row| format!("{},\"first {row}\nsecond\"\n", row % 50)).collect();
    let table = write(&folder.path().join("t.csv"), format!("x,note\n{text}"));
    for (name, declared) in [("declared", true), ("undeclared", false)] {
        run(&context, &format!("CREATE EXTERNAL TABLE {name} (x INT, note VARCHAR) STORED AS CSV LOCATION {table} OPTIONS ('format.newlines_in_values' '{declared}')")).await;
        let columns = context.analyze(name).await.unwrap();
        assert_eq!((columns[0].estimate.ndv, columns[0].row_count), (50, 20_000), "{name}");
    }
}

#[tokio::test]
async fn tablesample_draws_about_the_share_asked_for() {
    let (folder, context) = (tempfile::tempdir().unwrap(), session(640).await);
    let file =
        write(&folder.path().join("t.parquet"), parquet_bytes(&series("v, -v AS w", 50_000).await, small_pages(7000)));
    run(&context, &format!("CREATE TABLE memory AS SELECT * FROM {file} ORDER BY v; COPY memory TO '{0}/t.csv'; CREATE EXTERNAL TABLE csv STORED AS CSV LOCATION '{0}/t.csv'", folder.path().display())).await;
    for table in [&file, "memory", "csv", "(SELECT * FROM memory) AS s"] {
        for method in ["SYSTEM", "BERNOULLI"] {
            let query = |clause: &str| {
                format!(
                    "SELECT count(*), count(DISTINCT v), sum(v + w), sum(v) FROM {table} TABLESAMPLE {method} {clause}"
                )
            };
            let drawn = numbers(&context, &query("(40) REPEATABLE (1)")).await;
            assert_near(drawn[0], 20_000.0, 1.4);
            assert_eq!((drawn[1], drawn[2]), (drawn[0], 0.0));
            assert_eq!(numbers(&context, &query("(40) REPEATABLE (1)")).await, drawn);
            assert_ne!(numbers(&context, &query("(40) REPEATABLE (2)")).await, drawn);
            assert_eq!(numbers(&context, &query("(100)")).await[..2], [50_000.0; 2]);
            assert_eq!(numbers(&context, &query("(0)")).await[0], 0.0);
        }
    }
    let count_alone =
        numbers(&context, "SELECT count(*) FROM memory TABLESAMPLE BERNOULLI (10) REPEATABLE (3) WHERE memory.v >= 0")
            .await[0];
    assert_near(count_alone, 5000.0, 1.06);
    assert_eq!(
        numbers(&context, "SELECT count(*) FROM memory AS m TABLESAMPLE BERNOULLI (10) REPEATABLE (3)").await[0],
        count_alone
    );
    assert!(
        failure(&context, "SELECT * FROM memory TABLESAMPLE SYSTEM (101)")
            .await
            .ends_with("the percentage must be a number from 0 to 100, got 101")
    );
    assert!(
        failure(&context, "SELECT * FROM memory TABLESAMPLE (5 ROWS)").await.contains("TABLESAMPLE takes a percentage")
    );
}
