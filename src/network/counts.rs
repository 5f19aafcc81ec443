//! What can be counted of a GPU's work, without a clock.

/// What has been asked of a device.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counts {
    pub dispatches: usize,
    pub submits: usize,
    pub buffers: usize,
    pub bytes_sent: usize,
    pub bytes_received: usize,
}
