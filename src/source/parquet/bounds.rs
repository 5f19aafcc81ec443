//! The least and the greatest values that footers give.

use datafusion::arrow::array::{Array, ArrayRef, Scalar};
use datafusion::arrow::compute::kernels::cmp::{gt, lt};
use datafusion::arrow::compute::nullif;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;
use datafusion::parquet::basic::{ColumnOrder, SortOrder};

use super::chunk::Chunk;
use super::file::RowGroup;
use crate::profile::KeyKind;
use crate::source::conform::{conform, may_wrap};

/// Whether a chunk's bounds, if it has any, are in the order of `data_type`.
pub(super) fn has_usable_bounds(chunk: &Chunk, data_type: &DataType) -> bool {
    let Some(statistics) = chunk.metadata().statistics().filter(|found| found.min_bytes_opt().is_some()) else {
        return true;
    };
    // Old writers, who declare no order, compared bytes and unsigned numbers as if signed.
    let is_same_in_any_order = data_type.is_signed_integer()
        || data_type.is_temporal()
        || (!statistics.is_min_max_deprecated() && statistics.min_bytes_opt() == statistics.max_bytes_opt());
    let orders = chunk.group.file.metadata.file_metadata().column_orders();
    match orders.map_or(Some(&ColumnOrder::UNDEFINED), |orders| orders.get(chunk.leaf)) {
        _ if chunk.metadata().column_descr().sort_order() == SortOrder::UNDEFINED => false,
        Some(ColumnOrder::TYPE_DEFINED_ORDER(_)) => is_same_in_any_order || !statistics.is_min_max_deprecated(),
        Some(ColumnOrder::UNDEFINED) => is_same_in_any_order,
        _ => false,
    }
}

/// The minima and the maxima of `groups`, which are of one file, in the table's type. Both are null
/// where the minimum is the greater.
pub(super) fn bounds(groups: &[RowGroup], table: &Schema, column: usize) -> Option<[ArrayRef; 2]> {
    let file = &groups.first()?.file;
    let (field, leaf) = (file.stored(table, column)?.field, groups[0].only_leaf(table, column)?);
    let are_usable =
        groups.iter().all(|group| has_usable_bounds(&Chunk { group, leaf, has_siblings: false }, field.data_type()));
    // A cast between kinds, such as from a number to a string, need not keep the order.
    let keeps_order = |to: &DataType| {
        KeyKind::of(to) == KeyKind::of(field.data_type())
            && (*to == DataType::Boolean) == (*field.data_type() == DataType::Boolean)
    };
    if !are_usable || !keeps_order(table.field(column).data_type()) || may_wrap(field.data_type(), table.field(column))
    {
        return None;
    }
    let converter =
        StatisticsConverter::from_column_index(leaf, field, file.metadata.file_metadata().schema_descr()).ok()?;
    let metadata = || groups.iter().map(RowGroup::metadata);
    let [least, greatest] = [converter.row_group_mins(metadata()), converter.row_group_maxes(metadata())];
    let [least, greatest] = [least, greatest].map(|bound| conform(&bound.ok()?, table.field(column)).ok());
    let (least, greatest) = (least?, greatest?);
    let is_inverted = gt(&least, &greatest).ok()?;
    Some([nullif(&least, &is_inverted).ok()?, nullif(&greatest, &is_inverted).ok()?])
}

/// Whether one of `values` lies outside the range that the footer gives a column of `group`.
pub(super) fn lies_outside(values: &dyn Array, group: &RowGroup, table: &Schema, column: usize) -> bool {
    // NaNs are left out of a range, and its zeros have either sign.
    let is_float = KeyKind::of(values.data_type()) == KeyKind::Float;
    let Some([least, greatest]) = bounds(std::slice::from_ref(group), table, column).filter(|_| !is_float) else {
        return false;
    };
    let outside = [lt(&values, &Scalar::new(least)), gt(&values, &Scalar::new(greatest))];
    outside.iter().flatten().any(|outside| outside.true_count() > 0)
}
