//! Counted blocks on their way from the executors that read them to the one that estimates.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, LargeListArray, RecordBatch, UInt64Array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::{Result, internal_datafusion_err};
use parking_lot::Mutex;

use super::counts::BlockFacts;
use crate::profile::BlockCounts;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct BlockKey {
    pub target: usize,
    pub stratum: usize,
    /// Whether it is a set of values.
    pub is_set: bool,
    pub block: u64,
}

#[derive(Debug)]
pub(crate) struct CountedBlock {
    pub(super) key: BlockKey,
    /// What its reader found out about the stratum's pages.
    pub(super) page_rows: u64,
    pub(super) facts: BlockFacts,
    pub(super) counts: BlockCounts,
}

impl CountedBlock {
    /// A row for each block. All processes of a cluster run one release, so it has no version.
    pub fn schema() -> SchemaRef {
        let words = DataType::new_large_list(DataType::UInt64, false);
        Arc::new(Schema::new(vec![Field::new("counted_block", words, false)]))
    }

    /// From the blocks of each request.
    pub fn to_batch(requests: &[Vec<Self>]) -> Result<RecordBatch> {
        let mut words = Vec::new();
        let mut offsets = vec![0];
        for (request, blocks) in (0..).zip(requests) {
            for Self { key, page_rows, facts, counts } in blocks {
                words.extend([request, key.target as u64, key.stratum as u64, key.is_set.into(), key.block]);
                words.extend([*page_rows, facts.units, facts.rows, facts.unfiltered_runs]);
                counts.write_words(&mut words);
                offsets.push(words.len() as i64);
            }
        }
        let item = Arc::new(Field::new_list_field(DataType::UInt64, false));
        let lists =
            LargeListArray::try_new(item, OffsetBuffer::new(offsets.into()), Arc::new(UInt64Array::from(words)), None)?;
        Ok(RecordBatch::try_new(Self::schema(), vec![Arc::new(lists)])?)
    }

    /// With the number of its request.
    fn from_words(words: &[u64]) -> Option<(u64, Self)> {
        let (&[request, target, stratum, is_set, block], rest) = words.split_first_chunk()?;
        let (&[page_rows, units, rows, unfiltered_runs], counts) = rest.split_first_chunk()?;
        let key = BlockKey { target: target as usize, stratum: stratum as usize, is_set: is_set > 0, block };
        let facts = BlockFacts { units, rows, unfiltered_runs };
        Some((request, Self { key, page_rows, facts, counts: BlockCounts::from_words(counts)? }))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Received(Mutex<HashMap<BlockKey, CountedBlock>>);

impl Received {
    pub fn from_batches(batches: &[RecordBatch], request: usize) -> Result<Self> {
        let mut blocks = HashMap::new();
        for list in batches.iter().flat_map(|batch| batch.column(0).as_list::<i64>().iter().flatten()) {
            let (number, block) = CountedBlock::from_words(list.as_primitive::<UInt64Type>().values())
                .ok_or_else(|| internal_datafusion_err!("a counted block is cut short"))?;
            if number == request as u64 {
                blocks.insert(block.key, block);
            }
        }
        Ok(Self(Mutex::new(blocks)))
    }

    pub(super) fn take(&self, key: BlockKey) -> Option<CountedBlock> {
        self.0.lock().remove(&key)
    }

    pub(super) fn page_rows(&self, target: usize, stratum: usize) -> Option<u64> {
        let is_of_stratum = |key: BlockKey| (key.target, key.stratum, key.is_set) == (target, stratum, false);
        self.0.lock().values().find(|block| is_of_stratum(block.key)).map(|block| block.page_rows)
    }
}
