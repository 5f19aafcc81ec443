//! Merging the blocks of one column.
//!
//! One large hash table would miss the cache on every value. So each block's values are sorted into
//! many shards by their hash, and each shard, which fits the cache, is merged on its own. Fresh memory
//! costs more than merging does, so the result is kept only once the blocks are many.

use std::ops::Range;

use super::blocks::{BlockCounts, BlockSummary, BlockTally, BlockValue, Sightings};
use super::merge::Merger;
use super::sample::Sample;
use super::span::{Grid, KeyKind};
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
const SHARDS: usize = 1 << SHARD_BITS;
const FIRST_MERGE: usize = 1 << 21;

fn shard_of(key: u64) -> u8 {
    (mix(key) >> (u64::BITS - SHARD_BITS)) as u8
}

#[derive(Debug, Clone, Copy, Default)]
#[repr(Rust, packed(4))]
struct Sighting {
    key: u64,
    rows: u32,
}

/// One block's values, in the order of their shards.
#[derive(Debug)]
struct ShardedBlock {
    values: Vec<Sighting>,
    /// Where each shard starts, and then the end.
    starts: [u32; SHARDS + 1],
    /// Its position, in 256ths.
    at: u8,
}

impl ShardedBlock {
    fn new(block: &BlockCounts, at: u8) -> Self {
        let shards: Vec<_> = block.values.iter().map(|value| shard_of(value.key)).collect();
        let mut starts = [0; SHARDS + 1];
        shards.iter().for_each(|&shard| starts[usize::from(shard) + 1] += 1);
        (0..SHARDS).for_each(|shard| starts[shard + 1] += starts[shard]);
        let mut next = starts;
        let mut values = vec![Sighting::default(); shards.len()];
        for (&BlockValue { key, rows, .. }, shard) in block.values.iter().zip(shards) {
            let place = &mut next[usize::from(shard)];
            values[*place as usize] = Sighting { key, rows };
            *place += 1;
        }
        Self { values, starts, at }
    }

    fn shard(&self, shard: usize) -> impl Iterator<Item = SampledValue> {
        let values = &self.values[self.starts[shard] as usize..self.starts[shard + 1] as usize];
        values.iter().map(|&Sighting { key, rows }| SampledValue {
            key,
            rows,
            blocks: 1,
            first: self.at,
            last: self.at,
        })
    }
}

/// The order in which blocks arrive does not matter.
#[derive(Debug)]
pub(crate) struct BlockCounter {
    kind: KeyKind,
    /// By shard, the values of all but the `recent` blocks. It is empty until there are some.
    merged: Vec<Vec<SampledValue>>,
    recent: Vec<ShardedBlock>,
    /// Each with its position, in 256ths.
    blocks: Vec<(u8, BlockSummary)>,
    merged_values: usize,
    recent_values: usize,
}

impl BlockCounter {
    pub fn new(kind: KeyKind) -> Self {
        Self { kind, merged: Vec::new(), recent: Vec::new(), blocks: Vec::new(), merged_values: 0, recent_values: 0 }
    }

    /// Adds a block that lies at `position`, from 0 at the table's start to 1 at its end.
    pub fn add(&mut self, block: &BlockCounts, position: f64) {
        let at = (position * 256.0) as u8;
        self.blocks.push((at, block.summary));
        self.recent.push(ShardedBlock::new(block, at));
        self.recent_values += block.values.len();
        if self.recent_values > self.merged_values.max(FIRST_MERGE) {
            let mut merger = Merger::default();
            self.merged.resize(SHARDS, Vec::new());
            for shard in 0..SHARDS {
                self.merged[shard] = self.merge(shard, &mut merger);
                self.merged[shard].shrink_to_fit();
            }
            self.recent.clear();
            self.recent_values = 0;
            self.merged_values = self.merged.iter().map(Vec::len).sum();
        }
    }

