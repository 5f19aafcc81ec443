//! A 64-bit key for each value of an array.
//!
//! Values share a key when `COUNT(DISTINCT)` calls them equal, whatever their layout (`Utf8`,
//! `Utf8View`, a dictionary), the platform or the version. Values of up to 64 bits are their own
//! keys. Longer ones are hashed, and `d` of those collide with a chance of about `d² / 2^65`.

use std::ops::Range;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, BooleanArray, OffsetSizeTrait};
use datafusion::arrow::buffer::NullBuffer;
use datafusion::arrow::compute::{cast, take};
use datafusion::arrow::datatypes::{ArrowNativeType, DataType, i256};
use datafusion::arrow::error::ArrowError;
use xxhash_rust::xxh3::xxh3_64;

use super::span::KeyKind;
use super::vectors::combine_each;
use crate::error::{Error, Result, refuse};
use crate::random::{combine, mix};

/// The key of a null, where it counts as a value.
const NULL: u64 = 0x5bd1_e995_9e37_79b9;

impl KeyKind {
    pub fn of(data_type: &DataType) -> Self {
        match data_type {
            DataType::Dictionary(_, values) => Self::of(values),
            DataType::RunEndEncoded(_, values) => Self::of(values.data_type()),
            DataType::Interval(_) | DataType::Decimal256(..) => Self::Opaque,
            floats if floats.is_floating() => Self::Float,
            other if other.is_primitive() || *other == DataType::Boolean => Self::Integer,
            _ => Self::Opaque,
        }
    }
}

impl From<ArrowError> for Error {
    fn from(cause: ArrowError) -> Self {
        Self::new(cause.to_string())
    }
}

/// The keys of the non-null rows, in order.
pub(crate) fn non_null_keys(array: &dyn Array) -> Result<Vec<u64>> {
    let keys = keys(array)?;
    Ok(match array.logical_nulls().filter(|nulls| nulls.null_count() > 0) {
        Some(nulls) => nulls.valid_indices().map(|row| keys[row]).collect(),
        None => keys,
    })
}

/// A key for each row of `arrays` taken together, and which rows have no null in any. `None` means all.
pub(crate) fn joint_keys(arrays: &[ArrayRef]) -> Result<(Vec<u64>, Option<NullBuffer>)> {
    let Some((first, others)) = arrays.split_first() else { return Ok((Vec::new(), None)) };
    let (mut joint, mut valid) = (keys(first)?, first.logical_nulls());
    for array in others {
        combine_each(&mut joint, &keys(array)?);
        valid = NullBuffer::union(valid.as_ref(), array.logical_nulls().as_ref());
    }
    Ok((joint, valid))
}

/// A key for each of `rows` rows of `arrays` taken together, where null is a value like any other.
pub(crate) fn group_keys(arrays: &[ArrayRef], rows: usize) -> Result<Vec<u64>> {
    let mut joint = vec![0; rows];
    for array in arrays {
        let mut keys = keys(array)?;
        array
            .logical_nulls()
            .iter()
            .flatten()
            .zip(&mut keys)
            .filter(|(is_valid, _)| !is_valid)
            .for_each(|(_, key)| *key = NULL);
        combine_each(&mut joint, &keys);
    }
    Ok(joint)
}

/// The rows that are not null and that pass `filter`. `None` means all.
pub(super) fn counted_rows(values: &dyn Array, filter: Option<&BooleanArray>) -> Option<NullBuffer> {
    let passing = filter.map(|filter| {
        NullBuffer::new(filter.nulls().map_or_else(|| filter.values().clone(), |valid| valid.inner() & filter.values()))
    });
    NullBuffer::union(values.logical_nulls().as_ref(), passing.as_ref())
}

/// A key for every row. Those of null rows mean nothing.
pub(crate) fn keys(array: &dyn Array) -> Result<Vec<u64>> {
    let mut keys = signed_keys(array)?;
    // DataFusion equates -0.0 with 0.0, though not inside a list or a struct, and tells NaNs apart.
    if KeyKind::of(array.data_type()) == KeyKind::Float {
        keys.iter_mut().for_each(|key| *key = if *key << 1 == 0 { 0 } else { *key });
    }
    Ok(keys)
}

