//! A table's rows, and its columns' NDVs, ranges and widths.

use std::slice::from_ref;

use datafusion::arrow::array::{Array, AsArray, RecordBatch};
use datafusion::arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::Expr;

use super::evaluate;
use super::keys::{no_guess, non_null_joint_keys};
use crate::estimator::{Estimate, Estimator};
use crate::profile::{BlockCounter, BlockCounts, KeyKind, group_keys, non_null_keys};
use crate::sampler::RowsFor;
use crate::statistics::query::effort::Effort;
use crate::statistics::query::question::{Needs, Question};
use crate::statistics::query::sample::{Opened, Passing, Probe};
use crate::threads::off_runtime;

/// What a string takes beside its bytes.
pub(super) const VIEW_BYTES: f64 = 16.0;

/// Those that the table had when its cached answers were begun.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Rows;

impl Question for Rows {
    type Answer = f64;

    fn guess(&self, table: &Opened) -> (Option<f64>, Effort) {
        (Some(table.rows / table.growth), Effort::Thorough)
    }
}

/// The values that a column's rows are drawn from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Domain {
    pub ndv: f64,
    /// The logarithms of how far its interval reaches below and above. `None` if `ndv` is only the most
    /// that there can be.
    pub doubt: Option<[f64; 2]>,
    pub null_share: f64,
}

impl Domain {
    /// That of no more than `ndv` values.
    pub fn at_most(ndv: f64) -> Self {
        Self { ndv, doubt: None, null_share: 0.0 }
    }

    pub(crate) fn of(estimate: &Estimate, null_share: f64) -> Self {
        /// For an estimator that gives no interval.
        const DOUBT: f64 = 0.7;
        let distance = |end: u64| (end.max(1) as f64 / estimate.ndv.max(1) as f64).ln().abs();
        let doubt = [estimate.low, estimate.high].map(|end| end.map_or(DOUBT, distance));
        Self { ndv: estimate.ndv as f64, doubt: Some(doubt), null_share }
    }
}

/// Of a column, or of the combinations of several. A thorough answer is the sampler's, and goes to the catalog.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ndv {
    pub columns: Vec<Expr>,
}

impl Ndv {
    /// The most values that the footers leave room for, and whether each number in a range may be in one row.
    fn ceiling(&self, opened: &Opened) -> (Domain, bool) {
        let mut domain = Domain::at_most(1.0);
        let mut non_null_rows = opened.rows;
        for column in opened.columns_of(&self.columns) {
            let width = opened.table.key_range(column).map(|(least, greatest)| (greatest - least + 1) as f64);
            domain.ndv *= width.unwrap_or(f64::INFINITY);
            let own = opened.table.source.evidence(column).and_then(|evidence| evidence.non_null_rows());
            non_null_rows = non_null_rows.min(own.unwrap_or(opened.rows));
        }
        let null_share = 1.0 - non_null_rows / opened.rows.max(1.0);
        (Domain { ndv: domain.ndv.min(non_null_rows), null_share, ..domain }, domain.ndv == non_null_rows)
    }
}

impl Question for Ndv {
    type Answer = Domain;

    fn guess(&self, table: &Opened) -> (Option<Domain>, Effort) {
        let (ceiling, _) = self.ceiling(table);
        match table.is_declared_unique(&table.columns_of(&self.columns)) {
            true => (Some(Domain { doubt: Some([0.0; 2]), ..ceiling }), Effort::Glance),
            false => (Some(ceiling), Effort::Footers),
        }
    }

