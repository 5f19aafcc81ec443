//! `ndv analyze`.

mod render;
mod text_flags;

use std::io::Write;
use std::time::Duration;

use clap::value_parser;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::TryStreamExt;

use super::tables::TablePaths;
use super::{ModelArguments, terminal};
use crate::options::NdvOptions;
use crate::sampler::{GroupReport, GroupRequest, Request, SampleSize, Target, sample_groups};
use crate::source::Table;
use render::{Analysis, Format};
use text_flags::TextFlags;

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// Parquet, Arrow, CSV or JSON, read as one table: files, folders, globs in quotes, URLs, or - for standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<String>,
    /// The columns to analyse, with commas between [default: all]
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
    #[arg(long, requires = "block_rows", value_parser = value_parser!(u64).range(1..=65_535), help_heading = "Studying the sampler")]
    blocks: Option<u64>,
    /// The rows of each run
    #[arg(long, requires = "blocks", value_parser = value_parser!(u64).range(1..=1 << 30), help_heading = "Studying the sampler")]
    block_rows: Option<u64>,
    /// Use nothing from footers or dictionaries but row and null counts
    #[arg(long, help_heading = "Studying the sampler")]
    sample_only: bool,
    #[command(flatten)]
    text: TextFlags,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&rate| rate > 0.0 && rate <= 1.0).ok_or("it must be in (0, 1]; for 10% write 0.1")
}

fn max_error(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|error| (0.0..1.0).contains(error))
        .ok_or("it must be at least 0 and under 1; for 5% write 0.05")
}

impl Arguments {
    fn size(&self) -> SampleSize {
        match (self.rate, self.blocks.zip(self.block_rows)) {
            _ if self.exact => SampleSize::Exact,
            (Some(rate), _) => SampleSize::Rows(rate),
            (_, Some((count, rows))) => SampleSize::Blocks { count, rows },
            _ => SampleSize::Budget,
        }
    }

    /// The keys, and the columns to count. `may_have_more` says that rows which have not been read may hold others.
    fn columns(&self, schema: &Schema, may_have_more: bool) -> Result<(Vec<usize>, Vec<usize>)> {
        let find = |name: &String| {
            schema.index_of(name).or_else(|_| schema.index_of(name.trim())).map_err(|_| {
                let known: Vec<_> = schema.fields().iter().take(50).map(|field| field.name().as_str()).collect();
                match known.join(", ") {
                    known if may_have_more => exec_datafusion_err!(
                        "the rows that were sampled have no column '{name}', only {known}; --exact looks in every row"
                    ),
                    known => exec_datafusion_err!("it has no column '{name}'; it has {known}"),
                }
            })
        };
        let (keys, named): (Vec<_>, Vec<_>) =
            (self.by.iter().map(find).collect::<Result<_>>()?, self.columns.iter().map(find).collect::<Result<_>>()?);
        let others = (0..schema.fields().len()).filter(|column| !keys.contains(column)).collect();
        Ok((keys, if named.is_empty() { others } else { named }))
    }
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    let ModelArguments { model, backend } = &arguments.model;
    let options = NdvOptions {
        sample_rows: arguments.sample_rows,
        max_error: arguments.max_error,
        seed: arguments.seed,
        model: model.clone(),
        backend: *backend,
        ..Default::default()
    };
    let runtime = RuntimeEnv::default();
    let sampler = options.sampler(&runtime)?;
    let request =
        Request { targets: Vec::new(), filter: None, size: arguments.size(), sample_only: arguments.sample_only };
    let all_footers_up_to =
        if arguments.by.is_empty() { request.all_footers_up_to(&sampler.settings) } else { u64::MAX };
    let paths = TablePaths::new(&arguments.paths)?;
    let dataset = paths.open(&runtime, &arguments.text.hints(), all_footers_up_to).await?;
    let analyse = async |table: Table| {
        let is_sampled = !arguments.exact
            && arguments.by.is_empty()
            && table.rows().is_some_and(|rows| rows > sampler.settings.sample_rows as f64);
        if dataset.may_have_more_columns() && !is_sampled && arguments.columns(&table.schema, false).is_err() {
            // Meeting a new key starts the analysis again.
            table.stream(Vec::new()).try_for_each(async |_| Ok(())).await?;
        }
        let (keys, columns) = arguments.columns(&table.schema, dataset.may_have_more_columns() && is_sampled)?;
        let request = Request {
            targets: columns.iter().map(|&column| Target::column(&table.schema, column)).collect(),
            ..request.clone()
        };
        let sample = async {
            if keys.is_empty() {
                return Ok(GroupReport { keys: Vec::new(), groups: vec![sampler.sample(&table, &request).await?] });
            }
            let keys = keys.iter().flat_map(|&key| Target::column(&table.schema, key).0).collect();
            sample_groups(&table, &GroupRequest { keys, counted: request }, &sampler.settings).await
        };
        let report = tokio::select! {
            report = sample => report?,
            never = show_progress(&table, dataset.bytes) => match never {},
        };
        let [keys, columns] = [keys, columns].map(|columns| table.schema.project(&columns));
        Analysis::new(&keys?, &columns?, &report, table.source.traffic(), &dataset)
    };
    let analysis = dataset.with_table(analyse).await.map_err(|error| paths.blame(&error))?;
    dataset.notes().into_iter().for_each(|note| log::warn!("{}", paths.as_typed(note)));
    Ok(std::io::stdout().write_all(analysis.render(arguments.format)?.as_bytes())?)
}

/// Shows the bytes read, once the work has proved long.
async fn show_progress(table: &Table, total_bytes: u64) -> std::convert::Infallible {
    tokio::time::sleep(Duration::from_millis(400)).await;
    let bar = terminal::progress("reading", total_bytes, "{bytes}/{total_bytes}");
    loop {
        bar.set_position(table.source.traffic().bytes);
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
