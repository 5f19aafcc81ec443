//! What the blocks that have been read show of one target in one group.

use std::collections::BTreeMap;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;

use crate::profile::{BlockCounter, BlockCounts, BlockSummary, KeyKind, Sharing, Signature};

/// What a block shows apart from a target's values.
#[derive(Debug, Clone, Copy)]
pub(super) struct BlockFacts {
    /// The positions that were read.
    pub units: u64,
    /// The group's rows in it, null or not.
    pub rows: u64,
    /// The runs of one value among all of its rows, filtered or not. 0 if they were not counted.
    pub unfiltered_runs: u64,
}

pub(super) struct SeenBlock {
    pub facts: BlockFacts,
    pub summary: BlockSummary,
    pub signature: Signature,
    /// False for a probe, which is no part of the sample.
    pub is_sampled: bool,
}

pub(super) struct Counts {
    /// The values of the sampled blocks.
    pub counter: BlockCounter,
    pub blocks: BTreeMap<u64, SeenBlock>,
    memory: MemoryReservation,
}

impl Counts {
    pub fn new(kind: KeyKind, memory: MemoryReservation) -> Self {
        Self { counter: BlockCounter::new(kind), blocks: BTreeMap::new(), memory }
    }

    /// A block of the sample has a `position` in the table, from 0 to 1.
    pub fn add(&mut self, block: u64, seen: SeenBlock, counts: &BlockCounts, position: f64) -> Result<()> {
        if seen.is_sampled {
            self.counter.add(counts, position);
        }
        self.blocks.insert(block, seen);
        self.memory.try_grow(self.counter.allocated_bytes().saturating_sub(self.memory.size()))
    }

    /// Sets memory aside for as many values again, unless that takes more than `spare` bytes.
    pub fn reserve_for_doubling(&self, spare: usize) -> bool {
        let more = (3 * self.counter.allocated_bytes()).saturating_sub(self.memory.size());
        more <= spare && self.memory.try_grow(more).is_ok()
    }

    /// The sampled blocks in order, but for those in which no page starts.
    pub fn sampled(&self) -> impl Iterator<Item = (u64, &SeenBlock)> + Clone {
        self.blocks
            .iter()
            .filter(|(_, seen)| seen.is_sampled && seen.facts.units > 0)
            .map(|(&block, seen)| (block, seen))
    }

    pub fn sum(&self, of: impl Fn(&SeenBlock) -> u64) -> u64 {
        self.sampled().map(|(_, seen)| of(seen)).sum()
    }

    /// The relative standard error of the non-null rows for each `unit`. Blocks come one to a stratum,
    /// so the differences between neighbours measure it.
    pub fn density_error(&self, unit: impl Fn(&SeenBlock) -> u64) -> f64 {
        let rows = self.sum(|seen| seen.summary.rows) as f64;
        let density = rows / self.sum(&unit).max(1) as f64;
        let residual = |(_, seen): (u64, &SeenBlock)| seen.summary.rows as f64 - density * unit(seen) as f64;
        let residuals: Vec<_> = self.sampled().map(residual).collect();
        let squares: f64 = residuals.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
        (squares / 2.0).sqrt() / rows.max(1.0)
    }

    /// `file_ends` are the blocks at which files end.
    pub fn sharing(&self, file_ends: &[u64]) -> Sharing {
        /// Every pair of blocks is compared.
        const MAX_COMPARED_BLOCKS: usize = 128;
        let blocks = self.sampled().step_by(self.blocks.len().div_ceil(MAX_COMPARED_BLOCKS).max(1));
        let blocks = blocks.map(|(block, seen)| (file_ends.partition_point(|&end| end <= block), &seen.signature));
        Sharing::of(&blocks.collect::<Vec<_>>())
    }
}
