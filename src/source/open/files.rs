//! Opening the files of one of DataFusion's scans, so that they give the rows that the scan would.

use std::fmt::Write;
use std::sync::Arc;

use datafusion::arrow::datatypes::{FieldRef, Schema, SchemaRef, TimeUnit};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::listing::PartitionedFile;
use datafusion::datasource::physical_plan::parquet::apply_file_schema_type_coercions;
use datafusion::datasource::physical_plan::{ArrowSource, FileScanConfig, ParquetSource};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::object_store::{ObjectMeta, ObjectStoreExt};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::projection::ProjectionExprs;
use datafusion::physical_expr_adapter::PhysicalExprAdapterFactory;
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::ExecutionPlan;
use futures::{StreamExt, TryStreamExt, stream};

use crate::source::concatenated::concatenated;
use crate::source::ipc::IpcFiles;
use crate::source::parquet::{Footers, ParquetTable};
use crate::source::projected::{Expression, Projected, substituted};
use crate::source::store::{DataFile, Fetcher};
use crate::source::stream::Planned;
use crate::source::text::Declared;
use crate::source::{Table, text};

/// What holds for every part of a table while it is opened.
#[derive(Clone, Copy)]
pub(in crate::source) struct Opening<'a> {
    pub context: &'a Arc<TaskContext>,
    /// See [`Footers::read`].
    pub all_footers_up_to: u64,
}

impl Opening<'_> {
    fn fetcher(&self, config: &FileScanConfig) -> Result<Arc<Fetcher>> {
        let store = self.context.runtime_env().object_store(&config.object_store_url)?;
        Ok(Fetcher::new(store, config.object_store_url.clone()))
    }

    pub fn running(&self, plan: &Arc<dyn ExecutionPlan>) -> Planned {
        Planned { plan: Arc::clone(plan), context: Arc::clone(self.context) }
    }

    pub async fn footers(&self, config: &FileScanConfig, files: Vec<DataFile>) -> Result<Footers> {
        Footers::read(self.fetcher(config)?, files, &self.context.runtime_env(), self.all_footers_up_to).await
    }
}

/// The files that `plan` reads, if it is a scan of files.
pub(crate) fn files_of(plan: &dyn ExecutionPlan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}

/// By path, as how files are grouped depends on the number of threads and a sample must not.
fn sorted_pieces(config: &FileScanConfig) -> Vec<&PartitionedFile> {
    let mut pieces = Vec::from_iter(config.file_groups.iter().flat_map(|group| group.iter()));
    pieces.sort_by_key(|piece| (&piece.object_meta.location, &piece.range));
    pieces
}

/// Whether each file that the scan has cut into byte ranges has all of its bytes in exactly one.
pub(crate) fn has_whole_files(config: &FileScanConfig) -> bool {
    let is_whole = |pieces: &[&PartitionedFile]| {
        let follow = |end: i64, piece: &&PartitionedFile| {
            let range = piece.range.as_ref().filter(|_| piece.partition_values == pieces[0].partition_values)?;
            (range.start == end && range.start < range.end).then_some(range.end)
        };
        pieces.iter().try_fold(0, follow).is_some_and(|end| end as u64 >= pieces[0].object_meta.size)
            || pieces.iter().all(|piece| piece.range.is_none())
    };
    config.file_groups.iter().flat_map(|group| group.iter()).all(|piece| piece.range.is_none())
        || sorted_pieces(config).chunk_by(|a, b| a.object_meta.location == b.object_meta.location).all(is_whole)
}

/// A scan's files by path. The first piece of a whole file stands for all of it.
pub(crate) fn sorted_files(config: &FileScanConfig) -> Vec<&PartitionedFile> {
    let (mut pieces, are_whole) = (sorted_pieces(config), has_whole_files(config));
    pieces.retain(|piece| !are_whole || piece.range.as_ref().is_none_or(|range| range.start == 0));
    pieces
}

/// A scan's files by path, each with its metadata. Where a host has given only a path and a size, the
/// store is asked, or else a rewritten file could pass for the old one.
pub(crate) async fn dated_files<'a>(
    config: &'a FileScanConfig,
    runtime: &RuntimeEnv,
) -> Result<Vec<(&'a PartitionedFile, ObjectMeta)>> {
    let store = &runtime.object_store(&config.object_store_url)?;
    let dated = |file: &'a PartitionedFile| async move {
        let given = &file.object_meta;
        let is_undated = given.e_tag.is_none() && given.last_modified.timestamp() == 0;
        Ok((file, if is_undated { store.head(&given.location).await? } else { given.clone() }))
    };
    stream::iter(Vec::from_iter(sorted_files(config).into_iter().map(dated))).buffered(64).try_collect().await
}

