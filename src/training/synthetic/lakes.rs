//! Small data lakes, built row by row: snapshots, double loads, days drawn from a pool, and tenants.

use std::collections::HashSet;

use super::example::Example;
use super::{Composed, Family};
use crate::profile::{BlockCounter, BlockCounts, Comb, Extent, Footprint, KeyKind, KeySet, Repeats, Signature};
use crate::random::{Draws, Random, mix};

/// Each row is the number of its value.
type File = Vec<u32>;

pub(crate) struct Lake {
    files: Vec<File>,
    /// Whether values are ordered by their numbers, as serial keys are, and not by their hashes.
    is_serial: bool,
    /// Of 256 rows, those that a filter passes. The footers describe them all.
    passing: u64,
    /// Of the rows that pass.
    pub ndv: u64,
}

/// A number from `low` to `high`, or with the given chance 0.
fn perhaps(random: &mut Random, chance_of_none: f64, low: f64, high: f64) -> f64 {
    if random.chance(chance_of_none) { 0.0 } else { random.log_uniform(low, high) }
}

/// Fresh values.
struct Serial(u32);

impl Serial {
    fn take(&mut self, count: f64) -> std::ops::Range<u32> {
        let first = self.0;
        self.0 += count as u32;
        first..self.0
    }
}

/// A table of keys, saved every day as some come and some go.
fn snapshots(random: &mut Random, rows: f64) -> Vec<File> {
    let days = if random.chance(0.7) { random.log_uniform(2.0, 40.0) } else { random.log_uniform(2.0, 200.0) }.round();
    let (growth, churn) = (perhaps(random, 0.45, 0.02, 2.5) / days, perhaps(random, 0.3, 0.002, 0.4));
    let (way, absence) = (random.below(4), perhaps(random, 0.8, 0.02, 0.8));
    let (uneven_activity, mut serial) = (perhaps(random, 0.5, 0.3, 2.0), Serial(0));
    let mut keys = Vec::from_iter(serial.take((rows / days / (1.0 + growth * days / 2.0) / (1.0 - absence)).max(20.0)));
    let day = |_| {
        let is_present = |key: &u32| {
            let laziness = (mix(u64::from(*key) << 1) as f64 / u64::MAX as f64 * 2.0 - 1.0) * 2.0 * uneven_activity;
            absence == 0.0 || !random.chance(absence.powf(laziness.exp()))
        };
        let (saved, count) = (keys.iter().copied().filter(is_present).collect(), keys.len() as f64);
        match way {
            0 => drop(keys.drain(..random.round(churn * count) as usize)),
            1 => keys.iter_mut().filter(|_| random.chance(churn)).for_each(|key| *key = serial.take(1.0).start),
            _ => keys.retain(|_| !random.chance(churn)),
        }
        keys.extend(serial.take(random.round(count * (1.0 + growth)) as f64 - keys.len() as f64));
        saved
    };
    (0..days as usize).map(day).collect()
}

/// Batches of new rows, of which some were loaded twice, or overlap the one before.
fn loads(random: &mut Random, rows: f64) -> Vec<File> {
    let (batches, unevenness) = (random.log_uniform(1.0, 120.0).round(), perhaps(random, 0.6, 0.1, 1.0));
    let (twice, overlap) = match random.below(8) {
        0 => (0.0, 0.0),
        1 | 2 => (0.0, random.uniform(0.03, 0.9)),
        3 | 4 => (1.0, 0.0),
        _ => (random.uniform(0.05, 0.9), 0.0),
    };
    let (mut serial, mut files, mut again) = (Serial(0), Vec::<File>::new(), Vec::new());
    let (is_adjacent, in_one_stretch, copies) =
        (random.chance(0.5), random.chance(0.4), 1 + usize::from(random.chance(0.2)));
    for batch in 0..batches as usize {
        let length =
            (rows / batches / (1.0 + twice * copies as f64) * (unevenness * random.normal()).exp()).clamp(20.0, rows);
        serial.0 -= ((overlap * length) as u32).min(serial.0);
        files.push(serial.take(length).collect());
        if if in_one_stretch { (batch as f64) < twice * batches } else { random.chance(twice) } {
            let copies = vec![files[files.len() - 1].clone(); copies];
            if is_adjacent { files.extend(copies) } else { again.extend(copies) }
        }
    }
    files.extend(again);
    files
}

