//! Small samples of blocks' values that can be compared with each other.
//!
//! A block keeps the values whose hash is under a threshold. Under the least of several blocks'
//! thresholds, a value is kept by every block that holds it or by none.

use super::blocks::BlockCounts;
use crate::random::salted;

/// About how many values a signature keeps.
const KEPT_VALUES: u64 = 2048;

#[derive(Debug, Clone)]
pub(crate) struct Signature {
    pub(super) rows: u64,
    pub(super) distinct: u64,
    threshold: u64,
    hashes: Vec<u64>,
}

impl Signature {
    pub fn of(block: &BlockCounts) -> Self {
        let (rows, distinct) = (block.summary.rows, block.summary.distinct);
        let threshold = (u64::MAX / distinct.max(1)).saturating_mul(KEPT_VALUES);
        let hashes = block.keys().map(salted).filter(|&hash| hash <= threshold);
        Self { rows, distinct, threshold, hashes: hashes.collect() }
    }

    /// The hashes of the values that it keeps. Those of a block of few runs are all, in the rows' order.
    pub fn hashes(&self) -> &[u64] {
        &self.hashes
    }
}

/// Each value that all of `blocks` would keep with the number of each block that holds it, in order.
pub(super) fn sightings<'a>(blocks: impl Iterator<Item = &'a Signature> + Clone) -> Vec<(u64, usize)> {
    let threshold = blocks.clone().map(|block| block.threshold).min().unwrap_or(0);
    let kept = |(number, block): (usize, &'a Signature)| {
        block.hashes.iter().filter(move |&&hash| hash <= threshold).map(move |&hash| (hash, number))
    };
    let mut sightings: Vec<_> = blocks.enumerate().flat_map(kept).collect();
    sightings.sort_unstable();
    sightings
}

/// How the blocks of a sample share their values.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Sharing {
    /// The share of a typical block's values that some other block has too.
    pub typical: f64,
    /// Whether two blocks have far more in common than blocks usually do.
    pub is_lumpy: bool,
    /// The share of all sightings whose value is in blocks of more than one group.
    pub between_groups: f64,
}

impl Sharing {
    /// Each block comes with the number of its group, such as its file.
    pub fn of(blocks: &[(usize, &Signature)]) -> Self {
        /// Fewer values than this in common may be chance.
        const FEWEST_SHARED: f64 = 20.0;
        let (count, sightings) = (blocks.len(), sightings(blocks.iter().map(|block| block.1)));
        let (mut kept, mut shared, mut pairs) = (vec![0.0_f64; count], vec![0.0; count], vec![0.0; count * count]);
        let mut between_groups = 0;
        for value in sightings.chunk_by(|a, b| a.0 == b.0) {
            for (index, &(_, block)) in value.iter().enumerate() {
                kept[block] += 1.0;
                shared[block] += f64::from(value.len() > 1);
                // A value that is in most blocks says nothing about any two of them.
                for &(_, other) in value[..index].iter().filter(|_| value.len() <= 4.max(count / 3)) {
                    pairs[block * count + other] += 1.0;
                }
            }
            if value.iter().any(|sighting| blocks[sighting.1].0 != blocks[value[0].1].0) {
                between_groups += value.len();
            }
        }
        let occupied = Vec::from_iter((0..count).filter(|&block| kept[block] > 0.0));
        let pair_shares =
            occupied.iter().enumerate().flat_map(|(index, &a)| occupied[..index].iter().map(move |&b| (a, b)));
        let pair_shares = Vec::from_iter(pair_shares.map(|(a, b)| (pairs[a * count + b], kept[a].min(kept[b]))));
        let usual = median(pair_shares.iter().map(|(common, of)| common / of));
        Self {
            typical: median(occupied.iter().map(|&block| shared[block] / kept[block])),
            is_lumpy: pair_shares
                .iter()
                .any(|&(common, of)| common >= FEWEST_SHARED && common / of > 0.1 + 3.0 * usual),
            between_groups: between_groups as f64 / sightings.len().max(1) as f64,
        }
    }
}

/// 0 if there are no `values`.
pub(crate) fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    let middle = values.len() / 2;
    if values.is_empty() { 0.0 } else { *values.select_nth_unstable_by(middle, f64::total_cmp).1 }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sharing(starts: &[u64]) -> Sharing {
        let block = |&start: &u64| Signature::of(&BlockCounts::of_rows(&Vec::from_iter(start..start + 10_000)));
        let blocks = Vec::from_iter(starts.iter().map(block));
        Sharing::of(&Vec::from_iter(blocks.iter().enumerate()))
    }

    #[test]
    fn two_blocks_that_overlap_stand_out() {
        let apart = sharing(&[0, 10_000, 20_000, 30_000, 40_000]);
        assert_eq!((apart.typical, apart.is_lumpy, apart.between_groups), (0.0, false, 0.0));
        let overlapping = sharing(&[0, 10_000, 20_000, 30_000, 5000]);
        assert!(overlapping.is_lumpy && (overlapping.between_groups - 0.4).abs() < 0.03, "{overlapping:?}");
        assert!(!sharing(&[0; 8]).is_lumpy);
    }
}
