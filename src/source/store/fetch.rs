//! Reading byte ranges from an object store: few requests, a bounded number at once, all counted.

use std::collections::HashMap;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, GetOptions, GetResult, GetResultPayload, ObjectMeta, ObjectStore};
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::range_fallback::RangeFallback;
use crate::source::{Traffic, Unseekable, signals};

const REQUESTS_AT_ONCE: usize = 48;
/// Each takes a thread.
const LOCAL_READS_AT_ONCE: usize = 4;
const MOST_MERGED_BYTES: u64 = 8 << 20;
const MOST_KEPT_BYTES: u64 = 16 << 20;

/// Reads of which each tells where the next one is, such as a walk over page headers.
pub(in crate::source) trait Chain: Send + 'static {
    /// `None` once it has ended.
    fn next_range(&self) -> Option<Range<u64>>;

    fn advance(&mut self, bytes: &[u8]);
}

/// The store did not deliver, which no other way of reading the file would mend.
#[derive(Debug)]
pub(in crate::source) struct Undelivered(String);

impl std::fmt::Display for Undelivered {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Undelivered {}

pub(in crate::source) struct Fetcher {
    given_store: Arc<dyn ObjectStore>,
    store: RangeFallback,
    url: ObjectStoreUrl,
    turns: Semaphore,
    /// For each file, pieces of it with their offsets, in order.
    kept: Mutex<HashMap<Path, Vec<(u64, Bytes)>>>,
    kept_bytes: AtomicU64,
    /// How much more of what is fetched is kept as well. See [`Self::retain`].
    retention_bytes: AtomicU64,
    /// How much more [`Self::read_ahead`] may fetch.
    read_ahead_bytes: AtomicU64,
    requests: AtomicU64,
    bytes: AtomicU64,
}

pub(crate) fn is_local(url: &ObjectStoreUrl) -> bool {
    url.as_str().starts_with("file:")
}

fn read_at(file: &mut File, range: Range<u64>, buffer: &mut Vec<u8>) -> std::io::Result<()> {
    buffer.clear();
    buffer.reserve((range.end - range.start) as usize);
    file.seek(SeekFrom::Start(range.start))?;
    file.take(range.end - range.start).read_to_end(buffer).map(drop)
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> std::io::Result<T> + Send + 'static) -> Result<T, String> {
    tokio::task::spawn_blocking(work).await.map_err(|cause| cause.to_string())?.map_err(|cause| cause.to_string())
}

/// Like `GetResult::bytes`, but a local file's buffer is allocated here. Allocated on Tokio's many
/// blocking threads, the buffers would each open a heap, and 16 columns would take 60 MB more.
async fn body(got: GetResult) -> Result<Bytes, String> {
    let GetResultPayload::File(mut file, _) = got.payload else {
        return got.bytes().await.map_err(|cause| cause.to_string());
    };
    let mut buffer = Vec::with_capacity((got.range.end - got.range.start) as usize);
    blocking(move || read_at(&mut file, got.range, &mut buffer).map(|()| buffer.into())).await
}

fn has_changed(listed: &ObjectMeta, now: &ObjectMeta) -> bool {
    // Some stores quote a tag in one kind of response and not in another.
    let tag =
        |meta: &ObjectMeta| meta.e_tag.as_ref().map(|tag| tag.trim_start_matches("W/").trim_matches('"').to_string());
    // Headers have whole seconds, and a time of 0 is one that was not given.
    let time = |meta: &ObjectMeta| Some(meta.last_modified.timestamp()).filter(|&seconds| seconds != 0);
    now.size != listed.size
        || match tag(now) {
            Some(now) => tag(listed).is_some_and(|listed| now != listed),
            None => time(now).zip(time(listed)).is_some_and(|(now, listed)| now != listed),
        }
}

/// The requests that cover `ranges`, in order. Two ranges share one if the gap between them is
/// at most `small_gap`, or a quarter of the second.
fn coalesced(ranges: &[Range<u64>], small_gap: u64) -> Vec<Range<u64>> {
    let mut requests = ranges.to_vec();
    requests.sort_unstable_by_key(|range| range.start);
    requests.dedup_by(|next, request| {
        let is_near = next.start.saturating_sub(request.end) <= small_gap.max((next.end - next.start) / 4);
        let joins = next.start < request.end || (is_near && next.end - request.start <= MOST_MERGED_BYTES);
        if joins {
            request.end = request.end.max(next.end);
        }
        joins
    });
    requests
}

impl Fetcher {
    pub fn new(store: Arc<dyn ObjectStore>, url: ObjectStoreUrl) -> Arc<Self> {
        let turns = Semaphore::new(if is_local(&url) { LOCAL_READS_AT_ONCE } else { REQUESTS_AT_ONCE });
        Arc::new(Self {
            store: RangeFallback::new(Arc::clone(&store)),
            given_store: store,
            url,
            turns,
            kept: Mutex::default(),
            kept_bytes: 0.into(),
            retention_bytes: 0.into(),
            read_ahead_bytes: 0.into(),
            requests: 0.into(),
            bytes: 0.into(),
        })
    }

