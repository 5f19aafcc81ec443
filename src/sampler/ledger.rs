//! What has become of each cell: it has its answer, is due for a full scan, or its group is cut off.

use std::collections::{BTreeMap, BTreeSet};

use datafusion::arrow::array::UInt64Array;
use datafusion::arrow::compute::take_arrays;
use datafusion::arrow::row::{RowConverter, SortField};
use datafusion::common::Result;

use super::cell::Cell;
use super::design::Step;
use super::groups::Census;
use super::job::Job;
use super::request::{ColumnReport, GroupReport, Report};
use crate::estimator::{Estimate, Method, Uncalibrated};
use crate::source::Granule;

/// A group is cut off only if it would fall short with this many times the top of its interval.
const CUTOFF_MARGIN: f64 = 1.5;

#[derive(Debug, Clone, Copy)]
pub(super) struct CellReport {
    pub estimate: Estimate,
    pub uncalibrated: Option<Uncalibrated>,
    /// The group's, as far as this cell's blocks tell.
    pub rows: f64,
    pub non_null_rows: f64,
    pub non_null_rows_are_estimated: bool,
    pub rows_sampled: u64,
}

impl CellReport {
    pub fn of_every_row(estimate: Estimate, rows: u64, non_null_rows: u64) -> Self {
        Self {
            estimate,
            uncalibrated: None,
            rows: rows as f64,
            non_null_rows: non_null_rows as f64,
            non_null_rows_are_estimated: false,
            rows_sampled: non_null_rows,
        }
    }

    /// In a group of `rows` rows, which other cells may have estimated better.
    fn into_column(self, rows: u64, rows_are_from_blocks: bool) -> ColumnReport {
        let Self { estimate, uncalibrated, rows_sampled, non_null_rows_are_estimated, .. } = self;
        let scale =
            if rows_are_from_blocks && non_null_rows_are_estimated { rows as f64 / self.rows.max(1.0) } else { 1.0 };
        let non_null_rows = ((self.non_null_rows * scale).round() as u64).min(rows);
        let capped = |count: u64| count.min(non_null_rows.max(rows_sampled));
        let high = estimate.high.map(|high| if non_null_rows_are_estimated { high } else { capped(high) });
        let estimate = Estimate { ndv: capped(estimate.ndv), low: estimate.low.map(capped), high, ..estimate };
        ColumnReport {
            estimate,
            nulls: rows - non_null_rows,
            nulls_are_estimated: non_null_rows_are_estimated,
            rows_sampled,
            uncalibrated,
        }
    }
}

/// What a full scan has to count of one target.
#[derive(Default, Clone)]
pub(super) struct Due {
    pub groups: BTreeSet<usize>,
    /// The parts that are certain to be read for them.
    parts: BTreeSet<usize>,
    /// Parts whose sets of values may stand in for their rows.
    pub listed: BTreeSet<usize>,
}

#[derive(Default, Clone)]
struct Entry {
    /// By target. It is empty until there is a report.
    cells: Vec<Option<CellReport>>,
    /// Its rows, if all were read.
    counted_rows: Option<u64>,
    is_cut_off: bool,
}

pub(super) struct Ledger {
    pub census: Census,
    /// By target.
    pub due: Vec<Due>,
    /// By group.
    entries: Vec<Entry>,
    /// The least and the most values that each group may have of the cutoff's target.
    bounds: BTreeMap<usize, [u64; 2]>,
}

impl Ledger {
    /// Small groups start as due.
    pub fn new(job: &Job, census: Census) -> Self {
        let due = vec![Due::default(); job.request.targets.len()];
        let mut ledger = Self { due, entries: Vec::new(), bounds: BTreeMap::new(), census };
        for group in ledger.census.groups().collect::<Vec<_>>() {
            ledger.entry(group);
            if job.request.cutoff.is_some() {
                ledger.bounds.insert(group, [0, ledger.census.rows(group).unwrap_or(u64::MAX)]);
            }
            if ledger.is_small(job, group) {
                job.all_targets().into_iter().for_each(|target| ledger.scan_later(job, group, target, []));
            }
        }
        ledger.cut_off(job, []);
        ledger
    }

    fn entry(&mut self, group: usize) -> &mut Entry {
        self.entries.resize(self.entries.len().max(group + 1), Entry::default());
        &mut self.entries[group]
    }

    fn is_small(&self, job: &Job, group: usize) -> bool {
        job.request.has_groups() && self.census.rows(group).is_some_and(|rows| rows <= job.small_group_rows())
    }

    /// The open cells of `targets`, as a group, a target, and whether it is only to be screened for the cutoff.
    pub fn cells_to_sample(&self, job: &Job, targets: &[usize]) -> Vec<(usize, usize, bool)> {
        let mut cells = Vec::new();
        for group in self.census.groups().filter(|&group| !self.is_cut_off(group)) {
            let is_small = self.is_small(job, group);
            // A few blocks show nothing of a tiny group, and its rows bound it well enough.
            let is_tiny = is_small && self.census.rows(group) <= Some(job.small_group_rows() / 64);
            for &target in targets {
                let is_screened =
                    is_small && !is_tiny && job.request.cutoff.is_some_and(|cutoff| cutoff.target == target);
                if is_screened || !is_small {
                    cells.push((group, target, is_screened));
                }
            }
        }
        cells
    }

