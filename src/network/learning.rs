//! What both back ends need to know to train: examples, losses and the optimiser's schedule.

use std::ops::Range;

use super::Network;
use crate::error::{Result, refuse};
use crate::random::{Draws, stream};

/// Every example has this many target numbers. Each [`Loss`] says what they mean.
pub(crate) const TARGETS: usize = 3;

/// Training examples, in random order: a batch is a run of them.
#[derive(Debug, Clone, Default)]
pub(crate) struct Dataset {
    pub features: Vec<f32>,
    pub targets: Vec<[f32; TARGETS]>,
}

/// `shaders/learn.wgsl` holds the same formulas.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Loss {
    /// `|(output - y)² - floor|` for each of one or two outputs. Targets: `[y, y, floor]`.
    SquaredAboveFloor,
    /// Pinball losses for the `tail`, 0.5 and `1 - tail` quantiles, plus `squared` times the
    /// middle output's squared error (Huber's, so linear beyond [`HUBER`]). Targets:
    /// `[y, least, most]`. Outputs are clamped to that range in use, so overshooting a `y` that
    /// lies on its edge costs nothing.
    Quantiles { tail: f32, squared: f32 },
}

pub(super) const HUBER: f32 = 4.0;

impl Loss {
    /// The loss of output number `index`, and its derivative.
    #[inline]
    pub(super) fn at(self, index: usize, output: f32, target: &[f32; TARGETS]) -> (f32, f32) {
        match self {
            Self::SquaredAboveFloor => {
                let error = output - target[index];
                let excess = error * error - target[2];
                (excess.abs(), if excess < 0.0 { -2.0 * error } else { 2.0 * error })
            }
            Self::Quantiles { tail, squared } => {
                let [y, least, most] = *target;
                if (y <= least && output <= y) || (y >= most && output >= y) {
                    return (0.0, 0.0);
                }
                let error = output - y;
                let quantile = [tail, 0.5, 1.0 - tail][index];
                let slope = if error > 0.0 { 1.0 - quantile } else { -quantile };
                let weight = if index == 1 { squared } else { 0.0 };
                let bounded = error.clamp(-HUBER, HUBER);
                (slope * error + weight * bounded * (2.0 * error - bounded), slope + 2.0 * weight * bounded)
            }
        }
    }
}

/// The numbers of one Adam update, laid out as `shaders/step.wgsl` has them.
#[repr(C)]
#[derive(Debug, Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
pub(super) struct AdamStep {
    /// The learning rate over `1 - β₁^t`.
    pub step_size: f32,
    /// `1 / (1 - β₂^t)`.
    pub variance_scale: f32,
    /// Added to the gradient as a multiple of the parameter.
    pub penalty: f32,
    /// What a parameter is multiplied by: decoupled weight decay.
    pub shrink: f32,
}

pub(super) const BETAS: (f32, f32) = (0.9, 0.999);
pub(super) const EPSILON: f32 = 1e-8;

/// A back end's training state.
pub(super) trait Learner {
    fn step(&mut self, batch: Range<usize>, adam: AdamStep) -> Result<()>;
    /// The batches' mean losses, summed since the last call.
    fn take_loss(&mut self) -> Result<f32>;
    fn network(&mut self) -> Result<Network>;
}

/// Told the steps done and the recent mean loss.
pub(crate) type Progress<'a> = &'a (dyn Fn(usize, f32) + Sync);

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Schedule {
    pub loss: Loss,
    pub steps: usize,
    pub batch_size: usize,
    pub learning_rate: f32,
    /// Lowers the learning rate to zero along a cosine.
    pub anneal: bool,
    /// Weight decay as a term of the loss, which Adam then rescales.
    pub penalty: f32,
    /// Weight decay applied to the weights directly (Loshchilov and Hutter's AdamW).
    pub decay: f32,
    pub seed: u64,
}

impl Schedule {
    const STEPS_PER_REPORT: usize = 250;

    pub(super) fn batch_rows(&self, data: &Dataset) -> usize {
        self.batch_size.min(data.targets.len())
    }

    pub(super) fn run(&self, learner: &mut dyn Learner, data: &Dataset, progress: Progress) -> Result<Network> {
        let rows = self.batch_rows(data);
        let mut batches: Vec<_> = (0..data.targets.len() / rows).collect();
        let mut random = stream(self.seed, 0);
        let mut reported = 0;
        for step in 0..self.steps {
            let turn = step % batches.len();
            if turn == 0 {
                random.shuffle(&mut batches);
            }
            learner.step(batches[turn] * rows..(batches[turn] + 1) * rows, self.adam(step))?;
            let done = step + 1;
            if done % Self::STEPS_PER_REPORT == 0 || done == self.steps {
                let loss = learner.take_loss()? / (done - reported) as f32;
                if !loss.is_finite() {
                    refuse!("training diverged at step {done}; try a lower learning rate");
                }
                progress(done, loss);
                reported = done;
            }
        }
        learner.network()
    }

    fn adam(&self, step: usize) -> AdamStep {
        let turn = std::f32::consts::PI * step as f32 / self.steps as f32;
        let rate = self.learning_rate * if self.anneal { 0.5 + 0.5 * turn.cos() } else { 1.0 };
        let unbiased = |beta: f32| 1.0 / (1.0 - beta.powf(step as f32 + 1.0));
        AdamStep {
            step_size: rate * unbiased(BETAS.0),
            variance_scale: unbiased(BETAS.1),
            penalty: self.penalty,
            shrink: 1.0 - rate * self.decay,
        }
    }
}
