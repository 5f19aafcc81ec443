//! Parts that are sampled alike, cut into blocks of a length that suits their pages.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use datafusion::common::Result;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::cost::Dictionaries;
use super::design::BLOCKS;
use super::job::Job;
use super::layout::Layout;
use super::request::SampleSize;
use super::stratify::{Class, is_cheap_to_list};
use super::witness::Witness;
use crate::source::Alignment;

/// Bounds the memory that a sampled block takes, however long its pages are.
const MAX_BLOCK_ROWS: u64 = 1 << 21;

pub(super) struct Stratum {
    /// Its place in its plan.
    pub number: usize,
    pub layout: Layout,
    pub kind: BlockKind,
    /// Whether its chunks seem to hold far more values than the others.
    pub stands_out: bool,
    /// See [`Census::splits_parts`](super::groups::Census::splits_parts).
    pub splits_parts: bool,
    pub has_one_target: bool,
    pub page_rows: u64,
    /// How many times as long as was wanted the pages make a block.
    pub stretch: f64,
    pub dictionaries: Dictionaries,
    /// For thinned targets whose dictionaries are small: how many values those list, once they were read.
    pub listings: BTreeMap<usize, OnceCell<Option<u64>>>,
    pub witness: Mutex<Witness>,
    /// Whether its sets list values that no row has.
    pub is_refuted: AtomicBool,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum BlockKind {
    /// A run of rows.
    Rows(Alignment),
    /// The values of one part of this column.
    ValueSet { column: usize },
}

impl Stratum {
    pub async fn new(
        job: &Job,
        targets: &[usize],
        number: usize,
        class: &Class,
        splits_parts: bool,
    ) -> Result<Arc<Self>> {
        let is_listed = |&&target: &&usize| {
            let counted = &job.request.targets[target];
            let evidence = counted.as_column().and_then(|column| job.table.source.evidence(column));
            let is_thinned = splits_parts || counted.filter.is_some();
            evidence.filter(|_| is_thinned && job.is_free_to_choose()).is_some_and(|evidence| {
                let chunks = || class.parts.iter().map(|&part| &evidence.chunks[part]);
                chunks().all(|chunk| !chunk.is_categorical) && is_cheap_to_list(&evidence, &class.parts, job.budget)
            })
        };
        let mut stratum = Self {
            number,
            layout: Layout::of_parts(&job.parts, &class.parts, None),
            kind: BlockKind::Rows(Alignment::Exact),
            stands_out: class.stands_out,
            splits_parts,
            has_one_target: targets.len() == 1,
            page_rows: 1,
            stretch: 1.0,
            dictionaries: Dictionaries::default(),
            listings: targets.iter().filter(is_listed).map(|&target| (target, OnceCell::new())).collect(),
            witness: Mutex::new(Witness::new(job.request.has_groups())),
            is_refuted: AtomicBool::new(false),
        };
        match (job.request.size, job.request.targets[targets[0]].as_column().filter(|_| class.is_listable)) {
            (_, Some(column)) => stratum.kind = BlockKind::ValueSet { column },
            (SampleSize::Blocks { count, rows }, None) => {
                let length = job.size.units_for(rows as f64);
                // A short last block would have fewer rows than were asked for.
                let units =
                    if job.size.units / length > count { job.size.units / length * length } else { job.size.units };
                stratum.layout = Layout::even((0..job.parts.len()).collect(), units, length);
            }
            _ => stratum.cut_into_runs(job, targets, &class.parts).await?,
        }
        Ok(Arc::new(stratum))
    }

    async fn cut_into_runs(&mut self, job: &Job, targets: &[usize], parts: &[usize]) -> Result<()> {
        let counted = &job.request.targets[targets[0]];
        let is_alone = self.has_one_target && !self.splits_parts && counted.filter.is_none();
        let evidence = counted.as_column().filter(|_| is_alone).and_then(|column| job.table.source.evidence(column));
        let units: f64 = parts.iter().map(|&part| job.parts[part].weighted_units()).sum();
        let non_null_rows =
            |&part: &usize| Some(evidence.as_ref()?.chunks[part].non_null_rows? as f64 * job.parts[part].weight);
        // The budget is in non-null rows, so a sparse column gets longer blocks.
        let sparseness =
            parts.iter().map(non_null_rows).sum::<Option<f64>>().map_or(1.0, |rows| (units / rows).max(1.0));
        let block_rows = job.budget / job.blocks_in_budget();
        let wanted = job.size.units_for((block_rows as f64 * sparseness).min(block_rows.max(1 << 20) as f64));
        let columns = job.request.columns(targets);
        let lead = job.table.heaviest(&columns);
        self.page_rows = match (lead, job.settings.received.page_rows(targets[0], self.number)) {
            (None, _) => 1,
            (Some(_), Some(known)) => known,
            (Some(lead), None) => page_rows(job, lead, parts, wanted).await?,
        };
        // A planner takes a short run from each page, or from anywhere if the pages are few.
        let lead = lead.filter(|_| !job.is_for_planning() || units >= (2 * BLOCKS * self.page_rows) as f64);
        let length = if lead.is_some() { wanted.max(self.page_rows) } else { wanted };
        let most_rows = if job.is_for_planning() { wanted } else { MAX_BLOCK_ROWS.max(2 * wanted) };
        self.stretch = if job.is_for_planning() { 1.0 } else { length as f64 / wanted as f64 };
        self.dictionaries = Dictionaries::of(job, &columns, parts);
        // Groups need many rows, and these come cheap once a large dictionary has been read.
        let blocks_in_a_part = units / parts.len().max(1) as f64 / length as f64;
        let length =
            length * if job.request.has_groups() { self.dictionaries.pages_to_take(blocks_in_a_part) } else { 1 };
        self.layout = Layout::of_parts(&job.parts, parts, Some(length));
        self.kind = BlockKind::Rows(match lead {
            Some(lead) if columns.len() == 1 => Alignment::NearbyPages { lead, most_rows },
            Some(lead) => Alignment::Pages { lead, most_rows },
            None => Alignment::Exact,
        });
        Ok(())
    }
}

/// The rows of a page of `column`, from a look at two of the `parts` that are longer than `min_units`.
async fn page_rows(job: &Job, column: usize, parts: &[usize], min_units: u64) -> Result<u64> {
    let long: Vec<_> = parts.iter().copied().filter(|&part| job.parts[part].units > min_units).collect();
    let probed = [long.len() / 4, long.len() / 2].into_iter().filter_map(|place| long.get(place));
    let probes: Vec<_> = probed.map(|&part| job.table.source.page_rows(part, column)).collect();
    Ok(try_join_all(probes).await?.into_iter().max().unwrap_or(1))
}
