//! Choosing the Parquet scans whose filters, and whose joins' dynamic filters, run inside the decoder.
//!
//! That spares decoding the other columns of the rows that fail, but costs a pass of its own. It pays
//! where few rows are left once the joins that the scan probes have had their say.

use std::sync::Arc;

use datafusion::common::{JoinType, Result};
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig, FileScanConfigBuilder, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{HashJoinExec, PartitionMode};
use datafusion::physical_plan::projection::ProjectionExec;

use super::fallible::physical_may_fail;
use crate::choices::{Choice, Choices};
use crate::source::{is_local, is_table_format_scan};
use crate::statistics::EstimatedExec;

type Plan = Arc<dyn ExecutionPlan>;

/// The most rows that may be left, and the fewest that make a scan worth the thought.
const MOST_KEPT: f64 = 0.02;
const FEWEST_ROWS: f64 = 200_000.0;
/// The columns beside those that the filters read, which are the only ones to be spared any decoding.
const FEWEST_SPARED: usize = 3;
/// Values that are stored in less are mostly runs, which are decoded faster than they are skipped.
const FEWEST_STORED_BYTES: f64 = 1.0;

/// What is known above a node, on the way down to the scan that feeds it.
#[derive(Clone, Copy, Default)]
struct Above {
    /// The estimate that stands just above.
    rows: Option<f64>,
    /// The share of its rows that joins keep.
    kept: Option<f64>,
    /// The columns that its own filter reads.
    filtered: usize,
}

/// `plan` still holds its estimates, and has had its build sides chosen.
pub(super) fn choose(plan: Plan, choices: &Choices) -> Result<Plan> {
    visit(plan, Above::default(), choices)
}

fn estimated_rows(plan: &Plan) -> Option<f64> {
    Some(plan.downcast_ref::<EstimatedExec>()?.size()?.rows.max(1) as f64)
}

#[recursive::recursive]
fn visit(plan: Plan, above: Above, choices: &Choices) -> Result<Plan> {
    if let Some(files) = plan.downcast_ref::<DataSourceExec>().and_then(|scan| scan.data_source().downcast_ref()) {
        return Ok(filtering_inside(files, above, choices).unwrap_or(plan));
    }
    let mut below = vec![Above::default(); plan.children().len()];
    if let Some(join) = plan.downcast_ref::<HashJoinExec>() {
        // A partitioned join's filter first has to hash each row to its partition.
        let filters_probe = matches!(join.join_type(), JoinType::Inner | JoinType::LeftSemi | JoinType::RightSemi)
            && *join.partition_mode() == PartitionMode::CollectLeft;
        if let Some((rows, probed)) = above.rows.zip(estimated_rows(join.right())).filter(|_| filters_probe) {
            let kept = (rows / probed).min(1.0);
            below[1] = Above { kept: Some(above.kept.unwrap_or(1.0) * kept), ..Above::default() };
        }
    } else if plan.is::<EstimatedExec>() {
        below[0] = Above { rows: estimated_rows(&plan).or(above.rows), ..above };
    } else if plan.is::<ProjectionExec>() || is_table_format_scan(plan.as_ref()) {
        below[0] = above;
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>()
        && is_safe_in_decoder(filter)
    {
        below[0] = Above { filtered: collect_columns(filter.predicate()).len(), ..above };
    }
    let inputs = plan.children().into_iter().zip(below).map(|(input, above)| visit(Arc::clone(input), above, choices));
    let inputs = inputs.collect::<Result<_>>()?;
    replace_children_if_necessary(plan, inputs)
}

/// The decoder would split a condition that can fail from its guard. And it skips, without a word, one
/// on a nested column that some file stores in another shape.
fn is_safe_in_decoder(filter: &FilterExec) -> bool {
    let schema = filter.input().schema();
    !physical_may_fail(filter.predicate(), &schema)
        && collect_columns(filter.predicate())
            .iter()
            .all(|column| !schema.field(column.index()).data_type().is_nested())
}

fn filtering_inside(files: &FileScanConfig, above: Above, choices: &Choices) -> Option<Plan> {
    // A predicate that a host has put there to prune row groups must not begin to remove rows.
    let parquet = files.file_source.downcast_ref::<ParquetSource>().filter(|_| files.file_source.filter().is_none())?;
    let rows = *files.statistics().num_rows.get_value()? as f64;
    let kept = above.kept.unwrap_or(1.0) * above.rows? / rows;
    let columns = files.projected_schema().ok()?.fields().len();
    let bytes: f64 = files.file_groups.iter().flat_map(FileGroup::iter).map(|file| file.effective_size() as f64).sum();
    let stored_bytes = bytes / rows / files.file_schema().fields().len() as f64;
    let spares_work = columns >= above.filtered.max(1) + FEWEST_SPARED && stored_bytes >= FEWEST_STORED_BYTES;
    // The decoder fetches each filter's columns in turn, which over a network is a round trip for each in every row group.
    let pays = rows >= FEWEST_ROWS && kept <= MOST_KEPT && spares_work && is_local(&files.object_store_url);
    choices.decide(Choice::DecoderFilter, pays).then(|| {
        let source = Arc::new(parquet.clone().with_pushdown_filters(true));
        DataSourceExec::from_data_source(FileScanConfigBuilder::from(files.clone()).with_source(source).build()) as Plan
    })
}
