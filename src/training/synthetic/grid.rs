//! Gives a synthetic column numbers for values, as far as a sample's span would show them.

use super::example::{Example, Group};
use crate::random::{Draws, Random};

pub(super) struct Seen {
    /// The rank, in the population's groups, of the farthest value that was sampled.
    pub farthest_rank: f64,
    /// Where values rise along the table: the share of it from the first block to the last.
    pub stretch: Option<f64>,
}

pub(super) fn span(random: &mut Random, example: &Example, groups: &[Group], seen: Seen) -> Option<f64> {
    let (distinct, ndv) = (example.sample.distinct() as f64, example.ndv as f64);
    if distinct < 3.0 || random.chance(0.45) {
        return None;
    }
    let measured = groups.len() > 3 && groups.iter().all(|group| !group.exact) && random.chance(0.5);
    let occupied = if random.chance(0.05) {
        // The sample's grid is coarser than the column's, or the column has outliers.
        random.log_uniform(distinct, ndv)
    } else if measured {
        // Amounts and durations: the rarer the value, the farther out it lies.
        seen.farthest_rank
    } else {
        // Identifiers: numbered either as they were issued, or as they came into use.
        let domain = if random.chance(0.3) { groups.iter().map(|group| group.values).sum() } else { ndv };
        let ends = (random.exponential() + random.exponential()) / (distinct + 1.0);
        let share = seen.stretch.filter(|_| random.chance(0.7)).unwrap_or((1.0 - ends).max(0.1));
        distinct + (domain - distinct) * share
    };
    let fill = match random.unit() {
        pick if pick < 0.5 => 1.0,
        pick if pick < 0.75 => random.log_uniform(0.1, 1.0),
        _ => random.log_uniform(1e-7, 0.1),
    };
    Some((occupied / fill).round().max(distinct))
}