    fn needs(&self) -> Needs<'_> {
        Needs { filters: &[], exprs: &self.columns }
    }

    async fn answer(&self, probe: &Probe<'_>) -> Result<Option<Domain>> {
        let Some(passing) = probe.passing(&[], &self.columns, &[]).await? else { return Ok(None) };
        let (ceiling, may_be_dense) = self.ceiling(probe.opened);
        let estimator = probe.context.options.estimator()?;
        let estimate = move || {
            let blocks = non_null_joint_keys(&passing.exprs, &passing.rows)?;
            let non_null_rows: usize = blocks.iter().map(Vec::len).sum();
            let null_share = 1.0 - non_null_rows as f64 / passing.rows.len().max(1) as f64;
            let population = passing.population * (1.0 - null_share);
            let kind = match (&passing.exprs[..], passing.rows.blocks.first()) {
                ([only], Some(block)) => KeyKind::of(&only.data_type(block.schema_ref())?),
                _ => KeyKind::Opaque,
            };
            let seen = count_distinct(blocks.concat());
            if may_be_dense && seen == non_null_rows {
                return Ok(Domain { doubt: Some([0.0; 2]), ..ceiling });
            }
            let domain = passing.estimate(kind, &blocks, population, ceiling.ndv, &estimator)?;
            // A table's rows repeat at least as often as its sample's. The model may be a few percent too high,
            // which would pass a key with one frequent value for a unique one.
            let max_ndv = population * seen as f64 / non_null_rows.max(1) as f64;
            Ok(Domain { ndv: domain.ndv.min(max_ndv), null_share, ..domain })
        };
        Ok(off_runtime(estimate).await.ok())
    }
}

/// The combinations of `exprs` among the rows that pass `filters`, nulls included.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Groups {
    pub filters: Vec<Expr>,
    pub exprs: Vec<Expr>,
}

impl Groups {
    fn ceiling(&self, opened: &Opened) -> f64 {
        let width =
            |column: usize| opened.table.key_range(column).map(|(least, greatest)| (greatest - least + 2) as f64);
        let widths: Option<f64> = opened.columns_of(&self.exprs).into_iter().map(width).product();
        widths.unwrap_or(f64::INFINITY).min(opened.rows)
    }
}

impl Question for Groups {
    type Answer = Domain;

    fn guess(&self, opened: &Opened) -> (Option<Domain>, Effort) {
        (Some(Domain::at_most(self.ceiling(opened))), no_guess::<()>(opened, &self.filters).1)
    }

    fn needs(&self) -> Needs<'_> {
        Needs { filters: &self.filters, exprs: &self.exprs }
    }

    async fn answer(&self, probe: &Probe<'_>) -> Result<Option<Domain>> {
        let passing = probe.passing(&self.filters, &self.exprs, &[]).await?;
        let Some(passing) = passing.filter(|passing| passing.rows.len() > 0) else { return Ok(None) };
        let ceiling = self.ceiling(probe.opened);
        let estimator = probe.context.options.estimator()?;
        let estimate = move || {
            let keys = |block: &RecordBatch| Ok(group_keys(&evaluate(&passing.exprs, block)?, block.num_rows())?);
            let blocks = passing.rows.blocks.iter().map(keys).collect::<Result<Vec<_>>>()?;
            let population = passing.rows.len() as f64 / passing.rows.rate;
            passing.estimate(KeyKind::Opaque, &blocks, population, ceiling, &estimator)
        };
        Ok(off_runtime(estimate).await.ok())
    }
}

fn count_distinct(mut keys: Vec<u64>) -> usize {
    keys.sort_unstable();
    keys.dedup();
    keys.len()
}

impl Passing {
    /// The NDV of `population` rows, of which `blocks` are the keys of these.
    pub(super) fn estimate(
        &self,
        kind: KeyKind,
        blocks: &[Vec<u64>],
        population: f64,
        ceiling: f64,
        estimator: &Estimator,
    ) -> Result<Domain> {
        let mut counter = BlockCounter::new(kind);
        for (place, keys) in blocks.iter().enumerate().filter(|(_, keys)| !keys.is_empty()) {
            counter.add(&BlockCounts::of_rows(keys), (place as f64 + 0.5) / blocks.len() as f64);
        }
        if counter.rows() == 0 {
            return Ok(Domain::at_most(population.min(ceiling)));
        }
        let mut sample = counter.sample(if self.rows.rate >= 1.0 { counter.rows() } else { population as u64 });
        sample.ceiling = (ceiling as u64).max(sample.distinct());
        Ok(Domain::of(&estimator.estimate(&[sample])?[0], 0.0))
    }
}

