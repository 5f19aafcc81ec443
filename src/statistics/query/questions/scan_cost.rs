//! What it costs to read some of a table's columns and filter them: for the query, and for a sample.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;

use super::columns::{VIEW_BYTES, fixed_width, width_by_type};
use crate::sampler::{RowChoice, RowsFor};
use crate::source::{Granule, Table};
use crate::statistics::query::effort::Effort;
use crate::statistics::query::question::Question;
use crate::statistics::query::sample::{Opened, counted_at_a_glance};

/// In the join planner's unit: decoding a value, decompressing a stored byte, and parsing a byte of text.
const VALUE: f64 = 0.25;
const STORED_BYTE: f64 = 0.2;
const TEXT_BYTE: f64 = 0.4;
/// Comparing two values, and calling a function on 32 bytes.
const OPERATOR: f64 = 0.1;
const FUNCTION: f64 = 8.0;
/// Counting a key, finding a block, and waiting for a store's reply.
const COUNT: f64 = 6.0;
const BLOCK: f64 = 20_000.0;
const REQUEST: f64 = 2e6;
/// A block of Parquet is decompressed in pages of about this many rows.
const PAGE_ROWS: f64 = 20_000.0;
/// The most that a glance spends on filters.
const MAX_GLANCE_FILTERING: f64 = 150_000.0;

#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Scan {
    pub columns: Vec<usize>,
    pub filters: Vec<Expr>,
}

#[derive(Debug)]
pub(crate) struct ScanCost {
    /// Those of the parts that the filters do not rule out.
    rows: f64,
    /// For each row.
    reading: f64,
    filtering: f64,
    /// For each block, beside its rows.
    seeking: f64,
    /// For one request, and the requests of a scan.
    waiting: f64,
    requests: f64,
    glance: RowChoice,
    thorough: RowChoice,
}

impl Question for Scan {
    type Answer = ScanCost;

    fn guess(&self, opened: &Opened) -> (Option<ScanCost>, Effort) {
        let table = &opened.table;
        let kept = opened.kept(&self.filters);
        let rows = kept.rows(table);
        let parts = table.source.parts().len().max(1) as f64;
        let size = table.source.size().filter(|size| size.rows > 0.0);
        let per_row = |total: u64| size.map_or(0.0, |size| total as f64 / size.rows);
        let columns = self.columns.len() as f64;
        let (reading, seeking) = match table.source.granule() {
            Granule::Row => (0.0, 100.0 * columns),
            Granule::Line => (TEXT_BYTE * per_row(size.map_or(0, |size| size.units)), BLOCK),
            Granule::Batch => (VALUE * table.schema.fields().len() as f64, BLOCK),
            Granule::Page => {
                let evidence = self.columns.iter().filter_map(|&column| table.source.evidence(column));
                let dictionaries: u64 = evidence
                    .map(|evidence| evidence.chunks.iter().map(|chunk| chunk.dictionary_bytes).sum::<u64>())
                    .sum();
                let bytes = per_row(table.bytes_of(&self.columns));
                let around_a_block = bytes * PAGE_ROWS.min(opened.rows / parts) + dictionaries as f64 / parts;
                (VALUE * columns + STORED_BYTE * bytes, BLOCK * columns + STORED_BYTE * around_a_block)
            }
        };
        let choice = |effort: Effort| {
            ScanCost::rows_for(opened, &self.filters, effort, true, !self.filters.is_empty()).choice(table, rows)
        };
        let cost = ScanCost {
            rows,
            reading,
            filtering: filtering(opened, &self.filters),
            seeking,
            waiting: if table.source.is_remote() { REQUEST } else { 0.0 },
            requests: (parts * rows / opened.rows.max(1.0)).max(1.0),
            glance: choice(Effort::Glance),
            thorough: choice(Effort::Thorough),
        };
        (Some(cost), Effort::Thorough)
    }
}

impl ScanCost {
    /// What counting a key takes for each row, beside the row.
    pub const COUNTING_BYTES: f64 = 48.0;

    pub fn of_scan(&self) -> f64 {
        self.rows * (self.reading + self.filtering) + self.requests * self.waiting
    }

    /// With `keys` columns to count in the rows that pass.
    pub fn of_sample(&self, effort: Effort, keys: usize) -> f64 {
        let choice = if effort == Effort::Glance { self.glance } else { self.thorough };
        let rows = choice.rows(self.rows);
        let counted = if effort == Effort::Glance { rows.min(counted_at_a_glance(self.rows)) } else { rows };
        let finding = match choice {
            RowChoice::All => self.waiting,
            // A page is found by one request, and fetched by another.
            RowChoice::Blocks { count, .. } => count as f64 * self.seeking + 3.0 * self.waiting,
        };
        // The sampler reads its own rows for a thorough NDV.
        let readings = if effort == Effort::Glance { 1.0 } else { 2.0 };
        readings * (finding + rows * self.reading) + rows * self.filtering + counted * COUNT * keys as f64
    }

    pub(in crate::statistics::query) fn rows_for(
        opened: &Opened,
        filters: &[Expr],
        effort: Effort,
        is_for_keys: bool,
        is_filtered: bool,
    ) -> RowsFor {
        match effort {
            Effort::Thorough if is_for_keys => RowsFor::Keys { whole_rows: opened.planning.sample_rows },
            Effort::Thorough => RowsFor::Filters,
            // A filter can pick rows that a few blocks would miss. Without one, the rows are thinned anyway.
            _ if !is_filtered => RowsFor::Glance { max_rows: 2 * counted_at_a_glance(opened.rows) as u64 },
            _ => RowsFor::Glance { max_rows: (MAX_GLANCE_FILTERING / filtering(opened, filters)).max(1024.0) as u64 },
        }
    }

    /// About what a row of `columns` takes in memory.
    pub fn row_bytes(table: &Table, columns: &[usize]) -> f64 {
        let width = |&column: &usize| {
            let data_type = table.schema.field(column).data_type();
            let stated = || Some(VIEW_BYTES + table.source.evidence(column)?.value_bytes()?);
            fixed_width(data_type).or_else(stated).unwrap_or_else(|| width_by_type(data_type))
        };
        columns.iter().map(width).sum()
    }
}

/// The cost of running `filters` on a row.
fn filtering(opened: &Opened, filters: &[Expr]) -> f64 {
    let mut cost = 0.0;
    for filter in filters {
        let length = ScanCost::row_bytes(&opened.table, &opened.columns_of([filter]));
        let add = |node: &Expr| {
            cost += match node {
                Expr::Column(_) | Expr::Literal(..) => 0.0,
                Expr::ScalarFunction(_) | Expr::SimilarTo(_) => FUNCTION * (length / 32.0).max(1.0),
                Expr::Like(_) => FUNCTION / 4.0 * (length / 32.0).max(1.0),
                Expr::Cast(cast) if cast.field.data_type().is_string() => FUNCTION / 2.0,
                Expr::InList(_) => 10.0 * OPERATOR,
                _ => OPERATOR,
            };
            Ok(TreeNodeRecursion::Continue)
        };
        filter.apply(add).ok();
    }
    cost
}
