//! A [`Distinct`] for each of many groups, without the memory of one for each.
//!
//! Small groups' keys are appended to one of many lists, by group. Each list fits the cache, and
//! has its repeats merged whenever it has doubled. A group that grows gets a count of its own.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, LargeBinaryArray, LargeListArray, UInt64Array};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::datatypes::{DataType, Field, UInt64Type};

use super::distinct::{Count, Distinct, Limits};
use super::keys::{counted_rows, keys};
use super::merge::Merger;
use super::vectors::{HASHES_AT_ONCE, hash_each};
use crate::error::Result;
use crate::random::{mix, salted};

#[derive(Debug, Clone, Copy)]
#[repr(Rust, packed(4))]
struct Entry {
    key: u64,
    group: u32,
}

#[derive(Debug, Default)]
struct Shard {
    entries: Vec<Entry>,
    /// Its length when its repeats were last merged.
    merged: usize,
}

impl Shard {
    fn merge_repeats(&mut self, merger: &mut Merger) {
        if self.entries.len() > self.merged {
            let hash = |entry: &Entry| mix(entry.key ^ u64::from(entry.group).wrapping_mul(0x9e37_79b9_7f4a_7c15));
            self.merged = merger.merge(&mut self.entries, hash, |a, b| (a.key, a.group) == (b.key, b.group));
            self.entries.truncate(self.merged);
        }
    }
}

const SHARDS: usize = 256;
const FIRST_MERGE: usize = 4096;
/// A group of more rows than this has a count of its own.
const MOST_SHARED_ROWS: u64 = 4096;
/// Set in a group's word if the rest of it is the place of its own count, and not its rows.
const OWN: u64 = 1 << 63;

#[derive(Debug)]
pub(crate) struct DistinctGroups {
    limits: Limits,
    groups: Vec<u64>,
    /// A group's keys from before it had its own count stay here until it is emitted.
    shards: Vec<Shard>,
    own: Vec<Distinct>,
    own_bytes: usize,
    merger: Merger,
}

/// Groups that have been taken out.
struct Emitted {
    groups: Vec<u64>,
    shards: Vec<Shard>,
    own: Vec<Option<Distinct>>,
}

impl DistinctGroups {
    pub fn new(limits: Limits) -> Self {
        let shards = Vec::from_iter(std::iter::repeat_with(Shard::default).take(SHARDS));
        Self { limits, groups: Vec::new(), shards, own: Vec::new(), own_bytes: 0, merger: Merger::default() }
    }

    pub fn len(&self) -> usize {
        self.groups.len()
    }

    pub fn resize(&mut self, groups: usize) {
        self.groups.resize(groups.max(self.groups.len()), 0);
    }

    /// The place of the group's own count, if it has one or gets one by growing by `rows`.
    #[inline(always)]
    fn own_place(&mut self, group: usize, rows: u64) -> Option<usize> {
        let word = &mut self.groups[group];
        if *word & OWN == 0 {
            if word.saturating_add(rows) <= MOST_SHARED_ROWS.min(self.limits.rows) {
                *word += rows;
                return None;
            }
            return Some(self.give_own(group));
        }
        Some((*word & !OWN) as usize)
    }

    #[cold]
    fn give_own(&mut self, group: usize) -> usize {
        let mut count = Distinct::new(self.limits);
        count.add(&[], std::mem::replace(&mut self.groups[group], OWN | self.own.len() as u64));
        self.own.push(count);
        self.own.len() - 1
    }

    #[inline]
    fn push(&mut self, group: usize, key: u64) {
        let shard = &mut self.shards[group % SHARDS];
        if shard.entries.len() == shard.entries.capacity() {
            // Where groups have a few rows each there is little to merge.
            if shard.entries.len() >= (2 * shard.merged).max(FIRST_MERGE).max(4 * self.groups.len() / SHARDS) {
                shard.merge_repeats(&mut self.merger);
            }
            shard.entries.reserve_exact(shard.entries.len() / 4 + 16);
        }
        shard.entries.push(Entry { key, group: group as u32 });
    }

    #[inline(never)]
    fn change_own(&mut self, place: usize, change: impl FnOnce(&mut Distinct)) {
        let count = &mut self.own[place];
        self.own_bytes -= count.allocated_bytes();
        change(count);
        self.own_bytes += count.allocated_bytes();
    }

    /// Adds `rows` rows of one group, which hold the values of `keys`.
    pub fn add(&mut self, group: usize, keys: &[u64], rows: u64) {
        match self.own_place(group, rows) {
            Some(place) => self.change_own(place, |count| count.add(keys, rows)),
            None => keys.iter().for_each(|&key| self.push(group, key)),
        }
    }

    pub fn update(&mut self, values: &dyn Array, groups: &[usize], filter: Option<&BooleanArray>) -> Result<()> {
        let keys = keys(values)?;
        match counted_rows(values, filter).filter(|counted| counted.null_count() > 0) {
            Some(counted) => {
                let (keys, groups): (Vec<_>, Vec<_>) =
                    counted.valid_indices().map(|row| (keys[row], groups[row])).unzip();
                self.add_rows(&keys, &groups);
            }
            None => self.add_rows(&keys, groups),
        }
        Ok(())
    }

