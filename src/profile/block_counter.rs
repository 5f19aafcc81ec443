//! Merging the blocks of one column.
//!
//! One large hash table would miss the cache on every value. So values are appended to one of
//! many shards by their hash, and each shard, which fits the cache, is merged on its own.

use std::ops::Range;

use super::blocks::{BlockCounts, BlockSummary, BlockTally, BlockValue, Sightings};
use super::merge::Merger;
use super::sample::Sample;
use super::span::{KeyKind, extremes, span};
use crate::random::mix;

#[derive(Debug, Clone, Copy)]
struct SampledValue {
    key: u64,
    rows: u32,
    blocks: u16,
    /// The positions of its first and last block, in 256ths of the table.
    first: u8,
    last: u8,
}

impl SampledValue {
    fn absorb(&mut self, other: &Self) -> bool {
        let is_same = self.key == other.key;
        if is_same {
            (self.rows, self.blocks) = (self.rows.saturating_add(other.rows), self.blocks.saturating_add(other.blocks));
            (self.first, self.last) = (self.first.min(other.first), self.last.max(other.last));
        }
        is_same
    }
}

const SHARD_BITS: u32 = 6;
const FIRST_MERGE: usize = 1 << 19;

/// The order in which blocks arrive does not matter.
#[derive(Debug)]
pub(crate) struct BlockCounter {
    kind: KeyKind,
    shards: Vec<Vec<SampledValue>>,
    /// The values in the shards when they were last merged, and those added since.
    merged: usize,
    added: usize,
    /// Each with its position, in 256ths.
    blocks: Vec<(u8, BlockSummary)>,
}

impl BlockCounter {
    pub fn new(kind: KeyKind) -> Self {
        Self { kind, shards: vec![Vec::new(); 1 << SHARD_BITS], merged: 0, added: 0, blocks: Vec::new() }
    }

    /// Adds a block that lies at `position`, from 0 at the table's start to 1 at its end.
    pub fn add(&mut self, block: &BlockCounts, position: f64) {
        let at = (position * 256.0) as u8;
        for &BlockValue { key, rows, .. } in &block.values {
            self.shards[(mix(key) >> (u64::BITS - SHARD_BITS)) as usize].push(SampledValue {
                key,
                rows,
                blocks: 1,
                first: at,
                last: at,
            });
        }
        self.blocks.push((at, block.summary));
        self.added += block.values.len();
        if self.added > self.merged.max(FIRST_MERGE) {
            self.merge();
        }
    }

    fn merge(&mut self) {
        let mut merger = Merger::default();
        for shard in self.shards.iter_mut().filter(|_| self.added > 0) {
            let distinct = merger.merge(shard, |value| mix(value.key), SampledValue::absorb);
            shard.truncate(distinct);
        }
        (self.merged, self.added) = (self.shards.iter().map(Vec::len).sum(), 0);
    }

    /// Non-null rows in the blocks so far.
    pub fn rows(&self) -> u64 {
        self.blocks.iter().map(|block| block.1.rows).sum()
    }

    pub fn allocated_bytes(&self) -> usize {
        self.shards.iter().map(Vec::capacity).sum::<usize>() * size_of::<SampledValue>()
            + self.blocks.capacity() * size_of::<(u8, BlockSummary)>()
    }

    /// The values so far, each once, in lists that hold different values.
    pub fn keys(&mut self) -> impl Iterator<Item = Vec<u64>> {
        self.merge();
        self.shards.iter().map(|shard| shard.iter().map(|value| value.key).collect())
    }

    /// A sample for each of `stretches`, which ascend: where in the table it lies, and its non-null
    /// rows. A value belongs to the stretch that it was first seen in.
    pub fn samples_of(&mut self, stretches: &[(Range<f64>, u64)]) -> Vec<Sample> {
        self.merge();
        let stretch_of: [usize; 256] = std::array::from_fn(|at| {
            stretches.partition_point(|stretch| (stretch.0.start * 256.0) as usize <= at).max(1) - 1
        });
        let mut blocks = vec![Vec::new(); stretches.len()];
        self.blocks.iter().for_each(|&(at, block)| blocks[stretch_of[usize::from(at)]].push(block));
        let mut tallies = Vec::from_iter(blocks.iter().map(|blocks| BlockTally::new(blocks.len())));
        for value in self.shards.iter().flatten() {
            let stretch = stretch_of[usize::from(value.first)];
            let reach =
                f64::from(value.last - value.first) / 256.0 / (stretches[stretch].0.end - stretches[stretch].0.start);
            let blocks = u64::from(value.blocks).min(blocks[stretch].len() as u64);
            tallies[stretch].add(Sightings { rows: value.rows.into(), blocks, reach: reach.min(1.0) }, 1);
        }
        let sample = |((tally, blocks), stretch): (_, &(Range<f64>, u64))| Sample::of_blocks(tally, blocks, stretch.1);
        tallies.into_iter().zip(blocks).zip(stretches).map(sample).collect()
    }

    /// The blocks so far, as a sample of `population_rows` non-null rows.
    pub fn sample(&mut self, population_rows: u64) -> Sample {
        self.merge();
        let mut tally = BlockTally::new(self.blocks.len());
        for value in self.shards.iter().flatten() {
            let reach = f64::from(value.last - value.first) / 256.0;
            tally.add(Sightings { rows: value.rows.into(), blocks: value.blocks.into(), reach }, 1);
        }
        let keys = || self.shards.iter().flatten().map(|value| value.key);
        let sample = Sample::of_blocks(tally, self.blocks.iter().map(|block| block.1).collect(), population_rows);
        Sample { span: span(self.kind, keys()), extremes: extremes(self.kind, keys()), ..sample }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_counts_once_for_each_block_that_holds_it() {
        let mut counter = BlockCounter::new(KeyKind::Integer);
        counter.add(&BlockCounts::of_rows(&[1, 1, 2, 1]), 0.0);
        counter.add(&BlockCounts::of_rows(&[2, 9, 9, 9]), 0.5);
        let sample = counter.sample(100);
        let arrangement = sample.arrangement.as_ref().unwrap();
        assert_eq!(sample.by_row.entries(), [(2, 1), (3, 2)]);
        assert_eq!(arrangement.by_block.entries(), [(1, 2), (2, 1)]);
        assert_eq!(arrangement.blocks[0], BlockSummary { rows: 4, distinct: 2, runs: 2, in_parts: [3, 4, 4] });
        assert_eq!(arrangement.blocks[1], BlockSummary { rows: 4, distinct: 2, runs: 3, in_parts: [3, 4, 4] });
        assert_eq!((arrangement.lone_rows, sample.span), (6, Some(9.0)));
    }
}
