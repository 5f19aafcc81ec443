//! Rows that a table format has deleted from a row group. Positions count only the others.

use std::ops::Range;
use std::sync::Arc;

use datafusion::arrow::array::BooleanArray;
use datafusion::arrow::buffer::BooleanBuffer;

/// The rows between two of the counts that finding a row starts from.
const STRIDE: usize = 4096;

#[derive(Debug, Clone)]
pub(super) struct LiveRows {
    is_live: BooleanBuffer,
    /// The live rows before each stride, and then all of them.
    before: Arc<[u64]>,
}

impl LiveRows {
    /// `None` if all are.
    pub fn new(is_live: BooleanBuffer) -> Option<Self> {
        let count = |start: usize| is_live.slice(start, STRIDE.min(is_live.len() - start)).count_set_bits() as u64;
        let before = crate::source::positions::starts((0..is_live.len()).step_by(STRIDE).map(count));
        (before.last() != Some(&(is_live.len() as u64))).then(|| Self { is_live, before: before.into() })
    }

    pub fn count(&self) -> u64 {
        self.before[self.before.len() - 1]
    }

    /// The stored rows that hold the live `rows`. Neighbouring ranges share none and miss none.
    pub fn stored(&self, rows: &Range<u64>) -> Range<u64> {
        let start_of = |row: u64| {
            if row == 0 || row >= self.count() {
                return if row == 0 { 0 } else { self.is_live.len() as u64 };
            }
            let stride = self.before.partition_point(|&before| before <= row) - 1;
            let rest = self.is_live.slice(stride * STRIDE, self.is_live.len() - stride * STRIDE);
            let within = rest.set_indices().nth((row - self.before[stride]) as usize).unwrap_or(rest.len());
            (stride * STRIDE + within) as u64
        };
        start_of(rows.start)..start_of(rows.end)
    }

    /// Which of the `stored` rows are live.
    pub fn among(&self, stored: &Range<u64>) -> BooleanArray {
        self.is_live.slice(stored.start as usize, (stored.end - stored.start) as usize).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Draws, stream};

    #[test]
    fn a_range_of_live_rows_maps_to_stored_rows_that_hold_as_many() {
        let random = &mut stream(3, 0);
        for share in [0.001, 0.3, 0.999] {
            let is_live = (0..20_000).map(|row| !(5000..14_000).contains(&row) && random.chance(share));
            let live = LiveRows::new(is_live.collect()).unwrap();
            assert_eq!(live.stored(&(0..live.count())), 0..20_000);
            for _ in 0..200 {
                let [a, b] = [(); 2].map(|()| random.below(live.count() + 1));
                let rows = a.min(b)..a.max(b);
                assert_eq!(live.among(&live.stored(&rows)).true_count() as u64, rows.end - rows.start);
            }
        }
        assert!(LiveRows::new(BooleanBuffer::new_set(5000)).is_none());
    }
}
