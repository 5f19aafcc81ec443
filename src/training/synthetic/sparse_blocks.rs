//! Block samples at the scale of real tables: pages of up to a million rows, in up to 1e12.
//!
//! Only the sampled blocks are generated, and not row by row. For each group, [`thin`] draws how
//! many values have 1, 2, … bursts in the sample. A few stand-ins for each such count are then
//! placed in the blocks, and tallied with the weight of the values that they stand for.

use super::example::{Example, Group, total_rows, unevenness};
use super::thinning::{binomial, farthest, poisson, thin, unseen};
use super::{grid, populations};
use crate::profile::{BlockSummary, BlockTally, Sample, Sightings};
use crate::random::{Draws, Random};

/// About how many (value, block) pairs are simulated for one example.
const STAND_INS: f64 = 2000.0;

/// A stretch of the table, whose whole is `[0, 1)`.
#[derive(Clone, Copy)]
struct Stretch {
    start: f64,
    length: f64,
}

/// The part of a block in which a value can occur.
struct Overlap {
    block: usize,
    /// In units of the block's length.
    within: Stretch,
    /// The running total of the overlaps' lengths, in units of the table's.
    total: f64,
}

struct Simulation {
    rows: f64,
    blocks: Vec<Stretch>,
    /// The mean length of a run of one value.
    burst: f64,
    summaries: Vec<BlockSummary>,
    tally: BlockTally,
    /// The values that one stand-in may stand for.
    weight: f64,
}

