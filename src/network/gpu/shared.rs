//! The process's device.

use std::sync::Arc;

use parking_lot::Mutex;

use super::device::Gpu;
use crate::error::Result;

/// The outcome of the last attempt to open one.
pub(super) struct Shared(Mutex<Option<Result<Arc<Gpu>>>>);

static SHARED: Shared = Shared::new();

impl Shared {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    /// A device that has failed is replaced, so that one failure does not end its use.
    pub fn get(&self, open: impl FnOnce() -> Result<Gpu>) -> Result<Arc<Gpu>> {
        let mut shared = self.0.lock();
        match &*shared {
            Some(Ok(gpu)) if gpu.check().is_ok() => Ok(Arc::clone(gpu)),
            _ => shared.insert(open().map(Arc::new)).clone(),
        }
    }
}

impl Gpu {
    /// Opened on first use.
    pub fn shared() -> Result<Arc<Self>> {
        SHARED.get(|| Self::open(std::env::var("WGPU_ADAPTER_NAME").ok().as_deref()))
    }

    /// Whether a device is open and sound. `None` if the last attempt found none, which takes too long to repeat unasked.
    pub fn is_open() -> Option<bool> {
        SHARED.0.lock().as_ref().map_or(Some(false), |last| Some(last.as_ref().ok()?.check().is_ok()))
    }
}
