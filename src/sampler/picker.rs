//! Choosing which blocks to read: one from each equal stretch of the table, and none twice.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::random::{Draws, Random};
use crate::source::Size;
use crate::source::evidence::Part;

/// The stretches of a table for [`Picker::new`], such that every row has the same chance.
pub(super) fn weights(parts: &[Part], size: Size) -> Vec<(u64, f64)> {
    match parts {
        [] => vec![(size.units, 1.0)],
        parts => parts.iter().map(|part| (part.units, part.weighted_units())).collect(),
    }
}

/// The table is cut into slots of equal length. A slot's chance follows its weight.
pub(super) struct Picker {
    /// Stretches of positions that have some weight, each with the total weight up to its end.
    stretches: Vec<(Range<u64>, f64)>,
    /// The slots that meet a stretch.
    slots: Vec<Range<u64>>,
    slot_units: u64,
    units: u64,
    taken: BTreeSet<u64>,
    random: Random,
}

/// A block to read.
#[derive(Debug, Clone)]
pub(super) struct Pick {
    pub range: Range<u64>,
    /// Where it lies, from 0 to 1.
    pub position: f64,
}

impl Picker {
    /// `weights` are consecutive stretches, as their lengths and weights.
    pub fn new(weights: impl IntoIterator<Item = (u64, f64)>, slot_units: u64, random: Random) -> Self {
        let (mut stretches, mut slots, mut units, mut total) = (Vec::new(), Vec::<Range<u64>>::new(), 0, 0.0);
        for (length, weight) in weights {
            let range = units..units + length;
            units = range.end;
            if weight > 0.0 && length > 0 {
                total += weight;
                let met = range.start / slot_units..range.end.div_ceil(slot_units);
                match slots.last_mut() {
                    Some(last) if last.end >= met.start => last.end = met.end,
                    _ => slots.push(met),
                }
                stretches.push((range, total));
            }
        }
        Self { stretches, slots, slot_units, units, taken: BTreeSet::new(), random }
    }

    pub fn taken(&self) -> u64 {
        self.taken.len() as u64
    }

    pub fn left(&self) -> u64 {
        self.slots.iter().map(|slots| slots.end - slots.start).sum::<u64>() - self.taken()
    }

    pub fn last_taken_in(&self, slots: Range<u64>) -> Option<u64> {
        self.taken.range(slots).next_back().copied()
    }

    /// Picks `count` more slots, or all that are left.
    pub fn pick(&mut self, count: u64) -> Vec<Pick> {
        let count = count.min(self.left());
        let total = self.stretches.last().map_or(0.0, |last| last.1);
        let mut picks = Vec::new();
        for stratum in 0..count {
            let weight = (stratum as f64 + self.random.unit()) / count as f64 * total;
            let index = self.stretches.partition_point(|stretch| stretch.1 <= weight).min(self.stretches.len() - 1);
            let ((range, end), start) =
                (&self.stretches[index], index.checked_sub(1).map_or(0.0, |before| self.stretches[before].1));
            let unit = range.start + ((weight - start) / (end - start) * (range.end - range.start) as f64) as u64;
            let wanted = unit.min(range.end - 1) / self.slot_units;
            let from_wanted = self.slots[self.slots.partition_point(|slots| slots.end <= wanted)..]
                .iter()
                .flat_map(|slots| slots.start.max(wanted)..slots.end);
            let Some(slot) =
                from_wanted.chain(self.slots.iter().cloned().flatten()).find(|slot| !self.taken.contains(slot))
            else {
                break;
            };
            picks.push(self.take(slot));
        }
        picks
    }

    /// Picks from `slots` until `count` of them are taken, evenly spaced from one that already is.
    pub fn top_up(&mut self, slots: Range<u64>, count: u64) -> Vec<Pick> {
        let (length, taken) = (slots.end - slots.start, self.taken.range(slots.clone()).count() as u64);
        let from = self.last_taken_in(slots.clone()).map_or(0, |slot| slot - slots.start);
        let mut picks = Vec::new();
        for step in taken..count {
            let mut around = (0..length).map(|skip| slots.start + (from + step * length / count + skip) % length);
            let is_free = |slot: &u64| !self.taken.contains(slot) && self.slots.iter().any(|own| own.contains(slot));
            picks.extend(around.find(is_free).map(|slot| self.take(slot)));
        }
        picks
    }

    fn take(&mut self, slot: u64) -> Pick {
        self.taken.insert(slot);
        let range = slot * self.slot_units..self.units.min((slot + 1) * self.slot_units);
        Pick { position: self.position(range.start), range }
    }

    /// The share of the weight that lies before `unit`.
    pub fn position(&self, unit: u64) -> f64 {
        let index = self.stretches.partition_point(|stretch| stretch.0.end <= unit).min(self.stretches.len() - 1);
        let ((range, end), start) =
            (&self.stretches[index], index.checked_sub(1).map_or(0.0, |before| self.stretches[before].1));
        let within = unit.saturating_sub(range.start) as f64 / (range.end - range.start) as f64;
        (start + within * (end - start)) / self.stretches[self.stretches.len() - 1].1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::stream;

    #[test]
    fn picks_follow_the_weights_and_never_repeat() {
        let mut picker = Picker::new([(1000, 3.0), (5000, 0.0), (1005, 1.0)], 10, stream(1, 0));
        let first = picker.pick(8);
        assert_eq!(first.iter().filter(|pick| pick.range.start < 1000).count(), 6);
        let mut starts: Vec<_> = first.iter().chain(&picker.pick(1000)).map(|pick| pick.range.start).collect();
        starts.sort_unstable();
        assert_eq!(starts, (0..1000).chain(6000..7005).step_by(10).collect::<Vec<_>>());
        assert_eq!(picker.left(), 0);
    }
}
