//! For a column whose files share no values, such as a file for each tenant.
//!
//! Pooled blocks cannot tell how far a value's rows reach. Here they reach to the ends of its file,
//! so each sampled file is estimated alone.

use std::ops::Range;

use super::blocks::next_round;
use super::{Design, Step};
use crate::estimator::{Files, Reading, SampledFile, Scored};
use crate::profile::{Sample, Sharing};
use crate::sampler::job::Job;
use crate::sampler::request::SampleSize;
use crate::sampler::sampling::Sampling;
use crate::sampler::stratum::BlockKind;

const MIN_FILES: usize = 4;
/// One block cannot tell values that recur all through a file from those that keep to a stretch of it.
const TELLING_BLOCKS: u64 = 3;
const MAX_FOLLOW_UPS: usize = 32;

pub(super) struct PerFile {
    /// The blocks that were drawn by chance. Any others were added for the file that they are in.
    drawn: u64,
}

/// A file that has a block in the sample, or several that the counts cannot tell apart.
struct File {
    blocks: Range<u64>,
    /// Where in the table it lies, from 0 to 1.
    place: Range<f64>,
    /// Where its last sampled block lies.
    last_block: f64,
    /// The group's rows or, where those are not known, the positions.
    size: u64,
    non_null_rows: Option<u64>,
    bytes: f64,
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

/// The sampled files, and the bytes of each of the others. `None` unless the table's footers were all read.
fn files(job: &Job, sampling: &Sampling) -> Option<(Vec<File>, Vec<f64>)> {
    let (_, evidence) = job.lead(sampling.target).filter(|_| job.size.is_whole_table)?;
    let has_known_rows = sampling.shares.iter().all(|share| share.rows.is_some());
    let picker = &sampling.picker;
    let mut sampled = Vec::<File>::new();
    let mut unsampled = Vec::new();
    for blocks in sampling.layout.files() {
        let place = picker.position(blocks.blocks.start)..picker.position(blocks.blocks.end);
        let mut file =
            File { blocks: blocks.blocks, place, last_block: 0.0, size: 0, non_null_rows: Some(0), bytes: 0.0 };
        for share in blocks.parts.iter().filter_map(|&part| sampling.share_of(part)) {
            let chunk = &evidence.chunks[share.part];
            let listed = chunk.value_set_bytes.filter(|_| matches!(sampling.stratum.kind, BlockKind::ValueSet { .. }));
            let size = share.rows.filter(|_| has_known_rows).unwrap_or(chunk.part.units);
            let non_null_rows = chunk.non_null_rows.filter(|_| sampling.evidence.is_some());
            file.size += size;
            file.non_null_rows = file.non_null_rows.zip(non_null_rows).map(|(some, more)| some + more);
            file.bytes += listed.unwrap_or(chunk.bytes).max(1) as f64 * size as f64 / chunk.part.units as f64;
        }
        let Some(last_block) = picker.last_taken_in(file.blocks.clone()) else {
            unsampled.push(file.bytes);
            continue;
        };
        file.last_block = picker.position(last_block);
        // The counter places blocks only to a 256th of the table.
        match sampled.last_mut().filter(|last| (last.last_block * 256.0).floor() >= (file.place.start * 256.0).floor())
        {
            Some(last) => {
                last.blocks.end = file.blocks.end;
                last.place.end = file.place.end;
                last.last_block = file.last_block;
                last.size += file.size;
                last.non_null_rows = last.non_null_rows.zip(file.non_null_rows).map(|(some, more)| some + more);
                last.bytes += file.bytes;
            }
            None => sampled.push(file),
        }
    }
    (sampled.len() >= MIN_FILES).then_some((sampled, unsampled))
}

impl PerFile {
    /// `None` unless the sample shows repeats inside files and next to none between them.
    pub fn new(job: &Job, sampling: &Sampling, sample: &Sample, sharing: Sharing) -> Option<Self> {
        let are_apart = sharing.between_groups <= 0.1 * sample.rate() && has_distant_repeats(sample);
        (are_apart && files(job, sampling).is_some()).then(|| Self { drawn: sampling.picker.taken() })
    }
}

impl Design for PerFile {
    fn observe(&self, job: &Job, sampling: &Sampling) -> Reading {
        let Some((sampled, unsampled)) = files(job, sampling) else { return Reading::POOLED };
        let has_known_rows = sampling.shares.iter().all(|share| share.rows.is_some());
        let counts = sampling.counts.lock();
        let scaled_rows = |file: &File| {
            let blocks = counts.blocks.range(file.blocks.clone()).map(|(_, seen)| seen).filter(|seen| seen.is_sampled);
            let rows: u64 = blocks.clone().map(|seen| seen.summary.rows).sum();
            let size: u64 = blocks.map(|seen| if has_known_rows { seen.facts.rows } else { seen.facts.units }).sum();
            (rows as f64 * file.size as f64 / size.max(1) as f64).round() as u64
        };
        let stretch = |file: &File| (file.place.clone(), file.non_null_rows.unwrap_or_else(|| scaled_rows(file)));
        let stretches: Vec<_> = sampled.iter().map(stretch).collect();
        let weighed = |file: &File| SampledFile {
            bytes: file.bytes,
            others: (1.0 / (self.drawn as f64 * (file.place.end - file.place.start)) - 1.0).max(0.2),
        };
        Reading::Files(Files {
            samples: counts.counter.samples_of(&stretches),
            sampled: sampled.iter().map(weighed).collect(),
            unsampled_bytes: unsampled.iter().sum(),
            unsampled_files: unsampled.len() as f64,
        })
    }

    fn next(&mut self, job: &Job, sampling: &mut Sampling, sample: &Sample, scored: &Scored) -> Step {
        if sampling.picker.taken() > self.drawn {
            return Step::Done;
        }
        let step = next_round(job, sampling, sample, &scored.estimate, false);
        if !matches!(step, Step::Done) || job.request.size != SampleSize::Budget || job.max_error().is_some() {
            return step;
        }
        let sampled = files(job, sampling).map_or_else(Vec::new, |(sampled, _)| sampled);
        let mut picks = Vec::new();
        for file in scored.doubted_files.iter().filter_map(|&file| sampled.get(file)) {
            if picks.len() < MAX_FOLLOW_UPS {
                picks.extend(sampling.picker.top_up(file.blocks.clone(), TELLING_BLOCKS));
            }
        }
        if picks.is_empty() { Step::Done } else { Step::Add(picks) }
    }
}