/// Each file draws from a pool of values. The pool drifts, or is the file's own.
fn draws(random: &mut Random, rows: f64) -> Vec<File> {
    let (days, skew) = (random.log_uniform(2.0, 120.0).round(), perhaps(random, 0.5, 0.3, 1.3));
    let (has_long_tail, pool) = (random.chance(0.3), rows / days * random.log_uniform(0.1, 3.0 * days));
    let (skew, pool) =
        if has_long_tail { (random.uniform(0.95, 1.5), random.log_uniform(pool, 2e9)) } else { (skew, pool) };
    let (drift, are_tenants) =
        (perhaps(random, if has_long_tail { 1.0 } else { 0.45 }, 0.02, 1.0), random.chance(0.15));
    let (is_smooth, mut first) = (random.chance(0.5), 0.0);
    let day = |_| {
        let (length, pool) = match are_tenants {
            true => (
                rows / days * random.normal().min(2.0).exp() / 1.5,
                (pool * random.log_uniform(0.03, 1.0)).min(4.0 * rows / days),
            ),
            false => (rows / days, pool.min(if drift > 0.0 { 8.0 * rows / days / drift } else { pool })),
        };
        let step = if are_tenants { pool + 1.0 } else { drift * pool };
        let row = |row: usize| {
            // The inverse of a power law's distribution function.
            let rank =
                (1.0 + random.unit() * ((pool + 1.0).powf(1.0001 - skew) - 1.0)).powf(1.0 / (1.0001 - skew)) - 1.0;
            (first + rank + if is_smooth && !are_tenants { step * row as f64 / length } else { 0.0 }) as u32
        };
        let file = (0..length.max(20.0) as usize).map(row).collect();
        first += step;
        file
    };
    (0..days as usize).map(day).collect()
}

impl Lake {
    pub fn draw(random: &mut Random, rows: f64) -> Self {
        let (family, fan_out) = (random.unit(), if random.chance(0.15) { random.log_uniform(1.5, 8.0) } else { 1.0 });
        let files = match family {
            ..0.5 => snapshots(random, rows / fan_out),
            ..0.76 => loads(random, rows / fan_out),
            _ => draws(random, rows / fan_out),
        };
        Self::of_files(random, files, fan_out).counted()
    }

    /// The same, or a column of any other family, as the comb is also tried on those. It may be under a filter.
    pub fn draw_for_probing(random: &mut Random, rows: f64) -> Self {
        let mut lake = if random.chance(0.6) { Self::draw(random, rows) } else { Self::of_composed(random, rows) };
        if random.chance(0.3) {
            lake.passing = random.log_uniform(24.0, 200.0) as u64;
        }
        lake.counted()
    }

    fn of_composed(random: &mut Random, rows: f64) -> Self {
        let family = Family::ALL[random.below(Family::ALL.len() as u64) as usize];
        let column = Composed::draw(random, family, rows);
        let is_serial = column.values.iter().all(|&value| u32::try_from(value).is_ok());
        let number =
            |&row: &u32| column.values.get(row as usize).map(|&value| if is_serial { value as u32 } else { row });
        let mut rows = column.rows.iter();
        let files = column.file_rows.iter().map(|&length| rows.by_ref().take(length).filter_map(number).collect());
        Self { files: files.filter(|file: &File| !file.is_empty()).collect(), is_serial, passing: 256, ndv: 0 }
    }

    /// The keys of those of `rows` that pass the filter. `first` is the number of the first in the lake.
    fn keys(&self, rows: &[u32], first: usize) -> Vec<u64> {
        let passes = |&(row, _): &(u64, &u32)| self.passing == 256 || mix(row + 1) % 256 < self.passing;
        (first as u64..).zip(rows).filter(passes).map(|(_, &value)| value.into()).collect()
    }

