//! What the footers alone say of a column: its rows, its nulls, its bytes and its range.

use datafusion::arrow::array::{Array, ArrayRef, new_null_array};
use datafusion::arrow::datatypes::Schema;

use super::bounds::bounds;
use super::chunk::chunks;
use super::dictionaries::{is_categorical, value_set_bytes};
use super::file::{RowGroup, by_file};
use crate::profile::{KeyKind, non_null_keys};
use crate::source::evidence::{Chunk, Evidence, Part, joined_bounds};

pub(super) fn part(group: &RowGroup) -> Part {
    Part { units: group.rows(), file: group.file.number, weight: group.file.weight }
}

pub(super) fn evidence(groups: &[RowGroup], schema: &Schema, column: usize, has_all_footers: bool) -> Evidence {
    let describe = |group: &RowGroup| {
        let leaves: Vec<_> = chunks(group, schema, column).collect();
        let leaves = || leaves.iter();
        Chunk {
            part: part(group),
            non_null_rows: group.non_null_rows(schema, column),
            bytes: leaves().fold(0, |sum, leaf| sum.saturating_add(leaf.metadata().compressed_size().max(0) as u64)),
            dictionary_bytes: leaves()
                .filter_map(|leaf| leaf.dictionary_bytes())
                .fold(0, |sum, page| sum.saturating_add(page.end - page.start)),
            decoded_bytes: leaves().map(|leaf| leaf.decoded_bytes()).reduce(|a, b| a + b),
            value_set_bytes: value_set_bytes(group, schema, column),
            distinct_count: leaves()
                .next()
                .filter(|leaf| leaf.is_flat() && group.only_leaf(schema, column).is_some())
                .and_then(|leaf| leaf.distinct_count()),
            is_categorical: is_categorical(&group.file, schema, column),
        }
    };
    Evidence {
        chunks: groups.iter().map(describe).collect(),
        key_range: has_all_footers.then(|| key_range(groups, schema, column)).flatten(),
    }
}

/// See [`Source::bounds`](crate::source::Source::bounds).
pub(super) fn all_bounds(groups: &[RowGroup], schema: &Schema, column: usize) -> Option<[ArrayRef; 2]> {
    let data_type = schema.field(column).data_type();
    let of_file = |groups: &[RowGroup]| {
        bounds(groups, schema, column).unwrap_or_else(|| [0, 1].map(|_| new_null_array(data_type, groups.len())))
    };
    joined_bounds(&Vec::from_iter(by_file(groups).map(of_file)))
}

fn key_range(groups: &[RowGroup], schema: &Schema, column: usize) -> Option<(i64, i64)> {
    if KeyKind::of(schema.field(column).data_type()) != KeyKind::Integer {
        return None;
    }
    let occupied: Vec<_> =
        groups.iter().filter(|group| group.non_null_rows(schema, column) != Some(0)).cloned().collect();
    let mut range: Option<(i64, i64)> = None;
    for groups in by_file(&occupied) {
        let [least, greatest] = bounds(groups, schema, column)?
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
