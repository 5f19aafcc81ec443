//! What reading costs, and the one comparison that decides between a sample and a full scan.

use super::cell::{Cell, Trial};
use super::design::Step;
use super::job::Job;
use super::layout::Layout;
use super::ledger::Ledger;
use super::sampling::Sampling;
use super::stratum::BlockKind;

/// Blocks that are read in a hope, and may be followed by a full scan, come to at most this share of it.
pub(super) const MAX_SHARE_IN_HOPE: f64 = 0.1;
/// A full scan is quicker for each row and gives the count, so a sample must save half of it.
const MAX_SHARE: f64 = 0.5;

/// As a share of a full scan.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cost(pub f64);

impl Cost {
    pub const NONE: Self = Self(0.0);
    pub const FULL_SCAN: Self = Self(1.0);

    pub fn of_blocks(sampling: &Sampling, blocks: u64) -> Self {
        Self(blocks as f64 / sampling.layout.count().max(1) as f64)
    }

    /// Of `blocks` that may prove too few. Bytes that are retained are not fetched again by the scan.
    pub fn of_hope(job: &Job, sampling: &Sampling, blocks: u64) -> Self {
        let key_bytes = if job.request.has_groups() { job.table.bytes_of(&job.request.columns(&[])) } else { 0 };
        let retained = job.retain_what_is_fetched().saturating_sub(key_bytes) as f64 / job.scan_bytes().max(1) as f64;
        let fetched_twice = sampling.stratum.dictionaries.share_of_bytes(&sampling.layout, blocks) - retained;
        Self(Self::of_blocks(sampling, blocks).0.max(fetched_twice) * MAX_SHARE / MAX_SHARE_IN_HOPE)
    }

    pub fn is_cheaper_than(self, scan: Self) -> bool {
        self.0 < MAX_SHARE * scan.0
    }
}

/// What the dictionaries add to a page.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Dictionaries {
    /// Their share of the columns' bytes.
    share: f64,
    /// The chance that a page needs its dictionary. A writer stops using one when it is full.
    reach: f64,
}

impl Dictionaries {
    pub fn of(job: &Job, columns: &[usize], parts: &[usize]) -> Self {
        let mut bytes = 0.0;
        let mut in_dictionaries = 0.0;
        let mut needed = 0.0;
        for evidence in columns.iter().filter_map(|&column| job.table.source.evidence(column)) {
            for chunk in parts.iter().map(|&part| &evidence.chunks[part]) {
                let dictionary = chunk.dictionary_bytes.min(chunk.bytes) as f64;
                // One that is full has most of the values of the rows that use it.
                let reach =
                    if chunk.value_set_bytes.is_some() { 1.0 } else { 2.0 * dictionary / chunk.bytes.max(1) as f64 };
                bytes += chunk.bytes as f64;
                in_dictionaries += dictionary;
                needed += dictionary * reach.min(1.0);
            }
        }
        Self { share: in_dictionaries / bytes.max(1.0), reach: needed / in_dictionaries.max(1.0) }
    }

    /// The share of a scan's bytes that so many `blocks` of `layout` take.
    pub fn share_of_bytes(&self, layout: &Layout, blocks: u64) -> f64 {
        let of_dictionaries = (self.reach * blocks as f64 / layout.part_count().max(1) as f64).min(1.0);
        self.share * of_dictionaries + (1.0 - self.share) * blocks as f64 / layout.count().max(1) as f64
    }

    /// How many pages to take at one place, so that they cost a quarter of what their dictionary does.
    pub fn pages_to_take(&self, pages_in_a_part: f64) -> u64 {
        let dictionary_in_pages = self.reach * self.share / (1.0 - self.share) * pages_in_a_part;
        ((dictionary_in_pages / 4.0).min(pages_in_a_part / 10.0) as u64).clamp(1, 8)
    }
}

/// Where a cell's next step is not cheaper than a scan of what is not due for one anyway, the whole stratum
/// is read instead: as blocks if its values are needed beside those of other strata, and otherwise by that scan.
pub(super) fn weigh(job: &Job, ledger: &Ledger, cell: &mut Cell) {
    let has_other_strata = cell.trials.len() > 1 || cell.copy_factor > 1.0;
    let may_be_cut_off = job.request.cutoff.is_some_and(|cutoff| cutoff.target == cell.target);
    for Trial { sampling, step, .. } in &mut cell.trials {
        let Some(Step::Draw { cost, .. } | Step::Probe { cost, .. }) = *step else { continue };
        let unscanned = sampling.layout.count_without(|part| ledger.is_due(cell.target, part));
        if cost.is_cheaper_than(Cost::of_blocks(sampling, unscanned)) {
            continue;
        }
        let is_in_planned_rounds = sampling.rounds.last() > Some(&sampling.picker.taken());
        let is_hope_for_rows =
            matches!(step, Some(Step::Draw { .. })) && sampling.picker.taken() > 0 && job.max_error().is_none();
        if may_be_cut_off && is_in_planned_rounds && is_hope_for_rows {
            sampling.is_screened = true;
            continue;
        }
        let rows = sampling.layout.units() as f64 * job.size.rows / job.size.units.max(1) as f64;
        let is_as_blocks = match sampling.stratum.kind {
            _ if !job.size.is_whole_table || sampling.layout.count() == 0 => true,
            _ if unscanned == 0 => false,
            BlockKind::ValueSet { .. } => sampling.picker.taken() == 0 || job.can_hold(rows),
            BlockKind::Rows(_) => has_other_strata && job.can_hold(rows),
        };
        *step = Some(if is_as_blocks {
            Step::Draw { count: sampling.picker.left(), cost: Cost::NONE }
        } else {
            Step::FullScan
        });
    }
}
