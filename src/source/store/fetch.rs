//! Reading byte ranges from an object store: few requests, a bounded number at once, all counted.

use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, GetOptions, GetResult, GetResultPayload, ObjectMeta, ObjectStore};
use futures::channel::oneshot;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::source::{Traffic, Unseekable, signals};

const REQUESTS_AT_ONCE: usize = 48;
/// Each takes a thread.
const LOCAL_READS_AT_ONCE: usize = 4;
const MOST_MERGED_BYTES: u64 = 8 << 20;

/// A range that some reader waits for.
struct PendingRead {
    range: Range<u64>,
    reply: oneshot::Sender<Result<Bytes, String>>,
}

pub(in crate::source) struct Fetcher {
    store: Arc<dyn ObjectStore>,
    url: ObjectStoreUrl,
    turns: Semaphore,
    waiting: Mutex<std::collections::HashMap<Path, Vec<PendingRead>>>,
    requests: AtomicU64,
    bytes: AtomicU64,
}

fn is_local(url: &ObjectStoreUrl) -> bool {
    url.as_str().starts_with("file:")
}

/// Like `GetResult::bytes`, but a local file's buffer is allocated here. Allocated on Tokio's many
/// blocking threads, the buffers would each open a heap, and 16 columns would take 60 MB more.
async fn body(got: GetResult) -> Result<Bytes, String> {
    let GetResultPayload::File(mut file, _) = got.payload else {
        return got.bytes().await.map_err(|cause| cause.to_string());
    };
    let Range { start, end } = got.range;
    let mut buffer = Vec::with_capacity((end - start) as usize);
    let read = tokio::task::spawn_blocking(move || {
        file.seek(SeekFrom::Start(start))?;
        file.take(end - start).read_to_end(&mut buffer).map(|_| buffer.into())
    });
    read.await.map_err(|cause| cause.to_string())?.map_err(|cause| cause.to_string())
}

impl Fetcher {
    pub fn new(store: Arc<dyn ObjectStore>, url: ObjectStoreUrl) -> Arc<Self> {
        let turns = Semaphore::new(if is_local(&url) { LOCAL_READS_AT_ONCE } else { REQUESTS_AT_ONCE });
        Arc::new(Self { store, url, turns, waiting: Mutex::default(), requests: 0.into(), bytes: 0.into() })
    }

    pub fn is_local(&self) -> bool {
        is_local(&self.url)
    }

    /// The bytes that cost about as much as one more request.
    pub fn bytes_per_request(&self) -> u64 {
        if self.is_local() { 4 << 10 } else { 256 << 10 }
    }

    pub fn traffic(&self) -> Traffic {
        Traffic { requests: self.requests.load(Relaxed), bytes: self.bytes.load(Relaxed) }
    }

    /// How messages name `object`.
    pub fn name(&self, object: &ObjectMeta) -> String {
        format!("{}{}", if self.is_local() { "/" } else { self.url.as_str() }, object.location)
    }

    /// Makes an error name the file that it is about.
    pub fn blame(&self, object: &ObjectMeta, error: DataFusionError) -> DataFusionError {
        let (name, message) = (self.name(object), error.strip_backtrace());
        if signals::<Unseekable>(&error) || message.contains(&format!("{name}: ")) {
            return error;
        }
        exec_datafusion_err!("{name}: {}", message.trim_start_matches("Execution error: "))
    }

    /// Reads `range`, in one request with whatever ranges near it are wanted at the same time.
    pub async fn read(&self, object: &ObjectMeta, range: Range<u64>) -> Result<Bytes> {
        let failed = |cause: String| exec_datafusion_err!("{}: {cause}", self.name(object));
        if range.start > range.end || range.end > object.size {
            return Err(failed(format!("corrupt or truncated: it points to bytes {range:?}, but has {}", object.size)));
        }
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let (reply, mut replied) = oneshot::channel();
        self.waiting
            .lock()
            .entry(object.location.clone())
            .or_default()
            .push(PendingRead { range: range.clone(), reply });
        // Lets the other readers of this task ask too.
        tokio::task::yield_now().await;
        let outcome = loop {
            if let Ok(Some(outcome)) = replied.try_recv() {
                break Ok(outcome);
            }
            let turn = self.turns.acquire().await;
            let Some((merged, wanted)) = self.take_neighbours(&object.location, &range) else {
                drop(turn);
                break replied.await;
            };
            let outcome = self.request(object, merged.clone()).await;
            for PendingRead { range, reply } in wanted {
                let part = (range.start - merged.start) as usize..(range.end - merged.start) as usize;
                // A reader that has gone wants no answer.
                reply.send(outcome.clone().map(|bytes| bytes.slice(part))).ok();
            }
        };
        outcome.unwrap_or_else(|_| Err("the read was cancelled".to_string())).map_err(failed)
    }

