//! A cache that forgets what was used least recently.

use std::collections::HashMap;
use std::hash::Hash;

#[derive(Debug)]
pub(crate) struct Bounded<K, V> {
    /// Each value with its weight and the time of its last use.
    entries: HashMap<K, (V, usize, u64)>,
    weight: usize,
    most_weight: usize,
    clock: u64,
}

impl<K: Hash + Eq, V: Clone> Bounded<K, V> {
    pub fn new(most_weight: usize) -> Self {
        Self { entries: HashMap::new(), weight: 0, most_weight, clock: 0 }
    }

    pub fn get(&mut self, key: &K) -> Option<V> {
        self.clock += 1;
        let (value, _, used) = self.entries.get_mut(key)?;
        *used = self.clock;
        Some(value.clone())
    }

    /// What `pick` makes of the most recently used value that it accepts, which is then used again.
    pub fn latest<T>(&mut self, pick: impl Fn(&V) -> Option<T>) -> Option<T> {
        let accepted = self.entries.values_mut().filter_map(|(value, _, used)| Some((pick(value)?, used)));
        let (picked, used) = accepted.max_by_key(|(_, used)| **used)?;
        self.clock += 1;
        *used = self.clock;
        Some(picked)
    }

    pub fn insert(&mut self, key: K, value: V, weight: usize) {
        self.clock += 1;
        self.weight += weight;
        self.weight -= self.entries.insert(key, (value, weight, self.clock)).map_or(0, |replaced| replaced.1);
        if self.weight > self.most_weight {
            // Making room sorts all the entries, so it makes some to spare.
            self.shrink_to(self.most_weight - self.most_weight / 16);
        }
    }

    pub fn shrink_to(&mut self, weight: usize) {
        if self.weight <= weight {
            return;
        }
        let mut uses: Vec<_> = self.entries.values().map(|&(_, weight, used)| (used, weight)).collect();
        uses.sort_unstable();
        let mut forgotten_until = 0;
        for (used, own) in uses {
            if self.weight > weight {
                self.weight -= own;
                forgotten_until = used;
            }
        }
        self.entries.retain(|_, entry| entry.2 > forgotten_until);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_goes_first() {
        let mut cache = Bounded::new(10);
        cache.insert('a', 1, 4);
        cache.insert('b', 2, 4);
        cache.get(&'a');
        cache.insert('c', 3, 4);
        assert_eq!(['a', 'b', 'c'].map(|key| cache.get(&key)), [Some(1), None, Some(3)]);
        cache.insert('d', 4, 11);
        assert_eq!(cache.weight, 0);
    }
}
