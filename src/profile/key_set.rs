//! Exact counting.

use hashbrown::HashTable;

use crate::random::mix;

/// The least of `keys` and the length of their range, if that is at most `most_length`. Surrogate keys
/// lie that close together, and an array then counts them much faster than a hash table.
pub(super) fn narrow_range<'a>(keys: impl IntoIterator<Item = &'a u64>, most_length: usize) -> Option<(u64, usize)> {
    let widen = |(least, greatest): (i64, i64), &key: &u64| (least.min(key as i64), greatest.max(key as i64));
    let (least, greatest) = keys.into_iter().fold((i64::MAX, i64::MIN), widen);
    let span = greatest.abs_diff(least);
    (least <= greatest && span < most_length as u64).then(|| (least as u64, span as usize + 1))
}

/// The distinct values among `keys`, if a bitmap no larger than they are can count them.
pub(super) fn count_in_bitmap(keys: &[u64]) -> Option<u64> {
    let (least, length) = narrow_range(keys, 64 * keys.len())?;
    let mut words = vec![0_u64; length.div_ceil(64)];
    for place in keys.iter().map(|key| key.wrapping_sub(least) as usize) {
        words[place / 64] |= 1 << (place % 64);
    }
    Some(words.iter().map(|word| u64::from(word.count_ones())).sum())
}

/// A set of keys.
#[derive(Debug, Default)]
pub(crate) struct KeySet(HashTable<u64>);

impl KeySet {
    pub fn extend(&mut self, keys: &[u64]) {
        for run in keys.chunk_by(|a, b| a == b) {
            self.0.entry(mix(run[0]), |&key| key == run[0], |&key| mix(key)).or_insert(run[0]);
        }
    }

    /// Whether the key is new.
    pub fn insert(&mut self, key: u64) -> bool {
        let before = self.0.len();
        self.extend(&[key]);
        self.0.len() > before
    }

    pub fn contains(&self, key: u64) -> bool {
        self.0.find(mix(key), |&other| other == key).is_some()
    }

    pub fn into_keys(self) -> impl Iterator<Item = u64> {
        self.0.into_iter()
    }

    pub fn len(&self) -> u64 {
        self.0.len() as u64
    }

    pub fn allocated_bytes(&self) -> usize {
        self.0.allocation_size()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_close_keys_are_counted_in_a_bitmap() {
        let count = |keys: &[i64]| count_in_bitmap(&Vec::from_iter(keys.iter().map(|&key| key as u64)));
        assert_eq!([count(&[-3, 70, 0, -3, 63]), count(&[i64::MIN, i64::MIN + 1])], [Some(4), Some(2)]);
        assert_eq!([count(&[]), count(&[0, 1000]), count(&[i64::MIN, i64::MAX])], [None; 3]);
    }
}
