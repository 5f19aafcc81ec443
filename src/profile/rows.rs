//! A uniform row sample of each of many groups, taken from a stream of unknown length.
//!
//! Each row draws a priority in `[0, 1)`. A group keeps the rows below its threshold, which halves
//! whenever the group outgrows its budget. The last threshold depends only on the group's size, so
//! samples can be merged in any order. All groups share one flat list, 16 bytes an entry.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, LargeListArray, UInt32Array, UInt64Array};
use datafusion::arrow::buffer::{NullBuffer, OffsetBuffer};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::{DataType, Field, UInt32Type, UInt64Type};

use super::draw::{BatchSeeds, Urn};
use super::frequency::Profile;
use super::keys::{counted_rows, keys};
use super::merge::Merger;
use super::sample::Sample;
use super::span::{Grid, KeyKind};
use crate::error::Result;
use crate::random::{Draws, mix};

/// How many rows a group keeps: a share of them, but over half of `rows` if it has that many.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Quota {
    pub share: f64,
    pub rows: u64,
}

impl Quota {
    pub const EVERYTHING: Self = Self { share: 1.0, rows: 1 };

    /// The times that the threshold of a group of `rows` rows has halved.
    fn halvings(self, rows: u64) -> u32 {
        // The least `h` with `rows ≤ self.rows × 2^h`, without a division: it is asked for every entry.
        let nearly = self.rows.leading_zeros().saturating_sub(rows.leading_zeros());
        (nearly + u32::from(rows > self.rows << nearly)).min(Entry::FOR_GOOD)
    }

    fn threshold(self, rows: u64) -> f64 {
        self.share.max(0.5_f64.powi(self.halvings(rows) as i32))
    }
}

/// Some rows of one group that hold one value.
#[derive(Debug, Clone, Copy)]
struct Entry {
    key: u64,
    group: u32,
    /// The number of rows, then six bits for the halvings that they survive.
    tag: u32,
}

impl Entry {
    const FOR_GOOD: u32 = 63;

    fn survives(self) -> u32 {
        self.tag & 63
    }

    fn rows(self) -> u64 {
        (self.tag >> 6).into()
    }

    fn hash(self) -> u64 {
        mix(self.key ^ (u64::from(self.group) << 6 | u64::from(self.survives())).wrapping_mul(0x9e37_79b9_7f4a_7c15))
    }

    /// Takes over `other`'s rows, if they are of the same kind and there is room.
    fn absorb(&mut self, other: &Self) -> bool {
        let is_same = (self.key, self.group, self.survives()) == (other.key, other.group, other.survives());
        let takes = is_same && self.rows() + other.rows() < 1 << 26;
        if takes {
            self.tag += other.tag & !63;
        }
        takes
    }
}

/// What a group came to.
pub(crate) enum Tally {
    Exact(u64),
    Sampled(Box<Sample>),
}

#[derive(Debug)]
pub(crate) struct RowSampler {
    quota: Quota,
    kind: KeyKind,
    seeds: Arc<BatchSeeds>,
    urn: Urn,
    /// Each group's non-null rows, sampled or not.
    rows: Vec<u64>,
    entries: Vec<Entry>,
    /// By hash, an entry that was added lately. Most repeats merge here, and the rest in `compact`.
    recent: Vec<(u32, u32)>,
    compact_at: usize,
}

const RECENT_SLOTS: usize = 1 << 13;
const FIRST_COMPACTION: usize = 1 << 19;

impl RowSampler {
    pub fn new(quota: Quota, kind: KeyKind, seeds: Arc<BatchSeeds>) -> Self {
        Self {
            quota,
            kind,
            seeds,
            urn: Urn::default(),
            rows: Vec::new(),
            entries: Vec::new(),
            recent: Vec::new(),
            compact_at: FIRST_COMPACTION,
        }
    }

    /// An empty sampler with the same settings.
    pub fn sibling(&self) -> Self {
        Self::new(self.quota, self.kind, Arc::clone(&self.seeds))
    }

    /// Each group's non-null rows so far.
    pub fn rows(&self) -> &[u64] {
        &self.rows
    }

    pub fn resize(&mut self, groups: usize) {
        self.rows.resize(groups.max(self.rows.len()), 0);
    }

