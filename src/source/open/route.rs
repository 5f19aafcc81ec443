//! Seeing through a scan's plan to the files or the memory that it reads.
//!
//! Only nodes that are known to keep every row are seen through. Anything else, such as a host's
//! access filter, leaves no route, and the plan is then run as it is.

use std::sync::Arc;

use datafusion::arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source::{DataSource, DataSourceExec};
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::union::UnionExec;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};

use super::files::{Files, Opening, depends_on_row_alone, files_of, over_input};
use crate::source::Table;
use crate::source::concatenated::concatenated;
use crate::source::format::{FORMATS, LiveFiles};
use crate::source::memory::in_memory;
use crate::source::projected::{Expression, Projected};

pub(super) enum Route<'a> {
    Files(Box<Files<'a>>),
    Logged(Box<dyn LiveFiles<'a> + 'a>),
    Memory(&'a MemorySourceConfig),
    Projection(Box<Self>, Vec<Expression>, SchemaRef),
    Union(Vec<Self>, SchemaRef),
}

/// The batches that `plan` reads, if it is a scan of memory.
pub(crate) fn memory_of(plan: &dyn ExecutionPlan) -> Option<&MemorySourceConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

/// Whether `plan` returns the rows of its inputs, all of them and unchanged.
pub(crate) fn passes_rows_on(plan: &dyn ExecutionPlan) -> bool {
    let only_moves =
        plan.is::<RepartitionExec>() || plan.is::<CoalescePartitionsExec>() || plan.is::<CooperativeExec>();
    (only_moves || plan.is::<UnionExec>() || plan.is::<EmptyExec>()) && plan.fetch().is_none()
}

pub(super) fn have_same_types(a: &Schema, b: &Schema) -> bool {
    a.fields().iter().map(|field| field.data_type()).eq(b.fields().iter().map(|field| field.data_type()))
}

impl<'a> Route<'a> {
    #[recursive::recursive]
    pub fn of(plan: &'a Arc<dyn ExecutionPlan>) -> Option<Self> {
        if let Some(files) = files_of(plan.as_ref()) {
            return Some(Self::Files(Box::new(Files::of(plan, files)?)));
        }
        if let Some(memory) = memory_of(plan.as_ref()).filter(|memory| memory.fetch().is_none()) {
            let Some(columns) = memory.projection() else { return Some(Self::Memory(memory)) };
            let exprs = ProjectionExprs::from_indices(columns, &memory.original_schema()).expr_iter().collect();
            return Some(Self::Projection(Box::new(Self::Memory(memory)), exprs, plan.schema()));
        }
        if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
            let exprs = Vec::from_iter(projection.expr().iter().map(|column| Arc::clone(&column.expr)));
            let input = Self::of(projection.input()).filter(|_| exprs.iter().all(depends_on_row_alone))?;
            return Some(Self::Projection(Box::new(input), exprs, plan.schema()));
        }
        if let Some(files) = FORMATS.iter().find_map(|format| format.live_files(plan)) {
            return Some(Self::Logged(files));
        }
        passes_rows_on(plan.as_ref()).then(|| Self::of_inputs(plan))?
    }

    fn of_inputs(plan: &'a Arc<dyn ExecutionPlan>) -> Option<Self> {
        let route = |input: &'a Arc<dyn ExecutionPlan>| {
            Self::of(input).filter(|_| have_same_types(&input.schema(), &plan.schema()))
        };
        let mut inputs = plan.children().into_iter().map(route).collect::<Option<Vec<_>>>()?;
        if inputs.len() == 1 {
            return inputs.pop();
        }
        inputs.retain(|input| !matches!(input, Self::Union(members, _) if members.is_empty()));
        // Positions are bytes in text, and rows in everything else.
        let are_alike = inputs.iter().all(|input| input.is_text() == inputs[0].is_text());
        are_alike.then(|| Self::Union(inputs, plan.schema()))
    }

    fn is_text(&self) -> bool {
        match self {
            Self::Files(files) => files.are_text(),
            Self::Projection(input, ..) => input.is_text(),
            Self::Union(inputs, _) => inputs.first().is_some_and(Self::is_text),
            _ => false,
        }
    }

    /// Row groups that `filter` rules out may be left out.
    pub fn open(self, opening: Opening<'a>, filter: Option<Expression>) -> BoxFuture<'a, Result<Table>> {
        match self {
            Self::Files(files) => files.open(opening, filter).boxed(),
            Self::Logged(files) => files.open(opening, filter),
            Self::Memory(memory) => {
                async { Ok(in_memory(memory.original_schema(), memory.partitions().concat())) }.boxed()
            }
            Self::Projection(input, exprs, schema) => async move {
                let input = input.open(opening, over_input(filter.as_ref(), &exprs)?).await?;
                Ok(Projected { input, exprs, schema, streamed_by: None }.into_table())
            }
            .boxed(),
            Self::Union(inputs, schema) => async move {
                let open = |input: Self| input.open(opening, filter.clone());
                let tables =
                    stream::iter(Vec::from_iter(inputs.into_iter().map(open))).buffered(32).try_collect().await?;
                Ok(concatenated(schema, tables))
            }
            .boxed(),
        }
    }
}
