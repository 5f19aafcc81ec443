//! `analyze_paths` and `ndv_analyze`.

use std::path::Path;

use datafusion::prelude::SQLOptions;
use datafusion_ndv::{Analysis, AnalyzeOptions, analyze_paths, session_context};

use crate::sql::{failure, lines, run, session, write};

/// Analyses a file or a folder with options that are written as `name=value`.
pub async fn analysis(path: &Path, settings: &[&str]) -> Result<Analysis, String> {
    let mut options = AnalyzeOptions::default();
    for (name, value) in settings.iter().map(|setting| setting.split_once('=').unwrap()) {
        options.set(name, value).map_err(|error| error.to_string())?;
    }
    analyze_paths(&session_context(), &[path.to_string_lossy()], &options).await.map_err(|error| error.to_string())
}

/// The rows and each column's NDV. There must be a warning with `words` in it, unless they are empty.
pub async fn counts(path: &Path, settings: &[&str], words: &str) -> String {
    let analysis = analysis(path, settings).await.unwrap_or_else(|error| panic!("{error}"));
    let warnings = analysis.warnings.join("\n");
    assert!(warnings.contains(words) && words.is_empty() == warnings.is_empty(), "{warnings:?} lacks {words:?}");
    let columns = analysis.columns.iter().map(|column| format!(" {}={}", column.name, column.estimate.ndv));
    format!("{}:{}", analysis.rows, columns.collect::<String>())
}

/// [`counts`] of a file that holds `bytes`.
pub async fn counts_in(name: &str, bytes: impl AsRef<[u8]>, settings: &[&str], words: &str) -> String {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join(name), bytes);
    counts(&folder.path().join(name), settings, words).await
}

pub async fn refusal_of(name: &str, bytes: impl AsRef<[u8]>, settings: &[&str]) -> String {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join(name), bytes);
    analysis(&folder.path().join(name), settings).await.unwrap_err()
}

const ORDERS: &str = "Orders of May\n\nshop;price\na;1,5\na;1,50\nb;2,25\nb;gone\n;3,5\n";

#[tokio::test]
async fn options_are_set_by_the_names_of_the_flags() {
    assert_eq!(counts_in("t.csv", ORDERS, &["null=gone"], "").await, "5: shop=2 price=3");
    assert_eq!(counts_in("t.csv", ORDERS, &["text=", "columns=price", "skip-rows=2"], "").await, "5: price=5");
    for (settings, reason) in [
        (&["colour=red"][..], "no option colour"),
        (&["exact=maybe"], "true or false"),
        (&["sample_rows=0"], "positive"),
        (&["exact=true", "rate=0.1"], "only one of"),
        (&["blocks=3"], "together"),
        (&["by=shop", "rate=0.1"], "cannot be used"),
        (&["columns=cost"], "no column 'cost'"),
    ] {
        let refusal = refusal_of("t.csv", ORDERS, settings).await;
        assert!(refusal.contains(reason), "{refusal}");
    }
    let (context, options) = (session_context(), AnalyzeOptions::default());
    for (paths, reason) in
        [(&[][..], "no path"), (&["-"], "pipe"), (&[""], "empty"), (&["https://u:pw@h/a?k=v"], "query")]
    {
        let refusal = analyze_paths(&context, paths, &options).await.unwrap_err().to_string();
        assert!(refusal.contains(reason) && !refusal.contains("pw"), "{refusal}");
    }
}

#[tokio::test]
async fn groups_come_as_a_batch() {
    let folder = tempfile::tempdir().unwrap();
    write(&folder.path().join("t.csv"), ORDERS);
    let batch = analysis(folder.path(), &["by=shop", "null=gone"]).await.unwrap().to_batch().unwrap();
    let mut found = lines(&[batch.project(&[0, 1, 3, 6, 7]).unwrap()]);
    found.sort();
    assert_eq!(found, [" price 1 0 1", "a price 1 0 2", "b price 1 1 2"]);
}

#[tokio::test]
async fn sql_analyses_a_path_or_a_table() {
    let (context, folder) = (session(640).await, tempfile::tempdir().unwrap());
    let path = write(&folder.path().join("t.csv"), ORDERS);
    let query =
        format!("SELECT column_name, ndv, nulls, method FROM ndv_analyze({path}, null => 'gone', skip_rows => 2)");
    assert_eq!(run(&context, &query).await, "shop 2 1 exact\nprice 3 1 exact");
    let nested = format!(
        "CREATE VIEW profile AS SELECT a.ndv FROM ndv_analyze({path}, by => 'shop') AS a WHERE a.shop = 'b'; \
         SELECT (SELECT max(ndv) FROM ndv_analyze({path})), ndv FROM profile"
    );
    assert_eq!(run(&context, &nested).await, "5 2");
    let table = "CREATE TABLE t AS SELECT value % 3 AS method, value AS x FROM range(3000); \
        SELECT method_2, ndv, method FROM ndv_analyze('t', by => 'method', exact => true)";
    assert_eq!(run(&context, table).await, "0 1000 exact\n1 1000 exact\n2 1000 exact");
    for (arguments, reason) in [
        ("", "takes a path"),
        ("'t', 'x'", "by name"),
        ("'t', delimiter => ';'", "need a path"),
        ("'nowhere.csv'", "not found"),
    ] {
        let refusal = failure(&context, &format!("SELECT * FROM ndv_analyze({arguments})")).await;
        assert!(refusal.contains(reason), "{refusal}");
    }
}

#[tokio::test]
async fn a_host_that_forbids_ddl_opens_no_path() {
    let (context, folder) = (session(640).await, tempfile::tempdir().unwrap());
    let path = write(&folder.path().join("t.csv"), ORDERS);
    run(&context, "CREATE TABLE t AS VALUES (1)").await;
    let options = SQLOptions::new().with_allow_ddl(false);
    assert!(context.sql_with_options("SELECT * FROM ndv_analyze('t')", options).await.is_ok());
    for query in [
        format!("SELECT * FROM ndv_analyze({path})"),
        format!("FROM ndv_analyze({path})"),
        format!("SELECT 1 WHERE EXISTS (SELECT * FROM NDV_ANALYZE({path}))"),
        format!("SELECT * FROM t, LATERAL ndv_analyze({path})"),
        format!("EXPLAIN SELECT * FROM ndv_analyze.x({path})"),
    ] {
        let refusal = context.sql_with_options(&query, options).await.unwrap_err().to_string();
        assert!(refusal.contains("DDL not supported"), "{query}: {refusal}");
    }
}
