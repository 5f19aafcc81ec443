//! Training the models on synthetic columns, and judging or fine-tuning them on real ones.

mod fine_tune;
mod protocol;
mod recipe;
mod score;
mod synthetic;
mod trainer;

pub(crate) use fine_tune::FineTuning;
pub(crate) use protocol::{Design, KnownColumn, PAPER_RATES};
pub(crate) use recipe::{ModelName, Recipe};
pub(crate) use score::{Summary, quantile, ratio_error};
pub(crate) use synthetic::{Composed, Family, Generator, NULL};
pub(crate) use trainer::{generate, train};