pub(super) fn example(random: &mut Random) -> Option<Example> {
    // One file of a lake whose files share no values is estimated alone, from a block or a few.
    let is_one_file = random.chance(0.17);
    // A sample that has grown, because its interval was wide, is of many blocks and a good share of the table.
    let has_grown = !is_one_file && random.chance(0.4);
    let count = match random.unit() {
        _ if is_one_file => random.log_uniform(0.5, 4.5),
        _ if has_grown => random.log_uniform(32.0, 1024.0),
        ..0.85 => random.log_uniform(5.0, 70.0),
        _ => random.log_uniform(2.0, 300.0),
    }
    .round();
    let block_rows = if random.chance(0.5) { random.log_uniform(1e3, 1e6) } else { random.log_uniform(3e3, 1e5) };
    let block_rows = if has_grown { block_rows.min(3e7 / count) } else { block_rows };
    let most_rows = if is_one_file {
        count * block_rows * 200.0
    } else if random.chance(0.6) {
        count * block_rows * 1e4
    } else {
        1e12
    };
    let rows = match has_grown {
        true => count * block_rows * random.log_uniform(30.0, 2000.0),
        false => random.log_uniform(count * block_rows * 1.5, most_rows.min(1e12)),
    };
    let burst = if random.chance(0.25) { random.log_uniform(1.2, block_rows / 30.0) } else { 1.0 };
    // It is long tails that make a sample grow.
    let groups = match random.unit() {
        ..0.25 if has_grown => populations::power_law(random, rows / burst, true),
        _ => populations::for_blocks(random, rows / burst),
    };
    let rows = total_rows(&groups) * burst;
    let uneven = unevenness(random);
    let blocks = (0..count as usize).map(|index| {
        let length = (block_rows * (-uneven * random.normal().abs()).exp() / rows).min(1.0 / count);
        Stretch { start: index as f64 / count + random.unit() * (1.0 / count - length), length }
    });
    let blocks: Vec<_> = blocks.collect();
    let rate: f64 = blocks.iter().map(|block| block.length).sum();
    let pairs: f64 = groups.iter().map(|group| group.values * (group.count * rate).min(count)).sum();
    let mut simulation = Simulation {
        rows,
        burst,
        summaries: vec![BlockSummary::default(); blocks.len()],
        tally: BlockTally::new(blocks.len()),
        weight: (pairs / STAND_INS).max(1.0),
        blocks,
    };
    let layout = if is_one_file && random.chance(0.7) { 1.0 } else { random.unit() };
    let width = if random.chance(0.55) { random.log_uniform(0.01, 1.0) } else { random.log_uniform(10.0 / rows, 1.0) };
    let (spread, growth) = (random.uniform(0.0, 1.2), if random.chance(0.5) { 0.0 } else { random.uniform(0.2, 1.0) });
    let (mut ndv, mut rank, mut farthest_rank) = (0, 0.0, 0.0);
    let hits = if layout < 0.17 {
        simulation.sorted(random, &groups)
    } else {
        let typical = rows / burst / groups.iter().map(|group| group.values * group.count.min(1.0)).sum::<f64>();
        let scatter = |group: &Group| {
            if layout > 0.5 {
                return simulation.scatter(random, *group, 1.0);
            }
            // Lives of several lengths, each at least twice what the value's own rows take up.
            let (lives, mut hit) = (group.values.min(if groups.len() > 20 { 1.0 } else { 5.0 }) as u64, 0);
            for life in 0..lives {
                let reach = width * (group.count.max(1.0) / typical).powf(growth) * (spread * random.normal()).exp();
                let share = Group { values: ((group.values as u64 + life) / lives) as f64, ..*group };
                hit += simulation.scatter(random, share, reach.max(2.0 * group.count * burst / rows).min(1.0));
            }
            hit
        };
        groups.iter().map(scatter).collect()
    };
    for (&group, hit) in groups.iter().zip(hits) {
        let hit = hit.min(group.values as u64);
        let missed = group.values as u64 - hit;
        // Clustered values are missed together, so a miss says little about whether they occur.
        ndv += hit + unseen(random, group, if layout > 0.5 { rate } else { 0.0 }, missed);
        if hit > 0 {
            farthest_rank = farthest(random, rank, group, hit);
        }
        rank += group.values;
    }
    let (first, last) = (simulation.blocks[0], simulation.blocks[count as usize - 1]);
    let stretch = (layout < 0.17 || layout <= 0.5 && width < 0.05).then_some(last.start + last.length - first.start);
    let sampled_rows: u64 = simulation.summaries.iter().map(|summary| summary.rows).sum();
    let sample = Sample::of_blocks(simulation.tally, simulation.summaries, (sampled_rows as f64 / rate) as u64);
    // Lives placed at random leave holes and pile-ups where a real table has one row after another.
    if !(0.6..1.6).contains(&(sampled_rows as f64 / (rate * rows))) {
        return None;
    }
    let mut example = Example { ndv: ndv.max(sample.distinct()), sample };
    example.sample.span = grid::span(random, &example, &groups, grid::Seen { farthest_rank, stretch });
    Some(example)
}

/// The sixteenths of a block that `part` of it touches.
fn sixteenths(part: Stretch) -> u16 {
    let (first, last) = (((part.start * 16.0) as u32).min(15), (((part.start + part.length) * 16.0) as u32).min(15));
    ((2_u32 << last) - (1 << first)) as u16
}

impl Simulation {
    /// Tallies `values` values that occur alike: `(block, rows, runs, sixteenths)`, by block.
    fn add(&mut self, occurrences: &[(usize, u64, u64, u16)], values: u64) {
        let (Some(first), Some(last)) = (occurrences.first(), occurrences.last()) else { return };
        for &(block, rows, runs, parts) in occurrences {
            let summary = &mut self.summaries[block];
            (summary.rows, summary.runs) = (summary.rows + rows * values, summary.runs + runs * values);
            summary.add_values(parts, values);
        }
        let rows = occurrences.iter().map(|occurrence| occurrence.1).sum();
        let reach = self.blocks[last.0].start - self.blocks[first.0].start;
        self.tally.add(Sightings { rows, blocks: occurrences.len() as u64, reach }, values);
    }

