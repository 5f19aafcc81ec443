//! The choices that the planner makes, and what DataFusion's physical rules need to know of them.
//!
//! Estimates decide whether a choice pays, and never whether it is allowed: any estimate must give
//! the same rows. The tests hold the planner to that by replacing estimates and thresholds with
//! random ones. `docs/architecture.md` lists each choice with the conditions that allow it.

use std::any::Any;
use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::common::{Result, config_err};
use datafusion::config::{ConfigEntry, ConfigExtension, ConfigOptions, ExtensionOptions};
use parking_lot::Mutex;

use crate::random::{Draws, Random, stream};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Choice {
    /// Joins are made in another order than the written one.
    Order,
    /// A table gets the filter that an `OR` over several tables implies for it.
    ImpliedFilter,
    /// A scan reports our row count and NDVs.
    PublishedStatistics,
    /// A join's right side is the one to build.
    BuildSide,
    /// All partitions share one hash table.
    SharedBuild,
    /// A Parquet scan filters inside the decoder.
    DecoderFilter,
    /// A join sends its dynamic filter down.
    JoinFilter,
    /// A top-K sort does.
    TopKFilter,
    /// `min` and `max` do.
    MinMaxFilter,
    /// A dynamic filter on a join's key goes to the other side of that join too.
    EqualKeyFilter,
    /// An order or a constant that a join would wrongly claim is hidden.
    HiddenOrder,
    /// Rows are merged by a partial aggregate before they are joined.
    EarlyAggregate,
}

impl Choice {
    const ALL: [Self; 12] = [
        Self::Order,
        Self::ImpliedFilter,
        Self::PublishedStatistics,
        Self::BuildSide,
        Self::SharedBuild,
        Self::DecoderFilter,
        Self::JoinFilter,
        Self::TopKFilter,
        Self::MinMaxFilter,
        Self::EqualKeyFilter,
        Self::HiddenOrder,
        Self::EarlyAggregate,
    ];
}

/// A configuration extension without settings. It is no part of the library's interface.
#[derive(Debug, Clone, Default)]
pub struct Choices {
    /// Whether the statement that is being planned may get another plan than stock DataFusion's.
    pub(crate) is_plan_changed: bool,
    trial: Option<Arc<Mutex<Trial>>>,
}

#[derive(Debug)]
struct Trial {
    random: Random,
    /// How often each choice was declined, and how often taken.
    tally: BTreeMap<Choice, [u64; 2]>,
}

impl Choices {
    /// Choices that follow `seed` instead of the estimates.
    pub fn random(seed: u64) -> Self {
        let trial = Trial { random: stream(seed, 0), tally: Choice::ALL.map(|choice| (choice, [0; 2])).into() };
        Self { is_plan_changed: false, trial: Some(Arc::new(Mutex::new(trial))) }
    }

    /// How often each random choice has been declined, and how often taken.
    pub fn tally(&self) -> Vec<(String, [u64; 2])> {
        let Some(trial) = &self.trial else { return Vec::new() };
        trial.lock().tally.iter().map(|(choice, counts)| (format!("{choice:?}"), *counts)).collect()
    }

    pub(crate) fn of(config: &ConfigOptions) -> Self {
        config.extensions.get::<Self>().cloned().unwrap_or_default()
    }

    pub(crate) fn mark_plan_changed(config: &mut ConfigOptions) {
        let marked = Self { is_plan_changed: true, ..Self::of(config) };
        config.extensions.insert(marked);
    }

    /// Whether to take a choice that is allowed, and that `pays` by the estimates.
    pub(crate) fn decide(&self, choice: Choice, pays: bool) -> bool {
        self.record(choice, self.draw(|random| random.chance(0.5)).unwrap_or(pays))
    }

    /// Counts a choice that follows from the plan, and returns `is_taken`.
    pub(crate) fn record(&self, choice: Choice, is_taken: bool) -> bool {
        if let Some(trial) = &self.trial {
            trial.lock().tally.entry(choice).or_default()[usize::from(is_taken)] += 1;
        }
        is_taken
    }

    /// A value to use in place of an estimate, if the choices are random.
    pub(crate) fn draw<T>(&self, draw: impl FnOnce(&mut Random) -> T) -> Option<T> {
        self.trial.as_ref().map(|trial| draw(&mut trial.lock().random))
    }
}

/// From none to a hundred million, with each order of magnitude as likely as the next.
pub(crate) fn random_rows(random: &mut Random) -> f64 {
    random.log_uniform(0.1, 1e8).floor()
}

impl ConfigExtension for Choices {
    const PREFIX: &'static str = "ndv_choices";
}

impl ExtensionOptions for Choices {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn as_any_mut(&mut self) -> &mut dyn Any {
        self
    }

    fn cloned(&self) -> Box<dyn ExtensionOptions> {
        Box::new(self.clone())
    }

    fn set(&mut self, key: &str, _: &str) -> Result<()> {
        config_err!("there is no setting {}.{key}", Self::PREFIX)
    }

    fn entries(&self) -> Vec<ConfigEntry> {
        Vec::new()
    }
}
