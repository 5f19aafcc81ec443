//! What a `TABLESAMPLE` clause asks for, and which rows that draws.

use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use datafusion::arrow::array::BooleanArray;
use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::ColumnarValue;
use datafusion::sql::sqlparser::ast::{TableSample, TableSampleMethod, TableSampleUnit};

use crate::functions::marker::Marker;
use crate::random::{combine, mix};

#[derive(Debug, Clone, Copy)]
pub(super) struct Clause {
    /// DataFusion runs equal subqueries once, so clauses are equal only to themselves.
    pub id: u64,
    pub by_blocks: bool,
    percent: f64,
    pub seed: Option<u64>,
}

impl Clause {
    pub fn new(sample: &TableSample) -> Result<Self> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let quantity = sample.quantity.as_ref().filter(|quantity| quantity.unit != Some(TableSampleUnit::Rows));
        let Some(quantity) = quantity.filter(|_| sample.bucket.is_none() && sample.offset.is_none()) else {
            return plan_err!("TABLESAMPLE takes a percentage, as in TABLESAMPLE SYSTEM (10); got {sample}");
        };
        let percent = quantity.value.to_string().parse().ok().filter(|percent| (0.0..=100.0).contains(percent));
        let seed = sample.seed.as_ref().map(|seed| {
            seed.value
                .to_string()
                .parse()
                .map_err(|_| plan_datafusion_err!("TABLESAMPLE: the seed must be a whole number, got {}", seed.value))
        });
        Ok(Self {
            id: NEXT_ID.fetch_add(1, Ordering::Relaxed),
            by_blocks: matches!(sample.name, Some(TableSampleMethod::System | TableSampleMethod::Block)),
            percent: percent.ok_or_else(|| {
                plan_datafusion_err!(
                    "TABLESAMPLE: the percentage must be a number from 0 to 100, got {}",
                    quantity.value
                )
            })?,
            seed: seed.transpose()?,
        })
    }

    pub fn share(&self) -> f64 {
        self.percent / 100.0
    }

    /// The seed of one run.
    pub fn run_seed(&self) -> u64 {
        self.seed.unwrap_or_else(|| RandomState::new().hash_one(0))
    }

    /// Whether each of a stream's `rows` is in the sample.
    pub fn draw(&self, rows: Range<u64>, seed: u64) -> BooleanArray {
        let is_drawn = |row: u64| {
            let unit = if self.by_blocks { block_start(row) } else { row };
            ((mix(combine(seed, unit)) >> 11) as f64) < self.share() * (1_u64 << 53) as f64
        };
        BooleanArray::from(rows.map(is_drawn).collect::<Vec<_>>())
    }

    /// What `EXPLAIN` shows.
    pub fn describe(&self) -> Vec<(&'static str, String)> {
        let method = if self.by_blocks { "system" } else { "bernoulli" };
        let pairs = [("tablesample", method.to_string()), ("percent", self.percent.to_string())];
        pairs.into_iter().chain(self.seed.map(|seed| ("seed", seed.to_string()))).collect()
    }
}

/// The first row of `row`'s block. A stream's length is not known, so its blocks grow from one
/// row to 1,024, and a stream of any length has enough of them to give about the share asked for.
fn block_start(row: u64) -> u64 {
    let block_bits = (row + 1).ilog2().saturating_sub(10).min(10);
    row >> block_bits << block_bits
}

impl fmt::Display for Clause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", if self.by_blocks { "SYSTEM" } else { "BERNOULLI" }, self.percent)?;
        self.seed.iter().try_for_each(|seed| write!(f, " REPEATABLE ({seed})"))
    }
}

impl Marker for Clause {
    const NAME: &str = "tablesample";

    fn evaluate(&self, rows: usize) -> ColumnarValue {
        ColumnarValue::Array(Arc::new(self.draw(0..rows as u64, RandomState::new().hash_one(0))))
    }
}

impl PartialEq for Clause {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for Clause {}

impl PartialOrd for Clause {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        self.id.partial_cmp(&other.id)
    }
}

impl Hash for Clause {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}
