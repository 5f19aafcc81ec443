//! A join's estimate, which travels in the plan, just above that join.
//!
//! It rides in a repartitioning: every planner can plan one, without computing statistics, and it
//! changes no row. [`SelectJoinsByEstimates`](super::SelectJoinsByEstimates) takes it out again.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::{ColumnarValue, LogicalPlan, Partitioning, Repartition};
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::{self, ExecutionPlan};

use crate::functions::Marker;
use crate::statistics::Size;

/// Whether the estimates stay in the physical plan, for `EXPLAIN`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Estimates {
    Shown,
    Hidden,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct JoinEstimate {
    /// Each input, with the bytes that it would take as a hash table.
    pub inputs: [Size; 2],
    pub output: Size,
    pub estimates: Estimates,
}

impl Marker for JoinEstimate {
    const NAME: &str = "join_estimate";

    fn evaluate(&self, _: usize) -> ColumnarValue {
        ColumnarValue::Scalar(ScalarValue::from(true))
    }
}

impl JoinEstimate {
    pub fn above(self, join: LogicalPlan) -> LogicalPlan {
        let partitioning_scheme = Partitioning::Hash(vec![self.into_expr()], 1);
        LogicalPlan::Repartition(Repartition { input: Arc::new(join), partitioning_scheme })
    }

    /// The estimate that `node` carries, and the plan beneath it.
    pub fn carried_by(node: &dyn ExecutionPlan) -> Option<(Self, &Arc<dyn ExecutionPlan>)> {
        let carrier = node.downcast_ref::<RepartitionExec>()?;
        let physical_plan::Partitioning::Hash(keys, _) = carrier.partitioning() else { return None };
        Some((*Self::from_physical(keys.first()?.as_ref())?, carrier.input()))
    }
}

pub(crate) fn without_estimates(plan: LogicalPlan) -> Result<LogicalPlan> {
    let remove = |node: LogicalPlan| match node {
        LogicalPlan::Repartition(Repartition { input, partitioning_scheme: Partitioning::Hash(keys, _) })
            if keys.iter().any(|key| JoinEstimate::from_expr(key).is_some()) =>
        {
            Ok(Transformed::yes(Arc::unwrap_or_clone(input)))
        }
        other => Ok(Transformed::no(other)),
    };
    plan.transform_up_with_subqueries(remove).data()
}
