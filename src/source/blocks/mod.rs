//! A host's table that is neither files nor memory, but can read any range of its rows.

mod provider;
mod source;

pub(crate) use provider::WithBlocks;
pub use provider::{BlockProvider, with_blocks};
pub(crate) use source::Blocks;
