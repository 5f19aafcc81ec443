//! The least and the greatest values that footers give.

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;

use super::file::RowGroup;
use crate::profile::KeyKind;
use crate::source::schemas::conform;

/// The minima and the maxima of `groups`, which are of one file, in the table's type.
pub(super) fn bounds(groups: &[RowGroup], table: &Schema, column: usize) -> Option<[ArrayRef; 2]> {
    let file = &groups.first()?.file;
    let (field, leaf) = (file.schema.field(file.stored(table, column)?.field), groups[0].only_leaf(table, column)?);
    // Old writers ordered bytes and unsigned numbers as if signed.
    let misordered = |group: &RowGroup| {
        group
            .metadata()
            .column(leaf)
            .statistics()
            .is_some_and(|statistics| statistics.is_min_max_deprecated() && statistics.min_bytes_opt().is_some())
    };
    let signed = field.data_type().is_signed_integer() || field.data_type().is_temporal();
    // A cast between kinds, such as from a number to a string, need not keep the order.
    let keeps_order = |to: &DataType| KeyKind::of(to) == KeyKind::of(field.data_type());
    if (!signed && groups.iter().any(misordered)) || !keeps_order(table.field(column).data_type()) {
        return None;
    }
    let converter =
        StatisticsConverter::from_column_index(leaf, field, file.metadata.file_metadata().schema_descr()).ok()?;
    let metadata = || groups.iter().map(RowGroup::metadata);
    let [least, greatest] = [converter.row_group_mins(metadata()), converter.row_group_maxes(metadata())];
    Some([conform(&least.ok()?, table.field(column)).ok()?, conform(&greatest.ok()?, table.field(column)).ok()?])
}
