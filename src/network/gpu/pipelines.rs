//! The shaders, compiled.

use wgpu::ComputePipeline;

/// The side of the output tile of one `matmul.wgsl` workgroup.
pub(super) const TILE: usize = 32;
/// The workgroup size of `loss.wgsl` and `adam.wgsl`.
pub(super) const LANES: usize = 256;

/// The WGSL of the f32 product, the f16 product, the loss and Adam.
pub(in crate::network) fn sources() -> [&'static str; 4] {
    [
        concat!("alias Right = f32;\n", include_str!("../../../shaders/matmul.wgsl")),
        concat!("enable f16;\nalias Right = f16;\n", include_str!("../../../shaders/matmul.wgsl")),
        include_str!("../../../shaders/loss.wgsl"),
        include_str!("../../../shaders/adam.wgsl"),
    ]
}

pub(super) struct Kernels {
    pub matmul: ComputePipeline,
    pub matmul_f16: Option<ComputePipeline>,
    pub loss: ComputePipeline,
    pub adam: ComputePipeline,
}

impl Kernels {
    pub fn compile(device: &wgpu::Device) -> Self {
        let compile = |source: &str| {
            let source = wgpu::ShaderSource::Wgsl(source.into());
            device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label: None,
                layout: None,
                module: &device.create_shader_module(wgpu::ShaderModuleDescriptor { label: None, source }),
                entry_point: Some("main"),
                compilation_options: Default::default(),
                cache: None,
            })
        };
        let [matmul, matmul_f16, loss, adam] = sources();
        Self {
            matmul: compile(matmul),
            matmul_f16: device.features().contains(wgpu::Features::SHADER_F16).then(|| compile(matmul_f16)),
            loss: compile(loss),
            adam: compile(adam),
        }
    }
}
