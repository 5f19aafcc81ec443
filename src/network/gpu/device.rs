//! Opening an adapter, moving data to and from it, and turning its failures into errors.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock, mpsc};

use parking_lot::Mutex;
use wgpu::{Buffer, BufferUsages};

use super::inference::Resident;
use crate::error::{Error, Result, refuse};
use crate::network::counts::Counts;

pub(crate) struct Gpu {
    pub(super) device: wgpu::Device,
    queue: wgpu::Queue,
    info: wgpu::AdapterInfo,
    /// The largest buffer that can be bound.
    pub(super) buffer_bytes: usize,
    /// The most recently used last.
    pub(super) models: Mutex<Vec<Resident>>,
    /// The first error or loss of the device. wgpu would otherwise panic on it.
    failure: Arc<OnceLock<String>>,
    tickets: AtomicU32,
    counts: Mutex<Counts>,
}

const STORAGE: BufferUsages = BufferUsages::STORAGE.union(BufferUsages::COPY_SRC).union(BufferUsages::COPY_DST);

fn failed(cause: impl std::fmt::Display) -> Error {
    Error::new(format!("the GPU failed: {cause}"))
}

/// A driver that drops its work leaves zeros or old results, which look like numbers. A ticket shows that it did not.
pub(super) fn unwritten() -> Error {
    failed("it returned a batch that it had not computed")
}

/// The one that `WGPU_ADAPTER_NAME` names a part of, or else the one that `WGPU_POWER_PREF` prefers.
fn adapter(instance: &wgpu::Instance, name: Option<&str>) -> Result<wgpu::Adapter> {
    let Some(name) = name else {
        let power_preference = wgpu::PowerPreference::from_env().unwrap_or(wgpu::PowerPreference::HighPerformance);
        let wanted = wgpu::RequestAdapterOptions { power_preference, ..Default::default() };
        return pollster::block_on(instance.request_adapter(&wanted)).map_err(|_| {
            Error::new(
                "no GPU adapter was found; install a Vulkan, Metal or DirectX 12 driver, or use the cpu back end",
            )
        });
    };
    let all = pollster::block_on(instance.enumerate_adapters(wgpu::Backends::all()));
    let names: Vec<_> = all.iter().map(|adapter| adapter.get_info().name).collect();
    match names.iter().position(|other| other.to_lowercase().contains(&name.to_lowercase())) {
        Some(place) => Ok(all[place].clone()),
        None => refuse!("WGPU_ADAPTER_NAME is '{name}', and the adapters are [{}]", names.join(", ")),
    }
}

/// wgpu and its drivers panic on some failures.
pub(super) fn without_panics<T>(cause: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err(failed(cause)))
}

impl Gpu {
    pub(super) fn open(adapter_name: Option<&str>) -> Result<Self> {
        without_panics("its driver could not be started", || {
            let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
            let adapter = adapter(&instance, adapter_name)?;
            let wanted = wgpu::DeviceDescriptor {
                required_features: adapter.features() & wgpu::Features::TIMESTAMP_QUERY,
                ..Default::default()
            };
            let (device, queue) = pollster::block_on(adapter.request_device(&wanted)).map_err(failed)?;
            let failure = Arc::new(OnceLock::new());
            let (on_error, on_loss) = (Arc::clone(&failure), Arc::clone(&failure));
            device.on_uncaptured_error(Arc::new(move |error: wgpu::Error| drop(on_error.set(error.to_string()))));
            device.set_device_lost_callback(move |_, message| drop(on_loss.set(format!("device lost {message}"))));
            let gpu = Self {
                buffer_bytes: device.limits().max_storage_buffer_binding_size as usize,
                info: adapter.get_info(),
                models: Mutex::default(),
                tickets: AtomicU32::new(0),
                counts: Mutex::default(),
                device,
                queue,
                failure,
            };
            log::info!("using the adapter {}", gpu.name());
            Ok(gpu)
        })
    }

    pub fn name(&self) -> String {
        format!("{} ({:?}, {:?})", self.info.name, self.info.device_type, self.info.backend)
    }

    pub fn is_hardware(&self) -> bool {
        self.info.device_type != wgpu::DeviceType::Cpu
    }

    /// Since the last call.
    pub fn take_counts(&self) -> Counts {
        std::mem::take(&mut self.counts.lock())
    }

