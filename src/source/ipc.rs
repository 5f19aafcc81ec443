//! Arrow IPC files. The footer lists the record batches, and a batch is read whole.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::arrow::array::new_null_array;
use datafusion::arrow::buffer::Buffer;
use datafusion::arrow::datatypes::{DataType, FieldRef, SchemaRef};
use datafusion::arrow::ipc::reader::{FileDecoder, read_footer_length};
use datafusion::arrow::ipc::{self, MetadataVersion};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};

use super::conform::{conform, item_type};
use super::evidence::Part;
use super::locator::{place_of, with_distinct_names};
use super::positions::{pieces, starts};
use super::schemas::FileSchema;
use super::store::{DataFile, Fetcher};
use super::{Alignment, Block, Granule, Size, Source, Table, Traffic};
use crate::threads::off_runtime;

struct IpcFile {
    file: DataFile,
    schema: SchemaRef,
    /// The same, with a name of its own for each column.
    named: SchemaRef,
    version: MetadataVersion,
    dictionaries: Vec<(ipc::Block, Buffer)>,
    /// Each batch's place and rows.
    batches: Vec<(ipc::Block, u64)>,
    /// By field, whether some row is not null.
    has_values: Vec<bool>,
}

struct IpcTable {
    fetcher: Arc<Fetcher>,
    schema: SchemaRef,
    batches: Vec<(Arc<IpcFile>, ipc::Block)>,
    starts: Vec<u64>,
    parts: Vec<Part>,
}

/// Files whose footers have been read.
pub(super) struct IpcFiles {
    fetcher: Arc<Fetcher>,
    files: Vec<Arc<IpcFile>>,
}

impl IpcFiles {
    pub async fn open(fetcher: Arc<Fetcher>, files: Vec<DataFile>) -> Result<Self> {
        let open_file = async |file: DataFile| {
            let object = file.object.clone();
            IpcFile::open(&fetcher, file).await.map(Arc::new).map_err(|error| fetcher.blame(&object, error))
        };
        let opening: Vec<_> = files.into_iter().map(open_file).collect();
        let files = stream::iter(opening).buffered(32).try_collect().await?;
        Ok(Self { fetcher, files })
    }

    pub fn schemas(&self) -> Vec<FileSchema> {
        let schema = |file: &Arc<IpcFile>| {
            let name = self.fetcher.name(&file.file.object);
            let type_of = |field: usize| match file.has_values[field] {
                true => file.schema.field(field).data_type().clone(),
                false => DataType::Null,
            };
            FileSchema::new(name, &file.file, &file.schema, type_of)
        };
        self.files.iter().map(schema).collect()
    }

    pub fn into_table(self, schema: SchemaRef) -> Table {
        let batches = || self.files.iter().flat_map(|file| file.batches.iter().map(move |batch| (file, batch)));
        let part = |(file, opened): (usize, &Arc<IpcFile>)| Part {
            units: opened.batches.iter().map(|batch| batch.1).sum(),
            file,
            weight: 1.0,
        };
        let source = IpcTable {
            parts: self.files.iter().enumerate().map(part).collect(),
            fetcher: Arc::clone(&self.fetcher),
            schema: Arc::clone(&schema),
            starts: starts(batches().map(|(_, batch)| batch.1)),
            batches: batches().map(|(file, batch)| (Arc::clone(file), batch.0)).collect(),
        };
        Table { schema, source: Arc::new(source) }
    }
}

/// The arrays that a batch lists for a value of this type, itself included.
fn node_count(data_type: &DataType) -> usize {
    let sum = |fields: &mut dyn Iterator<Item = &FieldRef>| fields.map(|field| node_count(field.data_type())).sum();
    1 + match data_type {
        DataType::Struct(fields) => sum(&mut fields.iter()),
        DataType::Union(fields, _) => sum(&mut fields.iter().map(|member| member.1)),
        DataType::RunEndEncoded(ends, values) => sum(&mut [ends, values].into_iter()),
        DataType::Map(entries, _) => node_count(entries.data_type()),
        other => item_type(other).map_or(0, node_count),
    }
}

/// The bytes of a message's header, and of the whole message.
fn ranges(block: &ipc::Block) -> (Range<u64>, Range<u64>) {
    let start = block.offset() as u64;
    let body = start.saturating_add(block.metaDataLength() as u64);
    (start..body, start..body.saturating_add(block.bodyLength() as u64))
}

fn message(bytes: &[u8]) -> Result<ipc::Message<'_>> {
    let prefix = if bytes.starts_with(&[0xff; 4]) { 8 } else { 4 };
    ipc::root_as_message(bytes.get(prefix..).unwrap_or_default()).map_err(|cause| corrupt(&cause))
}

fn corrupt(cause: &dyn std::fmt::Display) -> DataFusionError {
    exec_datafusion_err!("a truncated or corrupt Arrow file ({cause})")
}