    /// Takes `range` and the ranges that chain on to it off the list, unless another reader has.
    fn take_neighbours(&self, path: &Path, range: &Range<u64>) -> Option<(Range<u64>, Vec<PendingRead>)> {
        let mut waiting = self.waiting.lock();
        let wanted = waiting.get_mut(path)?;
        wanted.sort_by_key(|wanted| wanted.range.start);
        let own = wanted.iter().position(|wanted| wanted.range == *range)?;
        let (mut merged, mut taken) = (range.clone(), own..own + 1);
        let mut joins = |other: &Range<u64>| {
            let joined = merged.start.min(other.start)..merged.end.max(other.end);
            let gap = other.start.saturating_sub(merged.end).max(merged.start.saturating_sub(other.end));
            let fits =
                gap <= self.bytes_per_request() && (joined == merged || joined.end - joined.start <= MOST_MERGED_BYTES);
            if fits {
                merged = joined;
            }
            fits
        };
        taken.start -= wanted[..own].iter().rev().take_while(|other| joins(&other.range)).count();
        taken.end += wanted[own + 1..].iter().take_while(|other| joins(&other.range)).count();
        let taken = wanted.drain(taken).collect();
        if wanted.is_empty() {
            waiting.remove(path);
        }
        Some((merged, taken))
    }

    async fn request(&self, object: &ObjectMeta, range: Range<u64>) -> Result<Bytes, String> {
        let length = range.end - range.start;
        let bytes = body(self.get(object, Some(range)).await?).await?;
        self.bytes.fetch_add(bytes.len() as u64, Relaxed);
        if bytes.len() as u64 != length {
            return Err(format!("the store sent {} bytes where {length} were asked for", bytes.len()));
        }
        Ok(bytes)
    }

    /// Refuses any other version of the object than the one that was listed.
    async fn get(&self, object: &ObjectMeta, range: Option<Range<u64>>) -> Result<GetResult, String> {
        const CHANGED: &str = "the file changed while it was being sampled";
        self.requests.fetch_add(1, Relaxed);
        let options = GetOptions { range: range.map(Into::into), ..Default::default() };
        let got = self.store.get_opts(&object.location, options).await.map_err(|cause| match cause {
            object_store::Error::NotFound { .. } => "the file is gone".to_string(),
            other => other.to_string(),
        })?;
        // Some stores quote a tag in one kind of response and not in another.
        let tag = |meta: &ObjectMeta| {
            meta.e_tag.as_ref().map(|tag| tag.trim_start_matches("W/").trim_matches('"').to_string())
        };
        let retagged = tag(&got.meta).zip(tag(object)).is_some_and(|(now, listed)| now != listed);
        if retagged || got.meta.size != object.size { Err(CHANGED.to_string()) } else { Ok(got) }
    }

    /// Reads all of `object`, a few megabytes at a time.
    #[cfg(feature = "cli")]
    pub fn stream(
        self: &Arc<Self>,
        object: &ObjectMeta,
        piece: u64,
    ) -> futures::stream::BoxStream<'static, Result<Bytes>> {
        use futures::StreamExt;
        let (fetcher, object) = (Arc::clone(self), object.clone());
        let pieces = futures::stream::iter((0..object.size).step_by(piece as usize)).then(move |start| {
            let (fetcher, object) = (Arc::clone(&fetcher), object.clone());
            async move { fetcher.read(&object, start..object.size.min(start + piece)).await }
        });
        pieces.boxed()
    }
}
