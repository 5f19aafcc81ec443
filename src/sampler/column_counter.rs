//! The counts of one target over the blocks that have been read.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use parking_lot::Mutex;

use super::exchange::CountedBlock;
use super::target::Target;
use crate::estimator::Estimate;
use crate::profile::{BlockCounter, KeyKind, Sample, Sharing, Signature};

pub(super) struct ColumnCounter {
    /// Its place in the request.
    pub index: usize,
    pub target: Target,
    /// Its non-null rows, where footers give them.
    pub known_rows: Option<u64>,
    counts: Mutex<Counts>,
}

struct Counts {
    counter: BlockCounter,
    /// By slot.
    blocks: BTreeMap<u64, CountedSlot>,
    memory: MemoryReservation,
}

struct CountedSlot {
    /// Its non-null rows per position. `None` if no page starts in it.
    density: Option<f64>,
    signature: Signature,
}

/// A counter, and what it came to after some round.
#[derive(Clone)]
pub(super) struct Estimated {
    pub counter: Arc<ColumnCounter>,
    pub sample: Arc<Sample>,
    pub estimate: Estimate,
}

impl ColumnCounter {
    pub fn new(
        index: usize,
        target: Target,
        kind: KeyKind,
        known_rows: Option<u64>,
        memory: MemoryReservation,
    ) -> Arc<Self> {
        let counts = Counts { counter: BlockCounter::new(kind), blocks: BTreeMap::new(), memory };
        Arc::new(Self { index, target, known_rows, counts: Mutex::new(counts) })
    }

    pub fn add(&self, CountedBlock { facts, counts: block, .. }: &CountedBlock, position: f64) -> Result<()> {
        let density = (facts.units > 0).then(|| block.rows() as f64 / facts.units as f64);
        let (slot, counts) = (CountedSlot { density, signature: Signature::of(block) }, &mut *self.counts.lock());
        counts.counter.add(block, position);
        counts.blocks.insert(facts.key.slot, slot);
        counts.memory.try_resize(counts.counter.allocated_bytes())
    }

    /// The non-null rows counted so far.
    pub fn rows(&self) -> u64 {
        self.counts.lock().counter.rows()
    }

    /// The blocks so far that held any rows, null or not.
    pub fn blocks(&self) -> usize {
        self.counts.lock().blocks.values().filter(|block| block.density.is_some()).count()
    }

    /// See [`BlockCounter::keys`].
    pub fn keys(&self) -> Vec<Vec<u64>> {
        self.counts.lock().counter.keys().collect()
    }

    pub fn signature(&self, slot: u64) -> Option<Signature> {
        self.counts.lock().blocks.get(&slot).map(|block| block.signature.clone())
    }

    /// `file_ends` are the slots at which files end.
    pub fn sharing(&self, file_ends: &[u64]) -> Sharing {
        /// Every pair of blocks is compared.
        const MOST_BLOCKS: usize = 128;
        let counts = self.counts.lock();
        let blocks = counts.blocks.iter().step_by(counts.blocks.len().div_ceil(MOST_BLOCKS).max(1));
        Sharing::of(&Vec::from_iter(
            blocks.map(|(&slot, block)| (file_ends.partition_point(|&end| end <= slot), &block.signature)),
        ))
    }

    pub fn sample(&self, population_rows: u64) -> Sample {
        let sample = self.counts.lock().counter.sample(population_rows);
        Sample { population_error: self.share_error(), ..sample }
    }

    /// See [`BlockCounter::samples_of`].
    pub fn samples_of(&self, stretches: &[(Range<f64>, u64)]) -> Vec<Sample> {
        self.counts.lock().counter.samples_of(stretches)
    }

    /// The relative standard error of the share of rows that count. Blocks come one to a stratum,
    /// so the differences between neighbours measure it.
    pub fn share_error(&self) -> f64 {
        if self.known_rows.is_some() {
            return 0.0;
        }
        let densities = Vec::from_iter(self.counts.lock().blocks.values().filter_map(|block| block.density));
        let squares: f64 = densities.windows(2).map(|pair| (pair[1] - pair[0]).powi(2)).sum();
        let total: f64 = densities.iter().sum();
        if total > 0.0 { (squares / 2.0).sqrt() / total } else { 0.0 }
    }
}