    pub(super) fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |cause| Err(failed(cause)))
    }

    /// Runs `work`. After a panic or an error of wgpu's, nothing on this device is trusted again.
    pub(super) fn guarded<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.check()?;
        let outcome = catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| {
            Err(failed(self.failure.get_or_init(|| "the device was lost or ran out of memory".to_string())))
        });
        self.check().and(outcome)
    }

    /// A number that is not 0, and that no recent call has had.
    pub(super) fn ticket(&self) -> f32 {
        (self.tickets.fetch_add(1, Ordering::Relaxed) % (1 << 23) + 1) as f32
    }

    pub(super) fn buffer(&self, bytes: usize, usage: BufferUsages) -> Buffer {
        self.counts.lock().buffers += 1;
        let size = (bytes as u64).next_multiple_of(16);
        self.device.create_buffer(&wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false })
    }

    pub(super) fn zeros(&self, bytes: usize) -> Buffer {
        self.buffer(bytes, STORAGE)
    }

    pub(super) fn uniform(&self, bytes: usize) -> Buffer {
        self.buffer(bytes, BufferUsages::UNIFORM | BufferUsages::COPY_DST)
    }

    /// One that the host can read.
    pub(super) fn staging(&self, bytes: usize) -> Buffer {
        self.buffer(bytes, BufferUsages::MAP_READ | BufferUsages::COPY_DST)
    }

    /// Fills through the queue: mapping at creation panics on a lost device.
    pub(super) fn upload<T: bytemuck::Pod>(&self, items: &[T]) -> Buffer {
        let buffer = self.zeros(size_of_val(items));
        self.write(&buffer, items);
        buffer
    }

    pub(super) fn write<T: bytemuck::Pod>(&self, buffer: &Buffer, items: &[T]) {
        self.counts.lock().bytes_sent += size_of_val(items);
        self.queue.write_buffer(buffer, 0, bytemuck::cast_slice(items));
    }

    pub(super) fn encoder(&self) -> wgpu::CommandEncoder {
        self.device.create_command_encoder(&Default::default())
    }

    pub(super) fn dispatch(&self, pass: &mut wgpu::ComputePass, [x, y]: [usize; 2]) {
        self.counts.lock().dispatches += 1;
        pass.dispatch_workgroups(x as u32, y as u32, 1);
    }

    pub(super) fn submit(&self, encoder: wgpu::CommandEncoder) -> Option<wgpu::SubmissionIndex> {
        self.counts.lock().submits += 1;
        self.queue.submit([encoder.finish()])
    }

    /// Submits `encoder`, which fills the first `bytes` of `staging`, and does not wait for it.
    pub(super) fn submit_to_read(&self, encoder: wgpu::CommandEncoder, staging: &Buffer, bytes: usize) -> Download {
        let submission = self.submit(encoder);
        let (done, is_done) = mpsc::channel();
        staging.map_async(wgpu::MapMode::Read, ..bytes as u64, move |outcome| drop(done.send(outcome)));
        Download { staging: staging.clone(), bytes, submission, is_done }
    }

    /// Waits for `download`, and for no later submit.
    pub(super) fn read<T: bytemuck::Pod>(&self, download: Download) -> Result<Vec<T>> {
        let Download { staging, bytes, submission, is_done } = download;
        self.check()?;
        self.device.poll(wgpu::PollType::Wait { submission_index: submission, timeout: None }).map_err(failed)?;
        is_done.recv().map_err(failed)?.map_err(failed)?;
        let mapped = staging.get_mapped_range(..bytes as u64).map_err(failed)?;
        let items = mapped.chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned).collect();
        drop(mapped);
        staging.unmap();
        self.counts.lock().bytes_received += bytes;
        Ok(items)
    }

    /// The nanoseconds of a tick of its timestamps, if it has them.
    pub(super) fn tick(&self) -> Option<f64> {
        self.device
            .features()
            .contains(wgpu::Features::TIMESTAMP_QUERY)
            .then(|| self.queue.get_timestamp_period().into())
    }
}

/// Results that are on their way to the host.
pub(super) struct Download {
    staging: Buffer,
    bytes: usize,
    submission: Option<wgpu::SubmissionIndex>,
    is_done: mpsc::Receiver<Result<(), wgpu::BufferAsyncError>>,
}