    /// Samples a batch. Without `groups`, every row is in group 0.
    pub fn update(
        &mut self,
        values: &dyn Array,
        groups: Option<&[usize]>,
        filter: Option<&BooleanArray>,
    ) -> Result<()> {
        let counted = counted_rows(values, filter);
        let is_counted = |row: usize| counted.as_ref().is_none_or(|counted| counted.is_valid(row));
        let (length, group_of) = (values.len(), |row: usize| groups.map_or(0, |groups| groups[row]));
        let smallest_group = match groups {
            None => {
                self.resize(1);
                self.rows[0] += (length - counted.as_ref().map_or(0, NullBuffer::null_count)) as u64;
                self.rows[0]
            }
            Some(groups) => {
                let rows = || (0..length).filter(|&row| is_counted(row));
                rows().for_each(|row| self.rows[groups[row]] += 1);
                rows().map(|row| self.rows[groups[row]]).min().unwrap_or(u64::MAX)
            }
        };
        if self.quota.share >= 1.0 {
            for (row, key) in keys(values)?.into_iter().enumerate().filter(|&(row, _)| is_counted(row)) {
                self.push(Entry { key, group: group_of(row) as u32, tag: 1 << 6 | Entry::FOR_GOOD });
            }
        } else if length > 0 {
            // The k-th row drawn has the priority (k + phase) / length.
            let random = &mut self.seeds.random_for(values)?;
            let phase = random.unit();
            let count = ((self.quota.threshold(smallest_group) * length as f64 - phase).ceil() as usize).min(length);
            let drawn = UInt32Array::from(self.urn.draw(random, length, count));
            let few = count < length / 2;
            let keys = if few { keys(&take(values, &drawn, None)?)? } else { keys(values)? };
            for (turn, row) in
                drawn.values().iter().map(|&row| row as usize).enumerate().filter(|&(_, row)| is_counted(row))
            {
                let priority = (turn as f64 + phase) / length as f64;
                let survives = if priority < self.quota.share {
                    Entry::FOR_GOOD
                } else {
                    ((priority * 2_f64.powi(64)) as u64 | 1).leading_zeros()
                };
                self.keep(Entry {
                    key: keys[if few { turn } else { row }],
                    group: group_of(row) as u32,
                    tag: 1 << 6 | survives,
                });
            }
        }
        self.compact_if_due();
        Ok(())
    }

    fn is_live(&self, entry: Entry) -> bool {
        entry.survives() == Entry::FOR_GOOD || entry.survives() >= self.quota.halvings(self.rows[entry.group as usize])
    }

    #[inline]
    fn keep(&mut self, entry: Entry) {
        if self.is_live(entry) {
            self.push(entry);
        }
    }

    #[inline]
    fn push(&mut self, entry: Entry) {
        if self.entries.len() >= RECENT_SLOTS / 4 {
            self.recent.resize(RECENT_SLOTS, (0, 0));
            let hash = entry.hash();
            let slot = &mut self.recent[hash as usize % RECENT_SLOTS];
            // Half of the hash spares a look at most of the entries that differ.
            let earlier = self.entries.get_mut(slot.1 as usize).filter(|_| slot.0 == (hash >> 32) as u32);
            if earlier.is_some_and(|earlier| earlier.absorb(&entry)) {
                return;
            }
            *slot = ((hash >> 32) as u32, self.entries.len() as u32);
        }
        self.entries.push(entry);
    }

    fn drop_dead(&mut self) {
        let mut entries = std::mem::take(&mut self.entries);
        entries.retain(|&entry| self.is_live(entry));
        self.entries = entries;
    }

    fn order_by_group(&mut self) {
        self.drop_dead();
        self.entries.sort_unstable_by_key(|entry| entry.group);
    }

    fn compact_if_due(&mut self) {
        if self.entries.len() < self.compact_at {
            return;
        }
        // A few entries a group leave little to gain, and dropping the dead may be gain enough.
        if self.entries.len() > 4 * self.rows.len() {
            self.drop_dead();
        }
        if self.entries.len() > 4 * self.rows.len() && 4 * self.entries.len() > 3 * self.compact_at {
            let kept = Merger::default().merge(&mut self.entries, |entry| entry.hash(), Entry::absorb);
            self.entries.truncate(kept);
        }
        self.compact_at = (2 * self.entries.len()).max(FIRST_COMPACTION);
    }

