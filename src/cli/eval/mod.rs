//! `ndv eval`: every estimator on samples of every column, against the exact counts.

mod plots;
mod sampler;

use std::io::Write;
use std::path::PathBuf;

use clap::value_parser;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use rayon::prelude::*;
use serde_json::json;
use xxhash_rust::xxh3::xxh3_64;

use super::{tables, terminal};
use crate::estimator::{CLASSICAL, Estimate, Estimator};
use crate::network::Backend;
use crate::profile::Sample;
use crate::random::{combine, stream};
use crate::training::{Design, PAPER_RATES, Summary};

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// A folder whose files and subfolders are tables. The sampler protocol needs none
    tables_dir: Option<PathBuf>,
    /// The folder for results.json, the plots, and samples.jsonl, which `ndv estimate` can read
    #[arg(long, default_value = "ndv-eval")]
    out: PathBuf,
    /// Names or weights files to judge, with commas between [default: every built-in one]
    #[arg(long = "model", value_delimiter = ',')]
    models: Vec<String>,
    /// The ways of sampling, with commas between
    #[arg(long = "protocol", value_enum, value_delimiter = ',', default_value = "rows,blocks-10,blocks-32")]
    protocols: Vec<Protocol>,
    /// Samples of each column in each way
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u16).range(1..=1000))]
    repeats: u16,
    /// The tables that the sampler protocol generates
    #[arg(long, default_value_t = 2000, value_parser = value_parser!(u64).range(1..=1_000_000))]
    tables: u64,
    /// For the sampler protocol: fit the intervals' margins on the tables of another seed first, and write calibration.json
    #[arg(long)]
    fit: bool,
    /// Decides which rows are sampled
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Where the networks run: auto, cpu or gpu
    #[arg(long, default_value_t)]
    backend: Backend,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
enum Protocol {
    /// Uniform samples of 100 rows or more, at the paper's rates
    Rows,
    /// 10 of a column's 1,000 blocks
    #[value(name = "blocks-10")]
    #[serde(rename = "blocks-10")]
    Blocks10,
    /// 32 of a column's 1,000 blocks
    #[value(name = "blocks-32")]
    #[serde(rename = "blocks-32")]
    Blocks32,
    /// The paper's test beyond its training range: each column 10,000 times over, at rate 0.001
    Huge,
    /// The whole sampler, on generated tables of random layouts
    Sampler,
}

impl Protocol {
    fn designs(self) -> Vec<Design> {
        match self {
            Self::Rows => PAPER_RATES.map(|rate| Design::Rows { rate }).into(),
            Self::Blocks10 => vec![Design::Blocks { count: 10, of: 1000 }],
            Self::Blocks32 => vec![Design::Blocks { count: 32, of: 1000 }],
            Self::Huge => vec![Design::RepeatedRows { rate: 1e-3, copies: 10_000 }],
            Self::Sampler => Vec::new(),
        }
    }

    fn title(self) -> &'static str {
        match self {
            Self::Rows => "Row samples at the paper's rates",
            Self::Blocks10 => "10 blocks of 1,000",
            Self::Blocks32 => "32 blocks of 1,000",
            Self::Huge => "Columns repeated 10,000 times",
            Self::Sampler => "The sampler on generated tables",
        }
    }

    fn own_model(self) -> &'static str {
        if matches!(self, Self::Blocks10 | Self::Blocks32) { "blocks" } else { "rows" }
    }
}

struct Case {
    column: String,
    design: Design,
    sample: Sample,
    ndv: u64,
}

/// One protocol's cases, and each estimator's answers to them.
struct Trial {
    protocol: Protocol,
    cases: Vec<Case>,
    answers: Vec<(String, Vec<Estimate>)>,
}

/// What a protocol adds to results.json, and its other files with their names.
#[derive(Default)]
struct Output {
    results: Vec<serde_json::Value>,
    files: Vec<(String, String)>,
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    arguments.models.iter().try_for_each(|model| Estimator::default().with_model(model).map(drop))?;
    let has_sampler = arguments.protocols.contains(&Protocol::Sampler);
    if arguments.fit && !has_sampler {
        return exec_err!("--fit needs --protocol sampler");
    }
    if has_sampler && arguments.models.len() > 1 {
        return exec_err!("the sampler protocol takes one --model");
    }
    let mut output = Output::default();
    if arguments.protocols.iter().any(|&protocol| protocol != Protocol::Sampler) {
        judge_estimators(&arguments, &mut output).await?;
    }
    if has_sampler {
        judge_sampler(&arguments, &mut output).await?;
    }
    let cannot_write = |cause| exec_datafusion_err!("cannot write to {}: {cause}", arguments.out.display());
    output.files.insert(0, ("results.json".to_string(), format!("{:#}\n", json!(output.results))));
    std::fs::create_dir_all(&arguments.out).map_err(cannot_write)?;
    for (name, contents) in &output.files {
        std::fs::write(arguments.out.join(name), contents).map_err(cannot_write)?;
    }
    let names: Vec<_> =
        output.files.iter().map(|(name, _)| name.as_str()).filter(|name| !name.ends_with(".svg")).collect();
    let plots = if names.len() < output.files.len() { " and the plots" } else { "" };
    Ok(writeln!(std::io::stdout(), "wrote {}{plots} to {}", names.join(", "), arguments.out.display())?)
}