    /// Another for the same store, whose traffic starts at nothing.
    pub fn counted_apart(&self) -> Arc<Self> {
        Self::new(Arc::clone(&self.given_store), self.url.clone())
    }

    pub fn is_local(&self) -> bool {
        is_local(&self.url)
    }

    pub fn traffic(&self) -> Traffic {
        Traffic { requests: self.requests.load(Relaxed), bytes: self.store.transferred(self.bytes.load(Relaxed)) }
    }

    /// How messages name `object`.
    pub fn name(&self, object: &ObjectMeta) -> String {
        self.name_of(&object.location)
    }

    pub fn name_of(&self, path: &Path) -> String {
        format!("{}{path}", if self.is_local() { "/" } else { self.url.as_str() })
    }

    /// Makes an error name the file that it is about.
    pub fn blame(&self, object: &ObjectMeta, error: DataFusionError) -> DataFusionError {
        let (name, message) = (self.name(object), error.strip_backtrace());
        if signals::<Unseekable>(&error) || message.contains(&format!("{name}: ")) {
            return error;
        }
        exec_datafusion_err!("{name}: {}", message.trim_start_matches("Execution error: "))
    }

    fn undelivered(&self, object: &ObjectMeta, cause: String) -> DataFusionError {
        DataFusionError::External(Box::new(Undelivered(format!("{}: {cause}", self.name(object)))))
    }

    fn check(&self, object: &ObjectMeta, range: &Range<u64>) -> Result<()> {
        if range.start > range.end || range.end > object.size {
            let (name, size) = (self.name(object), object.size);
            return Err(exec_datafusion_err!(
                "{name}: corrupt or truncated: it points to bytes {range:?}, but has {size}"
            ));
        }
        Ok(())
    }

    /// Reads `range`. What has been kept of it is not fetched again.
    pub async fn read(&self, object: &ObjectMeta, range: Range<u64>) -> Result<Bytes> {
        self.check(object, &range)?;
        let overlaps = |(start, bytes): &&(u64, Bytes)| *start < range.end && start + bytes.len() as u64 > range.start;
        let kept: Vec<_> =
            self.kept.lock().get(&object.location).into_iter().flatten().filter(overlaps).cloned().collect();
        let (mut pieces, mut at) = (Vec::new(), range.start);
        for (start, bytes) in kept {
            let (from, until) = (start.max(at), range.end.min(start + bytes.len() as u64));
            if from < until {
                pieces.push(self.request(object, at..from).await?);
                pieces.push(bytes.slice((from - start) as usize..(until - start) as usize));
                at = until;
            }
        }
        pieces.push(self.request(object, at..range.end).await?);
        pieces.retain(|piece| !piece.is_empty());
        Ok(if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() })
    }

    /// Reads a range that later reads may cover again, such as the start or the end of a file.
    pub async fn read_and_keep(&self, object: &ObjectMeta, range: Range<u64>) -> Result<Bytes> {
        let (start, bytes) = (range.start, self.read(object, range).await?);
        if self.kept_bytes.fetch_add(bytes.len() as u64, Relaxed) < MOST_KEPT_BYTES {
            self.keep(object, start, &bytes);
        }
        Ok(bytes)
    }

    /// Keeps the next `bytes` that are fetched, so that no later read fetches them again.
    pub fn retain(&self, bytes: u64) {
        self.retention_bytes.store(bytes, Relaxed);
    }

    pub fn allow_read_ahead(&self, bytes: u64) {
        self.read_ahead_bytes.store(bytes, Relaxed);
    }

    /// Fetches and keeps all of `range` if that is allowed, so that many small reads of it take one request.
    pub async fn read_ahead(&self, object: &ObjectMeta, range: Range<u64>) -> Result<()> {
        let spend = |left: u64| left.checked_sub(range.end - range.start);
        if self.read_ahead_bytes.fetch_update(Relaxed, Relaxed, spend).is_ok() {
            self.keep(object, range.start, &self.read(object, range).await?);
        }
        Ok(())
    }

