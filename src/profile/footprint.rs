//! What the sizes and ranges of a column's chunks say about repeats between them.
//!
//! Among values in no useful order, such as hashes, a chunk's least value is a sample of one that
//! every other chunk would have picked too. So extremes that recur show repeats for free.

use std::collections::HashMap;

/// One chunk of a column.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Extent {
    /// Chunks of one file are neighbours, and have the same number.
    pub file: usize,
    pub rows: f64,
    /// Its least and greatest value, as numbers that are ordered as the values are.
    pub range: Option<[u32; 2]>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Footprint {
    pub chunks: usize,
    /// Each file's share of the rows.
    pub file_shares: Vec<f64>,
    /// `None` unless every chunk has a range.
    pub ranges: Option<Ranges>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Ranges {
    /// The distinct minima and the distinct maxima of the chunks, as shares of the chunks.
    pub chunk_novelty: [f64; 2],
    /// The same for files.
    pub file_novelty: [f64; 2],
    /// The same for chunks, with repeats inside a file left aside.
    pub novelty_between_files: [f64; 2],
    /// The chunks that a chunk's range meets, itself included, on average.
    pub overlap: f64,
    /// Between the chunks' minima and their maxima. Near 1 where ranges move along the table.
    pub correlation: f64,
}

impl Footprint {
    pub fn of(chunks: &[Extent]) -> Self {
        let (files, rows) = (
            || chunks.chunk_by(|a, b| a.file == b.file),
            |chunks: &[Extent]| -> f64 { chunks.iter().map(|chunk| chunk.rows).sum() },
        );
        let total = rows(chunks).max(1.0);
        let ranges =
            chunks.iter().map(|chunk| chunk.range).collect::<Option<Vec<_>>>().filter(|ranges| !ranges.is_empty());
        let ranges = ranges.map(|ranges| {
            let extreme = |file: &[Extent], side: usize| {
                let ends = file.iter().filter_map(|chunk| Some(chunk.range?[side]));
                if side == 0 { ends.min() } else { ends.max() }.unwrap_or(0)
            };
            let of_chunks = |side: usize| chunks.iter().zip(&ranges).map(move |(chunk, range)| (range[side], chunk));
            Ranges {
                chunk_novelty: [0, 1]
                    .map(|side| novelty(of_chunks(side).enumerate().map(|(at, (end, chunk))| (end, at, chunk.rows)))),
                file_novelty: [0, 1]
                    .map(|side| novelty(files().map(|file| (extreme(file, side), file[0].file, rows(file))))),
                novelty_between_files: [0, 1]
                    .map(|side| novelty(of_chunks(side).map(|(end, chunk)| (end, chunk.file, chunk.rows)))),
                overlap: overlap(&ranges),
                correlation: rank_correlation(&ranges),
            }
        });
        Self { chunks: chunks.len(), file_shares: files().map(|file| rows(file) / total).collect(), ranges }
    }

    /// The share of the chunks' values that are new, as far as their extremes tell. A default value
    /// is the extreme of every chunk, but seldom at both ends.
    pub fn novelty(&self) -> f64 {
        self.ranges.map_or(1.0, |ranges| {
            let of_chunks =
                if self.file_shares.len() > 1 { ranges.novelty_between_files } else { ranges.chunk_novelty };
            of_chunks[0].max(of_chunks[1]).min(ranges.file_novelty[0].max(ranges.file_novelty[1]))
        })
    }

    /// Whether so many extremes recur that chunks must repeat each other.
    pub fn has_repeats(&self) -> bool {
        self.novelty() < 0.9
    }

    /// Whether the ranges are disjoint, or are many, all alike, and share no extreme.
    pub fn rules_out_repeats(&self) -> bool {
        self.ranges.is_some_and(|ranges| {
            let are_alike = ranges.overlap > 0.6 * self.chunks as f64 && ranges.correlation < 0.5;
            ranges.overlap < 1.05 || (self.chunks >= 16 && are_alike && self.novelty() > 0.97)
        })
    }
}

/// The weighted mean of one over the number of owners that have an item's value.
/// An item is a value, its owner and a weight.
fn novelty(items: impl Iterator<Item = (u32, usize, f64)>) -> f64 {
    let (items, mut owners) = (Vec::from_iter(items), HashMap::<u32, (usize, f64)>::new());
    for &(value, owner, _) in &items {
        let (last_owner, count) = owners.entry(value).or_insert((owner, 1.0));
        *count += f64::from(std::mem::replace(last_owner, owner) != owner);
    }
    let total: f64 = items.iter().map(|item| item.2).sum();
    items.iter().map(|(value, _, weight)| weight / owners[value].1).sum::<f64>() / total.max(f64::MIN_POSITIVE)
}

fn sorted_ends(ranges: &[[u32; 2]]) -> [Vec<u32>; 2] {
    [0, 1].map(|side| {
        let mut ends = Vec::from_iter(ranges.iter().map(|range| range[side]));
        ends.sort_unstable();
        ends
    })
}

/// Ranges that only touch do not overlap.
fn overlap(ranges: &[[u32; 2]]) -> f64 {
    let [starts, ends] = sorted_ends(ranges);
    let met = |range: &[u32; 2]| {
        starts
            .partition_point(|&start| start < range[1])
            .saturating_sub(ends.partition_point(|&end| end <= range[0]))
            .max(1)
    };
    ranges.iter().map(met).sum::<usize>() as f64 / ranges.len() as f64
}

/// Spearman's, and 0 if either end is constant.
fn rank_correlation(ranges: &[[u32; 2]]) -> f64 {
    let sorted = sorted_ends(ranges);
    let centred = |range: &[u32; 2], side: usize| {
        let (below, up_to) = (
            sorted[side].partition_point(|&end| end < range[side]),
            sorted[side].partition_point(|&end| end <= range[side]),
        );
        (below + up_to) as f64 - ranges.len() as f64
    };
    let product = |a: usize, b: usize| ranges.iter().map(|range| centred(range, a) * centred(range, b)).sum::<f64>();
    product(0, 1) / (product(0, 0) * product(1, 1)).sqrt().max(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn footprint(range: impl Fn(u32) -> [u32; 2]) -> Footprint {
        Footprint::of(&Vec::from_iter((0..20).map(|file| Extent {
            file: file as usize,
            rows: 1.0,
            range: Some(range(file)),
        })))
    }

    #[test]
    fn ranges_tell_sorted_random_sliding_and_repeated_files_apart() {
        assert!(footprint(|file| [10 * file, 10 * file + 10]).rules_out_repeats());
        assert!(footprint(|file| [file, 100 + file * 7 % 20]).rules_out_repeats());
        assert!(!footprint(|file| [file, 100 + file]).rules_out_repeats());
        let loaded_twice = footprint(|file| [file / 2, 100 + file / 2 * 7 % 10]);
        assert_eq!((loaded_twice.novelty(), loaded_twice.rules_out_repeats()), (0.5, false));
        assert_eq!(footprint(|file| [0, 100 + file]).novelty(), 1.0);
    }
}
