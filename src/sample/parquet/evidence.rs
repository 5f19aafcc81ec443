//! What the footers alone say of a column: its rows, its nulls and its range.

use datafusion::arrow::array::{Array, ArrayRef};
use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::parquet::arrow::arrow_reader::statistics::StatisticsConverter;

use super::{ParquetTable, RowGroup};
use crate::profile::{KeyKind, non_null_keys};
use crate::sample::schemas::conform;

impl RowGroup {
    /// The leaf of a column that is not nested, if the file has it.
    pub(super) fn only_leaf(&self, table: &Schema, column: usize) -> Option<usize> {
        let stored = self.file.stored(table, column)?;
        (!self.file.schema.field(stored.field).data_type().is_nested()).then_some(stored.leaves.start)
    }

    /// `None` where the footer does not say.
    pub(super) fn non_null_rows(&self, table: &Schema, column: usize) -> Option<u64> {
        if let Some(value) = self.file.file.partition_value(table, column) {
            return Some(if value.is_null() { 0 } else { self.rows() });
        }
        if self.file.stored(table, column).is_none() {
            return Some(0);
        }
        let chunk = self.metadata().column(self.only_leaf(table, column)?);
        if chunk.column_descr().max_def_level() == 0 {
            return Some(self.rows());
        }
        self.rows().checked_sub(chunk.statistics()?.null_count_opt()?)
    }
}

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

pub(super) fn by_file(groups: &[RowGroup]) -> impl Iterator<Item = &[RowGroup]> {
    groups.chunk_by(|a, b| std::sync::Arc::ptr_eq(&a.file, &b.file))
}

impl ParquetTable {
    pub fn has_all_footers(&self) -> bool {
        self.has_all_footers
    }

    /// An estimate, if the footers are a sample.
    pub fn rows(&self) -> f64 {
        self.groups.iter().map(|group| group.rows() as f64 * group.file.weight).sum()
    }

    pub fn mean_group_rows(&self) -> f64 {
        self.starts[self.groups.len()] as f64 / self.groups.len().max(1) as f64
    }

    pub fn non_null_rows(&self, column: usize) -> Option<f64> {
        self.groups
            .iter()
            .map(|group| Some(group.non_null_rows(&self.schema, column)? as f64 * group.file.weight))
            .sum()
    }

    /// The share of non-null rows in the row groups that have any.
    pub fn density(&self, column: usize) -> f64 {
        let weights = self.weights(Some(column));
        let occupied = weights.iter().zip(&self.groups).filter(|(weight, _)| weight.1 > 0.0);
        let (non_null, rows) = occupied.fold((0.0, 0.0), |sums, (weight, group)| {
            (sums.0 + weight.1, sums.1 + weight.0 as f64 * group.file.weight)
        });
        if rows > 0.0 { non_null / rows } else { 1.0 }
    }

    /// Each row group's rows, and its weight: its non-null rows in `column` if all are known.
    pub fn weights(&self, column: Option<usize>) -> Vec<(u64, f64)> {
        let column = column.filter(|&column| self.non_null_rows(column).is_some());
        let counted = |group: &RowGroup| {
            column.and_then(|column| group.non_null_rows(&self.schema, column)).unwrap_or(group.rows())
        };
        self.groups.iter().map(|group| (group.rows(), counted(group) as f64 * group.file.weight)).collect()
    }

    /// Of `columns`, the one with the most bytes.
    pub fn heaviest(&self, columns: &[usize]) -> Option<usize> {
        let bytes = |&column: &usize| {
            (0..self.groups.len().min(16))
                .flat_map(|group| self.chunks(group, column))
                .map(|chunk| i128::from(chunk.metadata().compressed_size()))
                .sum::<i128>()
        };
        columns.iter().copied().max_by_key(bytes)
    }

    /// `None` if no file stores the column.
    pub fn value_bytes(&self, column: usize) -> Option<f64> {
        let chunks = (0..self.groups.len()).flat_map(|group| self.chunks(group, column));
        let bytes = chunks.map(|chunk| chunk.decoded_bytes()).reduce(|a, b| a + b)?;
        Some(bytes / self.starts[self.groups.len()].max(1) as f64)
    }

    /// The least and greatest key of an integer, date or decimal column, if every footer gives them.
    pub fn key_range(&self, column: usize) -> Option<(i64, i64)> {
        *self.key_ranges.lock().entry(column).or_insert_with(|| self.find_key_range(column))
    }

    fn find_key_range(&self, column: usize) -> Option<(i64, i64)> {
        if !self.has_all_footers || KeyKind::of(self.schema.field(column).data_type()) != KeyKind::Integer {
            return None;
        }
        let occupied: Vec<_> =
            self.groups.iter().filter(|group| group.non_null_rows(&self.schema, column) != Some(0)).cloned().collect();
        let mut range: Option<(i64, i64)> = None;
        for groups in by_file(&occupied) {
            let [least, greatest] = bounds(groups, &self.schema, column)?
                .map(|array| non_null_keys(&array).ok().filter(|_| array.logical_null_count() == 0));
            for (least, greatest) in
                least?.into_iter().zip(greatest?).map(|(least, greatest)| (least as i64, greatest as i64))
            {
                // Keys wrap for the largest unsigned numbers, and are hashes for the longest decimals.
                if least > greatest || least.unsigned_abs().max(greatest.unsigned_abs()) > 1 << 52 {
                    return None;
                }
                range = Some(range.map_or((least, greatest), |range| (range.0.min(least), range.1.max(greatest))));
            }
        }
        range
    }
}