    fn keep(&self, object: &ObjectMeta, start: u64, bytes: &Bytes) {
        let mut kept = self.kept.lock();
        let pieces = kept.entry(object.location.clone()).or_default();
        pieces.insert(pieces.partition_point(|piece| piece.0 < start), (start, bytes.clone()));
    }

    /// Reads `ranges`, of which close neighbours share a request.
    pub async fn read_ranges(&self, object: &ObjectMeta, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        ranges.iter().try_for_each(|range| self.check(object, range))?;
        let requests = coalesced(ranges, if self.is_local() { 512 } else { 8 << 10 });
        let responses = try_join_all(requests.iter().map(|request| self.read(object, request.clone()))).await?;
        let cut = |range: &Range<u64>| {
            let index = requests.partition_point(|request| request.end < range.end);
            let start = requests[index].start;
            responses[index].slice((range.start - start) as usize..(range.end - start) as usize)
        };
        Ok(ranges.iter().map(cut).collect())
    }

    /// Runs `chain` to its end. A local file is opened once for all of its reads.
    pub async fn follow<C: Chain>(&self, object: &ObjectMeta, mut chain: C) -> Result<C> {
        let failed = |cause| self.undelivered(object, cause);
        if let Some(first) = chain.next_range().filter(|_| self.is_local()) {
            let _turn = self.turns.acquire().await;
            if let GetResultPayload::File(mut file, _) = self.get(object, Some(first)).await.map_err(failed)?.payload {
                let run = move || {
                    let (mut buffer, mut total) = (Vec::new(), 0);
                    while let Some(range) = chain.next_range() {
                        read_at(&mut file, range.clone(), &mut buffer)?;
                        if buffer.len() as u64 != range.end - range.start {
                            return Err(std::io::ErrorKind::UnexpectedEof.into());
                        }
                        chain.advance(&buffer);
                        total += buffer.len() as u64;
                    }
                    Ok((chain, total))
                };
                let (chain, total) = blocking(run).await.map_err(failed)?;
                self.bytes.fetch_add(total, Relaxed);
                return Ok(chain);
            }
        }
        while let Some(range) = chain.next_range() {
            chain.advance(&self.read(object, range).await?);
        }
        Ok(chain)
    }

    async fn request(&self, object: &ObjectMeta, range: Range<u64>) -> Result<Bytes> {
        let (length, failed) = (range.end - range.start, |cause| self.undelivered(object, cause));
        if length == 0 {
            return Ok(Bytes::new());
        }
        let _turn = self.turns.acquire().await;
        let start = range.start;
        let bytes = body(self.get(object, Some(range)).await.map_err(failed)?).await.map_err(failed)?;
        self.bytes.fetch_add(bytes.len() as u64, Relaxed);
        if bytes.len() as u64 != length {
            return Err(failed(format!("the store sent {} bytes where {length} were asked for", bytes.len())));
        }
        if self.retention_bytes.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(length)).is_ok() {
            self.keep(object, start, &bytes);
        }
        Ok(bytes)
    }

    /// Refuses any other version of the object than the one that was listed.
    async fn get(&self, object: &ObjectMeta, range: Option<Range<u64>>) -> Result<GetResult, String> {
        const CHANGED: &str = "the file changed while it was being sampled";
        self.requests.fetch_add(1, Relaxed);
        let options = GetOptions { range: range.map(Into::into), ..Default::default() };
        let got = self.store.get_opts(&object.location, options).await.map_err(|cause| match cause {
            object_store::Error::NotFound { .. } => "not found: the file is gone".to_string(),
            other => other.to_string(),
        })?;
        if has_changed(object, &got.meta) { Err(CHANGED.to_string()) } else { Ok(got) }
    }

    /// Reads `object` from `start` on, `piece` bytes at a time.
    pub fn stream(
        self: &Arc<Self>,
        object: &ObjectMeta,
        start: u64,
        piece: u64,
    ) -> futures::stream::BoxStream<'static, Result<Bytes>> {
        use futures::StreamExt;
        let (fetcher, object) = (Arc::clone(self), object.clone());
        let pieces = futures::stream::iter((start..object.size).step_by(piece as usize)).then(move |start| {
            let (fetcher, object) = (Arc::clone(&fetcher), object.clone());
            async move { fetcher.read(&object, start..object.size.min(start + piece)).await }
        });
        pieces.boxed()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_small_gaps_are_read_through() {
        let ranges = [5000..5100, 0..100, 105..110, 50..60, 1000..4000, 9000..9010];
        assert_eq!(coalesced(&ranges, 10), [0..110, 1000..4000, 5000..5100, 9000..9010]);
        assert_eq!(coalesced(&[0..100, 800..4000], 10), vec![0..4000]);
    }
}
