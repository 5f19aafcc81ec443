//! Planning the reads for a request: the cheapest evidence for each target, the size of a block,
//! and the rounds in which blocks are read.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryPool, MemoryReservation};
use futures::future::try_join_all;

use super::block_reader::{BlockKind, BlockReader};
use super::column_counter::ColumnCounter;
use super::picker::{Picker, weights};
use super::request::{Request, SampleSize};
use super::target::Projection;
use crate::estimator::Method;
use crate::profile::Sample;
use crate::random::stream;
use crate::source::evidence::Evidence;
use crate::source::{Alignment, Granule, Size, Table};

/// The budget is this many blocks, which makes a default block one page of most files.
const BLOCKS: u64 = 32;
/// Blocks read by the end of each round.
const ROUNDS: [u64; 3] = [12, 20, BLOCKS];
/// Text has no pages to respect, and more, shorter blocks say as much from fewer bytes.
const TEXT_BLOCKS: u64 = 256;
const TEXT_ROUNDS: [u64; 3] = [24, 48, 96];
/// The most blocks that the model was trained on.
const MOST_BLOCKS: u64 = 512;
const PAGE_ROWS: u64 = 20_000;
/// Bounds the memory that a sampled block takes, however long its pages are.
const MOST_BLOCK_ROWS: u64 = 1 << 21;

pub(super) struct Strategy<'a> {
    table: &'a Table,
    request: &'a Request,
    seed: u64,
    pool: &'a Arc<dyn MemoryPool>,
}

/// How long blocks are, and how many have been read by the end of each round.
struct Schedule {
    block_rows: u64,
    rounds: Vec<u64>,
}

impl<'a> Strategy<'a> {
    pub fn new(table: &'a Table, request: &'a Request, seed: u64, pool: &'a Arc<dyn MemoryPool>) -> Self {
        Self { table, request, seed, pool }
    }

    pub fn reservation(&self) -> MemoryReservation {
        MemoryConsumer::new("distinct-value sample (ndv.sample_rows sets its size)").register(self.pool)
    }

    fn size(&self) -> Size {
        self.table.source.size().unwrap_or(Size::of_rows(0))
    }

    /// The evidence about a target. There is some only if it is a column, with no filter.
    fn evidence(&self, index: usize) -> Option<Arc<Evidence>> {
        self.table.source.evidence(self.request.targets[index].as_column().filter(|_| self.request.filter.is_none())?)
    }

    /// The most values that the footers' range has room for, unless `sample` lies outside it.
    pub fn ceiling(&self, index: usize, sample: &Sample) -> u64 {
        let column = self.request.targets[index].as_column().filter(|_| !self.request.sample_only);
        column
            .and_then(|column| self.table.key_range(column))
            .filter(|range| sample.extremes.is_some_and(|seen| range.0 <= seen.0 && seen.1 <= range.1))
            .map_or(u64::MAX, |(least, greatest)| greatest.abs_diff(least).saturating_add(1))
    }

    /// Groups the targets that share their reads. Columns that are stored apart go alone, so that each
    /// reads its own pages, unless a filter ties them together or small parts make requests dear.
    pub fn read_together(&self, indices: Vec<usize>) -> Vec<Vec<usize>> {
        let has_small_parts = self.size().units <= PAGE_ROWS * self.table.source.parts().len().max(1) as u64;
        let is_dense = |evidence: &Evidence| {
            evidence.non_null_rows().zip(self.table.rows()).is_none_or(|(some, all)| 2.0 * some > all)
        };
        let shares = |index: &usize| match self.evidence(*index) {
            _ if self.table.source.granule() != Granule::Page => true,
            Some(evidence) => has_small_parts && is_dense(&evidence),
            None => has_small_parts || self.request.filter.is_some(),
        };
        let (shared, alone): (Vec<_>, Vec<_>) = indices.into_iter().partition(shares);
        alone.into_iter().map(|index| vec![index]).chain((!shared.is_empty()).then_some(shared)).collect()
    }

    fn counter(&self, index: usize) -> Result<Arc<ColumnCounter>> {
        let target = &self.request.targets[index];
        let known_rows = self.evidence(index).and_then(|evidence| evidence.non_null_rows());
        let (kind, known_rows) = (target.kind(&self.table.schema)?, known_rows.map(|rows| rows.round() as u64));
        Ok(ColumnCounter::new(index, target.clone(), kind, known_rows, self.reservation()))
    }

