//! Counting every value that streams past: exactly while that is cheap, and then in a HyperLogLog.

use std::hash::{BuildHasherDefault, DefaultHasher};

use hyperloglockless::HyperLogLog;

use super::key_set::{KeySet, count_in_bitmap};
use super::merge::Merger;
use super::vectors::{HASHES_AT_ONCE, hash_each};
use crate::random::{mix, salted};

/// Keys are hashed before they go in, so the hasher is never used.
type Registers = HyperLogLog<BuildHasherDefault<DefaultHasher>>;

/// When a count stays exact, and how close it is otherwise.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Limits {
    /// A count is exact if it is of at most this many rows, or at most `values` values.
    pub rows: u64,
    pub values: u64,
    /// The sketch has `2^precision` registers.
    precision: u8,
}

/// Half the width of a sketch's 90% interval, as a share of its count (Flajolet et al., 2007).
fn margin(precision: u8) -> f64 {
    1.645 * 1.04 / f64::from(1_u32 << precision).sqrt()
}

impl Limits {
    pub const EXACT: Self = Self { rows: u64::MAX, values: u64::MAX, precision: 14 };

    /// A sketch takes about as much memory as the `values` that it replaces, unless `max_error` needs
    /// more. If no sketch is that close, every count is exact.
    pub fn new(rows: u64, max_error: Option<f64>) -> Self {
        let values = rows.min(1 << 13);
        let least = ((8 * values).max(1).ilog2() as u8).clamp(14, 16);
        let precision = (least..=18).find(|&precision| max_error.is_none_or(|error| 1.1 * margin(precision) <= error));
        precision.map_or(Self::EXACT, |precision| Self { rows, values, precision })
    }

    pub fn exact_up_to(self, values: u64) -> Self {
        Self { values: self.values.max(values), ..self }
    }
}

/// What a stream came to.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Count {
    Exact(u64),
    /// `margin` is half the width of a 90% interval, as a share of `ndv`.
    Sketched {
        ndv: f64,
        margin: f64,
        rows: u64,
    },
}

/// The same values give the same count, in any order and however they are shared out and merged.
#[derive(Debug)]
pub(crate) struct Distinct {
    limits: Limits,
    rows: u64,
    /// Keys that wait to be hashed: once the rows pass the limit, most need only go in the sketch.
    pending: Vec<u64>,
    /// How many were left when their repeats were last merged. `None` once that has proved to save little.
    merged: Option<usize>,
    values: KeySet,
    sketch: Option<Box<Registers>>,
}

const MOST_PENDING: usize = 1 << 20;
/// From so many on, a group's pending keys have their repeats merged before they get more memory.
const MIN_MERGED_KEYS: usize = 1 << 13;

#[inline]
fn insert_hash(sketch: &mut Registers, precision: u8, hash: u64) {
    // Nearly every key leaves its register as it is, which is quicker to see than to do.
    if u32::from(sketch.parts().0[(hash >> (u64::BITS - u32::from(precision))) as usize]) <= hash.trailing_zeros() {
        sketch.insert_hash(hash);
    }
}

fn insert(sketch: &mut Registers, keys: &[u64]) {
    let precision = sketch.len().ilog2() as u8;
    let mut hashes = [0; HASHES_AT_ONCE];
    for keys in keys.chunks(HASHES_AT_ONCE) {
        hash_each(keys, |&key| salted(key), &mut hashes);
        hashes[..keys.len()].iter().for_each(|&hash| insert_hash(sketch, precision, hash));
    }
}

impl Distinct {
    pub fn new(limits: Limits) -> Self {
        Self { limits, rows: 0, pending: Vec::new(), merged: Some(0), values: KeySet::default(), sketch: None }
    }

    pub fn rows(&self) -> u64 {
        self.rows
    }

    /// Adds `rows` rows, which hold the values of `keys`.
    pub fn add(&mut self, keys: &[u64], rows: u64) {
        self.rows += rows;
        if self.rows <= self.limits.rows && self.sketch.is_none() && self.pending.len() + keys.len() <= MOST_PENDING {
            return self.pending.extend(keys);
        }
        self.flush();
        self.count_keys(keys);
    }

    pub(super) fn is_sketched(&self) -> bool {
        self.sketch.is_some()
    }

    /// Adds a row if that needs no more memory. `hash` is the key's [`salted`] one.
    #[inline]
    pub(super) fn try_add_row(&mut self, key: u64, hash: u64) -> bool {
        match &mut self.sketch {
            Some(sketch) => insert_hash(sketch, self.limits.precision, hash),
            None if self.pending.len() < self.pending.capacity() => self.pending.push(key),
            None => return false,
        }
        self.rows += 1;
        true
    }

