//! ColumnEstimate and fetching the pages that hold some rows, with an offset index or without one.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::parquet::column::page::Page;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::chunk::Chunk;
use super::decode::{Pages, corrupt, decompress, headers};
use super::thrift::{self, Fault, PageHeader, PageKind};
use crate::source::store::Fetcher;
use crate::threads::off_runtime;

/// Where a chunk's data pages are. Both lists end with the chunk's end.
struct Directory {
    offsets: Vec<u64>,
    first_rows: Vec<u64>,
}

/// Values that are made once however many readers ask, and forgotten when they are many.
struct Shared<T>(Mutex<HashMap<ChunkKey, Arc<OnceCell<T>>>>);

/// A row group's place in the table, and a leaf.
type ChunkKey = (usize, usize);

impl<T> Default for Shared<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> Shared<T> {
    async fn get(&self, chunk: &Chunk<'_>, most: usize, make: impl Future<Output = Result<T>>) -> Result<T> {
        let cell = {
            let mut cells = self.0.lock();
            if cells.len() >= most {
                cells.retain(|_, cell| Arc::strong_count(cell) > 1);
            }
            Arc::clone(cells.entry((chunk.number, chunk.leaf)).or_default())
        };
        cell.get_or_try_init(|| make).await.cloned()
    }
}

#[derive(Default)]
pub(super) struct PageCache {
    directories: Shared<Arc<Directory>>,
    dictionaries: Shared<Page>,
}

/// A chunk of this many pages or fewer is walked; a longer one is searched.
const FEW_PAGES: u64 = 8;

impl PageCache {
    /// The rows at which the chunk's pages start, and its end.
    pub async fn boundaries(&self, fetcher: &Fetcher, chunk: &Chunk<'_>) -> Result<Vec<u64>> {
        Ok(self.directory(fetcher, chunk).await?.first_rows.clone())
    }

    async fn directory(&self, fetcher: &Fetcher, chunk: &Chunk<'_>) -> Result<Arc<Directory>> {
        self.directories.get(chunk, 4096, async { Directory::read(fetcher, chunk).await.map(Arc::new) }).await
    }

    pub async fn covering(&self, fetcher: &Fetcher, chunk: Chunk<'_>, rows: Range<u64>) -> Result<Pages> {
        let object = &chunk.group.file.file.object;
        if rows == (0..chunk.group.rows()) {
            let range = chunk.bytes()?;
            return Ok(Pages {
                offset: range.start,
                bytes: fetcher.read(object, range).await?,
                dictionary: None,
                first_row: 0,
                rows: rows.end,
            });
        }
        let Directory { offsets, first_rows } = &*self.directory(fetcher, &chunk).await?;
        let mut first = (first_rows.partition_point(|&row| row <= rows.start) - 1).min(offsets.len() - 2);
        // `parquet` reads a short stretch instead of skipping it, so a nested column's leaves must
        // then all start at one row.
        if chunk.metadata().column_path().parts().len() > 1 && rows.end - first_rows[first] < 256 {
            first = 0;
        }
        let end = first_rows.partition_point(|&row| row < rows.end).clamp(first + 1, offsets.len() - 1);
        let bytes = fetcher.read(object, offsets[first]..offsets[end]).await?;
        let dictionary = self.dictionary_for(fetcher, &chunk, &bytes, offsets[0]).await?;
        Ok(Pages {
            bytes,
            dictionary,
            first_row: first_rows[first],
            rows: first_rows[end] - first_rows[first],
            offset: offsets[first],
        })
    }

    /// The chunk's dictionary, which ends at `data_start`, if `pages` need it.
    async fn dictionary_for(
        &self,
        fetcher: &Fetcher,
        chunk: &Chunk<'_>,
        pages: &[u8],
        data_start: u64,
    ) -> Result<Option<Page>> {
        let headers = headers(pages)?;
        let needed = headers.iter().any(|header| header.kind == PageKind::Data { uses_dictionary: true });
        if !needed || headers[0].kind == PageKind::Dictionary {
            return Ok(None);
        }
        self.dictionaries.get(chunk, 24, dictionary(fetcher, chunk, chunk.bytes()?.start..data_start)).await.map(Some)
    }

    /// Pages at about the place of `rows`, found by searching the bytes there for a page header.
    /// That takes a request or two where walking the headers takes one for each page. `None` where
    /// a directory is as cheap, or the search fails.
    pub async fn near(&self, fetcher: &Fetcher, chunk: &Chunk<'_>, rows: Range<u64>) -> Result<Option<Pages>> {
        if chunk.offset_index_bytes().is_some() || !chunk.is_flat() {
            return Ok(None);
        }
        let (object, end) = (&chunk.group.file.file.object, chunk.bytes()?.end);
        let data_start = chunk.metadata().data_page_offset() as u64;
        let first = header_at(fetcher, chunk, data_start.min(end)..end, &mut (0, Bytes::new())).await?;
        if !matches!(first.kind, PageKind::Data { .. }) || first.values * FEW_PAGES >= chunk.group.rows() {
            return Ok(None);
        }
        let offset_of =
            |row: u64| data_start + ((end - data_start) as f64 * row as f64 / chunk.group.rows() as f64) as u64;
        let (from, until) = (offset_of(rows.start).min(end), offset_of(rows.end));
        let page_bytes = offset_of(first.values) - data_start;
        let mut window = Vec::new();
        let mut more = (until - from).max(page_bytes) + page_bytes + 1024;
        let found = loop {
            let read = from + window.len() as u64;
            window.extend(fetcher.read(object, read..end.min(read + more)).await?);
            match search(&window, until - from, end - from, chunk.group.rows()) {
                Err(Fault::Short) if from + (window.len() as u64) < end => more = more.max(window.len() as u64 / 2),
                Ok(found) => break found,
                Err(_) => return Ok(None),
            }
        };
        let bytes = Bytes::from(window).slice(found.clone());
        let rows = headers(&bytes)?.iter().map(|header| header.values).sum();
        let dictionary = self.dictionary_for(fetcher, chunk, &bytes, data_start).await?;
        Ok(Some(Pages { bytes, dictionary, first_row: 0, rows, offset: from + found.start as u64 }))
    }
}

