//! `ndv eval --protocol sampler`: the whole sampler on generated tables, against their exact counts.

mod fit;
mod table;

use std::sync::Arc;

use datafusion::arrow::array::AsArray;
use datafusion::arrow::datatypes::UInt8Type;
use datafusion::common::Result;
use datafusion::execution::memory_pool::UnboundedMemoryPool;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, lit};
use futures::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use serde_json::{Value, json};

use crate::cli::terminal;
use crate::estimator::{Basis, Calibration, Estimate, Estimator, Method, Uncalibrated};
use crate::random::{Draws, Random, stream};
use crate::sampler::{Expression, GroupingSet, Request, SampleSize, Sampler, Settings, Target};
use crate::threads::{off_runtime, thread_count};
use crate::training::{Composed, Family, Summary, quantile};
use table::{Generated, KEY, VALUES};

const ROWS: [f64; 2] = [1e5, 1e7];
/// The budget, as a share of the table.
const SHARES: [f64; 2] = [1e-4, 0.5];
const MIN_BUDGET: f64 = 1000.0;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Query {
    Column,
    Expression,
    Filter,
    Groups,
}

const QUERIES: [Query; 4] = [Query::Column, Query::Expression, Query::Filter, Query::Groups];

#[derive(Serialize)]
struct Case {
    table: u64,
    family: Family,
    query: Query,
    rows: usize,
    share: f64,
    is_text: bool,
    rows_sampled: u64,
    true_ndv: u64,
    basis: Option<Basis>,
    #[serde(flatten)]
    estimate: Estimate,
    #[serde(skip)]
    uncalibrated: Option<Uncalibrated>,
}

/// The answers that rest on a sample. The others are counts.
pub(super) struct Run(Vec<Case>);

impl Run {
    /// Asks each of `tables` tables each kind of query twice.
    pub async fn new(estimator: &Estimator, tables: u64, seed: u64) -> Result<Self> {
        let bar = terminal::progress("sampling", tables, "{pos}/{len}");
        let of_table = |number: u64| tokio::spawn(cases_of_table(estimator.clone(), number, stream(seed, number)));
        let runs = stream::iter(0..tables).map(of_table).buffered(thread_count() + 1).inspect(|_| bar.inc(1));
        let cases: Vec<_> =
            runs.map(|joined| joined.map_err(|cause| crate::Error::new(cause.to_string()))?).try_concat().await?;
        Ok(Self(cases.into_iter().filter(|case| matches!(case.estimate.method, Method::Blocks)).collect()))
    }

    pub fn fit(&self) -> Calibration {
        fit::fit(self.0.iter().filter_map(|case| Some((case.uncalibrated?, case.true_ndv))))
    }

    /// All cases, and those of each family, kind of query and range of shares.
    fn slices(&self) -> Vec<Slice> {
        let name = |value: Value| value.as_str().unwrap_or_default().replace('_', " ");
        let of = |name: String, is_in: &dyn Fn(&Case) -> bool| {
            Slice::of(name, &self.0.iter().filter(|case| is_in(case)).collect::<Vec<_>>())
        };
        let mut slices = vec![of("all".to_string(), &|_| true)];
        slices.extend(Family::ALL.map(|family| of(name(json!(family)), &|case| case.family == family)));
        slices.extend(QUERIES.map(|query| of(name(json!(query)), &|case| case.query == query)));
        for (name, shares) in
            [("to 0.1%", 0.0..1e-3), ("to 1%", 1e-3..0.01), ("to 10%", 0.01..0.1), ("to 50%", 0.1..1.0)]
        {
            slices.push(of(format!("budget {name}"), &|case| shares.contains(&case.share)));
        }
        slices.into_iter().flatten().collect()
    }

    pub fn table(&self) -> String {
        let row = |Slice { name, summary, far_misses, median_width }| {
            let errors =
                [summary.geometric_mean, summary.p90, summary.p99, median_width].map(|error| format!("{error:.2}"));
            let shares = [summary.coverage.unwrap_or(0.0), far_misses].map(|share| format!("{:.1}%", 100.0 * share));
            [vec![name, summary.cases.to_string()], errors.into(), shares.into()].concat()
        };
        let header = ["", "samples", "geomean", "p90", "p99", "width", "coverage", "far misses"];
        format!(
            "The sampler on generated tables\n{}",
            terminal::aligned(&header, 1, self.slices().into_iter().map(row))
        )
    }