    /// Removes the first `groups` groups, and returns their sizes and their entries in order.
    fn split_off(&mut self, groups: usize) -> (Vec<u64>, Vec<Entry>) {
        self.resize(groups);
        self.order_by_group();
        let later_entries =
            self.entries.split_off(self.entries.partition_point(|entry| (entry.group as usize) < groups));
        let later_rows = self.rows.split_off(groups);
        let first =
            (std::mem::replace(&mut self.rows, later_rows), std::mem::replace(&mut self.entries, later_entries));
        self.entries.iter_mut().for_each(|entry| entry.group -= groups as u32);
        (self.recent, self.urn) = Default::default();
        first
    }

    /// The columns of [`Self::take_state`].
    pub fn state_types() -> [(&'static str, DataType); 3] {
        let list = |item| DataType::new_large_list(item, false);
        [("rows", DataType::UInt64), ("keys", list(DataType::UInt64)), ("tags", list(DataType::UInt32))]
    }

    /// Removes the first `groups` groups, and returns a row for each that [`Self::merge`] takes.
    pub fn take_state(&mut self, groups: usize) -> Vec<ArrayRef> {
        let (rows, mut entries) = self.split_off(groups);
        let mut offsets = vec![0_i64; groups + 1];
        entries.iter().for_each(|entry| offsets[entry.group as usize + 1] += 1);
        (0..groups).for_each(|group| offsets[group + 1] += offsets[group]);
        let offsets = OffsetBuffer::new(offsets.into());
        let list = |values: ArrayRef| -> ArrayRef {
            let item = Arc::new(Field::new_list_field(values.data_type().clone(), false));
            Arc::new(LargeListArray::new(item, offsets.clone(), values, None))
        };
        let tags = UInt32Array::from_iter_values(entries.iter().map(|entry| entry.tag));
        let keys = UInt64Array::from_iter_values(entries.drain(..).map(|entry| entry.key));
        vec![Arc::new(UInt64Array::from(rows)), list(Arc::new(keys)), list(Arc::new(tags))]
    }

    pub fn merge(&mut self, state: &[ArrayRef], groups: Option<&[usize]>) {
        let (keys, tags) = (state[1].as_list::<i64>(), state[2].as_list::<i64>());
        let key_values = keys.values().as_primitive::<UInt64Type>().values();
        let tag_values = tags.values().as_primitive::<UInt32Type>().values();
        self.resize(1);
        for (row, rows) in state[0].as_primitive::<UInt64Type>().iter().enumerate() {
            let group = groups.map_or(0, |groups| groups[row]);
            self.rows[group] += rows.unwrap_or(0);
            let range =
                |list: &LargeListArray| list.value_offsets()[row] as usize..list.value_offsets()[row + 1] as usize;
            let entries = key_values[range(keys)].iter().zip(&tag_values[range(tags)]).map(|(&key, &tag)| Entry {
                key,
                group: group as u32,
                tag,
            });
            // A long list has had its nearby repeats merged by its sender.
            if entries.len() > RECENT_SLOTS {
                self.entries.extend(entries);
            } else {
                entries.for_each(|entry| self.keep(entry));
            }
        }
        self.compact_if_due();
    }

    /// Removes the first `groups` groups, and tallies each in order. `population` maps a group's
    /// number and its non-null rows to the rows that they are a sample of.
    pub fn finish(&mut self, groups: usize, population: impl Fn(usize, u64) -> u64) -> impl Iterator<Item = Tally> {
        let (rows, mut entries) = self.split_off(groups);
        let (kind, mut start, mut merger) = (self.kind, 0, Merger::default());
        rows.into_iter().enumerate().map(move |(group, rows)| {
            let end = start + entries[start..].iter().take_while(|entry| entry.group as usize == group).count();
            tally(&mut entries[std::mem::replace(&mut start, end)..end], kind, population(group, rows), &mut merger)
        })
    }

    /// What the only group comes to so far.
    pub fn peek(&mut self, population_rows: u64) -> Tally {
        self.drop_dead();
        tally(&mut self.entries.clone(), self.kind, population_rows, &mut Merger::default())
    }

    /// The only group's values and their rows, if it has kept every row.
    pub fn all_rows(&self) -> Option<impl Iterator<Item = (u64, u64)> + '_> {
        let whole = self.rows.first().is_none_or(|&rows| self.quota.threshold(rows) >= 1.0);
        whole.then(|| self.entries.iter().map(|entry| (entry.key, entry.rows())))
    }

