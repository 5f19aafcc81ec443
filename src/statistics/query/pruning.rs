//! The parts of a table that a query's own scan would read.
//!
//! The sampler tries a file's ranges against its rows before it trusts them. The query does not, so
//! the planner need not either.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, UInt64Array};
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, DFSchema, ScalarValue};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::utils::conjunction;
use datafusion::physical_expr::create_physical_expr;
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;

use crate::sampler::Kept;
use crate::source::Table;

/// The parts in which some row may pass `filters`.
pub(super) fn prune(table: &Table, filters: &[Expr]) -> Kept {
    let may_match = || {
        let filter = conjunction(filters.to_vec()).filter(|_| table.can_prune())?;
        let schema = DFSchema::try_from(Arc::clone(&table.schema)).ok()?;
        let filter = create_physical_expr(&filter, &schema, &ExecutionProps::new(), &Default::default()).ok()?;
        let predicate = PruningPredicateBuilder::new().with_file_schema(Arc::clone(&table.schema)).build(filter)?;
        predicate.prune(&Bounds(table)).ok()
    };
    may_match().map_or(Kept::ALL, Kept::of)
}

struct Bounds<'a>(&'a Table);

impl Bounds<'_> {
    fn bound(&self, column: &Column, side: usize) -> Option<ArrayRef> {
        Some(Arc::clone(&self.0.source.bounds(self.0.schema.index_of(&column.name).ok()?)?[side]))
    }
}

impl PruningStatistics for Bounds<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bound(column, 0)
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bound(column, 1)
    }

    fn num_containers(&self) -> usize {
        self.0.source.parts().len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        let evidence = self.0.source.evidence(self.0.schema.index_of(&column.name).ok()?)?;
        let nulls = evidence.chunks.iter().map(|chunk| chunk.part.units.checked_sub(chunk.non_null_rows?));
        Some(Arc::new(nulls.collect::<UInt64Array>()))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(Arc::new(UInt64Array::from_iter_values(self.0.source.parts().iter().map(|part| part.units))))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
