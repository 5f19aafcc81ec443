//! Finding pages in a remote chunk that has no offset index, where a walk over the headers would
//! take a round trip for each page.

use std::ops::Range;

use bytes::Bytes;
use datafusion::common::Result;
use datafusion::object_store::ObjectMeta;

use super::directory::Directory;
use super::thrift::{self, Fault, PageKind};
use crate::source::store::Fetcher;

/// The pages that start between the places where `rows` should start and end, given that the pages
/// which `directory` does not know are like its last. Neighbouring ranges share no page and miss none.
pub(super) async fn pages_near(
    fetcher: &Fetcher,
    object: &ObjectMeta,
    directory: &Directory,
    rows: Range<u64>,
) -> Result<Bytes> {
    let (known, end, page_rows) =
        (directory.starts[directory.starts.len() - 1], directory.end, directory.last_page_rows());
    let page_bytes = (end.offset - known.offset) as f64 * page_rows as f64 / (end.row - known.row) as f64;
    let place = |row: u64| match directory.next_start(row) {
        Some(start) => start.offset,
        None => match (row - known.row).div_ceil(page_rows) {
            pages if known.row + pages * page_rows >= end.row => end.offset,
            // A little early, so that the header is soon met even if the pages vary.
            pages => known.offset + ((pages as f64 - 0.1) * page_bytes) as u64,
        },
    };
    let (from, until) = (place(rows.start), place(rows.end));
    if from >= until {
        return Ok(Bytes::new());
    }
    let (mut window, mut more) = (Vec::new(), until - from + (0.2 * page_bytes) as u64 + 1024);
    loop {
        let read = from + window.len() as u64;
        window.extend(fetcher.read(object, read..end.offset.min(read + more)).await?);
        match search(&window, until - from, end.offset - from, end.row) {
            Ok(found) => return Ok(Bytes::from(window).slice(found)),
            Err(_) if from + window.len() as u64 == end.offset => return Ok(Bytes::new()),
            Err(_) => more = window.len() as u64 / 2,
        }
    }
}

/// In `window`, the data pages that start before `until`. A match counts only if each page is
/// followed by another header, or by the chunk's `end`.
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
    let is_whole = window.len() as u64 == end;
    let mut chains = starts.map(|at| at as u64).take_while(|&at| at < until).map(chain);
    chains.find(|chain| chain.is_ok() || (*chain == Err(Fault::Short) && !is_whole)).unwrap_or(Ok(0..0))
}