/// In `window`, the first data page and those after it that start before `until`. A match counts
/// only if each page is followed by another header, or by the chunk's `end`.
fn search(window: &[u8], until: u64, end: u64, most_values: u64) -> Result<Range<usize>, Fault> {
    let header_at = |at: u64| {
        let header = thrift::page_header(window.get(at as usize..).ok_or(Fault::Short)?)?;
        let plausible = matches!(header.kind, PageKind::Data { .. })
            && (1..=most_values).contains(&header.values)
            && at + header.length <= end;
        if plausible { Ok(header) } else { Err(Fault::Malformed) }
    };
    let chain = |start: u64| {
        let mut at = start + header_at(start)?.length;
        while at < end {
            let next = header_at(at)?;
            if at >= until {
                break;
            }
            at += next.length;
        }
        if at as usize <= window.len() { Ok(start as usize..at as usize) } else { Err(Fault::Short) }
    };
    // A header opens with its type, 0 or 3, as field 1, and goes on to field 2.
    let starts = memchr::memchr_iter(0x15, window).filter(|&at| matches!(window[at..], [_, 0 | 6, 0x15, ..]));
    let mut chains = starts.filter(|&at| header_at(at as u64).is_ok()).map(|at| chain(at as u64));
    chains.find(|chain| *chain != Err(Fault::Malformed)).unwrap_or(Err(Fault::Short))
}

pub(super) async fn dictionary(fetcher: &Fetcher, chunk: &Chunk<'_>, range: Range<u64>) -> Result<Page> {
    let bytes = fetcher.read(&chunk.group.file.file.object, range).await?;
    let (group, leaf) = (chunk.group.clone(), chunk.leaf);
    let pages = off_runtime(move || decompress(group.metadata().column(leaf), bytes)).await?;
    pages.into_iter().next().filter(Page::is_dictionary_page).ok_or_else(|| corrupt("a dictionary page is missing"))
}

/// The header at the start of `range`. `window` is what was read last, and where from.
async fn header_at(
    fetcher: &Fetcher,
    chunk: &Chunk<'_>,
    range: Range<u64>,
    window: &mut (u64, Bytes),
) -> Result<PageHeader> {
    let mut length = fetcher.bytes_per_request() / 4;
    loop {
        let held = range.start.checked_sub(window.0).and_then(|at| window.1.get(at as usize..)).unwrap_or_default();
        match thrift::page_header(held) {
            Ok(header) if range.start + header.length <= range.end => return Ok(header),
            Err(Fault::Short) if range.start + (held.len() as u64) < range.end => {
                length = length.max(4 * held.len() as u64)
            }
            _ => return Err(corrupt("a page header cannot be read")),
        }
        *window = (
            range.start,
            fetcher.read(&chunk.group.file.file.object, range.start..range.end.min(range.start + length)).await?,
        );
    }
}

impl Directory {
    async fn read(fetcher: &Fetcher, chunk: &Chunk<'_>) -> Result<Self> {
        let (range, rows, file) = (chunk.bytes()?, chunk.group.rows(), &chunk.group.file);
        let cached = file.metadata.offset_index().and_then(|groups| groups.get(chunk.group.index)?.get(chunk.leaf));
        let mut pages: Vec<(u64, u64)> = Vec::new();
        if let Some(index) = cached.filter(|index| !index.page_locations().is_empty()) {
            pages.extend(index.page_locations().iter().map(|page| (page.offset as u64, page.first_row_index as u64)));
        } else if let Some(index) = chunk.offset_index_bytes() {
            let index = thrift::offset_index(&fetcher.read(&file.file.object, index).await?)
                .map_err(|_| corrupt("an offset index cannot be read"))?;
            pages.extend(index.into_iter().map(|[offset, _, first_row]| (offset, first_row)));
        } else if chunk.is_flat() {
            let (mut offset, mut row, mut window) =
                (chunk.dictionary_bytes().map_or(range.start, |dictionary| dictionary.end), 0, (0, Bytes::new()));
            while offset < range.end && row < rows {
                let header = header_at(fetcher, chunk, offset..range.end, &mut window).await?;
                if matches!(header.kind, PageKind::Data { .. }) && header.values > 0 {
                    pages.push((offset, row));
                    row += header.values;
                }
                offset += header.length;
            }
        } else {
            // The headers of a list's pages count values and not rows, so it is read whole.
            pages.push((range.start, 0));
        }
        pages.push((range.end, rows));
        let ordered = pages.windows(2).all(|pair| pair[0].0 < pair[1].0 && pair[0].1 <= pair[1].1);
        if !ordered || pages.len() < 2 || pages[0].1 != 0 || pages[0].0 < range.start {
            return Err(corrupt("a column chunk's pages are out of order"));
        }
        let (offsets, first_rows) = pages.into_iter().unzip();
        Ok(Self { offsets, first_rows })
    }
}
