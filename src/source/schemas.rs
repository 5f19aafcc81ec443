//! One schema for files that each have their own.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::common::format::DEFAULT_CAST_OPTIONS;
use datafusion::common::nested_struct::cast_column;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::binary::type_union_resolution;

/// Every column that any of the named `files` has, in a type that holds all their values, and
/// then the `partition_fields`.
pub(super) fn merged_schema<'a>(
    files: impl Iterator<Item = (String, &'a SchemaRef)>,
    partition_fields: &[FieldRef],
) -> Result<SchemaRef> {
    let (mut fields, mut places) = (Vec::<Field>::new(), HashMap::new());
    for (name, schema) in files {
        for field in schema
            .fields()
            .iter()
            .filter(|field| partition_fields.iter().all(|partition| partition.name() != field.name()))
        {
            let place = *places.entry(field.name()).or_insert(fields.len());
            let Some(known) = fields.get_mut(place) else {
                fields.push(Field::new(field.name(), field.data_type().clone(), true));
                continue;
            };
            if known.data_type() != field.data_type() {
                let types = [known.data_type().clone(), field.data_type().clone()];
                let Some(common) = type_union_resolution(&types) else {
                    return exec_err!(
                        "{name}: the column {} is {} here, but {} in another file",
                        field.name(),
                        types[1],
                        types[0]
                    );
                };
                known.set_data_type(common);
            }
        }
    }
    Ok(Arc::new(Schema::new(
        fields.into_iter().map(Arc::new).chain(partition_fields.iter().cloned()).collect::<Vec<_>>(),
    )))
}

/// A file's column in the table's type.
pub(super) fn conform(array: &ArrayRef, field: &Field) -> Result<ArrayRef> {
    if array.data_type() == field.data_type() {
        Ok(Arc::clone(array))
    } else {
        cast_column(array, field.data_type(), &DEFAULT_CAST_OPTIONS)
    }
}
