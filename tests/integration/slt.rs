//! Runs the scripts in `tests/sql` with the `sqllogictest` crate, each in a session of its own.
//!
//! With `NDV_COMPLETE_SLT=1` the results are written into the scripts instead, to be reviewed.

use std::path::Path;

use async_trait::async_trait;
use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::error::DataFusionError;
use datafusion::prelude::SessionContext;
use sqllogictest::{
    AsyncDB, DBOutput, DefaultColumnType, Runner, default_column_validator, default_normalizer, default_validator,
};

use crate::sql::{batches, session};

struct Session(SessionContext);

#[async_trait]
impl AsyncDB for Session {
    type Error = DataFusionError;
    type ColumnType = DefaultColumnType;

    async fn run(&mut self, sql: &str) -> Result<DBOutput<DefaultColumnType>, DataFusionError> {
        let batches = batches(&self.0, sql).await?;
        let rows = match sql.starts_with("EXPLAIN") {
            true => batches.iter().flat_map(rows).flat_map(|row| plan_lines(&row[1])).collect(),
            false => batches.iter().flat_map(rows).collect(),
        };
        let columns = batches.first().map_or(0, RecordBatch::num_columns);
        Ok(DBOutput::Rows { types: vec![DefaultColumnType::Any; columns], rows })
    }

    async fn shutdown(&mut self) {}
}

fn rows(batch: &RecordBatch) -> Vec<Vec<String>> {
    let cell = |column: &dyn Array, row| match column.logical_nulls().is_some_and(|nulls| nulls.is_null(row)) {
        true => "NULL".to_string(),
        false => array_value_to_string(column, row).unwrap(),
    };
    (0..batch.num_rows()).map(|row| batch.columns().iter().map(|column| cell(column, row)).collect()).collect()
}

/// With dashes for the indentation, which the runner would ignore, and without the files' paths.
fn plan_lines(plan: &str) -> Vec<Vec<String>> {
    let tidy = |line: &str| {
        let node = line.trim_start();
        let without_paths = node.split_once("file_groups={").and_then(|(before, rest)| {
            let (groups, after) = rest.split_once(':').zip(rest.split_once("]]}")).map(|(a, b)| (a.0, b.1))?;
            Some(format!("{before}{groups}{after}"))
        });
        vec![format!("{}{}", "-".repeat(line.len() - node.len()), without_paths.as_deref().unwrap_or(node))]
    };
    plan.lines().map(tidy).collect()
}

async fn run_script(name: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/sql/{name}.slt"));
    let mut runner = Runner::new(|| async { Ok(Session(session(2000).await)) });
    if std::env::var_os("NDV_COMPLETE_SLT").is_some() {
        runner
            .update_test_file(&path, " ", default_validator, default_normalizer, default_column_validator)
            .await
            .unwrap();
    } else if let Err(error) = runner.run_file_async(&path).await {
        panic!("{}", error.display(false));
    }
}

macro_rules! scripts {
    ($($name:ident),* $(,)?) => {
        $(#[tokio::test]
        async fn $name() {
            run_script(stringify!($name)).await;
        })*

        #[test]
        fn every_script_is_run() {
            let files = std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/sql")).unwrap();
            let mut files: Vec<_> = files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
            files.sort();
            assert_eq!(files, [$(concat!(stringify!($name), ".slt")),*]);
        }
    };
}

scripts!(
    build_sides,
    column_identity,
    dynamic_filters,
    failing_conditions,
    files_seen,
    join_claims,
    plans,
    staleness,
    table_sample
);
