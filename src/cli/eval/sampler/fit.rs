//! Fitting the margins by which intervals are widened.

use std::collections::BTreeMap;

use crate::estimator::{Calibration, Margin, Side, Uncalibrated};
use crate::training::quantile;

/// The share of the true counts that may lie beyond each end. Real tables surprise a model more than
/// generated ones do, so a 90% interval takes 92% of those.
const TAIL: f64 = 0.04;
/// With fewer, a tail holds too few to go by.
const MIN_CASES: usize = 100;

/// From predictions and their true counts.
pub(super) fn fit(cases: impl Iterator<Item = (Uncalibrated, u64)>) -> Calibration {
    let mut by_basis = BTreeMap::<_, Vec<_>>::new();
    cases.for_each(|(raw, truth)| by_basis.entry(raw.basis).or_default().push((raw, truth)));
    by_basis.retain(|_, cases| cases.len() >= MIN_CASES);
    Calibration(
        by_basis
            .into_iter()
            .map(|(basis, cases)| (basis, [Side::Below, Side::Above].map(|side| margin(&cases, side))))
            .collect(),
    )
}

/// For each of some floors, the least scale that leaves out no more than the tail. Of those margins, the
/// one of least pinball loss: short, and where it misses, near.
fn margin(cases: &[(Uncalibrated, u64)], side: Side) -> Margin {
    let with_floor = |floor: f64| {
        let needed_scale = |(raw, truth): &(Uncalibrated, u64)| {
            // An end is rounded to a whole count.
            let truth = *truth as f64 + if side == Side::Above { -0.5 } else { 0.5 };
            let beyond_the_floor = raw.distance(side, truth) - floor * raw.room;
            Some(beyond_the_floor / raw.reach(side, Margin { scale: 1.0, floor: 0.0 })?.max(1e-6))
        };
        let mut scales: Vec<_> = cases.iter().filter_map(needed_scale).collect();
        scales.sort_by(f64::total_cmp);
        let scale = if scales.is_empty() { 1.0 } else { quantile(&scales, 1.0 - TAIL) };
        // An interval is never made narrower than its model says.
        Margin { scale: (scale.max(1.0) * 100.0).round() / 100.0, floor }
    };
    let loss = |margin: &Margin| -> f64 {
        let of_case = |(raw, truth): &(Uncalibrated, u64)| {
            let reach = raw.reach(side, *margin)?;
            Some(TAIL * reach + (raw.distance(side, *truth as f64) - reach).max(0.0))
        };
        cases.iter().filter_map(of_case).sum()
    };
    let margins = [0.0, 0.005, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3].map(with_floor);
    margins.into_iter().min_by(|a, b| loss(a).total_cmp(&loss(b))).unwrap_or(margins[0])
}
