//! Fetching the pages that hold some rows of a chunk, and none of them twice.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::parquet::column::page::Page;
use futures::future::try_join_all;

use super::cache::Cache;
use super::chunk::Chunk;
use super::decode::{Pages, corrupt, decompress, headers};
use super::directory::{Directory, Extent, PageStart, Walk};
use super::search::pages_near;
use super::thrift::{self, PageKind};
use crate::source::store::Fetcher;
use crate::threads::off_runtime;

pub(super) struct PageFetcher {
    pub fetcher: Arc<Fetcher>,
    directories: Cache<Arc<Directory>>,
    partial_directories: Cache<Arc<Directory>>,
    dictionaries: Cache<Page>,
    /// Pages that reach outside the rows that they were fetched for.
    shared_pages: Cache<Bytes>,
    index_windows: Cache<Bytes>,
}

/// A file's offset indexes lie together, and over a network are fetched this many bytes at a time.
const INDEX_WINDOW: u64 = 64 << 10;

impl PageFetcher {
    pub fn new(fetcher: Arc<Fetcher>) -> Self {
        let directories = || Cache::new(|directory: &Arc<Directory>| 128 + size_of_val(&directory.starts[..]));
        Self {
            fetcher,
            directories: directories(),
            partial_directories: directories(),
            dictionaries: Cache::new(|page| page.buffer().len()),
            shared_pages: Cache::new(Bytes::len),
            index_windows: Cache::new(Bytes::len),
        }
    }

    /// A walk stops early only where `extent` allows it and each step would be a round trip.
    pub async fn directory(&self, chunk: Chunk<'_>, extent: Extent) -> Result<Arc<Directory>> {
        let (bytes, rows, is_remote) = (chunk.bytes()?, chunk.group.stored_rows(), !self.fetcher.is_local());
        let (extent, cache) = match extent {
            Extent::UntilEven if is_remote && chunk.offset_index_bytes().is_none() => {
                (extent, &self.partial_directories)
            }
            _ => (Extent::AllPages, &self.directories),
        };
        let read = async {
            let mut directory = Directory::new(self.indexed_pages(chunk).await?, &bytes, rows);
            // The headers of a list's pages count values and not rows, so it is read whole.
            if directory.is_none() && chunk.is_flat() {
                self.fetcher.read_ahead(chunk.object(), bytes.clone()).await?;
                let first = chunk.dictionary_bytes().map_or(bytes.start, |dictionary| dictionary.end);
                let walk = Walk::new(bytes.clone(), first, rows, extent, is_remote);
                directory = self.fetcher.follow(chunk.object(), walk).await?.finish();
            }
            Ok(Arc::new(directory.unwrap_or_else(|| Directory::of_one_page(&bytes, rows))))
        };
        cache.get((chunk.group.file.number, bytes.start), read).await
    }

    /// Empty if there is no offset index that can be read.
    async fn indexed_pages(&self, chunk: Chunk<'_>) -> Result<Vec<PageStart>> {
        let file = &chunk.group.file;
        let parsed = file.metadata.offset_index().and_then(|groups| groups.get(chunk.group.index)?.get(chunk.leaf));
        if let Some(index) = parsed.filter(|index| !index.page_locations().is_empty()) {
            let pages = index.page_locations().iter();
            return Ok(pages
                .map(|page| PageStart { offset: page.offset as u64, row: page.first_row_index as u64 })
                .collect());
        }
        let Some(range) = chunk.offset_index_bytes() else { return Ok(Vec::new()) };
        let bytes = if self.fetcher.is_local() {
            self.fetcher.read(chunk.object(), range).await?
        } else {
            let all = file.offset_indexes();
            let first = range.start - (range.start - all.start) % INDEX_WINDOW;
            let window = |start: u64| {
                let read = self.fetcher.read(chunk.object(), start..all.end.min(start + INDEX_WINDOW));
                self.index_windows.get((file.number, start), read)
            };
            let windows = try_join_all((first..range.end).step_by(INDEX_WINDOW as usize).map(window)).await?;
            Bytes::from(windows.concat()).slice((range.start - first) as usize..(range.end - first) as usize)
        };
        let pages = thrift::offset_index(&bytes).unwrap_or_default();
        Ok(pages.into_iter().map(|[offset, _, row]| PageStart { offset, row }).collect())
    }

