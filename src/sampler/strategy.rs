//! Planning the reads for a request: the cheapest evidence for each target, the size of a block,
//! and the rounds in which blocks are read.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use futures::future::try_join_all;

use super::block_reader::{BlockKind, BlockReader};
use super::column_counter::ColumnCounter;
use super::request::{Request, SampleSize, Settings};
use super::slots::Slots;
use super::survey::{Stratum, Survey, is_cheap_to_list, listing_cost, occupied};
use super::target::Projection;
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
pub(super) const MOST_BLOCKS: u64 = 512;
const PAGE_ROWS: u64 = 20_000;
/// Bounds the memory that a sampled block takes, however long its pages are.
const MOST_BLOCK_ROWS: u64 = 1 << 21;
/// A full count of more rows than this, and than eight budgets, is a sketch.
const MOST_EXACT_ROWS: u64 = 1 << 22;

pub(super) struct Strategy<'a> {
    pub table: &'a Table,
    pub request: &'a Request,
    pub settings: &'a Settings,
    /// The rows to sample of a target.
    pub budget: u64,
}

/// What is read for one target, or for several that share their blocks.
pub(super) struct Plan {
    /// One for each stratum. Targets that share their blocks have one.
    pub readers: Vec<BlockReader>,
    /// See [`Survey::copies`].
    pub copies: Vec<usize>,
}

/// How long blocks are, and how many have been read by the end of each round.
struct Schedule {
    block_rows: u64,
    rounds: Vec<u64>,
}

