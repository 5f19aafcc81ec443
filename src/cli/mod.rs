//! The `ndv` command: a SQL shell, and subcommands for analysing, estimating, training and judging.

mod analyze;
mod bench;
#[cfg(feature = "ballista")]
mod cluster;
mod estimate;
mod eval;
mod input;
mod shell;
mod stores;
mod tables;
mod terminal;
mod train;

use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use datafusion::common::{DataFusionError, Result};

pub use analyze::analyze;
pub use shell::Session;
pub use terminal::{forward_warnings, message};

use crate::estimator::Estimator;
use crate::network::Backend;

/// A DataFusion shell that estimates distinct values from samples, and orders joins by them
#[derive(Debug, Parser)]
#[command(name = "ndv", version, args_conflicts_with_subcommands = true)]
#[command(after_help = "Example:\n  ndv -c \"SELECT approx_ndv_sampled(customer_id) FROM 'orders.parquet'\"")]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    shell: shell::Arguments,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Estimate the distinct values of every column of a table: files, folders, globs or URLs
    #[command(after_help = "Example:\n  ndv analyze orders.parquet --columns customer_id,status --format json")]
    Analyze(analyze::Arguments),
    /// Score frequency profiles: one JSON line in, one out
    #[command(
        after_help = "Example:\n  echo '{\"rows\": 1000000, \"profile\": {\"1\": 880, \"2\": 51, \"6\": 3}}' | ndv estimate"
    )]
    Estimate(estimate::Arguments),
    /// Train a model on synthetic data, or fine-tune one on your tables
    #[command(after_help = "Example:\n  ndv train --model rows --out rows.safetensors")]
    Train(train::Arguments),
    /// Judge every estimator on every column of a folder of tables
    #[command(after_help = "Example:\n  ndv eval tables --out results")]
    Eval(eval::Arguments),
    /// Time the network on this machine's CPU and GPU, by batch size
    #[command(after_help = "Example:\n  ndv bench --max-rows 100000")]
    Bench(bench::Arguments),
    /// Run a Ballista scheduler that knows our functions
    #[cfg(feature = "ballista")]
    #[command(after_help = "Example:\n  ndv scheduler --port 50050")]
    Scheduler(cluster::SchedulerArguments),
    /// Run a Ballista executor that knows our functions
    #[cfg(feature = "ballista")]
    #[command(after_help = "Example:\n  ndv executor --scheduler localhost:50050 --port 50051 --grpc-port 50052")]
    Executor(cluster::ExecutorArguments),
    /// Print a completion script for a shell
    #[command(after_help = "Example:\n  ndv completions bash > ~/.local/share/bash-completion/completions/ndv")]
    Completions { shell: clap_complete::Shell },
}

#[derive(Debug, clap::Args)]
struct ModelArguments {
    /// auto, paper, rows, blocks, gee, hybgee, hybskew, ae, chao, chao-lee, shlosser, apml, duj1, or a weights file
    #[arg(long, default_value = "auto")]
    model: String,
    /// Where the network runs: auto, cpu or gpu
    #[arg(long, default_value_t)]
    backend: Backend,
}

impl ModelArguments {
    fn estimator(&self) -> Result<Estimator> {
        Ok(Estimator::default().with_model(&self.model)?.with_backend(self.backend))
    }
}

/// Runs `ndv` with `arguments`, of which the first is the program's name.
///
/// It is a process's `main`: it sets the logger, and exits after `--help` or a wrong flag.
pub fn run(arguments: impl IntoIterator<Item = OsString>) -> ExitCode {
    run_parsed(Arguments::parse_from(arguments))
}

/// It is not generic, or each caller would compile all of the commands' futures again, on one core.
fn run_parsed(arguments: Arguments) -> ExitCode {
    terminal::show_warnings();
    let outcome = tokio::runtime::Runtime::new().map_err(DataFusionError::from).and_then(|runtime| {
        let outcome = runtime.block_on(run_command(arguments));
        runtime.shutdown_background();
        outcome
    });
    match outcome {
        Ok(code) => code,
        // Whoever reads our output has all that they want, as with `| head`.
        Err(DataFusionError::IoError(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            terminal::report(&error);
            ExitCode::FAILURE
        }
    }
}

async fn run_command(arguments: Arguments) -> Result<ExitCode> {
    match arguments.command {
        None => return shell::run(arguments.shell).await,
        Some(Command::Analyze(arguments)) => analyze::run(arguments).await?,
        Some(Command::Estimate(arguments)) => estimate::run(&arguments)?,
        Some(Command::Train(arguments)) => train::run(arguments).await?,
        Some(Command::Eval(arguments)) => eval::run(arguments).await?,
        Some(Command::Bench(arguments)) => bench::run(&arguments)?,
        #[cfg(feature = "ballista")]
        Some(Command::Scheduler(arguments)) => cluster::run_scheduler(arguments).await?,
        #[cfg(feature = "ballista")]
        Some(Command::Executor(arguments)) => cluster::run_executor(arguments).await?,
        Some(Command::Completions { shell }) => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "ndv", &mut script);
            std::io::stdout().write_all(&script)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}