    /// Adds a row, and makes room for more.
    pub(super) fn add_row(&mut self, key: u64) {
        self.rows += 1;
        let mut room = self.pending.len();
        if self.rows > self.limits.rows || self.pending.len() >= MOST_PENDING {
            self.flush();
            room = 0;
        } else if let Some(merged) = self.merged.filter(|_| self.pending.len() >= MIN_MERGED_KEYS) {
            let before = self.pending.len();
            self.merge_pending();
            self.merged = Some(self.pending.len()).filter(|after| 2 * after <= before + merged);
            room = self.pending.len().max(before - self.pending.len());
        }
        let rows_left = self.limits.rows.saturating_sub(self.rows).try_into().unwrap_or(usize::MAX);
        self.pending.reserve_exact(room.min(rows_left).max(HASHES_AT_ONCE));
        self.pending.push(key);
    }

    fn merge_pending(&mut self) {
        let distinct = Merger::default().merge(&mut self.pending, |&key| mix(key), |a, b| a == b);
        self.pending.truncate(distinct);
    }

    fn flush(&mut self) {
        let pending = std::mem::take(&mut self.pending);
        self.count_keys(&pending);
    }

    fn count_keys(&mut self, mut keys: &[u64]) {
        let most_values = if self.rows > self.limits.rows { self.limits.values } else { u64::MAX };
        while self.sketch.is_none() && self.values.len() <= most_values {
            let Some(next) = keys.split_off(..keys.len().min(1024)).filter(|next| !next.is_empty()) else { return };
            self.values.extend(next);
        }
        insert(self.sketch(), keys);
    }

    /// Gives up the exact count.
    fn sketch(&mut self) -> &mut Registers {
        let sketch = self
            .sketch
            .get_or_insert_with(|| Box::new(Registers::with_hasher(self.limits.precision, Default::default())));
        insert(sketch, &Vec::from_iter(std::mem::take(&mut self.values).into_keys()));
        sketch
    }

    /// Adds `rows` rows, given as the `registers` of another count with the same limits.
    pub fn add_sketch(&mut self, registers: &[u8], rows: u64) {
        self.rows += rows;
        let (sketch, shift) = (self.sketch(), u64::BITS - registers.len().max(2).ilog2());
        for (index, &rank) in (0_u64..).zip(registers).filter(|(_, rank)| **rank > 0) {
            // A hash that falls in this register, and has this rank.
            sketch.insert_hash(index << shift | 1_u64.checked_shl(u32::from(rank) - 1).unwrap_or(0));
        }
    }

    /// Its keys, some perhaps twice, and its sketch's registers, if it has one.
    pub fn into_parts(mut self) -> (Vec<u64>, Option<Vec<u8>>) {
        if self.sketch.is_some() {
            self.flush();
        }
        self.pending.extend(self.values.into_keys());
        (self.pending, self.sketch.map(|sketch| sketch.parts().0.to_vec()))
    }

    pub fn count(&mut self) -> Count {
        self.flush();
        match &self.sketch {
            Some(sketch) => {
                Count::Sketched { ndv: sketch.raw_count(), margin: margin(self.limits.precision), rows: self.rows }
            }
            None => Count::Exact(self.values.len()),
        }
    }

    /// [`Self::count`] when no more rows will come.
    pub fn into_count(mut self) -> Count {
        let is_all_pending = self.sketch.is_none() && self.values.len() == 0 && self.rows <= self.limits.rows;
        if !is_all_pending {
            return self.count();
        }
        Count::Exact(count_in_bitmap(&self.pending).unwrap_or_else(|| {
            self.merge_pending();
            self.pending.len() as u64
        }))
    }

    pub fn allocated_bytes(&self) -> usize {
        8 * self.pending.capacity()
            + self.values.allocated_bytes()
            + self.sketch.as_ref().map_or(0, |sketch| sketch.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn count(rows: u64, values: u64, partitions: usize) -> Count {
        let (keys, limits) = (Vec::from_iter((0..rows).map(|row| row % values)), Limits::new(20_000, None));
        let mut merged = Distinct::new(limits);
        for partition in keys.chunks(keys.len().div_ceil(partitions)) {
            let mut partial = Distinct::new(limits);
            partition.chunks(999).for_each(|batch| partial.add(batch, batch.len() as u64));
            let (keys, registers) = partial.into_parts();
            registers.inspect(|registers| merged.add_sketch(registers, 0));
            merged.add(&keys, partition.len() as u64);
        }
        merged.count()
    }

    #[test]
    fn a_count_is_exact_within_its_limits_and_the_same_on_any_threads() {
        assert_eq!(count(20_000, 20_000, 3), Count::Exact(20_000));
        assert_eq!(count(100_000, 8192, 3), Count::Exact(8192));
        for values in [8193, 30_000, 100_000] {
            let Count::Sketched { ndv, margin, .. } = count(100_000, values, 1) else { panic!("{values} are exact") };
            assert!((ndv / values as f64 - 1.0).abs() < 2.0 * margin, "{ndv} for {values}");
            assert_eq!([2, 7, 50].map(|partitions| count(100_000, values, partitions)), [count(100_000, values, 1); 3]);
        }
    }
}
