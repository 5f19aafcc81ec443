//! One schema for files that each have their own. No two values become one on the way.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef, TimeUnit};
use datafusion::common::{Result, exec_err};

use super::conform::{item_type, merged};
use super::store::DataFile;

/// The columns of one file. One that holds only nulls has the type `Null`, which fits any other.
pub(super) struct FileSchema {
    name: String,
    columns: Vec<(String, DataType)>,
}

impl FileSchema {
    /// `is_all_null` is asked for each field of `stored`, by its number.
    pub fn new(name: String, file: &DataFile, stored: &Schema, is_all_null: impl Fn(usize) -> bool) -> Self {
        let stored = stored.fields().iter().enumerate().map(|(index, field)| {
            (field.name().clone(), if is_all_null(index) { DataType::Null } else { field.data_type().clone() })
        });
        let from_path = file.partition_values.iter().map(|(name, value)| (name.clone(), value.data_type()));
        Self { name, columns: stored.chain(from_path).collect() }
    }
}

/// Every column that any of `files` has, in a type that holds all their values, with the
/// `folder_keys` last. Also returns a note for each column that has to be compared as text.
pub(super) fn merged_schema(files: &[FileSchema], folder_keys: &[String]) -> Result<(SchemaRef, Vec<String>)> {
    // Each column's types, with the first file that has each.
    let (mut columns, mut places) = (Vec::<(&str, Vec<(&DataType, &str)>)>::new(), HashMap::new());
    let all = || files.iter().flat_map(|file| file.columns.iter().map(move |column| (column, file.name.as_str())));
    let is_key = |name: &String| folder_keys.contains(name);
    for ((name, data_type), file) in all().filter(|of| !is_key(&of.0.0)).chain(all().filter(|of| is_key(&of.0.0))) {
        let place = *places.entry(name).or_insert(columns.len());
        if place == columns.len() {
            columns.push((name, Vec::new()));
        }
        if columns[place].1.iter().all(|known| known.0 != data_type) {
            columns[place].1.push((data_type, file));
        }
    }
    let (mut fields, mut notes) = (Vec::new(), Vec::new());
    for (name, types) in columns {
        let mut common = DataType::Null;
        for &(data_type, file) in &types {
            let Some(wider) = common_type(&common, data_type) else {
                let (other_type, other) =
                    types.iter().find(|other| common_type(other.0, data_type).is_none()).unwrap_or(&types[0]);
                return exec_err!("the column {name} is {other_type} in {other}, but {data_type} in {file}");
            };
            if is_bytes(&wider)
                && common != DataType::Null
                && !(is_bytes(&common) && is_bytes(data_type))
                && *data_type != DataType::Null
                && !folder_keys.iter().any(|key| key == name)
                && let Some((other_type, other)) = types.iter().find(|other| *other.0 != DataType::Null)
            {
                notes.push(format!(
                    "the column {name} is {other_type} in {other}, but {data_type} in {file}, so it is compared as text"
                ));
            }
            common = wider;
        }
        fields.push(merged(Field::new(name, common, true)));
    }
    Ok((Arc::new(Schema::new(fields)), notes))
}

fn is_bytes(data_type: &DataType) -> bool {
    match data_type {
        DataType::Dictionary(_, values) => is_bytes(values),
        plain => plain.is_string() || plain.is_binary(),
    }
}

/// A type that tells apart all the values of both. For single values, text always does.
fn common_type(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (Null, other) | (other, Null) => other.clone(),
        (Dictionary(_, values), other) | (other, Dictionary(_, values)) => common_type(values, other)?,
        (Struct(a), Struct(b)) => Struct(common_fields(a, b)?),
        (Map(a, _), Map(b, _)) => {
            let (Struct(a), Struct(b)) = (a.data_type(), b.data_type()) else { return None };
            let member = |at: usize, name| {
                Some(Field::new(name, common_type(a.get(at)?.data_type(), b.get(at)?.data_type())?, at == 1))
            };
            Map(Arc::new(Field::new_struct("entries", vec![member(0, "key")?, member(1, "value")?], false)), false)
        }
        _ if a.is_nested() || b.is_nested() => {
            DataType::new_large_list(common_type(item_type(a)?, item_type(b)?)?, true)
        }
        _ if a.is_binary() || b.is_binary() => LargeBinary,
        _ => common_number(a, b).or_else(|| common_time(a, b)).unwrap_or(LargeUtf8),
    })
}

fn common_fields(a: &Fields, b: &Fields) -> Option<Fields> {
    let names = a.iter().chain(b.iter().filter(|field| a.find(field.name()).is_none())).map(|field| field.name());
    let field = |name: &String| {
        let [a, b] = [a, b].map(|fields| fields.find(name).map_or(&DataType::Null, |found| found.1.data_type()));
        Some(Field::new(name, common_type(a, b)?, true))
    };
    names.map(field).collect()
}

fn common_number(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    let fits_a_float =
        |number: &DataType| number.is_floating() || (number.is_integer() && number.primitive_width() <= Some(4));
    // The digits before and after the point.
    let digits = |number: &DataType| match *number {
        Decimal32(all, after) | Decimal64(all, after) | Decimal128(all, after) | Decimal256(all, after) => {
            Some((i16::from(all) - i16::from(after), after.max(0)))
        }
        _ => number.is_integer().then_some((20, 0)),
    };
    match (a, b) {
        _ if a.is_floating() || b.is_floating() => (fits_a_float(a) && fits_a_float(b)).then_some(Float64),
        _ if a.is_unsigned_integer() && b.is_unsigned_integer() => Some(UInt64),
        _ if [a, b].iter().all(|number| number.is_integer() && **number != UInt64) => Some(Int64),
        _ => {
            let (a, b) = (digits(a)?, digits(b)?);
            let after = a.1.max(b.1);
            let all = a.0.max(b.0) + i16::from(after);
            (all <= 38).then_some(Decimal128(all as u8, after))
        }
    }
}

fn common_time(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType::*;
    let unit = |time: &DataType| match time {
        Timestamp(unit, _) => Some(*unit),
        Date32 | Date64 => Some(TimeUnit::Millisecond),
        _ => None,
    };
    match (a, b) {
        (Date32 | Date64, Date32 | Date64) => Some(Date64),
        (Time32(_) | Time64(_), Time32(_) | Time64(_)) => Some(Time64(TimeUnit::Nanosecond)),
        _ => {
            let (a, b) = (unit(a)?, unit(b)?);
            // Nanoseconds reach only from 1677 to 2262. A zone says how to show an instant, not which it is.
            (a == b || a.max(b) < TimeUnit::Nanosecond).then_some(Timestamp(a.max(b), None))
        }
    }
}
