//! Training on the device. The weights and all examples stay there. A step is three dispatches, and many
//! steps go in one submit.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};
use wgpu::{BindGroup, Buffer, CommandEncoder, ComputePipeline};

use super::device::{Gpu, unwritten};
use super::inference::MAX_WORKGROUPS;
use super::layout::{CELL_BYTES, Layout};
use super::shaders::Binding::{Moving, Read, Write};
use super::shaders::{Group, Shader, tile_binding};
use crate::error::{Result, refuse};
use crate::network::learning::{AdamStep, Learner};
use crate::network::{Dataset, Loss, Network, Progress, Schedule, TARGETS};

const STEPS_PER_SUBMIT: usize = 128;
/// The rows of a batch for each split of the weights' gradient, and the most splits.
const SPLIT_ROWS: usize = 64;
const MAX_SPLITS: usize = 16;
/// The workgroup size of `adam.wgsl`.
const ADAM_THREADS: usize = 256;

/// `Step` in `step.wgsl`, padded to wgpu's default alignment of a dynamic offset.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Step {
    /// Of this part of the batch, within its shard.
    first_row: u32,
    rows: u32,
    /// Whether an earlier part has begun the gradient.
    is_continued: u32,
    ticket: f32,
    adam: AdamStep,
    padding: [[u32; 8]; 7],
}

struct Kernel {
    pipeline: ComputePipeline,
    bindings: BindGroup,
}

/// How the examples are cut up to fit the adapter: a batch into parts, and all parts into shards.
#[derive(Clone, Copy)]
struct Cuts {
    batch_rows: usize,
    part_rows: usize,
    shard_parts: usize,
}

impl Cuts {
    fn batch_parts(self) -> usize {
        self.batch_rows.div_ceil(self.part_rows)
    }

    /// The row that part number `part` of all the examples starts at.
    fn start(self, part: usize) -> usize {
        part / self.batch_parts() * self.batch_rows + part % self.batch_parts() * self.part_rows
    }
}

struct GpuLearner<'a> {
    gpu: &'a Gpu,
    layout: Layout,
    sizes: Vec<usize>,
    cuts: Cuts,
    learn: Kernel,
    gradients: Kernel,
    adam: Kernel,
    gradient_workgroups: [usize; 2],
    shards: Vec<BindGroup>,
    steps: Buffer,
    step_bindings: BindGroup,
    /// The parts that have yet to be submitted, each with its shard.
    pending: Vec<(Step, usize)>,
    weights: Buffer,
    losses: Buffer,
    /// That of the last step, on the host and on the device.
    ticket: f32,
    last_ticket: Buffer,
    staging: Buffer,
}

impl Gpu {
    pub fn train(&self, start: &Network, data: &Dataset, schedule: &Schedule, progress: Progress) -> Result<Network> {
        self.guarded(|| {
            let mut learner = GpuLearner::new(self, start, data, schedule.loss, schedule.batch_rows(data))?;
            schedule.run(&mut learner, data, progress)
        })
    }
}

impl<'a> GpuLearner<'a> {
    fn new(gpu: &'a Gpu, network: &Network, data: &Dataset, loss: Loss, batch_rows: usize) -> Result<Self> {
        let layout = Layout::of(network);
        let blocks = layout.blocks();
        let max_bytes = gpu.device.limits().max_storage_buffer_binding_size as usize;
        if 2 * layout.quads * CELL_BYTES > max_bytes || blocks.len() > MAX_WORKGROUPS {
            refuse!("the network is too large to train in a GPU's buffers; use the cpu back end");
        }
        let tile_rows = layout.tile_rows();
        let tile_bytes = (layout.saved * layout.row_quads * CELL_BYTES).max(layout.tile_bytes());
        let part_rows = batch_rows.min(tile_rows * (gpu.buffer_bytes / tile_bytes).clamp(1, MAX_WORKGROUPS));
        let shard_parts = (gpu.buffer_bytes / (4 * part_rows * layout.inputs.max(TARGETS))).max(1);
        let cuts = Cuts { batch_rows, part_rows, shard_parts };
        let tiles = part_rows.div_ceil(tile_rows);
        let splits = part_rows.div_ceil(SPLIT_ROWS).min(MAX_SPLITS).min(max_bytes / (layout.quads * CELL_BYTES));

        let mut parameters = layout.padded(network);
        parameters.resize(4 * layout.quads_to_train, 0.0);
        let mut mirrors = vec![0_u32; 4 * layout.quads];
        for (place, mirror) in layout.places().filter_map(|(place, mirror)| Some((place, mirror?))) {
            parameters[mirror] = parameters[place];
            mirrors[place] = mirror as u32;
        }
        let weights = gpu.upload(&parameters);
        let saved = gpu.zeros(tiles * layout.row_quads * layout.saved * CELL_BYTES);
        let losses = gpu.zeros(4 * tiles * tile_rows);
        let gradients = gpu.zeros(splits * layout.quads * CELL_BYTES);
        let last_ticket = gpu.zeros(size_of::<f32>());
        let scratch = (!layout.is_narrow).then(|| gpu.zeros(tiles * layout.tile_bytes()));
        let steps = gpu.uniform(STEPS_PER_SUBMIT * size_of::<Step>());

        let shard_group = Group::new(gpu, &[Read, Read, Write, Write, tile_binding(&layout)]);
        let step_group = Group::new(gpu, &[Moving(size_of::<Step>() as u64)]);
        let kernel = |shader: Shader, shard: Option<&Group>, bindings: &[_], buffers: &[&Buffer]| {
            let group = Group::new(gpu, bindings);
            let pipeline = shader.compile(gpu, &[Some(&group), shard, Some(&step_group)]);
            Kernel { pipeline, bindings: group.bind(gpu, buffers.iter().copied()) }
        };
        let parts = data.targets.len() / batch_rows * cuts.batch_parts();
        let shard = |first: usize| {
            let rows = cuts.start(first)..cuts.start(parts.min(first + shard_parts));
            let features = gpu.upload(&data.features[rows.start * layout.inputs..rows.end * layout.inputs]);
            let targets = gpu.upload(&data.targets[rows]);
            shard_group.bind(gpu, [&features, &targets, &saved, &losses].into_iter().chain(&scratch))
        };
        let products = gpu.upload(&[layout.forward(), layout.backward()].concat());
        let moments = gpu.zeros(2 * layout.quads * CELL_BYTES);
        Ok(Self {
            gpu,
            sizes: network.sizes.clone(),
            cuts,
            learn: kernel(
                Shader::learn(&layout, loss, batch_rows),
                Some(&shard_group),
                &[Read; 2],
                &[&products, &weights],
            ),
            gradients: kernel(
                Shader::gradients(&layout, splits),
                None,
                &[Read, Read, Write],
                &[&gpu.upload(&blocks), &saved, &gradients],
            ),
            adam: kernel(
                Shader::adam(&layout, splits),
                None,
                &[Read, Read, Write, Write, Write],
                &[&gradients, &gpu.upload(&mirrors), &weights, &moments, &last_ticket],
            ),
            gradient_workgroups: [blocks.len(), splits],
            shards: (0..parts).step_by(shard_parts).map(shard).collect(),
            step_bindings: step_group.bind(gpu, [&steps]),
            steps,
            pending: Vec::new(),
            staging: gpu.staging(size_of::<f32>() + (layout.quads * CELL_BYTES).max(losses.size() as usize)),
            weights,
            losses,
            ticket: 0.0,
            last_ticket,
            layout,
        })
    }

