//! Batches in memory.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;

use super::positions::{pieces, starts};
use super::{Alignment, Block, Granule, Size, Source, Table};

struct InMemory {
    batches: Vec<RecordBatch>,
    starts: Vec<u64>,
}

pub(super) fn in_memory(schema: SchemaRef, batches: Vec<RecordBatch>) -> Table {
    let starts = starts(batches.iter().map(|batch| batch.num_rows() as u64));
    Table { schema, source: Arc::new(InMemory { batches, starts }) }
}

#[async_trait]
impl Source for InMemory {
    fn size(&self) -> Option<Size> {
        self.starts.last().copied().map(Size::of_rows)
    }

    fn granule(&self) -> Granule {
        Granule::Row
    }

    async fn read(&self, range: Range<u64>, columns: &[usize], _: Alignment) -> Result<Block> {
        let slice = |(index, rows): (usize, Range<u64>)| {
            Ok(self.batches[index].project(columns)?.slice(rows.start as usize, (rows.end - rows.start) as usize))
        };
        let batches = pieces(&self.starts, range.clone()).map(slice).collect::<Result<_>>()?;
        Ok(Block { batches, units: range.end - range.start, ..Default::default() })
    }
}
