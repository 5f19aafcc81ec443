//! Stands in for the GPU back end in a build without the `gpu` feature.

use std::sync::Arc;
use std::time::Duration;

use super::counts::Counts;
use super::{Dataset, Network, Progress, Schedule};
use crate::error::{Result, refuse};

pub(super) enum Gpu {}

impl Gpu {
    pub fn shared() -> Result<Arc<Self>> {
        refuse!("this build has no GPU back end; turn on the crate's `gpu` feature")
    }

    pub fn is_open() -> Option<bool> {
        None
    }

    pub fn name(&self) -> String {
        match *self {}
    }

    pub fn take_counts(&self) -> Counts {
        match *self {}
    }

    pub fn time_kernels(&self, _: &Network, _: &[f32]) -> Result<Option<Duration>> {
        match *self {}
    }

    pub fn is_hardware(&self) -> bool {
        match *self {}
    }

    pub fn forward(&self, _: &Network, _: &[f32]) -> Result<Vec<f32>> {
        match *self {}
    }

    pub fn train(&self, _: &Network, _: &Dataset, _: &Schedule, _: Progress) -> Result<Network> {
        match *self {}
    }
}
