//! Checking against the rows that a column's sets of values list nothing unused.
//!
//! A writer that builds a dictionary from the rows lists exactly their values. One that is handed
//! categories may list them all, and need not say so. Only the rows tell the two apart.

use std::collections::VecDeque;
use std::ops::Range;

use datafusion::common::Result;

use crate::profile::{KeySet, non_null_keys};
use crate::source::evidence::Evidence;
use crate::source::{Alignment, Source};
use crate::threads::off_runtime;

/// A set this long shows by its order whether it was built from the rows.
const LONG_SET: usize = 64;
const MIN_WINDOW_ROWS: u64 = 4096;

#[derive(Default)]
pub(super) struct Witness {
    /// Parts and their values, in the order listed.
    unconfirmed: Vec<(usize, Vec<u64>)>,
    /// Values that some row is known to have.
    seen: KeySet,
    /// Files whose writer has shown that it builds its sets from the rows.
    vouched_files: Vec<usize>,
    witnesses: usize,
    /// Whether a value must be in the rows of the part that lists it, as other parts may be of other groups.
    is_for_each_part: bool,
}

enum Verdict {
    HasUnusedValues,
    AllUsed,
    BuiltFromRows,
}

impl Witness {
    /// After so many parts whose rows held all that they listed, the rest are believed.
    pub const MAX_PARTS: usize = 4;

    pub fn new(is_for_each_part: bool) -> Self {
        Self { is_for_each_part, ..Self::default() }
    }

    pub fn add(&mut self, part: usize, values: Vec<u64>) {
        match values[..] {
            // A part that has rows has a value.
            [] | [_] => self.seen.extend(&values),
            _ => self.unconfirmed.push((part, values)),
        }
    }

    /// Whether the sets that have been added can be taken for the values of their rows.
    pub async fn confirms(&mut self, source: &dyn Source, column: usize, evidence: &Evidence) -> Result<bool> {
        self.unconfirmed.sort_unstable_by_key(|set| set.0);
        loop {
            if self.is_for_each_part {
                self.seen = KeySet::default();
            }
            let is_believed = |part: usize| {
                let chunk = &evidence.chunks[part];
                !chunk.is_categorical
                    && (self.witnesses == Self::MAX_PARTS || self.vouched_files.contains(&chunk.part.file))
            };
            self.unconfirmed.retain(|set| !is_believed(set.0));
            let unseen = |values: &[u64]| match self.seen.len() {
                0 => values.len(),
                _ => values.iter().filter(|&&key| !self.seen.contains(key)).count(),
            };
            let doubts = self
                .unconfirmed
                .iter()
                .enumerate()
                .map(|(index, (part, values))| (unseen(values), evidence.chunks[*part].is_categorical, index));
            let Some((_, _, index)) = doubts.filter(|doubt| doubt.0 > 0).max_by_key(|doubt| (doubt.1, doubt.0)) else {
                self.unconfirmed.clear();
                return Ok(true);
            };
            if self.witnesses == Self::MAX_PARTS {
                return Ok(false);
            }
            self.witnesses += 1;
            let (part, values) = self.unconfirmed.remove(index);
            match self.examine(source, column, evidence, part, &values).await? {
                Verdict::HasUnusedValues => return Ok(false),
                Verdict::AllUsed => {}
                Verdict::BuiltFromRows => self.vouched_files.push(evidence.chunks[part].part.file),
            }
        }
    }

    /// Reads a part's first rows, its last, and then the others, until it is clear what `values` are.
    async fn examine(
        &mut self,
        source: &dyn Source,
        column: usize,
        evidence: &Evidence,
        part: usize,
        values: &[u64],
    ) -> Result<Verdict> {
        let (chunk, last) = (&evidence.chunks[part], values[values.len() - 1]);
        let start: u64 = evidence.chunks[..part].iter().map(|chunk| chunk.part.units).sum();
        let step = source.page_rows(part, column).await?.max(MIN_WINDOW_ROWS);
        let mut order = None;
        for window in front_back_and_middle(start..start + chunk.part.units, step) {
            let block =
                source.read(window, &[column], Alignment::NearbyPages { lead: column, most_rows: u64::MAX }).await?;
            let keys = off_runtime(move || {
                let keys = block.batches.iter().map(|batch| non_null_keys(batch.column(0)));
                Ok(keys.collect::<Result<Vec<_>, _>>()?.concat())
            })
            .await?;
            let order = *order.get_or_insert_with(|| Order::of(&keys, values));
            let may_vouch = order != Order::Other && values.len() > LONG_SET && !chunk.is_categorical;
            if may_vouch && order == Order::FirstAppearance && keys.contains(&last) {
                // Its own file's sets are believed from now on, so only other files' need the values.
                if evidence.chunks.iter().any(|other| other.part.file != chunk.part.file) {
                    self.seen.extend(values);
                }
                return Ok(Verdict::BuiltFromRows);
            }
            if may_vouch && order == Order::FirstAppearance {
                continue;
            }
            self.seen.extend(&keys);
            if values.iter().rev().all(|&key| self.seen.contains(key)) {
                return Ok(if may_vouch { Verdict::BuiltFromRows } else { Verdict::AllUsed });
            }
        }
        Ok(Verdict::HasUnusedValues)
    }
}

/// How a set is ordered, as its part's first rows show.
#[derive(Clone, Copy, PartialEq)]
enum Order {
    /// As the values first appear in rows that are in no order. That is no accident.
    FirstAppearance,
    /// As the rows are, which sorted categories would also be.
    WithTheRows,
    Other,
}

impl Order {
    fn of(keys: &[u64], values: &[u64]) -> Self {
        let (mut met, keys) = (KeySet::default(), &keys[..keys.len().min(MIN_WINDOW_ROWS as usize)]);
        let firsts = Vec::from_iter(keys.iter().copied().filter(|&key| met.insert(key)));
        let is_sorted_or_cyclic =
            keys.chunk_by(|a, b| a == b).zip(firsts.iter().cycle()).all(|(run, first)| run[0] == *first);
        match values.starts_with(&firsts) {
            true if firsts.len() >= 16 && !is_sorted_or_cyclic => Self::FirstAppearance,
            true => Self::WithTheRows,
            false => Self::Other,
        }
    }
}

/// Windows that cover `rows`: `step` at each end, and the rest from the front in growing steps.
fn front_back_and_middle(rows: Range<u64>, mut step: u64) -> VecDeque<Range<u64>> {
    // A part that is asked for whole is fetched whole, with the dictionary that has just been read.
    let mut front = (rows.end - 1).min(rows.start + step);
    let back = rows.end.saturating_sub(step).max(front);
    let mut windows = VecDeque::from([rows.start..front, back..rows.end]);
    while front < back {
        step = (2 * step).min(step.max(1 << 20));
        windows.push_back(front..back.min(front + step));
        front += step;
    }
    windows.retain(|window| !window.is_empty());
    windows
}