    fn counted(self) -> Self {
        let mut values = KeySet::default();
        values.extend(&self.keys(&self.files.concat(), 0));
        Self { ndv: values.len(), ..self }
    }

    /// The rows of snapshots or of double loads, and the length of each file.
    pub(super) fn of_copies(random: &mut Random, rows: f64) -> (Vec<u32>, Vec<usize>) {
        let files = if random.chance(0.6) { snapshots(random, rows) } else { loads(random, rows) };
        let Self { files, .. } = Self::of_files(random, files, 1.0);
        (files.concat(), files.iter().map(Vec::len).collect())
    }

    fn of_files(random: &mut Random, files: Vec<File>, fan_out: f64) -> Self {
        let mut lake = Self { files, is_serial: random.chance(0.25), passing: 256, ndv: 0 };
        lake.arrange(random, fan_out);
        lake.cut_into_files(random);
        lake
    }

    fn order(is_serial: bool, value: u32) -> u32 {
        if is_serial { value } else { mix(u64::from(value) + 1) as u32 }
    }

    /// Orders the rows within each file, and the files.
    fn arrange(&mut self, random: &mut Random, fan_out: f64) {
        let (order, is_serial) = (random.unit(), self.is_serial);
        for file in &mut self.files {
            if fan_out > 1.0 {
                let copies = |value: u32| {
                    1 + (mix(u64::from(value) << 2) as f64 / u64::MAX as f64 * (2.0 * fan_out - 1.0)) as usize
                };
                *file = file.iter().flat_map(|&value| std::iter::repeat_n(value, copies(value))).collect();
            }
            match order {
                ..0.3 => file.sort_unstable_by_key(|&value| Self::order(is_serial, value)),
                // By another column.
                ..0.4 => file.sort_unstable_by_key(|&value| mix(u64::from(value) << 3) as u32),
                ..0.6 => random.shuffle(file),
                ..0.65 if random.chance(0.5) => random.shuffle(file),
                _ => {}
            }
        }
        match random.unit() {
            ..0.1 => random.shuffle(&mut self.files),
            // As `day=1`, `day=10`, `day=2` are listed.
            ..0.3 => {
                let mut named = Vec::from_iter(self.files.drain(..).enumerate());
                named.sort_by_cached_key(|file| file.0.to_string());
                self.files = named.into_iter().map(|file| file.1).collect();
            }
            _ => {}
        }
    }

    fn cut_into_files(&mut self, random: &mut Random) {
        let cut = |rows: &File, files: usize| {
            Vec::from_iter(rows.chunks(rows.len().div_ceil(files).max(1)).map(<[u32]>::to_vec))
        };
        let files = random.log_uniform(1.0, 60.0) as usize;
        match random.unit() {
            ..0.15 if self.files.len() < 60 => {
                self.files = self.files.iter().flat_map(|file| cut(file, 2 + files % 5)).collect()
            }
            ..0.3 => self.files = cut(&self.files.concat(), files),
            _ => self.files.retain(|file| !file.is_empty()),
        }
    }

    /// Pages of about `rows` rows, and the page at which each file starts. Short files share a page.
    fn pages(&self, rows: usize) -> (Vec<&[u32]>, Vec<u64>) {
        let (mut pages, mut starts) = (Vec::new(), vec![0]);
        for file in &self.files {
            let count = (file.len() + rows / 2) / rows;
            pages.extend(
                (0..count.max(1))
                    .map(|page| &file[page * rows..if page + 1 < count { (page + 1) * rows } else { file.len() }]),
            );
            starts.push(pages.len() as u64);
        }
        (pages, starts)
    }

    fn rows(&self) -> u64 {
        self.files.iter().map(|file| file.len() as u64).sum()
    }

