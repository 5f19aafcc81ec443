//! Exact counting.

use hashbrown::HashTable;

use crate::random::mix;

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
