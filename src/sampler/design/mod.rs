//! The ways of sampling one target in one stratum, and the choice among them.
//!
//! All start with blocks drawn by chance. After each round, [`choose`] looks at those again, until
//! a design has asked for blocks of its own. A new way of sampling is a file here and a line there.

mod blocks;
mod comb;
mod dictionary;
mod edges;
mod per_file;

pub(super) use blocks::{BLOCKS, first_step, rounds};

use super::cost::Cost;
use super::job::Job;
use super::picker::Pick;
use super::sampling::Sampling;
use crate::estimator::{Reading, Scored};
use crate::profile::Sample;
use blocks::Blocks;
use comb::{Combing, Doubt};
use dictionary::ShareOfDictionary;
use edges::Edges;
use per_file::PerFile;

pub(super) trait Design: Send + Sync {
    /// How the estimator is to read what has been counted.
    fn observe(&self, job: &Job, sampling: &Sampling) -> Reading;

    /// What to do now that it was `scored`.
    fn next(&mut self, job: &Job, sampling: &mut Sampling, sample: &Sample, scored: &Scored) -> Step;
}

/// A `cost` is what a design expects to have spent by its end.
pub(super) enum Step {
    /// Adds so many blocks to the sample, by chance.
    Draw {
        count: u64,
        cost: Cost,
    },
    /// Adds these blocks to the sample.
    Add(Vec<Pick>),
    /// Looks at these blocks, and keeps them out of the sample.
    Probe {
        blocks: Vec<u64>,
        cost: Cost,
    },
    /// Counts the values of the stratum's dictionaries.
    List,
    /// Only counting every row will do.
    FullScan,
    Done,
}

/// `is_open` says that the sample has some rows but not all.
pub(super) fn choose(job: &Job, sampling: &Sampling, sample: &Sample, is_open: bool) -> Box<dyn Design> {
    if !is_open || !job.is_free_to_choose() || !job.settings.estimator.knows_layouts() {
        return Box::new(Blocks);
    }
    if let Some(edges) = Edges::new(job, sampling) {
        return Box::new(edges);
    }
    if let Some(share) = ShareOfDictionary::new(sampling, sample) {
        return Box::new(share);
    }
    // A sample that has met most of its values twice has met the repeats.
    let has_many_singletons = sample.singleton_share() > 0.2;
    if !has_many_singletons && !sample.is_confined_to_few_blocks() {
        return Box::new(Blocks);
    }
    let file_ends: Vec<_> = sampling.layout.files().iter().map(|file| file.blocks.end).collect();
    let sharing = sampling.counts.lock().sharing(&file_ends);
    let (design, doubt): (Box<dyn Design>, _) = match PerFile::new(job, sampling, sample, sharing) {
        Some(per_file) => (Box::new(per_file), Doubt::of_files(job, sampling)),
        None if has_many_singletons && job.size.is_whole_table => {
            (Box::new(Blocks), Doubt::of(job, sampling, sample, sharing))
        }
        None => (Box::new(Blocks), None),
    };
    match doubt {
        Some(doubt) => Box::new(Combing::new(design, doubt)),
        None => design,
    }
}
