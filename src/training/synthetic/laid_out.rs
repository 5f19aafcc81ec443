//! Small columns built row by row, in the orders that real tables have, and block samples of them.
//!
//! Making every row allows any layout. Each sample is then scaled to the size of real pages.

use super::example::{Example, Group, total_rows, unevenness};
use super::thinning::{poisson, thin};
use super::{grid, populations};
use crate::profile::{BlockCounter, BlockCounts, KeyKind, Profile, Sample};
use crate::random::{Draws, Random};

#[derive(Clone, Copy)]
enum Order {
    Shuffled,
    /// Each value's rows are together.
    Sorted,
    /// Each value lives for a stretch of the table, longer for frequent values if `growth > 0`.
    Local {
        width: f64,
        spread: f64,
        growth: f64,
    },
    /// Each value returns at even intervals.
    Cyclic,
}

#[derive(Clone, Copy)]
struct Layout {
    order: Order,
    /// The share of rows that ignore the order.
    strays: f64,
    /// The part of the table that the values keep to: its start and its length.
    region: (f64, f64),
}

impl Layout {
    fn draw(random: &mut Random, rows: f64) -> Self {
        let order = match random.unit() {
            pick if pick < 0.36 => Order::Shuffled,
            pick if pick < 0.52 => Order::Sorted,
            pick if pick < 0.91 => Order::Local {
                width: if random.chance(0.55) {
                    random.log_uniform(0.01, 3.0)
                } else {
                    random.log_uniform(3.0 / rows, 1.0)
                },
                spread: random.uniform(0.0, 1.5),
                growth: if random.chance(0.5) { 0.0 } else { random.uniform(0.2, 1.0) },
            },
            _ => Order::Cyclic,
        };
        Self {
            order,
            strays: if random.chance(0.25) { random.log_uniform(0.003, 0.5) } else { 0.0 },
            region: (0.0, 1.0),
        }
    }
}

struct Column {
    /// Each row's value, as an index into `ranks`.
    rows: Vec<u32>,
    ranks: Vec<f64>,
    groups: Vec<Group>,
    /// Whether values may well rise along the table.
    ordered: bool,
}

pub(super) fn examples(random: &mut Random, count: usize) -> Vec<Example> {
    let rows = random.log_uniform(1e4, 5e5);
    let column = Column::draw(random, rows);
    (0..count).filter_map(|_| column.sample(random)).collect()
}

impl Column {
    fn draw(random: &mut Random, rows: f64) -> Self {
        let burst = if random.chance(0.3) { random.log_uniform(1.2, rows / 100.0) } else { 1.0 };
        let groups = populations::for_blocks(random, rows / burst);
        let main = Layout::draw(random, rows / burst);
        let layouts: [Layout; 6] = std::array::from_fn(|part| {
            let mut layout = if part > 0 && random.chance(0.3) { Layout::draw(random, rows / burst) } else { main };
            if part > 0 && random.chance(0.2) {
                let length = random.log_uniform(0.005, 0.7);
                layout.region = (random.uniform(0.0, 1.0 - length), length);
            }
            layout
        });
        // Each value's count and component, and its rank.
        let (mut values, mut ranks, mut rank) = (Vec::new(), Vec::new(), 0.0);
        for &group in &groups {
            let mut add = |random: &mut Random, count: u64, copies: u64| {
                values.extend((0..copies).map(|_| (count, group.component)));
                ranks.extend((0..copies).map(|_| rank + group.values * random.unit()));
            };
            if group.exact {
                add(random, group.count as u64, group.values as u64);
            } else if group.count > 100.0 {
                for _ in 0..group.values as u64 {
                    let count = poisson(random, group.count);
                    add(random, count, 1);
                }
            } else {
                thin(random, group, 1.0, &mut add);
            }
            rank += group.values;
        }
        let mut rows = place(random, &values, &layouts, total_rows(&groups));
        if random.chance(0.2) {
            sort_within_stretches(random, &mut rows, values.len());
        }
        if burst > 1.0 {
            rows = in_bursts(random, &rows, burst);
        }
        let ordered = matches!(main.order, Order::Sorted | Order::Local { width: ..0.05, .. });
        Self { rows, ranks, groups, ordered }
    }