    fn merge(&self, shard: usize, merger: &mut Merger) -> Vec<SampledValue> {
        let merged = self.merged.get(shard).map_or(&[][..], Vec::as_slice);
        let recent: u32 = self.recent.iter().map(|block| block.starts[shard + 1] - block.starts[shard]).sum();
        let mut values = Vec::with_capacity(merged.len() + recent as usize);
        values.extend(merged);
        self.recent.iter().for_each(|block| values.extend(block.shard(shard)));
        let distinct = merger.merge(&mut values, |value| mix(value.key), SampledValue::absorb);
        values.truncate(distinct);
        values
    }

    /// Each value once, a shard at a time.
    fn shards(&self) -> impl Iterator<Item = Vec<SampledValue>> {
        let mut merger = Merger::default();
        (0..SHARDS).map(move |shard| self.merge(shard, &mut merger))
    }

    /// Non-null rows in the blocks so far.
    pub fn rows(&self) -> u64 {
        self.blocks.iter().map(|block| block.1.rows).sum()
    }

    pub fn allocated_bytes(&self) -> usize {
        self.merged_values * size_of::<SampledValue>()
            + self.recent_values * size_of::<Sighting>()
            + self.recent.capacity() * size_of::<ShardedBlock>()
            + self.blocks.capacity() * size_of::<(u8, BlockSummary)>()
    }

    /// The values so far, each once, in lists that hold different values.
    pub fn keys(&self) -> impl Iterator<Item = Vec<u64>> {
        self.shards().map(|shard| shard.iter().map(|value| value.key).collect())
    }

    /// A sample for each of `stretches`, which ascend: where in the table it lies, and its non-null
    /// rows. A value belongs to the stretch that it was first seen in.
    pub fn samples_of(&self, stretches: &[(Range<f64>, u64)]) -> Vec<Sample> {
        let stretch_of: [usize; 256] = std::array::from_fn(|at| {
            stretches.partition_point(|stretch| (stretch.0.start * 256.0) as usize <= at).max(1) - 1
        });
        let mut blocks = vec![Vec::new(); stretches.len()];
        self.blocks.iter().for_each(|&(at, block)| blocks[stretch_of[usize::from(at)]].push(block));
        let mut tallies = Vec::from_iter(blocks.iter().map(|blocks| BlockTally::new(blocks.len())));
        for value in self.shards().flatten() {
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
    pub fn sample(&self, population_rows: u64) -> Sample {
        let (tally, grid) = self.tally(0..SHARDS);
        let sample = Sample::of_blocks(tally, self.blocks.iter().map(|block| block.1).collect(), population_rows);
        Sample { span: grid.span(), extremes: grid.extremes(), ..sample }
    }

    fn tally(&self, shards: Range<usize>) -> (BlockTally, Grid) {
        const MAX_VALUES_FOR_A_THREAD: usize = 1 << 17;
        if shards.len() > 1
            && (self.merged_values + self.recent_values) / SHARDS * shards.len() > MAX_VALUES_FOR_A_THREAD
        {
            let middle = shards.start + shards.len() / 2;
            let (front, back) = rayon::join(|| self.tally(shards.start..middle), || self.tally(middle..shards.end));
            return (front.0.merged(back.0), front.1.merged(back.1));
        }
        let mut merger = Merger::default();
        let mut tally = BlockTally::new(self.blocks.len());
        let mut grid = Grid::new(self.kind);
        for shard in shards.map(|shard| self.merge(shard, &mut merger)) {
            // Most values of a large sample are in one row, and counting those alike would wait for each sum.
            let mut lone_values = 0;
            for value in &shard {
                if value.rows == 1 && value.blocks == 1 {
                    lone_values += 1;
                } else {
                    let reach = f64::from(value.last - value.first) / 256.0;
                    tally.add(Sightings { rows: value.rows.into(), blocks: value.blocks.into(), reach }, 1);
                }
            }
            tally.add(Sightings { rows: 1, blocks: 1, reach: 0.0 }, lone_values);
            grid.extend(shard.iter().map(|value| value.key));
        }
        (tally, grid)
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
