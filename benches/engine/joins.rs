//! A folder's queries over its Parquet or Delta tables, with stock DataFusion and with this crate.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::datatypes::Float64Type;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::error::Result;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::{ExecutionPlan, collect};
use datafusion::prelude::SessionContext;
use datafusion_ndv::{NdvBuilderExt, NdvContextExt, NdvOptions};
use serde_json::json;

use crate::shuffle::shuffled;

const TIME_LIMIT: Duration = Duration::from_secs(20);

struct Run {
    seconds: f64,
    join_rows: usize,
    /// Sorted, with floats cut to the digits that the order of a sum does not change.
    rows: Vec<String>,
}

fn files(folder: &Path, extension: &str) -> Result<Vec<(String, PathBuf)>> {
    let mut paths = std::fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|own| own == extension));
    paths.sort();
    Ok(paths
        .into_iter()
        .map(|path| (path.file_stem().unwrap_or_default().to_string_lossy().into_owned(), path))
        .collect())
}

fn join_rows(plan: &Arc<dyn ExecutionPlan>) -> usize {
    let own = plan.metrics().filter(|_| plan.name().contains("Join")).and_then(|metrics| metrics.output_rows());
    own.unwrap_or(0) + plan.children().into_iter().map(join_rows).sum::<usize>()
}

fn row_text(batch: &RecordBatch, row: usize) -> String {
    let cell = |column: &datafusion::arrow::array::ArrayRef| match column
        .as_primitive_opt::<Float64Type>()
        .filter(|_| column.is_valid(row))
    {
        Some(floats) => format!("{:.7e}", floats.value(row)),
        None => array_value_to_string(column, row).unwrap_or_default(),
    };
    batch.columns().iter().map(cell).collect::<Vec<_>>().join("|")
}

/// `None` if the query runs out of time. The time includes planning.
async fn time(context: &SessionContext, sql: &str) -> Result<Option<Run>> {
    let started = Instant::now();
    let plan = context.sql(sql).await?.create_physical_plan().await?;
    let Ok(batches) = tokio::time::timeout(TIME_LIMIT, collect(Arc::clone(&plan), context.task_ctx())).await else {
        return Ok(None);
    };
    let seconds = started.elapsed().as_secs_f64();
    let mut rows: Vec<_> =
        batches?.iter().flat_map(|batch| (0..batch.num_rows()).map(|row| row_text(batch, row))).collect();
    rows.sort();
    Ok(Some(Run { seconds, join_rows: join_rows(&plan), rows }))
}

/// Runs the queries named in `only`, or all.
pub async fn run(suite: &Path, only: &[&str]) -> Result<()> {
    let stock = SessionContext::new();
    let tables = SessionContext::new_with_config_rt(Default::default(), stock.runtime_env());
    for (name, path) in files(suite, "parquet")? {
        stock.register_parquet(&name, path.to_string_lossy(), Default::default()).await?;
        tables.register_table(&name, stock.table_provider(&name).await?)?;
    }
    // Stock reads these through the `deltalake` crate's own provider, which does not look for new versions.
    for (name, path) in files(suite, "delta")? {
        let (location, opener) = (path.to_string_lossy(), datafusion_ndv::session_context());
        stock.register_table(
            &name,
            deltalake::open_table(deltalake::ensure_table_uri(&location)?).await?.table_provider().await?,
        )?;
        opener.sql(&format!("CREATE EXTERNAL TABLE t STORED AS DELTA LOCATION '{location}'")).await?;
        tables.register_table(&name, opener.table_provider("t").await?)?;
    }
    // Every session shares DataFusion's own caches, and has no statistics of ours.
    let analysed = async |change: fn(&mut NdvOptions)| {
        let mut options = NdvOptions::default();
        change(&mut options);
        let context =
            SessionContext::from(SessionStateBuilder::new_from_existing(tables.state()).with_ndv(options).build());
        for (name, _) in [files(suite, "parquet")?, files(suite, "delta")?].concat() {
            context.analyze(&name).await?;
        }
        Result::<_>::Ok(context)
    };
    let warm = analysed(|_| ()).await?;
    let unmerged = analysed(|options| options.early_aggregation = false).await?;
    for (name, path) in
        files(suite, "sql")?.into_iter().filter(|(name, _)| only.is_empty() || only.contains(&name.as_str()))
    {
        let sql = std::fs::read_to_string(path)?;
        let compare = async {
            for context in [&warm, &unmerged] {
                context.sql(&sql).await?.create_physical_plan().await?;
            }
            let mut best: [Option<Run>; 3] = Default::default();
            // Turn about, so that a slow moment of the machine's falls on all alike.
            for round in 0..3 {
                for (context, best) in [&stock, &warm, &unmerged].into_iter().zip(&mut best) {
                    if round == 0 || best.as_ref().is_some_and(|run| run.seconds < 3.0) {
                        *best = best
                            .take()
                            .into_iter()
                            .chain(time(context, &sql).await?)
                            .min_by(|a, b| a.seconds.total_cmp(&b.seconds));
                    }
                }
            }
            let [stock, ours, unmerged] = best;
            let rows_of = |run: Option<Run>| run.map(|run| run.join_rows);
            let seconds = |run: &Option<Run>| run.as_ref().map(|run| run.seconds);
            Result::<_>::Ok(json!({
                "query": name,
                "seconds": {"stock": seconds(&stock), "warm": seconds(&ours), "unmerged": seconds(&unmerged)},
                "same_result": stock.as_ref().zip(ours.as_ref()).map(|(stock, ours)| stock.rows == ours.rows),
                "join_rows": {
                    "stock": rows_of(stock),
                    "warm": rows_of(ours),
                    "shuffled": rows_of(time(&warm, &shuffled(&sql)?).await?),
                },
            }))
        };
        println!("{}", compare.await.unwrap_or_else(|error| json!({"query": name, "error": error.strip_backtrace()})));
    }
    Ok(())
}
