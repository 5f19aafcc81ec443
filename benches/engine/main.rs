//! The benchmarks that run inside one process. Each prints JSON lines, which the scripts in
//! `benches/` put beside the other tools' figures.
//!
//! ```text
//! cargo bench --bench engine -- estimator PROFILES.jsonl | aggregate | planning
//! cargo bench --bench engine -- joins SUITE_DIR | provider PARQUET DELTA
//! ```

mod joins;
mod provider;
mod shuffle;

use std::sync::Arc;
use std::time::{Duration, Instant};

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, StringViewArray};
use datafusion::datasource::MemTable;
use datafusion::error::Result;
use datafusion::prelude::SessionContext;
use datafusion_ndv::{Backend, Estimator, Sample};
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[tokio::main]
async fn main() -> Result<()> {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["estimator", profiles] => estimator(profiles).await,
        ["joins", suite, ref only @ ..] => joins::run(suite.as_ref(), only).await,
        ["provider", parquet, delta] => provider::run(parquet, delta).await,
        ["planning"] => planning().await,
        _ => aggregate().await,
    }
}

/// The median of `runs` timings, in seconds.
async fn median<T>(runs: usize, mut work: impl AsyncFnMut() -> Result<T>) -> Result<f64> {
    let mut times: Vec<Duration> = Vec::new();
    for _ in 0..runs {
        let started = Instant::now();
        std::hint::black_box(work().await?);
        times.push(started.elapsed());
    }
    times.sort();
    Ok(times[runs / 2].as_secs_f64())
}

/// From sparse profiles in memory to estimates, as one batch.
async fn estimator(path: &str) -> Result<()> {
    let parse = |line: &str| {
        let line: Value = serde_json::from_str(line).ok()?;
        let pairs =
            line["profile"].as_object()?.iter().map(|(times, values)| Some((times.parse().ok()?, values.as_u64()?)));
        Some((pairs.collect::<Option<Vec<(u64, u64)>>>()?, line["rows"].as_u64()?))
    };
    let profiles: Vec<_> = std::fs::read_to_string(path)?.lines().filter_map(parse).collect();
    for (model, backend) in [("paper", Backend::Cpu), ("rows", Backend::Cpu), ("rows", Backend::Gpu)] {
        let estimator = Estimator::default().with_model(model)?.with_backend(backend);
        let score = async || {
            let samples = profiles.iter().map(|(pairs, rows)| Sample::from_profile(pairs.iter().copied(), *rows));
            Ok(estimator.estimate(&samples.collect::<Result<Vec<_>, _>>()?)?)
        };
        match median(if backend == Backend::Gpu { 3 } else { 21 }, score).await {
            Ok(seconds) => println!(
                "{}",
                json!({"model": model, "backend": backend.to_string(), "microseconds": 1e6 * seconds / profiles.len() as f64})
            ),
            Err(error) => eprintln!("{model} on the {backend}: {error}"),
        }
    }
    Ok(())
}

/// 20 million rows in memory, drawn evenly from a million values.
async fn aggregate() -> Result<()> {
    let mut random = rand_pcg::Pcg64Mcg::seed_from_u64(1);
    let mut batch = || {
        let integers = Int64Array::from_iter_values((0..8192).map(|_| random.random_range(0..1_000_000)));
        let strings =
            StringViewArray::from_iter_values(integers.values().iter().map(|value| format!("customer-{value:09}")));
        RecordBatch::try_from_iter([("integers", Arc::new(integers) as ArrayRef), ("strings", Arc::new(strings))])
    };
    let partitions = (0..2).map(|_| (0..1221).map(|_| batch()).collect()).collect::<Result<Vec<Vec<_>>, _>>()?;
    let context = datafusion_ndv::session_context();
    context.register_table("t", Arc::new(MemTable::try_new(partitions[0][0].schema(), partitions)?))?;
    for column in ["integers", "strings"] {
        for call in [
            format!("approx_distinct({column})"),
            format!("approx_ndv_sampled({column}, 0.01)"),
            format!("approx_ndv_sampled({column})"),
        ] {
            let query = async || context.sql(&format!("SELECT {call} FROM t")).await?.collect().await;
            let answer = datafusion::arrow::util::display::array_value_to_string(query().await?[0].column(0), 0)?;
            println!("{}", json!({"call": call, "milliseconds": 1e3 * median(15, query).await?, "answer": answer}));
        }
    }
    Ok(())
}

/// From SQL to a physical plan, with the statistics warm.
async fn planning() -> Result<()> {
    let contexts = [SessionContext::new(), datafusion_ndv::session_context()];
    for table in 0..60 {
        let rows = 100 + 977 * (table * 7 % 13);
        contexts[0]
            .sql(&format!(
                "CREATE TABLE t{table} AS SELECT value AS id, value % {} AS link FROM range({rows})",
                50 + table
            ))
            .await?;
        contexts[1].register_table(format!("t{table}"), contexts[0].table_provider(format!("t{table}")).await?)?;
    }
    type Condition = fn(usize) -> String;
    let shapes: [(&str, Condition); 3] = [
        ("chain", |table| format!("t{}.link = t{table}.id", table - 1)),
        ("snowflake", |table| format!("t{}.link + {} = t{table}.id", (table - 1) / 4, table % 4)),
        ("clique", |table| format!("t0.id = t{table}.id")),
    ];
    for (tables, (shape, condition)) in [12, 60].into_iter().flat_map(|tables| shapes.map(|shape| (tables, shape))) {
        let joins: String = (1..tables).map(|table| format!(" JOIN t{table} ON {}", condition(table))).collect();
        let mut milliseconds = Vec::new();
        for context in &contexts {
            let plan =
                async || context.sql(&format!("SELECT count(*) FROM t0 {joins}")).await?.create_physical_plan().await;
            milliseconds.push(1e3 * median(5, plan).await?);
        }
        println!("{}", json!({"tables": tables, "shape": shape, "stock": milliseconds[0], "ours": milliseconds[1]}));
    }
    Ok(())
}