/// Whether `expr` has the same value whenever, and wherever, it is given the same row.
pub(super) fn depends_on_row_alone(expr: &Expression) -> bool {
    // The scan itself fills these in.
    let names_the_file = |node: &Expression| {
        let function = node.downcast_ref::<ScalarFunctionExpr>();
        Ok(function.is_some_and(|function| ["input_file_name", "file_row_index"].contains(&function.name())))
    };
    !is_volatile(expr) && !expr.exists(names_the_file).unwrap_or(true)
}

/// A filter on the columns that `exprs` make, as one on the columns that they are made from.
pub(in crate::source) fn over_input(filter: Option<&Expression>, exprs: &[Expression]) -> Result<Option<Expression>> {
    filter.map(|filter| substituted(filter, |column| Arc::clone(&exprs[column.index()]))).transpose()
}

pub(in crate::source) fn every_column(schema: &Schema) -> Vec<Expression> {
    ProjectionExprs::from_indices(&Vec::from_iter(0..schema.fields().len()), schema).expr_iter().collect()
}

/// Whether the scan returns every row of its files.
pub(in crate::source) fn keeps_every_row(config: &FileScanConfig) -> bool {
    let is_plain = |file: &PartitionedFile| file.extensions.is_empty() && file.arrow_schema.is_none();
    config.limit.is_none()
        && !config.file_compression_type.is_compressed()
        && config.file_source.filter().is_none()
        && config.file_source.table_schema().virtual_columns().is_empty()
        && config.file_groups.iter().flat_map(|group| group.iter()).all(is_plain)
        && has_whole_files(config)
}

/// How a Parquet scan decodes its files.
pub(in crate::source) struct ParquetReading {
    pub int96_unit: Option<TimeUnit>,
}

impl ParquetReading {
    /// `None` where it does more than we do.
    pub fn of(source: &ParquetSource) -> Option<Self> {
        let options = source.table_parquet_options();
        let is_encrypted = options.crypto.file_decryption.is_some() || options.crypto.factory_id.is_some();
        let int96_unit = match options.global.coerce_int96.as_deref().map(str::to_lowercase).as_deref() {
            None => None,
            Some(_) if options.global.coerce_int96_tz.is_some() => return None,
            Some("s") => Some(TimeUnit::Second),
            Some("ms") => Some(TimeUnit::Millisecond),
            Some("us") => Some(TimeUnit::Microsecond),
            Some(_) => Some(TimeUnit::Nanosecond),
        };
        (!is_encrypted && has_stock_reader(source)).then_some(Self { int96_unit })
    }
}

/// A host's own reader may get its bytes from anywhere. Factories cannot be downcast, so the name
/// that one prints decides.
fn has_stock_reader(source: &ParquetSource) -> bool {
    /// Refuses all but the first piece of text, which is the type's name.
    struct Name(String);
    impl Write for Name {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            self.0 += text;
            Err(std::fmt::Error)
        }
    }
    source.parquet_file_reader_factory().is_none_or(|factory| {
        let mut name = Name(String::new());
        write!(name, "{factory:?}").ok();
        ["DefaultParquetFileReaderFactory", "CachedParquetFileReaderFactory"].contains(&name.0.as_str())
    })
}

enum Format {
    Parquet(ParquetReading),
    Text(Box<Declared>),
    Ipc,
}

pub(super) struct Files<'a> {
    plan: &'a Arc<dyn ExecutionPlan>,
    config: &'a FileScanConfig,
    format: Format,
    /// The scan's columns, over the files' own and then the partition columns.
    exprs: Vec<Expression>,
}

impl<'a> Files<'a> {
    /// `None` if reading the files directly would not be the same as running `plan`.
    pub fn of(plan: &'a Arc<dyn ExecutionPlan>, config: &'a FileScanConfig) -> Option<Self> {
        let source = &config.file_source;
        let format = match source.downcast_ref::<ParquetSource>() {
            Some(parquet) => Format::Parquet(ParquetReading::of(parquet)?),
            None if config.expr_adapter_factory.is_some() => return None,
            None if source.is::<ArrowSource>() && source.file_type() == "arrow" => Format::Ipc,
            None => Format::Text(Box::new(Declared::of(config)?)),
        };
        let exprs = match source.projection() {
            Some(projection) => projection.expr_iter().collect(),
            None => every_column(source.table_schema().table_schema()),
        };
        (keeps_every_row(config) && exprs.iter().all(depends_on_row_alone)).then_some(Self {
            plan,
            config,
            format,
            exprs,
        })
    }

