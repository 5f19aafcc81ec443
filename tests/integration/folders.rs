//! `ndv analyze` on folders and globs, and on files whose schemas differ.

use std::path::Path;

use serde_json::{Value, json};

use crate::process::{analyze, each};
use crate::sql::{parquet_bytes, series, small_pages, write};

async fn put(folder: &Path, name: &str, columns: &str, rows: usize) {
    write(&folder.join(name), parquet_bytes(&series(columns, rows).await, small_pages(1000)));
}

fn counts(folder: &Path, paths: &[&str]) -> Value {
    let analysis = analyze(folder, paths).unwrap_or_else(|error| panic!("{error}"));
    json!([each(&analysis, "name"), each(&analysis, "ndv")])
}

#[tokio::test]
async fn merging_two_types_loses_no_value() {
    let stamp = |value: &str, unit: &str| format!("arrow_cast({value}, 'Timestamp({unit}, None)')");
    for (first, second, truth) in [
        ("v + 1152921504606846976", "CAST(NULL AS DOUBLE)", 300),
        ("v + 1152921504606846976", "CAST(v AS DOUBLE) / 2", 600),
        ("v", "CAST(v AS DOUBLE) / 2", 450),
        ("v", "'0' || v", 600),
        ("v - 1", "CAST(v AS BIGINT UNSIGNED) + CAST(18446744073709551000 AS BIGINT UNSIGNED)", 600),
        ("CAST(v AS DECIMAL(38, 0))", "CAST(v * 0.5 AS DECIMAL(38, 10))", 450),
        ("[v]", "CAST(NULL AS DOUBLE)", 300),
        ("[v]", "[CAST(v AS DOUBLE) / 2]", 450),
        ("named_struct('a', v)", "named_struct('b', nullif(v % 2, 0), 'a', v)", 450),
        ("arrow_cast('v' || (v % 2), 'Dictionary(Int8, Utf8)')", "'v' || v", 300),
        (&stamp("v", "Nanosecond"), &stamp("v * 200000000000000", "Microsecond"), 599),
        ("CAST(v AS DATE)", &stamp("v * 43200000", "Millisecond"), 450),
    ] {
        let folder = tempfile::tempdir().unwrap();
        put(folder.path(), "a.parquet", &format!("{first} AS x"), 300).await;
        put(folder.path(), "b.parquet", &format!("{second} AS x"), 300).await;
        assert_eq!(counts(folder.path(), &["."]), json!([["x"], [truth]]), "{first} and {second}");
    }
    let folder = tempfile::tempdir().unwrap();
    put(folder.path(), "a.parquet", "[v] AS x", 3).await;
    put(folder.path(), "b.parquet", "v AS x", 3).await;
    let refusal = analyze(folder.path(), &["."]).unwrap_err();
    assert!(["column x", "a.parquet", "b.parquet"].iter().all(|name| refusal.contains(name)), "{refusal}");
}

#[tokio::test]
async fn globs_and_partition_folders_mean_what_they_do_elsewhere() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    for (value, name) in ["", "old/", "city=New York/", "city=New%20York/", "city=Bern/x/"].iter().enumerate() {
        put(folder, &format!("t/{name}a.parquet"), &format!("{value} AS x"), 1).await;
    }
    for (paths, expected) in [
        (&["t"][..], json!([["x", "city"], [5, 2]])),
        (&["t/*.parquet"], json!([["x"], [1]])),
        (&["t/*"], json!([["x"], [1]])),
        (&["t/*/*.parquet"], json!([["x", "city"], [3, 1]])),
        (&["t/**/*.parquet"], json!([["x", "city"], [5, 2]])),
        (&["t/city=*"], json!([["x", "city"], [3, 2]])),
        (&["t/{old,city=Bern/x}/?.parquet"], json!([["x", "city"], [2, 1]])),
        (&["t/city=Bern", "t/city=New York", "t/city=Bern/x/a.parquet"], json!([["x", "city"], [2, 2]])),
    ] {
        assert_eq!(counts(folder, paths), expected, "{paths:?}");
    }
    assert!(analyze(folder, &["t/old", "t/*.csv"]).unwrap_err().contains("t/*.csv: not found"));
    put(folder, "u/before.parquet", "'k' || v AS k", 3).await;
    put(folder, "u/k=folder/stored.parquet", "'k' || (v + 2) AS k", 2).await;
    put(folder, "u/k=k9/bare.parquet", "v", 1).await;
    assert_eq!(counts(folder, &["u"]), json!([["v", "k"], [1, 5]]));
    write(&folder.join("w/k=1/a.csv"), "k,x\n7,a\n8,a\n");
    write(&folder.join("w/k=2/a.csv"), "x\nb\n");
    assert_eq!(counts(folder, &["w"]), json!([["k", "x"], [3, 2]]));
}

#[tokio::test]
async fn no_data_file_is_passed_over_in_silence() {
    let folder = tempfile::tempdir().unwrap();
    for (value, name) in ["part-0.parquet", "000000_0", "frame.parquet.gzip", "_temporary/a.parquet"].iter().enumerate()
    {
        put(folder.path(), name, &format!("{value} AS x"), 1).await;
    }
    for name in ["README.md", "_SUCCESS", ".part-0.parquet.crc", "extra.dat"] {
        write(&folder.path().join(name), "x\n9\n");
    }
    let (analysis, root) = (analyze(folder.path(), &["."]).unwrap(), folder.path().canonicalize().unwrap());
    let warnings = analysis["warnings"].as_str().unwrap().replace(root.to_str().unwrap(), "");
    assert_eq!(
        (each(&analysis, "ndv"), &*warnings),
        (json!([3]), "warning: passed over /_temporary/a.parquet, /extra.dat\n")
    );
}

#[tokio::test]
async fn files_that_a_log_governs_are_refused() {
    for (log, format) in [
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_delta_log/0.json", "Delta"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        put(folder.path(), "lake/t/data/k=1/a.parquet", "v", 1).await;
        put(folder.path(), "lake/plain/a.parquet", "v", 1).await;
        write(&folder.path().join("lake/t").join(log), "{}");
        for path in [
            "lake",
            "lake/t",
            "lake/t/data/k=1",
            "lake/*/data/*/*.parquet",
            "lake/**/*.parquet",
            "lake/t/data/k=1/a.parquet",
        ] {
            assert!(analyze(folder.path(), &[path]).unwrap_err().contains(format), "{path}");
        }
        assert_eq!(counts(folder.path(), &["lake/*/*.parquet"]), json!([["v"], [1]]));
    }
}
