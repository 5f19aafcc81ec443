//! Counted blocks on their way from the executors that read them to the one that estimates.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, LargeListArray, RecordBatch, UInt64Array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::{Result, internal_datafusion_err};
use parking_lot::Mutex;

use crate::profile::BlockCounts;

/// Which of a target's blocks one is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct BlockKey {
    pub stratum: usize,
    /// Whether it is a set of values.
    pub is_set: bool,
    pub slot: u64,
}

/// What holds for a block whichever target is counted in it.
#[derive(Debug, Clone, Copy)]
pub(super) struct BlockFacts {
    pub key: BlockKey,
    pub units: u64,
    pub passing_rows: u64,
    /// What its reader found out about the stratum's pages.
    pub page_rows: u64,
}

#[derive(Debug)]
pub(crate) struct CountedBlock {
    pub(super) target: usize,
    pub(super) facts: BlockFacts,
    pub(super) counts: BlockCounts,
}

impl CountedBlock {
    /// A row for each block. All processes of a cluster run one release, so it has no version.
    pub fn schema() -> SchemaRef {
        Arc::new(Schema::new(vec![Field::new(
            "counted_block",
            DataType::new_large_list(DataType::UInt64, false),
            false,
        )]))
    }

    /// From the blocks of each request.
    pub fn to_batch(requests: &[Vec<Self>]) -> Result<RecordBatch> {
        let (mut words, mut offsets) = (Vec::new(), vec![0]);
        for (request, blocks) in (0..).zip(requests) {
            for Self { target, facts, counts } in blocks {
                let BlockFacts { key, units, passing_rows, page_rows } = *facts;
                words.extend([
                    request,
                    *target as u64,
                    key.stratum as u64,
                    key.is_set.into(),
                    key.slot,
                    units,
                    passing_rows,
                    page_rows,
                ]);
                counts.write_words(&mut words);
                offsets.push(words.len() as i64);
            }
        }
        let item = Arc::new(Field::new_list_field(DataType::UInt64, false));
        let lists =
            LargeListArray::try_new(item, OffsetBuffer::new(offsets.into()), Arc::new(UInt64Array::from(words)), None)?;
        Ok(RecordBatch::try_new(Self::schema(), vec![Arc::new(lists)])?)
    }
}

/// By target and key.
#[derive(Debug, Default)]
pub(crate) struct Received(Mutex<HashMap<(usize, BlockKey), CountedBlock>>);

impl Received {
    pub fn from_batches(batches: &[RecordBatch], request: usize) -> Result<Self> {
        let (mut blocks, cut_short) = (HashMap::new(), || internal_datafusion_err!("a counted block is cut short"));
        for list in batches.iter().flat_map(|batch| batch.column(0).as_list::<i64>().iter().flatten()) {
            let words = list.as_primitive::<UInt64Type>().values();
            let (&[number, target, stratum, is_set, slot, units, passing_rows, page_rows], counts) =
                words.split_first_chunk().ok_or_else(cut_short)?;
            if number == request as u64 {
                let (target, key) = (target as usize, BlockKey { stratum: stratum as usize, is_set: is_set > 0, slot });
                let (facts, counts) = (
                    BlockFacts { key, units, passing_rows, page_rows },
                    BlockCounts::from_words(counts).ok_or_else(cut_short)?,
                );
                blocks.insert((target, key), CountedBlock { target, facts, counts });
            }
        }
        Ok(Self(Mutex::new(blocks)))
    }

    pub(super) fn take(&self, target: usize, key: BlockKey) -> Option<CountedBlock> {
        self.0.lock().remove(&(target, key))
    }

    pub(super) fn page_rows(&self, target: usize, stratum: usize) -> Option<u64> {
        let blocks = self.0.lock();
        let is_of_stratum = |block: &&CountedBlock| {
            (block.target, block.facts.key.stratum, block.facts.key.is_set) == (target, stratum, false)
        };
        blocks.values().find(is_of_stratum).map(|block| block.facts.page_rows)
    }
}
