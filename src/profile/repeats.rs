//! Testing for values that recur far apart, as in daily snapshots and double loads.
//!
//! Scattered blocks meet such a repeat only by luck. A *run* of neighbouring blocks and a *comb* of
//! blocks one run apart cannot miss it: wherever the run's values recur, a tooth lies among them.
//!
//! ```text
//! day 1 ..|....|.AB.|..   day 2 .|..ABCDE..|...   day 3 .|....|..A|CDE|..
//!                                   the run              a tooth finds B
//! ```

use std::ops::Range;

use super::footprint::Footprint;
use super::signature::{Signature, sightings};
use crate::random::{Draws, Random};

/// Which of a table's slots to read.
#[derive(Debug, Clone)]
pub(crate) struct Comb {
    pub slots: u64,
    pub run: Range<u64>,
    pub stride: u64,
    /// None is in the run.
    pub teeth: Vec<u64>,
}

impl Comb {
    /// The run and the teeth each take √`slots`, but at most `most`; past that a repeat may be missed.
    pub fn new(slots: u64, most: u64, random: &mut Random) -> Self {
        let length = ((slots as f64).sqrt().ceil() as u64).min(most).max(2).min(slots);
        let start = (slots - length) * 3 / 8 + random.below((slots - length) / 4 + 1);
        let (run, stride) = (start..start + length, length.max(slots / most.max(1)));
        let teeth =
            (random.below(stride)..slots).step_by(stride.max(1) as usize).filter(|slot| !run.contains(slot)).collect();
        Self { slots, run, stride, teeth }
    }

    /// The run's slots, and then the teeth.
    pub fn all(&self) -> impl Iterator<Item = u64> + '_ {
        self.run.clone().chain(self.teeth.iter().copied())
    }
}

/// What one tooth has in common with the run.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tooth {
    /// From the place in the run that it matches, as a share of the table.
    pub distance: f64,
    /// Of its values, those that the run has.
    pub share: f64,
    /// The times that the run's values recur in the stretch that it stands for, on average.
    pub recurrences: f64,
    /// Of its matches, those in the two neighbouring blocks of the run that have most.
    pub focus: f64,
    /// How much further into its file it lies than its match does: in mean files, and as a share of the file.
    pub shift: [f64; 2],
}

#[derive(Debug, Clone)]
pub(crate) struct Repeats {
    pub comb: Comb,
    pub teeth: Vec<Tooth>,
    /// Distinct values for each row of a block: in the run, and in all of the table.
    pub variety: [f64; 2],
    /// The run's distinct values as a share of its blocks' summed, and of its halves' summed.
    pub run_novelty: [f64; 2],
    /// The shares of the run's values that no tooth has, one, two, and more.
    pub run_by_teeth: [f64; 4],
    /// The shares of the teeth's sightings whose value is in one tooth, two, and more.
    pub teeth_by_teeth: [f64; 3],
    /// Where in its file the run's middle lies, and that file's length in mean files.
    pub run_place: [f64; 2],
    /// The values of the run that were compared, and the teeth's sightings of them.
    pub compared: [f64; 2],
}

/// The slots at which files start, and then the end.
struct Files<'a>(&'a [u64]);

impl Files<'_> {
    fn mean_length(&self) -> f64 {
        self.0[self.0.len() - 1] as f64 / (self.0.len() - 1) as f64
    }

    /// How far into its file `slot` lies, and the file's length.
    fn place(&self, slot: f64) -> (f64, f64) {
        let file = self.0.partition_point(|&start| start as f64 <= slot).clamp(1, self.0.len() - 1) - 1;
        (slot - self.0[file] as f64, (self.0[file + 1] - self.0[file]).max(1) as f64)
    }
}

