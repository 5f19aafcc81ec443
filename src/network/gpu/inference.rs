//! Batched inference. A model's weights and buffers stay on the device, and each part of a batch is one
//! dispatch. Two sets of buffers take turns, so that one part is sent while the last is computed.

use std::collections::VecDeque;
use std::time::Duration;

use wgpu::{BindGroup, Buffer, ComputePipeline};
use xxhash_rust::xxh3::Xxh3;

use super::device::{Download, Gpu, unwritten};
use super::layout::{Layout, scaled_halves};
use super::shaders::{Binding, Group, Shader, tile_binding};
use crate::error::{Result, refuse};
use crate::network::Network;

/// The models that stay on a device.
const MAX_MODELS: usize = 8;
/// The most features of a part, and its most products, for which no driver's watchdog should end it.
const MAX_PART_BYTES: usize = 8 << 20;
const MAX_PART_PRODUCTS: usize = 1 << 33;
/// wgpu's default limit.
pub(super) const MAX_WORKGROUPS: usize = 65_535;

/// A model on the device.
pub(super) struct Resident {
    /// A hash of the network.
    id: u128,
    layout: Layout,
    pipeline: ComputePipeline,
    weights: BindGroup,
    slot_group: Group,
    slots: [Option<Slot>; 2],
}

/// The buffers for one part of a batch.
struct Slot {
    tiles: usize,
    features: Buffer,
    part: Buffer,
    results: Buffer,
    staging: Buffer,
    bindings: BindGroup,
}

/// A part that has been submitted.
struct Sent {
    download: Download,
    rows: usize,
    ticket: f32,
}

fn id_of(network: &Network) -> u128 {
    let mut hasher = Xxh3::new();
    hasher.update(bytemuck::cast_slice(&network.sizes));
    hasher.update(bytemuck::cast_slice(&network.parameters));
    hasher.digest128()
}

impl Gpu {
    pub fn forward(&self, network: &Network, features: &[f32]) -> Result<Vec<f32>> {
        self.with_model(network, |model| model.forward(self, features, None))
    }

    /// What the kernels of [`Self::forward`] take by the device's own clock. `None` if it has none.
    pub fn time_kernels(&self, network: &Network, features: &[f32]) -> Result<Option<Duration>> {
        let Some(tick) = self.tick() else { return Ok(None) };
        self.with_model(network, |model| {
            let count = 2 * (features.len() / network.inputs()).div_ceil(model.part_rows(self));
            let wanted = wgpu::QuerySetDescriptor { label: None, ty: wgpu::QueryType::Timestamp, count: count as u32 };
            let stamps = self.device.create_query_set(&wanted);
            model.forward(self, features, Some(&stamps))?;
            let bytes = count * size_of::<u64>();
            let resolved = self.buffer(bytes, wgpu::BufferUsages::QUERY_RESOLVE | wgpu::BufferUsages::COPY_SRC);
            let staging = self.staging(bytes);
            let mut encoder = self.encoder();
            encoder.resolve_query_set(&stamps, 0..count as u32, &resolved, 0);
            encoder.copy_buffer_to_buffer(&resolved, 0, &staging, 0, bytes as u64);
            let stamps: Vec<[u64; 2]> = self.read(self.submit_to_read(encoder, &staging, bytes))?;
            let ticks: u64 = stamps.iter().map(|[start, end]| end.saturating_sub(*start)).sum();
            Ok(Some(Duration::from_secs_f64(ticks as f64 * tick / 1e9)))
        })
    }

    /// A model whose call fails is not kept, as its buffers may still be mapped.
    fn with_model<T>(&self, network: &Network, work: impl FnOnce(&mut Resident) -> Result<T>) -> Result<T> {
        let id = id_of(network);
        let mut models = self.models.lock();
        self.guarded(|| {
            let mut model = match models.iter().position(|model| model.id == id) {
                Some(place) => models.remove(place),
                None => Resident::new(self, network, id)?,
            };
            let outcome = work(&mut model)?;
            if models.len() == MAX_MODELS {
                models.remove(0);
            }
            models.push(model);
            Ok(outcome)
        })
    }
}

impl Resident {
    fn new(gpu: &Gpu, network: &Network, id: u128) -> Result<Self> {
        let layout = Layout::of(network);
        let padded = layout.padded(network);
        let halves = scaled_halves(&padded);
        let bytes: &[u8] = halves.as_ref().map_or(bytemuck::cast_slice(&padded), |halves| bytemuck::cast_slice(halves));
        if bytes.len().max(layout.tile_bytes()) > gpu.device.limits().max_storage_buffer_binding_size as usize {
            refuse!("the network is too large for a GPU's buffers; use the cpu back end");
        }
        let weights_group = Group::new(gpu, &[Binding::Read; 2]);
        let slot_bindings = [Binding::Read, Binding::Uniform, Binding::Write, Binding::Unused, tile_binding(&layout)];
        let slot_group = Group::new(gpu, &slot_bindings);
        Ok(Self {
            id,
            pipeline: Shader::forward(&layout, halves.is_some())
                .compile(gpu, &[Some(&weights_group), Some(&slot_group)]),
            weights: weights_group.bind(gpu, [&gpu.upload(&layout.forward()), &gpu.upload(bytes)]),
            slots: [None, None],
            slot_group,
            layout,
        })
    }

