//! Opening the live files of a Delta table, as the `deltalake` crate's scan has found them.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayData, ArrayRef, RecordBatch, make_array, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::stats::Precision;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::{ExecutionPlan, collect};

use super::files::{Opening, ParquetReading, files_of, keeps_every_row, over_input, sorted_files};
use crate::source::Table;
use crate::source::parquet::ParquetTable;
use crate::source::projected::{Expression, Projected};
use crate::source::store::DataFile;

/// Under column mapping, what the files call a column.
const PHYSICAL_NAME: &str = "delta.columnMapping.physicalName";

pub(super) struct DeltaFiles<'a> {
    plan: &'a Arc<dyn ExecutionPlan>,
    config: &'a FileScanConfig,
    reading: ParquetReading,
    /// For each of the table's columns, its place in the files. `None` for a partition column.
    places: Vec<Option<usize>>,
}

impl<'a> DeltaFiles<'a> {
    /// `input` is the plan that reads the files of `plan`. `None` unless each of their columns is one
    /// of the table's.
    pub fn of(plan: &'a Arc<dyn ExecutionPlan>, input: &'a Arc<dyn ExecutionPlan>) -> Option<Self> {
        let config = files_of(input.as_ref()).filter(|config| keeps_every_row(config))?;
        let reading = ParquetReading::of(config.file_source.downcast_ref::<ParquetSource>()?)?;
        let (schema, stored) = (plan.schema(), config.file_schema());
        let places_by = |name: fn(&FieldRef) -> Option<&String>| {
            let places = Vec::from_iter(schema.fields().iter().map(|field| stored.index_of(name(field)?).ok()));
            (BTreeSet::from_iter(places.iter().flatten()).len() == stored.fields().len()).then_some(places)
        };
        let places =
            places_by(|field| field.metadata().get(PHYSICAL_NAME)).or_else(|| places_by(|field| Some(field.name())))?;
        Some(Self { plan, config, reading, places })
    }

    pub async fn open(self: Box<Self>, opening: Opening<'_>, filter: Option<Expression>) -> Result<Table> {
        let (schema, listed) = (self.plan.schema(), sorted_files(self.config));
        let stored = |(column, (field, place)): (usize, (&FieldRef, &Option<usize>))| {
            let Some(stored) = place.map(|place| self.config.file_schema().field(place)) else {
                // After a renaming, the files may have another column by this one's name.
                return Field::new(format!("{} (partition {column})", field.name()), field.data_type().clone(), true);
            };
            // The fields within a nested column are found by the files' names for them, too.
            let data_type = if field.data_type().is_nested() { stored.data_type() } else { field.data_type() };
            Field::new(stored.name(), data_type.clone(), true)
        };
        let stored = Schema::new(Vec::from_iter(schema.fields().iter().zip(&self.places).enumerate().map(stored)));
        let mut files = Vec::from_iter(listed.iter().map(|file| DataFile {
            logged_rows: logged_rows(file),
            int96_unit: self.reading.int96_unit,
            ..DataFile::new(file.object_meta.clone())
        }));
        let partitions = Vec::from_iter((0..self.places.len()).filter(|&column| self.places[column].is_none()));
        if !partitions.is_empty() {
            for (file, row) in files.iter_mut().zip(self.a_row_of_each(&listed, opening).await?) {
                for &column in &partitions {
                    let value = ScalarValue::try_from_array(row.column(column), 0)?;
                    file.partition_values.push((stored.field(column).name().clone(), value));
                }
            }
        }
        let column = |(place, field): (usize, &FieldRef)| Arc::new(Column::new(field.name(), place)) as Expression;
        let exprs = Vec::from_iter(stored.fields().iter().enumerate().map(column));
        let (footers, filter) = (opening.footers(self.config, files).await?, over_input(filter.as_ref(), &exprs)?);
        let input = ParquetTable::open(footers, Arc::new(stored), filter.as_ref()).await?;
        Ok(Projected { input, exprs, schema, streamed_by: None }.into_table())
    }

    /// The scan keeps partition values to itself, and adds them to rows by their file's id. So it is
    /// given a made-up row for each file, and they are read off what it returns.
    async fn a_row_of_each(&self, files: &[&PartitionedFile], opening: Opening<'_>) -> Result<Vec<RecordBatch>> {
        let filler = |field: &FieldRef| match field.is_nullable() {
            true => Ok(new_null_array(field.data_type(), 1)),
            false => zeroed(field.data_type()).map(make_array),
        };
        let filler: Vec<ArrayRef> = self.config.file_schema().fields().iter().map(filler).collect::<Result<_>>()?;
        let schema = self.config.file_source.table_schema().table_schema();
        let row = |file: &&PartitionedFile| {
            let id = file.partition_values.iter().map(ScalarValue::to_array);
            Ok(RecordBatch::try_new(
                Arc::clone(schema),
                filler.iter().cloned().map(Ok).chain(id).collect::<Result<_>>()?,
            )?)
        };
        let rows = files.iter().map(row).collect::<Result<Vec<_>>>()?;
        let input = MemorySourceConfig::try_new_exec(&[rows], Arc::clone(schema), None)?;
        let plan = replace_children_if_necessary(Arc::clone(self.plan), vec![input])?;
        let rows = collect(plan, Arc::clone(opening.context)).await?;
        if rows.len() != files.len() || rows.iter().any(|row| row.column(0).len() != 1) {
            return internal_err!("a Delta scan did not return one row for each of its files");
        }
        Ok(rows)
    }
}

/// One value that is not null: zero, or empty. `ScalarValue::new_default` panics for a map.
fn zeroed(data_type: &DataType) -> Result<ArrayData> {
    let mut value = ArrayData::new_null(data_type, 1).into_builder().nulls(None);
    if let DataType::Struct(fields) = data_type {
        value = value.child_data(fields.iter().map(|field| zeroed(field.data_type())).collect::<Result<_>>()?);
    }
    Ok(value.build()?)
}

fn logged_rows(file: &PartitionedFile) -> Option<u64> {
    if let Precision::Exact(rows) = file.statistics.as_ref()?.num_rows { Some(rows as u64) } else { None }
}
