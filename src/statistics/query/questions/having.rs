//! The share of groups that a `HAVING` clause keeps.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch};
use datafusion::arrow::compute::interleave_record_batch;
use datafusion::arrow::datatypes::Int64Type;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit, when};
use datafusion::physical_plan::collect;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};

use super::numbered;
use crate::statistics::query::question::{Needs, Question};
use crate::statistics::query::sample::{Passing, Probe};
use crate::threads::off_runtime;

/// The most rows that groups are computed from.
const GROUPED_ROWS: usize = 32_768;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Having {
    pub filters: Vec<Expr>,
    pub groups: Vec<Expr>,
    pub aggregates: Vec<Expr>,
    /// Over the groups and then the aggregates, as [`numbered`] names them.
    pub condition: Expr,
}

impl Question for Having {
    type Answer = f64;

    const IS_URGENT: bool = true;

    fn needs(&self) -> Needs<'_> {
        Needs { filters: &self.filters, exprs: &self.groups }
    }

    async fn answer(&self, probe: &Probe<'_>) -> Result<Option<f64>> {
        let purpose = probe.usual_rows(&self.filters);
        let passing = probe.passing_among(purpose, usize::MAX, &self.filters, &self.groups, &self.aggregates).await?;
        let Some(passing) = passing else { return Ok(None) };
        let Ok(Some(rows)) = off_runtime(move || passing.whole_groups()).await else { return Ok(None) };
        Ok(self.share_among(rows, probe.context.session).await.ok())
    }
}

impl Having {
    async fn share_among(&self, rows: RecordBatch, session: &dyn Session) -> Result<f64> {
        let named = |exprs: &[Expr], first: usize| {
            Vec::from_iter(exprs.iter().zip(first..).map(|(expr, place)| expr.clone().alias(numbered(place))))
        };
        let source = provider_as_source(Arc::new(MemTable::try_new(rows.schema(), vec![vec![rows]])?));
        let (passes, one) = (self.condition.clone().is_true(), lit(1_i64));
        let plan = LogicalPlanBuilder::scan("sample", source, None)?
            .aggregate(named(&self.groups, 0), named(&self.aggregates, self.groups.len()))?
            .project([when(passes, one).otherwise(lit(0_i64))?.alias("passes")])?
            .build()?;
        let plan = DefaultPhysicalPlanner::default().create_physical_plan(&plan, session).await?;
        let batches = collect(plan, session.task_ctx()).await?;
        let verdicts = || batches.iter().flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values());
        // That no sampled group passes does not show that none does.
        Ok((verdicts().sum::<i64>() as f64).max(0.5) / verdicts().count().max(1) as f64)
    }
}

impl Passing {
    /// All the rows of some groups. `None` unless the sample holds its groups whole.
    fn whole_groups(&self) -> Result<Option<RecordBatch>> {
        if self.rows.rate < 1.0 {
            let (groups, _) = self.frequencies()?;
            let rows_each = groups.non_null_rows / groups.distinct().max(1) as f64;
            let is_confined = groups.clustered_parts != 0 && groups.heavy_values == 0.0;
            if !is_confined || rows_each < 1.5 || groups.distinct() < 20 * groups.blocks {
                return Ok(None);
            }
        }
        let first = self.first_by_hash(self.exprs.len(), GROUPED_ROWS)?;
        let places = Vec::from_iter(first.iter().map(|row| (row.1, row.2)));
        let is_telling =
            !places.is_empty() && (places.len() == self.rows.len() || first.chunk_by(|a, b| a.0 == b.0).count() >= 50);
        Ok(is_telling.then(|| interleave_record_batch(&Vec::from_iter(&self.rows.blocks), &places)).transpose()?)
    }
}
