//! The counts of one target over the blocks that have been read.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use parking_lot::Mutex;

use super::exchange::CountedBlock;
use super::target::Target;
use crate::profile::{BlockCounter, KeyKind, Sample};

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
    /// Each block's first position, and its non-null rows per position.
    densities: Vec<(u64, f64)>,
    memory: MemoryReservation,
}

impl ColumnCounter {
    pub fn new(
        index: usize,
        target: Target,
        kind: KeyKind,
        known_rows: Option<u64>,
        memory: MemoryReservation,
    ) -> Arc<Self> {
        let counts = Counts { counter: BlockCounter::new(kind), densities: Vec::new(), memory };
        Arc::new(Self { index, target, known_rows, counts: Mutex::new(counts) })
    }

    pub fn add(&self, CountedBlock { facts, counts: block, .. }: &CountedBlock, position: f64) -> Result<()> {
        let counts = &mut *self.counts.lock();
        counts.counter.add(block, position);
        counts.densities.push((facts.start, block.rows() as f64 / facts.units.max(1) as f64));
        counts.memory.try_resize(counts.counter.allocated_bytes())
    }

    /// The non-null rows counted so far.
    pub fn rows(&self) -> u64 {
        self.counts.lock().counter.rows()
    }

    pub fn sample(&self, population_rows: u64) -> Sample {
        let sample = self.counts.lock().counter.sample(population_rows);
        Sample { population_error: self.share_error(), ..sample }
    }

    /// The relative standard error of the share of rows that count. Blocks come one to a stratum,
    /// so the differences between neighbours measure it.
    pub fn share_error(&self) -> f64 {
        if self.known_rows.is_some() {
            return 0.0;
        }
        let densities = &mut self.counts.lock().densities;
        densities.sort_unstable_by_key(|density| density.0);
        let squares: f64 = densities.windows(2).map(|pair| (pair[1].1 - pair[0].1).powi(2)).sum();
        let total: f64 = densities.iter().map(|density| density.1).sum();
        if total > 0.0 { (squares / 2.0).sqrt() / total } else { 0.0 }
    }
}