    /// Commands for the pending parts.
    fn record(&mut self) -> CommandEncoder {
        let gpu = self.gpu;
        let pending = std::mem::take(&mut self.pending);
        gpu.write(&self.steps, &pending.iter().map(|part| part.0).collect::<Vec<_>>());
        let mut encoder = gpu.encoder();
        let mut pass = encoder.begin_compute_pass(&Default::default());
        for (place, (step, shard)) in pending.iter().enumerate() {
            let mut run = |kernel: &Kernel, shard: Option<&BindGroup>, workgroups: [usize; 2]| {
                pass.set_pipeline(&kernel.pipeline);
                pass.set_bind_group(0, &kernel.bindings, &[]);
                pass.set_bind_group(1, shard, &[]);
                pass.set_bind_group(2, &self.step_bindings, &[(place * size_of::<Step>()) as u32]);
                gpu.dispatch(&mut pass, workgroups);
            };
            run(&self.learn, Some(&self.shards[*shard]), [(step.rows as usize).div_ceil(self.layout.tile_rows()), 1]);
            run(&self.gradients, None, self.gradient_workgroups);
            // Only a batch's last part has one.
            if step.ticket != 0.0 {
                run(&self.adam, None, [(4 * self.layout.quads).div_ceil(ADAM_THREADS).min(MAX_WORKGROUPS), 1]);
            }
        }
        drop(pass);
        encoder
    }

    /// The first `bytes` of `buffer` after all steps so far. `then` adds commands to the same submit.
    fn download(&mut self, buffer: &Buffer, bytes: usize, then: impl FnOnce(&mut CommandEncoder)) -> Result<Vec<f32>> {
        let ticket_bytes = size_of::<f32>();
        let mut encoder = self.record();
        encoder.copy_buffer_to_buffer(buffer, 0, &self.staging, 0, bytes as u64);
        encoder.copy_buffer_to_buffer(&self.last_ticket, 0, &self.staging, bytes as u64, ticket_bytes as u64);
        then(&mut encoder);
        let mut floats = self.gpu.read(self.gpu.submit_to_read(encoder, &self.staging, bytes + ticket_bytes))?;
        if floats.pop() == Some(self.ticket) { Ok(floats) } else { Err(unwritten()) }
    }
}

impl Learner for GpuLearner<'_> {
    fn step(&mut self, batch: Range<usize>, adam: AdamStep) -> Result<()> {
        let cuts = self.cuts;
        let first = batch.start / cuts.batch_rows * cuts.batch_parts();
        self.ticket = self.gpu.ticket();
        for part in first..first + cuts.batch_parts() {
            if self.pending.len() == STEPS_PER_SUBMIT {
                let encoder = self.record();
                self.gpu.submit(encoder);
            }
            let shard = part / cuts.shard_parts;
            let end = cuts.start(part + 1);
            let step = Step {
                first_row: (cuts.start(part) - cuts.start(shard * cuts.shard_parts)) as u32,
                rows: (end - cuts.start(part)) as u32,
                is_continued: (part > first).into(),
                ticket: if end == batch.end { self.ticket } else { 0.0 },
                adam,
                ..Step::zeroed()
            };
            self.pending.push((step, shard));
        }
        self.gpu.check()
    }

    fn take_loss(&mut self) -> Result<f32> {
        let losses = self.losses.clone();
        Ok(self
            .download(&losses, losses.size() as usize, |encoder| encoder.clear_buffer(&losses, 0, None))?
            .iter()
            .sum())
    }

    fn network(&mut self) -> Result<Network> {
        let padded = self.download(&self.weights.clone(), self.layout.quads * CELL_BYTES, |_| ())?;
        Ok(Network {
            sizes: self.sizes.clone(),
            parameters: self.layout.places().map(|(place, _)| padded[place]).collect(),
        })
    }
}