fn signed_keys(array: &dyn Array) -> Result<Vec<u64>> {
    use DataType::*;
    let wide = |value: i128| i64::try_from(value).map_or_else(|_| xxh3_64(&value.to_le_bytes()), |small| small as u64);
    // Widening would change some NaNs' bits.
    let widened =
        |value: f64, bits: u32| if value.is_nan() { f64::NAN.to_bits() | u64::from(bits) } else { value.to_bits() };
    Ok(match array.data_type() {
        Null => vec![0; array.len()],
        Boolean => array.as_boolean().values().iter().map(u64::from).collect(),
        UInt8 => natives::<u8>(array, u64::from),
        UInt16 => natives::<u16>(array, u64::from),
        UInt32 => natives::<u32>(array, u64::from),
        Float16 => natives(array, |bits: u16| widened(half::f16::from_bits(bits).to_f64(), bits.into())),
        Float32 => natives(array, |bits: u32| widened(f32::from_bits(bits).into(), bits)),
        Interval(_) => {
            let (data, width) = (array.to_data(), array.data_type().primitive_width().unwrap_or(1));
            data.buffers()[0][data.offset() * width..].chunks_exact(width).take(array.len()).map(xxh3_64).collect()
        }
        Utf8 => array.as_string::<i32>().iter().map(hash_text).collect(),
        LargeUtf8 => array.as_string::<i64>().iter().map(hash_text).collect(),
        Utf8View => array.as_string_view().iter().map(hash_text).collect(),
        Binary => array.as_binary::<i32>().iter().map(hash_bytes).collect(),
        LargeBinary => array.as_binary::<i64>().iter().map(hash_bytes).collect(),
        BinaryView => array.as_binary_view().iter().map(hash_bytes).collect(),
        FixedSizeBinary(_) => array.as_fixed_size_binary().iter().map(hash_bytes).collect(),
        Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            if dictionary.values().is_empty() || dictionary.values().len() > array.len() {
                return signed_keys(&take(dictionary.values(), dictionary.keys(), None)?);
            }
            let values = signed_keys(dictionary.values())?;
            dictionary.normalized_keys().into_iter().map(|index| values[index]).collect()
        }
        RunEndEncoded(_, values) => signed_keys(&cast(array, values.data_type())?)?,
        List(_) => lists(array.as_list::<i32>().values(), between(array.as_list::<i32>().offsets()))?,
        LargeList(_) => lists(array.as_list::<i64>().values(), between(array.as_list::<i64>().offsets()))?,
        ListView(_) => list_views::<i32>(array)?,
        LargeListView(_) => list_views::<i64>(array)?,
        FixedSizeList(_, size) => {
            let size = *size as usize;
            lists(
                array.as_fixed_size_list().values(),
                (0..array.len()).map(|row| row * size..(row + 1) * size).collect(),
            )?
        }
        Map(..) => lists(array.as_map().entries(), between(array.as_map().offsets()))?,
        Struct(_) => {
            let mut hashes = vec![0; array.len()];
            for field in array.as_struct().columns() {
                combine_each(&mut hashes, &member_keys(field)?);
            }
            hashes
        }
        Union(fields, _) => {
            let union = array.as_union();
            let mut members = vec![Vec::new(); 128];
            for (id, _) in fields.iter() {
                members[id as usize] = member_keys(union.child(id))?;
            }
            let key =
                |row| combine(union.type_id(row) as u64, members[union.type_id(row) as usize][union.value_offset(row)]);
            (0..array.len()).map(key).collect()
        }
        other => match other.primitive_width() {
            Some(1) => natives(array, |value: i8| value as u64),
            Some(2) => natives(array, |value: i16| value as u64),
            Some(4) => natives(array, |value: i32| value as u64),
            Some(8) => natives(array, |value: u64| value),
            Some(16) => natives(array, wide),
            Some(32) => natives(array, |value: i256| xxh3_64(&value.to_le_bytes())),
            _ => refuse!("cannot count values of the type {other}"),
        },
    })
}

/// Reads a primitive array's values as `T`, which must have their width.
fn natives<T: ArrowNativeType>(array: &dyn Array, key: impl Fn(T) -> u64) -> Vec<u64> {
    array.to_data().buffer::<T>(0)[..array.len()].iter().map(|&value| key(value)).collect()
}

fn hash_bytes(value: Option<&[u8]>) -> u64 {
    value.map_or(0, xxh3_64)
}

fn hash_text(value: Option<&str>) -> u64 {
    hash_bytes(value.map(str::as_bytes))
}

/// Keys for the members of a nested value, where null is a value like any other.
fn member_keys(array: &dyn Array) -> Result<Vec<u64>> {
    let (keys, nulls) = (signed_keys(array)?, array.logical_nulls());
    let is_null = |row| nulls.as_ref().is_some_and(|nulls| nulls.is_null(row));
    Ok(keys.into_iter().enumerate().map(|(row, key)| if is_null(row) { NULL } else { mix(key) }).collect())
}

fn between<O: OffsetSizeTrait>(offsets: &[O]) -> Vec<Range<usize>> {
    offsets.windows(2).map(|pair| pair[0].as_usize()..pair[1].as_usize()).collect()
}

fn list_views<O: OffsetSizeTrait>(array: &dyn Array) -> Result<Vec<u64>> {
    let views = array.as_list_view::<O>();
    let ranges = views
        .offsets()
        .iter()
        .zip(views.sizes())
        .map(|(start, size)| start.as_usize()..start.as_usize() + size.as_usize());
    lists(views.values(), ranges.collect())
}

fn lists(members: &dyn Array, ranges: Vec<Range<usize>>) -> Result<Vec<u64>> {
    // A slice of a list array still holds all of the members.
    let start = ranges.iter().map(|range| range.start).min().unwrap_or(0);
    let used: ArrayRef = members.slice(start, ranges.iter().map(|range| range.end).max().unwrap_or(0) - start);
    let keys = member_keys(&used)?;
    let hash = |range: Range<usize>| {
        keys[range.start - start..range.end - start].iter().fold(range.len() as u64, |hash, &key| combine(hash, key))
    };
    Ok(ranges.into_iter().map(hash).collect())
}

#[cfg(test)]
mod tests {
    use datafusion::arrow::array::StringArray;

    use super::*;

    #[test]
    fn a_string_has_one_key_in_every_layout() {
        let text = StringArray::from(vec![Some("ab"), None, Some("longer than twelve bytes"), Some("")]);
        let expected = non_null_keys(&text).unwrap();
        // XXH3's published hash of no bytes: keys must never change between releases.
        assert_eq!(expected[2], 0x2d06_8005_38d3_94c2);
        let dictionary = DataType::Dictionary(Box::new(DataType::Int8), Box::new(DataType::Utf8));
        for layout in [DataType::LargeUtf8, DataType::Utf8View, DataType::Binary, dictionary] {
            let array = cast(&text, &layout).unwrap();
            assert_eq!(non_null_keys(&array).unwrap(), expected, "{layout}");
            assert_eq!(non_null_keys(&array.slice(2, 1)).unwrap(), expected[1..2], "{layout}");
        }
    }
}
