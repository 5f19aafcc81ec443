//! Planning the reads: which targets share their blocks, the strata, and the length of a block.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use datafusion::common::Result;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::cell::{Cell, Trial};
use super::cost::{Dictionaries, weigh};
use super::design::{BLOCKS, Step};
use super::job::Job;
use super::layout::Layout;
use super::ledger::{CellReport, Ledger};
use super::request::SampleSize;
use super::strata::{Class, Strata, is_cheap_to_list};
use super::witness::Witness;
use crate::estimator::{Estimate, Method};
use crate::profile::non_null_keys;
use crate::source::evidence::Evidence;
use crate::source::{Alignment, Granule};

/// Bounds the memory that a sampled block takes, however long its pages are.
const MAX_BLOCK_ROWS: u64 = 1 << 21;

/// The sampling of one target, or of several that share their blocks, in every group.
pub(super) struct Plan {
    targets: Vec<usize>,
    classes: Strata,
    pub strata: Vec<Arc<Stratum>>,
    /// Those that are not settled.
    pub cells: Vec<Cell>,
}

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

/// The plans for `targets`, heaviest first so that no core waits for one at the end. What needs none goes into `ledger`.
pub(super) async fn plans(job: &Job, ledger: &mut Ledger, mut targets: Vec<usize>) -> Result<Vec<Plan>> {
    for target in std::mem::take(&mut targets) {
        match from_all_values(job, target)? {
            Some(report) => ledger.record(0, target, report),
            None => targets.push(target),
        }
    }
    let ledger = &*ledger;
    let evidence = |target: usize| {
        let counted = &job.request.targets[target];
        job.table
            .source
            .evidence(counted.as_column().filter(|_| counted.filter.is_none() && !ledger.census.splits_parts)?)
    };
    let surveys: Vec<_> = targets.iter().map(|&target| Strata::of_column(job, target, evidence(target))).collect();
    let mut sets = Vec::new();
    let mut shared = Vec::new();
    for (target, classes) in targets.into_iter().zip(try_join_all(surveys).await?) {
        // Columns that are stored apart go alone, so that each reads its own pages, unless a filter or a key
        // ties them together or small parts make requests dear.
        let is_dense = |evidence: &Evidence| {
            evidence.non_null_rows().zip(job.table.rows()).is_none_or(|(some, all)| 2.0 * some > all)
        };
        let shares = match (&classes, evidence(target)) {
            _ if job.table.source.granule() != Granule::Page => true,
            (Some(classes), Some(evidence)) => classes.are_plain() && job.has_small_parts() && is_dense(&evidence),
            _ => job.has_small_parts() || ledger.census.splits_parts || job.request.targets[target].filter.is_some(),
        };
        if shares { shared.push((target, classes)) } else { sets.push((vec![target], classes)) }
    }
    if !shared.is_empty() {
        let are_surveyed = shared.iter().all(|(_, classes)| classes.is_some());
        sets.push((
            shared.into_iter().map(|(target, _)| target).collect(),
            are_surveyed.then(|| Strata::all_alike(job)),
        ));
    }
    sets.sort_by_cached_key(|(targets, _)| Reverse(job.table.bytes_of(&job.request.columns(targets))));
    let plan = async |(targets, classes): (Vec<usize>, Option<Strata>)| {
        let classes = match classes {
            Some(classes) => classes,
            None => Strata::of_targets(job, &targets).await?,
        };
        Plan::new(job, ledger, targets, classes).await
    };
    try_join_all(sets.into_iter().map(plan).collect::<Vec<_>>()).await
}

/// The count of a column whose values the source knows, such as a partition column's from a log.
fn from_all_values(job: &Job, target: usize) -> Result<Option<CellReport>> {
    let counted = &job.request.targets[target];
    let is_whole = job.request.filter.is_none() && counted.filter.is_none() && !job.request.has_groups();
    let column = counted.as_column().filter(|_| is_whole && job.is_free_to_choose());
    let Some(listed) = column.and_then(|column| job.table.source.all_values(column)) else { return Ok(None) };
    let mut keys = HashSet::new();
    for batch in &listed.batches {
        keys.extend(non_null_keys(batch.column(0))?);
    }
    let estimate = Estimate::certain(keys.len() as u64, Method::Dictionary);
    Ok(listed.set_of_rows.map(|rows| CellReport::of_every_row(estimate, job.table.rows().unwrap_or(0.0) as u64, rows)))
}

