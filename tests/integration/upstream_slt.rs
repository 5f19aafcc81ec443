//! DataFusion's own `.slt` files give the same rows with our planner as without.
//!
//! `tests/upstream_slt.sh` fetches them, and runs this test on a copy. The results that they state are not
//! used, as many need functions and data that only DataFusion's own runner has.

use std::path::{Path, PathBuf};
use std::time::Duration;

use datafusion::execution::SessionStateBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_ndv::{__Choices as Choices, NdvBuilderExt, NdvOptions};
use sqllogictest::{DefaultColumnType, Record};

use crate::sql::lines;

const DEADLINE: Duration = Duration::from_secs(120);

/// A statement's rows, sorted. `None` if it fails, panics or passes the deadline.
type Outcome = Option<Vec<String>>;

fn scripts(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(folder).unwrap() {
        match entry.unwrap().path() {
            path if path.is_dir() => found.extend(scripts(&path)),
            path if path.extension().is_some_and(|extension| extension == "slt") => found.push(path),
            _ => {}
        }
    }
    found.sort();
    found
}

/// Each with its line. Those that name a remote location are left out.
fn statements(script: &Path) -> Vec<(u32, String)> {
    let statement = |record| match record {
        Record::<DefaultColumnType>::Statement { loc, sql, .. } | Record::Query { loc, sql, .. } => {
            Some((loc.line(), sql))
        }
        _ => None,
    };
    let is_remote = |sql: &str| sql.to_lowercase().contains("location") && sql.contains("://");
    sqllogictest::parse_file(script)
        .unwrap()
        .into_iter()
        .filter_map(statement)
        .filter(|(_, sql)| !is_remote(sql))
        .collect()
}

/// Runs `statements` in a new session: a stock one, or ours with `choices`.
async fn outcomes(statements: &[(u32, String)], choices: Option<Choices>) -> Vec<Outcome> {
    // The scripts write here, and each run must find it as the first did.
    std::fs::remove_dir_all("test_files/scratch").ok();
    let config = SessionConfig::new().with_target_partitions(4);
    let builder = SessionStateBuilder::new().with_default_features();
    let builder = match choices {
        Some(choices) => builder.with_config(config.with_option_extension(choices)).with_ndv(NdvOptions::default()),
        None => builder.with_config(config),
    };
    let context = SessionContext::from(builder.build());
    let mut outcomes = Vec::new();
    for (_, sql) in statements {
        let (context, sql) = (context.clone(), sql.clone());
        let task = tokio::spawn(async move {
            let mut rows = lines(&context.sql(&sql).await.ok()?.collect().await.ok()?);
            rows.sort();
            Some(rows)
        });
        outcomes.push(tokio::time::timeout(DEADLINE, task).await.ok().and_then(Result::ok).flatten());
    }
    outcomes
}

/// Whether SQL leaves open which rows `sql` returns, or what is in them.
fn depends_on_row_order(sql: &str) -> bool {
    let sql = sql.to_lowercase();
    let has_any = |words: &[&str]| words.iter().any(|word| sql.contains(word));
    has_any(&["limit", "offset", "array_agg", "string_agg", "first_value", "last_value", "any_value", "row_number"])
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "tests/upstream_slt.sh runs it"]
async fn upstream_scripts_give_the_same_rows() {
    std::env::set_current_dir(std::env::var("NDV_UPSTREAM_SLT").unwrap()).unwrap();
    let scripts = scripts(Path::new("test_files"));
    let mut compared = 0;
    let mut differing = 0;
    for script in &scripts {
        let statements = statements(script);
        let (stock, again) = (outcomes(&statements, None).await, outcomes(&statements, None).await);
        for choices in [Choices::default(), Choices::random(1)] {
            let ours = outcomes(&statements, Some(choices)).await;
            for (((line, sql), ours), (stock, again)) in statements.iter().zip(ours).zip(stock.iter().zip(&again)) {
                // Plans and the lists of settings and functions are meant to differ, and times differ by themselves.
                let lists_ours = ["explain", "show all", "show functions", "information_schema.routines"];
                let is_comparable =
                    stock == again && !lists_ours.iter().any(|words| sql.to_lowercase().contains(words));
                let Some(stock) = stock.as_ref().filter(|_| is_comparable) else { continue };
                compared += 1;
                let verdict = match ours {
                    Some(ours) if ours == *stock => continue,
                    Some(ours) if ours.len() == stock.len() && depends_on_row_order(sql) => "other rows, as SQL allows",
                    _ => "DIFFERS",
                };
                differing += usize::from(verdict == "DIFFERS");
                println!("{}:{line}: {verdict}", script.display());
            }
        }
    }
    println!("{compared} results of {} scripts compared", scripts.len());
    assert!(compared > 0 && differing == 0, "{differing} differ");
}
