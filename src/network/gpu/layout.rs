//! How a network lies in the device's buffers, and the tables that tell the shaders.
//!
//! Four neighbouring outputs make a *quad*. Each layer's rows of weights, and its bias, are padded with zeros to
//! whole quads.

use bytemuck::{Pod, Zeroable};
use half::f16;

use crate::network::{Layer, Network};

/// The invocations of a workgroup in `tile.wgsl`, and the side of a block in `gradients.wgsl`.
const THREADS: usize = 128;
const BLOCK: usize = 32;
/// wgpu's default limit.
const WORKGROUP_BYTES: usize = 16 << 10;
pub(super) const CELL_BYTES: usize = 16;
/// Lifts the least subnormal f16 to the least normal one.
pub(super) const HALF_SCALE: f32 = 1024.0;

/// A tile's product with a matrix, for `tile.wgsl`. Places among the weights count quads.
#[repr(C)]
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
pub(super) struct Product {
    depth: u32,
    quads: u32,
    /// Into how many runs the depth is cut.
    slices: u32,
    weights_at: u32,
    bias_at: u32,
    /// Among the cells that training saves for four rows: the activation that gates the result, and the result.
    gate_at: u32,
    saved_at: u32,
    finish: u32,
}

enum Finish {
    Activate,
    Output,
    Gate,
}

/// A square of one layer's weights, for `gradients.wgsl`.
#[repr(C)]
#[derive(Debug, Clone, Copy, Pod, Zeroable)]
pub(super) struct Block {
    /// The layer's shape, and the square's corner.
    inputs: u32,
    quads: u32,
    first_input: u32,
    first_quad: u32,
    /// Among the saved cells.
    inputs_at: u32,
    deltas_at: u32,
    weights_at: u32,
    bias_at: u32,
}

/// A layer, and where its parts start.
#[derive(Debug, Clone, Copy)]
struct Placed {
    layer: Layer,
    weights_at: usize,
    transposed_at: usize,
    inputs_at: usize,
    deltas_at: usize,
}

impl Placed {
    fn quads(&self) -> usize {
        self.layer.outputs.div_ceil(4)
    }

    fn bias_at(&self) -> usize {
        self.weights_at + self.layer.inputs * self.quads()
    }
}

#[derive(Debug)]
pub(super) struct Layout {
    layers: Vec<Placed>,
    pub inputs: usize,
    pub outputs: usize,
    /// The most columns of any layer, padded.
    widest: usize,
    /// The rows of a tile, in fours.
    pub row_quads: usize,
    /// Whether two layers of a tile fit in workgroup memory.
    pub is_narrow: bool,
    /// Those of the weights and biases, and with the transposed weights that training keeps after them.
    pub quads: usize,
    pub quads_to_train: usize,
    /// The cells that training saves for four rows.
    pub saved: usize,
}

impl Layout {
    pub fn of(network: &Network) -> Self {
        /// With more, a batch would make too few workgroups.
        const MAX_ROW_QUADS: usize = 4;
        let padded = |width: usize| width.next_multiple_of(4);
        let quads = network.layers().iter().map(|layer| (layer.inputs + 1) * layer.outputs.div_ceil(4)).sum();
        let mut layers = Vec::new();
        let (mut weights_at, mut transposed_at, mut saved) = (0, quads, 0);
        for layer in network.layers() {
            let deltas_at = saved + padded(layer.inputs);
            let placed = Placed { layer, weights_at, transposed_at, inputs_at: saved, deltas_at };
            weights_at = placed.bias_at() + placed.quads();
            // No derivative by the features is needed.
            transposed_at += if layers.is_empty() { 0 } else { layer.outputs * layer.inputs.div_ceil(4) };
            saved = deltas_at + padded(layer.outputs);
            layers.push(placed);
        }
        let widest = padded(network.sizes.iter().copied().max().unwrap_or(1));
        let fitting = WORKGROUP_BYTES / (2 * widest * CELL_BYTES);
        Self {
            layers,
            inputs: network.inputs(),
            outputs: network.outputs(),
            widest,
            row_quads: fitting.clamp(1, MAX_ROW_QUADS),
            is_narrow: fitting > 0,
            quads,
            quads_to_train: transposed_at,
            saved,
        }
    }

