//! From Arrow arrays to counts, and from counts to the [`Sample`] that an estimator reads.
//!
//! Every value becomes a 64-bit key. [`RowSampler`] counts the keys of a uniform row sample,
//! [`BlockCounter`] those of whole blocks, and [`Distinct`] all of them.

mod arrays;
mod block_counter;
mod blocks;
mod distinct;
mod distinct_groups;
mod draw;
mod footprint;
mod frequency;
mod key_frequencies;
mod key_set;
mod keys;
mod merge;
mod repeats;
mod rows;
mod sample;
mod signature;
mod span;
mod vectors;

pub(crate) use block_counter::BlockCounter;
pub(crate) use blocks::{Arrangement, BlockCounts, BlockSummary};
#[cfg(feature = "cli")]
pub(crate) use blocks::{BlockTally, Sightings};
pub(crate) use distinct::{Count, Distinct, Limits};
pub(crate) use distinct_groups::DistinctGroups;
pub(crate) use draw::BatchSeeds;
pub(crate) use footprint::{Extent, Footprint};
pub(crate) use frequency::Profile;
#[cfg(feature = "cli")]
pub(crate) use frequency::ProfileBuilder;
pub(crate) use key_frequencies::{KeyFrequencies, MOST_REPRESENTATIVES, Occurrences, lot};
pub(crate) use key_set::KeySet;
pub(crate) use keys::{group_keys, joint_keys, keys as row_keys, non_null_keys};
pub(crate) use repeats::{Comb, Repeats, Tooth};
pub(crate) use rows::{Quota, RowSampler, Tally};
pub use sample::Sample;
pub(crate) use signature::{Sharing, Signature, median};
pub(crate) use span::KeyKind;