async fn judge_sampler(arguments: &Arguments, output: &mut Output) -> Result<()> {
    let model = arguments.models.first().map_or("auto", String::as_str);
    let mut estimator = Estimator::default().with_model(model)?.with_backend(arguments.backend);
    if arguments.fit {
        let calibration = sampler::Run::new(&estimator, arguments.tables, !arguments.seed).await?.fit();
        output.files.push(("calibration.json".to_string(), format!("{:#}\n", json!(calibration))));
        estimator = estimator.with_calibration(calibration);
    }
    let run = sampler::Run::new(&estimator, arguments.tables, arguments.seed).await?;
    output.results.push(run.results());
    output.files.push(("sampler.jsonl".to_string(), run.case_lines()));
    Ok(writeln!(std::io::stdout(), "{}", run.table())?)
}

async fn judge_estimators(arguments: &Arguments, output: &mut Output) -> Result<()> {
    let Some(tables_dir) = &arguments.tables_dir else {
        return exec_err!("a folder of tables is needed, for any protocol but sampler");
    };
    let protocols = arguments.protocols.iter().filter(|&&protocol| protocol != Protocol::Sampler);
    let mut trials: Vec<_> =
        protocols.map(|&protocol| Trial { protocol, cases: Vec::new(), answers: Vec::new() }).collect();
    tables::for_each_column(tables_dir, |column| {
        for trial in &mut trials {
            let designs = trial.protocol.designs().repeat(arguments.repeats.into());
            trial.cases.par_extend(designs.into_par_iter().enumerate().filter_map(|(turn, design)| {
                let (sample, ndv) = column.sample(
                    design,
                    &mut stream(arguments.seed, combine(xxh3_64(column.name.as_bytes()), turn as u64)),
                )?;
                Some(Case { column: column.name.clone(), design, sample, ndv })
            }));
        }
    })
    .await?;
    trials.retain(|trial| !trial.cases.is_empty());
    if trials.is_empty() {
        return exec_err!(
            "{}: no column is large enough; row samples need 10,000 non-null rows, and blocks 50,000",
            tables_dir.display()
        );
    }
    for trial in &mut trials {
        trial.answer(arguments)?;
        writeln!(std::io::stdout(), "{}", trial.table())?;
        output.results.push(json!({"protocol": trial.protocol, "estimators": trial.summaries().map(|(name, summary)| json!({"name": name, "summary": summary})).collect::<Vec<_>>()}));
    }
    output.files.push(("samples.jsonl".to_string(), trials.iter().flat_map(Trial::sample_lines).collect()));
    output.files.extend(plots::draw(&trials).map_err(|cause| exec_datafusion_err!("cannot draw the plots: {cause}"))?);
    Ok(())
}

impl Trial {
    fn answer(&mut self, arguments: &Arguments) -> Result<()> {
        let own = self.protocol.own_model();
        let built_in =
            [own, "paper"].into_iter().chain(CLASSICAL.map(|formula| formula.name)).map(str::to_string).collect();
        let samples: Vec<_> = self.cases.iter().map(|case| case.sample.clone()).collect();
        for model in if arguments.models.is_empty() { &built_in } else { &arguments.models } {
            let estimator = Estimator::default().with_model(model)?.with_backend(arguments.backend);
            self.answers.push((model.clone(), estimator.estimate(&samples)?));
            if model == own && samples.iter().any(|sample| sample.span.is_some()) {
                let counts_only: Vec<_> =
                    samples.iter().map(|sample| Sample { span: None, ..sample.clone() }).collect();
                self.answers.push((format!("{own}, counts only"), estimator.estimate(&counts_only)?));
            }
        }
        Ok(())
    }

    fn summaries(&self) -> impl Iterator<Item = (&String, Summary)> {
        self.answers.iter().filter_map(|(name, estimates)| {
            Some((name, Summary::of(estimates.iter().zip(self.cases.iter().map(|case| case.ndv)))?))
        })
    }

    fn table(&self) -> String {
        let percent = |share: Option<f64>| share.map_or("-".to_string(), |share| format!("{:.1}%", 100.0 * share));
        let row = |(name, summary): (&String, Summary)| {
            let errors = [summary.mean, summary.geometric_mean, summary.p90, summary.p99, summary.max]
                .map(|error| format!("{error:.*}", if error < 100.0 { 3 } else { 0 }));
            [vec![name.clone()], errors.into(), vec![percent(summary.coverage), percent(summary.coverage_of_wide)]]
                .concat()
        };
        let header = ["estimator", "mean", "geomean", "p90", "p99", "max", "coverage", "if wide"];
        let columns = self.cases.chunk_by(|a, b| a.column == b.column).count();
        format!(
            "{}: {} samples of {columns} columns\n{}",
            self.protocol.title(),
            self.cases.len(),
            terminal::aligned(&header, 1, self.summaries().map(row))
        )
    }

    /// Each sample as the classical estimators see it, so that other tools can be judged on the same.
    fn sample_lines(&self) -> impl Iterator<Item = String> {
        self.cases.iter().map(|Case { column, sample, ndv, .. }| {
            let (profile, rows) = sample.as_uniform();
            let profile: serde_json::Map<_, _> = profile.entries().iter().map(|(times, values)| (times.to_string(), json!(values))).collect();
            let line = json!({"protocol": self.protocol, "column": column, "rows": rows.ceil() as u64, "profile": profile, "most": sample.most_possible(), "true_ndv": ndv});
            format!("{line}\n")
        })
    }
}