impl Repeats {
    /// `blocks` are those of [`Comb::all`]. `None` if the run holds too few values to tell anything.
    pub fn of(comb: Comb, blocks: &[Signature], file_starts: &[u64]) -> Option<Self> {
        let (length, files) = ((comb.run.end - comb.run.start) as usize, Files(file_starts));
        let (mut run_values, mut run_sightings, mut in_halves) = (0.0, 0.0, 0.0);
        let (mut run_by_teeth, mut teeth_by_teeth) = ([0.0; 4], [0.0; 3]);
        // For each tooth: its values, and its matches with each block of the run.
        let (mut kept, mut matches) = (vec![0.0_f64; comb.teeth.len()], vec![vec![0.0; length]; comb.teeth.len()]);
        let mut recurrences = vec![0.0; comb.teeth.len()];
        for value in sightings(blocks.iter()).chunk_by(|a, b| a.0 == b.0) {
            let (in_run, in_teeth) = value.split_at(value.partition_point(|sighting| sighting.1 < length));
            if let (Some(first), Some(last)) = (in_run.first(), in_run.last()) {
                (run_values, run_sightings) = (run_values + 1.0, run_sightings + in_run.len() as f64);
                in_halves += if first.1 < length / 2 && last.1 >= length / 2 { 2.0 } else { 1.0 };
                run_by_teeth[in_teeth.len().min(3)] += 1.0;
            }
            for tooth in in_teeth.iter().map(|sighting| sighting.1 - length) {
                kept[tooth] += 1.0;
                teeth_by_teeth[in_teeth.len().min(3) - 1] += 1.0;
                in_run.iter().for_each(|sighting| matches[tooth][sighting.1] += 1.0 / in_run.len() as f64);
                // A value that fills several blocks of a stretch is that many times as likely to be met there.
                recurrences[tooth] += if in_run.is_empty() { 0.0 } else { comb.stride as f64 / in_run.len() as f64 };
            }
        }
        if run_values < 20.0 {
            return None;
        }
        let tooth = |(index, &slot): (usize, &u64)| {
            let (matches, slot) = (&matches[index], slot as f64 + 0.5);
            let matched: f64 = matches.iter().sum();
            if matched == 0.0 {
                return Tooth::default();
            }
            let places = matches.iter().enumerate().map(|(block, count)| (block as f64 + 0.5) * count);
            let matched_slot = comb.run.start as f64 + places.sum::<f64>() / matched;
            let ((own, own_length), (other, other_length)) = (files.place(slot), files.place(matched_slot));
            Tooth {
                distance: (slot - matched_slot) / comb.slots as f64,
                share: matched / kept[index],
                recurrences: recurrences[index] / run_values,
                focus: matches.windows(2).map(|pair| pair[0] + pair[1]).fold(0.0, f64::max) / matched,
                shift: [(own - other) / files.mean_length(), own / own_length - other / other_length],
            }
        };
        let totals = |blocks: &[Signature]| {
            blocks.iter().fold((0.0, 0.0), |sum, block| (sum.0 + block.distinct as f64, sum.1 + block.rows as f64))
        };
        let ((run_distinct, run_rows), (teeth_distinct, teeth_rows)) =
            (totals(&blocks[..length]), totals(&blocks[length..]));
        let (middle, file_length) = files.place((comb.run.start + comb.run.end) as f64 / 2.0);
        let (stride, in_teeth) = (comb.stride as f64, kept.iter().sum::<f64>().max(1.0));
        Some(Self {
            teeth: comb.teeth.iter().enumerate().map(tooth).collect(),
            variety: [
                run_distinct / run_rows,
                (run_distinct + stride * teeth_distinct) / (run_rows + stride * teeth_rows),
            ],
            run_novelty: [run_values / run_sightings, run_values / in_halves],
            run_by_teeth: run_by_teeth.map(|values| values / run_values),
            teeth_by_teeth: teeth_by_teeth.map(|sightings| sightings / in_teeth),
            run_place: [middle / file_length, file_length / files.mean_length()],
            compared: [run_values, matches.iter().flatten().sum()],
            comb,
        })
    }

    /// Whether the teeth or the chunks' extremes show any repeats.
    pub fn are_shown(&self, footprint: &Footprint) -> bool {
        self.multiplicity() > 1.03 || footprint.has_repeats()
    }

    /// The relative standard error that the few values of short blocks leave in [`Self::even_share`].
    pub fn counting_error(&self) -> f64 {
        let [values, matches] = self.compared;
        ((1.0 - 1.0 / self.multiplicity()).powi(2) / (matches + 1.0) + 1.0 / values).sqrt()
    }

    /// The stretches as long as the run that hold one of its values, on average.
    pub fn multiplicity(&self) -> f64 {
        1.0 + self.teeth.iter().map(|tooth| tooth.recurrences).sum::<f64>()
    }

    /// The distinct values for each row, if every value were as frequent as the run's are on average.
    pub fn even_share(&self) -> f64 {
        self.variety[1] * self.run_novelty[0] / self.multiplicity()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::BlockCounts;
    use crate::random::stream;

    #[test]
    fn the_comb_finds_every_copy_of_the_run() {
        for (seed, copies) in [(1, 1), (2, 2), (3, 5), (4, 12)] {
            let (comb, rows) = (Comb::new(900, 96, &mut stream(seed, 0)), 90_000 / copies);
            let block = |slot: u64| {
                Signature::of(&BlockCounts::of_rows(&Vec::from_iter(
                    (100 * slot..100 * slot + 100).map(|row| row % rows),
                )))
            };
            let blocks = Vec::from_iter(comb.all().map(block));
            let repeats = Repeats::of(comb, &blocks, &[0, 900]).unwrap();
            assert!((repeats.even_share() * copies as f64 - 1.0).abs() < 0.1, "{copies}: {}", repeats.even_share());
        }
    }
}
