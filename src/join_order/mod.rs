//! Ordering joins by their estimated cost.
//!
//! ```text
//! SELECT * FROM sales JOIN stock USING (item) JOIN items USING (item) WHERE items.name = 'pen'
//!
//! Join                                    Join
//!   Join               10⁹ rows   ──▶       Join                 10³ rows
//!     sales                                   Filter: items
//!     stock                                   stock
//!   Filter: items                           sales
//! ```
//!
//! [`region`] takes adjacent joins apart, [`keys`] and [`graph`] estimate the rows of any
//! subset of their inputs, [`enumerate`] finds the cheapest tree, and [`rebuild`] plans it.
//! [`walk`] does that all over a plan, and [`sides`] hands the estimates to `JoinSelection`.
//! Beneath an aggregate, [`early_aggregation`] may then merge rows before they are joined.

mod budget;
mod correlation;
mod early_aggregation;
mod enumerate;
mod estimate;
mod fallible;
mod frequencies;
mod graph;
mod guards;
mod having;
mod implied;
mod keys;
mod lists;
mod node;
mod pairs;
mod rebuild;
mod region;
mod relations;
mod scan_filters;
mod shares;
mod sides;
mod tree;
mod walk;
mod widths;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::logical_expr::LogicalPlan;

#[cfg(feature = "ballista")]
pub(crate) use early_aggregation::Helper;
pub(crate) use estimate::{Estimates, without_estimates};
pub(crate) use fallible::physical_may_fail;
pub(crate) use sides::{SelectJoinsByEstimates, ShowJoinEstimates, is_join};

use crate::statistics::{QueryStatistics, Stakes, StatisticsSession};

/// A statement with more joins keeps their written order.
const MOST_JOINS: usize = 512;

/// Answers raise new questions, and the stakes: a key's range decides which filters are worth trying.
const MOST_PASSES: usize = 8;

pub(crate) fn has_joins_to_order(plan: &LogicalPlan) -> Result<bool> {
    let mut joins = 0;
    plan.apply_with_subqueries(|node| {
        joins += usize::from(matches!(node, LogicalPlan::Join(_)));
        Ok(if joins > MOST_JOINS { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    })?;
    Ok((1..=MOST_JOINS).contains(&joins))
}

/// Samples what the joins of `plan` depend on, as far as that pays. Returns the plan reordered, with its
/// estimates, and what is at stake in it.
///
/// # Errors
///
/// If sampling fails, or with `NotImplemented` if it is not safe to change this statement's joins.
pub(crate) async fn reorder(
    plan: &LogicalPlan,
    statistics: &QueryStatistics,
    estimates: Estimates,
    context: &StatisticsSession<'_>,
) -> Result<(LogicalPlan, Stakes)> {
    // Footers answer at once, so reading them first spares a pass.
    walk::ask_for_footers(plan)?;
    statistics.collect(context).await?;
    let mut passes = 0;
    loop {
        passes += 1;
        let is_last = passes == MOST_PASSES;
        let (reordered, stakes) = walk::Walk::run(plan, statistics, estimates, context, is_last)?;
        statistics.weigh(stakes);
        if is_last || !statistics.has_missing() {
            return Ok((reordered, stakes));
        }
        statistics.collect(context).await?;
    }
}
