//! Leaving out the row groups whose statistics show that no row passes a filter.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, UInt64Array, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, ScalarValue};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;

use super::bounds::bounds;
use super::file::{RowGroup, by_file};

pub(super) fn prune(groups: &mut Vec<RowGroup>, schema: &SchemaRef, filter: &Arc<dyn PhysicalExpr>) {
    let Some(predicate) = PruningPredicateBuilder::new().with_file_schema(Arc::clone(schema)).build(Arc::clone(filter))
    else {
        return;
    };
    let may_match = by_file(groups)
        .flat_map(|groups| predicate.prune(&OneFile { groups, schema }).unwrap_or_else(|_| vec![true; groups.len()]));
    let mut may_match = may_match.collect::<Vec<_>>().into_iter();
    groups.retain(|_| may_match.next().unwrap_or(true));
}

struct OneFile<'a> {
    groups: &'a [RowGroup],
    schema: &'a SchemaRef,
}

impl OneFile<'_> {
    fn bound(&self, column: &Column, side: usize) -> Option<ArrayRef> {
        let (index, field) = self.schema.column_with_name(&column.name)?;
        // NaNs are missing from the bounds, yet greater than every number in a comparison.
        if field.data_type().is_floating() {
            return Some(new_null_array(field.data_type(), self.groups.len()));
        }
        match self.groups[0].file.file.partition_value(self.schema, index) {
            Some(value) => value.to_array_of_size(self.groups.len()).ok(),
            None => bounds(self.groups, self.schema, index).map(|bounds| Arc::clone(&bounds[side])),
        }
    }
}

impl PruningStatistics for OneFile<'_> {
    fn min_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bound(column, 0)
    }

    fn max_values(&self, column: &Column) -> Option<ArrayRef> {
        self.bound(column, 1)
    }

    fn num_containers(&self) -> usize {
        self.groups.len()
    }

    fn null_counts(&self, column: &Column) -> Option<ArrayRef> {
        let index = self.schema.index_of(&column.name).ok()?;
        let nulls = self.groups.iter().map(|group| Some(group.rows() - group.non_null_rows(self.schema, index)?));
        Some(Arc::new(nulls.collect::<UInt64Array>()))
    }

    fn row_counts(&self) -> Option<ArrayRef> {
        Some(Arc::new(UInt64Array::from_iter_values(self.groups.iter().map(RowGroup::rows))))
    }

    fn contained(&self, _: &Column, _: &HashSet<ScalarValue>) -> Option<BooleanArray> {
        None
    }
}
