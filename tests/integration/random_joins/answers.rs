//! Running a statement, and asking stock DataFusion what its rows should be.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::exec_datafusion_err;
use datafusion::datasource::MemTable;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::parquet::arrow::arrow_reader::ParquetRecordBatchReader;
use datafusion::physical_plan::collect;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::joins::{HashJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::prelude::SessionContext;

use super::queries::{Sink, Statement};
use crate::sql::lines;

/// No statement needs a hundredth of this.
const DEADLINE: Duration = Duration::from_secs(30);

pub struct Answer {
    pub schema: SchemaRef,
    batches: Vec<RecordBatch>,
}

impl Answer {
    /// Which of two equal zeros is returned depends on which came first.
    pub fn rows(&self, is_ordered: bool) -> Vec<String> {
        let mut rows: Vec<_> = lines(&self.batches).iter().map(|row| row.replace("-0.0", "0.0")).collect();
        if !is_ordered {
            rows.sort();
        }
        rows
    }
}

/// A panic is an error here, as stock DataFusion has some, and so is passing the deadline.
pub async fn answer(context: &SessionContext, sql: &str) -> Result<Answer> {
    let (context, sql) = (context.clone(), sql.to_string());
    let task = tokio::spawn(async move {
        let plan = context.sql(&sql).await?.create_physical_plan().await?;
        Ok(Answer { schema: plan.schema(), batches: collect(plan, context.task_ctx()).await? })
    });
    let ended = tokio::time::timeout(DEADLINE, task).await.map_err(|_| exec_datafusion_err!("it did not end"))?;
    ended.map_err(|panic| DataFusionError::External(panic.into()))?
}

/// The rows that reach the statement's sink. They should have `schema`.
pub async fn delivered(
    context: &SessionContext,
    statement: &Statement,
    schema: &SchemaRef,
    folder: &Path,
) -> Result<Answer> {
    let query = statement.query();
    let batches = match statement.sink {
        Sink::Client => return answer(context, &query).await,
        Sink::Copy => {
            let path = folder.join("copied.parquet");
            answer(context, &format!("COPY ({query}) TO '{}'", path.display())).await?;
            let file = std::fs::File::open(&path)?;
            std::fs::remove_file(&path)?;
            ParquetRecordBatchReader::try_new(file, 1024)?.collect::<Result<_, _>>()?
        }
        Sink::Insert => {
            replace_table(context, "inserted", Answer { schema: Arc::clone(schema), batches: Vec::new() })?;
            answer(context, &format!("INSERT INTO inserted {query}")).await?;
            answer(context, "SELECT * FROM inserted").await?.batches
        }
    };
    Ok(Answer { schema: Arc::clone(schema), batches })
}

fn replace_table(context: &SessionContext, name: &str, rows: Answer) -> Result<()> {
    context.deregister_table(name)?;
    context.register_table(name, Arc::new(MemTable::try_new(rows.schema, vec![rows.batches])?)).map(drop)
}

/// Stock's answer without the steps that it is known to get wrong. It can push a filter to another column
/// of the same name, or a projection into a sort-merge join whose filter then reads the wrong columns.
/// It can answer from statistics that are not exact, and rely on an order that a join does not keep. So
/// those rules are left out, and the joined rows are put in a table before the outer query reads them.
pub async fn careful_answer(stock: &SessionContext, statement: &Statement) -> Result<Answer> {
    let careful = without_faulty_rules(stock);
    let joined = match answer(&careful, &statement.joined).await {
        // The outer query's filter may spare a row that fails.
        Err(error) if is_bad_value(&error) => return answer(&careful, &statement.query()).await,
        joined => joined?,
    };
    let Some(outer) = &statement.outer else { return Ok(joined) };
    replace_table(&careful, "joined", joined)?;
    answer(&careful, outer).await
}

pub fn without_faulty_rules(stock: &SessionContext) -> SessionContext {
    let state = stock.state();
    let is_at_fault = |name: &str| {
        name.starts_with("FilterPushdown") || ["ProjectionPushdown", "aggregate_statistics"].contains(&name)
    };
    let rules = state.physical_optimizers().iter().filter(|rule| !is_at_fault(rule.name())).cloned().collect();
    SessionStateBuilder::new_from_existing(state).with_physical_optimizer_rules(rules).build().into()
}

/// Whether `ours` runs the very plan that stock does by default. Any fault in its rows is then stock's.
pub async fn has_stock_plan(ours: &SessionContext, stock: &SessionContext, sql: &str) -> Result<bool> {
    let mut state = stock.state();
    state.config_mut().options_mut().set("datafusion.optimizer.enable_dynamic_filter_pushdown", "true")?;
    let mut plans = Vec::new();
    for context in [ours, &state.into()] {
        let plan = context.sql(sql).await?.create_physical_plan().await?;
        plans.push(datafusion::physical_plan::displayable(plan.as_ref()).indent(true).to_string());
    }
    Ok(plans[0] == plans[1])
}

pub fn is_bad_value(error: &DataFusionError) -> bool {
    ["Divide by zero", "DivideByZero", "Cannot cast string"].iter().any(|cause| error.to_string().contains(cause))
}

/// Whether some part of the written plan fails when it is run by itself. A join that finds one input
/// empty need not run the other, so with such a part success is a matter of which side is built.
pub async fn has_failing_part(stock: &SessionContext, sql: &str) -> bool {
    let mut parts = Vec::new();
    // Stock's faults may also hide the part that fails.
    for context in [stock, &without_faulty_rules(stock)] {
        parts.extend(context.sql(sql).await.unwrap().create_physical_plan().await);
    }
    while let Some(part) = parts.pop() {
        parts.extend(part.children().into_iter().cloned());
        let keys = part.downcast_ref().map(HashJoinExec::on).or(part.downcast_ref().map(SortMergeJoinExec::on));
        let keys =
            keys.unwrap_or_default().iter().flat_map(|(left, right)| [left, right].into_iter().zip(part.children()));
        let computed = keys.map(|(key, input)| {
            Arc::new(ProjectionExec::try_new([(Arc::clone(key), "key".to_string())], Arc::clone(input)).unwrap()) as _
        });
        for plan in computed.chain([Arc::clone(&part)]) {
            let run = tokio::spawn(collect(reset_plan_states(plan).unwrap(), stock.task_ctx()));
            if run.await.is_ok_and(|outcome| outcome.is_err_and(|error| is_bad_value(&error))) {
                return true;
            }
        }
    }
    false
}
