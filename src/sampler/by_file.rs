//! Adding up a column whose files share no values, such as a file for each tenant.
//!
//! Pooled blocks cannot tell how far a value's rows reach. Here they reach to the ends of its file.
//! So each sampled file is estimated alone, and the others in proportion to their bytes.

use std::ops::Range;

use datafusion::common::Result;

use super::block_reader::{BlockKind, BlockReader};
use super::column_counter::Estimated;
use super::picker::{Pick, Picker};
use crate::estimator::{Estimate, Estimator};
use crate::profile::{Sample, Sharing};
use crate::source::evidence::Evidence;

const FEWEST_FILES: usize = 4;
/// One block cannot tell values that recur all through a file from those that keep to a stretch of it.
const TELLING_BLOCKS: u64 = 3;
const MOST_FOLLOW_UPS: usize = 32;

struct SampledFile {
    slots: Range<u64>,
    /// Where in the table it lies, and its non-null rows.
    stretch: (Range<f64>, u64),
    bytes: f64,
    /// Where its last block lies.
    last_block: f64,
}

pub(super) struct ByFile {
    sampled: Vec<SampledFile>,
    unsampled_bytes: f64,
    unsampled_files: f64,
    /// Those that were picked by chance.
    blocks: f64,
}

/// Whether values recur in rows that are not neighbours. Otherwise the blocks hold all that is needed.
fn has_distant_repeats(sample: &Sample) -> bool {
    let Some(arrangement) = &sample.arrangement else { return false };
    let in_both_halves: u64 =
        arrangement.blocks.iter().map(|block| block.in_parts[0].saturating_sub(block.distinct + 2)).sum();
    let sightings = arrangement.by_block.total();
    arrangement.blocks.iter().any(|block| block.runs == 0)
        || 1000 * (in_both_halves + sightings - sample.distinct()) > sightings
}

impl ByFile {
    /// `None` unless the sample shows repeats inside files and next to none between them.
    pub fn of(reader: &BlockReader, evidence: &Evidence, sample: &Sample, sharing: Sharing) -> Option<Self> {
        if sharing.between_groups > 0.1 * sample.rate() || !has_distant_repeats(sample) {
            return None;
        }
        let (files, picker) = (reader.slots.files(), &reader.picker);
        let blocks = picker.taken() as f64 - reader.progress.follow_ups.len() as f64;
        let mut all = Self { sampled: Vec::new(), unsampled_bytes: 0.0, unsampled_files: 0.0, blocks };
        for file in &files {
            let (mut rows, mut bytes) = (0, 0.0);
            for chunk in file.parts.iter().map(|&part| &evidence.chunks[part]) {
                let listed = chunk.value_set_bytes.filter(|_| matches!(reader.kind, BlockKind::ValueSet { .. }));
                (rows, bytes) = (
                    rows + chunk.non_null_rows?,
                    bytes + listed.unwrap_or(chunk.bytes).max(1) as f64 * chunk.part.weight,
                );
            }
            let Some(last_slot) = picker.last_taken_in(file.slots.clone()) else {
                (all.unsampled_bytes, all.unsampled_files) = (all.unsampled_bytes + bytes, all.unsampled_files + 1.0);
                continue;
            };
            let (place, last_block) =
                (picker.position(file.slots.start)..picker.position(file.slots.end), picker.position(last_slot));
            // The counter places blocks only to a 256th of the table.
            match all
                .sampled
                .last_mut()
                .filter(|last| (last.last_block * 256.0).floor() >= (place.start * 256.0).floor())
            {
                Some(last) => {
                    last.stretch = (last.stretch.0.start..place.end, last.stretch.1 + rows);
                    (last.bytes, last.last_block, last.slots.end) = (last.bytes + bytes, last_block, file.slots.end);
                }
                None => all.sampled.push(SampledFile {
                    slots: file.slots.clone(),
                    stretch: (place, rows),
                    bytes,
                    last_block,
                }),
            }
        }
        let is_whole = evidence.chunks.iter().all(|chunk| chunk.part.weight == 1.0);
        (is_whole && all.sampled.len() >= FEWEST_FILES).then_some(all)
    }

    /// Also returns the slots of the files that are in doubt, those that widen the interval most first.
    pub fn estimate(&self, column: &Estimated, estimator: &Estimator) -> Result<(Estimate, Vec<Range<u64>>)> {
        let stretches = Vec::from_iter(self.sampled.iter().map(|file| file.stretch.clone()));
        let estimates = estimator.estimate(&column.counter.samples_of(&stretches))?;
        // A sampled file stands for those that were as likely to be picked and were not.
        let others =
            |file: &SampledFile| (1.0 / (self.blocks * (file.stretch.0.end - file.stretch.0.start)) - 1.0).max(0.2);
        let weighted_bytes: f64 = self.sampled.iter().map(|file| others(file) * file.bytes).sum();
        let files = || self.sampled.iter().zip(&estimates);
        let total = |count: &dyn Fn(&Estimate) -> f64| -> f64 {
            files()
                .map(|(file, estimate)| count(estimate) * (1.0 + others(file) * self.unsampled_bytes / weighted_bytes))
                .sum()
        };
        let ndv = total(&|estimate| estimate.ndv as f64);
        let per_byte = files().map(|(file, estimate)| others(file) * estimate.ndv as f64).sum::<f64>() / weighted_bytes;
        let squares: f64 = files()
            .map(|(file, estimate)| (others(file) * (estimate.ndv as f64 - per_byte * file.bytes)).powi(2))
            .sum();
        let count = self.sampled.len() as f64;
        let variance = squares * count / (count - 2.0) * (1.0 + count / self.unsampled_files.max(count / 3.0));
        let sampling = 1.645 * variance.sqrt() * self.unsampled_bytes / weighted_bytes / ndv;
        // The files' errors are neither independent nor all the same.
        let margin = |end: f64| (0.7 * (end / ndv).ln()).hypot(sampling).exp();
        let [low, high] =
            [total(&|estimate| estimate.low.unwrap_or(0) as f64), total(&|estimate| estimate.high.unwrap_or(0) as f64)];
        let doubt = |(file, estimate): (&SampledFile, &Estimate)| {
            let (low, high) = estimate.low.zip(estimate.high).filter(|(low, high)| *high > 2 * low)?;
            let width = (high - low) as f64 * (1.0 + others(file) * self.unsampled_bytes / weighted_bytes);
            (width > 0.02 * ndv).then(|| (width, file.slots.clone()))
        };
        let mut doubted = Vec::from_iter(files().filter_map(doubt));
        doubted.sort_by(|a, b| b.0.total_cmp(&a.0));
        let estimate = Estimate::clamped(&column.sample, (ndv, Some((ndv / margin(low), ndv * margin(high)))));
        Ok((estimate, doubted.into_iter().map(|file| file.1).collect()))
    }
}

/// More blocks of the `doubted` files.
pub(super) fn follow_ups(picker: &mut Picker, doubted: &[Range<u64>]) -> Vec<Pick> {
    let mut picks = Vec::new();
    for slots in doubted {
        if picks.len() < MOST_FOLLOW_UPS {
            picks.extend(picker.top_up(slots.clone(), TELLING_BLOCKS));
        }
    }
    picks
}