impl Strategy<'_> {
    pub fn reservation(&self) -> MemoryReservation {
        MemoryConsumer::new("distinct-value sample (ndv.sample_rows sets its size)").register(&self.settings.pool)
    }

    pub fn size(&self) -> Size {
        self.table.source.size().unwrap_or(Size::of_rows(0))
    }

    /// The evidence about a target. There is some only if it is a column, with no filter.
    pub fn evidence(&self, index: usize) -> Option<Arc<Evidence>> {
        self.table.source.evidence(self.request.targets[index].as_column().filter(|_| self.request.filter.is_none())?)
    }

    /// Whether to use all that is known, and not just take the sample that was asked for.
    pub fn is_free_to_choose(&self) -> bool {
        !self.request.sample_only
            && matches!(self.request.size, SampleSize::Budget | SampleSize::ForPlanning | SampleSize::Share(_))
    }

    pub fn ceiling(&self, index: usize, sample: &Sample) -> u64 {
        self.request.ceiling(self.table, index, sample)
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

    pub async fn plans(&self, indices: &[usize]) -> Result<Vec<Plan>> {
        let surveys: Vec<_> = indices.iter().map(|&index| self.surveyed_plan(index)).collect();
        let surveyed = try_join_all(surveys).await?;
        let plain = indices.iter().zip(&surveyed).filter(|(_, plan)| plan.is_none()).map(|(&index, _)| index);
        let plain_plan = async |together: Vec<usize>| -> Result<Plan> {
            let evidence = self.evidence(together[0]).filter(|_| together.len() == 1);
            let parts = evidence.as_deref().map_or_else(|| (0..self.table.source.parts().len()).collect(), occupied);
            Ok(Plan {
                readers: vec![self.row_reader(together, Stratum { parts, ..Default::default() }).await?],
                copies: Vec::new(),
            })
        };
        let plain: Vec<_> = self.read_together(plain.collect()).into_iter().map(plain_plan).collect();
        Ok(surveyed.into_iter().flatten().chain(try_join_all(plain).await?).collect())
    }

    /// `None` unless the footers show a better way than blocks from all over the table.
    async fn surveyed_plan(&self, index: usize) -> Result<Option<Plan>> {
        let evidence = self.evidence(index).filter(|_| self.is_free_to_choose());
        let Some((evidence, column)) = evidence.zip(self.request.targets[index].as_column()) else { return Ok(None) };
        let source = self.table.source.as_ref();
        let Survey { strata, copies } =
            Survey::of(source, column, &evidence, self.budget, self.size().is_whole_table).await?;
        if matches!(&strata[..], [only] if !only.is_listable) && copies.is_empty() {
            return Ok(None);
        }
        let reader = async |stratum: Stratum| match stratum.is_listable {
            true => self.value_set_reader(index, column, &evidence, stratum),
            false => self.row_reader(vec![index], stratum).await,
        };
        let readers: Vec<_> = strata.into_iter().map(reader).collect();
        Ok(Some(Plan { readers: try_join_all(readers).await?, copies }))
    }

    fn counter(&self, index: usize, parts: &[usize]) -> Result<Arc<ColumnCounter>> {
        let target = &self.request.targets[index];
        let known_rows = self.evidence(index).and_then(|evidence| {
            let chunks = parts.iter().map(|&part| &evidence.chunks[part]);
            chunks.map(|chunk| Some(chunk.non_null_rows? as f64 * chunk.part.weight)).sum::<Option<f64>>()
        });
        let (kind, known_rows) = (target.kind(&self.table.schema)?, known_rows.map(|rows| rows.round() as u64));
        Ok(ColumnCounter::new(index, target.clone(), kind, known_rows, self.reservation()))
    }

    fn reader(
        &self,
        indices: &[usize],
        stratum: Stratum,
        slots: Slots,
        kind: BlockKind,
        rounds: Vec<u64>,
    ) -> Result<BlockReader> {
        let parts = self.table.source.parts();
        let total_units = match stratum.parts.iter().map(|&part| parts[part].weighted_units()).sum() {
            _ if parts.is_empty()
                || matches!(self.request.size, SampleSize::Blocks { .. }) && self.size().is_whole_table =>
            {
                self.size().units as f64
            }
            units => units,
        };
        Ok(BlockReader {
            source: Arc::clone(&self.table.source),
            picker: slots.picker(stream(self.settings.seed, 0)),
            open: indices.iter().map(|&index| self.counter(index, &stratum.parts)).collect::<Result<_>>()?,
            filter: self.request.filter.clone(),
            page_rows: 1,
            progress: Default::default(),
            stratum,
            slots,
            kind,
            rounds,
            total_units,
        })
    }

    /// All of a stratum's sets of values if that is cheap; otherwise some of them, as blocks.
    fn value_set_reader(
        &self,
        index: usize,
        column: usize,
        evidence: &Evidence,
        stratum: Stratum,
    ) -> Result<BlockReader> {
        let (count, bytes) = listing_cost(evidence, &stratum.parts);
        let fewest = if self.request.size == SampleSize::ForPlanning { 3 } else { 5 };
        // At about four bytes a value, these list as many values as the budget has rows.
        let most = (self.budget.saturating_mul(4).saturating_mul(count) / bytes.max(1)).clamp(fewest, 128);
        let rounds = match self.request.size {
            _ if is_cheap_to_list(evidence, &stratum.parts, self.budget) => vec![u64::MAX],
            SampleSize::Budget | SampleSize::ForPlanning => vec![(most / 3).clamp(fewest, 24), most],
            _ => vec![most],
        };
        let rows = |part: usize| evidence.chunks[part].non_null_rows.unwrap_or(0) as f64;
        let slots = Slots::of_whole_parts(self.table.source.parts(), &stratum.parts, rows);
        self.reader(&[index], stratum, slots, BlockKind::ValueSet { column }, rounds)
    }

    fn schedule(&self) -> Schedule {
        match (self.request.size, self.table.source.granule()) {
            (SampleSize::Budget | SampleSize::ForPlanning, Granule::Line) => {
                Schedule { block_rows: self.budget / TEXT_BLOCKS, rounds: TEXT_ROUNDS.to_vec() }
            }
            (SampleSize::Budget | SampleSize::ForPlanning, _) => {
                Schedule { block_rows: self.budget / BLOCKS, rounds: ROUNDS.to_vec() }
            }
            _ => {
                let count = (self.budget / PAGE_ROWS).clamp(BLOCKS, MOST_BLOCKS);
                Schedule { block_rows: self.budget / count, rounds: vec![count] }
            }
        }
    }

    /// Exactly `count` runs of `rows` rows.
    fn prescribed_reader(&self, indices: &[usize], stratum: Stratum, count: u64, rows: u64) -> Result<BlockReader> {
        let (units, slot) = (self.size().units, self.size().units_for(rows as f64));
        // A short last slot would make a block of fewer rows than were asked for.
        let slots = Slots::even(if units / slot > count { units / slot * slot } else { units }, slot);
        self.reader(indices, stratum, slots, BlockKind::Rows(Alignment::Exact), vec![count])
    }

    pub async fn row_reader(&self, indices: Vec<usize>, stratum: Stratum) -> Result<BlockReader> {
        if let SampleSize::Blocks { count, rows } = self.request.size {
            return self.prescribed_reader(&indices, stratum, count, rows);
        }
        let (parts, Schedule { block_rows, rounds }) = (self.table.source.parts(), self.schedule());
        let evidence =
            self.evidence(indices[0]).filter(|evidence| indices.len() == 1 && evidence.non_null_rows().is_some());
        let density = |part: usize| {
            let non_null_rows = evidence.as_ref().and_then(|evidence| evidence.chunks[part].non_null_rows);
            non_null_rows.map_or(1.0, |rows| rows as f64 / parts[part].units as f64)
        };
        let sum = |of: &dyn Fn(usize) -> f64| {
            stratum.parts.iter().map(|&part| of(part) * parts[part].weighted_units()).sum::<f64>()
        };
        // The budget is in non-null rows, so a sparse column gets longer blocks.
        let sparseness = (sum(&|_| 1.0) / sum(&density)).max(1.0);
        let wanted = self.size().units_for((block_rows as f64 * sparseness).min(block_rows.max(1 << 20) as f64));
        let targets = indices.iter().map(|&index| &self.request.targets[index]);
        let columns = Projection::new(targets, self.request.filter.as_ref())?.columns;
        let lead = self.table.heaviest(&columns);
        let page_rows = match (lead, self.settings.received.page_rows(indices[0], stratum.number)) {
            (None, _) => 1,
            (Some(_), Some(known)) => known,
            (Some(lead), None) => self.page_rows(lead, &stratum, wanted).await?,
        };
        // A planner takes a short run from each page, or from anywhere if the pages are few.
        let is_planning = self.request.size == SampleSize::ForPlanning;
        let lead = lead.filter(|_| !is_planning || sum(&|_| 1.0) >= (2 * BLOCKS * page_rows) as f64);
        let slot = if lead.is_some() { wanted.max(page_rows) } else { wanted };
        let slots = match parts {
            [] => Slots::even(self.size().units, slot),
            _ => Slots::of_parts(parts, &stratum.parts, slot, density),
        };
        let rounds = if is_planning { rounds } else { fewer_if_long(rounds, slot as f64 / wanted as f64) };
        let rounds = self.all_if_as_cheap(rounds, &stratum, slots.count(), slot > 2 * wanted, sum(&density));
        let most_rows = match rounds.last() {
            None | Some(&u64::MAX) => u64::MAX,
            _ if is_planning => wanted,
            _ => MOST_BLOCK_ROWS.max(2 * wanted),
        };
        let alignment = match lead {
            Some(lead) if columns.len() == 1 && most_rows < u64::MAX => Alignment::NearbyPages { lead, most_rows },
            Some(lead) => Alignment::Pages { lead, most_rows },
            None => Alignment::Exact,
        };
        Ok(BlockReader { page_rows, ..self.reader(&indices, stratum, slots, BlockKind::Rows(alignment), rounds)? })
    }

    /// Reading all of a stratum costs little more than reading most of it, and gives the count.
    fn all_if_as_cheap(
        &self,
        rounds: Vec<u64>,
        stratum: &Stratum,
        slots: u64,
        has_long_pages: bool,
        rows: f64,
    ) -> Vec<u64> {
        let (planned, is_planning) = (rounds[rounds.len() - 1], self.request.size == SampleSize::ForPlanning);
        let is_worth_more = !is_planning && (has_long_pages || stratum.stands_out);
        if slots > if is_worth_more { 2 * planned } else { planned + 2 } {
            return rounds;
        }
        let is_too_many = rows > MOST_EXACT_ROWS.max(self.budget.saturating_mul(8)) as f64;
        if is_too_many && self.size().is_whole_table && self.table.source.granule() == Granule::Page {
            Vec::new()
        } else {
            vec![u64::MAX]
        }
    }

    /// The rows of a page, from a look at two of the parts that are longer than `slot`.
    async fn page_rows(&self, column: usize, stratum: &Stratum, slot: u64) -> Result<u64> {
        let long = Vec::from_iter(stratum.parts.iter().filter(|&&part| self.table.source.parts()[part].units > slot));
        let probed = [long.len() / 4, long.len() / 2].into_iter().filter_map(|place| long.get(place));
        let probes: Vec<_> = probed.map(|&&part| self.table.source.page_rows(part, column)).collect();
        Ok(try_join_all(probes).await?.into_iter().max().unwrap_or(1))
    }
}

/// Every row of a page that is fetched is counted, so blocks that are `times` as long as wanted are fewer.
fn fewer_if_long(rounds: Vec<u64>, times: f64) -> Vec<u64> {
    let fewer = |(blocks, fewest): (u64, u64)| ((blocks as f64 / times.sqrt()).round() as u64).max(fewest).min(blocks);
    rounds.into_iter().zip(6..).map(fewer).collect()
}