    /// Those of a tile's outputs, and of its ticket.
    fn floats_of_tile(&self) -> usize {
        self.layout.tile_rows() * self.layout.outputs + 1
    }

    fn part_rows(&self, gpu: &Gpu) -> usize {
        let Layout { inputs, quads, is_narrow, .. } = self.layout;
        let rows = self.layout.tile_rows();
        let scratch = if is_narrow { 0 } else { self.layout.tile_bytes() };
        let tile_bytes = (4 * rows * inputs).max(4 * self.floats_of_tile()).max(scratch);
        let tiles = (gpu.buffer_bytes.min(MAX_PART_BYTES) / tile_bytes).min(MAX_PART_PRODUCTS / (4 * quads * rows));
        rows * tiles.clamp(1, MAX_WORKGROUPS)
    }

    fn slot(&self, gpu: &Gpu, tiles: usize) -> Slot {
        let features = gpu.zeros(4 * tiles * self.layout.tile_rows() * self.layout.inputs);
        let part = gpu.uniform(size_of::<[u32; 2]>());
        let results = gpu.zeros(4 * tiles * self.floats_of_tile());
        let scratch = (!self.layout.is_narrow).then(|| gpu.zeros(tiles * self.layout.tile_bytes()));
        Slot {
            tiles,
            staging: gpu.staging(results.size() as usize),
            bindings: self.slot_group.bind(gpu, [&features, &part, &results].into_iter().chain(&scratch)),
            features,
            part,
            results,
        }
    }

    fn forward(&mut self, gpu: &Gpu, features: &[f32], stamps: Option<&wgpu::QuerySet>) -> Result<Vec<f32>> {
        let mut outputs = Vec::with_capacity(features.len() / self.layout.inputs * self.layout.outputs);
        let mut under_way = VecDeque::new();
        for (number, part) in features.chunks(self.part_rows(gpu) * self.layout.inputs).enumerate() {
            if under_way.len() == self.slots.len() {
                under_way.pop_front().map_or(Ok(()), |sent| self.receive(gpu, sent, &mut outputs))?;
            }
            under_way.push_back(self.send(gpu, number, part, stamps));
        }
        under_way.into_iter().try_for_each(|sent| self.receive(gpu, sent, &mut outputs))?;
        Ok(outputs)
    }

    fn send(&mut self, gpu: &Gpu, number: usize, features: &[f32], stamps: Option<&wgpu::QuerySet>) -> Sent {
        let rows = features.len() / self.layout.inputs;
        let tiles = rows.div_ceil(self.layout.tile_rows());
        let most_tiles = self.part_rows(gpu) / self.layout.tile_rows();
        let slot = self.slots[number % 2].take().filter(|slot| slot.tiles >= tiles);
        let slot = slot.unwrap_or_else(|| self.slot(gpu, tiles.next_power_of_two().min(most_tiles)));
        let ticket = gpu.ticket();
        gpu.write(&slot.features, features);
        gpu.write(&slot.part, &[rows as u32, ticket.to_bits()]);
        let mut encoder = gpu.encoder();
        let timestamp_writes = stamps.map(|query_set| wgpu::ComputePassTimestampWrites {
            query_set,
            beginning_of_pass_write_index: Some(2 * number as u32),
            end_of_pass_write_index: Some(2 * number as u32 + 1),
        });
        let mut pass = encoder.begin_compute_pass(&wgpu::ComputePassDescriptor { label: None, timestamp_writes });
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &self.weights, &[]);
        pass.set_bind_group(1, &slot.bindings, &[]);
        gpu.dispatch(&mut pass, [tiles, 1]);
        drop(pass);
        let bytes = 4 * tiles * self.floats_of_tile();
        encoder.copy_buffer_to_buffer(&slot.results, 0, &slot.staging, 0, bytes as u64);
        let download = gpu.submit_to_read(encoder, &slot.staging, bytes);
        self.slots[number % 2] = Some(slot);
        Sent { download, rows, ticket }
    }

    fn receive(&self, gpu: &Gpu, Sent { download, rows, ticket }: Sent, outputs: &mut Vec<f32>) -> Result<()> {
        let length = outputs.len() + rows * self.layout.outputs;
        append_tiles(&gpu.read(download)?, self.floats_of_tile(), ticket, outputs)?;
        outputs.truncate(length);
        Ok(())
    }
}

/// Each tile of `results` is that many `floats`, of which the last must be `ticket`.
pub(super) fn append_tiles(results: &[f32], floats: usize, ticket: f32, outputs: &mut Vec<f32>) -> Result<()> {
    for tile in results.chunks(floats) {
        outputs.extend(tile.strip_suffix(&[ticket]).ok_or_else(unwritten)?);
    }
    Ok(())
}
