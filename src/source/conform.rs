//! A file's column in its table's type.

use std::sync::Arc;

use datafusion::arrow::array::{
    Array, ArrayRef, AsArray, LargeListArray, LargeStringArray, MapArray, StructArray, make_array, new_null_array,
};
use datafusion::arrow::compute::cast_with_options;
use datafusion::arrow::datatypes::{
    DataType, Field, Float64Type, TimeUnit, TimestampMicrosecondType, TimestampNanosecondType,
};
use datafusion::common::Result;
use datafusion::common::format::DEFAULT_CAST_OPTIONS;
use datafusion::common::nested_struct::cast_column;

use super::locator::{has_lookalikes, member_in_any_case};

const MERGED: &str = "ndv.merged";

/// Marks a field whose type was chosen to hold the values of all files, and not declared.
pub(super) fn merged(field: Field) -> Field {
    field.with_metadata([(MERGED.to_string(), String::new())].into())
}

pub(super) fn is_merged(field: &Field) -> bool {
    field.metadata().contains_key(MERGED)
}

/// Whether values of the type `stored` may wrap around on their way into `field`. They stay distinct,
/// but lose their order.
pub(super) fn may_wrap(stored: &DataType, field: &Field) -> bool {
    let is_in_nanoseconds = |data_type: &DataType| matches!(data_type, DataType::Timestamp(TimeUnit::Nanosecond, _));
    is_merged(field) && is_in_nanoseconds(field.data_type()) && !is_in_nanoseconds(stored)
}

/// A declared type is cast to as a scan would.
pub(super) fn conform(array: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    match field.data_type() {
        same if same == array.data_type() => Ok(Arc::clone(array)),
        wider if is_merged(field) => widen(array, wider),
        declared => cast_column(array, declared, &DEFAULT_CAST_OPTIONS),
    }
}

/// `array` as the type `to`, whose nested fields are its own in their order but may have other names.
pub(super) fn renamed(array: ArrayRef, to: &DataType) -> Result<ArrayRef> {
    use DataType::*;
    let fields = match (array.data_type(), to) {
        (from, _) if from == to => return Ok(array),
        (Struct(own), Struct(fields)) if own.len() == fields.len() => &fields[..],
        (List(_), List(item)) | (LargeList(_), LargeList(item)) | (Map(..), Map(item, _)) => std::slice::from_ref(item),
        _ => return cast(&array, to),
    };
    let data = array.to_data();
    let children = data.child_data().iter().zip(fields);
    let children = children.map(|(child, field)| Ok(renamed(make_array(child.clone()), field.data_type())?.to_data()));
    let children = children.collect::<Result<_>>()?;
    Ok(make_array(data.into_builder().data_type(to.clone()).child_data(children).build()?))
}

pub(crate) fn item_type(list: &DataType) -> Option<&DataType> {
    use DataType::*;
    match list {
        List(item) | LargeList(item) | ListView(item) | LargeListView(item) | FixedSizeList(item, _) => {
            Some(item.data_type())
        }
        _ => None,
    }
}

fn cast(array: &dyn Array, to: &DataType) -> Result<ArrayRef> {
    Ok(cast_with_options(array, to, &DEFAULT_CAST_OPTIONS)?)
}

