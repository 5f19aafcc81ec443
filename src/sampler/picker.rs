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

/// The table is cut into blocks of equal length. A block's chance follows its weight.
pub(super) struct Picker {
    /// Stretches of positions that have some weight, each with the total weight up to its end.
    stretches: Vec<(Range<u64>, f64)>,
    /// The blocks that meet a stretch.
    blocks: Vec<Range<u64>>,
    block_units: u64,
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
    pub fn new(weights: impl IntoIterator<Item = (u64, f64)>, block_units: u64, random: Random) -> Self {
        let (mut stretches, mut blocks, mut units, mut total) = (Vec::new(), Vec::<Range<u64>>::new(), 0, 0.0);
        for (length, weight) in weights {
            let range = units..units + length;
            units = range.end;
            if weight > 0.0 && length > 0 {
                total += weight;
                let met = range.start / block_units..range.end.div_ceil(block_units);
                match blocks.last_mut() {
                    Some(last) if last.end >= met.start => last.end = met.end,
                    _ => blocks.push(met),
                }
                stretches.push((range, total));
            }
        }
        Self { stretches, blocks, block_units, units, taken: BTreeSet::new(), random }
    }

    pub fn taken(&self) -> u64 {
        self.taken.len() as u64
    }

    pub fn left(&self) -> u64 {
        self.blocks.iter().map(|blocks| blocks.end - blocks.start).sum::<u64>() - self.taken()
    }

    pub fn last_taken_in(&self, blocks: Range<u64>) -> Option<u64> {
        self.taken.range(blocks).next_back().copied()
    }

    /// Picks `count` more blocks, or all that are left.
    pub fn pick(&mut self, count: u64) -> Vec<Pick> {
        self.pick_preferring(count, &[])
    }

    /// The same, but a stretch that has one of the `preferred` blocks, which ascend, gives that.
    pub fn pick_preferring(&mut self, count: u64, preferred: &[u64]) -> Vec<Pick> {
        let count = count.min(self.left());
        let total = self.stretches.last().map_or(0.0, |last| last.1);
        let mut picks = Vec::new();
        for stratum in 0..count {
            let weight = (stratum as f64 + self.random.unit()) / count as f64 * total;
            let index = self.stretches.partition_point(|stretch| stretch.1 <= weight).min(self.stretches.len() - 1);
            let ((range, end), start) =
                (&self.stretches[index], index.checked_sub(1).map_or(0.0, |before| self.stretches[before].1));
            let unit = range.start + ((weight - start) / (end - start) * (range.end - range.start) as f64) as u64;
            let drawn = unit.min(range.end - 1) / self.block_units;
            let stratum_of = |block: u64| (self.position(block * self.block_units) * count as f64) as u64;
            let in_stratum = &preferred[preferred.partition_point(|&block| stratum_of(block) < stratum)..];
            let in_stratum = in_stratum.iter().take_while(|&&block| stratum_of(block) == stratum);
            let nearest =
                in_stratum.filter(|block| !self.taken.contains(block)).min_by_key(|block| block.abs_diff(drawn));
            let wanted = nearest.filter(|_| preferred.binary_search(&drawn).is_err()).map_or(drawn, |&block| block);
            let from_wanted = self.blocks[self.blocks.partition_point(|blocks| blocks.end <= wanted)..]
                .iter()
                .flat_map(|blocks| blocks.start.max(wanted)..blocks.end);
            let Some(block) =
                from_wanted.chain(self.blocks.iter().cloned().flatten()).find(|block| !self.taken.contains(block))
            else {
                break;
            };
            picks.push(self.take(block));
        }
        picks
    }

    /// Picks from `blocks` until `count` of them are taken, evenly spaced from one that already is.
    pub fn top_up(&mut self, blocks: Range<u64>, count: u64) -> Vec<Pick> {
        let (length, taken) = (blocks.end - blocks.start, self.taken.range(blocks.clone()).count() as u64);
        let from = self.last_taken_in(blocks.clone()).map_or(0, |block| block - blocks.start);
        let mut picks = Vec::new();
        for step in taken..count {
            let mut around = (0..length).map(|skip| blocks.start + (from + step * length / count + skip) % length);
            let is_free =
                |block: &u64| !self.taken.contains(block) && self.blocks.iter().any(|own| own.contains(block));
            picks.extend(around.find(is_free).map(|block| self.take(block)));
        }
        picks
    }

    fn take(&mut self, block: u64) -> Pick {
        self.taken.insert(block);
        let range = block * self.block_units..self.units.min((block + 1) * self.block_units);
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
