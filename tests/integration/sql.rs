//! Running SQL, and reading its results as text.

use std::path::Path;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::util::display::array_value_to_string;
use datafusion::error::Result;
use datafusion::parquet::arrow::ArrowWriter;
use datafusion::parquet::file::properties::WriterPropertiesBuilder;
use datafusion::prelude::SessionContext;
use datafusion_ndv::NdvContextExt;

/// A session with a small budget, so that small tables are sampled.
pub async fn session(sample_rows: u64) -> SessionContext {
    let context = datafusion_ndv::session_context().enable_url_table();
    run(&context, &format!("SET ndv.sample_rows = {sample_rows}; SET datafusion.execution.target_partitions = 3"))
        .await;
    context
}

pub async fn batches(context: &SessionContext, sql: &str) -> Result<Vec<RecordBatch>> {
    context.ndv_sql(sql).await?.collect().await
}

/// Each row, as its cells with spaces between.
pub fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let line = |batch: &RecordBatch, row| {
        batch.columns().iter().map(|column| array_value_to_string(column, row).unwrap()).collect::<Vec<_>>().join(" ")
    };
    batches.iter().flat_map(|batch| (0..batch.num_rows()).map(move |row| line(batch, row))).collect()
}

/// Runs statements with `; ` between, and returns the rows of the last.
pub async fn run(context: &SessionContext, script: &str) -> String {
    let mut last = Vec::new();
    for sql in script.split("; ") {
        last = batches(context, sql).await.unwrap_or_else(|error| panic!("{sql}: {error}"));
    }
    lines(&last).join("\n")
}

pub async fn numbers(context: &SessionContext, sql: &str) -> Vec<f64> {
    run(context, sql).await.split_whitespace().map(|cell| cell.parse().unwrap()).collect()
}

/// The estimate of `x`, and its method.
pub async fn bounds(context: &SessionContext, x: &str, from: &str) -> (f64, String) {
    let row = run(
        context,
        &format!("SELECT b.low, b.ndv, b.high, b.method FROM (SELECT approx_ndv_sampled_bounds({x}) AS b FROM {from})"),
    )
    .await;
    let (numbers, method) = row.rsplit_once(' ').unwrap();
    let numbers: Vec<f64> = numbers.split(' ').map(|number| number.parse().unwrap()).collect();
    assert!(numbers.is_sorted(), "{x}: {row}");
    (numbers[1], method.to_string())
}

pub async fn failure(context: &SessionContext, sql: &str) -> String {
    batches(context, sql).await.expect_err(sql).find_root().strip_backtrace()
}

#[track_caller]
pub fn assert_near(estimate: f64, truth: f64, ratio: f64) {
    assert!(estimate <= truth * ratio && truth <= estimate * ratio, "{estimate} is not within {ratio}× of {truth}");
}

/// The rows of `SELECT columns`, where `v` runs from 0 to `rows - 1`.
pub async fn series(columns: &str, rows: usize) -> Vec<RecordBatch> {
    let context = SessionContext::new();
    run(&context, "SET datafusion.execution.target_partitions = 1").await;
    batches(&context, &format!("SELECT {columns} FROM range({rows}) AS r(v)")).await.unwrap()
}

pub fn parquet_bytes(batches: &[RecordBatch], properties: WriterPropertiesBuilder) -> Vec<u8> {
    let mut writer = ArrowWriter::try_new(Vec::new(), batches[0].schema(), Some(properties.build())).unwrap();
    batches.iter().for_each(|batch| writer.write(batch).unwrap());
    writer.into_inner().unwrap()
}

/// Row groups of `group_rows` rows, in pages of 100.
pub fn small_pages(group_rows: usize) -> WriterPropertiesBuilder {
    WriterPropertiesBuilder::default()
        .set_max_row_group_row_count(Some(group_rows))
        .set_data_page_row_count_limit(100)
        .set_write_batch_size(100)
}

/// Writes a file, and returns its path as a SQL table name.
pub fn write(path: &Path, bytes: impl AsRef<[u8]>) -> String {
    std::fs::create_dir_all(path.parent().unwrap()).unwrap();
    std::fs::write(path, bytes).unwrap();
    format!("'{}'", path.display())
}

pub fn fixture(name: &str) -> String {
    format!("{}/tests/fixtures/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// An expression that scatters `v` over `0..domain`.
pub fn scattered(domain: u64) -> String {
    format!("((v * 48271 % 2147483647) * (v * 69621 % 2147483629) % 2147483587 % {domain})")
}
