//! What the generators share: groups of equally frequent values, and the examples made of them.

use crate::profile::Sample;
use crate::random::{Draws, Random};

/// `values` values that each occur `count` times. Unless `exact`, the count is the mean of a
/// Poisson distribution, so some of the values never occur.
#[derive(Debug, Clone, Copy)]
pub(super) struct Group {
    pub count: f64,
    pub values: f64,
    pub exact: bool,
    /// Which part of a mixture the group belongs to.
    pub component: u8,
}

impl Group {
    pub fn exactly(count: f64, values: f64) -> Self {
        Self { count, values, exact: true, component: 0 }
    }

    pub fn about(count: f64, values: f64) -> Self {
        Self { count, values, exact: false, component: 0 }
    }
}

pub(super) fn total_rows(groups: &[Group]) -> f64 {
    groups.iter().map(|group| group.count * group.values).sum()
}

/// A sample, and the NDV of the column that it is from.
#[derive(Debug, Clone)]
pub(crate) struct Example {
    pub sample: Sample,
    pub ndv: u64,
}

/// How much the blocks' lengths differ, as the deviation of their logarithms. Uneven pages and
/// nulls, which a block's count leaves out, both come to this.
pub(super) fn unevenness(random: &mut Random) -> f64 {
    if random.chance(0.6) { 0.0 } else { random.log_uniform(0.05, 1.2) }
}
