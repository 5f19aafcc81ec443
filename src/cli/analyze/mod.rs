//! `ndv analyze`.

mod render;

use std::io::Write;
use std::time::Duration;

use clap::value_parser;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, exec_datafusion_err};
use encoding_rs::Encoding;

use super::{ModelArguments, tables, terminal};
use crate::options::NdvOptions;
use crate::sampler::{Request, SampleSize, Target};
use crate::source::Table;
use crate::source::open::path::Hints;
use render::{Analysis, Format};

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// Parquet, Arrow, CSV or JSON Lines: a file, a folder, a glob in quotes, or a URL
    path: String,
    /// The columns to analyse, with commas between [default: all]
    #[arg(long, value_delimiter = ',')]
    columns: Vec<String>,
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Decides which rows are sampled
    #[arg(long, default_value_t = NdvOptions::default().seed)]
    seed: u64,
    /// The rows to sample of a column, however large the table
    #[arg(long, default_value_t = NdvOptions::default().sample_rows, value_parser = value_parser!(u64).range(1..))]
    sample_rows: u64,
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
    /// The character between fields, or "tab" [default: detected]
    #[arg(long, value_parser = delimiter, help_heading = "Text files")]
    delimiter: Option<u8>,
    /// Such as utf-8, utf-16le, windows-1252 or shift_jis [default: detected]
    #[arg(long, value_parser = encoding, help_heading = "Text files")]
    encoding: Option<&'static Encoding>,
    /// The lines above the header [default: detected]
    #[arg(long, value_name = "LINES", help_heading = "Text files")]
    skip_rows: Option<usize>,
    /// The first row names the columns, even if it looks like data
    #[arg(long, conflicts_with = "no_header", help_heading = "Text files")]
    header: bool,
    /// The first row is data
    #[arg(long, help_heading = "Text files")]
    no_header: bool,
}

fn rate(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&rate| rate > 0.0 && rate <= 1.0).ok_or("it must be in (0, 1]; for 10% write 0.1")
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err("it must be one ASCII character other than a quote, or \"tab\""),
    }
}

fn encoding(label: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(label.as_bytes()).ok_or("no such encoding")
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

    fn columns(&self, schema: &Schema) -> Result<Vec<usize>> {
        if self.columns.is_empty() {
            return Ok((0..schema.fields().len()).collect());
        }
        let find = |name: &String| {
            schema.index_of(name).or_else(|_| schema.index_of(name.trim())).map_err(|_| {
                let known: Vec<_> = schema.fields().iter().take(50).map(|field| field.name().as_str()).collect();
                exec_datafusion_err!("it has no column '{name}'; it has {}", known.join(", "))
            })
        };
        self.columns.iter().map(find).collect()
    }
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    let ModelArguments { model, backend } = &arguments.model;
    let options = NdvOptions {
        sample_rows: arguments.sample_rows,
        seed: arguments.seed,
        model: model.clone(),
        backend: *backend,
        ..Default::default()
    };
    let session = tables::bare_session();
    let sampler = options.sampler(session.runtime_env())?;
    let header = (arguments.header || arguments.no_header).then_some(arguments.header);
    let hints =
        Hints { delimiter: arguments.delimiter, encoding: arguments.encoding, skip_rows: arguments.skip_rows, header };
    let request =
        Request { targets: Vec::new(), filter: None, size: arguments.size(), sample_only: arguments.sample_only };
    let dataset =
        tables::open(&arguments.path, &session, &hints, request.all_footers_up_to(sampler.sample_rows)).await?;
    let analyse = async |table: Table| {
        let columns = arguments.columns(&table.schema)?;
        let request = Request {
            targets: columns.iter().map(|&column| Target::column(&table.schema, column)).collect(),
            ..request.clone()
        };
        let report = tokio::select! {
            report = sampler.sample(&table, &request) => report?,
            never = show_progress(&table, dataset.bytes) => match never {},
        };
        let names = columns.iter().map(|&column| table.schema.field(column).name().clone());
        Ok(Analysis::new(names, &report, table.source.traffic(), dataset.bytes))
    };
    let analysis = dataset.with_table(analyse).await.map_err(|error| tables::naming(&arguments.path, &error))?;
    dataset.notes().iter().for_each(|note| log::warn!("{note}"));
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
