//! How often each value of a join key occurs among some rows of a table. It holds hashes of row
//! values, and so is never stored.

use hashbrown::HashTable;

use super::key_set::narrow_range;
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

    fn add(&mut self, rows: usize, block: u16) {
        self.rows = self.rows.saturating_add(rows as u32);
        self.blocks = self.blocks.saturating_add((std::mem::replace(&mut self.last_block, block) != block).into());
    }
}

#[derive(Debug)]
enum Counts {
    /// A slot for each number from `least` on.
    Array {
        least: u64,
        slots: Vec<Occurrences>,
    },
    Hashed(HashTable<(u64, Occurrences)>),
}

impl Counts {
    fn of(blocks: &[Vec<u64>]) -> Self {
        let (rows, numbered) = (blocks.iter().map(Vec::len).sum::<usize>(), (1..=u16::MAX).cycle().zip(blocks));
        if let Some((least, length)) = narrow_range(blocks.iter().flatten(), 4 * rows) {
            let mut slots = vec![Occurrences::default(); length];
            for (block, keys) in numbered {
                keys.iter().for_each(|key| slots[key.wrapping_sub(least) as usize].add(1, block));
            }
            return Self::Array { least, slots };
        }
        let (mut counts, mut runs) = (HashTable::<(u64, Occurrences)>::with_capacity(rows.min(1 << 15)), 0);
        for (block, keys) in numbered {
            for run in keys.chunk_by(|a, b| a == b) {
                // Growing step by step would move a key's values many times.
                if counts.len() == counts.capacity() && 2 * counts.len() > runs {
                    counts.reserve(rows.saturating_sub(runs).min(8 * counts.len()), |entry| mix(entry.0));
                }
                let entry = counts.entry(mix(run[0]), |entry| entry.0 == run[0], |entry| mix(entry.0));
                entry.or_insert((run[0], Occurrences::default())).into_mut().1.add(run.len(), block);
                runs += 1;
            }
        }
        Self::Hashed(counts)
    }

    fn get(&self, key: u64) -> Option<Occurrences> {
        match self {
            Self::Array { least, slots } => slots.get(usize::try_from(key.wrapping_sub(*least)).ok()?).copied(),
            Self::Hashed(counts) => counts.find(mix(key), |entry| entry.0 == key).map(|entry| entry.1),
        }
    }

    /// Calls `visit` for each value that occurs.
    fn for_each(&self, mut visit: impl FnMut(u64, Occurrences)) {
        match self {
            Self::Array { least, slots } => {
                let filled = (0..).zip(slots).filter(|(_, seen)| seen.rows > 0);
                filled.for_each(|(place, seen)| visit(least.wrapping_add(place), *seen))
            }
            Self::Hashed(counts) => counts.iter().for_each(|&(key, seen)| visit(key, seen)),
        }
    }

    /// The `count` values that come first by [`priority`], in that order, of `distinct` in all.
    fn first_by_priority(&self, count: usize, distinct: usize) -> Vec<u64> {
        // No value's priority is above its lot, so all but surely enough lie under the first limit.
        let mut ranked = Vec::new();
        for limit in [1.25 * count as f64 / distinct as f64, 1.0] {
            ranked.clear();
            self.for_each(|key, seen| {
                if lot(key) <= limit * f64::from(seen.rows) {
                    ranked.push((priority(key, seen), key));
                }
            });
            if ranked.len() >= count.min(distinct) {
                break;
            }
        }
        if ranked.len() > count {
            ranked.select_nth_unstable_by(count, |a, b| a.0.total_cmp(&b.0));
            ranked.truncate(count);
        }
        ranked.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        ranked.into_iter().map(|entry| entry.1).collect()
    }
}

/// Frequent values come early, and so do the same values in every table (Duffield et al., 2007).
fn priority(key: u64, seen: Occurrences) -> f64 {
    lot(key) / f64::from(seen.rows)
}

