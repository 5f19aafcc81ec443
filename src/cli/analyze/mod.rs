//! `ndv analyze`.

mod render;
mod text_flags;

use std::io::Write;
use std::time::Duration;

use clap::value_parser;
use datafusion::common::Result;
use datafusion::execution::runtime_env::RuntimeEnv;
use parking_lot::Mutex;

use super::tables::TypedPaths;
use super::{ModelArguments, terminal};
use crate::analysis::options::{MAX_BLOCK_ROWS, MAX_BLOCKS, rate};
use crate::analysis::{Analysis, AnalyzeOptions, Analyzer};
use crate::options::NdvOptions;
use crate::source::Table;
use render::{Format, Printed};
use text_flags::TextFlags;

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// Parquet, Arrow, CSV or JSON, read as one table: files, folders, globs in quotes, URLs, or - for standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<String>,
    /// The columns to analyse, with commas between; a.b is a field of a struct [default: all]
    #[arg(long, value_delimiter = ',')]
    columns: Vec<String>,
    /// Analyse each group of rows that have the same values in these columns, with commas between
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',', conflicts_with_all = ["rate", "blocks", "sample_only"])]
    by: Vec<String>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Decides which rows are sampled
    #[arg(long, default_value_t = NdvOptions::default().seed)]
    seed: u64,
    /// The rows to sample of a column, however large the table
    #[arg(long, default_value_t = NdvOptions::default().sample_rows, value_parser = value_parser!(u64).range(1..))]
    sample_rows: u64,
    /// Read on until the interval is within this share of the estimate, such as 0.05
    #[arg(long, value_name = "SHARE", value_parser = max_error, conflicts_with_all = ["rate", "blocks"])]
    max_error: Option<f64>,
    #[command(flatten)]
    model: ModelArguments,
    /// Read every row, and count exactly
    #[arg(long, conflicts_with_all = ["rate", "blocks"])]
    exact: bool,
    /// Take a uniform sample of this share of the rows
    #[arg(long, value_parser = rate, conflicts_with = "blocks", help_heading = "Studying the sampler")]
    rate: Option<f64>,
    /// Read exactly this many runs of --block-rows rows
    #[arg(long, requires = "block_rows", value_parser = value_parser!(u64).range(1..=MAX_BLOCKS), help_heading = "Studying the sampler")]
    blocks: Option<u64>,
    /// The rows of each run
    #[arg(long, requires = "blocks", value_parser = value_parser!(u64).range(1..=MAX_BLOCK_ROWS), help_heading = "Studying the sampler")]
    block_rows: Option<u64>,
    /// Use nothing from footers or dictionaries but row and null counts
    #[arg(long, help_heading = "Studying the sampler")]
    sample_only: bool,
    #[command(flatten)]
    text: TextFlags,
}

fn max_error(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|error| (0.0..1.0).contains(error))
        .ok_or("it must be at least 0 and under 1; for 5% write 0.05")
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    let Arguments { paths, columns, by, format, seed, sample_rows, max_error, model, .. } = arguments;
    let Arguments { exact, rate, blocks, block_rows, sample_only, text, .. } = arguments;
    let ModelArguments { model, backend } = model;
    let settings = NdvOptions { sample_rows, max_error, seed, model, backend, ..Default::default() };
    let hints = text.hints();
    let options =
        AnalyzeOptions { columns, by, exact, rate, blocks, block_rows, sample_only, hints, ..Default::default() };
    let analysis = analyze_under(settings, &paths, &options).await?;
    Ok(std::io::stdout().write_all(Printed::new(analysis)?.render(format)?.as_bytes())?)
}

/// [`analyze_paths`](crate::analyze_paths) as the command runs it: it also reads pipes and signed URLs, logs its
/// warnings, and shows its progress if standard error is a terminal.
///
/// # Errors
///
/// As for `analyze_paths`.
pub async fn analyze(paths: &[String], options: &AnalyzeOptions) -> Result<Analysis> {
    analyze_under(NdvOptions::default(), paths, options).await
}

async fn analyze_under(settings: NdvOptions, paths: &[String], options: &AnalyzeOptions) -> Result<Analysis> {
    let runtime = RuntimeEnv::default();
    let being_read = Mutex::new(None);
    let on_start = |table: &Table, bytes| *being_read.lock() = Some((table.clone(), bytes));
    let mut analyzer = Analyzer::new(options, settings, &runtime)?;
    analyzer.on_start = &on_start;
    let typed = TypedPaths::new(paths, &runtime)?;
    let analysis = tokio::select! {
        analysis = analyzer.of_paths(&typed.paths, &runtime) => analysis?,
        never = show_progress(&being_read) => match never {},
    };
    analysis.warnings.iter().for_each(|warning| log::warn!("{warning}"));
    Ok(analysis)
}

/// Shows the bytes read of a table and of its total, once the work has proved long.
async fn show_progress(being_read: &Mutex<Option<(Table, u64)>>) -> std::convert::Infallible {
    tokio::time::sleep(Duration::from_millis(400)).await;
    let mut bar = None;
    loop {
        if let Some((table, total_bytes)) = &*being_read.lock() {
            let bar = bar.get_or_insert_with(|| terminal::progress("reading", *total_bytes, "{bytes}/{total_bytes}"));
            bar.set_position(table.source.traffic().bytes);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
