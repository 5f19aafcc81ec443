//! `ndv analyze` on text files as people save them.

use serde_json::{Value, json};

use crate::process::{analyze, each, ndv, outcome, outcome_and_warnings};
use crate::sql::write;

const CLEAN: &str = "id,café,price\n1,Zoë,1.5\n2,Müller,1.50\n3,,2\n4,Zoë,2.25\n";

fn summary(name: &str, bytes: impl AsRef<[u8]>, flags: &[&str]) -> Result<Value, String> {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join(name), bytes);
    let analysis = analyze(folder.path(), &[&[name], flags].concat())?;
    Ok(json!([analysis["rows"], each(&analysis, "name"), each(&analysis, "ndv"), each(&analysis, "nulls")]))
}

#[test]
fn every_way_of_saving_gives_the_clean_result() {
    let expected = json!([4, ["id", "café", "price"], [4, 2, 3], [0, 1, 0]]);
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let semicolons = CLEAN.replace(',', ";");
    let texts = [
        CLEAN.to_string(),
        format!("\u{feff}{}", CLEAN.replace('\n', "\r\n")),
        CLEAN.replace('\n', "\r"),
        CLEAN.trim_end().to_string(),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', "|"),
        CLEAN.replace(',', ", "),
        CLEAN.replace('\n', ",\n"),
        format!("sep=;\r\n{semicolons}"),
        semicolons.replace('.', ","),
        format!("Prices, by customer\n\n{semicolons}"),
        format!("Price list,,\n,,\n{CLEAN},,\n\n"),
        format!("Who,,Cost\n{CLEAN}"),
        CLEAN.replace("\n3", "\n\n,,\n3"),
        "{\"id\":1,\"café\":\"Zoë\",\"price\":1.5}\n{\"price\":1.50,\"id\":2,\"café\":\"Müller\"}\n\n{\"id\":3,\"price\":2}\n{\"id\":4,\"café\":\"Zo\\u00eb\",\"price\":2.25}".to_string(),
    ];
    let encoded = [
        utf16(&format!("\u{feff}{CLEAN}"), u16::to_le_bytes),
        utf16(CLEAN, u16::to_be_bytes),
        CLEAN.chars().map(|letter| letter as u8).collect(),
    ];
    for (bytes, name) in
        texts.map(String::into_bytes).into_iter().chain(encoded).zip(["t.csv", "T.CSV", "export"].into_iter().cycle())
    {
        assert_eq!(summary(name, &bytes, &[]), Ok(expected.clone()), "{:?}", String::from_utf8_lossy(&bytes));
    }
}

/// The rows and each column's NDV. There must be a warning with `words` in it, unless they are empty.
fn counts(name: &str, text: &str, flags: &[&str], words: &str) -> Value {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join(name), text);
    let analysis = analyze(folder.path(), &[&[name], flags].concat()).unwrap_or_else(|error| panic!("{error}"));
    let warnings = analysis["warnings"].as_str().unwrap();
    assert!(warnings.contains(words) && words.is_empty() == warnings.is_empty(), "{warnings:?} lacks {words:?}");
    json!([analysis["rows"], each(&analysis, "ndv")])
}

#[test]
fn codes_are_text_and_markers_are_null_only_among_numbers() {
    let codes = "zip,phone,long\n01234,+15550100,0.1000000000000000001\n1234,15550100,0.1\n001234,015550100,0.1\n";
    assert_eq!(counts("t.csv", codes, &[], ""), json!([3, [3, 3, 2]]));
    let marks = "price,country,only\n1.5,NA,NA\n1.50,US,NA\nNA,NULL,NA\n\\N,US,NA\n";
    assert_eq!(counts("t.csv", marks, &[], "taken for null"), json!([4, [1, 3, 1]]));
    assert_eq!(counts("t.csv", marks, &["--null", "NA", "--null", "\\N"], ""), json!([4, [1, 2, 0]]));
    assert_eq!(counts("t.csv", marks, &["--text", "price"], ""), json!([4, [4, 3, 1]]));
    assert_eq!(counts("t.csv", marks, &["--text"], ""), json!([4, [4, 3, 1]]));
    let late = format!("a,b\n{}7,x\n7.0,NA\n", "NA,NA\n".repeat(30_000));
    assert_eq!(counts("t.csv", &late, &[], "taken for null"), json!([30_002, [1, 2]]));
}