    pub async fn readers(&self, indices: &[usize], budget: u64) -> Result<Vec<BlockReader>> {
        let (mut readers, mut paged) = (Vec::new(), Vec::new());
        for &index in indices {
            match self.value_sets(index) {
                Some((column, evidence)) => {
                    readers.push(self.value_set_reader(column, &evidence, self.counter(index)?, budget))
                }
                None => paged.push(index),
            }
        }
        let paged: Vec<_> =
            self.read_together(paged).into_iter().map(|together| self.row_reader(together, budget)).collect();
        readers.extend(try_join_all(paged).await?);
        Ok(readers)
    }

    /// The column that a target is, if each of its chunks can list its values.
    fn value_sets(&self, index: usize) -> Option<(usize, Arc<Evidence>)> {
        let is_allowed = !self.request.sample_only
            && matches!(self.request.size, SampleSize::Budget | SampleSize::ForPlanning | SampleSize::Share(_));
        let evidence = self.evidence(index).filter(|_| is_allowed)?;
        let column = self.request.targets[index].as_column()?;
        evidence.chunks.iter().all(|chunk| chunk.value_set_bytes.is_some()).then_some((column, evidence))
    }

    /// All of a column's sets of values if that is cheap; otherwise some of them, as blocks.
    fn value_set_reader(
        &self,
        column: usize,
        evidence: &Evidence,
        counter: Arc<ColumnCounter>,
        budget: u64,
    ) -> BlockReader {
        let weights =
            evidence.chunks.iter().map(|chunk| (1, chunk.non_null_rows.unwrap_or(0) as f64 * chunk.part.weight));
        BlockReader {
            source: Arc::clone(&self.table.source),
            picker: Picker::new(weights, 1, stream(self.seed, 0)),
            kind: BlockKind::ValueSet { column },
            filter: None,
            rounds: self.value_set_rounds(evidence, budget),
            open: vec![counter],
            total_units: 0.0,
            when_all_read: self.size().is_whole_table.then_some(Method::Dictionary),
            progress: Default::default(),
        }
    }

    fn value_set_rounds(&self, evidence: &Evidence, budget: u64) -> Vec<u64> {
        let costs = || evidence.chunks.iter().filter_map(|chunk| chunk.value_set_bytes).filter(|&bytes| bytes > 0);
        let (count, bytes) = (costs().count() as u64, costs().fold(0, u64::saturating_add));
        // Reading a page means reading its dictionary, so up to `BLOCKS` of them cost nothing extra.
        let is_cheap = (count <= BLOCKS && bytes <= budget.saturating_mul(24))
            || (count <= 256 && bytes <= budget.saturating_mul(8));
        let fewest = if self.request.size == SampleSize::ForPlanning { 3 } else { 5 };
        // At about four bytes a value, these list as many values as the budget has rows.
        let most = (budget.saturating_mul(4).saturating_mul(count) / bytes.max(1)).clamp(fewest, 128);
        match self.request.size {
            _ if is_cheap => vec![u64::MAX],
            SampleSize::Budget | SampleSize::ForPlanning => vec![(most / 3).clamp(fewest, 24), most],
            _ => vec![most],
        }
    }

    fn schedule(&self, budget: u64) -> Schedule {
        match (self.request.size, self.table.source.granule()) {
            (SampleSize::Blocks { count, rows }, _) => Schedule { block_rows: rows, rounds: vec![count] },
            (SampleSize::Budget | SampleSize::ForPlanning, Granule::Line) => {
                Schedule { block_rows: budget / TEXT_BLOCKS, rounds: TEXT_ROUNDS.to_vec() }
            }
            (SampleSize::Budget | SampleSize::ForPlanning, _) => {
                Schedule { block_rows: budget / BLOCKS, rounds: ROUNDS.to_vec() }
            }
            _ => {
                let count = (budget / PAGE_ROWS).clamp(BLOCKS, MOST_BLOCKS);
                Schedule { block_rows: budget / count, rounds: vec![count] }
            }
        }
    }

