//! Choosing between the CPU and the GPU.

use std::fmt;
use std::str::FromStr;

use super::cpu::{self, CpuLearner};
use super::gpu::Gpu;
use super::{Dataset, Network, Progress, Schedule};
use crate::error::{Error, Result, refuse};

/// Where a network runs.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Backend {
    /// A hardware GPU for a batch large enough to repay using it, or starting it; otherwise, or if the device
    /// is lost, the CPU.
    #[default]
    Auto,
    /// SIMD matrix products on all cores.
    Cpu,
    /// Any adapter that wgpu finds, a software one too. Fails if there is none.
    Gpu,
}

/// Starting wgpu takes some tenths of a second, in which a CPU scores about this many rows.
const MIN_ROWS_TO_START: usize = 250_000;
/// A call on an open device waits some tenths of a millisecond, and a CPU takes some milliseconds for this many.
const MIN_ROWS_ONCE_OPEN: usize = 4096;

/// Whether `auto` tries a GPU. `is_open` is `None` if there is known to be none.
fn repays_a_gpu(rows: usize, is_open: impl FnOnce() -> Option<bool>) -> bool {
    rows >= MIN_ROWS_ONCE_OPEN && is_open().is_some_and(|is_open| is_open || rows >= MIN_ROWS_TO_START)
}

impl Backend {
    /// The outputs for each row of `features`.
    pub(crate) fn forward(self, network: &Network, features: &[f32]) -> Result<Vec<f32>> {
        if features.is_empty() {
            return Ok(Vec::new());
        }
        let on_gpu = self.try_gpu(features.len() / network.inputs(), |gpu| gpu.forward(network, features))?;
        Ok(on_gpu.unwrap_or_else(|| cpu::forward(network, features)))
    }

    pub(crate) fn train(
        self,
        start: &Network,
        data: &Dataset,
        schedule: &Schedule,
        progress: Progress,
    ) -> Result<Network> {
        let rows = schedule.batch_rows(data);
        if rows == 0 {
            refuse!("there are no examples to train on");
        }
        let on_gpu =
            self.try_gpu(rows.saturating_mul(schedule.steps), |gpu| gpu.train(start, data, schedule, progress))?;
        on_gpu.map_or_else(|| schedule.run(&mut CpuLearner::new(start, data, schedule.loss), data, progress), Ok)
    }

    /// `None` means that the work is the CPU's.
    fn try_gpu<T>(self, rows: usize, work: impl FnOnce(&Gpu) -> Result<T>) -> Result<Option<T>> {
        match self {
            Self::Gpu => work(&*Gpu::shared()?).map(Some),
            Self::Auto if repays_a_gpu(rows, Gpu::is_open) => Ok(Gpu::shared()
                .ok()
                .filter(|gpu| gpu.is_hardware())
                .and_then(|gpu| work(&gpu).inspect_err(|error| log::warn!("using the CPU instead: {error}")).ok())),
            Self::Auto | Self::Cpu => Ok(None),
        }
    }
}

impl FromStr for Backend {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        match name.to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "cpu" => Ok(Self::Cpu),
            "gpu" => Ok(Self::Gpu),
            _ => refuse!("unknown back end '{name}'; use auto, cpu or gpu"),
        }
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Auto => "auto",
            Self::Cpu => "cpu",
            Self::Gpu => "gpu",
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_open_device_takes_smaller_batches() {
        let from = |is_open| [100, 10_000, 1_000_000].map(|rows| repays_a_gpu(rows, || is_open));
        assert_eq!([Some(true), Some(false), None].map(from), [[false, true, true], [false, false, true], [false; 3]]);
    }
}
