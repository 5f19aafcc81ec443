//! A small multi-layer perceptron, and the two back ends that run and train it.
//!
//! [`cpu`] and `gpu` compute the same things: a batched forward pass, the gradient of a [`Loss`],
//! the backward pass and Adam. [`Backend`] chooses between them.

mod backend;
#[cfg(feature = "cli")]
mod comparison;
mod counts;
mod cpu;
mod file;
#[cfg_attr(not(feature = "gpu"), path = "no_gpu.rs")]
mod gpu;
mod learning;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub use backend::Backend;
#[cfg(feature = "cli")]
pub(crate) use comparison::{Comparison, Timing};
pub(crate) use file::WeightsFile;
pub(crate) use learning::{Dataset, Loss, Progress, Schedule, TARGETS};

use crate::random::{Draws, Random};

/// The slope of LeakyReLU below zero.
const LEAK: f32 = 0.01;

/// Dense layers with LeakyReLU between them.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Network {
    /// The width of the input, then of each layer.
    sizes: Vec<usize>,
    /// For each layer, an `(inputs + 1) × outputs` row-major matrix whose last row is the bias.
    parameters: Vec<f32>,
}

/// One layer's place in [`Network::parameters`].
#[derive(Debug, Clone, Copy)]
struct Layer {
    inputs: usize,
    outputs: usize,
    offset: usize,
    activated: bool,
}

impl Layer {
    fn weights(&self) -> Range<usize> {
        self.offset..self.offset + self.inputs * self.outputs
    }

    fn bias(&self) -> Range<usize> {
        self.weights().end..self.weights().end + self.outputs
    }
}

impl Network {
    /// He-initialised weights. The last layer starts small, so that early outputs are near zero.
    pub fn random(sizes: Vec<usize>, random: &mut Random) -> Self {
        let count = sizes.windows(2).map(|pair| (pair[0] + 1) * pair[1]).sum();
        let mut network = Self { sizes, parameters: vec![0.0; count] };
        for layer in network.layers() {
            let gain = if layer.activated { 2.0 } else { 0.05 };
            let deviation = (gain / layer.inputs as f64).sqrt();
            network.parameters[layer.weights()].fill_with(|| (random.normal() * deviation) as f32);
        }
        network
    }

    pub fn inputs(&self) -> usize {
        self.sizes[0]
    }

    pub fn outputs(&self) -> usize {
        self.sizes[self.sizes.len() - 1]
    }

    fn layers(&self) -> Vec<Layer> {
        let mut offset = 0;
        let place = |(index, pair): (usize, &[usize])| {
            let layer = Layer { inputs: pair[0], outputs: pair[1], offset, activated: index + 2 < self.sizes.len() };
            offset = layer.bias().end;
            layer
        };
        self.sizes.windows(2).enumerate().map(place).collect()
    }
}
