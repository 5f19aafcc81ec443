//! Leaving out the row groups whose statistics show that no row passes a filter.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, BooleanArray, UInt64Array, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::pruning::PruningStatistics;
use datafusion::common::{Column, Result, ScalarValue};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_optimizer::pruning::PruningPredicateBuilder;
use futures::future::try_join_all;

use super::bounds::{bounds, lies_outside};
use super::file::{RowGroup, by_file};
use super::reader::{GroupReader, is_in_the_bytes};
use crate::profile::KeyKind;
use crate::source::Alignment;

/// The rows of a row group that are held against its ranges.
const PROBED_ROWS: u64 = 8192;

/// Some writers store ranges that do not hold their values. So before row groups are left out, a
/// few are tried, and the ranges of a column that fails are not used.
pub(super) async fn prune(
    groups: &mut Vec<RowGroup>,
    reader: &GroupReader,
    filter: &Arc<dyn PhysicalExpr>,
) -> Result<()> {
    let schema = &reader.schema;
    let Some(predicate) = PruningPredicateBuilder::new().with_file_schema(Arc::clone(schema)).build(Arc::clone(filter))
    else {
        return Ok(());
    };
    let may_match = |distrusted: &[usize]| -> Vec<bool> {
        let of_file = |groups: &[RowGroup]| {
            predicate.prune(&OneFile { groups, schema, distrusted }).unwrap_or_else(|_| vec![true; groups.len()])
        };
        by_file(groups).flat_map(of_file).collect()
    };
    let mut kept = may_match(&[]);
    if let Some(first_pruned) = kept.iter().position(|kept| !kept) {
        let tried = [Some(first_pruned), kept.iter().rposition(|kept| !kept), kept.iter().position(|&kept| kept)];
        let tried = BTreeSet::from_iter(tried.into_iter().flatten());
        let columns = BTreeSet::from_iter(collect_columns(filter).iter().map(|column| column.index()));
        let probes = tried.iter().flat_map(|&group| columns.iter().map(move |&column| (group, column)));
        let probes: Vec<_> = probes.map(|(group, column)| contradicted(reader, &groups[group], column)).collect();
        let distrusted = Vec::from_iter(try_join_all(probes).await?.into_iter().flatten());
        if !distrusted.is_empty() {
            kept = may_match(&distrusted);
        }
    }
    let mut kept = kept.into_iter();
    groups.retain(|_| kept.next().unwrap_or(true));
    Ok(())
}

/// `column`, if the first rows of `group` lie outside its range.
async fn contradicted(reader: &GroupReader, group: &RowGroup, column: usize) -> Result<Option<usize>> {
    if bounds(std::slice::from_ref(group), &reader.schema, column).is_none() {
        return Ok(None);
    }
    let alignment = Alignment::NearbyPages { lead: column, most_rows: PROBED_ROWS };
    match reader.read(group, 0..1, &[column], alignment).await {
        Ok(rows) => Ok(lies_outside(rows.column(0), group, &reader.schema, column).then_some(column)),
        // A scan would not have opened this row group, and so would not have failed.
        Err(error) if is_in_the_bytes(&error) => Ok(None),
        Err(error) => Err(error),
    }
}

struct OneFile<'a> {
    groups: &'a [RowGroup],
    schema: &'a SchemaRef,
    distrusted: &'a [usize],
}

impl OneFile<'_> {
    fn bound(&self, column: &Column, side: usize) -> Option<ArrayRef> {
        let (index, field) = self.schema.column_with_name(&column.name)?;
        // NaNs are missing from the bounds, yet greater than every number in a comparison.
        if KeyKind::of(field.data_type()) == KeyKind::Float || self.distrusted.contains(&index) {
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