#[test]
fn quotes_and_escapes_are_read_as_the_file_shows_them() {
    let rows = |count: usize, between: &str| {
        (0..count).map(|row| format!("{row}{between}plain{between}x\n")).collect::<String>()
    };
    let stray = format!("id\tnote\tz\n-1\t\"best seller\tx\n{}-2\tscreen of 15\"\tx\n", rows(9, "\t"));
    assert_eq!(counts("t.tsv", &stray, &[], "read as letters"), json!([11, [11, 3, 1]]));
    assert_eq!(counts("t.tsv", &stray, &["--quote", "\""], "look like rows"), json!([1, [1, 1, 1]]));
    assert_eq!(counts("t.csv", &stray.replace('\t', ","), &["--quote", "none"], ""), json!([11, [11, 3, 1]]));
    assert_eq!(counts("t.tsv", "\"a\"\t\"b\"\n1\t\"x\"\n2\tx\n3\t\"\"\n", &[], ""), json!([3, [3, 1]]));
    // Whether it is met while the layout is judged, or long after.
    for count in [5, 20_000] {
        for (between, odd) in
            [("\t", "\"two\nlines\""), ("\t", "a\\\tb"), (",", r#""the \"old\", town""#), (",", "a\\,b")]
        {
            let text = format!("id{between}note{between}z\n{}-1{between}{odd}{between}x\n", rows(count, between));
            let words = if count == 5 && odd.starts_with("\"two") { "" } else { "fits its header only" };
            assert_eq!(counts("t.csv", &text, &[], words), json!([count + 1, [count + 1, 2, 1]]), "{odd}");
        }
    }
    assert_eq!(counts("t.csv", "a,b\n1,\"C:\\dir\\\"\n2,x\n", &[], ""), json!([2, [2, 2]]));
}

#[test]
fn short_rows_are_padded_and_footers_left_out() {
    let table = "id,town,amount\n1,a,1.5\n2,b,1.50\n3,Total,2\n";
    assert_eq!(counts("t.csv", &format!("{table}4,d\n5,e,2\n"), &[], "fewer fields"), json!([5, [5, 5, 2]]));
    for footer in ["\n(3 rows affected)\n\nCompletion time: noon", "Total,,5\n", ",TOTAL:,5", "(3 rows)", "The end\n"] {
        assert_eq!(counts("t.csv", &format!("{table}{footer}"), &[], "left out"), json!([3, [3, 3, 2]]), "{footer}");
    }
    assert_eq!(counts("t.csv", &format!("{table}Total,,5\n"), &["--skip-footer", "0"], ""), json!([4, [4, 3, 3]]));
    assert_eq!(counts("t.csv", table, &["--skip-footer", "1"], ""), json!([2, [2, 2, 1]]));
    assert_eq!(counts("t.csv", "k,n\nx,1\nTotal,2\ny,3\n", &[], ""), json!([3, [3, 3]]));
    let long = format!("a,b\n{}Total,9\n", "1.0,1\n1,2\n".repeat(20_000));
    assert_eq!(counts("t.csv", &long, &[], "left out"), json!([40_000, [1, 2]]));
}

#[test]
fn a_json_array_is_a_table() {
    let items = Vec::from_iter(
        (0..20_000).map(|row| json!({"k": row % 7, "n": [{"a": row % 2}], "s": format!("],\"{}", row % 3)})),
    );
    for text in [serde_json::to_string(&items).unwrap(), serde_json::to_string_pretty(&items).unwrap()] {
        assert_eq!(counts("t.json", &text, &[], ""), json!([20_000, [7, 2, 3]]));
    }
}

#[test]
fn the_report_explains_itself() {
    let folder = tempfile::tempdir().unwrap();
    let table = outcome(&mut ndv(folder.path(), &["analyze", "-"]), CLEAN).unwrap();
    let expected = "\
name   type     ndv  low  high  nulls  method  rows_sampled
id     int64      4    4     4      0   exact             4
café   text       2    2     2      1   exact             3
price  float64    3    3     3      0   exact             4

4 rows; read 58 B of 58 B
read as UTF-8 text separated by commas, quoted with \", with a header
low and high are a 90% interval
";
    assert_eq!(table, expected);
    let refusal = outcome(&mut ndv(folder.path(), &["analyze", "-"]), "a,b\n1,x\n2").unwrap_err();
    assert!(refusal.starts_with("error: standard input: line 3"), "{refusal}");
    let lines = "{\"a\": 1}\n".repeat(50_000);
    write(&folder.path().join("t.jsonl"), format!("{lines}{{\"rare\": 1}}\n{lines}"));
    let sampled = analyze(folder.path(), &["t.jsonl", "--sample-rows", "640"]).unwrap();
    assert_eq!(json!([sampled["read_as"], each(&sampled, "nulls_estimated")]), json!(["JSON Lines in UTF-8", [true]]));
    assert!(
        analyze(folder.path(), &["t.jsonl", "--sample-rows", "640", "--columns", "rare"])
            .unwrap_err()
            .contains("--exact")
    );
    assert_eq!(each(&analyze(folder.path(), &["t.jsonl", "--exact", "--columns", "rare"]).unwrap(), "ndv"), json!([1]));
}

#[test]
fn the_shell_reads_tsv_and_json_lines_by_name() {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join("t.tsv"), "a\tb\n1\t\"open\n2\tx\n3\tshut\"\n");
    write(&folder.path().join("t.jsonl"), "{\"a\": 1}\n{\"a\": 2}\n");
    let sql = "SELECT sum(a) FROM 't.tsv'; SELECT sum(a) FROM 't.jsonl'; SHOW STATS FOR 't.tsv'";
    let (output, hints) =
        outcome_and_warnings(&mut ndv(folder.path(), &["-q", "--format", "csv", "-c", sql]), "").unwrap();
    assert!(output.starts_with("sum(t.tsv.a)\n6\nsum(t.jsonl.a)\n3\n"), "{output}");
    assert_eq!(hints, "hint: 't.tsv' has no statistics yet; ANALYZE 't.tsv' collects them\n");
}

#[test]
fn names_are_made_distinct() {
    assert_eq!(summary("t.csv", "a,,a,a_2\n1,2,3,4\n", &[]).unwrap()[1], json!(["a", "column_2", "a_3", "a_2"]));
}

#[test]
fn what_changes_late_in_a_file_is_still_counted() {
    let numbers: String = (0..30_000).map(|row| format!("{},x\n", row % 100)).collect();
    assert_eq!(
        summary("t.csv", format!("a,b\n{numbers}late,\"two\nlines\"\n"), &[]).unwrap(),
        json!([30_001, ["a", "b"], [101, 2], [0, 0]])
    );
    let sampled = summary(
        "t.csv",
        format!("a,b\n{numbers}{}", numbers.replace(",x", "th,\"two\nlines\"")),
        &["--sample-rows", "2560"],
    )
    .unwrap();
    assert_eq!(sampled, json!([60_000, ["a", "b"], [200, 2], [0, 0]]));
    let objects = "{\"a\": 1}\n".repeat(20_000);
    assert_eq!(
        summary("t.jsonl", format!("{objects}{{\"a\": \"one\", \"b\": [1]}}\n"), &[]).unwrap(),
        json!([20_001, ["a", "b"], [2, 1], [0, 20_000]])
    );
}

#[test]
fn an_ambiguous_or_broken_file_names_the_cause() {
    for (text, reason) in [
        ("a,b;c\nd,e;f\n", "choose one with --delimiter"),
        ("1,x\n2,y\n", "pass --no-header if it is"),
        ("a,b\n1,x\n2", "line 3 has 1 fields where the header has 2"),
        ("a,b\n1,\"open\n", "ends inside a quoted value"),
        ("{\"a\": 1}\n{\"a\": ", "line 2, column 5: EOF while parsing"),
        ("note\n{\"a\": 1, \"b\": 2}\n", "line 1 is not JSON"),
        ("# note\n{\"a\": 1}\n{\"a\" 2}\n", "line 3, column 6"),
        (
            "a,b\nx,1\ny,2\nz,3\nw,4,5\n",
            "line 5 has 3 fields where the header has 2: a value holds the delimiter, and is not quoted\n",
        ),
        ("[{\"a\": 1}, {", "its JSON array is not closed"),
        ("[{\"a\": 1}, 7]", "item 2, column 1: invalid type"),
        ("\0\0\0\0\u{1}\u{2}", "it is not Parquet, Arrow, or text"),
        ("", "it is empty"),
        (&"a,".repeat(200_000), "more than 100000 columns"),
        (&format!("{{\"a\": {}{}}}", "[".repeat(100_000), "]".repeat(100_000)), "nested over 127 deep"),
    ] {
        let message = summary("t.csv", text, &[]).unwrap_err();
        assert!(message.contains("t.csv: ") && message.contains(reason) && message.lines().count() == 1, "{message}");
    }
    assert_eq!(summary("t.csv", "a,b;c\nd,e;f\n", &["--delimiter", ";"]).unwrap()[1], json!(["a,b", "c"]));
    assert_eq!(
        summary("t.csv", "1,x\n2,y\n", &["--no-header"]).unwrap(),
        json!([2, ["column_1", "column_2"], [2, 2], [0, 0]])
    );
}

#[test]
fn output_is_safe_for_spreadsheets_and_terminals() {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join("t.csv"), "=cmd(),\"@a,b\",\u{1b}[2Jx\na,b,c\n");
    let print = |format| outcome(&mut ndv(folder.path(), &["analyze", "t.csv", "--format", format]), "").unwrap();
    assert_eq!(
        print("csv"),
        "name,ndv,low,high,nulls,method,rows_sampled\n'=cmd(),1,1,1,0,exact,1\n\"'@a,b\",1,1,1,0,exact,1\n\\u{1b}[2Jx,1,1,1,0,exact,1\n"
    );
    assert!(print("table").contains("\\u{1b}[2Jx") && !print("table").contains('\u{1b}'));
}
