//! How a table's column is found in a file: by its name, by another spelling, or within a struct.
//!
//! What a plain name does not say travels in the field's metadata.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};

use super::conform::is_merged;
use super::names::distinct_names;

/// The names that files may have for the column, or for the struct that it is part of.
const SPELLINGS: &str = "ndv.spellings";
/// The names of the struct fields that lead to it.
const PATH: &str = "ndv.path";
const SEPARATOR: &str = "\0";

/// A field of a struct column.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct FieldPath {
    pub column: usize,
    /// Its place in each struct on the way.
    pub places: Vec<usize>,
}

impl FieldPath {
    /// The field as a column of its own.
    pub(super) fn field(&self, schema: &Schema) -> Option<Field> {
        let root = schema.field(self.column);
        let mut names = Vec::new();
        let mut field = root;
        for &place in &self.places {
            let DataType::Struct(fields) = field.data_type() else { return None };
            field = fields.get(place)?;
            names.push(field.name().as_str());
        }
        let mut metadata = root.metadata().clone();
        metadata.entry(SPELLINGS.to_string()).or_insert_with(|| root.name().clone());
        metadata.insert(PATH.to_string(), [path(root).collect(), names.clone()].concat().join(SEPARATOR));
        let name = format!("{}.{}", root.name(), names.join("."));
        Some(Field::new(name, field.data_type().clone(), true).with_metadata(metadata))
    }
}

/// `schema` with the fields at `paths` as further columns.
pub(super) fn with_fields(schema: &Schema, paths: &[FieldPath]) -> Option<SchemaRef> {
    let added = paths.iter().map(|path| path.field(schema).map(Arc::new));
    Some(Arc::new(Schema::new(schema.fields().iter().cloned().map(Some).chain(added).collect::<Option<Fields>>()?)))
}

/// `field`, which some files call by `others`.
pub(super) fn also_spelled(field: Field, others: &[&str]) -> Field {
    let mut metadata = field.metadata().clone();
    if !others.is_empty() {
        metadata.insert(SPELLINGS.to_string(), format!("{}{SEPARATOR}{}", field.name(), others.join(SEPARATOR)));
    }
    field.with_metadata(metadata)
}

/// A file's schema with a name of its own for each column.
pub(super) fn with_distinct_names(stored: &SchemaRef) -> SchemaRef {
    let names = || stored.fields().iter().map(|field| field.name());
    if names().collect::<HashSet<_>>().len() == stored.fields().len() {
        return Arc::clone(stored);
    }
    let renamed = stored.fields().iter().zip(distinct_names(names().cloned()));
    Arc::new(Schema::new(renamed.map(|(field, name)| field.as_ref().clone().with_name(name)).collect::<Fields>()))
}

/// The column of `stored` that is or holds `field`. It is looked for at `likely` first.
pub(super) fn place_of(field: &Field, stored: &Schema, likely: usize) -> Option<usize> {
    let find = |name: &str| match stored.fields().get(likely) {
        Some(found) if found.name() == name => Some(likely),
        _ => stored.fields().find(name).map(|found| found.0),
    };
    match note(field, SPELLINGS) {
        Some(spellings) => spellings.split(SEPARATOR).find_map(find),
        None => find(field.name()),
    }
}

/// The names that lead from that column to `field`.
pub(super) fn path(field: &Field) -> impl Iterator<Item = &str> {
    note(field, PATH).into_iter().flat_map(|path| path.split(SEPARATOR))
}

/// The member of a stored struct that `name` stands for on the way to `field`.
pub(super) fn member<'a>(stored: &'a Fields, name: &str, field: &Field) -> Option<(usize, &'a FieldRef)> {
    if is_merged(field) { member_in_any_case(stored, name) } else { stored.find(name) }
}

/// A struct that has names which differ only in case is held to the exact one.
pub(super) fn member_in_any_case<'a>(stored: &'a Fields, name: &str) -> Option<(usize, &'a FieldRef)> {
    let is_alike = |(_, member): &(usize, &FieldRef)| member.name().to_lowercase() == name.to_lowercase();
    stored.find(name).or_else(|| stored.iter().enumerate().find(is_alike).filter(|_| !has_lookalikes(stored)))
}

pub(super) fn has_lookalikes(fields: &Fields) -> bool {
    fields.iter().map(|field| field.name().to_lowercase()).collect::<HashSet<_>>().len() < fields.len()
}

/// An entry of a field's metadata. They are few, and this is asked for each chunk, so it hashes nothing.
fn note<'a>(field: &'a Field, key: &str) -> Option<&'a String> {
    field.metadata().iter().find_map(|(other, value)| (other == key).then_some(value))
}
