//! Opening an adapter, moving data to and from it, and turning its failures into errors.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock, mpsc};

use wgpu::{Buffer, BufferUsages};

use super::pipelines::{Kernels, TILE};
use crate::error::{Error, Result};
use crate::network::Network;

pub(in crate::network) struct Gpu {
    pub(super) device: wgpu::Device,
    pub(super) queue: wgpu::Queue,
    pub(super) kernels: Kernels,
    /// The largest buffer that can be bound.
    pub(super) buffer_bytes: usize,
    hardware: bool,
    /// The first error or loss of the device. wgpu would otherwise panic on it.
    failure: Arc<OnceLock<String>>,
}

const STORAGE: BufferUsages = BufferUsages::STORAGE.union(BufferUsages::COPY_SRC).union(BufferUsages::COPY_DST);

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(format!("the GPU failed: {cause}"))
}

impl Gpu {
    /// The process's device, opened on first use.
    pub fn shared() -> Result<&'static Self> {
        static SHARED: OnceLock<Result<Gpu>> = OnceLock::new();
        SHARED.get_or_init(|| Self::open(usize::MAX)).as_ref().map_err(Clone::clone)
    }

    pub fn open(most_buffer_bytes: usize) -> Result<Self> {
        let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
        let wanted = wgpu::RequestAdapterOptions {
            power_preference: wgpu::PowerPreference::HighPerformance,
            ..Default::default()
        };
        let adapter = pollster::block_on(instance.request_adapter(&wanted)).map_err(|_| {
            Error::new(
                "no GPU adapter was found; install a Vulkan, Metal or DirectX 12 driver, or use the cpu back end",
            )
        })?;
        let (device, queue) = pollster::block_on(adapter.request_device(&wgpu::DeviceDescriptor {
            required_features: adapter.features() & wgpu::Features::SHADER_F16,
            required_limits: adapter.limits(),
            ..Default::default()
        }))
        .map_err(failed)?;
        let failure = Arc::new(OnceLock::new());
        let (on_error, on_loss) = (Arc::clone(&failure), Arc::clone(&failure));
        device.on_uncaptured_error(Arc::new(move |error: wgpu::Error| drop(on_error.set(error.to_string()))));
        device.set_device_lost_callback(move |_, message| drop(on_loss.set(format!("device lost {message}"))));
        let (limits, info) = (device.limits(), adapter.get_info());
        log::info!("using the adapter {} ({:?})", info.name, info.device_type);
        let bindable = limits.max_buffer_size.min(limits.max_storage_buffer_binding_size).min(1 << 28);
        let gpu = Self {
            kernels: Kernels::compile(&device),
            buffer_bytes: most_buffer_bytes.min(bindable as usize),
            hardware: info.device_type != wgpu::DeviceType::Cpu,
            device,
            queue,
            failure,
        };
        gpu.check()?;
        Ok(gpu)
    }

    pub fn is_hardware(&self) -> bool {
        self.hardware
    }

    #[cfg(test)]
    pub fn lose(&self) {
        self.device.destroy();
    }

    pub(super) fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |cause| Err(failed(cause)))
    }

    /// The most rows whose activations fit one binding and one dispatch.
    pub(super) fn rows_that_fit(&self, network: &Network) -> usize {
        let widest = network.sizes.iter().copied().fold(crate::network::TARGETS, usize::max);
        let dispatchable = self.device.limits().max_compute_workgroups_per_dimension as usize * TILE;
        (self.buffer_bytes / (widest * size_of::<f32>())).clamp(1, dispatchable.min(1 << 16))
    }

    pub(super) fn encoder(&self) -> wgpu::CommandEncoder {
        self.device.create_command_encoder(&Default::default())
    }

    fn buffer(&self, bytes: usize, usage: BufferUsages) -> Buffer {
        let size = (bytes as u64).next_multiple_of(wgpu::COPY_BUFFER_ALIGNMENT);
        self.device.create_buffer(&wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false })
    }

    pub(super) fn zeros(&self, floats: usize) -> Buffer {
        self.buffer(floats * size_of::<f32>(), STORAGE)
    }

    /// Fills through the queue: mapping at creation panics on a lost device.
    fn filled(&self, contents: &[u8], usage: BufferUsages) -> Buffer {
        let buffer = self.buffer(contents.len(), usage);
        let mut padded = std::borrow::Cow::from(contents);
        if contents.len() as u64 != buffer.size() {
            padded.to_mut().resize(buffer.size() as usize, 0);
        }
        self.queue.write_buffer(&buffer, 0, &padded);
        buffer
    }

    pub(super) fn upload<T: bytemuck::Pod>(&self, items: &[T]) -> Buffer {
        self.filled(bytemuck::cast_slice(items), STORAGE)
    }

    pub(super) fn uniform<T: bytemuck::Pod>(&self, value: &T) -> Buffer {
        self.filled(bytemuck::bytes_of(value), BufferUsages::UNIFORM | BufferUsages::COPY_DST)
    }

    /// Runs `work`, and turns a panic into an error. wgpu panics when it finds the device lost
    /// while it waits or submits.
    pub(in crate::network) fn surviving_loss<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
            Err(failed(self.failure.get_or_init(|| "the device was lost or ran out of memory".to_string())))
        })
    }

    /// Waits for the queue, and reads the first `floats` numbers of `buffer`.
    pub(super) fn download(&self, buffer: &Buffer, floats: usize) -> Result<Vec<f32>> {
        // A driver that drops the work leaves zeros, which look like numbers. The seal shows that it did not.
        const SEAL: f32 = 1.0;
        let (bytes, seal_bytes) = ((floats * size_of::<f32>()) as u64, size_of::<f32>() as u64);
        let staging = self.buffer((bytes + seal_bytes) as usize, BufferUsages::MAP_READ | BufferUsages::COPY_DST);
        let mut encoder = self.encoder();
        encoder.copy_buffer_to_buffer(buffer, 0, &staging, 0, bytes);
        encoder.copy_buffer_to_buffer(&self.upload(&[SEAL]), 0, &staging, bytes, seal_bytes);
        self.queue.submit([encoder.finish()]);
        self.check()?;
        let (mapped, on_mapped) = mpsc::channel();
        staging.map_async(wgpu::MapMode::Read, .., move |outcome| drop(mapped.send(outcome)));
        self.device.poll(wgpu::PollType::wait_indefinitely()).map_err(failed)?;
        on_mapped.recv().map_err(failed)?.map_err(failed)?;
        self.check()?;
        let mapped = staging.get_mapped_range(..).map_err(failed)?;
        let mut numbers: Vec<f32> = mapped.chunks_exact(size_of::<f32>()).map(bytemuck::pod_read_unaligned).collect();
        if numbers.pop() == Some(SEAL) { Ok(numbers) } else { Err(unwritten()) }
    }
}

pub(super) fn unwritten() -> Error {
    failed("it returned a batch that it had not computed")
}