    fn add_rows(&mut self, keys: &[u64], groups: &[usize]) {
        let mut hashes = [0; HASHES_AT_ONCE];
        // Where large and small groups alternate, a branch for each row would often be mispredicted.
        let mut rows = [[(0, 0); HASHES_AT_ONCE]; 2];
        for (keys, groups) in keys.chunks(HASHES_AT_ONCE).zip(groups.chunks(HASHES_AT_ONCE)) {
            hash_each(keys, |&key| salted(key), &mut hashes);
            let mut lengths = [0; 2];
            for (row, (&key, &group)) in keys.iter().zip(groups).enumerate() {
                let Some(place) = self.own_place(group, 1) else {
                    self.push(group, key);
                    continue;
                };
                let is_sketched = self.own[place].is_sketched();
                rows[0][lengths[0] % HASHES_AT_ONCE] = (row as u32, place as u32);
                rows[1][lengths[1] % HASHES_AT_ONCE] = (row as u32, place as u32);
                lengths = [lengths[0] + usize::from(is_sketched), lengths[1] + usize::from(!is_sketched)];
            }
            for (rows, length) in rows.iter().zip(lengths) {
                for (row, place) in rows[..length].iter().map(|&(row, place)| (row as usize, place as usize)) {
                    if !self.own[place].try_add_row(keys[row], hashes[row]) {
                        self.change_own(place, |count| count.add_row(keys[row]));
                    }
                }
            }
        }
    }