    pub fn allocated_bytes(&self) -> usize {
        self.entries.capacity() * size_of::<Entry>()
            + self.rows.capacity() * 8
            + self.recent.capacity() * 8
            + self.urn.allocated_bytes()
    }
}

/// Sums up one group's entries, and leaves them in no useful state.
fn tally(entries: &mut [Entry], kind: KeyKind, population_rows: u64, merger: &mut Merger) -> Tally {
    let sampled_rows: u64 = entries.iter().map(|entry| entry.rows()).sum();
    // A value's rows may not fit a tag, so they are summed as 64 bits in `group` and `tag` together.
    let rows_of = |entry: &Entry| u64::from(entry.group) << 32 | u64::from(entry.tag);
    let holding = |key: u64, rows: u64| Entry { key, group: (rows >> 32) as u32, tag: rows as u32 };
    entries.iter_mut().for_each(|entry| *entry = holding(entry.key, entry.rows()));
    let absorb = |known: &mut Entry, other: &Entry| {
        let is_same = known.key == other.key;
        if is_same {
            *known = holding(known.key, rows_of(known) + rows_of(other));
        }
        is_same
    };
    let distinct = merger.merge(entries, |entry| mix(entry.key), absorb);
    if sampled_rows >= population_rows {
        return Tally::Exact(distinct as u64);
    }
    // If chance left the sample empty, the group still has a value.
    let profile = Profile::of_counts(entries[..distinct].iter().map(rows_of).chain((sampled_rows == 0).then_some(1)));
    let keys = || entries[..distinct].iter().map(|entry| entry.key);
    let mut grid = Grid::new(kind);
    grid.extend(keys());
    Tally::Sampled(Box::new(Sample {
        span: grid.span(),
        extremes: grid.extremes(),
        ..Sample::of_rows(profile, population_rows)
    }))
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::Int64Array;

    use super::*;

    fn sample_in_partitions(batches: &[Int64Array], partitions: usize) -> Sample {
        let mut merged =
            RowSampler::new(Quota { share: 0.0, rows: 4000 }, KeyKind::Integer, Arc::new(BatchSeeds::new(1)));
        for partition in (0..partitions).rev() {
            let mut partial = merged.sibling();
            batches
                .iter()
                .skip(partition)
                .step_by(partitions)
                .for_each(|batch| partial.update(batch, None, None).unwrap());
            merged.merge(&partial.take_state(1), None);
        }
        let Tally::Sampled(sample) = merged.peek(merged.rows()[0]) else { panic!("counted exactly") };
        *sample
    }

    #[test]
    fn the_sample_is_the_same_however_the_batches_are_shared_out() {
        let batches: Vec<_> = (0..50)
            .map(|batch| Int64Array::from_iter_values((0..1000).map(|row| (batch * 1000 + row) % 7777)))
            .collect();
        let sample = sample_in_partitions(&batches, 1);
        assert!(sample.rows.abs_diff(50_000 / 16) < 50, "{}", sample.rows);
        assert_eq!(sample, sample_in_partitions(&batches, 7));
    }

    #[test]
    fn equal_batches_give_different_rows() {
        let batches = vec![Int64Array::from_iter_values(0..8000); 4];
        let sample = sample_in_partitions(&batches, 4);
        // 8,000 × 4 × (1/8) × (7/8)³ values are seen once.
        assert!(sample.by_row.values_seen(1).abs_diff(2680) < 200, "{:?}", sample.by_row);
        assert_eq!(sample, sample_in_partitions(&batches, 1));
    }

    #[test]
    fn repeats_take_no_more_room() {
        let mut sampler = RowSampler::new(Quota::EVERYTHING, KeyKind::Integer, Arc::new(BatchSeeds::new(1)));
        let batch = Int64Array::from_iter_values(0..100_000);
        (0..12).for_each(|_| sampler.update(&batch, None, None).unwrap());
        assert!(sampler.entries.len() < FIRST_COMPACTION);
        assert!(matches!(sampler.peek(1_200_000), Tally::Exact(100_000)));
    }
}
