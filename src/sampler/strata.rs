//! One estimate from those of a column's strata, whose values may or may not be the same.

use datafusion::common::Result;

use super::column_counter::Estimated;
use crate::estimator::{Estimate, Method};
use crate::profile::KeySet;

/// Adds each stratum to the larger ones by its novelty, which capture and recapture gives: of its
/// sampled values that they have, their samples show the share that they cover.
pub(super) fn combined(mut strata: Vec<Estimated>) -> Result<Estimate> {
    strata.sort_by_key(|stratum| std::cmp::Reverse(stratum.estimate.ndv));
    let (mut lists, mut new_values) =
        (Vec::from_iter(strata.iter().map(|stratum| stratum.counter.keys().into_iter())), vec![0; strata.len()]);
    while let Some(shards) =
        lists.iter_mut().map(Iterator::next).collect::<Option<Vec<_>>>().filter(|shards| !shards.is_empty())
    {
        let mut union = KeySet::default();
        for (keys, new_values) in shards.iter().zip(&mut new_values) {
            let before = union.len();
            union.extend(keys);
            *new_values += union.len() - before;
        }
    }
    let seen: u64 = new_values.iter().sum();
    let is = |method: Method| strata.iter().any(|stratum| stratum.estimate.method == method);
    if !is(Method::Blocks) {
        return Ok(Estimate::certain(seen, if is(Method::Dictionary) { Method::Dictionary } else { Method::Exact }));
    }
    // The sum so far, the squares of its two margins, and the values and rows that it covers.
    let (mut ndv, mut below, mut above, mut covered, mut rows) = (0.0_f64, 0.0_f64, 0.0_f64, 0.0, 0.0_f64);
    for (Estimated { estimate, sample, .. }, new_values) in strata.iter().zip(new_values) {
        let (own, own_rows) = (estimate.ndv as f64, sample.population_rows as f64);
        let shared = 1.0 - new_values as f64 / sample.distinct().max(1) as f64;
        let novelty = 1.0 - (shared * ndv / f64::max(covered, 1.0)).min(1.0);
        // More rows of the same long tail bring new values too, if fewer and fewer.
        let tail = 0.5 * sample.singleton_share().powi(2) * (own_rows / rows.max(1.0)).ln_1p() * ndv;
        let tail = if estimate.method == Method::Blocks { tail.min(own) * (1.0 - novelty) } else { 0.0 };
        let (added, most) = (own * novelty + tail, own * (1.0 - shared));
        let margin = |end: Option<u64>| end.map_or(0.0, |end| end.abs_diff(estimate.ndv) as f64) * novelty;
        below += (margin(estimate.low) + 0.5 * tail).powi(2);
        above += (margin(estimate.high) + 0.5 * (most - added).max(0.0) + 0.5 * tail).powi(2);
        (ndv, covered, rows) = (ndv + added, covered + new_values as f64, rows + own_rows);
    }
    let (count, has_interval) =
        (|value: f64| (value.round() as u64).max(seen), strata.iter().all(|stratum| stratum.estimate.low.is_some()));
    Ok(Estimate {
        ndv: count(ndv),
        low: has_interval.then(|| count(ndv - below.sqrt())),
        high: has_interval.then(|| count(ndv + above.sqrt()).max(count(ndv) + 1)),
        method: Method::Blocks,
    })
}