    pub fn tile_rows(&self) -> usize {
        4 * self.row_quads
    }

    /// Both halves of a tile.
    pub fn tile_bytes(&self) -> usize {
        2 * self.widest * self.row_quads * CELL_BYTES
    }

    fn product(&self, depth: usize, columns: usize, weights_at: usize, finish: Finish) -> Product {
        /// Shorter runs would cost more to add up than they save.
        const MIN_RUN: usize = 16;
        let quads = columns.div_ceil(4);
        let slices = (THREADS / (quads * self.row_quads)).min(self.widest / (4 * quads)).min(depth / MIN_RUN).max(1);
        let [depth, quads, slices, weights_at] = [depth, quads, slices, weights_at].map(|number| number as u32);
        Product { depth, quads, slices, weights_at, finish: finish as u32, ..Product::zeroed() }
    }

    pub fn forward(&self) -> Vec<Product> {
        let product = |(index, placed): (usize, &Placed)| {
            let next = self.layers.get(index + 1);
            let finish = if next.is_some() { Finish::Activate } else { Finish::Output };
            Product {
                bias_at: placed.bias_at() as u32,
                saved_at: next.map_or(placed.deltas_at, |next| next.inputs_at) as u32,
                ..self.product(placed.layer.inputs, placed.layer.outputs, placed.weights_at, finish)
            }
        };
        self.layers.iter().enumerate().map(product).collect()
    }

    pub fn backward(&self) -> Vec<Product> {
        let product = |pair: &[Placed]| Product {
            gate_at: pair[1].inputs_at as u32,
            saved_at: pair[0].deltas_at as u32,
            ..self.product(pair[1].layer.outputs, pair[1].layer.inputs, pair[1].transposed_at, Finish::Gate)
        };
        self.layers.windows(2).rev().map(product).collect()
    }

    pub fn blocks(&self) -> Vec<Block> {
        let mut blocks = Vec::new();
        for placed in &self.layers {
            for first_input in (0..placed.layer.inputs).step_by(BLOCK) {
                blocks.extend((0..placed.quads()).step_by(BLOCK / 4).map(|first_quad| Block {
                    inputs: placed.layer.inputs as u32,
                    quads: placed.quads() as u32,
                    first_input: first_input as u32,
                    first_quad: first_quad as u32,
                    inputs_at: placed.inputs_at as u32,
                    deltas_at: placed.deltas_at as u32,
                    weights_at: placed.weights_at as u32,
                    bias_at: placed.bias_at() as u32,
                }));
            }
        }
        blocks
    }

    /// For each of [`Network::parameters`] in turn: its place among the padded ones, and that of its
    /// transposed copy if it has one.
    pub fn places(&self) -> impl Iterator<Item = (usize, Option<usize>)> {
        self.layers.iter().enumerate().flat_map(|(index, placed)| {
            let Layer { inputs, outputs, .. } = placed.layer;
            (0..=inputs).flat_map(move |row| {
                (0..outputs).map(move |column| {
                    let mirror = 4 * (placed.transposed_at + column * inputs.div_ceil(4)) + row;
                    (
                        4 * (placed.weights_at + row * placed.quads()) + column,
                        (index > 0 && row < inputs).then_some(mirror),
                    )
                })
            })
        })
    }

    pub fn padded(&self, network: &Network) -> Vec<f32> {
        let mut padded = vec![0.0; 4 * self.quads];
        self.places().zip(&network.parameters).for_each(|((place, _), &parameter)| padded[place] = parameter);
        padded
    }
}

/// `weights` times [`HALF_SCALE`] as f16, if that loses nothing. Some adapters flush a subnormal f16 to
/// zero, so none may be one.
pub(super) fn scaled_halves(weights: &[f32]) -> Option<Vec<u16>> {
    let half = |weight: &f32| {
        let half = f16::from_f32(weight * HALF_SCALE);
        (half.to_f32() == weight * HALF_SCALE && (half.is_normal() || *weight == 0.0)).then(|| half.to_bits())
    };
    weights.iter().map(half).collect()
}
