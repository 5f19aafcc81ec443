//! A plan node that changes nothing but the statistics of its input.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::stats::Precision;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, Statistics, internal_err};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::filter_pushdown::{FilterDescription, FilterPushdownPhase};
use datafusion::physical_plan::metrics::{MetricValue, MetricsSet};
use datafusion::physical_plan::statistics::{ChildStats, StatisticsArgs};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use super::query::PlanningCost;
use crate::choices::{Choice, Choices, random_rows};

/// A table's rows, and its NDVs by column name.
#[derive(Debug, Clone)]
pub(super) struct Published {
    pub rows: usize,
    pub ndvs: HashMap<String, usize>,
}

impl Published {
    /// What the scan reports, if anything. That is itself, unless the choices are random.
    pub fn chosen(mut self, choices: &Choices) -> Option<Self> {
        // A hash map has no fixed order to draw in.
        if let Some((rows, ndv)) = choices.draw(|random| (random_rows(random), random_rows(random))) {
            self.rows = rows as usize;
            self.ndvs.values_mut().for_each(|own| *own = ndv as usize);
        }
        choices.decide(Choice::PublishedStatistics, true).then_some(self)
    }

    /// Fills in what `statistics` does not know exactly. NDVs are always `Inexact`: DataFusion
    /// would take an exact one as the answer to `COUNT(DISTINCT)`.
    pub fn apply(&self, mut statistics: Statistics, schema: &Schema) -> Statistics {
        if statistics.num_rows == Precision::Absent {
            statistics.num_rows = Precision::Inexact(self.rows);
        }
        let rows = statistics.num_rows.get_value().copied().unwrap_or(usize::MAX);
        for (field, column) in schema.fields().iter().zip(&mut statistics.column_statistics) {
            if let Some(&ndv) = self.ndvs.get(field.name()).filter(|_| column.distinct_count.is_exact() != Some(true)) {
                column.distinct_count = Precision::Inexact(ndv.min(rows));
            }
        }
        statistics
    }
}

/// The estimated size of a node's output.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Size {
    pub rows: u64,
    pub bytes: u64,
    /// What `EXPLAIN` says of the rows, if anything. It may know better than any choice needs to.
    pub shown_rows: Option<u64>,
}

impl Size {
    pub fn new(rows: f64, bytes: f64) -> Self {
        // Stock operators add these up as integers.
        Self { rows: rows.min(1e18).round() as u64, bytes: bytes.min(1e18) as u64, shown_rows: None }
    }
}

#[derive(Debug, Clone)]
enum Estimated {
    /// Added to what the scan says of itself.
    Scan(Published),
    /// In place of anything that the input says.
    Size(Size),
    /// What stock DataFusion says of the input, in place of the estimates within it.
    Stock(Arc<Statistics>),
    /// The rows of each join beneath, inputs first, on their way to `EXPLAIN`.
    Joins(Vec<Option<Size>>),
    /// What all of the estimates took.
    Cost(PlanningCost),
}

#[derive(Debug, Clone)]
pub(crate) struct EstimatedExec {
    pub input: Arc<dyn ExecutionPlan>,
    /// The schema of the input that it was made for.
    pub first_schema: SchemaRef,
    estimated: Estimated,
}

impl EstimatedExec {
    fn new(input: Arc<dyn ExecutionPlan>, estimated: Estimated) -> Self {
        Self { first_schema: input.schema(), input, estimated }
    }

    pub(super) fn of_scan(input: Arc<dyn ExecutionPlan>, published: Published) -> Self {
        Self::new(input, Estimated::Scan(published))
    }

    pub fn with_size(input: Arc<dyn ExecutionPlan>, size: Size) -> Arc<dyn ExecutionPlan> {
        Arc::new(Self::new(input, Estimated::Size(size)))
    }

    pub fn as_stock(input: Arc<dyn ExecutionPlan>, statistics: Arc<Statistics>) -> Arc<dyn ExecutionPlan> {
        Arc::new(Self::new(input, Estimated::Stock(statistics)))
    }

