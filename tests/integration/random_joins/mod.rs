//! Seeded random joins give stock DataFusion's rows and schema, whatever the estimates.
//!
//! Estimates on tables this small would never call for most of the planner's choices. So for three
//! seeds in four, estimates and thresholds are replaced by random ones.
//!
//! `NDV_RANDOM_JOINS=1000..2000` picks other seeds, and so does a list such as `7,1000..2000`. The
//! reference runs with dynamic filters off, as it is sometimes wrong with them, and where it
//! differs it is asked again [more carefully](answers::careful_answer).

mod answers;
mod queries;
mod tables;

use std::collections::BTreeMap;

use datafusion::prelude::SessionContext;
use datafusion_ndv::__Choices as Choices;
use tempfile::TempDir;

use crate::sql::{fixture, run, session};
use answers::{answer, careful_answer, delivered, has_failing_part, has_stock_plan, is_bad_value};
use queries::{Generator, Setting, Statement};

fn seeds(count: u64) -> Vec<u64> {
    let Ok(seeds) = std::env::var("NDV_RANDOM_JOINS") else { return (0..count).collect() };
    let range = |item: &str| {
        let (first, end) = item.split_once("..").map_or((item, None), |(first, end)| (first, Some(end)));
        let first: u64 = first.parse().unwrap();
        first..end.map_or(first + 1, |end| end.parse().unwrap())
    };
    seeds.split(',').flat_map(range).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn random_joins_give_stock_results() {
    // With `RUST_LOG=warn` it shows the statements that were planned as written after a fault.
    #[cfg(feature = "cli")]
    env_logger::try_init().ok();
    let seeds = seeds(500);
    let tally = Sessions::new().await.compare_all(&seeds).await;
    for (choice, counts) in tally {
        assert!(counts.iter().all(|&count| count >= seeds.len() as u64 / 100), "{choice} is {counts:?}");
    }
}

#[cfg(feature = "delta")]
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn random_joins_of_delta_tables_give_stock_results() {
    let sessions = Sessions::new().await;
    tables::replace_with_delta(&sessions.ours, &sessions.stock, sessions.folder.path()).await;
    sessions.compare_all(&seeds(60)).await;
}

/// Each paragraph of the file is some settings and a query.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn hard_joins_give_stock_results() {
    for case in std::fs::read_to_string(fixture("hard_joins.sql")).unwrap().trim().split("\n\n") {
        let sessions = Sessions::new().await;
        let (settings, query): (Vec<_>, Vec<_>) = case.lines().partition(|line| line.starts_with("SET "));
        for setting in settings {
            run(&sessions.ours, setting).await;
            run(&sessions.stock, setting).await;
        }
        let query = query.join("\n");
        let is_ordered = query.lines().last().unwrap().starts_with("ORDER BY");
        let statement = Statement { is_ordered, ..Statement::plain(query) };
        for choices in (0..10).map(Choices::random).chain([Choices::default()]) {
            assert_eq!(sessions.compare(&statement, &choices).await, Outcome::Same, "{case}");
        }
    }
}

#[derive(Debug, PartialEq)]
enum Outcome {
    Same,
    /// Some conditions do fail, and DataFusion cannot plan some of the queries.
    StockFails,
    /// Some part fails by itself, which stock happens to skip.
    StockSkipsAFailure,
    Differs(String),
}

struct Sessions {
    ours: SessionContext,
    stock: SessionContext,
    folder: TempDir,
}

impl Sessions {
    async fn new() -> Self {
        let (ours, stock, folder) = (session(32).await, SessionContext::new(), tempfile::tempdir().unwrap());
        tables::write_files(folder.path()).await;
        run(&stock, "SET datafusion.execution.target_partitions = 3").await;
        run(&stock, "SET datafusion.optimizer.enable_dynamic_filter_pushdown = false").await;
        for context in [&ours, &stock] {
            tables::create_tables(context, folder.path()).await;
        }
        Self { ours, stock, folder }
    }

    async fn compare(&self, statement: &Statement, choices: &Choices) -> Outcome {
        self.ours.state_ref().write().config_mut().options_mut().extensions.insert(choices.clone());
        let Ok(expected) = answer(&self.stock, &statement.query()).await else { return Outcome::StockFails };
        let actual = match delivered(&self.ours, statement, &expected.schema, self.folder.path()).await {
            Ok(actual) => actual,
            Err(error) if is_bad_value(&error) && has_failing_part(&self.stock, &statement.query()).await => {
                return Outcome::StockSkipsAFailure;
            }
            Err(error) => return Outcome::Differs(error.strip_backtrace()),
        };
        if actual.schema != expected.schema {
            return Outcome::Differs(format!("{:?} for {:?}", actual.schema, expected.schema));
        }
        let [actual, expected] = [actual, expected].map(|answer| answer.rows(statement.is_ordered));
        if actual == expected {
            return Outcome::Same;
        }
        if has_stock_plan(&self.ours, &self.stock, &statement.query()).await.unwrap_or(false) {
            return Outcome::Same;
        }
        match careful_answer(&self.stock, statement).await.map(|answer| answer.rows(statement.is_ordered)) {
            Ok(careful) if actual == careful => Outcome::Same,
            Err(error) if is_bad_value(&error) && self.stock_answers_from_statistics(statement).await => {
                Outcome::StockFails
            }
            careful => {
                let expected = careful.unwrap_or(expected);
                let first = actual.iter().zip(&expected).find(|(a, b)| a != b);
                Outcome::Differs(format!("{} rows for {}, first {first:?}", actual.len(), expected.len()))
            }
        }
    }

    async fn stock_answers_from_statistics(&self, statement: &Statement) -> bool {
        run(&self.stock, &format!("EXPLAIN {}", statement.query())).await.contains("PlaceholderRowExec")
    }

    /// Returns how often each choice was declined, and how often taken.
    async fn compare_all(&self, seeds: &[u64]) -> BTreeMap<String, [u64; 2]> {
        let mut tally = BTreeMap::<_, [u64; 2]>::new();
        let mut compared = 0;
        let mut skipped = 0;
        let mut differing = Vec::new();
        for &seed in seeds {
            let mut generator = Generator::new(seed);
            let (settings, statement) = (generator.settings(), generator.statement());
            for context in [&self.ours, &self.stock] {
                let state = context.state_ref();
                let mut state = state.write();
                settings.iter().for_each(|setting| setting.apply(state.config_mut().options_mut()));
            }
            let choices = if seed % 4 == 0 { Choices::default() } else { Choices::random(seed) };
            match self.compare(&statement, &choices).await {
                Outcome::Same => compared += 1,
                Outcome::StockFails => {}
                Outcome::StockSkipsAFailure => skipped += 1,
                Outcome::Differs(difference) => {
                    let changed: String = settings.iter().filter_map(Setting::statement).collect();
                    println!("seed {seed}, to {:?}: {difference}\n{changed}{};", statement.sink, statement.query());
                    differing.push(seed);
                }
            }
            for (choice, counts) in choices.tally() {
                let total = tally.entry(choice).or_default();
                *total = [total[0] + counts[0], total[1] + counts[1]];
            }
        }
        println!("{compared} statements agree; stock skipped a failing part of {skipped} others");
        println!("declined and taken: {tally:?}");
        assert_eq!(differing, [0; 0]);
        assert!(compared >= seeds.len() * 2 / 3, "{compared}");
        tally
    }
}
