//! `ndv train`.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Instant;

use clap::value_parser;
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::{tables, terminal};
use crate::estimator::Learned;
use crate::network::{Backend, WeightsFile};
use crate::training::{FineTuning, Generator, ModelName, Recipe, generate, train};

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The model to train
    #[arg(long, default_value = "rows")]
    model: ModelName,
    /// The weights file to write
    #[arg(long)]
    out: PathBuf,
    /// Where to train: auto, cpu or gpu
    #[arg(long, default_value_t)]
    backend: Backend,
    /// The same seed gives the same file on the same kind of processor
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Synthetic examples to generate [default: as for the shipped weights]
    #[arg(long, value_parser = value_parser!(u32).range(1..=20_000_000))]
    examples: Option<u32>,
    /// Steps of 512 examples [default: as for the shipped weights]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    steps: Option<u32>,
    /// Adam's first learning rate
    #[arg(long, value_parser = not_negative)]
    learning_rate: Option<f32>,
    /// Hidden layers; for paper, those before the two summarising layers
    #[arg(long, value_parser = value_parser!(u8).range(0..=32), conflicts_with = "fine_tune")]
    depth: Option<u8>,
    /// λ; 0 turns weight decay off
    #[arg(long, value_parser = not_negative)]
    weight_decay: Option<f32>,
    /// Apply λ as a term of the loss, and not to the weights directly
    #[arg(long)]
    decay_in_loss: bool,
    /// Start from the shipped weights, and adapt them to the columns of this folder of tables
    #[arg(long, value_name = "DIR")]
    fine_tune: Option<PathBuf>,
    #[command(flatten)]
    paper: PaperArguments,
}

#[derive(Debug, Default, PartialEq, clap::Args)]
#[command(next_help_heading = "Variants of --model paper")]
#[group(conflicts_with = "fine_tune")]
struct PaperArguments {
    /// The recipe exactly as the paper's text gives it: the loss has its b term, with γ = 0.6
    #[arg(long)]
    as_published: bool,
    /// Keep the b term, with this γ
    #[arg(long, value_parser = probability, conflicts_with = "no_b")]
    gamma: Option<f64>,
    /// Leave out the b term, as the default does
    #[arg(long)]
    no_b: bool,
    /// Leave out the spike that diversifies the populations
    #[arg(long)]
    no_spike: bool,
    /// Give the network raw counts, not their logarithms
    #[arg(long)]
    no_logs: bool,
    /// How populations are drawn
    #[arg(long)]
    generator: Option<Generator>,
    /// m, the entries of the profile that are features [default: 100]
    #[arg(long, value_parser = value_parser!(u16).range(1..=1000))]
    profile_length: Option<u16>,
}

fn not_negative(text: &str) -> Result<f32, &'static str> {
    text.parse()
        .ok()
        .filter(|number: &f32| number.is_finite() && *number >= 0.0)
        .ok_or("it must be a number that is not negative")
}

fn probability(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&number| number > 0.0 && number <= 1.0).ok_or("it must be in (0, 1]")
}