    /// The lake as the sampler sees it once it has left out the chunks that are copies.
    fn without_copies(&self, chunk_rows: usize) -> Self {
        let mut seen = HashSet::new();
        let files = self
            .files
            .iter()
            .map(|file| Vec::from_iter(file.chunks(chunk_rows).filter(|&chunk| seen.insert(chunk))).concat());
        Self { files: files.filter(|file| !file.is_empty()).collect(), ..*self }
    }

    fn footprint(&self, random: &mut Random, chunk_rows: usize) -> Footprint {
        // Ranges may be missing, cut short, or end at a default value.
        let (fault, mut extents) = (random.unit(), Vec::new());
        for (file, rows) in self.files.iter().enumerate() {
            for chunk in rows.chunks(chunk_rows) {
                let values = chunk.iter().map(|&value| Self::order(self.is_serial, value));
                let [least, greatest] =
                    values.fold([u32::MAX, 0], |ends, value| [ends[0].min(value), ends[1].max(value)]);
                let range = match fault {
                    ..0.12 => None,
                    ..0.16 => Some([0, u32::MAX]),
                    ..0.22 => Some([0, greatest]),
                    _ => Some([least, greatest]),
                };
                extents.push(Extent { file, rows: chunk.len() as f64, range });
            }
        }
        Footprint::of(&extents)
    }

    /// What a run and a comb find, with pages of some length, and the rows that they are among.
    pub fn probe(&self, random: &mut Random) -> Option<(Repeats, Footprint, u64)> {
        let page_rows = (self.rows() as f64 / random.log_uniform(40.0, 3000.0)).max(60.0) as usize;
        let chunk_rows = page_rows * if random.chance(0.4) { 1 } else { random.log_uniform(2.0, 60.0) as usize };
        // Copies are not looked for in text, and a filter's columns tell them apart.
        let distinct_chunks = (self.passing == 256 && random.chance(0.85)).then(|| self.without_copies(chunk_rows));
        let lake = distinct_chunks.as_ref().unwrap_or(self);
        let (pages, file_starts) = Some(lake.pages(page_rows)).filter(|(pages, _)| pages.len() >= 30)?;
        // In a very large table the teeth are further apart than the run is long.
        let most = (pages.len() as f64).sqrt() * if random.chance(0.15) { random.uniform(0.3, 1.0) } else { 2.0 };
        let comb = Comb::new(pages.len() as u64, most.max(6.0) as u64, random);
        let first_rows: Vec<_> =
            pages.iter().scan(0, |end, page| Some(std::mem::replace(end, *end + page.len()))).collect();
        let signature = |page: u64| {
            Signature::of(&BlockCounts::of_rows(&lake.keys(pages[page as usize], first_rows[page as usize])))
        };
        let blocks: Vec<_> = comb.all().map(signature).collect();
        Some((
            Repeats::of(comb, &blocks, &file_starts)?,
            lake.footprint(random, chunk_rows),
            lake.rows() * lake.passing / 256,
        ))
    }

    /// One block from each equal stretch of the lake.
    pub(super) fn sample(&self, random: &mut Random) -> Option<Example> {
        let (pages, _) = self.pages((self.rows() as f64 / random.log_uniform(40.0, 1500.0)).max(100.0) as usize);
        let (count, mut counter) = (random.log_uniform(7.0, 40.0) as usize, BlockCounter::new(KeyKind::Opaque));
        for block in (0..count).filter(|_| 2 * count <= pages.len()) {
            let (first, next) = (block * pages.len() / count, (block + 1) * pages.len() / count);
            let page = first + random.below((next - first) as u64) as usize;
            counter.add(&BlockCounts::of_rows(&self.keys(pages[page], 0)), page as f64 / pages.len() as f64);
        }
        // Repeats that the blocks happen to miss are for the comb to find, and not for `blocks` to fear.
        let sample = counter.sample(self.rows());
        (sample.rows > 0 && sample.singleton_share() < 0.97).then_some(Example { sample, ndv: self.ndv })
    }
}
