//! Handing our estimates to DataFusion's `JoinSelection`, and showing them in `EXPLAIN`.
//!
//! That rule chooses each join's build side and partitioning from its inputs' statistics. Its own
//! would undo our choices, so while it runs each input stands under a node that states our estimate:
//!
//! ```text
//! RepartitionExec: join_estimate()      EstimatedExec: 900 rows
//!   HashJoinExec                 ──▶      HashJoinExec                      ──▶  HashJoinExec
//!     a                                     EstimatedExec: 10⁶ rows, 32 MB         b
//!     b                                       a                                    a
//!                                           EstimatedExec: 10 rows, 1 kB
//!                                             b
//! ```

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_optimizer::{ConfigOnlyContext, PhysicalOptimizerContext, PhysicalOptimizerRule};
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateOutputMode};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::joins::{
    CrossJoinExec, HashJoinExec, NestedLoopJoinExec, PartitionMode, PiecewiseMergeJoinExec, SortMergeJoinExec,
};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, StatisticsArgs, StatisticsContext};

use super::estimate::{Estimates, JoinEstimate};
use super::scan_filters;
use crate::choices::{Choice, Choices, random_rows};
use crate::options::NdvOptions;
use crate::statistics::{EstimatedExec, Size};

type Plan = Arc<dyn ExecutionPlan>;

pub(crate) fn is_join(plan: &dyn ExecutionPlan) -> bool {
    plan.is::<HashJoinExec>()
        || plan.is::<NestedLoopJoinExec>()
        || plan.is::<SortMergeJoinExec>()
        || plan.is::<PiecewiseMergeJoinExec>()
        || plan.is::<CrossJoinExec>()
}

/// A join, or the last stage of an aggregate, which may be one that merges rows beneath a join.
fn may_be_shown(plan: &dyn ExecutionPlan) -> bool {
    is_join(plan)
        || plan.downcast_ref().is_some_and(|own: &AggregateExec| own.mode().output_mode() == AggregateOutputMode::Final)
}

/// Takes the place of `JoinSelection`, which it wraps if the session has it.
#[derive(Debug)]
pub(crate) struct SelectJoinsByEstimates(pub Option<Arc<dyn PhysicalOptimizerRule + Send + Sync>>);

impl PhysicalOptimizerRule for SelectJoinsByEstimates {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        self.optimize_with_context(plan, &ConfigOnlyContext::new(config))
    }

    fn optimize_with_context(&self, plan: Plan, context: &dyn PhysicalOptimizerContext) -> Result<Plan> {
        let config = context.config_options();
        let mut estimates = None;
        let stated = state_estimates(plan, false, config, &mut estimates)?;
        let selected = self.0.iter().try_fold(stated, |plan, rule| rule.optimize_with_context(plan, context))?;
        let Some(estimates) = estimates else { return Ok(selected) };
        let chooses_filters = NdvOptions::of(config).filter_pushdown;
        let (selected, mut joins) = (
            if chooses_filters { scan_filters::choose(selected, &Choices::of(config))? } else { selected },
            Vec::new(),
        );
        let plan = unwrap(selected, None, &mut joins)?;
        Ok(if estimates == Estimates::Shown { EstimatedExec::with_joins(plan, joins) } else { plan })
    }

    fn name(&self) -> &str {
        "join_selection"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Puts each estimate in `plan` where `JoinSelection` looks for it, and notes in `found` that there is one.
/// `is_estimated` says that `plan` is a join whose estimate stood above it, or is the projection between them.
#[recursive::recursive]
fn state_estimates(
    plan: Plan,
    is_estimated: bool,
    config: &ConfigOptions,
    found: &mut Option<Estimates>,
) -> Result<Plan> {
    if let Some((mut estimate, join)) = JoinEstimate::carried_by(plan.as_ref()) {
        *found = Some(estimate.estimates);
        for size in estimate.inputs.iter_mut().chain([&mut estimate.output]) {
            *size =
                Choices::of(config).draw(|random| Size::new(random_rows(random), random_rows(random))).unwrap_or(*size);
        }
        let join = state_estimates(Arc::clone(join), true, config, found)?;
        return Ok(EstimatedExec::with_size(state_inputs(join, &estimate, config)?, estimate.output));
    }
    let mut inputs = Vec::new();
    for input in plan.children() {
        let stated = state_estimates(Arc::clone(input), is_estimated && plan.is::<ProjectionExec>(), config, found)?;
        // One side's size is unknown, and an estimate of the other alone must not decide which is built.
        let keeps_stock_sides = is_join(plan.as_ref()) && !is_estimated && !Arc::ptr_eq(input, &stated);
        inputs.push(match keeps_stock_sides {
            true => EstimatedExec::as_stock(
                stated,
                StatisticsContext::new().compute(input.as_ref(), &StatisticsArgs::new())?,
            ),
            false => stated,
        });
    }
    replace_children_if_necessary(plan, inputs)
}

/// `plan` is a join, or the projection that removes the keys which the planner computed for it.
fn state_inputs(plan: Plan, estimate: &JoinEstimate, config: &ConfigOptions) -> Result<Plan> {
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let join = state_inputs(Arc::clone(projection.input()), estimate, config)?;
        return replace_children_if_necessary(plan, vec![join]);
    }
    if !is_join(plan.as_ref()) {
        return Ok(plan);
    }
    let choices = Choices::of(config);
    choices.record(Choice::BuildSide, estimate.inputs[0].bytes > estimate.inputs[1].bytes);
    let inputs = plan.children().into_iter().zip(estimate.inputs);
    let inputs = inputs.map(|(input, size)| EstimatedExec::with_size(Arc::clone(input), size)).collect();
    let join = replace_children_if_necessary(plan, inputs)?;
    match join.downcast_ref::<HashJoinExec>() {
        Some(hash_join)
            if *hash_join.partition_mode() == PartitionMode::Auto
                && !join.boundedness().is_unbounded()
                && choices.decide(Choice::SharedBuild, repays_sharing(estimate.inputs, config)) =>
        {
            hash_join.builder().with_partition_mode(PartitionMode::CollectLeft).recompute_properties().build_exec()
        }
        _ => Ok(join),
    }
}

