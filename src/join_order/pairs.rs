//! The selectivity of conditions between two relations, from trying them on pairs of sampled rows.

use std::sync::Arc;

use datafusion::arrow::array::{AsArray, RecordBatch, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ident};
use datafusion::physical_expr::create_physical_expr;

use super::node::{Node, substituted};
use crate::random::{Draws, stream};
use crate::statistics::{SampledValues, numbered};

const PAIRS: usize = 16_384;
/// Fewer pairs with equal keys say less than pairs at random do.
const FEWEST_MATCHES: f64 = 30.0;

/// The share of the pairs with equal `keys` that pass all of `conditions`, none of which can fail.
/// Conditions such as the two ends of a range depend on each other, and so are tried together.
pub(super) fn selectivity(relations: [&Node; 2], keys: &[[&Expr; 2]], conditions: &[&Expr]) -> Option<f64> {
    let condition = conjunction(conditions.iter().map(|&condition| condition.clone()))?;
    let mut columns = Vec::from_iter(condition.column_refs());
    columns.sort_by_key(|column| (relations[1].plan.schema().has_column(column), *column));
    let values = |side: usize, keys: &[[&Expr; 2]]| {
        let own = columns.iter().filter(|column| relations[side].plan.schema().has_column(column));
        let own = Vec::from_iter(own.map(|&column| Expr::Column(column.clone())));
        let (table, lineage, exprs) =
            relations[side].traced(&Vec::from_iter(keys.iter().map(|key| key[side]).chain(&own)))?;
        table.values(&lineage.filters, exprs, keys.len())
    };
    let [left, right] = [values(0, keys), values(1, keys)];
    let (left, right) = (left?, right?);
    let pairs =
        matching_pairs(&left, &right).unwrap_or_else(|| random_pairs(left.rows.num_rows(), right.rows.num_rows()));
    let side = |(values, rows): (&Arc<SampledValues>, &Vec<u32>)| {
        let rows = UInt32Array::from(rows.clone());
        Vec::from_iter(values.rows.columns().iter().map(|column| take(column, &rows, None).ok()))
    };
    let arrays = [&left, &right].into_iter().zip(&pairs).flat_map(side).enumerate();
    let batch = RecordBatch::try_from_iter(
        arrays.map(|(place, array)| Some((numbered(place), array?))).collect::<Option<Vec<_>>>()?,
    )
    .ok()?;
    let renamed = substituted(&condition, |column: &Column| {
        Some(ident(numbered(columns.iter().position(|other| *other == column)?)))
    })?;
    let compiled = create_physical_expr(
        &renamed,
        &DFSchema::try_from(batch.schema()).ok()?,
        &ExecutionProps::new(),
        &Default::default(),
    )
    .ok()?;
    let passing = compiled.evaluate(&batch).ok()?.into_array(batch.num_rows()).ok()?.as_boolean_opt()?.true_count();
    Some((passing as f64).max(0.5) / batch.num_rows() as f64)
}

fn random_pairs(left: usize, right: usize) -> [Vec<u32>; 2] {
    if left * right <= PAIRS {
        return (0..left as u32)
            .flat_map(|left| (0..right as u32).map(move |right| (left, right)))
            .unzip::<_, _, Vec<_>, Vec<_>>()
            .into();
    }
    let mut random = stream(0, 0);
    [left, right].map(|rows| (0..PAIRS).map(|_| random.below(rows as u64) as u32).collect())
}

/// Each pair with equal keys has the same chance.
fn matching_pairs(left: &SampledValues, right: &SampledValues) -> Option<[Vec<u32>; 2]> {
    let partners = |hash: &u64| {
        right.hashes.partition_point(|other| other < hash)..right.hashes.partition_point(|other| other <= hash)
    };
    let partners = Vec::from_iter(left.hashes.iter().map(partners));
    let matches = partners.iter().map(|partners| partners.len() as f64).sum::<f64>();
    let (mut random, share, mut pairs) = (stream(0, 0), (PAIRS as f64 / matches).min(1.0), [Vec::new(), Vec::new()]);
    for (row, partners) in (0..).zip(partners) {
        let first = random.below(partners.len() as u64) as usize;
        for step in 0..(random.round(share * partners.len() as f64) as usize).min(partners.len()) {
            pairs[0].push(row);
            pairs[1].push((partners.start + (first + step) % partners.len()) as u32);
        }
    }
    (matches >= FEWEST_MATCHES).then_some(pairs)
}