impl Arguments {
    fn recipe(&self) -> Result<Recipe> {
        let mut recipe = Recipe::shipped(self.model);
        if self.fine_tune.is_some() {
            if self.model == ModelName::Lakes {
                return exec_err!("lakes cannot be fine-tuned; blocks is the model for most tables of files");
            }
            (recipe.examples, recipe.steps, recipe.learning_rate) = (20_000, 2_000, 1e-4);
        }
        let variant = &self.paper;
        match &mut recipe.paper {
            Some(paper) => {
                paper.gamma = variant.gamma.or(variant.as_published.then_some(0.6)).filter(|_| !variant.no_b);
                (paper.spike, paper.logs) = (!variant.no_spike, !variant.no_logs);
                paper.generator = variant.generator.unwrap_or(paper.generator);
                paper.profile_length = variant.profile_length.map_or(paper.profile_length, usize::from);
            }
            None if *variant != PaperArguments::default() => {
                return exec_err!("the variants of the paper's recipe need --model paper");
            }
            None => {}
        }
        Ok(Recipe {
            seed: self.seed,
            examples: self.examples.map_or(recipe.examples, |examples| examples as usize),
            steps: self.steps.map_or(recipe.steps, |steps| steps as usize),
            learning_rate: self.learning_rate.unwrap_or(recipe.learning_rate),
            depth: self.depth.map_or(recipe.depth, usize::from),
            weight_decay: self.weight_decay.unwrap_or(recipe.weight_decay),
            decay_in_loss: self.decay_in_loss,
            ..recipe
        })
    }
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    let (recipe, out, started) = (arguments.recipe()?, &arguments.out, Instant::now());
    let cannot_write = |cause: std::io::Error| exec_datafusion_err!("cannot write {}: {cause}", out.display());
    // Found out now, and not after the training.
    if out.is_dir() {
        return Err(cannot_write(std::io::ErrorKind::IsADirectory.into()));
    }
    let partial = out.with_added_extension("partial");
    std::fs::write(&partial, []).and_then(|()| std::fs::remove_file(&partial)).map_err(cannot_write)?;
    let weights = match &arguments.fine_tune {
        Some(folder) => fine_tune(recipe, folder, arguments.backend).await?,
        None => from_nothing(&recipe, arguments.backend)?,
    };
    let bytes = weights.to_bytes()?;
    Learned::parse(&bytes).map_err(|error| error.at("training gave unusable weights"))?;
    std::fs::write(&partial, bytes).and_then(|()| std::fs::rename(&partial, out)).map_err(cannot_write)?;
    Ok(writeln!(std::io::stdout(), "wrote {} after {:.0} s", out.display(), started.elapsed().as_secs_f64())?)
}

/// Runs `training` with a bar, and returns its last loss too.
fn with_progress<T>(
    steps: usize,
    training: impl FnOnce(crate::network::Progress) -> crate::error::Result<T>,
) -> Result<(T, f32)> {
    let (bar, last) = (terminal::progress("training", steps as u64, "{pos}/{len}"), parking_lot::Mutex::new(f32::NAN));
    let trained = training(&|done, loss| {
        bar.set_position(done as u64);
        bar.set_message(format!("loss {loss:.4}"));
        *last.lock() = loss;
    })?;
    Ok((trained, last.into_inner()))
}

fn from_nothing(recipe: &Recipe, backend: Backend) -> Result<WeightsFile> {
    let (started, bar) = (Instant::now(), terminal::progress("generating", recipe.examples as u64, "{pos}/{len}"));
    let data = generate(recipe, &|made| bar.inc(made as u64));
    drop(bar);
    writeln!(
        std::io::stdout(),
        "generated {} examples in {:.1} s",
        terminal::grouped(recipe.examples as u64),
        started.elapsed().as_secs_f64()
    )?;
    let started = Instant::now();
    let (weights, loss) = with_progress(recipe.steps, |progress| train(recipe, data, backend, progress))?;
    writeln!(
        std::io::stdout(),
        "trained {} steps in {:.1} s, to a loss of {loss:.4}",
        terminal::grouped(recipe.steps as u64),
        started.elapsed().as_secs_f64()
    )?;
    Ok(weights)
}

async fn fine_tune(recipe: Recipe, folder: &Path, backend: Backend) -> Result<WeightsFile> {
    let (steps, mut tuning) = (recipe.steps, FineTuning::new(recipe));
    tables::for_each_column(folder, |column| tuning.add(&column)).await?;
    let (tuned, _) = with_progress(steps, |progress| tuning.run(backend, progress))?;
    let mut out = std::io::stdout();
    writeln!(out, "ratio error on {} held-out columns (mean / geometric mean)", tuned.test_columns)?;
    for (when, summary) in [("before", tuned.before), ("after", tuned.after)] {
        writeln!(out, "  {when:6} {:.3} / {:.3}", summary.mean, summary.geometric_mean)?;
    }
    Ok(tuned.weights)
}
