//! What the footers alone say of a column: its rows, its nulls, its bytes and its range.

use datafusion::arrow::array::{Array, new_null_array};
use datafusion::arrow::compute::{cast, concat, rank};
use datafusion::arrow::datatypes::{DataType, Schema};

use super::bounds::bounds;
use super::chunk::chunks;
use super::dictionaries::{is_categorical, value_set_bytes};
use super::file::{RowGroup, by_file};
use crate::profile::{KeyKind, non_null_keys};
use crate::source::evidence::{Chunk, Evidence, Part};

pub(super) fn part(group: &RowGroup) -> Part {
    Part { units: group.rows(), file: group.file.number, weight: group.file.weight }
}

pub(super) fn evidence(groups: &[RowGroup], schema: &Schema, column: usize, has_all_footers: bool) -> Evidence {
    let describe = |group: &RowGroup| {
        let leaves = || chunks(group, schema, column);
        Chunk {
            part: part(group),
            non_null_rows: group.non_null_rows(schema, column),
            bytes: leaves().fold(0, |sum, leaf| sum.saturating_add(leaf.metadata().compressed_size().max(0) as u64)),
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

/// See [`Source::ranges`](crate::source::Source::ranges).
pub(super) fn ranked_ranges(groups: &[RowGroup], schema: &Schema, column: usize) -> Option<Vec<Option<[u32; 2]>>> {
    let data_type = schema.field(column).data_type();
    let of_file = |groups: &[RowGroup]| {
        bounds(groups, schema, column).unwrap_or_else(|| [0, 1].map(|_| new_null_array(data_type, groups.len())))
    };
    let files = Vec::from_iter(by_file(groups).map(of_file));
    let sides = Vec::from_iter([0, 1].iter().flat_map(|&side| files.iter().map(move |file| file[side].as_ref())));
    let ends = match data_type {
        DataType::Dictionary(_, values) => cast(&concat(&sides).ok()?, values).ok()?,
        _ => concat(&sides).ok()?,
    };
    let ranks = rank(&ends, None).ok()?;
    let range = |group: usize| {
        let places = [group, groups.len() + group];
        places.iter().all(|&place| ends.is_valid(place)).then(|| places.map(|place| ranks[place]))
    };
    Some((0..groups.len()).map(range).collect())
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
