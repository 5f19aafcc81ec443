//! Timing both back ends on this machine, on made-up rows.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::counts::Counts;
use super::gpu::Gpu;
use super::{Backend, Dataset, Network, Schedule, cpu};
use crate::error::Result;
use crate::random::{Draws, stream};

/// What one piece of work takes on each back end.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Timing {
    pub cpu: Duration,
    pub gpu: Option<GpuTiming>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct GpuTiming {
    /// Transfers included.
    pub whole: Duration,
    /// By the device's own clock.
    pub kernels: Option<Duration>,
    pub counts: Counts,
}

pub(crate) struct Comparison<'a> {
    network: &'a Network,
    gpu: Result<Arc<Gpu>>,
    /// Opening the device, and its first call.
    pub start_up: Duration,
}

/// The median of as many runs as fit a fifth of a second, and at least of `min_runs`.
fn median(min_runs: usize, mut work: impl FnMut() -> Result<()>) -> Result<Duration> {
    let mut times: Vec<Duration> = Vec::new();
    while times.len() < min_runs || times.iter().sum::<Duration>() < Duration::from_millis(200) {
        let started = Instant::now();
        work()?;
        times.push(started.elapsed());
    }
    times.sort_unstable();
    Ok(times[times.len() / 2])
}

impl<'a> Comparison<'a> {
    pub fn new(network: &'a Network) -> Self {
        let started = Instant::now();
        let gpu = Gpu::shared().and_then(|gpu| gpu.forward(network, &vec![0.0; network.inputs()]).map(|_| gpu));
        Self { network, gpu, start_up: started.elapsed() }
    }

    /// Its name and whether it is hardware, or why there is none.
    pub fn adapter(&self) -> Result<(String, bool)> {
        self.gpu.clone().map(|gpu| (gpu.name(), gpu.is_hardware()))
    }

    fn features(&self, rows: usize) -> Vec<f32> {
        let mut random = stream(1, 0);
        (0..rows * self.network.inputs()).map(|_| random.uniform(-1.0, 1.0) as f32).collect()
    }

    pub fn inference(&self, rows: usize) -> Result<Timing> {
        let features = self.features(rows);
        let on_gpu = |gpu: &Arc<Gpu>| -> Result<GpuTiming> {
            let mut counts = Counts::default();
            let whole = median(3, || gpu.forward(self.network, &features).map(|_| counts = gpu.take_counts()))?;
            Ok(GpuTiming { whole, kernels: gpu.time_kernels(self.network, &features)?, counts })
        };
        let on_cpu = || {
            std::hint::black_box(cpu::forward(self.network, &features));
            Ok(())
        };
        Ok(Timing { cpu: median(3, on_cpu)?, gpu: self.gpu.as_ref().ok().map(on_gpu).transpose()? })
    }

    /// A whole run of `schedule` on a few batches, with its set-up.
    pub fn training(&self, schedule: &Schedule) -> Result<Timing> {
        let rows = 4 * schedule.batch_size;
        let data = Dataset { features: self.features(rows), targets: vec![[0.0, -1.0, 1.0]; rows] };
        let on_gpu = |gpu: &Arc<Gpu>| -> Result<GpuTiming> {
            gpu.take_counts();
            let mut counts = Counts::default();
            let whole =
                median(1, || gpu.train(self.network, &data, schedule, &|_, _| ()).map(|_| counts = gpu.take_counts()))?;
            Ok(GpuTiming { whole, kernels: None, counts })
        };
        let cpu = median(1, || Backend::Cpu.train(self.network, &data, schedule, &|_, _| ()).map(drop))?;
        Ok(Timing { cpu, gpu: self.gpu.as_ref().ok().map(on_gpu).transpose()? })
    }
}
