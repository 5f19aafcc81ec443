//! Everything that an estimator is told about a column.

use super::blocks::{Arrangement, BlockSummary, BlockTally};
use super::frequency::Profile;
use super::span::{KeyKind, span};
use crate::error::{Result, refuse};

/// What was seen of one column, ready for an [`Estimator`](crate::Estimator).
///
/// `population_rows` is always the number of non-null rows in the whole column.
#[derive(Debug, Clone, PartialEq)]
pub struct Sample {
    /// `N`.
    pub(crate) population_rows: u64,
    /// `n`.
    pub(crate) rows: u64,
    pub(crate) by_row: Profile,
    /// Present when the rows came in blocks.
    pub(crate) arrangement: Option<Arrangement>,
    /// See [`super::span`].
    pub(crate) span: Option<f64>,
    /// The least and the greatest sampled integer.
    pub(crate) extremes: Option<(i64, i64)>,
    /// A limit on the NDV from outside the sample, such as a footer's range.
    pub(crate) ceiling: u64,
    /// The relative standard error of `population_rows`, where that is itself an estimate.
    pub(crate) population_error: f64,
}

impl Sample {
    /// A uniform row sample, given as pairs `(j, f_j)`: `f_j` values were seen exactly `j` times.
    ///
    /// # Errors
    ///
    /// If the profile holds more rows than the population, or none of a population that has some.
    pub fn from_profile(profile: impl IntoIterator<Item = (u64, u64)>, population_rows: u64) -> Result<Self> {
        let pairs: Vec<_> = profile.into_iter().collect();
        if pairs.iter().any(|&(times, values)| times == 0 && values > 0) {
            refuse!("a profile cannot count values that were seen 0 times");
        }
        Self::of_rows(Profile::new(pairs), population_rows).checked(population_rows)
    }

    pub(crate) fn of_rows(by_row: Profile, population_rows: u64) -> Self {
        Self {
            population_rows: population_rows.max(by_row.total()),
            rows: by_row.total(),
            by_row,
            arrangement: None,
            span: None,
            extremes: None,
            ceiling: u64::MAX,
            population_error: 0.0,
        }
    }

    /// A uniform row sample, given as the keys of its rows.
    pub(crate) fn of_keys(kind: KeyKind, mut keys: Vec<u64>, population_rows: u64) -> Self {
        keys.sort_unstable();
        let values = || keys.chunk_by(|a, b| a == b);
        let profile = Profile::of_counts(values().map(|rows| rows.len() as u64));
        Self { span: span(kind, values().map(|rows| rows[0])), ..Self::of_rows(profile, population_rows) }
    }

    pub(crate) fn of_blocks(tally: BlockTally, blocks: Vec<BlockSummary>, population_rows: u64) -> Self {
        let (by_row, arrangement) = tally.finish(blocks);
        let rows = arrangement.blocks.iter().map(|block| block.rows).sum::<u64>().max(by_row.total());
        Self { rows, arrangement: Some(arrangement), ..Self::of_rows(by_row, population_rows.max(rows)) }
    }

    /// Refuses a sample that a population of the `claimed` size cannot have given.
    pub(crate) fn checked(self, claimed: u64) -> Result<Self> {
        if self.rows == u64::MAX {
            refuse!("the sample holds more rows than 64 bits can count");
        }
        if self.rows > claimed {
            refuse!("the sample holds {} rows, more than the population's {claimed}", self.rows);
        }
        if self.rows == 0 && claimed > 0 {
            refuse!("the sample is empty, so it says nothing of the population's {claimed} rows");
        }
        Ok(self)
    }

    /// `d`.
    pub(crate) fn distinct(&self) -> u64 {
        self.by_row.distinct()
    }

    /// The NDV if every unseen row held a new value: `d + N - n`.
    pub(crate) fn most_possible(&self) -> u64 {
        self.distinct() + (self.population_rows - self.rows)
    }

    /// The share of its sightings of a value, one for each block, that are the only one.
    pub(crate) fn singleton_share(&self) -> f64 {
        let profile = self.as_uniform().0;
        profile.values_seen(1) as f64 / profile.total().max(1) as f64
    }

    /// Whether blocks share values and yet hardly repeat their own, as those of shuffled snapshots of a
    /// key do. Draws from one pool would repeat as often within a block as between two.
    pub(crate) fn repeats_only_between_blocks(&self) -> bool {
        self.arrangement.as_ref().is_some_and(|Arrangement { by_block, blocks, .. }| {
            let (within, between) = (self.rows - by_block.total(), by_block.total() - by_block.distinct());
            between >= 20 * blocks.len() as u64 && 10 * within * blocks.len() as u64 <= between
        })
    }

    /// Whether most values keep to under a third of the blocks, as they would to one file of many.
    pub(crate) fn is_confined_to_few_blocks(&self) -> bool {
        let blocks = self.arrangement.as_ref().map_or(0, |arrangement| arrangement.blocks.len() as u64);
        3 * self.as_uniform().0.total() < blocks * self.distinct()
    }

    /// How much room it leaves for unseen values, from 0 to 1: the logarithm of how far the NDV would
    /// grow if Good and Turing's share of unseen rows each held a new value.
    pub(crate) fn room(&self) -> f64 {
        let profile = self.as_uniform().0;
        let unseen = (profile.values_seen(1) as f64 + 1.0) * (1.0 / self.rate() - 1.0);
        (unseen / profile.distinct() as f64).ln_1p().clamp(1e-6, 1.0)
    }

    /// `r = n / N`.
    pub(crate) fn rate(&self) -> f64 {
        self.rows as f64 / self.population_rows as f64
    }

    /// The profile that best passes for a uniform sample, and the size of the population it is from.
    pub(crate) fn as_uniform(&self) -> (&Profile, f64) {
        match &self.arrangement {
            Some(Arrangement { by_block, .. }) => (by_block, by_block.total() as f64 / self.rate()),
            None => (&self.by_row, self.population_rows as f64),
        }
    }
}
