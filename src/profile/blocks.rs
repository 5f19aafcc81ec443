//! Counting a block, which is a run of neighbouring rows such as a Parquet page, and describing how
//! values lie across blocks.

use super::frequency::{Profile, ProfileBuilder};
use super::merge::Merger;
use super::vectors::sum_each;
use crate::random::mix;

/// What a block shows apart from its values.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BlockSummary {
    /// Non-null rows.
    pub rows: u64,
    pub distinct: u64,
    /// Stretches of equal values. Zero when only the block's set of values is known.
    pub runs: u64,
    /// Distinct values summed over the block's halves, its quarters and its sixteenths.
    pub in_parts: [u64; 3],
}

/// The halves, quarters and sixteenths of a block that hold a value, from a bit for each sixteenth.
#[inline]
fn parts_holding(sixteenths: u16) -> [u32; 3] {
    let pairs = sixteenths | (sixteenths >> 1);
    let quarters = (pairs | (pairs >> 2)) & 0x1111;
    let halves = (quarters | (quarters >> 4)) & 0x0101;
    [halves.count_ones(), quarters.count_ones(), sixteenths.count_ones()]
}

#[cfg(feature = "cli")]
impl BlockSummary {
    /// Counts `values` values that occur in the sixteenths of the block marked in `sixteenths`.
    #[inline]
    pub fn add_values(&mut self, sixteenths: u16, values: u64) {
        self.distinct += values;
        for (sum, parts) in self.in_parts.iter_mut().zip(parts_holding(sixteenths)) {
            *sum += u64::from(parts) * values;
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct BlockValue {
    pub key: u64,
    pub rows: u32,
    sixteenths: u16,
}

/// The values of one block, counted.
#[derive(Debug)]
pub(crate) struct BlockCounts {
    pub(super) values: Vec<BlockValue>,
    pub(super) summary: BlockSummary,
}

impl BlockCounts {
    /// From the keys of the block's non-null rows, in row order.
    pub fn of_rows(keys: &[u64]) -> Self {
        let (mut values, mut summary) = (Vec::new(), BlockSummary { rows: keys.len() as u64, ..Default::default() });
        for part in 0..16 {
            let start = (part * keys.len()).div_ceil(16);
            let runs = keys[start..((part + 1) * keys.len()).div_ceil(16)].chunk_by(|a, b| a == b);
            values.extend(runs.map(|run| BlockValue { key: run[0], rows: run.len() as u32, sixteenths: 1 << part }));
        }
        summary.runs = values.chunk_by(|a, b| a.key == b.key).count() as u64;
        let absorb = |known: &mut BlockValue, run: &BlockValue| {
            let is_same = known.key == run.key;
            if is_same {
                (known.rows, known.sixteenths) =
                    (known.rows.saturating_add(run.rows), known.sixteenths | run.sixteenths);
            }
            is_same
        };
        let distinct = Merger::default().merge(&mut values, |value| mix(value.key), absorb);
        values.truncate(distinct);
        (summary.distinct, summary.in_parts) =
            (distinct as u64, sum_each(&values, |value| parts_holding(value.sixteenths)));
        Self { values, summary }
    }

    /// From the values of `rows` non-null rows whose order and counts are unknown.
    pub fn of_set(keys: &[u64], rows: u64) -> Self {
        let values: Vec<_> = keys.iter().map(|&key| BlockValue { key, rows: 1, sixteenths: 0 }).collect();
        Self { summary: BlockSummary { rows, distinct: values.len() as u64, ..Default::default() }, values }
    }

    /// Appends the block as [`Self::from_words`] reads it.
    pub fn write_words(&self, words: &mut Vec<u64>) {
        let BlockSummary { rows, distinct, runs, in_parts } = self.summary;
        words.extend([rows, distinct, runs].into_iter().chain(in_parts));
        words.extend(
            self.values.iter().flat_map(|value| [value.key, u64::from(value.rows) << 16 | u64::from(value.sixteenths)]),
        );
    }

    pub fn from_words(words: &[u64]) -> Option<Self> {
        let (&[rows, distinct, runs, in_parts @ ..], values) = words.split_first_chunk::<6>()?;
        let values = values.as_chunks().0.iter().map(|&[key, rest]| BlockValue {
            key,
            rows: (rest >> 16) as u32,
            sixteenths: rest as u16,
        });
        Some(Self { values: values.collect(), summary: BlockSummary { rows, distinct, runs, in_parts } })
    }

    /// Its values, in the order in which a set listed them.
    pub fn keys(&self) -> impl Iterator<Item = u64> {
        self.values.iter().map(|value| value.key)
    }

    pub fn summary(&self) -> BlockSummary {
        self.summary
    }
}

/// Where in the sample one value was seen.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Sightings {
    pub rows: u64,
    pub blocks: u64,
    /// The distance between its first and last block, as a share of the table.
    pub reach: f64,
}

/// How the values of a block sample are arranged.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Arrangement {
    /// Values by the number of blocks that hold them (Chaudhuri, Das and Srivastava, 2004).
    pub by_block: Profile,
    pub blocks: Vec<BlockSummary>,
    /// Rows whose value is in one block only.
    pub lone_rows: u64,
    /// For values in two blocks and in more: their reaches summed, each as a multiple of what a
    /// shuffled column gives.
    pub reach: [f64; 2],
    /// Values whose blocks, two or more, are next to each other in the sample.
    pub adjacent: u64,
}

impl Arrangement {
    /// How much the blocks differ in their values for each row, as the deviation of the logarithms.
    pub fn unevenness(&self) -> f64 {
        let count = self.blocks.len() as f64;
        let per_block = self.blocks.iter().map(|block| (block.distinct as f64 / block.rows as f64).ln());
        let mean = per_block.clone().sum::<f64>() / count;
        (per_block.map(|log| (log - mean).powi(2)).sum::<f64>() / count).sqrt()
    }
}

/// Builds the profiles of a block sample from each value's sightings. Real and synthetic columns share it.
#[derive(Default)]
pub(crate) struct BlockTally {
    by_row: ProfileBuilder,
    by_block: ProfileBuilder,
    block_count: f64,
    lone_rows: u64,
    reach: [f64; 2],
    adjacent: u64,
}

impl BlockTally {
    pub fn new(block_count: usize) -> Self {
        Self { block_count: block_count as f64, ..Default::default() }
    }

