//! The `ndv` command: the shell, `estimate`, `train`, `eval`, and `analyze` on binary formats.

use rand::{RngExt, SeedableRng};
use serde_json::json;

use crate::process::{analyze, each, ndv, outcome};
use crate::sql::{fixture, parquet_bytes, series, small_pages, write};

#[test]
fn the_shell_runs_commands_files_and_piped_input() {
    let folder = tempfile::tempdir().unwrap();
    let shell = |arguments: &[&str], input: &str| {
        outcome(ndv(folder.path(), &["-q", "--format", "csv"]).args(arguments), input)
    };
    let script = "CREATE TABLE t AS VALUES (1), (1), (2); -- a; comment\nANALYZE t;\nSELECT ndv\nFROM ndv_stats('t');";
    write(&folder.path().join("script.sql"), format!("\u{feff}{}", script.replace('\n', "\r\n")));
    for ran in [
        shell(&["-c", script], ""),
        shell(&["-f", "script.sql"], ""),
        shell(&[], script),
        shell(&[], "\\i script.sql\n\\q\nSELECT 1;"),
    ] {
        let printed = ran.unwrap();
        assert!(
            printed.starts_with(
                "column_name,ndv,low,high,nulls,row_count,method,rows_sampled,analyzed_at,stale\ncolumn1,2,"
            ) && printed.ends_with("ndv\n2\n"),
            "{printed}"
        );
    }
    assert!(shell(&[], "\\h approx_ndv_sampled\n").unwrap().contains("approx_ndv_sampled(expression [, rate])"));
    assert_eq!(
        shell(&["-c", "ANALYZE nowhere"], "").unwrap_err(),
        "error: Error during planning: table 'nowhere' not found\n"
    );
    assert!(shell(&["-f", "missing.sql"], "").unwrap_err().contains("missing.sql"));
    assert_eq!(shell(&[], "SELECT nonsense; SELECT 1;").unwrap_err().lines().count(), 1);
    assert!(outcome(&mut ndv(folder.path(), &["completions", "bash"]), "").unwrap().contains("--block-rows"));
}

#[test]
fn estimate_scores_each_line_and_names_a_bad_one() {
    let folder = tempfile::tempdir().unwrap();
    let estimate = |model: &str, input: &str| outcome(&mut ndv(folder.path(), &["estimate", "--model", model]), input);
    let good = "{\"rows\": 1000, \"profile\": {\"1\": 4, \"2\": 3}}\n\n{\"rows\": 1e1, \"profile\": [4, 3]}\n";
    assert_eq!(
        estimate("gee", good).unwrap(),
        "{\"ndv\":43,\"low\":null,\"high\":null}\n{\"ndv\":7,\"low\":7,\"high\":7}\n"
    );
    for (line, reason) in [
        ("{\"rows\": 5, \"profile\": {\"2\": 3}}", "the sample holds 6 rows, more than the population's 5"),
        ("{\"rows\": 5, \"profile\": {\"1\": -1}}", "a count cannot be negative, got -1"),
        ("{\"profile\": [1]}", "\"rows\" is missing"),
    ] {
        assert_eq!(estimate("auto", &format!("{good}{line}")).unwrap_err(), format!("error: line 4: {reason}\n"));
    }
}

#[test]
fn version_1_weights_give_the_estimates_that_they_always_have() {
    let folder = tempfile::tempdir().unwrap();
    let expected: serde_json::Value =
        serde_json::from_str(&std::fs::read_to_string(fixture("weights-v1/expected.json")).unwrap()).unwrap();
    for (model, sampling) in [
        ("paper", &["--rate", "0.02"][..]),
        ("rows", &["--rate", "0.02"]),
        ("blocks", &["--blocks", "8", "--block-rows", "100"]),
    ] {
        let (table, weights) = (fixture("pyarrow.parquet"), fixture(&format!("weights-v1/{model}.safetensors")));
        let analysis = analyze(
            folder.path(),
            &[&[&table, "--sample-only", "--columns", "sorted,text", "--model", &weights], sampling].concat(),
        )
        .unwrap();
        for (ndv, expected) in
            each(&analysis, "ndv").as_array().unwrap().iter().zip(expected[model].as_array().unwrap())
        {
            crate::sql::assert_near(ndv.as_f64().unwrap(), expected.as_f64().unwrap(), 1.002);
        }
    }
}

