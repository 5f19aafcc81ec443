//! Whole columns whose layouts are composed at random: a population, the arrangement of one family,
//! and now and then some of the others' habits on top.

use hashbrown::HashTable;
use serde::Serialize;

use super::example::{Example, Group};
use super::{Lake, populations};
use crate::profile::{BlockCounter, BlockCounts, KeyKind};
use crate::random::{Draws, Random, mix};

/// In place of a value's number.
pub(crate) const NULL: u32 = u32::MAX;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Family {
    Shuffled,
    /// A power law over a finite domain.
    TailThatEnds,
    EndlessTail,
    /// Snapshots and double loads.
    Copies,
    /// Old values go and new ones come.
    Drift,
    /// Each file holds the values of one hash bucket, perhaps for each of some days.
    Buckets,
    /// Sessions, and stretches of values from elsewhere.
    Bursts,
    /// Sorted, with runs of very uneven length.
    Runs,
    /// Two populations, whose shares vary by the hour.
    Hourly,
}

impl Family {
    pub const ALL: [Self; 9] = [
        Self::Shuffled,
        Self::TailThatEnds,
        Self::EndlessTail,
        Self::Copies,
        Self::Drift,
        Self::Buckets,
        Self::Bursts,
        Self::Runs,
        Self::Hourly,
    ];
}

pub(crate) struct Composed {
    /// For each row, the place of its value in `values`, or [`NULL`].
    pub rows: Vec<u32>,
    /// Small numbers or hashes, each of which some row has.
    pub values: Vec<i64>,
    pub file_rows: Vec<usize>,
}

/// What sets a second population's values apart from the first's.
const OTHER: u32 = 1 << 31;

/// The rows of `groups`, in no order.
fn expand(random: &mut Random, groups: &[Group]) -> Vec<u32> {
    let mut rows = Vec::new();
    let mut first = 0_u64;
    for group in groups {
        let values = (group.values as u64).max(1);
        for row in 0..random.round(group.count * group.values) {
            rows.push((first + if group.exact { row % values } else { random.below(values) }) as u32 % OTHER);
        }
        first += values;
    }
    rows.resize(rows.len().max(1), 0);
    random.shuffle(&mut rows);
    rows
}

fn any_population(random: &mut Random, rows: f64) -> Vec<u32> {
    let groups = populations::for_blocks(random, rows.max(10.0));
    expand(random, &groups)
}

fn drift(random: &mut Random, rows: f64) -> Vec<u32> {
    let width = rows * random.log_uniform(3e-4, 0.3);
    let travel = (width * random.log_uniform(0.2, 100.0)).min(2.0 * rows);
    let steps = if random.chance(0.5) { rows } else { random.log_uniform(5.0, 200.0) };
    let favours_the_new = random.chance(0.5);
    let value = |row: usize| {
        let age = if favours_the_new { random.exponential() / 3.0 } else { random.unit() };
        (10.0 * width + travel * (row as f64 / rows * steps).floor() / steps - width * age) as u32
    };
    (0..rows as usize).map(value).collect()
}

/// Returns the files too.
fn buckets(random: &mut Random, rows: f64) -> (Vec<u32>, Vec<usize>) {
    let buckets = random.log_uniform(4.0, 128.0) as u64;
    let days = if random.chance(0.5) { 1 } else { random.log_uniform(2.0, 12.0) as usize };
    let all = any_population(random, rows);
    let mut files = Vec::new();
    for day in all.chunks(all.len().div_ceil(days)) {
        let mut of_day = vec![Vec::new(); buckets as usize];
        day.iter().for_each(|&value| of_day[(mix(u64::from(value) + 1) % buckets) as usize].push(value));
        files.extend(of_day.into_iter().filter(|file| !file.is_empty()));
    }
    (files.concat(), files.iter().map(Vec::len).collect())
}

/// Repeats each row about `mean` times. Sessions may interleave.
fn in_sessions(random: &mut Random, rows: &[u32], mean: f64) -> Vec<u32> {
    let spread = random.uniform(0.3, 1.5);
    let mut out = Vec::new();
    for &value in rows {
        let extra = (mean - 1.0) * (spread * random.normal().min(3.5) - spread * spread / 2.0).exp();
        out.extend(std::iter::repeat_n(value, 1 + random.round(extra) as usize));
    }
    if random.chance(0.6) {
        let window = (mean * random.log_uniform(2.0, 300.0)) as usize;
        out.chunks_mut(window).for_each(|chunk| random.shuffle(chunk));
    }
    out
}

/// Overwrites a stretch with values from elsewhere, as an import does.
fn add_import(random: &mut Random, rows: &mut [u32]) {
    let length = rows.len() as f64 * random.log_uniform(0.003, 0.2);
    let imported = any_population(random, length);
    let start = random.below(rows.len().saturating_sub(imported.len()) as u64) as usize;
    rows[start..].iter_mut().zip(imported).for_each(|(row, value)| *row = value | OTHER);
}

fn runs(random: &mut Random, rows: f64) -> Vec<u32> {
    let spread = random.uniform(0.0, 2.5);
    let values = random.log_uniform(2.0, rows / 3.0) as usize;
    let lengths: Vec<_> = (0..values).map(|_| (spread * random.normal()).exp()).collect();
    let scale = rows / lengths.iter().sum::<f64>();
    let run = |(value, length): (u32, f64)| std::iter::repeat_n(value, (length * scale).ceil() as usize);
    (0..).zip(lengths).flat_map(run).collect()
}