fn widen(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let is_bytes = |data_type: &DataType| data_type.is_string() || data_type.is_binary();
    Ok(match (array.data_type(), to) {
        (from, _) if from == to => Arc::clone(array),
        _ if array.logical_null_count() == array.len() => new_null_array(to, array.len()),
        (DataType::Dictionary(_, values), _) => widen(&cast(array, values)?, to)?,
        (DataType::Struct(_), DataType::Struct(fields)) => {
            let stored = array.as_struct();
            let find = |name: &str| match has_lookalikes(fields) {
                true => stored.fields().find(name),
                false => member_in_any_case(stored.fields(), name),
            };
            let members = fields.iter().map(|field| match find(field.name()) {
                Some((place, _)) => widen(stored.column(place), field.data_type()),
                None => Ok(new_null_array(field.data_type(), array.len())),
            });
            Arc::new(StructArray::try_new(fields.clone(), members.collect::<Result<_>>()?, array.nulls().cloned())?)
        }
        (DataType::Map(..), DataType::Map(entry, is_sorted)) => {
            let DataType::Struct(fields) = entry.data_type() else { return cast(array, to) };
            let map = array.as_map();
            let members =
                map.entries().columns().iter().zip(fields).map(|(member, field)| widen(member, field.data_type()));
            let entries = StructArray::try_new(fields.clone(), members.collect::<Result<_>>()?, None)?;
            Arc::new(MapArray::try_new(
                Arc::clone(entry),
                map.offsets().clone(),
                entries,
                map.nulls().cloned(),
                *is_sorted,
            )?)
        }
        (from, DataType::LargeList(item)) => {
            let lists = cast(array, &DataType::new_large_list(item_type(from).unwrap_or(from).clone(), true))?;
            let (_, offsets, items, nulls) = lists.as_list::<i64>().clone().into_parts();
            Arc::new(LargeListArray::try_new(Arc::clone(item), offsets, widen(&items, item.data_type())?, nulls)?)
        }
        (DataType::Timestamp(unit, Some(_)), _) => widen(&cast(array, &DataType::Timestamp(*unit, None))?, to)?,
        // Nanoseconds reach only from 1677 to 2262, and an INT96 beyond that wraps around. So must its equal.
        (
            DataType::Timestamp(..) | DataType::Date32 | DataType::Date64,
            DataType::Timestamp(TimeUnit::Nanosecond, None),
        ) => {
            let micros = cast(array, &DataType::Timestamp(TimeUnit::Microsecond, None))?;
            let micros = micros.as_primitive::<TimestampMicrosecondType>();
            Arc::new(micros.unary::<_, TimestampNanosecondType>(|micros| micros.wrapping_mul(1000)))
        }
        (DataType::FixedSizeBinary(16), _) if to.is_string() => {
            cast(&array.as_fixed_size_binary().iter().map(|id| id.map(uuid_text)).collect::<LargeStringArray>(), to)?
        }
        (DataType::FixedSizeBinary(_), DataType::BinaryView) => cast(&cast(array, &DataType::LargeBinary)?, to)?,
        (from, _) if is_bytes(to) && !is_bytes(from) => cast(&as_text(array)?, to)?,
        _ => cast(array, to)?,
    })
}

fn uuid_text(id: &[u8]) -> String {
    let digits = format!("{:032x}", id.iter().fold(0_u128, |number, &byte| number << 8 | u128::from(byte)));
    [0..8, 8..12, 12..16, 16..20, 20..32].map(|group| &digits[group]).join("-")
}

/// Text that is the same for equal values of different types: 1, 1.0 and 1.00, or a date and its midnight.
fn as_text(array: &ArrayRef) -> Result<LargeStringArray> {
    if array.data_type().is_floating() {
        let floats = cast(array, &DataType::Float64)?;
        // Adding 0 makes -0 into 0. Without a precision, a large whole number would be rounded.
        let text = |value: f64| if value.fract() == 0.0 { format!("{:.0}", value + 0.0) } else { value.to_string() };
        return Ok(floats.as_primitive::<Float64Type>().iter().map(|value| value.map(text)).collect());
    }
    let (texts, is_decimal) = (cast(array, &DataType::LargeUtf8)?, array.data_type().is_numeric());
    let trimmed = texts.as_string::<i64>().iter().map(|text| match text? {
        text if is_decimal && text.contains('.') => Some(text.trim_end_matches('0').trim_end_matches('.')),
        text => Some(text.trim_end_matches("T00:00:00")),
    });
    Ok(trimmed.collect())
}
