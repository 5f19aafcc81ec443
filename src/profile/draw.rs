//! Choosing rows of a batch at random, the same ones whichever thread the batch reaches.
//!
//! An accumulator is not told where in the table a batch lies, so the batch's own values seed the
//! draw. Equal batches must not give equal draws, or the sample would see their rows twice. So
//! all the partitions of a query count together how often each batch has come.

use std::collections::HashMap;

use datafusion::arrow::array::Array;
use parking_lot::Mutex;

use super::keys::non_null_keys;
use crate::error::Result;
use crate::random::{Draws, Random, combine, stream};

/// Rows at each end of a batch that identify it.
const PROBED_ROWS: usize = 24;
/// Beyond this many different batches, the rest share one counter.
const MOST_REMEMBERED: usize = 1 << 18;

#[derive(Debug)]
pub(crate) struct BatchSeeds {
    seed: u64,
    arrivals: Mutex<HashMap<u64, u64>>,
}

impl BatchSeeds {
    pub fn new(seed: u64) -> Self {
        Self { seed, arrivals: Mutex::default() }
    }

    pub(super) fn random_for(&self, batch: &dyn Array) -> Result<Random> {
        let probed = PROBED_ROWS.min(batch.len());
        let mut fingerprint = batch.len() as u64;
        for start in [0, batch.len() - probed] {
            fingerprint = non_null_keys(&batch.slice(start, probed))?.into_iter().fold(fingerprint, combine);
        }
        let mut arrivals = self.arrivals.lock();
        let remembered = arrivals.len() < MOST_REMEMBERED || arrivals.contains_key(&fingerprint);
        let earlier = arrivals.entry(if remembered { fingerprint } else { 0 }).or_default();
        *earlier += 1;
        Ok(stream(self.seed, combine(fingerprint, *earlier)))
    }
}

/// Draws rows without replacement, in time proportional to the rows drawn.
#[derive(Debug, Default)]
pub(super) struct Urn {
    /// `0, 1, 2, …` between draws.
    rows: Vec<u32>,
}

impl Urn {
    /// The first `count` of a random order of `0..length`. A larger count extends the same order.
    pub fn draw(&mut self, random: &mut Random, length: usize, count: usize) -> Vec<u32> {
        self.rows.extend(self.rows.len() as u32..length as u32);
        for turn in 0..count {
            self.rows.swap(turn, turn + random.below((length - turn) as u64) as usize);
        }
        let drawn = self.rows[..count].to_vec();
        for (turn, &row) in drawn.iter().enumerate() {
            (self.rows[turn], self.rows[row as usize]) = (turn as u32, row);
        }
        drawn
    }

    pub fn allocated_bytes(&self) -> usize {
        self.rows.capacity() * size_of::<u32>()
    }
}
