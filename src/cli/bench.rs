//! `ndv bench`: the network's speed on this machine's CPU and GPU.

use std::io::Write;
use std::time::Duration;

use datafusion::common::{Result, exec_datafusion_err};

use crate::estimator::Learned;
use crate::network::{Comparison, Schedule, Timing};
use crate::training::{ModelName, Recipe};

/// Larger batches are not tried once one takes this long.
const MAX_BATCH_TIME: Duration = Duration::from_secs(1);

#[derive(Debug, clap::Args)]
pub(super) struct Arguments {
    /// The shipped model to run
    #[arg(long, value_enum, default_value = "rows")]
    model: ModelName,
    /// The largest batch to score
    #[arg(long, default_value_t = 1_000_000)]
    max_rows: usize,
    /// The training steps to time
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..))]
    steps: u32,
}

const COLUMNS: [&str; 9] = ["", "CPU", "GPU", "kernels", "dispatches", "submits", "buffers", "bytes sent", "received"];

fn print_row(out: &mut impl Write, cells: &[String]) -> Result<()> {
    let line: String = cells.iter().map(|cell| format!("{cell:>13}")).collect();
    Ok(writeln!(out, "{line}")?)
}

fn cells(name: String, timing: Timing) -> Vec<String> {
    let time = |time: Duration| format!("{:.3} ms", time.as_secs_f64() * 1e3);
    let mut cells = vec![name, time(timing.cpu)];
    if let Some(gpu) = timing.gpu {
        let counts = gpu.counts;
        cells.extend([time(gpu.whole), gpu.kernels.map_or_else(|| "-".to_string(), time)]);
        let counts = [counts.dispatches, counts.submits, counts.buffers, counts.bytes_sent, counts.bytes_received];
        cells.extend(counts.map(|count| count.to_string()));
    }
    cells
}

pub(super) fn run(arguments: &Arguments) -> Result<()> {
    let name = arguments.model.as_str();
    let model = Learned::shipped(name).ok_or_else(|| exec_datafusion_err!("no model is named {name}"))??;
    let comparison = Comparison::new(&model.weights.network);
    let out = &mut std::io::stdout();
    let adapter = comparison.adapter();
    match &adapter {
        Ok((name, _)) => writeln!(out, "Adapter: {name}, started in {:.2} s", comparison.start_up.as_secs_f64())?,
        Err(error) => writeln!(out, "Only the CPU is timed: {error}")?,
    }
    print_row(out, &COLUMNS.map(String::from)[..if adapter.is_ok() { COLUMNS.len() } else { 2 }])?;
    let mut wins_from = None;
    for rows in
        std::iter::successors(Some(1_usize), |rows| rows.checked_mul(10)).take_while(|&rows| rows <= arguments.max_rows)
    {
        let timing = comparison.inference(rows)?;
        print_row(out, &cells(format!("{rows} rows"), timing))?;
        let on_gpu = timing.gpu.map(|gpu| gpu.whole);
        wins_from = on_gpu.filter(|&time| time < timing.cpu).and(wins_from.or(Some(rows)));
        if on_gpu.unwrap_or(timing.cpu) > MAX_BATCH_TIME {
            break;
        }
    }
    let schedule = Schedule { steps: arguments.steps as usize, ..Recipe::shipped(arguments.model).schedule() };
    print_row(out, &cells(format!("{} steps", schedule.steps), comparison.training(&schedule)?))?;
    let Ok((_, is_hardware)) = adapter else { return Ok(()) };
    match wins_from {
        Some(rows) => writeln!(out, "Once it is open, the GPU wins from a batch of {rows} rows.")?,
        None => writeln!(out, "The GPU wins at none of these sizes.")?,
    }
    if !is_hardware {
        writeln!(out, "This adapter runs in software. It says nothing of a GPU, and `auto` never takes it.")?;
    }
    Ok(())
}