    pub async fn covering(&self, chunk: Chunk<'_>, rows: Range<u64>) -> Result<Pages> {
        let starts = &self.directory(chunk, Extent::AllPages).await?.starts;
        let mut first = (starts.partition_point(|start| start.row <= rows.start) - 1).min(starts.len() - 2);
        // `parquet` reads a short stretch instead of skipping it, so a nested column's leaves must
        // then all start at one row.
        if (chunk.has_siblings || !chunk.is_flat()) && rows.end - starts[first].row < 256 {
            first = 0;
        }
        let end = starts.partition_point(|start| start.row < rows.end).clamp(first + 1, starts.len() - 1);
        // The pages at the two ends may hold other blocks' rows too.
        let inner_first = first + usize::from(starts[first].row < rows.start);
        let inner_end = (end - usize::from(starts[end].row > rows.end)).max(inner_first);
        let read = |pages: Range<usize>| {
            self.fetcher.read(chunk.object(), starts[pages.start].offset..starts[pages.end].offset)
        };
        let shared = async |pages: Range<usize>| match pages.is_empty() {
            true => Ok(Bytes::new()),
            false => self.shared_pages.get((chunk.group.file.number, starts[pages.start].offset), read(pages)).await,
        };
        let pieces =
            futures::try_join!(shared(first..inner_first), read(inner_first..inner_end), shared(inner_end..end))?;
        let mut pieces = Vec::from_iter(<[Bytes; 3]>::from(pieces).into_iter().filter(|piece| !piece.is_empty()));
        let bytes = if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() };
        let dictionary = self.dictionary_for(chunk, &bytes, starts[0].offset).await?;
        Ok(Pages { bytes, dictionary, first_row: starts[first].row })
    }

    /// The pages that stand for `rows` in a chunk whose `directory` is not complete, and their rows.
    pub async fn near(&self, chunk: Chunk<'_>, directory: &Directory, rows: Range<u64>) -> Result<(Pages, u64)> {
        let bytes = pages_near(&self.fetcher, chunk.object(), directory, rows).await?;
        let rows = headers(&bytes)?.iter().map(|header| header.values).sum();
        let dictionary = self.dictionary_for(chunk, &bytes, directory.starts[0].offset).await?;
        Ok((Pages { bytes, dictionary, first_row: 0 }, rows))
    }

    /// The chunk's dictionary, which ends at `data_start`, if `pages` need it.
    async fn dictionary_for(&self, chunk: Chunk<'_>, pages: &[u8], data_start: u64) -> Result<Option<Page>> {
        let headers = headers(pages)?;
        let needed = headers.iter().any(|header| header.kind == PageKind::Data { uses_dictionary: true });
        if !needed || headers[0].kind == PageKind::Dictionary {
            return Ok(None);
        }
        self.dictionary(chunk, chunk.bytes()?.start..data_start).await.map(Some)
    }

    pub async fn dictionary(&self, chunk: Chunk<'_>, range: Range<u64>) -> Result<Page> {
        let read = async {
            let bytes = self.fetcher.read(chunk.object(), range.clone()).await?;
            let (group, leaf) = (chunk.group.clone(), chunk.leaf);
            let pages = off_runtime(move || decompress(group.metadata().column(leaf), bytes)).await?;
            pages
                .into_iter()
                .next()
                .filter(Page::is_dictionary_page)
                .ok_or_else(|| corrupt("a dictionary page is missing"))
        };
        self.dictionaries.get((chunk.group.file.number, range.start), read).await
    }
}
