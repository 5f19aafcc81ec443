//! One schema for files that each have their own. No two values become one on the way.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef, TimeUnit};
use datafusion::common::{Result, exec_err};

use super::conform::{item_type, may_wrap, merged};
use super::locator::{also_spelled, has_lookalikes, member_in_any_case, with_distinct_names};
use super::names::Spellings;
use super::store::DataFile;

/// The columns of one file. One that holds only nulls has the type `Null`, which fits any other.
pub(super) struct FileSchema {
    name: String,
    columns: Vec<(String, DataType)>,
    /// A name that it has twice, and what the second column is called instead.
    renamed: Option<(String, String)>,
}

impl FileSchema {
    /// `type_of` is asked for each field of `stored`, by its number.
    pub fn new(name: String, file: &DataFile, stored: &SchemaRef, type_of: impl Fn(usize) -> DataType) -> Self {
        let distinct = with_distinct_names(stored);
        let names = || distinct.fields().iter().map(|field| field.name().clone());
        let renamed =
            stored.fields().iter().map(|field| field.name().clone()).zip(names()).find(|(old, new)| old != new);
        let stored = names().enumerate().map(|(index, name)| (name, type_of(index)));
        let from_path = file.partition_values.iter().map(|(name, value)| (name.clone(), value.data_type()));
        Self { name, columns: stored.chain(from_path).collect(), renamed }
    }
}

/// Each of a column's types, with the first file that has it.
type Types<'a> = Vec<(&'a DataType, &'a str)>;

/// Every column that any of `files` has, in a type that holds all their values, with the
/// `folder_keys` last. The values of the columns `shown` are printed, and the others' only counted.
/// Also returns a note for each column that was renamed, or has to be compared as text.
pub(super) fn merged_schema(
    files: &[FileSchema],
    folder_keys: &[String],
    shown: &[String],
) -> Result<(SchemaRef, Vec<String>)> {
    let is_key = |name: &str| folder_keys.iter().any(|key| key == name);
    let spellings = Spellings::of(
        files.iter().map(|file| file.columns.iter().map(|of| of.0.as_str()).filter(|name| !is_key(name))),
    );
    let mut columns = Vec::<(&str, Types)>::new();
    let mut places = HashMap::new();
    let all = || files.iter().flat_map(|file| file.columns.iter().map(move |column| (column, file.name.as_str())));
    for ((name, data_type), file) in all().filter(|of| !is_key(&of.0.0)).chain(all().filter(|of| is_key(&of.0.0))) {
        let name = spellings.usual(name);
        let place = *places.entry(name).or_insert(columns.len());
        if place == columns.len() {
            columns.push((name, Vec::new()));
        }
        if columns[place].1.iter().all(|known| known.0 != data_type) {
            columns[place].1.push((data_type, file));
        }
    }
    let mut fields = Vec::new();
    let mut notes = spellings.notes();
    notes.extend(files.iter().find_map(|file| {
        let (old, new) = file.renamed.as_ref()?;
        Some(format!("{} has several columns called {old}; the second is listed as {new}", file.name))
    }));
    for (name, types) in columns {
        let (mut common, note) = column_type(name, &types)?;
        notes.extend(note.filter(|_| !is_key(name)));
        let field = merged(Field::new(name, common.clone(), true));
        if shown.iter().any(|key| key == name) && types.iter().any(|of| !of.0.is_null() && may_wrap(of.0, &field)) {
            common = DataType::LargeUtf8;
        }
        fields.push(also_spelled(field.with_data_type(common), &spellings.others(name)));
    }
    Ok((Arc::new(Schema::new(fields)), notes))
}

/// The type that holds all of `types`, and a note if that is text although some of them are not.
fn column_type(name: &str, types: &Types) -> Result<(DataType, Option<String>)> {
    let mut common = DataType::Null;
    let mut note = None;
    for &(data_type, file) in types {
        let Some(wider) = common_type(&common, data_type) else {
            let (other_type, other) =
                types.iter().find(|other| common_type(other.0, data_type).is_none()).unwrap_or(&types[0]);
            return exec_err!("the column {name} is {other_type} in {other}, but {data_type} in {file}");
        };
        let has_uuids = are_uuids_and_text(&common, data_type);
        if is_bytes(&wider)
            && !common.is_null()
            && !data_type.is_null()
            && (has_uuids || !(is_bytes(&common) && is_bytes(data_type)))
            && let Some((other_type, other)) = types.iter().find(|other| !other.0.is_null())
        {
            let form = if has_uuids { "UUIDs in lower case with hyphens" } else { "text" };
            note = Some(format!(
                "the column {name} is {other_type} in {other}, but {data_type} in {file}, so it is compared as {form}"
            ));
        }
        common = wider;
    }
    Ok((common, note))
}

fn are_uuids_and_text(a: &DataType, b: &DataType) -> bool {
    let is_text = |data_type: &DataType| match data_type {
        DataType::Dictionary(_, values) => values.is_string(),
        plain => plain.is_string(),
    };
    [(a, b), (b, a)].iter().any(|(ids, text)| **ids == DataType::FixedSizeBinary(16) && is_text(text))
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
        _ if are_uuids_and_text(a, b) => LargeUtf8,
        _ if a.is_binary() || b.is_binary() => LargeBinary,
        _ => common_number(a, b).or_else(|| common_time(a, b)).unwrap_or(LargeUtf8),
    })
}

fn common_fields(a: &Fields, b: &Fields) -> Option<Fields> {
    let is_exact = has_lookalikes(a) || has_lookalikes(b);
    let type_in = |fields: &Fields, name: &str| {
        let found = if is_exact { fields.find(name) } else { member_in_any_case(fields, name) };
        found.map(|(_, field)| field.data_type().clone())
    };
    let names = a.iter().chain(b.iter().filter(|field| type_in(a, field.name()).is_none())).map(|field| field.name());
    let field = |name: &String| {
        let [a, b] = [a, b].map(|fields| type_in(fields, name).unwrap_or(DataType::Null));
        Some(Field::new(name, common_type(&a, &b)?, true))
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
        // A zone says how to show an instant, not which it is.
        _ => Some(Timestamp(unit(a)?.max(unit(b)?), None)),
    }
}
