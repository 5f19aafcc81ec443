//! Our estimates in DataFusion's statistics registry.

use datafusion::common::stats::Precision;
use datafusion::common::{JoinType, Result, Statistics};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::operator_statistics::{ExtendedStatistics, StatisticsProvider, StatisticsResult};
use datafusion::physical_plan::statistics::StatisticsArgs;

use super::exec::EstimatedExec;

/// Answers for the nodes that carry our estimates, and for inner hash joins whose keys have NDVs.
/// The built-in provider for joins would drop the NDVs above the first one.
#[derive(Debug)]
pub(crate) struct NdvStatisticsProvider;

impl StatisticsProvider for NdvStatisticsProvider {
    fn compute_statistics(
        &self,
        plan: &dyn ExecutionPlan,
        children: &[ExtendedStatistics],
    ) -> Result<StatisticsResult> {
        if let [input] = children
            && plan.is::<EstimatedExec>()
        {
            let statistics =
                plan.statistics_from_inputs(std::slice::from_ref(input.base_arc()), &StatisticsArgs::new())?;
            return Ok(StatisticsResult::Computed(ExtendedStatistics::new_arc(statistics)));
        }
        let joined = match (plan.downcast_ref::<HashJoinExec>(), children) {
            (Some(join), [left, right]) if *join.join_type() == JoinType::Inner => {
                inner_join(join, left.base(), right.base())
            }
            _ => None,
        };
        Ok(joined.map_or(StatisticsResult::Delegate, |statistics| {
            StatisticsResult::Computed(ExtendedStatistics::new(statistics))
        }))
    }
}

/// `|L| |R| / max(NDV of L's key, NDV of R's key)`, where a composite key has no more values than rows.
fn inner_join(join: &HashJoinExec, left: &Statistics, right: &Statistics) -> Option<Statistics> {
    let side = |statistics: &Statistics, keys: Vec<&PhysicalExprRef>| {
        let ndv = |key: &PhysicalExprRef| {
            Some(*statistics.column_statistics.get(key.downcast_ref::<Column>()?.index())?.distinct_count.get_value()?
                as f64)
        };
        let rows = *statistics.num_rows.get_value()? as f64;
        Some((rows, keys.into_iter().map(ndv).product::<Option<f64>>()?.min(rows)))
    };
    let (left_keys, right_keys) = join.on().iter().map(|(left, right)| (left, right)).unzip();
    let ((left_rows, left_ndv), (right_rows, right_ndv)) = (side(left, left_keys)?, side(right, right_keys)?);
    let rows = (left_rows * right_rows / left_ndv.max(right_ndv).max(1.0)).ceil() as usize;
    let columns = left.column_statistics.iter().chain(&right.column_statistics).map(|column| {
        let mut column = column.clone().to_inexact();
        (column.distinct_count, column.null_count) =
            (column.distinct_count.map(|ndv| ndv.min(rows)), Precision::Absent);
        column
    });
    let statistics = Statistics {
        num_rows: Precision::Inexact(rows),
        total_byte_size: Precision::Absent,
        column_statistics: columns.collect(),
    };
    Some(statistics.project(join.projection.as_ref()))
}
