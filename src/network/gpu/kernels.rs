//! The shaders' uniforms, and the dispatches that make up each pass.

use wgpu::{Buffer, ComputePipeline};

use super::device::Gpu;
use super::pipelines::{LANES, TILE};
use crate::network::{Loss, Network};

/// A kernel bound to its buffers. It can be recorded any number of times.
pub(super) struct Dispatch {
    pipeline: ComputePipeline,
    bindings: wgpu::BindGroup,
    workgroups: (usize, usize),
}

impl Dispatch {
    fn new(gpu: &Gpu, pipeline: &ComputePipeline, buffers: &[&Buffer], workgroups: (usize, usize)) -> Self {
        let entries: Vec<_> = (0..)
            .zip(buffers)
            .map(|(binding, buffer)| wgpu::BindGroupEntry { binding, resource: buffer.as_entire_binding() })
            .collect();
        let layout = &pipeline.get_bind_group_layout(0);
        let bindings =
            gpu.device.create_bind_group(&wgpu::BindGroupDescriptor { label: None, layout, entries: &entries });
        Self { pipeline: pipeline.clone(), bindings, workgroups }
    }

    /// `buffers` are the update's uniform, the parameters, their gradients and their moments.
    pub fn adam(gpu: &Gpu, buffers: [&Buffer; 4], parameters: usize) -> Self {
        Self::new(gpu, &gpu.kernels.adam, &buffers, (parameters.div_ceil(LANES), 1))
    }
}

pub(super) fn record(encoder: &mut wgpu::CommandEncoder, dispatches: &[Dispatch]) {
    let mut pass = encoder.begin_compute_pass(&Default::default());
    for dispatch in dispatches {
        pass.set_pipeline(&dispatch.pipeline);
        pass.set_bind_group(0, &dispatch.bindings, &[]);
        pass.dispatch_workgroups(dispatch.workgroups.0 as u32, dispatch.workgroups.1 as u32, 1);
    }
}

#[derive(Clone, Copy)]
enum Finish {
    Store,
    Add,
    Activate,
    Gate,
}

const NO_ONES: usize = u32::MAX as usize;

/// `Product` in `matmul.wgsl`.
struct Product {
    /// Rows, columns and depth.
    shape: [usize; 3],
    finish: Finish,
    left_strides: [usize; 2],
    right_strides: [usize; 2],
    ones: [usize; 2],
    right_offset: usize,
    out_offset: usize,
}

impl Product {
    fn bind(self, gpu: &Gpu, pipeline: &ComputePipeline, [left, right, gate, out]: [&Buffer; 4]) -> Dispatch {
        let Self { shape: [rows, columns, depth], left_strides: a, right_strides: b, ones, .. } = self;
        let finish = self.finish as usize;
        let words = [
            rows,
            columns,
            depth,
            finish,
            a[0],
            a[1],
            b[0],
            b[1],
            ones[0],
            ones[1],
            self.right_offset,
            self.out_offset,
        ];
        let uniform = gpu.uniform(&words.map(|word| word as u32));
        Dispatch::new(gpu, pipeline, &[&uniform, left, right, gate, out], (columns.div_ceil(TILE), rows.div_ceil(TILE)))
    }
}

/// A buffer for the input and one for each layer's output, or for the derivatives by them.
pub(super) struct Activations(Vec<Buffer>);

impl Activations {
    pub fn new(gpu: &Gpu, network: &Network, rows: usize) -> Self {
        Self(network.sizes.iter().map(|width| gpu.zeros(rows * width)).collect())
    }

    pub fn input(&self) -> &Buffer {
        &self.0[0]
    }

    pub fn output(&self) -> &Buffer {
        &self.0[self.0.len() - 1]
    }

    pub fn forward(
        &self,
        gpu: &Gpu,
        pipeline: &ComputePipeline,
        network: &Network,
        weights: &Buffer,
        rows: usize,
    ) -> Vec<Dispatch> {
        let steps = network.layers().into_iter().zip(self.0.windows(2)).map(|(layer, pair)| {
            let product = Product {
                shape: [rows, layer.outputs, layer.inputs + 1],
                finish: if layer.activated { Finish::Activate } else { Finish::Store },
                left_strides: [layer.inputs, 1],
                right_strides: [layer.outputs, 1],
                ones: [NO_ONES, layer.inputs],
                right_offset: layer.offset,
                out_offset: 0,
            };
            product.bind(gpu, pipeline, [&pair[0], weights, &pair[0], &pair[1]])
        });
        steps.collect()
    }
}

/// The buffers that turn a batch into a gradient.
pub(super) struct Backward {
    pub activations: Activations,
    pub deltas: Activations,
    pub targets: Buffer,
    pub losses: Buffer,
    pub weights: Buffer,
    pub gradients: Buffer,
}

impl Backward {
    /// Adds to `gradients` and `losses` the share of `rows` rows in a batch of `batch_rows`.
    pub fn dispatches(
        &self,
        gpu: &Gpu,
        network: &Network,
        loss: Loss,
        rows: usize,
        batch_rows: usize,
    ) -> Vec<Dispatch> {
        let matmul = &gpu.kernels.matmul;
        let mut steps = self.activations.forward(gpu, matmul, network, &self.weights, rows);
        let (quantiles, tail, squared) = match loss {
            Loss::SquaredAboveFloor => (0, 0.0, 0.0),
            Loss::Quantiles { tail, squared } => (1, tail, squared),
        };
        let [weight, tail, squared] = [1.0 / batch_rows as f32, tail, squared].map(f32::to_bits);
        let batch = gpu.uniform(&[rows as u32, network.outputs() as u32, quantiles, weight, tail, squared, 0, 0]);
        let buffers = [&batch, self.activations.output(), &self.targets, self.deltas.output(), &self.losses];
        steps.push(Dispatch::new(gpu, &gpu.kernels.loss, &buffers, (rows.div_ceil(LANES), 1)));
        for (index, layer) in network.layers().into_iter().enumerate().rev() {
            let (input, delta) = (&self.activations.0[index], &self.deltas.0[index + 1]);
            let by_weights = Product {
                shape: [layer.inputs + 1, layer.outputs, rows],
                finish: Finish::Add,
                left_strides: [1, layer.inputs],
                right_strides: [layer.outputs, 1],
                ones: [layer.inputs, NO_ONES],
                right_offset: 0,
                out_offset: layer.offset,
            };
            steps.push(by_weights.bind(gpu, matmul, [input, delta, input, &self.gradients]));
            if index > 0 {
                let by_input = Product {
                    shape: [rows, layer.inputs, layer.outputs],
                    finish: Finish::Gate,
                    left_strides: [layer.outputs, 1],
                    right_strides: [1, layer.outputs],
                    ones: [NO_ONES; 2],
                    right_offset: layer.offset,
                    out_offset: 0,
                };
                steps.push(by_input.bind(gpu, matmul, [delta, &self.weights, input, &self.deltas.0[index]]));
            }
        }
        steps
    }
}