    pub fn are_text(&self) -> bool {
        matches!(self.format, Format::Text(_))
    }

    pub async fn open(self: Box<Self>, opening: Opening<'_>, filter: Option<Expression>) -> Result<Table> {
        let Self { plan, config, format, exprs } = *self;
        let stored = Arc::clone(config.file_source.table_schema().table_schema());
        let planned = opening.running(plan);
        let keys = || config.table_partition_cols().iter().map(|field| field.name().clone());
        let data_file = |(file, object): (&PartitionedFile, ObjectMeta)| DataFile {
            partition_values: keys().zip(file.partition_values.clone()).collect(),
            int96_unit: if let Format::Parquet(reading) = &format { reading.int96_unit } else { None },
            ..DataFile::new(object)
        };
        let files = dated_files(config, &opening.context.runtime_env()).await?.into_iter().map(data_file).collect();
        let (filter, mut streamed_by) = (over_input(filter.as_ref(), &exprs)?, None);
        let input = match (format, &config.expr_adapter_factory) {
            (Format::Parquet(_), None) => {
                ParquetTable::open(opening.footers(config, files).await?, stored, filter.as_ref()).await?
            }
            (Format::Parquet(_), Some(adapter)) => {
                let footers = opening.footers(config, files).await?;
                match adapted(footers, config.file_schema(), config.table_partition_cols(), adapter.as_ref(), filter)
                    .await?
                {
                    Some(table) => table,
                    None => return Ok(planned.into_table()),
                }
            }
            (Format::Text(format), _) => {
                streamed_by = Some(planned.clone());
                text::open(opening.fetcher(config)?, files, stored, Arc::new(format.streamed_by(planned))).await?
            }
            (Format::Ipc, _) => IpcFiles::open(opening.fetcher(config)?, files).await?.into_table(stored),
        };
        Ok(Projected { input, exprs, schema: plan.schema(), streamed_by }.into_table())
    }
}

/// The files as `adapter` makes the columns `logical` of them, and then `partitions`. `None` if only a
/// scan can tell how it does.
pub(in crate::source) async fn adapted(
    footers: Footers,
    logical: &SchemaRef,
    partitions: &[FieldRef],
    adapter: &dyn PhysicalExprAdapterFactory,
    filter: Option<Expression>,
) -> Result<Option<Table>> {
    let schema = &Arc::new(Schema::new([&logical.fields()[..], partitions].concat()));
    let mut tables = Vec::new();
    for (physical, footers) in footers.by_schema() {
        let physical = apply_file_schema_type_coercions(logical, &physical).map_or(physical, Arc::new);
        let Some((stored, exprs)) = adaptation(physical, logical, partitions, adapter) else { return Ok(None) };
        let input = ParquetTable::open(footers, stored, over_input(filter.as_ref(), &exprs)?.as_ref()).await?;
        tables.push(Projected { input, exprs, schema: Arc::clone(schema), streamed_by: None }.into_table());
    }
    Ok(Some(concatenated(Arc::clone(schema), tables)))
}

/// The columns to read of files that have the schema `physical`, and the table's columns over those.
fn adaptation(
    physical: SchemaRef,
    logical: &SchemaRef,
    partitions: &[FieldRef],
    adapter: &dyn PhysicalExprAdapterFactory,
) -> Option<(SchemaRef, Vec<Expression>)> {
    let adapter = adapter.create(Arc::clone(logical), Arc::clone(&physical)).ok()?;
    let written = every_column(logical);
    let mut exprs =
        written.iter().map(|column| adapter.rewrite(Arc::clone(column)).ok()).collect::<Option<Vec<_>>>()?;
    // Where the schemas are equal, DataFusion asks the adapter only if the scan has a predicate.
    let depends_on_the_query = logical.fields() == physical.fields() && exprs != written;
    let shadows_a_column = partitions.iter().any(|partition| physical.fields().find(partition.name()).is_some());
    let is_typed = exprs.iter().zip(logical.fields()).all(|(expr, field)| {
        depends_on_row_alone(expr) && expr.data_type(&physical).is_ok_and(|found| found == *field.data_type())
    });
    if depends_on_the_query || shadows_a_column || !is_typed {
        return None;
    }
    let places = partitions.iter().zip(physical.fields().len()..);
    exprs.extend(places.map(|(field, place)| Arc::new(Column::new(field.name(), place)) as Expression));
    Some((Arc::new(Schema::new([&physical.fields()[..], partitions].concat())), exprs))
}
