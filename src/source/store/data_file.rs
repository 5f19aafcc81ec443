//! One file of a table, and the columns that its path gives.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, ScalarValue};
use datafusion::object_store::ObjectMeta;

#[derive(Debug, Clone)]
pub(in crate::source) struct DataFile {
    pub object: ObjectMeta,
    /// The values of the table's last columns, which come from the file's path.
    pub partition_values: Vec<ScalarValue>,
}

impl DataFile {
    pub fn partition_value(&self, schema: &Schema, column: usize) -> Option<&ScalarValue> {
        self.partition_values.get(column.checked_sub(schema.fields().len() - self.partition_values.len())?)
    }

    /// A batch of `columns`: partition values, and what `stored` gives for the others.
    pub fn batch(
        &self,
        schema: &Schema,
        columns: &[usize],
        rows: usize,
        mut stored: impl FnMut(usize) -> Result<ArrayRef>,
    ) -> Result<RecordBatch> {
        let array = |&column: &usize| match self.partition_value(schema, column) {
            Some(value) => value.to_array_of_size(rows),
            None => stored(column),
        };
        let arrays = columns.iter().map(array).collect::<Result<_>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(Arc::new(schema.project(columns)?), arrays, &options)?)
    }
}
