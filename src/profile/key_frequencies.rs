//! How often each value of a join key occurs among some rows of a table. It holds hashes of row
//! values, and so is never stored.

use hashbrown::HashTable;

use crate::random::mix;

/// A sampled value that is seen this often, in more than one block, has a frequency of its own.
const HEAVY_ROWS: u32 = 6;
/// The most values that stand for all of them in a sum.
pub(crate) const MOST_REPRESENTATIVES: usize = 4096;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Occurrences {
    pub rows: u32,
    pub blocks: u16,
    last_block: u16,
}

impl Occurrences {
    /// One block of a table that is sorted by the key overstates every value in it.
    pub fn is_heavy(self) -> bool {
        self.rows >= HEAVY_ROWS && self.blocks > 1
    }
}

#[derive(Debug)]
pub(crate) struct KeyFrequencies {
    counts: HashTable<(u64, Occurrences)>,
    /// The values that come first by [`Self::priority`], in that order.
    representatives: Vec<u64>,
    /// The rows that were counted, those with a null key included.
    pub rows: f64,
    pub non_null_rows: f64,
    pub heavy_rows: f64,
    pub heavy_values: f64,
    /// The share of the table that they are from.
    pub rate: f64,
    pub blocks: usize,
    /// A bit for each part of the key by which the table is clustered: its blocks hold different
    /// values, so that a block is one draw and not thousands.
    pub clustered_parts: u64,
}

/// A number in (0, 1] that is the same for a value in every table.
pub(crate) fn lot(key: u64) -> f64 {
    ((mix(key ^ 0x2545_f491_4f6c_dd1d) >> 11) + 1) as f64 / (1_u64 << 53) as f64
}

impl KeyFrequencies {
    /// `blocks` are the keys of the non-null rows among `rows` rows, block by block.
    pub fn new(blocks: &[Vec<u64>], rows: usize, rate: f64) -> Self {
        let (mut counts, mut runs) = (HashTable::<(u64, Occurrences)>::with_capacity(rows.min(1 << 15)), 0);
        for (block, keys) in (1..=u16::MAX).cycle().zip(blocks) {
            for run in keys.chunk_by(|a, b| a == b) {
                // Growing step by step would move a key's values many times.
                if counts.len() == counts.capacity() && 2 * counts.len() > runs {
                    counts.reserve(rows.saturating_sub(runs).min(8 * counts.len()), |entry| mix(entry.0));
                }
                let entry = counts.entry(mix(run[0]), |entry| entry.0 == run[0], |entry| mix(entry.0));
                let seen = &mut entry.or_insert((run[0], Occurrences::default())).into_mut().1;
                seen.rows = seen.rows.saturating_add(run.len() as u32);
                seen.blocks =
                    seen.blocks.saturating_add((std::mem::replace(&mut seen.last_block, block) != block).into());
                runs += 1;
            }
        }
        let mut ranked = Vec::from_iter(counts.iter().map(|&(key, seen)| (Self::priority(key, seen), key)));
        if ranked.len() > MOST_REPRESENTATIVES + 1 {
            ranked.select_nth_unstable_by(MOST_REPRESENTATIVES, |a, b| a.0.total_cmp(&b.0));
            ranked.truncate(MOST_REPRESENTATIVES + 1);
        }
        ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let heavy = || counts.iter().filter(|entry| entry.1.is_heavy());
        let non_null_rows = blocks.iter().map(Vec::len).sum::<usize>() as f64;
        Self {
            representatives: ranked.into_iter().map(|entry| entry.1).collect(),
            rows: rows as f64,
            non_null_rows,
            heavy_rows: heavy().map(|entry| f64::from(entry.1.rows)).sum(),
            heavy_values: heavy().count() as f64,
            rate,
            blocks: blocks.len(),
            clustered_parts: u64::from(rate < 1.0 && keeps_to_blocks(blocks, &counts, runs)),
            counts,
        }
    }

    /// Whether the rows are all of the table's that pass its filters.
    pub fn is_whole(&self) -> bool {
        self.rate >= 1.0
    }

    /// Frequent values come early, and so do the same values in every table (Duffield et al., 2007).
    fn priority(key: u64, seen: Occurrences) -> f64 {
        lot(key) / f64::from(seen.rows)
    }

    pub fn get(&self, key: u64) -> Occurrences {
        self.counts.find(mix(key), |entry| entry.0 == key).map(|entry| entry.1).unwrap_or_default()
    }

    pub fn distinct(&self) -> usize {
        self.counts.len()
    }

    /// At most `count` values, and a threshold: a value is among them if its [`lot`] is under the
    /// threshold times its rows.
    pub fn representatives(&self, count: usize) -> (&[u64], f64) {
        match self.representatives.get(count) {
            Some(&next) => (&self.representatives[..count], Self::priority(next, self.get(next))),
            None => (&self.representatives, f64::INFINITY),
        }
    }

    pub fn allocated_bytes(&self) -> usize {
        self.counts.allocation_size() + 8 * self.representatives.capacity()
    }
}

/// Whether most rows' values are in one block only, and not just because they are rare: they rise
/// through the block, or recur within it.
fn keeps_to_blocks(blocks: &[Vec<u64>], counts: &HashTable<(u64, Occurrences)>, runs: usize) -> bool {
    let steps = || blocks.iter().flat_map(|keys| keys.windows(2));
    let (rows, rising) =
        (blocks.iter().map(Vec::len).sum::<usize>(), steps().filter(|pair| pair[0] <= pair[1]).count());
    let confined = || counts.iter().filter(|entry| entry.1.blocks == 1).map(|entry| entry.1.rows as usize);
    let recurs_within = confined().filter(|&rows| rows > 1).count() > counts.len() - confined().count() + 8;
    2 * confined().sum::<usize>() > rows && (10 * runs < 8 * rows || 10 * rising > 9 * steps().count() || recurs_within)
}
