//! The GPU back end: the WGSL in `shaders/`, through wgpu.

mod device;
mod kernels;
mod learner;
mod pipelines;

use half::f16;

pub(super) use device::Gpu;
#[cfg(test)]
pub(super) use pipelines::sources;

use super::{Dataset, Network, Progress, Schedule};
use crate::error::Result;
use kernels::Activations;
use learner::GpuLearner;

/// A NaN that no arithmetic gives. Outputs start as this, so that any left unwritten are noticed.
const UNWRITTEN: u32 = 0x7fc0_dead;

fn all_written(outputs: Vec<f32>) -> Result<Vec<f32>> {
    if outputs.iter().any(|output| output.to_bits() == UNWRITTEN) { Err(device::unwritten()) } else { Ok(outputs) }
}

impl Gpu {
    pub fn forward(&self, network: &Network, features: &[f32]) -> Result<Vec<f32>> {
        self.surviving_loss(|| self.run_forward(network, features))
    }

    fn run_forward(&self, network: &Network, features: &[f32]) -> Result<Vec<f32>> {
        // Weights from a file are f16 already, so halving their traffic changes no result.
        let halves: Vec<_> = network.parameters.iter().map(|&weight| f16::from_f32(weight)).collect();
        let lossless = halves.iter().zip(&network.parameters).all(|(half, &weight)| half.to_f32() == weight);
        let (pipeline, weights) = match &self.kernels.matmul_f16 {
            Some(pipeline) if lossless => {
                let bits: Vec<_> = halves.iter().map(|half| half.to_bits()).collect();
                (pipeline, self.upload(&bits))
            }
            _ => (&self.kernels.matmul, self.upload(&network.parameters)),
        };
        let most_rows = self.rows_that_fit(network).min(features.len() / network.inputs());
        let activations = Activations::new(self, network, most_rows);
        let mut outputs = Vec::new();
        for part in features.chunks(most_rows * network.inputs()) {
            let rows = part.len() / network.inputs();
            self.queue.write_buffer(activations.input(), 0, bytemuck::cast_slice(part));
            let blank = vec![UNWRITTEN; rows * network.outputs()];
            self.queue.write_buffer(activations.output(), 0, bytemuck::cast_slice(&blank));
            let mut encoder = self.encoder();
            kernels::record(&mut encoder, &activations.forward(self, pipeline, network, &weights, rows));
            self.queue.submit([encoder.finish()]);
            outputs.extend(all_written(self.download(activations.output(), blank.len())?)?);
        }
        Ok(outputs)
    }

    pub fn train(&self, start: &Network, data: &Dataset, schedule: &Schedule, progress: Progress) -> Result<Network> {
        self.surviving_loss(|| {
            let mut learner = GpuLearner::new(self, start, data, schedule.loss, schedule.batch_rows(data))?;
            schedule.run(&mut learner, data, progress)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_with_an_unwritten_output_is_refused() {
        assert_eq!(all_written(vec![0.0, 1.5]).unwrap(), [0.0, 1.5]);
        let error = all_written(vec![1.5, f32::from_bits(UNWRITTEN)]).unwrap_err();
        assert_eq!(error.to_string(), "the GPU failed: it returned a batch that it had not computed");
    }
}