/// A compressed buffer starts with its full size, which Arrow allocates without a check.
fn checked(block: &ipc::Block, bytes: Bytes) -> Result<Buffer> {
    const MOST_BUFFER_BYTES: i64 = 1 << 31;
    let message = message(&bytes)?;
    let batch = message.header_as_record_batch().or_else(|| message.header_as_dictionary_batch()?.data());
    let buffers = batch.filter(|batch| batch.compression().is_some()).and_then(|batch| batch.buffers());
    for buffer in buffers.iter().flatten().filter(|buffer| buffer.length() > 0) {
        let start = (block.metaDataLength() as usize).saturating_add(buffer.offset() as usize);
        let claimed = bytes.get(start..).and_then(|body| body.first_chunk()).map(|size| i64::from_le_bytes(*size));
        if claimed.is_none_or(|claimed| claimed > MOST_BUFFER_BYTES) {
            return Err(corrupt(&"a buffer lies outside its batch, or claims over 2 GiB"));
        }
    }
    Ok(bytes.into())
}

impl IpcFile {
    async fn open(fetcher: &Fetcher, file: DataFile) -> Result<Self> {
        let end = file.object.size.saturating_sub(10);
        let trailer = fetcher.read(&file.object, end..file.object.size).await?;
        let length = read_footer_length(trailer[..].try_into().map_err(|cause| corrupt(&cause))?)
            .map_err(|cause| corrupt(&cause))?;
        let footer = fetcher.read(&file.object, end.wrapping_sub(length as u64)..end).await?;
        let (schema, version, dictionaries, batches) = off_runtime(move || {
            let footer = ipc::root_as_footer(&footer).map_err(|cause| corrupt(&cause))?;
            let Some(schema) = footer.schema() else { return exec_err!("an Arrow file without a schema") };
            let [dictionaries, batches] = [footer.dictionaries(), footer.recordBatches()]
                .map(|blocks| blocks.iter().flatten().copied().collect::<Vec<_>>());
            Ok((Arc::new(ipc::convert::fb_to_schema(schema)), footer.version(), dictionaries, batches))
        })
        .await?;
        let object = &file.object;
        let dictionary = async |block: ipc::Block| {
            fetcher.read(object, ranges(&block).1).await.and_then(|bytes| Ok((block, checked(&block, bytes)?)))
        };
        let dictionaries = try_join_all(dictionaries.into_iter().map(dictionary)).await?;
        let headers = fetcher.read_ranges(object, &Vec::from_iter(batches.iter().map(|block| ranges(block).0))).await?;
        let first_nodes = starts(schema.fields().iter().map(|field| node_count(field.data_type()) as u64));
        let mut has_values = vec![false; schema.fields().len()];
        let with_rows = |(block, header): (ipc::Block, Bytes)| {
            let batch = message(&header)?.header_as_record_batch();
            let nodes = Vec::from_iter(batch.and_then(|batch| batch.nodes()).into_iter().flatten());
            for (has_values, &node) in has_values.iter_mut().zip(&first_nodes) {
                *has_values |= nodes.get(node as usize).is_none_or(|node| node.null_count() < node.length());
            }
            let rows = batch.and_then(|batch| u32::try_from(batch.length()).ok());
            rows.map(|rows| (block, u64::from(rows))).ok_or_else(|| corrupt(&"a batch has no valid length"))
        };
        let batches = batches.into_iter().zip(headers).map(with_rows).collect::<Result<_>>()?;
        let file = file.with_stored_columns(|name| schema.index_of(name).is_ok());
        Ok(Self { file, named: with_distinct_names(&schema), schema, version, dictionaries, batches, has_values })
    }
}

#[async_trait]
impl Source for IpcTable {
    fn size(&self) -> Option<Size> {
        self.starts.last().copied().map(Size::of_rows)
    }

    fn parts(&self) -> &[Part] {
        &self.parts
    }

    fn granule(&self) -> Granule {
        Granule::Batch
    }

    fn traffic(&self) -> Traffic {
        self.fetcher.traffic()
    }

    async fn read(&self, range: Range<u64>, columns: &[usize], _: Alignment) -> Result<Block> {
        let read = async |(index, rows): (usize, Range<u64>)| {
            let ((file, block), schema, columns) =
                (self.batches[index].clone(), Arc::clone(&self.schema), columns.to_vec());
            let object = file.file.object.clone();
            let bytes = self.fetcher.read(&object, ranges(&block).1).await?;
            let decoded = off_runtime(move || {
                let place = |column: usize| place_of(schema.field(column), &file.named, column);
                let stored: Vec<_> = columns.iter().filter_map(|&column| place(column)).collect();
                let mut decoder =
                    FileDecoder::new(Arc::clone(&file.schema), file.version).with_projection(stored.clone());
                file.dictionaries.iter().try_for_each(|(block, bytes)| decoder.read_dictionary(block, bytes))?;
                let Some(batch) = decoder.read_record_batch(&block, &checked(&block, bytes)?)? else {
                    return exec_err!("a batch is missing");
                };
                let batch = batch.slice(rows.start as usize, (rows.end - rows.start) as usize);
                file.file.batch(&schema, &columns, batch.num_rows(), |column| {
                    match place(column).and_then(|place| stored.iter().position(|&read| read == place)) {
                        Some(read) => conform(batch.column(read), schema.field(column)),
                        None => Ok(new_null_array(schema.field(column).data_type(), batch.num_rows())),
                    }
                })
            });
            decoded.await.map_err(|error| self.fetcher.blame(&object, error))
        };
        let batches = try_join_all(pieces(&self.starts, range.clone()).map(read)).await?;
        Ok(Block { batches, units: range.end - range.start, ..Default::default() })
    }
}