#[derive(Debug)]
pub(crate) struct KeyFrequencies {
    counts: Counts,
    distinct: usize,
    /// The values that come first by [`priority`], in that order.
    representatives: Vec<u64>,
    /// It may be lowered, to make sums over the values cheaper.
    pub most_representatives: usize,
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
        let (counts, mut distinct, mut heavy_values, mut heavy_rows) = (Counts::of(blocks), 0, 0_u64, 0);
        counts.for_each(|_, seen| {
            distinct += 1;
            heavy_values += u64::from(seen.is_heavy());
            heavy_rows += u64::from(seen.is_heavy()) * u64::from(seen.rows);
        });
        Self {
            representatives: counts.first_by_priority(MOST_REPRESENTATIVES + 1, distinct),
            most_representatives: MOST_REPRESENTATIVES,
            rows: rows as f64,
            non_null_rows: blocks.iter().map(Vec::len).sum::<usize>() as f64,
            heavy_rows: heavy_rows as f64,
            heavy_values: heavy_values as f64,
            rate,
            blocks: blocks.len(),
            clustered_parts: u64::from(rate < 1.0 && keeps_to_blocks(blocks, &counts)),
            counts,
            distinct,
        }
    }

    /// Whether the rows are all of the table's that pass its filters.
    pub fn is_whole(&self) -> bool {
        self.rate >= 1.0
    }

    pub fn get(&self, key: u64) -> Occurrences {
        self.counts.get(key).unwrap_or_default()
    }

    pub fn distinct(&self) -> usize {
        self.distinct
    }

    /// At most `count` values, and a threshold: a value is among them if its [`lot`] is under the
    /// threshold times its rows.
    pub fn representatives(&self, count: usize) -> (&[u64], f64) {
        let count = count.min(self.most_representatives);
        match self.representatives.get(count) {
            Some(&next) => (&self.representatives[..count], priority(next, self.get(next))),
            None => (&self.representatives, f64::INFINITY),
        }
    }

    pub fn allocated_bytes(&self) -> usize {
        let counts = match &self.counts {
            Counts::Array { slots, .. } => size_of_val(&slots[..]),
            Counts::Hashed(counts) => counts.allocation_size(),
        };
        counts + 8 * self.representatives.capacity()
    }
}

/// Whether most rows' values are in one block only, and not just because they are rare: they rise
/// through the block, or recur within it.
fn keeps_to_blocks(blocks: &[Vec<u64>], counts: &Counts) -> bool {
    let (rows, mut confined_rows, mut recurring, mut spread) = (blocks.iter().map(Vec::len).sum::<usize>(), 0, 0, 0);
    counts.for_each(|_, seen| match seen.blocks {
        1 => (confined_rows, recurring) = (confined_rows + seen.rows as usize, recurring + usize::from(seen.rows > 1)),
        _ => spread += 1,
    });
    let steps = |is_counted: fn(&[u64]) -> bool| {
        blocks.iter().map(|keys| keys.windows(2).filter(|pair| is_counted(pair)).count()).sum::<usize>()
    };
    let has_runs = || 10 * steps(|pair| pair[0] == pair[1]) > 2 * rows;
    let rises = || 10 * steps(|pair| pair[0] <= pair[1]) > 9 * steps(|_| true);
    2 * confined_rows > rows && (recurring > spread + 8 || has_runs() || rises())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn close_keys_and_scattered_ones_are_counted_alike() {
        for step in [1, 1 << 40] {
            let key = |number: u64| (number % 9000).wrapping_sub(100).wrapping_mul(step);
            let blocks = [Vec::from_iter((0..30_000).map(key)), vec![key(7); 10]];
            let counted = KeyFrequencies::new(&blocks, 30_010, 1.0);
            assert_eq!(matches!(counted.counts, Counts::Array { .. }), step == 1);
            assert_eq!((counted.distinct(), counted.heavy_values, counted.heavy_rows), (9000, 1.0, 14.0));
            assert_eq!([key(0), key(8999), 1 << 39].map(|key| counted.get(key).rows), [4, 3, 0]);
            let mut all = Vec::from_iter((0..9000).map(key));
            all.sort_by(|&a, &b| priority(a, counted.get(a)).total_cmp(&priority(b, counted.get(b))));
            assert_eq!(counted.representatives(MOST_REPRESENTATIVES).0, &all[..MOST_REPRESENTATIVES]);
        }
    }
}
