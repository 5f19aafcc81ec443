//! Reading the same blocks for some targets, a round at a time.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::column_counter::ColumnCounter;
use super::exchange::{BlockFacts, CountedBlock, Received};
use super::picker::{Pick, Picker};
use super::target::Projection;
use crate::estimator::Method;
use crate::profile::{BlockCounts, Sample};
use crate::source::{Alignment, Block, Source};
use crate::threads::off_runtime;

/// What a block is.
#[derive(Debug, Clone, Copy)]
pub(super) enum BlockKind {
    /// A run of rows. Positions are the source's.
    Rows(Alignment),
    /// The values of one part of this column. Positions are parts.
    ValueSet { column: usize },
}

pub(super) struct BlockReader {
    pub source: Arc<dyn Source>,
    pub picker: Picker,
    pub kind: BlockKind,
    pub filter: Option<Arc<dyn PhysicalExpr>>,
    /// The blocks to have read after each planned round.
    pub rounds: Vec<u64>,
    /// The targets that are not yet settled.
    pub open: Vec<Arc<ColumnCounter>>,
    /// The positions that the blocks are a sample of.
    pub total_units: f64,
    /// The method once every slot has been read. `None` if the slots are themselves a sample.
    pub when_all_read: Option<Method>,
    pub progress: Progress,
}

#[derive(Default)]
pub(super) struct Progress {
    units: u64,
    passing_rows: u64,
    identities: Mutex<HashSet<(usize, u64)>>,
}

/// Bounds the undecoded pages that one reader holds.
const BLOCKS_AT_ONCE: usize = 16;

impl BlockReader {
    /// The next planned round or, past the plan, as many blocks again as so far.
    fn next_round(&mut self) -> Vec<Pick> {
        let (taken, left) = (self.picker.taken(), self.picker.left());
        let planned = self.rounds.iter().find(|&&blocks| blocks > taken).map(|blocks| blocks - taken);
        self.picker.pick(planned.unwrap_or(if left < 2 * taken { left } else { taken }))
    }

    /// Adds a round of blocks to the open targets. It reads those that are not among `received`.
    pub async fn read_round(&mut self, received: &Received) -> Result<()> {
        let picks = self.next_round();
        let reads: Vec<_> = picks.into_iter().map(|pick| self.add_block(pick, received)).collect();
        let read: Vec<_> = stream::iter(reads).buffer_unordered(BLOCKS_AT_ONCE).try_collect().await?;
        for facts in read.into_iter().flatten() {
            self.progress.units += facts.units;
            self.progress.passing_rows += facts.passing_rows;
        }
        Ok(())
    }

    /// `None` if the block turns out to have been added already.
    async fn add_block(&self, pick: Pick, received: &Received) -> Result<Option<BlockFacts>> {
        let is_new = |identity: Option<(usize, u64)>| {
            identity.is_none_or(|identity| self.progress.identities.lock().insert(identity))
        };
        let (open, position) = (self.open.clone(), pick.position);
        if let Some(blocks) =
            self.open.iter().map(|counter| received.take(counter.index, pick.range.start)).collect::<Option<Vec<_>>>()
        {
            let Some(facts) = blocks.first().map(|block| block.facts).filter(|facts| is_new(facts.identity)) else {
                return Ok(None);
            };
            return off_runtime(move || {
                open.iter()
                    .zip(blocks)
                    .try_for_each(|(counter, block)| counter.add(&block, position))
                    .map(|()| Some(facts))
            })
            .await;
        }
        let (block, projection) = self.read(&pick).await?;
        if !is_new(block.identity) {
            return Ok(None);
        }
        off_runtime(move || {
            count(&block, &pick, &projection, &open, |counter, counted| counter.add(&counted, position)).map(Some)
        })
        .await
    }

    async fn read(&self, pick: &Pick) -> Result<(Block, Projection)> {
        let projection = Projection::new(self.open.iter().map(|counter| &counter.target), self.filter.as_ref())?;
        let block = match self.kind {
            BlockKind::Rows(alignment) => self.source.read(pick.range.clone(), &projection.columns, alignment).await?,
            BlockKind::ValueSet { column } => self.source.read_value_set(pick.range.start as usize, column).await?,
        };
        Ok((block, projection))
    }

    /// Counts one share of the blocks of all the planned rounds, for another process to add up.
    pub async fn count_share(&mut self, share: usize, shares: usize) -> Result<Vec<CountedBlock>> {
        let mut picks = Vec::new();
        while !self.plan_is_done() && self.picker.left() > 0 {
            picks.extend(self.next_round());
        }
        let count_one = async |pick: Pick| {
            let ((block, projection), open, mut blocks) = (self.read(&pick).await?, self.open.clone(), Vec::new());
            let keep = move || {
                count(&block, &pick, &projection, &open, |_, counted| {
                    blocks.push(counted);
                    Ok(())
                })?;
                Ok(blocks)
            };
            off_runtime(keep).await
        };
        let reads: Vec<_> = picks.into_iter().skip(share).step_by(shares).map(count_one).collect();
        stream::iter(reads).buffer_unordered(BLOCKS_AT_ONCE).try_concat().await
    }

    pub fn plan_is_done(&self) -> bool {
        self.rounds.last().is_none_or(|&blocks| self.picker.taken() >= blocks)
    }

    /// The method, if the blocks so far are the whole table.
    pub fn all_read(&self) -> Option<Method> {
        self.when_all_read.filter(|_| self.picker.left() == 0)
    }

    fn scale(&self) -> f64 {
        self.total_units / self.progress.units.max(1) as f64
    }

    /// The table's rows that pass the filter, scaled up from the blocks.
    pub fn estimated_rows(&self) -> u64 {
        (self.progress.passing_rows as f64 * self.scale()).round() as u64
    }

    /// Work that turns a target's counts so far into a sample.
    pub fn sample_of(&self, counter: &Arc<ColumnCounter>) -> impl FnOnce() -> Result<Sample> + use<> {
        let (counter, scale, is_whole) = (Arc::clone(counter), self.scale(), self.all_read().is_some());
        move || {
            let rows = counter.rows();
            // Rows are left unread, so an estimated population is larger than its sample.
            let population_rows =
                counter.known_rows.unwrap_or(((rows as f64 * scale).round() as u64).max(rows + u64::from(rows > 0)));
            Ok(counter.sample(if is_whole { rows } else { population_rows }))
        }
    }
}

/// Counts `block` for each of the `open` targets, which are the projection's.
fn count(
    block: &Block,
    pick: &Pick,
    projection: &Projection,
    open: &[Arc<ColumnCounter>],
    mut each: impl FnMut(&ColumnCounter, CountedBlock) -> Result<()>,
) -> Result<BlockFacts> {
    let batches = block.batches.iter().map(|batch| projection.passing(batch)).collect::<Result<Vec<_>>>()?;
    let passing_rows = batches.iter().map(|batch| batch.num_rows() as u64).sum();
    let facts = BlockFacts { start: pick.range.start, units: block.units, passing_rows, identity: block.identity };
    for (target, counter) in open.iter().enumerate() {
        let keys = projection.keys(target, &batches)?;
        let counts =
            block.set_of_rows.map_or_else(|| BlockCounts::of_rows(&keys), |rows| BlockCounts::of_set(&keys, rows));
        each(counter, CountedBlock { target: counter.index, facts, counts })?;
    }
    Ok(facts)
}
