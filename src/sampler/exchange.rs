//! Counted blocks on their way from the executors that read them to the one that estimates.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::{AsArray, LargeListArray, RecordBatch, UInt64Array};
use datafusion::arrow::buffer::OffsetBuffer;
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt64Type};
use datafusion::common::{Result, internal_datafusion_err};
use parking_lot::Mutex;

use crate::profile::BlockCounts;

/// What holds for a block whichever target is counted in it.
#[derive(Debug, Clone, Copy)]
pub(super) struct BlockFacts {
    /// The first position that was asked for.
    pub start: u64,
    pub units: u64,
    pub passing_rows: u64,
    pub is_set: bool,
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
                words.extend([
                    request,
                    *target as u64,
                    facts.start,
                    facts.units,
                    facts.passing_rows,
                    facts.is_set.into(),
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

/// By target, first position, and whether the block is a set of values.
#[derive(Debug, Default)]
pub(crate) struct Received(Mutex<HashMap<(usize, u64, bool), CountedBlock>>);

impl Received {
    pub fn from_batches(batches: &[RecordBatch], request: usize) -> Result<Self> {
        let (mut blocks, cut_short) = (HashMap::new(), || internal_datafusion_err!("a counted block is cut short"));
        for list in batches.iter().flat_map(|batch| batch.column(0).as_list::<i64>().iter().flatten()) {
            let words = list.as_primitive::<UInt64Type>().values();
            let (&[number, target, start, units, passing_rows, is_set], counts) =
                words.split_first_chunk().ok_or_else(cut_short)?;
            if number == request as u64 {
                let facts = BlockFacts { start, units, passing_rows, is_set: is_set > 0 };
                let block = CountedBlock {
                    target: target as usize,
                    facts,
                    counts: BlockCounts::from_words(counts).ok_or_else(cut_short)?,
                };
                blocks.insert((block.target, start, facts.is_set), block);
            }
        }
        Ok(Self(Mutex::new(blocks)))
    }

    pub(super) fn take(&self, target: usize, start: u64, is_set: bool) -> Option<CountedBlock> {
        self.0.lock().remove(&(target, start, is_set))
    }
}
