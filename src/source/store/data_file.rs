//! One file of a table, and the columns that its path gives.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::arrow::datatypes::{Schema, TimeUnit};
use datafusion::common::{Result, ScalarValue};
use datafusion::object_store::ObjectMeta;

use crate::source::batch_of;
use crate::source::conform::conform;

#[derive(Debug, Clone)]
pub(in crate::source) struct DataFile {
    pub object: ObjectMeta,
    /// The columns that the file's path gives, by name.
    pub partition_values: Vec<(String, ScalarValue)>,
    /// Whether a column that the file stores wins over its path. In a declared table it does not.
    pub prefers_stored: bool,
    /// Its rows, by a table format's log.
    pub logged_rows: Option<u64>,
    /// The unit to read Parquet's old timestamps in, if not nanoseconds.
    pub int96_unit: Option<TimeUnit>,
    /// For each row, whether a table format still has it. `None` if it has deleted none.
    pub live_rows: Option<BooleanBuffer>,
}

impl DataFile {
    pub fn new(object: ObjectMeta) -> Self {
        let (partition_values, logged_rows, int96_unit, live_rows) = Default::default();
        Self { object, partition_values, prefers_stored: false, logged_rows, int96_unit, live_rows }
    }

    /// To be called once the file's own columns are known.
    pub fn with_stored_columns(mut self, is_stored: impl Fn(&str) -> bool) -> Self {
        self.partition_values.retain(|(name, _)| !(self.prefers_stored && is_stored(name)));
        self
    }

    pub fn partition_value(&self, schema: &Schema, column: usize) -> Option<&ScalarValue> {
        self.partition_values.iter().find(|(name, _)| name == schema.field(column).name()).map(|(_, value)| value)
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
            Some(value) => conform(&value.to_array_of_size(rows)?, schema.field(column)),
            None => stored(column),
        };
        batch_of(&Arc::new(schema.project(columns)?), columns.iter().map(array).collect::<Result<_>>()?, rows)
    }
}
