//! Seeded random joins give stock DataFusion's rows and schema.
//!
//! `NDV_RANDOM_JOINS=1000..2000` picks other seeds, and so does a list such as `7,1000..2000`. The
//! reference runs with dynamic filters off, as it is sometimes wrong with them. It can also push a
//! written filter to another column of the same name, or a projection into a sort-merge join whose filter
//! then reads the wrong columns. So where it differs it is asked again without those rules.
//! On a few seeds, such as 52652 and 62311, the reference's piecewise merge join never ends.

mod queries;
mod tables;

use std::path::Path;
use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::collect;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::joins::{HashJoinExec, SortMergeJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::prelude::SessionContext;

use crate::sql::{lines, run, session};
use queries::{Generator, Setting};

#[derive(Debug, PartialEq)]
struct Answer {
    schema: SchemaRef,
    sorted_rows: Vec<String>,
}

/// A panic is an error here, as stock DataFusion has some.
async fn answer(context: &SessionContext, sql: &str) -> Result<Answer> {
    let (context, sql) = (context.clone(), sql.to_string());
    let task = tokio::spawn(async move {
        let plan = context.sql(&sql).await?.create_physical_plan().await?;
        let schema = plan.schema();
        let mut sorted_rows = lines(&collect(plan, context.task_ctx()).await?);
        sorted_rows.sort();
        Ok(Answer { schema, sorted_rows })
    });
    task.await.map_err(|panic| DataFusionError::External(panic.into()))?
}

/// Whether some part of the written plan fails when it is run by itself. A join that finds one input
/// empty need not run the other, so with such a part success is a matter of which side is built.
async fn has_failing_part(stock: &SessionContext, sql: &str) -> bool {
    let mut parts = vec![stock.sql(sql).await.unwrap().create_physical_plan().await.unwrap()];
    while let Some(part) = parts.pop() {
        parts.extend(part.children().into_iter().cloned());
        let keys = part.downcast_ref().map(HashJoinExec::on).or(part.downcast_ref().map(SortMergeJoinExec::on));
        let keys =
            keys.unwrap_or_default().iter().flat_map(|(left, right)| [left, right].into_iter().zip(part.children()));
        let computed = keys.map(|(key, input)| {
            Arc::new(ProjectionExec::try_new([(Arc::clone(key), "key".to_string())], Arc::clone(input)).unwrap()) as _
        });
        for plan in computed.chain([Arc::clone(&part)]) {
            if collect(reset_plan_states(plan).unwrap(), stock.task_ctx())
                .await
                .is_err_and(|error| is_bad_value(&error))
            {
                return true;
            }
        }
    }
    false
}

fn is_bad_value(error: &DataFusionError) -> bool {
    ["Divide by zero", "DivideByZero", "Cannot cast string"].iter().any(|cause| error.to_string().contains(cause))
}

fn without_pushdown(stock: &SessionContext) -> SessionContext {
    let state = stock.state();
    let is_at_fault = |name: &str| name.starts_with("FilterPushdown") || name == "ProjectionPushdown";
    let rules = state.physical_optimizers().iter().filter(|rule| !is_at_fault(rule.name())).cloned().collect();
    SessionStateBuilder::new_from_existing(state).with_physical_optimizer_rules(rules).build().into()
}

/// Seeds that once gave another result.
const PAST_FAULTS: [u64; 5] = [2880, 3474, 6158, 7451, 56643];

fn seeds(count: u64) -> Vec<u64> {
    let Ok(seeds) = std::env::var("NDV_RANDOM_JOINS") else { return (0..count).chain(PAST_FAULTS).collect() };
    let range = |item: &str| {
        let (first, end) = item.split_once("..").map_or((item, None), |(first, end)| (first, Some(end)));
        let first: u64 = first.parse().unwrap();
        first..end.map_or(first + 1, |end| end.parse().unwrap())
    };
    seeds.split(',').flat_map(range).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn random_joins_give_stock_results() {
    let folder = tempfile::tempdir().unwrap();
    compare(sessions(folder.path()).await, seeds(250)).await;
}

#[cfg(feature = "delta")]
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn random_joins_of_delta_tables_give_stock_results() {
    let folder = tempfile::tempdir().unwrap();
    let (ours, stock) = sessions(folder.path()).await;
    tables::replace_with_delta(&ours, &stock, folder.path()).await;
    compare((ours, stock), seeds(50)).await;
}

async fn sessions(folder: &Path) -> (SessionContext, SessionContext) {
    let (ours, stock) = (session(32).await, SessionContext::new());
    tables::write_files(folder).await;
    run(&stock, "SET datafusion.execution.target_partitions = 3").await;
    run(&stock, "SET datafusion.optimizer.enable_dynamic_filter_pushdown = false").await;
    for context in [&ours, &stock] {
        tables::create_tables(context, folder).await;
    }
    (ours, stock)
}

async fn compare((ours, stock): (SessionContext, SessionContext), seeds: Vec<u64>) {
    let (mut compared, mut spared, mut differing) = (0, 0, Vec::new());
    for &seed in &seeds {
        let mut generator = Generator::new(seed);
        let (settings, sql) = (generator.settings(), generator.statement());
        for context in [&ours, &stock] {
            let state = context.state_ref();
            let mut state = state.write();
            settings.iter().for_each(|setting| setting.apply(state.config_mut().options_mut()));
        }
        // Some conditions do fail, and DataFusion cannot plan some of the queries.
        let Ok(expected) = answer(&stock, &sql).await else { continue };
        let actual = answer(&ours, &sql).await;
        if actual.as_ref().is_err_and(is_bad_value) && has_failing_part(&stock, &sql).await {
            spared += 1;
            continue;
        }
        compared += 1;
        let expected = match actual.as_ref().is_ok_and(|actual| *actual != expected) {
            true => answer(&without_pushdown(&stock), &sql).await.unwrap_or(expected),
            false => expected,
        };
        let difference = match actual {
            Ok(actual) if actual == expected => continue,
            Ok(actual) if actual.schema != expected.schema => format!("{:?} for {:?}", actual.schema, expected.schema),
            Ok(actual) => format!("{} other rows for {}", actual.sorted_rows.len(), expected.sorted_rows.len()),
            Err(error) => error.to_string(),
        };
        let changed: String = settings.iter().filter_map(Setting::statement).collect();
        println!("seed {seed}: {difference}\n{changed}{sql};");
        differing.push(seed);
    }
    println!("{compared} statements compared; stock skipped a failing part of {spared} others");
    assert_eq!(differing, [0; 0]);
    assert!(compared > seeds.len() * 2 / 3, "{compared}");
}
