//! Training on the device. The weights and all examples stay there; a step sends 16 bytes.

use std::ops::Range;

use wgpu::Buffer;

use super::device::Gpu;
use super::kernels::{Activations, Backward, Dispatch, record};
use crate::error::Result;
use crate::network::learning::{AdamStep, Learner};
use crate::network::{Dataset, Loss, Network, TARGETS};

/// Rows of `width` floats, spread over as many buffers as the adapter's limit asks for.
struct Resident {
    shards: Vec<Buffer>,
    shard_rows: usize,
    row_bytes: usize,
}

impl Resident {
    fn new(gpu: &Gpu, floats: &[f32], width: usize) -> Self {
        let row_bytes = width * size_of::<f32>();
        let shard_rows = (gpu.buffer_bytes / row_bytes).max(1);
        Self {
            shards: floats.chunks(shard_rows * width).map(|shard| gpu.upload(shard)).collect(),
            shard_rows,
            row_bytes,
        }
    }

    fn copy(&self, encoder: &mut wgpu::CommandEncoder, rows: Range<usize>, to: &Buffer) {
        let bytes = |rows: usize| (rows * self.row_bytes) as u64;
        let mut row = rows.start;
        while row < rows.end {
            let (shard, first) = (row / self.shard_rows, row % self.shard_rows);
            let count = (self.shard_rows - first).min(rows.end - row);
            encoder.copy_buffer_to_buffer(&self.shards[shard], bytes(first), to, bytes(row - rows.start), bytes(count));
            row += count;
        }
    }
}

pub(super) struct GpuLearner<'a> {
    gpu: &'a Gpu,
    network: Network,
    features: Resident,
    targets: Resident,
    backward: Backward,
    /// The parts that a batch is split into to fit the adapter: their rows and their work.
    parts: Vec<(usize, Vec<Dispatch>)>,
    update: Buffer,
    adam: Dispatch,
}

impl<'a> GpuLearner<'a> {
    pub fn new(gpu: &'a Gpu, network: &Network, data: &Dataset, loss: Loss, batch_rows: usize) -> Result<Self> {
        let (count, part_rows) = (network.parameters.len(), gpu.rows_that_fit(network).min(batch_rows));
        let backward = Backward {
            activations: Activations::new(gpu, network, part_rows),
            deltas: Activations::new(gpu, network, part_rows),
            targets: gpu.zeros(part_rows * TARGETS),
            losses: gpu.zeros(part_rows),
            weights: gpu.upload(&network.parameters),
            gradients: gpu.zeros(count),
        };
        let parts = (0..batch_rows).step_by(part_rows).map(|start| {
            let rows = part_rows.min(batch_rows - start);
            (rows, backward.dispatches(gpu, network, loss, rows, batch_rows))
        });
        let update = gpu.uniform(&<AdamStep as bytemuck::Zeroable>::zeroed());
        let learner = Self {
            gpu,
            network: network.clone(),
            features: Resident::new(gpu, &data.features, network.inputs()),
            targets: Resident::new(gpu, data.targets.as_flattened(), TARGETS),
            parts: parts.collect(),
            adam: Dispatch::adam(gpu, [&update, &backward.weights, &backward.gradients, &gpu.zeros(2 * count)], count),
            backward,
            update,
        };
        gpu.check()?;
        Ok(learner)
    }
}

impl Learner for GpuLearner<'_> {
    fn step(&mut self, batch: Range<usize>, adam: AdamStep) -> Result<()> {
        self.gpu.queue.write_buffer(&self.update, 0, bytemuck::bytes_of(&adam));
        let mut encoder = self.gpu.encoder();
        let mut start = batch.start;
        for (rows, dispatches) in &self.parts {
            self.features.copy(&mut encoder, start..start + rows, self.backward.activations.input());
            self.targets.copy(&mut encoder, start..start + rows, &self.backward.targets);
            record(&mut encoder, dispatches);
            start += rows;
        }
        record(&mut encoder, std::slice::from_ref(&self.adam));
        self.gpu.queue.submit([encoder.finish()]);
        self.gpu.check()
    }

    fn take_loss(&mut self) -> Result<f32> {
        let losses = self.gpu.download(&self.backward.losses, self.parts[0].0)?;
        let mut encoder = self.gpu.encoder();
        encoder.clear_buffer(&self.backward.losses, 0, None);
        self.gpu.queue.submit([encoder.finish()]);
        Ok(losses.iter().sum())
    }

    fn network(&mut self) -> Result<Network> {
        let parameters = self.gpu.download(&self.backward.weights, self.network.parameters.len())?;
        Ok(Network { sizes: self.network.sizes.clone(), parameters })
    }
}
