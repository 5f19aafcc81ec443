//! Putting each kernel's WGSL together, and compiling it for a network's shape.

use wgpu::{BindGroup, Buffer, BufferBindingType, ComputePipeline};

use super::device::Gpu;
use super::layout::{CELL_BYTES, HALF_SCALE, Layout};
use crate::network::Loss;

const IN_WORKGROUP: &str = "
var<workgroup> tile: array<vec4f, CELLS>;
fn tile_start(group: u32) -> u32 { return 0u; }
fn wait_for_tile() { workgroupBarrier(); }
";
const IN_STORAGE: &str = "
@group(1) @binding(4) var<storage, read_write> tile: array<vec4f>;
fn tile_start(group: u32) -> u32 { return group * CELLS; }
fn wait_for_tile() { storageBarrier(); }
";
const FULL_WEIGHTS: &str = "
@group(0) @binding(1) var<storage, read> weights: array<vec4f>;
fn weight(at: u32) -> vec4f { return weights[at]; }
";
const HALF_WEIGHTS: &str = "
@group(0) @binding(1) var<storage, read> weights: array<vec2u>;
fn weight(at: u32) -> vec4f { let bits = weights[at]; return vec4(unpack2x16float(bits.x), unpack2x16float(bits.y)); }
";
const STEP: &str = include_str!("../../../shaders/step.wgsl");

/// A kernel's source, and the values of its `override` constants.
pub(super) struct Shader {
    pub source: String,
    pub constants: Vec<(&'static str, f64)>,
}

impl Shader {
    fn tiled(layout: &Layout, products: usize, has_halves: bool, kernel: &str) -> Self {
        let tile = if layout.is_narrow { IN_WORKGROUP } else { IN_STORAGE };
        let weights = if has_halves { HALF_WEIGHTS } else { FULL_WEIGHTS };
        let sizes = [
            ("CELLS", layout.tile_bytes() / CELL_BYTES),
            ("ROW_QUADS", layout.row_quads),
            ("INPUTS", layout.inputs),
            ("OUTPUTS", layout.outputs),
            ("PRODUCTS", products),
        ];
        let mut constants: Vec<_> = sizes.map(|(name, size)| (name, size as f64)).into();
        constants.push(("UNSCALE", if has_halves { HALF_SCALE.recip().into() } else { 1.0 }));
        Self { source: [tile, weights, include_str!("../../../shaders/tile.wgsl"), kernel].concat(), constants }
    }

    pub fn forward(layout: &Layout, has_halves: bool) -> Self {
        Self::tiled(layout, layout.forward().len(), has_halves, include_str!("../../../shaders/forward.wgsl"))
    }

    pub fn learn(layout: &Layout, loss: Loss, batch_rows: usize) -> Self {
        let kernel = [STEP, include_str!("../../../shaders/learn.wgsl")].concat();
        let mut shader = Self::tiled(layout, 2 * layout.forward().len() - 1, false, &kernel);
        let (is_quantiles, tail, squared) = match loss {
            Loss::SquaredAboveFloor => (false, 0.0, 0.0),
            Loss::Quantiles { tail, squared } => (true, tail, squared),
        };
        shader.constants.extend([
            ("SAVED", layout.saved as f64),
            ("ROW_WEIGHT", (batch_rows as f64).recip()),
            ("IS_QUANTILES", is_quantiles.into()),
            ("TAIL", tail.into()),
            ("SQUARED", squared.into()),
        ]);
        shader
    }

    pub fn gradients(layout: &Layout, splits: usize) -> Self {
        Self {
            source: [STEP, include_str!("../../../shaders/gradients.wgsl")].concat(),
            constants: vec![("SAVED", layout.saved as f64), ("QUADS", layout.quads as f64), ("SPLITS", splits as f64)],
        }
    }

    pub fn adam(layout: &Layout, splits: usize) -> Self {
        Self {
            source: [STEP, include_str!("../../../shaders/adam.wgsl")].concat(),
            constants: vec![("QUADS", layout.quads as f64), ("SPLITS", splits as f64)],
        }
    }
}

/// How a kernel uses a buffer.
#[derive(Clone, Copy)]
pub(super) enum Binding {
    Read,
    Write,
    Uniform,
    /// A uniform of this many bytes, at an offset that each dispatch gives.
    Moving(u64),
    /// A number that this kernel leaves out.
    Unused,
}

/// The shape of a bind group.
pub(super) struct Group {
    layout: wgpu::BindGroupLayout,
    bindings: Vec<Binding>,
}

impl Group {
    pub fn new(gpu: &Gpu, bindings: &[Binding]) -> Self {
        let entry = |(binding, used): (u32, &Binding)| {
            let (ty, has_dynamic_offset) = match used {
                Binding::Read => (BufferBindingType::Storage { read_only: true }, false),
                Binding::Write => (BufferBindingType::Storage { read_only: false }, false),
                Binding::Uniform => (BufferBindingType::Uniform, false),
                Binding::Moving(_) => (BufferBindingType::Uniform, true),
                Binding::Unused => return None,
            };
            let ty = wgpu::BindingType::Buffer { ty, has_dynamic_offset, min_binding_size: None };
            Some(wgpu::BindGroupLayoutEntry { binding, visibility: wgpu::ShaderStages::COMPUTE, ty, count: None })
        };
        let entries: Vec<_> = (0..).zip(bindings).filter_map(entry).collect();
        let layout =
            gpu.device.create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label: None, entries: &entries });
        Self { layout, bindings: bindings.to_vec() }
    }

    /// `buffers` are one for each binding that is used.
    pub fn bind<'a>(&self, gpu: &Gpu, buffers: impl IntoIterator<Item = &'a Buffer>) -> BindGroup {
        let used = (0..).zip(&self.bindings).filter(|(_, used)| !matches!(used, Binding::Unused));
        let entry = |((binding, used), buffer): ((u32, &Binding), &'a Buffer)| {
            let size = if let Binding::Moving(bytes) = used { wgpu::BufferSize::new(*bytes) } else { None };
            let resource = wgpu::BindingResource::Buffer(wgpu::BufferBinding { buffer, offset: 0, size });
            wgpu::BindGroupEntry { binding, resource }
        };
        let entries: Vec<_> = used.zip(buffers).map(entry).collect();
        gpu.device.create_bind_group(&wgpu::BindGroupDescriptor {
            label: None,
            layout: &self.layout,
            entries: &entries,
        })
    }
}

impl Shader {
    /// `groups` are by number.
    pub fn compile(&self, gpu: &Gpu, groups: &[Option<&Group>]) -> ComputePipeline {
        let layouts: Vec<_> = groups.iter().map(|group| group.map(|group| &group.layout)).collect();
        let layout = wgpu::PipelineLayoutDescriptor { label: None, bind_group_layouts: &layouts, immediate_size: 0 };
        let source = wgpu::ShaderSource::Wgsl(self.source.as_str().into());
        gpu.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: None,
            layout: Some(&gpu.device.create_pipeline_layout(&layout)),
            module: &gpu.device.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source }),
            entry_point: Some("main"),
            // Every cell is written before it is read.
            compilation_options: wgpu::PipelineCompilationOptions {
                constants: &self.constants,
                zero_initialize_workgroup_memory: false,
            },
            cache: None,
        })
    }
}

/// That of the tile, for a network that is too wide for workgroup memory.
pub(super) fn tile_binding(layout: &Layout) -> Binding {
    if layout.is_narrow { Binding::Unused } else { Binding::Write }
}
