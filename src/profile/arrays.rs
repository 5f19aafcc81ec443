//! Samples from Arrow arrays.

use datafusion::arrow::array::{Array, ArrayRef};

use super::block_counter::BlockCounter;
use super::blocks::BlockCounts;
use super::keys::non_null_keys;
use super::sample::Sample;
use super::span::KeyKind;
use crate::error::{Result, refuse};

impl Sample {
    /// A uniform row sample, given as its values. Nulls are left out.
    ///
    /// # Errors
    ///
    /// If there are more values than the population has rows, or none of a population that has some.
    pub fn from_array(values: &dyn Array, population_rows: u64) -> Result<Self> {
        Self::of_keys(KeyKind::of(values.data_type()), non_null_keys(values)?, population_rows).checked(population_rows)
    }

    /// Runs of neighbouring rows, in the table's order, each from an equal stretch of the table.
    ///
    /// # Errors
    ///
    /// As for [`Self::from_array`], and if the blocks differ in type.
    pub fn from_blocks(blocks: &[ArrayRef], population_rows: u64) -> Result<Self> {
        let mut counter =
            BlockCounter::new(blocks.first().map_or(KeyKind::Opaque, |block| KeyKind::of(block.data_type())));
        for (index, block) in blocks.iter().enumerate() {
            if block.data_type() != blocks[0].data_type() {
                refuse!("block {index} holds {}, but the first holds {}", block.data_type(), blocks[0].data_type());
            }
            counter.add(&BlockCounts::of_rows(&non_null_keys(block)?), (index as f64 + 0.5) / blocks.len() as f64);
        }
        counter.sample(population_rows).checked(population_rows)
    }
}
