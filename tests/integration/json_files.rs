//! JSON in the shapes that programs save tables in.

use serde_json::{Map, Value, json};

use crate::analysis::{counts, counts_in, refusal_of};
use crate::sql::write;

fn record(row: usize) -> Value {
    json!({"id": row, "k": format!("a \"{}\"],", row % 7)})
}

#[tokio::test]
async fn every_shape_gives_the_same_table() {
    // The larger is past the text that a layout is first judged by.
    for rows in [20, 9000] {
        let records: Value = (0..rows).map(record).collect();
        let by_label =
            |value: &dyn Fn(usize) -> Value| (0..rows).map(|row| (row.to_string(), value(row))).collect::<Map<_, _>>();
        let column = |name: &str| (0..rows).map(|row| record(row)[name].clone()).collect::<Value>();
        let arrays: Value = (0..rows).map(|row| json!([row, record(row)["k"]])).collect();
        for (document, words) in [
            (records.clone(), ""),
            (json!({"count": rows, "errors": [], "results": records, "tail": {"results": [{"x": 1}]}}), "'results'"),
            (json!({"a": {"b": 1, "orders": records}, "z": [1, 2]}), "'a.orders'"),
            (json!({"schema": {"fields": [{"name": "id"}]}, "data": records}), "'data'"),
            (json!({"columns": ["id", "k"], "index": column("id"), "data": arrays}), "'data'"),
            (json!({"id": by_label(&|row| row.into()), "k": by_label(&|row| record(row)["k"].clone())}), "for columns"),
            (json!({"id": column("id"), "k": column("k")}), "for columns"),
            (by_label(&record).into(), "for rows"),
        ] {
            for text in [format!("{document}"), format!("// {rows} rows\n/* as of\nMay */ {document:#}\n")] {
                assert_eq!(
                    counts_in("t.json", &text, &[], words).await,
                    format!("{rows}: id={rows} k=7"),
                    "{text:.200}"
                );
            }
        }
        let expected = format!("{rows}: column_1={rows} column_2=7");
        assert_eq!(counts_in("t.json", arrays.to_string(), &[], "named by place").await, expected);
        for one in [|row| format!("{:#}\n", record(row)), |row| format!("{}\n", record(row))] {
            let text = format!("# exported\n{}", (0..rows).map(one).collect::<String>());
            assert_eq!(counts_in("t.json", &text, &[], "").await, format!("{rows}: id={rows} k=7"));
        }
    }
}

#[tokio::test]
async fn the_member_with_the_records_can_be_named() {
    let page = json!({"next": 1, "users": [{"u": 1}], "results": [{"k": 1}, {"k": 2}]});
    assert_eq!(counts_in("t.json", page.to_string(), &["records=users"], "").await, "1: u=1");
    assert_eq!(counts_in("t.json", page.to_string(), &["records=", "columns=next"], "").await, "1: next=1");
    assert_eq!(counts_in("t.jsonl", page.to_string(), &["columns=next"], "").await, "1: next=1");
    assert_eq!(counts_in("t.json", format!("{page}\n{page}\n"), &["records=results"], "").await, "4: k=2");
    assert!(refusal_of("t.json", page.to_string(), &["records=items"]).await.contains("no such array"));
    assert!(refusal_of("t.json", r#"{"results": [{"k": 1}, {"k": 2}"#, &[]).await.contains("truncated"));
}

#[tokio::test]
async fn each_of_many_files_is_a_row_unless_it_is_a_page() {
    let folder = tempfile::tempdir().unwrap();
    for number in 0..3 {
        let order = json!({"id": number, "lines": [{"item": "a long name"}, {"item": "another long name"}]});
        write(&folder.path().join(format!("orders/{number}.json")), format!("{order:#}"));
        let page = json!({"page": number, "data": (0..number).map(record).collect::<Value>()});
        write(&folder.path().join(format!("pages/{number}.json")), page.to_string());
    }
    assert_eq!(counts(&folder.path().join("orders"), &[], "").await, "3: id=3 lines=1");
    assert_eq!(counts(&folder.path().join("pages"), &[], "'data'").await, "3: id=2 k=2");
}

#[tokio::test]
async fn bare_nans_are_null_and_infinities_are_numbers() {
    let rows = [r#"{"x": 1, "s": "NaN"}"#, r#"{"x": Infinity, "s": NaN}"#, r#"{"x": -Infinity, "s": [NaN, Infinity]}"#];
    let rows = [&rows[..], &[r#"{"x": NaN}"#, r#"{"x": 1.0}"#, r#"{"x": Infinity}"#]].concat();
    for text in [rows.join("\n"), format!("[{}]", rows.join(","))] {
        assert_eq!(counts_in("t.json", &text, &[], "bare NaN").await, "6: x=3 s=2");
    }
    assert_eq!(counts_in("t.json", r#"{"x": {"0": 1, "1": NaN, "2": 2}}"#, &[], "bare NaN").await, "3: x=2");
}

#[tokio::test]
async fn a_line_above_json_is_reported_and_can_be_skipped() {
    let text = "exported on Monday\n[{\"k\": 1},\n{\"k\": 2}]";
    assert!(refusal_of("t.json", text, &[]).await.contains("--skip-rows 1"));
    assert_eq!(counts_in("t.json", text, &["skip_rows=1"], "").await, "2: k=2");
}

#[tokio::test]
async fn brackets_alone_do_not_make_json() {
    assert_eq!(counts_in("t.tsv", "body\tid\n[{\"k\": 1}]\t1\n{\"k\": 1}\t1\n", &[], "").await, "2: body=2 id=1");
    assert_eq!(counts_in("t.csv", "[[page]],id\nx,1\n", &[], "").await, "1: [[page]]=1 id=1");
}