    /// Samples a group whose values each fall at random within a life of length `reach`.
    /// Returns how many of them were seen.
    fn scatter(&mut self, random: &mut Random, group: Group, reach: f64) -> u64 {
        if reach >= 1.0 {
            return self.within_life(random, group, Stretch { start: 0.0, length: 1.0 });
        }
        // The starts from which a life meets each block first. The table's ends join up.
        let last = self.blocks[self.blocks.len() - 1];
        let mut previous_end = last.start + last.length - 1.0;
        let starts = self.blocks.iter().map(|block| {
            let (from, end) = ((block.start - reach).max(previous_end), block.start + block.length);
            previous_end = end;
            Stretch { start: from, length: end - from }
        });
        let starts: Vec<_> = starts.collect();
        let meeting: f64 = starts.iter().map(|stretch| stretch.length).sum();
        let values = binomial(random, group.values as u64, meeting.min(1.0));
        let rate: f64 = self.blocks.iter().map(|block| block.length).sum();
        let expected = (group.values * group.count * rate).min(values as f64);
        let lives = (2.0 + expected / self.weight / 2.0).min(values as f64) as u64;
        let (mut hit, phase) = (0, random.unit());
        for life in 0..lives {
            let mut at = (life as f64 + if lives == values { random.unit() } else { phase }) / lives as f64 * meeting;
            let passed = |stretch: &&Stretch| {
                at -= stretch.length;
                at < 0.0
            };
            let Some(stretch) = starts.iter().find(passed) else { continue };
            let start = stretch.start + stretch.length * random.unit();
            let share = Group { values: ((values + life) / lives) as f64, ..group };
            hit += self.within_life(random, share, Stretch { start: start.rem_euclid(1.0), length: reach });
        }
        hit
    }

    fn within_life(&mut self, random: &mut Random, group: Group, life: Stretch) -> u64 {
        let (mut overlaps, mut total) = (Vec::new(), 0.0);
        for (index, block) in self.blocks.iter().enumerate() {
            let common = [life.start, life.start - 1.0].map(|start| {
                let from = start.max(block.start);
                (from, (start + life.length).min(block.start + block.length) - from)
            });
            if let Some((from, length)) = common.into_iter().find(|common| common.1 > 0.0) {
                total += length;
                let within = Stretch { start: (from - block.start) / block.length, length: length / block.length };
                overlaps.push(Overlap { block: index, within, total });
            }
        }
        if overlaps.is_empty() {
            return 0;
        }
        thin(random, group, (total / life.length).min(1.0), |random, bursts, values| {
            if bursts == 1 && values >= overlaps.len() as u64 {
                return self.add_lone_bursts(random, &overlaps, values);
            }
            let stand_ins = ((values as f64 / self.weight).ceil() as u64).clamp(1, values);
            for stand_in in 0..stand_ins {
                let occurrences = self.place(random, &overlaps, bursts);
                self.add(&occurrences, (values + stand_in) / stand_ins);
            }
        })
    }

    /// Values with one burst each are most of a large sample, and are shared out evenly.
    fn add_lone_bursts(&mut self, random: &mut Random, overlaps: &[Overlap], values: u64) {
        let (mut left, mut before, total) = (values, 0.0, overlaps[overlaps.len() - 1].total);
        for overlap in overlaps {
            let here = binomial(random, left, ((overlap.total - before) / (total - before)).min(1.0));
            let stand_ins = if self.burst > 1.0 { here.min(4) } else { here.min(1) };
            for stand_in in 0..stand_ins {
                let occurrence = self.occur(random, overlap, 1);
                self.add(&[occurrence], (here + stand_in) / stand_ins);
            }
            (left, before) = (left - here, overlap.total);
        }
    }

