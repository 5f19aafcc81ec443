//! Telling a copy of a column chunk from one that only looks like it, by a few of its bytes.

use std::collections::HashSet;
use std::ops::Range;

use datafusion::common::Result;
use xxhash_rust::xxh3::xxh3_64;

use super::chunk::Chunk;
use crate::random::combine;
use crate::source::store::Fetcher;

const WINDOW_BYTES: u64 = 2048;
/// A window with fewer different words lies in a run of one value. Compressed, all such runs look alike.
const MIN_DIFFERENT_WORDS: usize = 32;

/// A hash of the chunk's stated range and of the bytes in its middle. `None` if those tell too little.
pub(super) async fn fingerprint(fetcher: &Fetcher, chunk: Chunk<'_>) -> Result<Option<u64>> {
    // Equal indexes into different dictionaries are different values.
    let Ok(Range { start, end }) = chunk.dictionary_bytes().map_or_else(|| chunk.bytes(), Ok) else {
        return Ok(None);
    };
    let from = start + (end - start).saturating_sub(WINDOW_BYTES) / 2;
    let window = fetcher.read_and_keep(chunk.object(), from..end.min(from + WINDOW_BYTES)).await?;
    let words: HashSet<_> = window.chunks(8).collect();
    if end - start > WINDOW_BYTES && words.len() < MIN_DIFFERENT_WORDS {
        return Ok(None);
    }
    // A copy has the same bounds even if they are in an order that is of no other use.
    let statistics = chunk.metadata().statistics().into_iter();
    let bounds = statistics.flat_map(|statistics| [statistics.min_bytes_opt(), statistics.max_bytes_opt()]).flatten();
    Ok(Some(bounds.map(xxh3_64).fold(xxh3_64(&window), combine)))
}
