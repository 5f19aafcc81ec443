//! The GPU back end: the WGSL in `shaders/`, through wgpu.
//!
//! The networks are so small that launches and transfers cost more than arithmetic. So, as in Müller's fully
//! fused MLPs (2021), one workgroup takes a tile of rows through all the layers. [`layout`] arranges a network
//! for that, [`shaders`] compiles the kernels for its shape, and [`inference`] and [`learner`] drive them on a
//! [`device`], which [`shared`] keeps open.

mod device;
mod inference;
mod layout;
mod learner;
mod shaders;
mod shared;
#[cfg(test)]
mod tests;

pub(crate) use device::Gpu;