    /// Counts `values` values that were all seen alike.
    #[inline]
    pub fn add(&mut self, seen: Sightings, values: u64) {
        self.by_row.add(seen.rows, values);
        self.by_block.add(seen.blocks, values);
        if seen.blocks == 1 {
            self.lone_rows += seen.rows * values;
        } else {
            let blocks = seen.blocks as f64;
            // Whole 1024ths add up exactly, so the sum is the same in any order.
            let relative = (1024.0 * seen.reach * (blocks + 1.0) / (blocks - 1.0)) as u64;
            self.reach[usize::from(seen.blocks > 2)] += (values * relative) as f64 / 1024.0;
            self.adjacent += values * u64::from(seen.reach * self.block_count < blocks);
        }
    }

    /// With the tally of other values of the same blocks.
    pub(super) fn merged(self, other: Self) -> Self {
        Self {
            by_row: self.by_row.merged(other.by_row),
            by_block: self.by_block.merged(other.by_block),
            block_count: self.block_count,
            lone_rows: self.lone_rows + other.lone_rows,
            reach: [0, 1].map(|kind| self.reach[kind] + other.reach[kind]),
            adjacent: self.adjacent + other.adjacent,
        }
    }

    /// The profile by row, and the rest.
    pub(super) fn finish(self, mut blocks: Vec<BlockSummary>) -> (Profile, Arrangement) {
        blocks.retain(|block| block.rows > 0);
        blocks.sort_unstable();
        let arrangement = Arrangement {
            by_block: self.by_block.finish(),
            blocks,
            lone_rows: self.lone_rows,
            reach: self.reach,
            adjacent: self.adjacent,
        };
        (self.by_row.finish(), arrangement)
    }
}
