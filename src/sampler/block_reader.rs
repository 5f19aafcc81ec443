//! Reading the same blocks for some targets, a round at a time.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::column_counter::ColumnCounter;
use super::exchange::{BlockFacts, CountedBlock, Received};
use super::picker::{Pick, Picker};
use super::target::Projection;
use super::witness::Witness;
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
    witness: Mutex<Witness>,
}

/// How a round ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Round {
    Counted,
    /// The sets list values that no row has, so the column's rows must be read instead.
    SetsRefuted,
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
    pub async fn read_round(&mut self, received: &Received) -> Result<Round> {
        let picks = self.next_round();
        let reads: Vec<_> = picks.into_iter().map(|pick| self.add_block(pick, received)).collect();
        let read: Vec<_> = stream::iter(reads).buffer_unordered(BLOCKS_AT_ONCE).try_collect().await?;
        for facts in read {
            let Some(facts) = facts else { return Ok(Round::SetsRefuted) };
            self.progress.units += facts.units;
            self.progress.passing_rows += facts.passing_rows;
        }
        if let BlockKind::ValueSet { column } = self.kind
            && let Some(evidence) = self.source.evidence(column)
            && !self.progress.witness.get_mut().confirms(self.source.as_ref(), column, &evidence).await?
        {
            return Ok(Round::SetsRefuted);
        }
        Ok(Round::Counted)
    }

    /// `None` for a set of values that cannot be used.
    async fn add_block(&self, pick: Pick, received: &Received) -> Result<Option<BlockFacts>> {
        let is_set = matches!(self.kind, BlockKind::ValueSet { .. });
        let counted = self.open.iter().map(|counter| received.take(counter.index, pick.range.start, is_set));
        let blocks = match counted.collect() {
            Some(blocks) => blocks,
            None => self.read_and_count(&pick).await?,
        };
        let Some(first) = blocks.first() else { return Ok(None) };
        if is_set {
            self.progress.witness.lock().add(pick.range.start as usize, first.counts.keys().collect());
        }
        let (open, facts) = (self.open.clone(), first.facts);
        let add = move || open.iter().zip(blocks).try_for_each(|(counter, block)| counter.add(&block, pick.position));
        off_runtime(add).await.map(|()| Some(facts))
    }

    /// A block for each open target, or none for a set of values that cannot be used.
    async fn read_and_count(&self, pick: &Pick) -> Result<Vec<CountedBlock>> {
        let projection = Projection::new(self.open.iter().map(|counter| &counter.target), self.filter.as_ref())?;
        let block = match self.kind {
            BlockKind::Rows(alignment) => {
                Some(self.source.read(pick.range.clone(), &projection.columns, alignment).await?)
            }
            BlockKind::ValueSet { column } => self.source.read_value_set(pick.range.start as usize, column).await?,
        };
        let Some(block) = block else { return Ok(Vec::new()) };
        let (targets, start) = (Vec::from_iter(self.open.iter().map(|counter| counter.index)), pick.range.start);
        off_runtime(move || count(&block, start, &projection, &targets)).await
    }

    /// Counts one share of the blocks of all the planned rounds, for another process to add up.
    pub async fn count_share(&mut self, share: usize, shares: usize) -> Result<Vec<CountedBlock>> {
        let mut picks = Vec::new();
        while !self.plan_is_done() && self.picker.left() > 0 {
            picks.extend(self.next_round());
        }
        let count_one = async |pick: Pick| self.read_and_count(&pick).await;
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
            // While rows are unread the population is larger than its sample, whatever a footer says.
            let population_rows = counter.known_rows.unwrap_or((rows as f64 * scale).round() as u64);
            Ok(counter.sample(if is_whole { rows } else { population_rows.max(rows + u64::from(rows > 0)) }))
        }
    }
}

/// Counts `block` for each of `targets`, which are the projection's.
fn count(block: &Block, start: u64, projection: &Projection, targets: &[usize]) -> Result<Vec<CountedBlock>> {
    let batches = block.batches.iter().map(|batch| projection.passing(batch)).collect::<Result<Vec<_>>>()?;
    let passing_rows = batches.iter().map(|batch| batch.num_rows() as u64).sum();
    let facts = BlockFacts { start, units: block.units, passing_rows, is_set: block.set_of_rows.is_some() };
    let count = |(place, &target): (usize, &usize)| {
        let keys = projection.keys(place, &batches)?;
        let counts =
            block.set_of_rows.map_or_else(|| BlockCounts::of_rows(&keys), |rows| BlockCounts::of_set(&keys, rows));
        Ok(CountedBlock { target, facts, counts })
    };
    targets.iter().enumerate().map(count).collect()
}
