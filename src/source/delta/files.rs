//! Opening the live files of a Delta table, as the `deltalake` crate's scan has found them.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayData, ArrayRef, RecordBatch, make_array, new_null_array};
use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema};
use datafusion::common::stats::Precision;
use datafusion::common::{Result, ScalarValue, internal_err};
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::physical_plan::{FileScanConfig, ParquetSource};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::{ExecutionPlan, collect};
use futures::future::BoxFuture;

use super::deletions::{LoggedFile, LoggedFiles};
use super::field_ids::{id_adapter, named_by_id};
use crate::source::Table;
use crate::source::format::LiveFiles;
use crate::source::memory::in_memory;
use crate::source::open::{
    Opening, ParquetReading, adapted, every_column, files_of, keeps_every_row, over_input, passes_rows_on, sorted_files,
};
use crate::source::parquet::ParquetTable;
use crate::source::projected::{Expression, Projected};
use crate::source::store::DataFile;

/// Under column mapping, what the files call a column.
const PHYSICAL_NAME: &str = "delta.columnMapping.physicalName";

pub(super) struct DeltaFiles<'a> {
    plan: &'a Arc<dyn ExecutionPlan>,
    /// The first of the scans of its files, which are all read alike. `None` for an empty table.
    scan: Option<(&'a FileScanConfig, ParquetReading)>,
    /// By path.
    files: Vec<&'a PartitionedFile>,
    /// Set for a table with deletion vectors. It has each of `files`.
    logged: Option<&'a LoggedFiles>,
    /// For each of the table's columns, its place in the files. `None` for a partition column.
    places: Vec<Option<usize>>,
}

/// The scans of files whose rows `plan` returns. `None` if it does anything else.
fn file_scans(plan: &dyn ExecutionPlan) -> Option<Vec<&FileScanConfig>> {
    if let Some(files) = files_of(plan) {
        return Some(vec![files]);
    }
    let inputs = passes_rows_on(plan).then(|| plan.children())?;
    Some(inputs.into_iter().map(|input| file_scans(input.as_ref())).collect::<Option<Vec<_>>>()?.concat())
}

impl<'a> DeltaFiles<'a> {
    /// `None` unless the files of the scan `plan` are in one store, and each of their columns is one of
    /// the table's. With `logged`, it is a scan of the whole table.
    pub fn of(plan: &'a Arc<dyn ExecutionPlan>, logged: Option<&'a LoggedFiles>) -> Option<Self> {
        let scans = file_scans(plan.children().pop()?.as_ref())?;
        let Some(&config) = scans.first() else {
            return Some(Self { plan, scan: None, files: Vec::new(), logged, places: Vec::new() });
        };
        let mut files: Vec<_> = scans.iter().flat_map(|scan| sorted_files(scan)).collect();
        files.sort_by_key(|file| &file.object_meta.location);
        let is_known = match logged {
            Some(logged) => files.iter().all(|file| logged.contains_key(&file.object_meta.location)),
            None => scans.iter().all(|scan| keeps_every_row(scan)),
        };
        if !is_known || scans.iter().any(|scan| scan.object_store_url != config.object_store_url) {
            return None;
        }
        let reading = ParquetReading::of(config.file_source.downcast_ref::<ParquetSource>()?)?;
        let (schema, stored) = (plan.schema(), config.file_schema());
        let places_by = |name: fn(&FieldRef) -> Option<&String>| {
            let places = Vec::from_iter(schema.fields().iter().map(|field| stored.index_of(name(field)?).ok()));
            (BTreeSet::from_iter(places.iter().flatten()).len() == stored.fields().len()).then_some(places)
        };
        let places =
            places_by(|field| field.metadata().get(PHYSICAL_NAME)).or_else(|| places_by(|field| Some(field.name())))?;
        Some(Self { plan, scan: Some((config, reading)), files, logged, places })
    }