/// The least and greatest value of an integer or date column.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct KeyRange(pub Expr);

impl Question for KeyRange {
    type Answer = (i64, i64);

    fn guess(&self, opened: &Opened) -> (Option<Self::Answer>, Effort) {
        let has_a_range = |&column: &usize| {
            let data_type = opened.table.schema.field(column).data_type();
            data_type.is_signed_integer() || *data_type == DataType::Date32
        };
        match opened.columns_of([&self.0]).pop().filter(has_a_range).map(|column| opened.table.key_range(column)) {
            Some(None) => (None, Effort::Footers),
            known => (known.flatten(), Effort::Thorough),
        }
    }

    async fn answer(&self, probe: &Probe<'_>) -> Result<Option<Self::Answer>> {
        let passing = probe.passing_among(probe.usual_rows(&[]), usize::MAX, &[], from_ref(&self.0), &[]).await?;
        let Some(Passing { rows, .. }) = passing else { return Ok(None) };
        let keys = rows.blocks.iter().map(|block| non_null_keys(block.column(0))).collect::<Result<Vec<_>, _>>()?;
        let values = || keys.iter().flatten().map(|&key| key as i64);
        Ok(values().min().zip(values().max()))
    }
}

/// The bytes of a value in memory, or a guess for a type whose values differ in length.
pub(crate) fn width_by_type(data_type: &DataType) -> f64 {
    fixed_width(data_type).unwrap_or(32.0)
}

pub(crate) fn fixed_width(data_type: &DataType) -> Option<f64> {
    match data_type {
        DataType::Null | DataType::Boolean => Some(0.125),
        DataType::FixedSizeBinary(bytes) => Some(f64::from(*bytes)),
        DataType::Dictionary(key, _) => fixed_width(key),
        other => other.primitive_width().map(|bytes| bytes as f64),
    }
}

/// The mean bytes of an expression's value in memory.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Width(pub Expr);

impl Question for Width {
    type Answer = f64;

    const IS_URGENT: bool = true;

    /// A computed value is taken to be as long as the columns that it is made from.
    fn guess(&self, opened: &Opened) -> (Option<f64>, Effort) {
        let columns = opened.columns_of([&self.0]);
        let bytes: Option<f64> =
            columns.iter().map(|&column| opened.table.source.evidence(column)?.value_bytes()).sum();
        let effort = match (bytes, &self.0) {
            (None, _) => Effort::Footers,
            (_, Expr::Column(_)) => Effort::Thorough,
            _ => Effort::Glance,
        };
        (bytes.map(|bytes| VIEW_BYTES + bytes), effort)
    }

    async fn answer(&self, probe: &Probe<'_>) -> Result<Option<f64>> {
        let passing = probe.passing_among(RowsFor::Widths, usize::MAX, &[], from_ref(&self.0), &[]).await?;
        let Some(Passing { rows, exprs, .. }) = passing else { return Ok(None) };
        let measure = move || {
            let each = rows.blocks.iter().map(|block| bytes_of(&evaluate(&exprs, block)?[0]));
            Ok(each.sum::<Result<f64>>()? / rows.len().max(1) as f64)
        };
        Ok(off_runtime(measure).await.ok())
    }
}

fn bytes_of(values: &dyn Array) -> Result<f64> {
    // Views share their buffers with rows that are not in the sample.
    let views = values.as_string_view_opt().map(|text| text.views()).or(values.as_binary_view_opt().map(|b| b.views()));
    Ok(match views {
        Some(views) => views.iter().map(|&view| VIEW_BYTES + f64::from(view as u32)).sum(),
        None => values.to_data().get_slice_memory_size()? as f64,
    })
}
