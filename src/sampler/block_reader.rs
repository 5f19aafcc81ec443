//! Reading the same blocks for some targets, a round at a time.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::column_counter::ColumnCounter;
use super::exchange::{BlockFacts, BlockKey, CountedBlock, Received};
use super::picker::{Pick, Picker};
use super::slots::Slots;
use super::survey::Stratum;
use super::target::Projection;
use super::witness::Witness;
use crate::estimator::Method;
use crate::profile::{BlockCounts, Sample};
use crate::source::{Alignment, Block, Source};
use crate::threads::off_runtime;

/// What a block is.
#[derive(Debug, Clone, Copy)]
pub(super) enum BlockKind {
    /// A run of rows.
    Rows(Alignment),
    /// The values of one part of this column.
    ValueSet { column: usize },
}

pub(super) struct BlockReader {
    pub source: Arc<dyn Source>,
    pub stratum: Stratum,
    pub slots: Slots,
    pub picker: Picker,
    pub kind: BlockKind,
    pub page_rows: u64,
    pub filter: Option<Arc<dyn PhysicalExpr>>,
    /// The blocks to have read after each planned round. None are planned where a sample would
    /// cost as much as a sketch of every row.
    pub rounds: Vec<u64>,
    /// The targets that are not yet settled.
    pub open: Vec<Arc<ColumnCounter>>,
    /// The positions that the blocks are a sample of. They are more than the slots' if those are a sample too.
    pub total_units: f64,
    pub progress: Progress,
}

#[derive(Default)]
pub(super) struct Progress {
    pub units: u64,
    pub passing_rows: u64,
    /// Blocks that were chosen for the file that they are in, and not by chance. They are the last round.
    pub follow_ups: Vec<Pick>,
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
pub(super) const BLOCKS_AT_ONCE: usize = 16;

impl BlockReader {
    /// The next planned round or, past the plan, as many blocks again as so far.
    fn next_round(&mut self) -> Vec<Pick> {
        if !self.progress.follow_ups.is_empty() {
            return self.progress.follow_ups.clone();
        }
        let (taken, left) = (self.picker.taken(), self.picker.left());
        let planned = self.rounds.iter().find(|&&blocks| blocks > taken).map(|blocks| blocks - taken);
        self.picker.pick(planned.unwrap_or(if left < 2 * taken { left } else { taken }))
    }

    fn key(&self, slot: u64) -> BlockKey {
        BlockKey { stratum: self.stratum.number, is_set: matches!(self.kind, BlockKind::ValueSet { .. }), slot }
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
    async fn add_block(&self, Pick { range, position }: Pick, received: &Received) -> Result<Option<BlockFacts>> {
        let (key, open) = (self.key(range.start), self.open.clone());
        // Counted and added in one step, so that no counted blocks queue up.
        let add = move |block: CountedBlock| {
            open.iter()
                .filter(|counter| counter.index == block.target)
                .try_for_each(|counter| counter.add(&block, position))?;
            Ok((block.facts, Vec::from_iter(key.is_set.then(|| block.counts.keys()).into_iter().flatten())))
        };
        let added: Vec<Result<_>> =
            match self.open.iter().map(|counter| received.take(counter.index, key)).collect::<Option<Vec<_>>>() {
                Some(blocks) => off_runtime(move || Ok(blocks.into_iter().map(add).collect())).await?,
                None => self.read_and_count(key.slot, &self.open_counters(), add).await?,
            };
        let Some((facts, listed)) = added.into_iter().collect::<Result<Vec<_>>>()?.pop() else { return Ok(None) };
        if key.is_set {
            self.progress.witness.lock().add(self.slots.part(key.slot), listed);
        }
        Ok(Some(facts))
    }

    fn open_counters(&self) -> Vec<&ColumnCounter> {
        self.open.iter().map(Arc::as_ref).collect()
    }

    pub async fn read_rows(&self, slots: &[u64], columns: &[usize], alignment: Alignment) -> Result<Block> {
        let reads = self.slots.ranges(slots).into_iter().map(|range| self.source.read(range, columns, alignment));
        let blocks = try_join_all(reads).await?;
        let units = blocks.iter().map(|block| block.units).sum();
        Ok(Block { batches: blocks.into_iter().flat_map(|block| block.batches).collect(), units, set_of_rows: None })
    }

    /// What `keep` makes of a slot's block for each of `counters`. None for a set that cannot be used.
    pub async fn read_and_count<T: Send + 'static>(
        &self,
        slot: u64,
        counters: &[&ColumnCounter],
        keep: impl Fn(CountedBlock) -> T + Send + 'static,
    ) -> Result<Vec<T>> {
        let projection = Projection::new(counters.iter().map(|counter| &counter.target), self.filter.as_ref())?;
        let block = match self.kind {
            BlockKind::Rows(alignment) => Some(self.read_rows(&[slot], &projection.columns, alignment).await?),
            BlockKind::ValueSet { column } => self.source.read_value_set(self.slots.part(slot), column).await?,
        };
        let Some(block) = block else { return Ok(Vec::new()) };
        let (targets, key, page_rows) =
            (Vec::from_iter(counters.iter().map(|counter| counter.index)), self.key(slot), self.page_rows);
        off_runtime(move || {
            let batches = block.batches.iter().map(|batch| projection.passing(batch)).collect::<Result<Vec<_>>>()?;
            let passing_rows = batches.iter().map(|batch| batch.num_rows() as u64).sum();
            let facts = BlockFacts { key, units: block.units, passing_rows, page_rows };
            let count = |(place, target): (usize, usize)| {
                let keys = projection.keys(place, &batches)?;
                let counts = block
                    .set_of_rows
                    .map_or_else(|| BlockCounts::of_rows(&keys), |rows| BlockCounts::of_set(&keys, rows));
                Ok(keep(CountedBlock { target, facts, counts }))
            };
            targets.into_iter().enumerate().map(count).collect()
        })
        .await
    }

    /// Counts one share of the blocks of all the planned rounds, for another process to add up.
    pub async fn count_share(&mut self, share: usize, shares: usize) -> Result<Vec<CountedBlock>> {
        let mut picks = Vec::new();
        while !self.plan_is_done() && self.picker.left() > 0 {
            picks.extend(self.next_round());
        }
        let counters = self.open_counters();
        let count = |pick: Pick| self.read_and_count(pick.range.start, &counters, |block| block);
        let reads: Vec<_> = picks.into_iter().skip(share).step_by(shares).map(count).collect();
        stream::iter(reads).buffer_unordered(BLOCKS_AT_ONCE).try_concat().await
    }

    pub fn plan_is_done(&self) -> bool {
        self.rounds.last().is_none_or(|&blocks| self.picker.taken() >= blocks)
    }

    /// The method, if every slot has been read, and each of them whole.
    pub fn all_read(&self) -> Option<Method> {
        let is_whole_table = self.source.size().is_some_and(|size| size.is_whole_table);
        let method = if matches!(self.kind, BlockKind::ValueSet { .. }) { Method::Dictionary } else { Method::Exact };
        (is_whole_table && self.picker.left() == 0 && self.progress.units as f64 == self.total_units).then_some(method)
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