    pub fn record(&mut self, group: usize, target: usize, report: CellReport) {
        let targets = self.due.len();
        let cells = &mut self.entry(group).cells;
        cells.resize(targets, None);
        cells[target] = Some(report);
    }

    pub fn record_rows(&mut self, group: usize, rows: u64) {
        self.entry(group).counted_rows = Some(rows);
    }

    pub fn scan_later(&mut self, job: &Job, group: usize, target: usize, listed: impl IntoIterator<Item = usize>) {
        let due = &mut self.due[target];
        due.groups.insert(group);
        due.listed.extend(listed);
        // A cutoff may yet spare the scan.
        if job.request.cutoff.is_none() && job.request.has_groups() {
            due.parts.extend(self.census.shares(group).iter().map(|share| share.part));
        }
    }

    pub fn is_due(&self, target: usize, part: usize) -> bool {
        self.due[target].parts.contains(&part)
    }

    pub fn is_cut_off(&self, group: usize) -> bool {
        self.entries.get(group).is_some_and(|entry| entry.is_cut_off)
    }

    /// Gives up the groups that cannot pass the request's cutoff, now that `cells` have been scored.
    pub fn cut_off<'a>(&mut self, job: &Job, cells: impl IntoIterator<Item = &'a Cell>) {
        let Some(cutoff) = job.request.cutoff else { return };
        for cell in cells.into_iter().filter(|cell| cell.target == cutoff.target) {
            let estimates = cell.trials.iter().map(|trial| Some(trial.latest.as_ref()?.1.estimate));
            let Some(estimates) = estimates.collect::<Option<Vec<_>>>() else { continue };
            // The caller will go by the estimates, so one that is final needs no margin.
            let is_final =
                cell.trials.iter().all(|trial| matches!(trial.step, Some(Step::Done)) && !trial.sampling.is_screened);
            let mins = estimates.iter().filter_map(|estimate| if is_final { Some(estimate.ndv) } else { estimate.low });
            let min = mins.max().unwrap_or(0);
            let max = estimates
                .iter()
                .map(|estimate| estimate.high.map(|high| CUTOFF_MARGIN * high as f64))
                .sum::<Option<f64>>();
            let rows = self.census.rows(cell.group).unwrap_or(u64::MAX);
            self.bounds.insert(cell.group, [min.min(rows), max.map_or(rows, |max| rows.min(max as u64))]);
        }
        let mut mins: Vec<_> = self.bounds.values().map(|&[min, _]| min).collect();
        mins.sort_unstable_by(|a, b| b.cmp(a));
        let last_of_the_top = cutoff.top.and_then(|top| mins.get(top.saturating_sub(1)));
        let threshold = cutoff.min_ndv.max(last_of_the_top.copied().unwrap_or(0));
        for (group, _) in self.bounds.extract_if(.., |_, &mut [_, max]| max < threshold) {
            self.entries[group].is_cut_off = true;
            self.due.iter_mut().for_each(|due| _ = due.groups.remove(&group));
        }
    }

    pub fn into_report(mut self, job: &Job) -> Result<Report> {
        self.entries.resize(job.groups.len(), Entry::default());
        let keys = job.groups.take_keys()?;
        let has_rows =
            |group: usize| self.entries[group].counted_rows > Some(0) || !self.census.shares(group).is_empty();
        let is_reported = |&group: &usize| !self.is_cut_off(group) && (has_rows(group) || job.groups.is_total(group));
        let mut groups: Vec<_> = (0..self.entries.len()).filter(is_reported).collect();
        if !keys.is_empty() {
            let fields = keys.iter().map(|key| SortField::new(key.data_type().clone())).collect();
            let rows = RowConverter::new(fields)?.convert_columns(&keys)?;
            groups.sort_unstable_by_key(|&group| rows.row(group));
        }
        let keys = take_arrays(&keys, &UInt64Array::from_iter_values(groups.iter().map(|&group| group as u64)), None)?;
        Ok(Report { keys, groups: groups.into_iter().map(|group| self.group_report(job, group)).collect() })
    }

    fn group_report(&self, job: &Job, group: usize) -> GroupReport {
        let Entry { cells, counted_rows, .. } = &self.entries[group];
        let is_whole_table = job.request.filter.is_none() && !job.request.has_groups();
        let best =
            cells.iter().flatten().max_by_key(|cell| (cell.estimate.method != Method::Blocks, cell.rows_sampled));
        let is_text = job.table.source.granule() == Granule::Line;
        let (rows, rows_are_estimated, rows_are_from_blocks) = match (counted_rows, self.census.rows(group), best) {
            (Some(rows), ..) => (*rows as f64, false, true),
            _ if is_whole_table && (!is_text || best.is_none()) => {
                (job.table.rows().unwrap_or(0.0), job.size.rows_are_estimated, false)
            }
            (_, Some(rows), _) => (rows as f64, false, false),
            (_, _, Some(best)) => (best.rows, best.estimate.method == Method::Blocks, true),
            (None, None, None) => (0.0, false, false),
        };
        let rows = rows.round() as u64;
        let nothing = CellReport::of_every_row(Estimate::certain(0, Method::Exact), 0, 0);
        let column = |target: usize| {
            cells.get(target).copied().flatten().unwrap_or(nothing).into_column(rows, rows_are_from_blocks)
        };
        GroupReport { rows, rows_are_estimated, columns: (0..self.due.len()).map(column).collect() }
    }
}