    /// One block from each equal stretch of the column.
    fn sample(&self, random: &mut Random) -> Option<Example> {
        let total = self.rows.len();
        let (slots, wanted) = if random.chance(0.2) {
            let slots = random.log_uniform(4.0, 150.0);
            (slots, slots * random.uniform(0.15, 0.97))
        } else if random.chance(0.85) {
            (random.log_uniform(60.0, 6000.0), random.log_uniform(7.0, 70.0))
        } else {
            (random.log_uniform(60.0, 20_000.0), random.log_uniform(1.0, 512.0))
        };
        let length = ((total as f64 / slots) as usize).max(4);
        let (slots, count) = (total / length, wanted.max(1.0) as usize);
        if count >= slots || count * length > 150_000 {
            return None;
        }
        let (uneven, mut counter) = (unevenness(random), BlockCounter::new(KeyKind::Opaque));
        let (mut farthest_rank, mut ends) = (0.0_f64, (total, 0));
        for block in 0..count {
            let (first, next) = (block * slots / count, (block + 1) * slots / count);
            let start = (first + random.below((next - first) as u64) as usize) * length;
            let kept = ((length as f64 * (-uneven * random.normal().abs()).exp()) as usize).max(1);
            let rows = &self.rows[start..start + kept];
            farthest_rank = rows.iter().fold(farthest_rank, |far, &value| far.max(self.ranks[value as usize]));
            ends = (ends.0.min(start), start + kept);
            let keys: Vec<_> = rows.iter().map(|&value| u64::from(value)).collect();
            counter.add(&BlockCounts::of_rows(&keys), start as f64 / total as f64);
        }
        let mut example = Example { sample: counter.sample(total as u64), ndv: self.ranks.len() as u64 };
        let stretch = self.ordered.then(|| (ends.1 - ends.0) as f64 / total as f64);
        example.sample.span = grid::span(random, &example, &self.groups, grid::Seen { farthest_rank, stretch });
        enlarge(random, &mut example, length as f64);
        Some(example)
    }
}

/// Gives every occurrence a place in `[0, 1)`, and lists the values in the order of their places.
fn place(random: &mut Random, values: &[(u64, u8)], layouts: &[Layout], total: f64) -> Vec<u32> {
    let mut order: Vec<_> = (0..values.len() as u32).collect();
    if random.chance(0.8) {
        random.shuffle(&mut order);
    }
    let actual = values.iter().map(|value| value.0).sum::<u64>() as f64;
    let (mut placed, typical) = (Vec::with_capacity(actual as usize), total / values.len().max(1) as f64);
    let wraps = random.chance(0.3);
    for value in order {
        let (count, component) = values[value as usize];
        let (Layout { order, strays, region }, count, anchor) =
            (layouts[usize::from(component)], count as f64, random.unit());
        let reach = match order {
            Order::Local { width, spread, growth } => {
                (width * (count / typical).powf(growth) * (spread * random.normal()).exp())
                    .max(2.0 * count / actual)
                    .min(4.0)
            }
            _ => 1.0,
        };
        // A life may begin before the table does, or end after it.
        let start = anchor * (1.0 + reach) - reach;
        let life =
            if wraps { (anchor, reach.min(1.0)) } else { (start.max(0.0), (start + reach).min(1.0) - start.max(0.0)) };
        for turn in 0..count as u64 {
            let at = match order {
                _ if strays > 0.0 && random.chance(strays) => random.unit(),
                Order::Shuffled => random.unit(),
                Order::Sorted => placed.len() as f64 / actual,
                Order::Local { .. } => (life.0 + life.1 * random.unit()).fract(),
                Order::Cyclic => (turn as f64 + anchor) / count,
            };
            placed.push((((region.0 + region.1 * at) * f64::from(u32::MAX)) as u32, value));
        }
    }
    placed.sort_unstable_by_key(|&(at, _)| at);
    placed.into_iter().map(|(_, value)| value).collect()
}

