//! Reading a host's blocks, and checking that they are what was asked for.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::RecordBatch;
use datafusion::common::{Result, exec_datafusion_err, exec_err};

use super::provider::BlockProvider;
use crate::source::{Alignment, Block, Granule, Size, Source, Table, batch_of};

/// With longer gaps, a round of blocks could miss most of the rows.
const MOST_POSITIONS_PER_ROW: u64 = 4;

/// A [`BlockProvider`] as it was at one moment.
#[derive(Debug, Clone)]
pub(crate) struct Blocks {
    pub provider: Arc<dyn BlockProvider>,
    pub rows: u64,
    positions: u64,
}

impl Blocks {
    pub async fn of(provider: &Arc<dyn BlockProvider>) -> Result<Self> {
        let (rows, positions) = (provider.row_count().await?, provider.position_count().await?);
        Ok(Self { provider: Arc::clone(provider), rows, positions })
    }

    pub fn are_dense(&self) -> bool {
        (self.rows..=self.rows.saturating_mul(MOST_POSITIONS_PER_ROW)).contains(&self.positions)
    }

    pub fn into_table(self) -> Table {
        Table { schema: self.provider.schema(), source: Arc::new(self) }
    }
}

#[async_trait]
impl Source for Blocks {
    fn size(&self) -> Option<Size> {
        Some(Size { units: self.positions, ..Size::of_rows(self.rows) })
    }

    fn granule(&self) -> Granule {
        Granule::Batch
    }

    async fn read(&self, range: Range<u64>, columns: &[usize], _: Alignment) -> Result<Block> {
        let (asked, length) = (if columns.is_empty() { &[0] } else { columns }, range.end - range.start);
        let schema = Arc::new(self.provider.schema().project(asked)?);
        let checked = |batch: RecordBatch| {
            let batch = batch_of(&schema, batch.columns().to_vec(), batch.num_rows()).map_err(|cause| {
                exec_datafusion_err!("read_block did not return the columns {asked:?}: {}", cause.message())
            })?;
            Ok(if columns.is_empty() { batch.project(&[])? } else { batch })
        };
        let batches = self.provider.read_block(range.clone(), asked).await?;
        let batches = batches.into_iter().map(checked).collect::<Result<Vec<_>>>()?;
        let rows: u64 = batches.iter().map(|batch| batch.num_rows() as u64).sum();
        if rows > length {
            return exec_err!("read_block returned {rows} rows for the positions {range:?}");
        }
        // The row count is known, so blocks are scaled up by their rows and not by their gaps.
        let units = (rows as f64 * self.positions as f64 / self.rows.max(1) as f64).round() as u64;
        Ok(Block { batches, units, set_of_rows: None })
    }
}
