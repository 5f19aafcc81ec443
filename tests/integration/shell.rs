//! What the shell prints, and how it is left.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use serde_json::{Value, json};

use crate::process::{ndv, outcome};

fn shell(arguments: &[&str], input: &str) -> Result<String, String> {
    outcome(ndv(tempfile::tempdir().unwrap().path(), &[]).args(arguments), input)
}

fn csv(input: &str) -> Result<String, String> {
    shell(&["-q", "--format", "csv"], input)
}

#[test]
fn every_format_but_the_table_prints_all_rows() {
    const ROWS: usize = 40_000;
    let query = format!("SELECT value AS n, 'a' || chr(10) AS text FROM range({ROWS})");
    // Under this limit the result could not be held.
    let printed =
        |format: &str| shell(&["-q", "-m", "100k", "-b", "500", "--format", format, "-c", &query], "").unwrap();
    for (format, separator) in [("csv", ','), ("tsv", '\t')] {
        let rows: String = (0..ROWS).map(|n| format!("{n}{separator}\"a\n\"\n")).collect();
        assert!(printed(format) == format!("n{separator}text\n{rows}"), "{format}");
    }
    let rows: Vec<_> = (0..ROWS).map(|n| json!({"n": n, "text": "a\n"})).collect();
    assert!(serde_json::from_str::<Vec<Value>>(&printed("json")).unwrap() == rows);
    assert!(printed("nd-json").lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).eq(rows));

    let counted = shell(&["--format", "csv", "-c", "SELECT * FROM range(50)"], "").unwrap();
    assert!(counted.contains("\n49\n50 row(s) fetched. \nElapsed"), "{counted}");
    assert_eq!(shell(&["-q", "--format", "json", "-c", "SELECT 1 WHERE false"], "").unwrap(), "");
    assert!(shell(&["-c", "SELECT * FROM range(50)"], "").unwrap().contains("(First 40 displayed."));
    assert_eq!(shell(&["-q"], "\\pset format csv\nSELECT * FROM range(20000);").unwrap().lines().last(), Some("19999"));
}

#[test]
fn a_reader_that_stops_early_ends_the_script_quietly() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = ndv(folder.path(), &["-q", "--format", "csv"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(b"SELECT * FROM range(1000000000000); SELECT nonsense;").unwrap();
    assert_eq!(BufReader::new(child.stdout.take().unwrap()).lines().nth(1).unwrap().unwrap(), "0");
    let ended = child.wait_with_output().unwrap();
    assert_eq!((ended.status.code(), &ended.stderr[..]), (Some(0), &b""[..]));
}

#[test]
fn nested_values_print_in_csv() {
    assert_eq!(
        csv(
            "SELECT approx_ndv_sampled_bounds(value) AS b, [1, NULL] AS l, arrow_cast(NULL, 'List(Int64)') AS n FROM range(3);"
        ),
        Ok("b,l,n\n\"{ndv: 3, low: 3, high: 3, method: exact}\",\"[1, NULL]\",\n".to_string())
    );
}

#[test]
fn a_piped_script_may_start_with_a_byte_order_mark() {
    let script = "\u{feff}SELECT 1 AS a;\r\nSELECT 'é' AS b;\r\n";
    assert_eq!(csv(script).unwrap(), "a\n1\nb\né\n");
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("utf16.sql");
    std::fs::write(&path, script.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).unwrap();
    let ran =
        ndv(folder.path(), &["-q", "--format", "csv"]).stdin(std::fs::File::open(path).unwrap()).output().unwrap();
    assert_eq!(String::from_utf8(ran.stdout).unwrap(), "a\n1\nb\né\n");
}

#[test]
fn exit_and_quit_leave() {
    for word in ["exit", "quit", "EXIT;", "  quit ; -- bye"] {
        assert_eq!(csv(&format!("SELECT 1 AS a;\n{word}\nSELECT 2;")).unwrap(), "a\n1\n", "{word}");
    }
    assert_eq!(
        shell(&["-q", "--format", "csv", "-c", "SELECT 1 AS a; exit; SELECT 2", "SELECT 3"], "").unwrap(),
        "a\n1\n"
    );
    assert_eq!(csv("SELECT 1 AS\nexit\n;").unwrap(), "exit\n1\n");
}

#[test]
fn our_settings_can_be_reset() {
    let script = "SET ndv.seed = 7; SET ndv.max_error = 0.1; RESET ndv.seed; RESET NDV.MAX_ERROR; SHOW ndv.seed; SHOW ndv.max_error;";
    assert_eq!(csv(script).unwrap(), "name,value\nndv.seed,42\nname,value\nndv.max_error,\n");
    assert!(csv("RESET ndv.sead;").unwrap_err().contains("there is no setting ndv.sead; there are ndv.sample_rows"));
}

#[test]
fn a_star_is_refused_in_plain_words() {
    for call in ["approx_ndv_sampled(*)", "approx_ndv_sampled(r.*, 0.1)", "approx_ndv_sampled(*) OVER ()"] {
        assert_eq!(
            csv(&format!("SELECT {call} FROM range(3) r;")).unwrap_err(),
            "error: Error during planning: approx_ndv_sampled takes a column, not *; \
             to count distinct rows, list their columns: approx_ndv_sampled(struct(a, b))\n"
        );
    }
}
