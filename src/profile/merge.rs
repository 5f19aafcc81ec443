//! Merging the equal items of a list in place, which is all that counting needs of a hash table.

use super::vectors::{HASHES_AT_ONCE, hash_each};

/// Scratch space, kept between calls so that its pages are touched once.
#[derive(Debug, Default)]
pub(super) struct Merger {
    /// Open addressing. A slot holds half of an item's hash, then its place plus one.
    slots: Vec<u64>,
}

/// A longer list is first dealt into parts by hash, so that each part's table stays in the cache.
const MOST_CACHED_ITEMS: usize = 1 << 15;
const PART_ITEMS: usize = 1 << 12;
/// The part is chosen by bits of the hash from here up, which neither a slot nor its place uses.
const PART_SHIFT: u32 = 22;
const MOST_PARTS: usize = 1 << 10;

impl Merger {
    /// Folds each item into an earlier one if `absorb` says that it did, and moves the rest to the
    /// front. Returns how many they are. Equal items must have equal, well-mixed hashes.
    pub fn merge<T: Copy>(
        &mut self,
        items: &mut [T],
        hash: impl Fn(&T) -> u64,
        absorb: impl Fn(&mut T, &T) -> bool,
    ) -> usize {
        if items.len() <= MOST_CACHED_ITEMS {
            return self.merge_part(items, &hash, &absorb);
        }
        let parts = (items.len() / PART_ITEMS).next_power_of_two().min(MOST_PARTS);
        let part_of = |item: &T| (hash(item) >> PART_SHIFT) as usize & (parts - 1);
        let mut next = vec![0; parts + 1];
        items.iter().for_each(|item| next[part_of(item) + 1] += 1);
        (0..parts).for_each(|part| next[part + 1] += next[part]);
        let mut dealt = items.to_vec();
        for item in &*items {
            let place = &mut next[part_of(item)];
            (dealt[*place], *place) = (*item, *place + 1);
        }
        let (mut start, mut kept) = (0, 0);
        for &end in &next[..parts] {
            let part = &mut dealt[std::mem::replace(&mut start, end)..end];
            let distinct = self.merge_part(part, &hash, &absorb);
            items[kept..kept + distinct].copy_from_slice(&part[..distinct]);
            kept += distinct;
        }
        kept
    }

    fn merge_part<T: Copy>(
        &mut self,
        items: &mut [T],
        hash: impl Fn(&T) -> u64,
        absorb: impl Fn(&mut T, &T) -> bool,
    ) -> usize {
        const PLACE: u64 = u32::MAX as u64;
        // A collision costs a mispredicted branch, so a table that can afford it is kept sparse.
        let room = if items.len() <= 2 * PART_ITEMS { 6 } else { 2 };
        let mask = (room * items.len()).next_power_of_two() - 1;
        self.slots.clear();
        self.slots.resize(mask + 1, 0);
        let (mut kept, mut hashes) = (0, [0; HASHES_AT_ONCE]);
        for at in 0..items.len() {
            if at % HASHES_AT_ONCE == 0 {
                hash_each(&items[at..], &hash, &mut hashes);
            }
            let (item, hash) = (items[at], hashes[at % HASHES_AT_ONCE]);
            let mut slot = hash as usize & mask;
            loop {
                match self.slots[slot] {
                    0 => {
                        (items[kept], kept) = (item, kept + 1);
                        self.slots[slot] = hash & !PLACE | kept as u64;
                        break;
                    }
                    held if (held ^ hash) & !PLACE == 0 && absorb(&mut items[(held & PLACE) as usize - 1], &item) => {
                        break;
                    }
                    _ => slot = (slot + 1) & mask,
                }
            }
        }
        kept
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::mix;

    #[test]
    fn short_and_long_lists_keep_every_count() {
        for length in [0, 1, 100, MOST_CACHED_ITEMS as u64 + 1, 200_000] {
            let values = length / 3 + 1;
            let mut items: Vec<_> = (0..length).map(|row| (row % values, 1)).collect();
            let absorb = |known: &mut (u64, u64), other: &(u64, u64)| {
                known.1 += u64::from(known.0 == other.0) * other.1;
                known.0 == other.0
            };
            let kept = Merger::default().merge(&mut items, |item| mix(item.0), absorb);
            items.truncate(kept);
            items.sort_unstable();
            let expected = (0..values.min(length)).map(|value| (value, (length - value).div_ceil(values)));
            assert_eq!(items, expected.collect::<Vec<_>>());
        }
    }
}