impl Plan {
    async fn new(job: &Job, ledger: &Ledger, targets: Vec<usize>, classes: Strata) -> Result<Self> {
        let stratum = |(number, class)| Stratum::new(job, &targets, number, class, ledger.census.splits_parts);
        let strata = try_join_all(classes.classes.iter().enumerate().map(stratum).collect::<Vec<_>>()).await?;
        let mut cells = Vec::new();
        for (group, target, is_screened) in ledger.cells_to_sample(job, &targets) {
            let shares = ledger.census.shares(group);
            let trial = |stratum| Trial::new(job, target, stratum, shares, is_screened);
            let mut trials = strata.iter().map(trial).collect::<Result<Vec<_>>>()?;
            // A column of nulls is still to be reported.
            let occupied = trials.iter().filter(|trial| !trial.sampling.shares.is_empty()).count();
            trials.sort_by_key(|trial| trial.sampling.shares.is_empty());
            trials.truncate(occupied.max(1));
            let weight = |part: usize| {
                job.lead(target)
                    .and_then(|(_, evidence)| evidence.chunks[part].non_null_rows)
                    .filter(|_| trials[0].sampling.evidence.is_some())
                    .unwrap_or(job.parts[part].units)
            };
            let copied: u64 = shares
                .iter()
                .filter(|share| classes.copies.binary_search(&share.part).is_ok())
                .map(|share| weight(share.part))
                .sum();
            let own: u64 = if copied == 0 {
                1
            } else {
                trials.iter().flat_map(|trial| &trial.sampling.shares).map(|share| weight(share.part)).sum()
            };
            cells.push(Cell { group, target, trials, copy_factor: 1.0 + copied as f64 / own.max(1) as f64 });
        }
        cells.sort_by_cached_key(|cell| job.groups.hash(cell.group));
        let is_much_of_the_table = |trial: &Trial| {
            let sampling = &trial.sampling;
            let planned = sampling.rounds[sampling.rounds.len() - 1].min(sampling.layout.count()) as f64;
            let blocks =
                if matches!(sampling.stratum.kind, BlockKind::Rows(_)) { planned } else { Witness::MAX_PARTS as f64 };
            10.0 * blocks * sampling.layout.units() as f64 > job.size.units as f64 * sampling.layout.count() as f64
        };
        let has_many_groups = job.request.has_groups() && cells.len() > targets.len();
        if job.is_free_to_choose()
            && !job.is_for_planning()
            && (has_many_groups || cells.iter().flat_map(|cell| &cell.trials).any(is_much_of_the_table))
        {
            job.retain_what_is_fetched();
        }
        Ok(Self { targets, classes, strata, cells })
    }

    pub fn has_refuted_sets(&self) -> bool {
        self.strata.iter().any(|stratum| stratum.is_refuted.load(Relaxed))
    }

    /// The same plan from its start, with rows in place of sets of values.
    pub async fn by_rows(&self, job: &Job, ledger: &Ledger) -> Result<Self> {
        let mut classes = self.classes.clone();
        classes.classes.iter_mut().for_each(|class| class.is_listable = false);
        Self::new(job, ledger, self.targets.clone(), classes).await
    }

    pub fn trials(&mut self) -> impl Iterator<Item = &mut Trial> {
        self.cells.iter_mut().flat_map(|cell| &mut cell.trials)
    }

    /// About how many values its cells hold once they have had their next blocks.
    pub fn values_after_a_round(&self) -> u64 {
        let values = |trial: &Trial| {
            let sampling = &trial.sampling;
            let more = if let Some(Step::Draw { count, .. }) = trial.step { count } else { 0 };
            match &trial.latest {
                Some((sample, _)) => sample.distinct() + sample.distinct() * more / sampling.picker.taken().max(1),
                None => more * (sampling.layout.units() / sampling.layout.count().max(1)).min(super::job::PAGE_ROWS),
            }
        };
        self.cells.iter().flat_map(|cell| &cell.trials).map(values).sum()
    }

    /// Weighs each cell's next step against a full scan, and moves the cells that have none into `ledger`.
    pub fn settle(&mut self, job: &Job, ledger: &mut Ledger) {
        self.cells.retain_mut(|cell| {
            if ledger.is_cut_off(cell.group) {
                return false;
            }
            weigh(job, ledger, cell);
            let steps = || cell.trials.iter().map(|trial| &trial.step);
            if !steps().any(|step| matches!(step, Some(Step::FullScan))) {
                if !steps().all(|step| matches!(step, Some(Step::Done))) {
                    return true;
                }
                let is_close_enough =
                    |report: &CellReport| job.max_error().is_none_or(|error| report.estimate.is_within(error));
                let is_screened = cell.trials.iter().any(|trial| trial.sampling.is_screened);
                if let Some(report) = cell.report(job).filter(|report| !is_screened && is_close_enough(report)) {
                    ledger.record(cell.group, cell.target, report);
                    return false;
                }
            }
            // Sets that have stood up to their rows can stand in for them.
            let listed = cell.trials.iter().filter(|trial| {
                trial.latest.is_some() && matches!(trial.sampling.stratum.kind, BlockKind::ValueSet { .. })
            });
            ledger.scan_later(job, cell.group, cell.target, listed.flat_map(|trial| trial.sampling.layout.parts()));
            false
        });
    }
}

impl Stratum {
    async fn new(job: &Job, targets: &[usize], number: usize, class: &Class, splits_parts: bool) -> Result<Arc<Self>> {
        let is_listed = |&&target: &&usize| {
            let counted = &job.request.targets[target];
            let evidence = counted.as_column().and_then(|column| job.table.source.evidence(column));
            let is_thinned = splits_parts || counted.filter.is_some();
            evidence.filter(|_| is_thinned && job.is_free_to_choose()).is_some_and(|evidence| {
                let chunks = || class.parts.iter().map(|&part| &evidence.chunks[part]);
                chunks().all(|chunk| chunk.value_set_bytes.is_some() && !chunk.is_categorical)
                    && is_cheap_to_list(&evidence, &class.parts, job.budget)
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