    /// The columns of [`Self::take_state`].
    pub fn state_types() -> [(&'static str, DataType); 3] {
        [
            ("rows", DataType::UInt64),
            ("keys", DataType::new_large_list(DataType::UInt64, false)),
            ("sketch", DataType::LargeBinary),
        ]
    }

    fn state(rows: Vec<u64>, offsets: Vec<i64>, keys: Vec<u64>, sketches: LargeBinaryArray) -> Vec<ArrayRef> {
        let item = Arc::new(Field::new_list_field(DataType::UInt64, false));
        let keys =
            LargeListArray::new(item, OffsetBuffer::new(offsets.into()), Arc::new(UInt64Array::from(keys)), None);
        vec![Arc::new(UInt64Array::from(rows)), Arc::new(keys), Arc::new(sketches)]
    }

    /// The state of one count.
    pub fn state_of(count: Distinct) -> Vec<ArrayRef> {
        let (rows, (keys, registers)) = (count.rows(), count.into_parts());
        Self::state(vec![rows], vec![0, keys.len() as i64], keys, [registers].into_iter().collect())
    }

    /// The state of each row as a group of its own.
    pub fn state_of_rows(values: &dyn Array, filter: Option<&BooleanArray>) -> Result<Vec<ArrayRef>> {
        let counted = counted_rows(values, filter).unwrap_or_else(|| NullBuffer::new_valid(values.len()));
        let (all, rows) = (keys(values)?, Vec::from_iter(counted.iter().map(u64::from)));
        let offsets = OffsetBuffer::<i64>::from_lengths(counted.iter().map(usize::from)).to_vec();
        let keys = counted.valid_indices().map(|row| all[row]).collect();
        Ok(Self::state(rows, offsets, keys, LargeBinaryArray::new_null(values.len())))
    }

    /// Each row of a state: its rows, its keys and its sketch.
    pub fn read_state(state: &[ArrayRef]) -> impl Iterator<Item = (u64, &[u64], Option<&[u8]>)> {
        let (rows, lists) = (state[0].as_primitive::<UInt64Type>(), state[1].as_list::<i64>());
        let keys = lists.values().as_primitive::<UInt64Type>().values();
        let keys = lists.value_offsets().windows(2).map(|ends| &keys[ends[0] as usize..ends[1] as usize]);
        rows.iter()
            .zip(keys)
            .zip(state[2].as_binary::<i64>())
            .map(|((rows, keys), sketch)| (rows.unwrap_or(0), keys, sketch))
    }

    pub fn merge(&mut self, state: &[ArrayRef], groups: &[usize]) {
        for ((rows, keys, sketch), &group) in Self::read_state(state).zip(groups) {
            match self.own_place(group, rows) {
                Some(place) => self.change_own(place, |count| {
                    sketch.inspect(|registers| count.add_sketch(registers, 0));
                    count.add(keys, rows);
                }),
                None => keys.iter().for_each(|&key| self.push(group, key)),
            }
        }
    }

    /// Takes out the first `count` groups. Afterwards the shards hold only the keys of shared groups.
    fn split_off(&mut self, count: usize) -> Emitted {
        self.resize(count);
        let Self { mut groups, mut shards, own, mut merger, .. } = std::mem::replace(self, Self::new(self.limits));
        let mut own = Vec::from_iter(own.into_iter().map(Some));
        self.groups = groups.split_off(count);
        for word in self.groups.iter_mut().filter(|word| **word & OWN != 0) {
            let count = own[(std::mem::replace(word, OWN | self.own.len() as u64) & !OWN) as usize].take();
            self.own_bytes += count.as_ref().map_or(0, Distinct::allocated_bytes);
            self.own.extend(count);
        }
        for shard in &mut shards {
            shard.merge_repeats(&mut merger);
            if own.is_empty() && self.groups.is_empty() {
                continue;
            }
            shard.entries.retain(|&Entry { key, group }| {
                let word = groups.get(group as usize);
                match word.map(|word| (word & OWN != 0).then_some((word & !OWN) as usize)) {
                    None => self.push(group as usize - count, key),
                    Some(Some(place)) => own[place].iter_mut().for_each(|count| count.add(&[key], 0)),
                    Some(None) => return true,
                }
                false
            });
        }
        Emitted { groups, shards, own }
    }

    /// Removes the first `groups` groups, and returns a row for each that [`Self::merge`] takes.
    pub fn take_state(&mut self, groups: usize) -> Vec<ArrayRef> {
        let Emitted { groups: mut rows, shards, mut own } = self.split_off(groups);
        let (mut offsets, mut parts) = (vec![0_i64; groups + 1], Vec::new());
        shards.iter().flat_map(|shard| &shard.entries).for_each(|entry| offsets[entry.group as usize] += 1);
        for (group, word) in rows.iter_mut().enumerate().filter(|(_, word)| **word & OWN != 0) {
            let Some(count) = own[(*word & !OWN) as usize].take() else { continue };
            *word = count.rows();
            let (keys, registers) = count.into_parts();
            offsets[group] = keys.len() as i64;
            parts.push((group, keys, registers));
        }
        // Each offset starts as its group's end, and is its start once the keys are in place.
        (1..=groups).for_each(|group| offsets[group] += offsets[group - 1]);
        let mut keys = vec![0; offsets[groups] as usize];
        let mut place = |group: usize, key: u64| {
            offsets[group] -= 1;
            keys[offsets[group] as usize] = key;
        };
        shards.into_iter().flat_map(|shard| shard.entries).for_each(|entry| place(entry.group as usize, entry.key));
        parts.iter().for_each(|(group, keys, _)| keys.iter().for_each(|&key| place(*group, key)));
        let mut parts = parts.into_iter().peekable();
        let sketches = (0..groups).map(|group| parts.next_if(|part| part.0 == group).and_then(|part| part.2));
        Self::state(rows, offsets, keys, sketches.collect())
    }

    /// Removes the first `groups` groups, and counts each.
    pub fn finish(&mut self, groups: usize) -> impl Iterator<Item = Count> + use<> {
        let Emitted { mut groups, shards, mut own } = self.split_off(groups);
        groups.iter_mut().filter(|word| **word & OWN == 0).for_each(|word| *word = 0);
        shards.into_iter().flat_map(|shard| shard.entries).for_each(|entry| groups[entry.group as usize] += 1);
        groups.into_iter().map(move |word| match word & OWN {
            0 => Count::Exact(word),
            _ => own[(word & !OWN) as usize].take().map_or(Count::Exact(0), Distinct::into_count),
        })
    }

    pub fn allocated_bytes(&self) -> usize {
        let entries: usize = self.shards.iter().map(|shard| shard.entries.capacity()).sum();
        entries * size_of::<Entry>()
            + 8 * self.groups.capacity()
            + self.own.capacity() * size_of::<Distinct>()
            + self.own_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Draws, stream};

    #[test]
    fn groups_count_as_they_would_alone_through_any_emitting_and_merging() {
        let (random, limits) = (&mut stream(1, 0), Limits::new(6000, None));
        let (mut partial, mut merged) = (DistinctGroups::new(limits), DistinctGroups::new(limits));
        let (mut alone, mut first) = (Vec::from_iter((0..3000).map(|_| Distinct::new(limits))), 0);
        merged.resize(3000);
        for _ in 0..30 {
            let groups = Vec::from_iter((0..8000).map(|_| random.log_uniform(1.0, (3000 - first) as f64) as usize - 1));
            let value = |&group: &usize| {
                random.chance(0.9).then(|| random.below(if (group + first) % 2 == 0 { 40 } else { 1 << 30 }))
            };
            let values: UInt64Array = groups.iter().map(value).collect();
            groups
                .iter()
                .zip(&values)
                .for_each(|(group, value)| value.into_iter().for_each(|key| alone[first + group].add(&[key], 1)));
            partial.resize(3000 - first);
            partial.update(&values, &groups, None).unwrap();
            let emitted = if random.chance(0.7) { 0 } else { random.below(3) as usize };
            merged.merge(&partial.take_state(emitted), &Vec::from_iter(first..first + emitted));
            first += emitted;
        }
        merged.merge(&partial.take_state(3000 - first), &Vec::from_iter(first..3000));
        let counts = Vec::from_iter(merged.finish(1).chain(merged.finish(2999)));
        assert!(counts.iter().any(|count| matches!(count, Count::Sketched { .. })));
        assert_eq!(counts, Vec::from_iter(alone.iter_mut().map(Distinct::count)));
    }
}
