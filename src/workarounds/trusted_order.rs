//! A plan node that passes its input on, and hides what that claims about its order and its constants.

use std::fmt;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{EquivalenceProperties, LexOrdering, PhysicalExpr};
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use datafusion::physical_plan::filter_pushdown::{FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, PlanProperties};

use super::Plan;

#[derive(Debug)]
pub(crate) struct TrustedOrderExec {
    pub input: Plan,
    /// The one order that it claims, if its input does.
    trusted: Option<LexOrdering>,
    properties: Arc<PlanProperties>,
}

impl TrustedOrderExec {
    pub fn over(input: Plan, trusted: Option<LexOrdering>) -> Result<Plan> {
        let claimed = input.equivalence_properties();
        let mut kept = EquivalenceProperties::new(input.schema());
        for class in claimed.eq_group().iter() {
            let columns: Vec<_> = class.iter().filter(|expr| expr.is::<Column>()).collect();
            for pair in columns.windows(2) {
                kept.add_equal_conditions(Arc::clone(pair[0]), Arc::clone(pair[1]))?;
            }
        }
        if let Some(order) = &trusted
            && claimed.ordering_satisfy(order.clone())?
        {
            kept.add_ordering(order.clone());
        }
        let properties = Arc::new(PlanProperties::clone(input.properties()).with_eq_properties(kept));
        Ok(Arc::new(Self { input, trusted, properties }))
    }
}

impl DisplayAs for TrustedOrderExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        if !matches!(format, DisplayFormatType::TreeRender) {
            write!(f, "{}: ", self.name())?;
        }
        match self.properties.output_ordering() {
            Some(order) => write!(f, "order=[{order}]"),
            None => write!(f, "order=none"),
        }
    }
}

impl ExecutionPlan for TrustedOrderExec {
    fn name(&self) -> &str {
        "TrustedOrderExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let Ok([input]) = <[_; 1]>::try_from(children) else { return internal_err!("TrustedOrderExec has one child") };
        Self::over(input, self.trusted.clone())
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.input.execute(partition, context)
    }

    /// It does, but a sort that was pushed beneath it would meet the claims that it hides.
    fn maintains_input_order(&self) -> Vec<bool> {
        vec![false]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn repartitioned(&self, partitions: usize, config: &ConfigOptions) -> Result<Option<Plan>> {
        self.input.repartitioned(partitions, config)?.map(|input| Self::over(input, self.trusted.clone())).transpose()
    }

    fn cardinality_effect(&self) -> CardinalityEffect {
        CardinalityEffect::Equal
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(Arc::clone(&inputs[0]))
    }

    fn gather_filters_for_pushdown(
        &self,
        _: FilterPushdownPhase,
        filters: Vec<Arc<dyn PhysicalExpr>>,
        _: &ConfigOptions,
    ) -> Result<FilterDescription> {
        FilterDescription::from_children(filters, &self.children())
    }
}