#[tokio::test]
async fn training_is_repeatable_and_its_weights_can_be_tuned_and_judged() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &str| outcome(&mut ndv(folder.path(), &arguments.split(' ').collect::<Vec<_>>()), "");
    let train = |seed: u32| {
        run(&format!("train --model paper --as-published --examples 600 --steps 5 --depth 1 --backend cpu --seed {seed} --out w.safetensors")).unwrap();
        std::fs::read(folder.path().join("w.safetensors")).unwrap()
    };
    let weights = train(1);
    assert!(weights == train(1) && weights != train(2));
    assert!(String::from_utf8_lossy(&weights).contains(r#"\"gamma\":0.6"#));
    write(
        &folder.path().join("tables/t.parquet"),
        parquet_bytes(&series("v, v % 900 AS a, v / 7 AS b, v * v % 5003 AS c", 12_000).await, small_pages(50_000)),
    );
    assert!(
        run("train --fine-tune tables --examples 300 --steps 3 --backend cpu --out tuned.safetensors")
            .unwrap()
            .contains("on 2 held-out columns")
    );
    assert!(
        run("eval tables --model tuned.safetensors,w.safetensors,gee --repeats 2")
            .unwrap()
            .starts_with("Row samples at the paper's rates: 8 samples of 4 columns")
    );
    assert!(
        std::fs::read_to_string(folder.path().join("ndv-eval/rows-by-rate.svg")).unwrap().contains("tuned.safetensors")
    );
    assert!(run("eval").unwrap_err().contains("a folder of tables is needed"));
    assert_eq!(run("estimate ndv-eval/samples.jsonl").unwrap().lines().count(), 8);
    assert!(
        run("train --out nowhere/w.safetensors").unwrap_err().starts_with("error: cannot write nowhere/w.safetensors")
    );
}

#[tokio::test]
async fn analyze_reads_folders_globs_and_what_it_is_told_to() {
    let folder = tempfile::tempdir().unwrap();
    write(
        &folder.path().join("t/day=1/A.PARQUET"),
        parquet_bytes(&series("CAST(v % 10 AS INT) AS x", 3000).await, small_pages(700)),
    );
    write(
        &folder.path().join("t/day=2/b.parquet"),
        parquet_bytes(&series("v % 20 AS x, 'y' AS y", 2000).await, small_pages(700)),
    );
    write(&folder.path().join("t/_SUCCESS"), "");
    let analysis = analyze(folder.path(), &["t"]).unwrap();
    assert_eq!(
        json!([analysis["rows"], each(&analysis, "name"), each(&analysis, "ndv"), each(&analysis, "nulls")]),
        json!([5000, ["x", "y", "day"], [20, 1, 2], [0, 3000, 0]])
    );
    assert_eq!(analyze(folder.path(), &["t/day=2/*.parquet"]).unwrap()["rows"], 2000);
    let blocks =
        analyze(folder.path(), &["t", "--columns", "x", "--blocks", "7", "--block-rows", "333", "--sample-only"])
            .unwrap();
    assert_eq!(json!([each(&blocks, "method"), each(&blocks, "rows_sampled")]), json!([["blocks"], [2331]]));
    let rows = analyze(folder.path(), &["t", "--columns", "x", "--rate", "0.1"]).unwrap();
    assert!(each(&rows, "method")[0] == "rows" && each(&rows, "rows_sampled")[0].as_u64().unwrap().abs_diff(500) < 10);
    assert_eq!(
        each(&analyze(folder.path(), &["t", "--exact", "--sample-rows", "64"]).unwrap(), "method"),
        json!(["exact", "exact", "exact"])
    );
    assert_eq!(
        analyze(folder.path(), &["t", "--columns", "z"]).unwrap_err(),
        "error: t: it has no column 'z'; it has x, y, day\n"
    );
    assert_eq!(
        analyze(folder.path(), &["gone.csv"]).unwrap_err(),
        "error: gone.csv: not found: no such file, or no data files in it\n"
    );
}

#[tokio::test]
async fn a_damaged_binary_file_is_an_error_that_names_it() {
    let folder = tempfile::tempdir().unwrap();
    let rows = series("v % 50 AS x, CAST(v AS VARCHAR) AS y, [v] AS z", 2000).await;
    let mut arrow = datafusion::arrow::ipc::writer::FileWriter::try_new(Vec::new(), &rows[0].schema()).unwrap();
    arrow.write(&rows[0].slice(0, 20)).unwrap();
    let random = &mut rand_pcg::Pcg64Mcg::seed_from_u64(1);
    for (name, whole) in
        [("t.parquet", parquet_bytes(&rows, small_pages(1000))), ("t.arrow", arrow.into_inner().unwrap())]
    {
        let attempt = |bytes: &[u8]| {
            write(&folder.path().join(name), bytes);
            analyze(folder.path(), &[name, "--sample-rows", "320"])
                .inspect_err(|message| assert!(message.contains(name) && message.lines().count() == 1, "{message}"))
        };
        assert!(attempt(&whole).is_ok());
        for length in [0, 4, whole.len() / 2, whole.len() - 1] {
            assert!(attempt(&whole[..length]).is_err());
        }
        let mutate = |_| {
            let mut bytes = whole.clone();
            for _ in 0..4 {
                bytes[whole.len() - 1 - random.random_range(0..whole.len().min(4000))] = random.random();
            }
            attempt(&bytes)
        };
        assert!((0..25).map(mutate).filter(Result::is_err).count() > 0);
    }
}

#[test]
fn a_script_can_label_and_hide_its_results() {
    let folder = tempfile::tempdir().unwrap();
    let script = "\\output off\nCOPY (VALUES (1), (2)) TO 'a.csv';\nANALYZE 'a.csv';\n\\output on\n\\echo Rows; all:\n\
                  SELECT count(*) AS n, length('\n\\echo quoted') AS m FROM 'a.csv';\n";
    std::fs::write(folder.path().join("a.sql"), script).unwrap();
    let printed = outcome(&mut ndv(folder.path(), &["-q", "--format", "csv", "-f", "a.sql"]), "");
    assert_eq!(printed.unwrap(), "Rows; all:\nn,m\n2,13\n");
}

#[test]
fn eval_judges_the_whole_sampler_and_fits_its_margins() {
    let folder = tempfile::tempdir().unwrap();
    let run = |arguments: &str| outcome(&mut ndv(folder.path(), &arguments.split(' ').collect::<Vec<_>>()), "");
    let table = run("eval --protocol sampler --fit --tables 2").unwrap();
    assert!(table.lines().any(|line| line.starts_with("all ") && line.contains('%')), "{table}");
    let margins = std::fs::read_to_string(folder.path().join("ndv-eval/calibration.json")).unwrap();
    assert!(serde_json::from_str::<serde_json::Value>(&margins).unwrap().is_object());
    assert!(run("eval tables --fit").unwrap_err().contains("--fit needs --protocol sampler"));
}

#[test]
fn bench_times_the_back_ends_that_there_are() {
    let folder = tempfile::tempdir().unwrap();
    let mut command = ndv(folder.path(), &["bench", "--max-rows", "10", "--steps", "1"]);
    let timed = outcome(&mut command, "").unwrap();
    assert!(timed.contains("10 rows") && timed.contains("1 steps"), "{timed}");
    assert!(timed.contains("Adapter: ") || std::env::var_os("NDV_REQUIRE_GPU").is_none(), "{timed}");
    let without = outcome(command.env("WGPU_ADAPTER_NAME", "no such adapter"), "").unwrap();
    assert!(without.starts_with("Only the CPU is timed: ") && !without.contains("dispatches"), "{without}");
}