/// Makes the column a later sort key: in order within each day, customer or file.
fn sort_within_stretches(random: &mut Random, rows: &mut [u32], values: usize) {
    let mut order: Vec<_> = (0..values as u32).collect();
    random.shuffle(&mut order);
    let typical = random.log_uniform(8.0, (rows.len() as f64 / 2.0).max(9.0));
    let spread = if random.chance(0.5) { 0.1 } else { 1.0 };
    let mut rest = rows;
    while !rest.is_empty() {
        let length = (typical * (spread * random.normal()).exp()) as usize;
        let (stretch, later) = rest.split_at_mut(length.clamp(1, rest.len()));
        stretch.sort_unstable_by_key(|&value| order[value as usize]);
        rest = later;
    }
}

/// Repeats each row, as a parent's column is repeated in its children. Bursts may interleave.
fn in_bursts(random: &mut Random, rows: &[u32], mean: f64) -> Vec<u32> {
    let (shape, mut out) = (random.unit(), Vec::with_capacity((rows.len() as f64 * mean) as usize));
    for &value in rows {
        let extra = match shape {
            shape if shape < 0.25 => mean.ceil() - 1.0,
            shape if shape < 0.7 => (mean - 1.0) * random.exponential() + 0.5,
            _ => (mean - 1.0) * (1.3 * random.normal().min(3.0) - 0.845).exp() + 0.5,
        };
        out.extend(std::iter::repeat_n(value, 1 + extra as usize));
    }
    if random.chance(0.25) {
        let window = (mean * random.log_uniform(1.5, 30.0)) as usize;
        out.chunks_mut(window.max(2)).for_each(|chunk| random.shuffle(chunk));
    }
    out
}

/// Scales a sample up, towards blocks of as many as a million rows, in the two ways that keep its
/// layout: each value stands for several, or each row does.
fn enlarge(random: &mut Random, example: &mut Example, block_rows: f64) {
    let Sample { population_rows, rows, by_row, arrangement: Some(arrangement), span, .. } = &mut example.sample else {
        return;
    };
    let factor = random.log_uniform(1.0, (1e6 / block_rows).max(1.0)).round() as u64;
    let (distinct, runs) = (by_row.distinct(), arrangement.blocks.iter().map(|block| block.runs).sum::<u64>());
    // A handful of repeats says more in a large sample than its scaled copy would.
    let repeated = distinct - arrangement.by_block.values_seen(1);
    let many_values = distinct >= 300 && (repeated >= 30 || runs == distinct && runs < *rows);
    let (values, times) = match (many_values, runs * 20 < *rows) {
        (true, _) if random.chance(0.45) => (factor, 1),
        (_, true) if random.chance(0.6) => (1, factor),
        _ => return,
    };
    *by_row = Profile::new(by_row.entries().iter().map(|&(seen, count)| (seen * times, count * values)));
    arrangement.by_block =
        Profile::new(arrangement.by_block.entries().iter().map(|&(seen, count)| (seen, count * values)));
    for block in &mut arrangement.blocks {
        (block.rows, block.distinct, block.runs) = (block.rows * factor, block.distinct * values, block.runs * values);
        block.in_parts = block.in_parts.map(|count| count * values);
    }
    arrangement.lone_rows *= factor;
    arrangement.adjacent *= values;
    arrangement.reach = arrangement.reach.map(|sum| sum * values as f64);
    (*population_rows, *rows, *span) =
        (*population_rows * factor, *rows * factor, span.map(|span| span * values as f64));
    example.ndv *= values;
}