/// One shared hash table spares repartitioning the other side. That repays building it on one
/// thread when it is small, or the other side much the larger. A threshold of 0 forbids it.
fn repays_sharing([left, right]: [Size; 2], config: &ConfigOptions) -> bool {
    let (build, probe) = if left.bytes > right.bytes { (right, left) } else { (left, right) };
    let (optimizer, partitions) = (&config.optimizer, config.execution.target_partitions as u64);
    let small = optimizer.hash_join_single_partition_threshold_rows as u64;
    (small > 0 && optimizer.hash_join_single_partition_threshold > 0)
        && (build.rows < small || build.rows.saturating_mul(2 * partitions) <= probe.rows)
}

/// Removes the wrappers, and lists each join's size. `size` is from a wrapper just above.
#[recursive::recursive]
fn unwrap(plan: Plan, size: Option<Size>, joins: &mut Vec<Option<Size>>) -> Result<Plan> {
    if let Some(wrapper) = plan.downcast_ref::<EstimatedExec>()
        && wrapper.is_for_join_selection()
    {
        return with_metadata(unwrap(Arc::clone(&wrapper.input), wrapper.size(), joins)?, &wrapper.first_schema);
    }
    // Swapping a join's sides puts a projection between it and its wrapper.
    let below = size.filter(|_| plan.is::<ProjectionExec>());
    let inputs =
        plan.children().into_iter().map(|input| unwrap(Arc::clone(input), below, joins)).collect::<Result<_>>()?;
    let shown = size.filter(|size| is_join(plan.as_ref()) || size.shown_rows.is_some());
    joins.extend(may_be_shown(plan.as_ref()).then_some(shown));
    replace_children_if_necessary(plan, inputs)
}

/// Where the sides' schema metadata differ the left one's wins, so swapping them changes it.
fn with_metadata(plan: Plan, wanted: &SchemaRef) -> Result<Plan> {
    if plan.schema().metadata() == wanted.metadata() {
        return Ok(plan);
    }
    let columns = wanted.fields().iter().enumerate();
    let columns =
        columns.map(|(index, field)| ProjectionExpr::new(Arc::new(Column::new(field.name(), index)), field.name()));
    Ok(Arc::new(ProjectionExec::try_new_with_schema_metadata(columns, plan, wanted)?))
}

/// Runs last, and puts each join under a node that states its estimated rows. Until then they wait
/// at the plan's root, where they keep no rule from doing what it would do without `EXPLAIN`.
#[derive(Debug)]
pub(crate) struct ShowJoinEstimates;

impl PhysicalOptimizerRule for ShowJoinEstimates {
    fn optimize(&self, plan: Plan, _: &ConfigOptions) -> Result<Plan> {
        let show =
            |node: Plan| match node.downcast_ref::<EstimatedExec>().and_then(|root| Some((root.joins()?, &root.input)))
            {
                Some((sizes, plan)) => show_joins(plan, sizes).map(Transformed::complete),
                None => Ok(Transformed::no(node)),
            };
        plan.transform_down(show).data()
    }

    fn name(&self) -> &str {
        "show_join_estimates"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

fn show_joins(plan: &Plan, sizes: &[Option<Size>]) -> Result<Plan> {
    let mut joins = 0;
    let shown = Arc::clone(plan).transform_up(|node| {
        if !may_be_shown(node.as_ref()) {
            return Ok(Transformed::no(node));
        }
        joins += 1;
        Ok(match sizes.get(joins - 1).copied().flatten() {
            Some(size) => Transformed::yes(EstimatedExec::with_size(node, size)),
            None => Transformed::no(node),
        })
    });
    // If a later rule added or removed a join, the list no longer says which is which.
    if joins == sizes.len() { shown.data() } else { Ok(Arc::clone(plan)) }
}