    fn place(&self, random: &mut Random, overlaps: &[Overlap], bursts: u64) -> Vec<(usize, u64, u64, u16)> {
        let total = overlaps[overlaps.len() - 1].total;
        let mut counts = vec![0; overlaps.len()];
        if bursts <= 4 * overlaps.len() as u64 {
            for _ in 0..bursts {
                let at = random.unit() * total;
                counts[overlaps.partition_point(|overlap| overlap.total < at).min(overlaps.len() - 1)] += 1;
            }
        } else {
            let mut before = 0.0;
            for (count, overlap) in counts.iter_mut().zip(overlaps) {
                *count = poisson(random, bursts as f64 * (overlap.total - before) / total);
                before = overlap.total;
            }
        }
        overlaps
            .iter()
            .zip(counts)
            .filter(|pair| pair.1 > 0)
            .map(|(overlap, count)| self.occur(random, overlap, count))
            .collect()
    }

    fn occur(&self, random: &mut Random, overlap: &Overlap, bursts: u64) -> (usize, u64, u64, u16) {
        let (within, count) = (overlap.within, bursts as f64);
        let block_rows = self.blocks[overlap.block].length * self.rows;
        let noise = if bursts == 1 { random.exponential() } else { (1.0 + random.normal() / count.sqrt()).max(0.0) };
        let rows = bursts + random.round(count * (self.burst - 1.0) * noise);
        let mut parts = if bursts > 60 { sixteenths(within) } else { 0 };
        for _ in 0..if bursts > 60 { 0 } else { bursts } {
            let start = within.start + within.length * random.unit();
            parts |= sixteenths(Stretch { start, length: (rows as f64 / count - 1.0) / block_rows });
        }
        // Bursts that land next to each other make one run.
        let crowding = (rows as f64 / (within.length * block_rows)).min(1.0);
        (overlap.block, rows, 1 + random.round((count - 1.0) * (1.0 - crowding)), parts)
    }

    /// Fills each block with whole values, one after another. Returns the values seen, by group.
    fn sorted(&mut self, random: &mut Random, groups: &[Group]) -> Vec<u64> {
        let mut hits = vec![0; groups.len()];
        let total = total_rows(groups);
        let mean_rows = self.rows / groups.iter().map(|group| group.values * group.count.min(1.0)).sum::<f64>();
        // The value that covers the end of the last block: where it ends, and where it was seen.
        let (mut open_until, mut open) = (0.0, Vec::new());
        for (index, block) in self.blocks.clone().into_iter().enumerate() {
            let block_rows = (block.length * self.rows).max(1.0);
            // Where values are short, each drawn one stands for several in a row.
            let copies = (block_rows / mean_rows / 60.0).ceil();
            let mut row = 0.0;
            while row < block_rows {
                let (mut length, mut values) = ((open_until - block.start) * self.rows, 1.0);
                if row > 0.0 || length < 1.0 {
                    self.add(&std::mem::take(&mut open), 1);
                    // A block's first row picks its value by size; later values come by number.
                    let size =
                        |group: &Group| group.values * if row == 0.0 { group.count } else { group.count.min(1.0) };
                    let mut at = random.unit() * if row == 0.0 { total } else { self.rows / mean_rows };
                    let passed = |group: &Group| {
                        at -= size(group);
                        at < 0.0
                    };
                    let pick = groups.iter().position(passed).unwrap_or(0);
                    let Group { count, exact, .. } = groups[pick];
                    length = (if exact { count } else { poisson(random, count).max(1) as f64 } * self.burst).round();
                    if row == 0.0 {
                        length = (length * random.unit()).ceil().max(1.0);
                    } else {
                        values = copies.min(((block_rows - row) / length).floor()).max(1.0);
                    }
                    hits[pick] += values as u64;
                    open_until = block.start + (row + length) / self.rows;
                }
                let rows = length.min(block_rows - row).ceil();
                let start = (row + rows * (values - 1.0) * random.unit()) / block_rows;
                open.push((index, rows as u64, 1, sixteenths(Stretch { start, length: (rows - 1.0) / block_rows })));
                if values > 1.0 {
                    self.add(&std::mem::take(&mut open), values as u64);
                }
                row += rows * values;
            }
        }
        self.add(&open, 1);
        hits
    }
}
