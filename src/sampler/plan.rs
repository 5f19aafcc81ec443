//! Planning the reads: which targets share their blocks, and the cells to sample in them.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use datafusion::common::Result;
use futures::future::try_join_all;
use rayon::prelude::*;

use super::cell::{Cell, Trial};
use super::cost::{MAX_SHARE_IN_HOPE, weigh};
use super::design::Step;
use super::job::{Job, PAGE_ROWS};
use super::ledger::{CellReport, Ledger};
use super::stratify::{Strata, is_cheap_to_list};
use super::stratum::{BlockKind, Stratum};
use super::witness::Witness;
use crate::estimator::{Estimate, Method};
use crate::profile::non_null_keys;
use crate::source::Granule;
use crate::source::evidence::Evidence;
use crate::threads::off_runtime;

/// The sampling of one target, or of several that share their blocks, in every group.
pub(super) struct Plan {
    targets: Vec<usize>,
    classes: Strata,
    pub strata: Vec<Arc<Stratum>>,
    /// Those that are not settled.
    pub cells: Vec<Cell>,
}

/// The plans for `targets`, heaviest first so that no core waits for one at the end. What needs none goes into `ledger`.
pub(super) async fn plans(job: &Arc<Job>, ledger: &mut Ledger, mut targets: Vec<usize>) -> Result<Vec<Plan>> {
    for target in std::mem::take(&mut targets) {
        match from_all_values(job, target)? {
            Some(report) => ledger.record(0, target, report),
            None => targets.push(target),
        }
    }
    let ledger = &*ledger;
    gather_evidence(job, &targets).await?;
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

/// Has the source go through its footers for each column now, on all cores. It keeps what it finds.
async fn gather_evidence(job: &Arc<Job>, targets: &[usize]) -> Result<()> {
    let columns = job.request.columns(targets);
    let job = Arc::clone(job);
    let gather = move |&column: &usize| {
        let parts: Vec<_> = (0..job.parts.len()).collect();
        if job.table.source.evidence(column).is_some_and(|evidence| !is_cheap_to_list(&evidence, &parts, job.budget)) {
            job.table.source.ranges(column);
        }
    };
    off_runtime(move || {
        columns.par_iter().for_each(gather);
        Ok(())
    })
    .await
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
        let cell = |(group, target, is_screened)| {
            Cell::new(job, group, target, ledger.census.shares(group), &strata, &classes.copies, is_screened)
        };
        let mut cells = ledger.cells_to_sample(job, &targets).into_iter().map(cell).collect::<Result<Vec<_>>>()?;
        cells.sort_by_cached_key(|cell| job.groups.hash(cell.group));
        let is_much_of_the_table = |trial: &Trial| {
            let sampling = &trial.sampling;
            let planned = sampling.rounds[sampling.rounds.len() - 1].min(sampling.layout.count()) as f64;
            let blocks =
                if matches!(sampling.stratum.kind, BlockKind::Rows(_)) { planned } else { Witness::MAX_PARTS as f64 };
            blocks * sampling.layout.units() as f64
                > MAX_SHARE_IN_HOPE * job.size.units as f64 * sampling.layout.count() as f64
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
                None => more * (sampling.layout.units() / sampling.layout.count().max(1)).min(PAGE_ROWS),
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