    pub fn results(&self) -> Value {
        json!({"protocol": "sampler", "slices": self.slices()})
    }

    pub fn case_lines(&self) -> String {
        self.0.iter().map(|case| format!("{}\n", json!(case))).collect()
    }
}

#[derive(Serialize)]
struct Slice {
    name: String,
    summary: Summary,
    /// The share of the true counts that lie outside their interval by more than a factor of 1.5.
    far_misses: f64,
    /// An interval's upper end over its lower.
    median_width: f64,
}

impl Slice {
    fn of(name: String, cases: &[&Case]) -> Option<Self> {
        let summary = Summary::of(cases.iter().map(|case| (&case.estimate, case.true_ndv)))?;
        let ends = |Case { estimate, .. }: &Case| {
            [estimate.low, estimate.high].map(|end| end.unwrap_or(estimate.ndv).max(1) as f64)
        };
        let is_far =
            |case: &&&Case| !(ends(case)[0] / 1.5..=ends(case)[1] * 1.5).contains(&(case.true_ndv.max(1) as f64));
        let mut widths: Vec<_> = cases.iter().map(|case| ends(case)[1] / ends(case)[0]).collect();
        widths.sort_by(f64::total_cmp);
        let far_misses = cases.iter().filter(is_far).count() as f64 / cases.len() as f64;
        Some(Self { name, summary, far_misses, median_width: quantile(&widths, 0.5) })
    }
}

async fn cases_of_table(estimator: Estimator, number: u64, mut random: Random) -> Result<Vec<Case>> {
    let family = Family::ALL[number as usize % Family::ALL.len()];
    let (generated, mut random) = off_runtime(move || {
        let rows = random.log_uniform(ROWS[0], ROWS[1]);
        let column = Composed::draw(&mut random, family, rows);
        Ok((Generated::new(&mut random, column), random))
    })
    .await?;
    let rows = generated.column.rows.len();
    let mut cases = Vec::new();
    for query in QUERIES.repeat(2) {
        let share = random.log_uniform((MIN_BUDGET / rows as f64).clamp(SHARES[0], SHARES[1]), SHARES[1]);
        let sample_rows = ((share * rows as f64) as u64).max(64);
        // Most writers' pages are a 32nd of the default budget, and some far longer.
        let pages = if random.chance(0.7) { 32.0 } else { random.log_uniform(5.0, 100.0) };
        let table = generated.with_pages((sample_rows as f64 / pages).ceil() as u64);
        let [x, k] = [VALUES, KEY].map(|column| Target::of_columns(&table.schema, &[column]).values.remove(0));
        let key = random.below(generated.ndv_by_key.len() as u64) as u8;
        let binary =
            |left: &Expression, op, right| Arc::new(BinaryExpr::new(Arc::clone(left), op, right)) as Expression;
        let mut request = Request::new(vec![Target::of([Arc::clone(&x)])], SampleSize::Budget);
        match query {
            Query::Column => {}
            Query::Expression => request.targets = vec![Target::of([binary(&x, Operator::Plus, lit(1_i64))])],
            Query::Filter => request.filter = Some(binary(&k, Operator::Eq, lit(key))),
            Query::Groups => request.sets = vec![GroupingSet::of(vec![k])],
        }
        let settings = Settings {
            sample_rows,
            max_error: None,
            seed: random.below(u64::MAX),
            estimator: estimator.clone(),
            pool: Arc::new(UnboundedMemoryPool::default()),
            received: Arc::default(),
        };
        let report = Sampler { settings }.sample(&table, &request).await?;
        let group = match report.keys.first() {
            Some(keys) => keys.as_primitive::<UInt8Type>().values().iter().position(|&other| other == key),
            None => Some(0),
        };
        let Some(column) = group.map(|group| report.groups[group].columns[0]) else { continue };
        cases.push(Case {
            table: number,
            is_text: table.source.evidence(VALUES).is_none(),
            rows_sampled: column.rows_sampled,
            true_ndv: match query {
                Query::Column | Query::Expression => generated.column.values.len() as u64,
                Query::Filter | Query::Groups => generated.ndv_by_key[usize::from(key)],
            },
            basis: column.uncalibrated.map(|raw| raw.basis),
            estimate: column.estimate,
            uncalibrated: column.uncalibrated,
            family,
            query,
            rows,
            share,
        });
    }
    Ok(cases)
}