    async fn into_table(self: Box<Self>, opening: Opening<'_>, filter: Option<Expression>) -> Result<Table> {
        let schema = self.plan.schema();
        let Some((config, reading)) = &self.scan else { return Ok(in_memory(schema, Vec::new())) };
        let (in_files, in_log): (Vec<_>, Vec<_>) =
            (0..self.places.len()).partition(|&column| self.places[column].is_some());
        let stored_field = |&column: &usize| {
            let field = schema.field(column);
            let Some(stored) = self.places[column].map(|place| config.file_schema().field(place)) else {
                // After a renaming, the files may have another column by this one's name.
                return Field::new(format!("{} (partition {column})", field.name()), field.data_type().clone(), true);
            };
            // The fields within a nested column are found by the files' names for them, too.
            let data_type = if field.data_type().is_nested() { stored.data_type() } else { field.data_type() };
            stored.clone().with_data_type(data_type.clone()).with_nullable(true)
        };
        let [own, partitions] =
            [&in_files, &in_log].map(|columns| columns.iter().map(stored_field).collect::<Fields>());
        let stored = Arc::new(Schema::new([&own[..], &partitions[..]].concat()));
        let mut exprs: Vec<_> = in_files.iter().chain(&in_log).zip(every_column(&stored)).collect();
        exprs.sort_by_key(|(column, _)| **column);
        let exprs: Vec<_> = exprs.into_iter().map(|(_, expr)| expr).collect();

        let values = self.partition_values(config, &in_log, opening).await?;
        let data_file = |(file, values): (&&PartitionedFile, Vec<ScalarValue>)| {
            let live_rows = self.logged.and_then(|logged| logged[&file.object_meta.location].live_rows.clone());
            DataFile {
                partition_values: partitions.iter().map(|field| field.name().clone()).zip(values).collect(),
                logged_rows: live_rows.as_ref().map(|live| live.count_set_bits() as u64).or_else(|| logged_rows(file)),
                int96_unit: reading.int96_unit,
                live_rows,
                ..DataFile::new(file.object_meta.clone())
            }
        };
        let footers = opening.footers(config, self.files.iter().zip(values).map(data_file).collect()).await?;
        let filter = over_input(filter.as_ref(), &exprs)?;
        let has_other_names =
            || footers.stored_schemas().any(|file| named_by_id(file.fields(), &own) != *file.fields());
        let input = match id_adapter(config).filter(|_| has_other_names()) {
            Some(adapter) => match adapted(footers, &Arc::new(Schema::new(own)), &partitions, adapter, filter).await? {
                Some(table) => table,
                None => return Ok(opening.running(self.plan).into_table()),
            },
            None => ParquetTable::open(footers, stored, filter.as_ref()).await?,
        };
        Ok(Projected { input, exprs, schema, streamed_by: None }.into_table())
    }

    /// For each file, the values of the partition columns `columns`.
    async fn partition_values(
        &self,
        config: &FileScanConfig,
        columns: &[usize],
        opening: Opening<'_>,
    ) -> Result<Vec<Vec<ScalarValue>>> {
        let schema = self.plan.schema();
        let from_log = |file: &LoggedFile, field: &Field| match file.partition_values.get(field.name()) {
            Some(value) => value.cast_to(field.data_type()),
            None => internal_err!("a Delta log has no value of the partition column {}", field.name()),
        };
        match self.logged {
            _ if columns.is_empty() => Ok(vec![Vec::new(); self.files.len()]),
            // A scan with deletion vectors refuses any input but its own.
            Some(logged) => (self.files.iter().map(|file| &logged[&file.object_meta.location]))
                .map(|file| columns.iter().map(|&column| from_log(file, schema.field(column))).collect())
                .collect(),
            None => (self.a_row_of_each(config, opening).await?.iter())
                .map(|row| columns.iter().map(|&column| ScalarValue::try_from_array(row.column(column), 0)).collect())
                .collect(),
        }
    }

    /// The scan keeps partition values to itself, and adds them to rows by their file's id. So it is
    /// given a made-up row for each file, and they are read off what it returns.
    async fn a_row_of_each(&self, config: &FileScanConfig, opening: Opening<'_>) -> Result<Vec<RecordBatch>> {
        let files = &self.files;
        let filler = |field: &FieldRef| match field.is_nullable() {
            true => Ok(new_null_array(field.data_type(), 1)),
            false => zeroed(field.data_type()).map(make_array),
        };
        let filler: Vec<ArrayRef> = config.file_schema().fields().iter().map(filler).collect::<Result<_>>()?;
        let schema = config.file_source.table_schema().table_schema();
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

impl<'a> LiveFiles<'a> for DeltaFiles<'a> {
    fn open(self: Box<Self>, opening: Opening<'a>, filter: Option<Expression>) -> BoxFuture<'a, Result<Table>> {
        Box::pin(self.into_table(opening, filter))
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