    pub async fn row_reader(&self, indices: Vec<usize>, budget: u64) -> Result<BlockReader> {
        let (size, Schedule { block_rows, mut rounds }) = (self.size(), self.schedule(budget));
        let is_prescribed = matches!(self.request.size, SampleSize::Blocks { .. });
        let evidence =
            self.evidence(indices[0]).filter(|evidence| indices.len() == 1 && evidence.non_null_rows().is_some());
        let mut weights =
            evidence.as_deref().map_or_else(|| weights(self.table.source.parts(), size), non_null_weights);
        // The budget is in non-null rows, so a sparse column gets longer blocks.
        let density = evidence.as_deref().filter(|_| !is_prescribed).map_or(1.0, density);
        let wanted = size.units_for((block_rows as f64 / density).min(block_rows.max(1 << 20) as f64));
        let targets = indices.iter().map(|&index| &self.request.targets[index]);
        let columns = Projection::new(targets, self.request.filter.as_ref())?.columns;
        let mut lead = self.table.heaviest(&columns).filter(|_| !is_prescribed);
        let mut slot = wanted;
        if let Some(lead) = lead {
            slot = slot.max(self.page_rows(lead, wanted).await?);
        }
        let mut most_rows = MOST_BLOCK_ROWS.max(2 * wanted);
        if self.request.size == SampleSize::ForPlanning {
            most_rows = wanted;
            if size.units / slot < 2 * BLOCKS {
                (slot, lead) = (wanted, None);
            }
        } else {
            let growth = (slot as f64 / wanted as f64).sqrt();
            rounds
                .iter_mut()
                .zip(6..)
                .for_each(|(blocks, fewest)| *blocks = ((*blocks as f64 / growth) as u64).max(fewest).min(*blocks));
        }
        // A short last slot would make a block of fewer rows than were asked for.
        let drops_last_slot = is_prescribed && size.units / slot > rounds[0] && !size.units.is_multiple_of(slot);
        if drops_last_slot {
            weights = cut_at(weights, size.units / slot * slot);
        }
        let picker = Picker::new(weights, slot, stream(self.seed, 0));
        // Reading all of a table costs little more than reading most of it, and gives the exact count.
        let planned = rounds[rounds.len() - 1];
        let reads_all = !is_prescribed && picker.left() <= if slot > 2 * wanted { 2 * planned } else { planned + 2 };
        if reads_all || self.request.filter.is_some() {
            most_rows = u64::MAX;
        }
        let alignment = match lead {
            Some(lead) if columns.len() == 1 && !reads_all => Alignment::NearbyPages { lead, most_rows },
            Some(lead) => Alignment::Pages { lead, most_rows },
            None => Alignment::Exact,
        };
        let can_cover = size.is_whole_table && !drops_last_slot && (lead.is_none() || most_rows == u64::MAX);
        Ok(BlockReader {
            source: Arc::clone(&self.table.source),
            picker,
            kind: BlockKind::Rows(alignment),
            filter: self.request.filter.clone(),
            rounds: if reads_all { vec![u64::MAX] } else { rounds },
            open: indices.iter().map(|&index| self.counter(index)).collect::<Result<_>>()?,
            total_units: if size.is_whole_table { size.units as f64 } else { self.table.rows().unwrap_or(0.0) },
            when_all_read: can_cover.then_some(Method::Exact),
            progress: Default::default(),
        })
    }

    /// The rows of a page, from a look at two of the parts that are longer than `slot`.
    async fn page_rows(&self, column: usize, slot: u64) -> Result<u64> {
        let parts = self.table.source.parts().iter().enumerate();
        let long = Vec::from_iter(parts.filter(|(_, part)| part.units > slot).map(|(index, _)| index));
        let probed = [long.len() / 4, long.len() / 2].into_iter().filter_map(|place| long.get(place));
        let probes: Vec<_> = probed.map(|&part| self.table.source.page_rows(part, column)).collect();
        Ok(try_join_all(probes).await?.into_iter().max().unwrap_or(1))
    }
}

/// The stretches of a column for [`Picker::new`], such that every non-null row has the same chance.
fn non_null_weights(evidence: &Evidence) -> Vec<(u64, f64)> {
    let chunks = evidence.chunks.iter();
    chunks.map(|chunk| (chunk.part.units, chunk.non_null_rows.unwrap_or(0) as f64 * chunk.part.weight)).collect()
}

/// The share of non-null rows in the chunks that have any.
fn density(evidence: &Evidence) -> f64 {
    let occupied = evidence.chunks.iter().filter(|chunk| chunk.non_null_rows != Some(0));
    let rows: f64 = occupied.map(|chunk| chunk.part.weighted_units()).sum();
    evidence.non_null_rows().filter(|_| rows > 0.0).map_or(1.0, |non_null| non_null / rows)
}

/// Drops the positions from `end` on.
fn cut_at(weights: Vec<(u64, f64)>, mut end: u64) -> Vec<(u64, f64)> {
    let cut = |(length, weight): (u64, f64)| {
        let kept = length.min(end);
        end -= kept;
        (kept, weight * kept as f64 / length.max(1) as f64)
    };
    weights.into_iter().map(cut).collect()
}
