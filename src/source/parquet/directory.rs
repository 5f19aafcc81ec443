//! Where a chunk's pages are: from its offset index, or by walking from header to header.

use std::ops::Range;

use super::thrift::{self, Fault, PageKind};
use crate::source::store::Chain;

/// Where a data page starts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct PageStart {
    pub offset: u64,
    pub row: u64,
}

#[derive(Debug)]
pub(super) struct Directory {
    /// The pages that are known, and then where the last of them ends.
    pub starts: Vec<PageStart>,
    /// The end of the chunk. It lies past the last of `starts` if a walk stopped early.
    pub end: PageStart,
}

impl Directory {
    /// `None` unless `pages` are in order, and start the chunk.
    pub fn new(mut pages: Vec<PageStart>, bytes: &Range<u64>, rows: u64) -> Option<Self> {
        let end = PageStart { offset: bytes.end, row: rows };
        let first = *pages.first()?;
        pages.push(end);
        let is_ordered = pages.windows(2).all(|pair| pair[0].offset < pair[1].offset && pair[0].row <= pair[1].row);
        (is_ordered && first.row == 0 && first.offset >= bytes.start).then_some(Self { starts: pages, end })
    }

    /// For a chunk that can only be read whole.
    pub fn of_one_page(bytes: &Range<u64>, rows: u64) -> Self {
        let end = PageStart { offset: bytes.end, row: rows };
        Self { starts: vec![PageStart { offset: bytes.start, row: 0 }, end], end }
    }

    pub fn is_complete(&self) -> bool {
        self.starts.last() == Some(&self.end)
    }

    /// The first known page that starts at or after `row`.
    pub fn next_start(&self, row: u64) -> Option<PageStart> {
        self.starts.get(self.starts.partition_point(|start| start.row < row)).copied()
    }

    /// The rows of the last known page.
    pub fn last_page_rows(&self) -> u64 {
        self.starts.last_chunk().map_or(1, |[last, end]| end.row - last.row).max(1)
    }

    /// The rows of the page that a random row lies in, by the median.
    pub fn typical_page_rows(&self) -> u64 {
        let mut pages =
            Vec::from_iter(self.starts.windows(2).map(|pair| (pair[1].row - pair[0].row, pair[1].row - pair[0].row)));
        pages.push((self.last_page_rows(), self.end.row - self.starts[self.starts.len() - 1].row));
        pages.sort_unstable();
        let mut passed = 0;
        let is_middle = |page: &&(u64, u64)| {
            passed += page.1;
            2 * passed >= self.end.row
        };
        pages.iter().find(is_middle).map_or(1, |page| page.0.max(1))
    }
}

/// How far a walk goes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Extent {
    AllPages,
    /// Until a page has as many bytes for each row as all that follow, so that bytes stand for rows.
    UntilEven,
}

/// So few pages are walked as quickly as they are searched.
const FEW_PAGES: u64 = 4;
/// Over a network, pages under this size are walked through instead of being hopped over.
const SMALL_PAGE_BYTES: u64 = 8 << 10;

/// A walk over the page headers of a column that is not repeated.
pub(super) struct Walk {
    bytes: Range<u64>,
    rows: u64,
    extent: Extent,
    is_remote: bool,
    pages: Vec<PageStart>,
    next: PageStart,
    read_bytes: u64,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Walking,
    RestIsEven,
    Lost,
}

impl Walk {
    /// `bytes` are the chunk's, of which the walk skips those before `first`.
    pub fn new(bytes: Range<u64>, first: u64, rows: u64, extent: Extent, is_remote: bool) -> Self {
        let (next, read_bytes) = (PageStart { offset: first, row: 0 }, if is_remote { 1024 } else { 64 });
        Self { bytes, rows, extent, is_remote, pages: Vec::new(), next, read_bytes, state: State::Walking }
    }

    /// `None` if the headers could not be followed, or do not add up to the chunk's rows.
    pub fn finish(mut self) -> Option<Directory> {
        match self.state {
            State::Walking if self.next.row == self.rows => Directory::new(self.pages, &self.bytes, self.rows),
            State::RestIsEven => {
                self.pages.push(self.next);
                Some(Directory { starts: self.pages, end: PageStart { offset: self.bytes.end, row: self.rows } })
            }
            _ => None,
        }
    }

    fn rest_is_like(&self, page: &thrift::PageHeader) -> bool {
        let (rest_rows, rest_bytes) = (self.rows.saturating_sub(self.next.row), self.bytes.end - self.next.offset);
        let ratio = (page.length as f64 / page.values as f64) / (rest_bytes as f64 / rest_rows as f64);
        rest_rows > FEW_PAGES * page.values && (0.9..=1.1).contains(&ratio)
    }
}

impl Chain for Walk {
    fn next_range(&self) -> Option<Range<u64>> {
        let goes_on = self.state == State::Walking && self.next.offset < self.bytes.end && self.next.row < self.rows;
        goes_on.then(|| self.next.offset..self.bytes.end.min(self.next.offset + self.read_bytes))
    }

    fn advance(&mut self, window: &[u8]) {
        let window_start = self.next.offset;
        while self.next_range().is_some()
            && let Some(held) = window.get((self.next.offset - window_start) as usize..)
        {
            let page = match thrift::page_header(held) {
                Ok(page) if self.next.offset + page.length <= self.bytes.end => page,
                Err(Fault::Short) if window_start + (window.len() as u64) < self.bytes.end => {
                    self.read_bytes = self.read_bytes.max(2 * held.len() as u64);
                    return;
                }
                _ => {
                    self.state = State::Lost;
                    return;
                }
            };
            let is_data = matches!(page.kind, PageKind::Data { .. }) && page.values > 0;
            self.pages.extend(is_data.then_some(self.next));
            self.next.offset += page.length;
            self.next.row += if is_data { page.values } else { 0 };
            if self.is_remote {
                self.read_bytes = if page.length < SMALL_PAGE_BYTES { 8 * SMALL_PAGE_BYTES } else { 1024 };
            }
            if is_data && self.extent == Extent::UntilEven && self.rest_is_like(&page) {
                self.state = State::RestIsEven;
            }
        }
    }
}
