//! The share of a table's rows that pass its filters.

use datafusion::common::Result;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};

use super::columns::fixed_width;
use crate::source::evidence::Chunk;
use crate::statistics::query::effort::Effort;
use crate::statistics::query::question::{Needs, Question};
use crate::statistics::query::sample::{Opened, Passing, Probe};

#[derive(Debug, Clone, Copy)]
pub(crate) struct Share {
    pub share: f64,
    /// The logarithm of the factor by which it may well be more.
    pub doubt: f64,
}

impl Share {
    pub const ALL: Self = Self { share: 1.0, doubt: 0.0 };
    /// DataFusion's own guess, which is at most five times too low.
    pub const UNKNOWN: Self = Self { share: 0.2, doubt: 1.6 };
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Selectivity(pub Vec<Expr>);

impl Question for Selectivity {
    type Answer = Share;

    const IS_URGENT: bool = true;

    fn guess(&self, opened: &Opened) -> (Option<Share>, Effort) {
        if let Some((rows, effort)) = look_up(opened, &self.0) {
            return (Some(Share { share: (rows / opened.rows.max(1.0)).min(1.0), doubt: 1.0 }), effort);
        }
        let kept = opened.kept(&self.0).rows(&opened.table) / opened.rows.max(1.0);
        (Some(Share { share: kept * Share::UNKNOWN.share, ..Share::UNKNOWN }), Effort::Footers)
    }

    fn needs(&self) -> Needs<'_> {
        Needs { filters: &self.0, exprs: &[] }
    }

    async fn answer(&self, probe: &Probe<'_>) -> Result<Option<Share>> {
        let passing = probe.passing_among(probe.usual_rows(&self.0), usize::MAX, &self.0, &[], &[]).await?;
        Ok(passing.map(|passing| {
            // That no sampled row passes does not show that none does.
            let share = (passing.rows.len() as f64).max(0.5) / passing.tried.iter().sum::<usize>().max(1) as f64;
            Share { share: share * passing.population / probe.opened.rows.max(1.0), doubt: passing.doubt(share) }
        }))
    }
}

impl Passing {
    /// From the top of a 90% interval for the `share` that passes. Rows of one block may pass or fail together.
    fn doubt(&self, share: f64) -> f64 {
        if self.rows.rate >= 1.0 {
            return 0.0;
        }
        let blocks = self.rows.blocks.iter().zip(&self.tried);
        let squares: f64 = blocks.map(|(block, &tried)| (block.num_rows() as f64 - share * tried as f64).powi(2)).sum();
        let passing = (self.rows.len() as f64).max(0.25);
        (1.645 * squares.max(passing).sqrt() / passing).ln_1p().min(-share.ln())
    }
}

/// The rows that pass, if one of `filters` names values of a column whose values hardly recur. No sample
/// would find them. Also returns the greatest effort that reads only a sample.
pub(super) fn look_up(opened: &Opened, filters: &[Expr]) -> Option<(f64, Effort)> {
    let rows = |filter: &Expr| {
        let (key, values) = named_values(filter)?;
        Some(
            rows_for_each_value(opened, opened.table.schema.index_of(&key.try_as_col()?.name).ok()?, filters)? * values,
        )
    };
    let rows = filters.iter().filter_map(rows).reduce(f64::min)?;
    Some((rows, if opened.rows > opened.planning.sample_rows as f64 { Effort::Thorough } else { Effort::Glance }))
}

/// What `filter` compares with constants, and with how many.
fn named_values(filter: &Expr) -> Option<(&Expr, f64)> {
    match filter {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => right.as_literal().map(|_| (&**left, 1.0)),
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Or, right }) => {
            let (left, right) = (named_values(left)?, named_values(right)?);
            (left.0 == right.0).then_some((left.0, left.1 + right.1))
        }
        Expr::InList(list) if !list.negated && list.list.iter().all(|item| item.as_literal().is_some()) => {
            Some((&list.expr, list.list.len() as f64))
        }
        _ => None,
    }
}

/// `None` unless a constraint, a range or the dictionaries' sizes show that they are few.
fn rows_for_each_value(opened: &Opened, column: usize, filters: &[Expr]) -> Option<f64> {
    const MAX_ROWS_IN_A_PART: f64 = 32.0;
    let is_dense = |(least, greatest): (i64, i64)| (greatest - least + 1) as f64 == opened.rows;
    if opened.is_declared_unique(&[column]) || opened.table.key_range(column).is_some_and(is_dense) {
        return Some(1.0);
    }
    let evidence = opened.table.source.evidence(column)?;
    let value_bytes = fixed_width(opened.table.schema.field(column).data_type()).or(evidence.value_bytes())?;
    let kept = opened.kept(filters);
    let chunks = evidence.chunks.iter().enumerate().filter(|(part, _)| kept.has(*part));
    let rows_in = |(_, chunk): (usize, &Chunk)| {
        let values = chunk.distinct_count.map_or(chunk.dictionary_bytes as f64 / value_bytes, |count| count as f64);
        Some(chunk.part.units as f64 / values).filter(|&rows| rows <= MAX_ROWS_IN_A_PART && values >= 1000.0)
    };
    chunks.map(rows_in).sum()
}