fn hourly(random: &mut Random, rows: f64) -> Vec<u32> {
    let days = random.log_uniform(1.0, 200.0);
    let peak = random.uniform(0.1, 1.0);
    let sharpness = random.log_uniform(1.0, 30.0);
    let shares: Vec<_> =
        (0..24).map(|hour| peak * (f64::from(hour) / 24.0 * std::f64::consts::PI).sin().powf(sharpness)).collect();
    let mut others = any_population(random, rows * shares.iter().sum::<f64>() / 24.0).into_iter();
    let mut all = any_population(random, rows);
    let hours_a_row = 24.0 * days / all.len() as f64;
    for (row, value) in all.iter_mut().enumerate() {
        if random.chance(shares[(row as f64 * hours_a_row) as usize % 24]) {
            *value = others.next().map_or(*value, |other| other | OTHER);
        }
    }
    all
}

impl Composed {
    pub fn draw(random: &mut Random, family: Family, rows: f64) -> Self {
        let has_sessions = match family {
            Family::Bursts => random.chance(0.6),
            Family::Copies | Family::Buckets | Family::Runs => false,
            _ => random.chance(0.15),
        };
        let session = if has_sessions {
            random.log_uniform(1.5, if family == Family::Bursts { rows / 2000.0 } else { 20.0 })
        } else {
            1.0
        };
        let count = rows / session;
        let (mut numbers, mut file_rows) = match family {
            Family::Copies => Lake::of_copies(random, rows),
            Family::Buckets => buckets(random, rows),
            Family::Shuffled | Family::Bursts => (any_population(random, count), Vec::new()),
            Family::TailThatEnds | Family::EndlessTail => {
                let groups = populations::power_law(random, count, family == Family::TailThatEnds);
                (expand(random, &groups), Vec::new())
            }
            Family::Drift => (drift(random, count), Vec::new()),
            Family::Runs => (runs(random, count), Vec::new()),
            Family::Hourly => (hourly(random, count), Vec::new()),
        };
        if has_sessions {
            numbers = in_sessions(random, &numbers, session);
        }
        if random.chance(if family == Family::Bursts && !has_sessions { 1.0 } else { 0.04 }) {
            add_import(random, &mut numbers);
        }
        if file_rows.is_empty() {
            let files = if random.chance(0.3) { 1 } else { random.log_uniform(2.0, 100.0) as usize };
            file_rows = numbers.chunks(numbers.len().div_ceil(files)).map(<[u32]>::len).collect();
        }
        if family != Family::Copies && file_rows.len() > 1 && random.chance(0.12) {
            let mut rest = &mut numbers[..];
            for &length in &file_rows {
                rest.split_off_mut(..length)
                    .into_iter()
                    .for_each(|file| file.sort_unstable_by_key(|&value| mix(value.into()) as u32));
            }
        }
        if random.chance(0.12) {
            let share = random.log_uniform(0.01, 0.9);
            numbers.iter_mut().filter(|_| random.chance(share)).for_each(|value| *value = NULL);
        }
        Self::of_numbers(numbers, file_rows, random.chance(0.25))
    }

    fn of_numbers(mut rows: Vec<u32>, file_rows: Vec<usize>, is_serial: bool) -> Self {
        let mut places = HashTable::<[u32; 2]>::new();
        let mut values = Vec::new();
        for row in rows.iter_mut().filter(|row| **row != NULL) {
            let hash = |number: u32| mix(u64::from(number) + 1);
            let known =
                places.entry(hash(*row), |known| known[0] == *row, |known| hash(known[0])).or_insert_with(|| {
                    values.push(if is_serial { i64::from(*row) } else { (hash(*row) >> 2) as i64 });
                    [*row, values.len() as u32 - 1]
                });
            *row = known.get()[1];
        }
        Self { rows, values, file_rows }
    }

    /// One block from each equal stretch, for training.
    pub(super) fn sample(&self, random: &mut Random) -> Option<Example> {
        const MAX_ROWS: f64 = 150_000.0;
        let count = if random.chance(0.7) { random.log_uniform(7.0, 40.0) } else { random.log_uniform(40.0, 512.0) };
        let share = random.log_uniform(1e-3, 0.5).min(MAX_ROWS / self.rows.len() as f64);
        let length = (share * self.rows.len() as f64 / count) as usize;
        let blocks = self.rows.len().checked_div(length).filter(|_| length >= 16)?;
        let count = count as usize;
        let mut counter = BlockCounter::new(KeyKind::Integer);
        for stratum in 0..count {
            let [first, next] = [stratum, stratum + 1].map(|stratum| stratum * blocks / count);
            let block = first + random.below((next - first) as u64) as usize;
            let rows = self.rows[block * length..][..length].iter().filter(|&&row| row != NULL);
            let keys: Vec<_> = rows.map(|&row| self.values[row as usize] as u64).collect();
            counter.add(&BlockCounts::of_rows(&keys), block as f64 / blocks as f64);
        }
        let sample = counter.sample(self.rows.iter().filter(|&&row| row != NULL).count() as u64);
        (sample.rows > 0).then_some(Example { sample, ndv: self.values.len() as u64 })
    }
}
