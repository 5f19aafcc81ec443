//! Parquet and Arrow files that name or type a column in different ways, and what lies beside them.

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::arrow::ipc::writer::FileWriter;

use crate::analysis::{analysis, counts, counts_in};
use crate::sql::{fixture, lines, parquet_bytes, run, series, session, small_pages, write};

async fn put(folder: &Path, name: &str, columns: &str, rows: usize) -> String {
    write(&folder.join(name), parquet_bytes(&series(columns, rows).await, small_pages(1000)))
}

fn arrow_bytes(batches: &[RecordBatch]) -> Vec<u8> {
    let mut writer = FileWriter::try_new(Vec::new(), &batches[0].schema()).unwrap();
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    writer.into_inner().unwrap()
}

#[tokio::test]
async fn an_int96_past_2262_equals_its_timestamp() {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join("old.parquet"), std::fs::read(fixture("delta/column_mapping/0.parquet")).unwrap());
    let forever = "arrow_cast(253402214400000000, 'Timestamp(Microsecond, Some(\"UTC\"))')";
    put(folder.path(), "new.parquet", &format!("{forever} AS \"col-6\""), 5).await;
    assert_eq!(counts(folder.path(), &["columns=col-6"], "").await, "1005: col-6=11");
    let groups = analysis(folder.path(), &["by=col-6", "columns=id"]).await.unwrap().to_batch().unwrap();
    assert_eq!(lines(&[groups.project(&[0, 7]).unwrap()]).pop().unwrap(), "9999-12-31T00:00:00 505");
}

#[tokio::test]
async fn uuids_equal_their_text() {
    let folder = tempfile::tempdir().unwrap();
    let digits = "md5(CAST(v AS VARCHAR))";
    put(folder.path(), "a.parquet", &format!("arrow_cast(decode({digits}, 'hex'), 'FixedSizeBinary(16)') AS key"), 100)
        .await;
    let text = format!(r"regexp_replace({digits}, '(.{{8}})(.{{4}})(.{{4}})(.{{4}})(.*)', '\1-\2-\3-\4-\5') AS key");
    put(folder.path(), "b.parquet", &text, 150).await;
    assert_eq!(counts(folder.path(), &[], "UUIDs").await, "250: key=150");
}

#[tokio::test]
async fn names_that_differ_in_case_are_one_column_unless_a_file_has_both() {
    let first = "v AS \"UserId\", named_struct('Id', v) AS s, 1 AS x, 2 AS \"X\"";
    let second = "named_struct('id', v + 50) AS s, v + 50 AS userid, v % 3 + 5 AS x";
    let folder = tempfile::tempdir().unwrap();
    for (name, columns) in [("a", first), ("b", second)] {
        put(folder.path(), &format!("parquet/{name}.parquet"), columns, 100).await;
        write(&folder.path().join(format!("arrow/{name}.arrow")), arrow_bytes(&series(columns, 100).await));
    }
    for format in ["parquet", "arrow"] {
        let path = folder.path().join(format);
        assert_eq!(counts(&path, &[], "UserId and userid").await, "200: UserId=150 s=150 x=4 X=1");
        assert_eq!(counts(&path, &["columns=s.Id"], "UserId").await, "200: s.Id=150");
    }
}

#[tokio::test]
async fn a_second_column_of_one_name_is_listed() {
    let columns = [vec![1, 1, 1], vec![1, 2, 3]].map(|values| ("id", Arc::new(Int64Array::from(values)) as ArrayRef));
    let batches = [RecordBatch::try_from_iter(columns).unwrap()];
    for (name, bytes) in [("t.parquet", parquet_bytes(&batches, small_pages(10))), ("t.arrow", arrow_bytes(&batches))] {
        assert_eq!(counts_in(name, bytes, &[], "several columns called id").await, "3: id=1 id_2=3");
    }
}

#[tokio::test]
async fn what_describes_the_data_is_not_the_data() {
    for (name, data) in [("manifest.json", "000000_0"), ("job.json", "000000_0"), ("schema.json", "a.parquet")] {
        let folder = tempfile::tempdir().unwrap();
        put(folder.path(), data, "v AS x", 2).await;
        write(&folder.path().join(name), "{\"entries\": 1}\n");
        assert_eq!(counts(folder.path(), &[], name).await, "2: x=2");
    }
}

#[tokio::test]
async fn spark_commits_the_files_that_its_log_lists() {
    let folder = tempfile::tempdir().unwrap();
    for part in 0..4 {
        put(folder.path(), &format!("part {part}.parquet"), &format!("v + {part} * 10 AS x"), 10).await;
    }
    let entry = |part: u32| format!("\n{{\"path\":\"s3a://elsewhere/part%20{part}.parquet\",\"action\":\"add\"}}");
    for (batch, parts) in [("8", &[3][..]), ("9.compact", &[0, 1]), ("10", &[2]), (".11.tmp", &[3])] {
        let entries: String = parts.iter().copied().map(entry).collect();
        write(&folder.path().join("_spark_metadata").join(batch), format!("v1{entries}"));
    }
    for path in ["", "*.parquet"] {
        assert_eq!(counts(&folder.path().join(path), &[], "part 3.parquet, which Spark").await, "30: x=30");
    }
}

#[tokio::test]
async fn rows_with_nans_are_not_pruned() {
    let (context, folder) = (session(500).await, tempfile::tempdir().unwrap());
    let floats = "CASE WHEN v >= 5000 THEN 9.0 WHEN v % 2 = 0 THEN 1.0 ELSE CAST('NaN' AS DOUBLE) END";
    let columns =
        format!("v / 5000 AS k, {floats} AS f, arrow_cast({floats}, 'Dictionary(Int32, Float64)') AS d, v % 7 AS x");
    let table = put(folder.path(), "t.parquet", &columns, 10_000).await;
    for column in ["f", "d"] {
        let query =
            format!("SELECT k, approx_ndv_sampled(x), count(*) FROM {table} WHERE {column} > 5 GROUP BY k ORDER BY k");
        assert_eq!(run(&context, &query).await, "0 7 2500\n1 7 5000");
        assert_eq!(run(&context, &format!("SELECT approx_ndv_sampled(k) FROM {table} WHERE {column} > 5")).await, "2");
    }
}

/// The footer ends with the column orders, and each is a union whose first member is the type's own order.
#[tokio::test]
async fn bounds_in_an_unknown_order_are_not_used() {
    let (context, folder) = (session(640).await, tempfile::tempdir().unwrap());
    let mut bytes =
        parquet_bytes(&series("'k' || (v / 1000) AS k", 4000).await, small_pages(1000).set_dictionary_enabled(false));
    let mut methods = Vec::new();
    for (name, member) in [("known", 0x1c), ("unknown", 0x9c)] {
        let at = bytes.len() - 12;
        assert_eq!(bytes[at - 1..at + 4], [0x1c, 0x1c, 0, 0, 0]);
        bytes[at] = member;
        let table = write(&folder.path().join(format!("{name}.parquet")), &bytes);
        methods.push(run(&context, &format!("SELECT ndv, method FROM ndv_analyze({table})")).await);
    }
    assert!(methods[0] == "4 dictionary" && methods[1].starts_with("4 ") && methods[1] != methods[0], "{methods:?}");
}
