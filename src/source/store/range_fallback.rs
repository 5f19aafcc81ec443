//! Serving byte ranges of a small file from a web server that ignores `Range`.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    ObjectStoreExt, PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use parking_lot::Mutex;
use tokio::sync::OnceCell;

const MOST_FILE_MEBIBYTES: u64 = 64;
const MOST_KEPT_BYTES: u64 = 256 << 20;

type Download = Arc<OnceCell<(ObjectMeta, Bytes)>>;

/// Downloads such a file once, and keeps it until its metadata is next asked for, as each query does first.
pub(crate) struct RangeFallback {
    inner: Arc<dyn ObjectStore>,
    downloads: Mutex<HashMap<Path, Download>>,
    /// The bytes that were downloaded, less those that were served from them.
    surplus: AtomicI64,
}

fn failure(message: String) -> Error {
    Error::Generic { store: "HTTP", source: message.into() }
}

impl RangeFallback {
    pub fn new(inner: Arc<dyn ObjectStore>) -> Self {
        Self { inner, downloads: Mutex::default(), surplus: 0.into() }
    }

    /// The bytes that have crossed the network, if callers have been given `served`.
    pub fn transferred(&self, served: u64) -> u64 {
        served.saturating_add_signed(self.surplus.load(Relaxed))
    }

    async fn download(&self, location: &Path) -> Result<(ObjectMeta, Bytes)> {
        let got = self.inner.get(location).await?;
        if got.meta.size > MOST_FILE_MEBIBYTES << 20 {
            return Err(failure(format!(
                "the server ignores Range requests, and the file is over {MOST_FILE_MEBIBYTES} MiB; download it first"
            )));
        }
        let (meta, bytes) = (got.meta.clone(), got.bytes().await?);
        self.surplus.fetch_add(bytes.len() as i64, Relaxed);
        let mut downloads = self.downloads.lock();
        if downloads.values().filter_map(|other| Some(other.get()?.0.size)).sum::<u64>() + meta.size > MOST_KEPT_BYTES {
            downloads.retain(|_, other| !other.initialized());
        }
        Ok((meta, bytes))
    }
}

impl fmt::Debug for RangeFallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.inner, f)
    }
}

impl fmt::Display for RangeFallback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.inner, f)
    }
}

#[async_trait]
impl ObjectStore for RangeFallback {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        if options.head {
            self.downloads.lock().remove(location);
        }
        let Some(range) = options.range.clone() else { return self.inner.get_opts(location, options).await };
        if !self.downloads.lock().contains_key(location) {
            match self.inner.get_opts(location, options).await {
                Err(Error::NotSupported { .. }) => {}
                outcome => return outcome,
            }
        }
        let download = Arc::clone(self.downloads.lock().entry(location.clone()).or_default());
        let (meta, bytes) = download.get_or_try_init(|| self.download(location)).await?;
        let range = range.as_range(bytes.len() as u64).map_err(|cause| failure(cause.to_string()))?;
        let bytes = bytes.slice(range.start as usize..range.end as usize);
        self.surplus.fetch_sub(bytes.len() as i64, Relaxed);
        let payload = GetResultPayload::Stream(stream::iter([Ok(bytes)]).boxed());
        Ok(GetResult { payload, meta: meta.clone(), range, attributes: Default::default() })
    }

    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.inner.put_opts(location, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        self.inner.put_multipart_opts(location, options).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.inner.delete_stream(locations)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.inner.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.inner.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.inner.copy_opts(from, to, options).await
    }
}
