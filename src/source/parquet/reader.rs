//! Reading rows of row groups: by pages where ours can follow the file, and else by whole chunks.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::compute::filter_record_batch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result};
use futures::future::try_join_all;

use super::chunk::{Chunk, chunks};
use super::decode;
use super::directory::Extent;
use super::file::RowGroup;
use super::pages::PageFetcher;
use crate::random::{combine, mix};
use crate::source::store::Undelivered;
use crate::source::{Alignment, signals, unseekable};
use crate::threads::off_runtime;

/// Decodes some rows of one column from what was fetched of its chunks.
type Decode<T> = fn(&RowGroup, &SchemaRef, usize, Vec<T>, Range<u64>) -> Result<ArrayRef>;

pub(super) struct GroupReader {
    pub schema: SchemaRef,
    pub pages: Arc<PageFetcher>,
}

/// Whether another way of reading the same bytes may succeed.
pub(super) fn is_in_the_bytes(error: &DataFusionError) -> bool {
    !signals::<Undelivered>(error)
}

/// At most `length` of `rows`. Always taking the first would miss most of a file that is sorted.
fn some_run(rows: Range<u64>, length: u64, seed: u64) -> Range<u64> {
    let spare = (rows.end - rows.start).saturating_sub(length);
    let start = rows.start + mix(seed) % (spare + 1);
    start..rows.end.min(start.saturating_add(length))
}

impl GroupReader {
    fn chunks<'a>(&'a self, group: &'a RowGroup, columns: &'a [usize]) -> impl Iterator<Item = Chunk<'a>> {
        columns.iter().flat_map(move |&column| chunks(group, &self.schema, column))
    }

    pub async fn read(
        &self,
        group: &RowGroup,
        mut rows: Range<u64>,
        columns: &[usize],
        alignment: Alignment,
    ) -> Result<RecordBatch> {
        if let Some(live) = &group.live {
            rows = live.stored(&rows);
        }
        if let Alignment::Pages { lead, most_rows } | Alignment::NearbyPages { lead, most_rows } = alignment
            && let Some(chunk) = chunks(group, &self.schema, lead).next()
        {
            let place = combine(combine(group.file.number as u64, group.index as u64), rows.start);
            let is_alone = self.chunks(group, columns).count() == 1;
            // Pages that are found by their bytes do not tell which rows they hold.
            let may_search = is_alone && group.live.is_none() && matches!(alignment, Alignment::NearbyPages { .. });
            let directory =
                self.pages.directory(chunk, if may_search { Extent::UntilEven } else { Extent::AllPages }).await?;
            if !directory.is_complete() {
                let read = async {
                    let (pages, rows) = self.pages.near(chunk, &directory, rows).await?;
                    self.decoded(group, columns, vec![pages], some_run(0..rows, most_rows, place), decode::rows).await
                };
                // Nothing tells which rows these pages hold, so no other reader can stand in for them.
                return read.await.map_err(|error| if is_in_the_bytes(&error) { unseekable() } else { error });
            }
            let [start, end] = [rows.start, rows.end].map(|row| directory.next_start(row).unwrap_or(directory.end).row);
            rows = some_run(start..end, most_rows, place);
        }
        let by_pages = async {
            let wanted = self.chunks(group, columns).filter(|_| !rows.is_empty());
            let pages = try_join_all(wanted.map(|chunk| self.pages.covering(chunk, rows.clone()))).await?;
            self.decoded(group, columns, pages, rows.clone(), decode::rows).await
        };
        match by_pages.await {
            Err(error) if is_in_the_bytes(&error) => {
                log::debug!("reading whole column chunks, as their pages cannot be followed: {error}");
                let bytes = self.whole_chunks(std::slice::from_ref(group), columns).await?;
                self.decoded(group, columns, bytes, rows, decode::rows_of_chunks).await
            }
            outcome => outcome,
        }
    }

    /// Every row of `groups`, which are of one file. Neighbouring chunks share a request.
    pub async fn read_whole(&self, groups: &[RowGroup], columns: &[usize]) -> Result<Vec<RecordBatch>> {
        let mut bytes = self.whole_chunks(groups, columns).await?.into_iter();
        let decode = |group| {
            let bytes = bytes.by_ref().take(self.chunks(group, columns).count()).collect();
            self.decoded(group, columns, bytes, 0..group.stored_rows(), decode::rows_of_chunks)
        };
        try_join_all(groups.iter().map(decode).collect::<Vec<_>>()).await
    }

    async fn whole_chunks(&self, groups: &[RowGroup], columns: &[usize]) -> Result<Vec<Bytes>> {
        let ranges = groups.iter().flat_map(|group| self.chunks(group, columns)).map(|chunk| chunk.bytes());
        let ranges = ranges.collect::<Result<Vec<_>>>()?;
        self.pages.fetcher.read_ranges(&groups[0].file.file.object, &ranges).await
    }

    /// `fetched` has an entry for each chunk of `columns`, or none if there are no `rows`. Those are stored
    /// rows, of which the deleted ones are left out.
    async fn decoded<T: Send + 'static>(
        &self,
        group: &RowGroup,
        columns: &[usize],
        fetched: Vec<T>,
        rows: Range<u64>,
        decode: Decode<T>,
    ) -> Result<RecordBatch> {
        let (group, schema, columns) = (group.clone(), Arc::clone(&self.schema), columns.to_vec());
        off_runtime(move || {
            let (count, mut fetched) = ((rows.end - rows.start) as usize, fetched.into_iter());
            let of_column = |&column: &usize| {
                (column, Vec::from_iter(fetched.by_ref().take(chunks(&group, &schema, column).count())))
            };
            let mut leaves: HashMap<_, _> = columns.iter().map(of_column).collect();
            let batch = group.file.file.batch(&schema, &columns, count, |column| match leaves.remove(&column) {
                Some(leaves) if !leaves.is_empty() && count > 0 => {
                    decode(&group, &schema, column, leaves, rows.clone())
                }
                _ => Ok(new_null_array(schema.field(column).data_type(), count)),
            })?;
            match &group.live {
                Some(live) => Ok(filter_record_batch(&batch, &live.among(&rows))?),
                None => Ok(batch),
            }
        })
        .await
    }
}