    /// Whether it states all of its input's statistics, and is removed once the build sides are chosen.
    pub fn is_for_join_selection(&self) -> bool {
        matches!(self.estimated, Estimated::Size(_) | Estimated::Stock(_))
    }

    pub fn with_joins(input: Arc<dyn ExecutionPlan>, joins: Vec<Option<Size>>) -> Arc<dyn ExecutionPlan> {
        Arc::new(Self::new(input, Estimated::Joins(joins)))
    }

    pub fn with_cost(input: Arc<dyn ExecutionPlan>, cost: PlanningCost) -> Arc<dyn ExecutionPlan> {
        Arc::new(Self::new(input, Estimated::Cost(cost)))
    }

    /// What was given to [`Self::with_size`].
    pub fn size(&self) -> Option<Size> {
        if let Estimated::Size(size) = self.estimated { Some(size) } else { None }
    }

    /// What was given to [`Self::with_joins`].
    pub fn joins(&self) -> Option<&[Option<Size>]> {
        if let Estimated::Joins(joins) = &self.estimated { Some(joins) } else { None }
    }

    fn over(&self, input: Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
        Arc::new(Self { input, ..self.clone() })
    }
}

impl DisplayAs for EstimatedExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        if !matches!(format, DisplayFormatType::TreeRender) {
            write!(f, "{}: ", self.name())?;
        }
        match &self.estimated {
            Estimated::Scan(published) => write!(f, "table_rows={}", published.rows),
            Estimated::Size(size) => write!(f, "estimated_rows={}", size.shown_rows.unwrap_or(size.rows)),
            Estimated::Stock(statistics) => write!(f, "stock_rows={}", statistics.num_rows),
            Estimated::Joins(joins) => write!(f, "joins={}", joins.len()),
            Estimated::Cost(cost) => write!(f, "{cost}"),
        }
    }
}

impl ExecutionPlan for EstimatedExec {
    fn name(&self) -> &str {
        if let Estimated::Cost(_) = self.estimated { "NdvPlanning" } else { "EstimatedExec" }
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([input]) = <[_; 1]>::try_from(children) else { return internal_err!("EstimatedExec has one child") };
        Ok(self.over(input))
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

    /// Puts the real rows beside the estimate in `EXPLAIN ANALYZE`.
    fn metrics(&self) -> Option<MetricsSet> {
        let (all, mut rows) = (self.size().and(self.input.metrics())?, MetricsSet::new());
        all.iter()
            .filter(|metric| matches!(metric.value(), MetricValue::OutputRows(_)))
            .for_each(|metric| rows.push(Arc::clone(metric)));
        Some(rows)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![if self.is_for_join_selection() { ChildStats::Skip } else { ChildStats::At(partition) }]
    }

    fn statistics_from_inputs(
        &self,
        inputs: &[Arc<Statistics>],
        arguments: &StatisticsArgs,
    ) -> Result<Arc<Statistics>> {
        Ok(match (&self.estimated, arguments.partition()) {
            (Estimated::Scan(published), None) => Arc::new(published.apply(inputs[0].as_ref().clone(), &self.schema())),
            (Estimated::Scan(_) | Estimated::Joins(_) | Estimated::Cost(_), _) => Arc::clone(&inputs[0]),
            (Estimated::Stock(statistics), _) => Arc::clone(statistics),
            (Estimated::Size(size), _) => Arc::new(
                Statistics::new_unknown(&self.schema())
                    .with_num_rows(Precision::Inexact(size.rows as usize))
                    .with_total_byte_size(Precision::Inexact(size.bytes as usize)),
            ),
        })
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn repartitioned(&self, partitions: usize, config: &ConfigOptions) -> Result<Option<Arc<dyn ExecutionPlan>>> {
        Ok(self.input.repartitioned(partitions, config)?.map(|input| self.over(input)))
    }

    fn supports_limit_pushdown(&self) -> bool {
        true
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
