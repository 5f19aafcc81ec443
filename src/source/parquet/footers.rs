//! Reading footers: all of them, or a sample where the files are very many.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, SchemaRef, TimeUnit};
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::physical_plan::parquet::metadata::CachedParquetMetaData;
use datafusion::execution::cache::cache_manager::{CachedFileMetadataEntry, FileMetadataCache};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::object_store::ObjectMeta;
use datafusion::parquet::file::metadata::{FooterTail, ParquetMetaData, ParquetMetaDataReader};
use futures::{StreamExt, TryStreamExt, stream};

use super::file::ParquetFile;
use super::file_sample::sample_of_files;
use super::thrift::{DEEPEST_SCHEMA, check_footer};
use crate::source::schemas::FileSchema;
use crate::source::store::{DataFile, Fetcher};
use crate::threads::off_runtime;

/// Above these numbers of files, on a local disk and elsewhere, footers are sampled.
const MOST_LOCAL_FOOTERS: usize = 10_000;
const MOST_REMOTE_FOOTERS: usize = 1_000;
/// Where a log has each file's rows, fewer footers are needed.
const MOST_LOGGED_FOOTERS: usize = 1_000;

pub(in crate::source) struct Footers {
    pub(super) fetcher: Arc<Fetcher>,
    pub(super) files: Vec<Arc<ParquetFile>>,
    pub(super) complete: bool,
    /// All of the table's files, if only some footers were read and a log has the rows of each.
    pub(super) logged: Vec<DataFile>,
}

impl Footers {
    /// All footers are read, however many, of a table that seems to have at most `all_up_to_rows`.
    pub async fn read(
        fetcher: Arc<Fetcher>,
        files: Vec<DataFile>,
        runtime: &RuntimeEnv,
        all_up_to_rows: u64,
    ) -> Result<Self> {
        let is_logged = files.iter().all(|file| file.logged_rows.is_some());
        let most = match fetcher.is_local() {
            true if is_logged => MOST_LOGGED_FOOTERS,
            true => MOST_LOCAL_FOOTERS,
            false => MOST_REMOTE_FOOTERS,
        };
        if files.len() > most && all_up_to_rows < u64::MAX {
            let sample = Self::read_chosen(Arc::clone(&fetcher), sample_of_files(&files), runtime, false).await?;
            let rows: f64 =
                sample.files.iter().map(|file| file.metadata.file_metadata().num_rows() as f64 * file.weight).sum();
            if rows > all_up_to_rows as f64 {
                return Ok(Self { logged: if is_logged { files } else { Vec::new() }, ..sample });
            }
        }
        Self::read_chosen(fetcher, files.into_iter().map(|file| (file, 1.0)).collect(), runtime, true).await
    }

    async fn read_chosen(
        fetcher: Arc<Fetcher>,
        chosen: Vec<(DataFile, f64)>,
        runtime: &RuntimeEnv,
        complete: bool,
    ) -> Result<Self> {
        let cache = runtime.cache_manager.get_file_metadata_cache();
        let open = async |(number, (file, weight)): (usize, (DataFile, f64))| {
            let object = file.object.clone();
            let opened = async {
                let metadata = footer(&fetcher, &object, cache.as_ref()).await?;
                off_runtime(move || ParquetFile::new(file, number, metadata, weight).map(Arc::new)).await
            };
            opened.await.map_err(|error| fetcher.blame(&object, error))
        };
        let opening: Vec<_> = chosen.into_iter().enumerate().map(open).collect();
        let files = stream::iter(opening).buffered(64).try_collect().await?;
        Ok(Self { fetcher, files, complete, logged: Vec::new() })
    }

    /// One for each schema that some of the files have, in the order of their first files.
    pub fn by_schema(self) -> Vec<(SchemaRef, Self)> {
        let (mut places, mut kinds) = (HashMap::new(), Vec::new());
        for file in self.files {
            let place = *places.entry(file.schema.fields().clone()).or_insert(kinds.len());
            if place == kinds.len() {
                let (fetcher, complete) = (Arc::clone(&self.fetcher), self.complete);
                kinds.push((
                    Arc::clone(&file.schema),
                    Self { fetcher, files: Vec::new(), complete, logged: Vec::new() },
                ));
            }
            kinds[place].1.files.push(file);
        }
        // The requests so far count for the first.
        kinds.iter_mut().skip(1).for_each(|kind| kind.1.fetcher = self.fetcher.counted_apart());
        kinds
    }

    pub fn are_complete(&self) -> bool {
        self.complete
    }

    pub fn stored_schemas(&self) -> impl Iterator<Item = &SchemaRef> {
        self.files.iter().map(|file| &file.schema)
    }

    /// An INT96 column among `shown` is in microseconds, which reach every year.
    pub fn schemas(&self, shown: &[String]) -> Vec<FileSchema> {
        let schema = |file: &Arc<ParquetFile>| {
            let groups: Vec<_> = file.row_groups().collect();
            let type_of = |column: usize| match file.named.field(column) {
                _ if groups.iter().all(|group| group.non_null_rows(&file.named, column) == Some(0)) => DataType::Null,
                field
                    if shown.contains(field.name())
                        && file.stored(&file.named, column).is_some_and(|stored| file.is_int96(&stored)) =>
                {
                    DataType::Timestamp(TimeUnit::Microsecond, None)
                }
                field => field.data_type().clone(),
            };
            FileSchema::new(self.fetcher.name(&file.file.object), &file.file, &file.schema, type_of)
        };
        self.files.iter().map(schema).collect()
    }
}

async fn footer(fetcher: &Fetcher, object: &ObjectMeta, cache: &FileMetadataCache) -> Result<Arc<ParquetMetaData>> {
    if let Some(cached) = cache.get(&object.location).filter(|cached| cached.is_valid_for(object))
        && let Some(parquet) = cached.file_metadata.as_any().downcast_ref::<CachedParquetMetaData>()
    {
        return Ok(Arc::clone(parquet.parquet_metadata()));
    }
    let truncated = || exec_datafusion_err!("truncated or corrupt: it does not end with a Parquet footer");
    let tail_start = object.size.saturating_sub(if fetcher.is_local() { 2 << 10 } else { 16 << 10 });
    let tail = fetcher.read_and_keep(object, tail_start..object.size).await?;
    let trailer = FooterTail::try_new(tail.last_chunk().ok_or_else(truncated)?).map_err(|_| truncated())?;
    if trailer.is_encrypted_footer() {
        return exec_err!("it is encrypted");
    }
    let end = object.size - 8;
    let start = end.checked_sub(trailer.metadata_length() as u64).ok_or_else(truncated)?;
    let bytes = match start.checked_sub(tail_start) {
        Some(within) => tail.slice(within as usize..tail.len() - 8),
        None => fetcher.read(object, start..end).await?,
    };
    let metadata = off_runtime(move || {
        check_footer(&bytes).map_err(|_| {
            exec_datafusion_err!("corrupt: its footer is malformed, or its schema is over {DEEPEST_SCHEMA} levels deep")
        })?;
        Ok(Arc::new(ParquetMetaDataReader::decode_metadata(&bytes)?))
    })
    .await?;
    cache.put(
        &object.location,
        CachedFileMetadataEntry::new(object.clone(), Arc::new(CachedParquetMetaData::new(Arc::clone(&metadata)))),
    );
    Ok(metadata)
}
