//! A table's entries under `ndv.catalog`. Each is a file of its own, replaced in one step, so
//! writers never have to merge and a killed one leaves the old file whole.

use std::sync::Arc;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectStore, ObjectStoreExt};
use futures::{StreamExt, TryStreamExt, stream};
use xxhash_rust::xxh3::xxh3_64;

use super::entry::{Entry, Unreadable};

/// Far more than any entry takes.
const MOST_ENTRY_BYTES: u64 = 1 << 20;

pub(super) struct Store {
    store: Arc<dyn ObjectStore>,
    folder: Path,
}

#[derive(Default)]
pub(super) struct Loaded {
    pub entries: Vec<Entry>,
    /// The names of files that could not be understood.
    pub damaged: Vec<String>,
}

/// A file name that hints at `text`, and differs for different texts on any file system.
fn name_for(hint: &str, text: &str) -> String {
    let readable: String = hint
        .chars()
        .take(40)
        .map(|letter| if letter.is_ascii_alphanumeric() { letter.to_ascii_lowercase() } else { '_' })
        .collect();
    format!("{readable}-{:016x}", xxh3_64(text.as_bytes()))
}

pub(super) fn file_name(columns: &[String]) -> String {
    name_for(&columns.join("_"), &columns.join("\0")) + ".json"
}

impl Store {
    /// `location` is where the table's files are.
    pub fn new(catalog: &str, location: &str, runtime: &RuntimeEnv) -> Result<Self> {
        let url = ListingTableUrl::parse(format!("{}/", catalog.trim_end_matches('/')))?;
        if url.get_url().query().is_some() {
            return exec_err!("ndv.catalog cannot have a query string");
        }
        let last_part = crate::source::format::without_log_folder(location)
            .trim_end_matches('/')
            .rsplit('/')
            .next()
            .unwrap_or_default();
        Ok(Self {
            store: runtime.object_store(url.object_store())?,
            folder: url.prefix().clone().join(name_for(last_part, location)),
        })
    }

    async fn read(&self, path: &Path) -> Result<Option<Result<Entry, Unreadable>>> {
        match self.store.get(path).await {
            Ok(got) if got.meta.size > MOST_ENTRY_BYTES => {
                Ok(Some(Err(Unreadable::Damaged("it is far too large".to_string()))))
            }
            Ok(got) => Ok(Some(Entry::parse(&got.bytes().await?))),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    pub async fn load(&self) -> Result<Loaded> {
        let listed: Vec<_> = self.store.list(Some(&self.folder)).try_collect().await?;
        let paths: Vec<_> =
            listed.into_iter().map(|object| object.location).filter(|path| path.extension() == Some("json")).collect();
        let reads: Vec<_> = paths.iter().map(|path| self.read(path)).collect();
        let read: Vec<_> = stream::iter(reads).buffered(16).try_collect().await?;
        let mut loaded = Loaded::default();
        for (path, entry) in paths.iter().zip(read) {
            match entry {
                Some(Ok(entry)) => loaded.entries.push(entry),
                Some(Err(Unreadable::Newer(version))) => {
                    log::warn!("the catalog entry {path} has the newer format version {version}, and is left as it is")
                }
                Some(Err(Unreadable::Damaged(cause))) => {
                    log::warn!("the catalog entry {path} is damaged ({cause}), and will be collected again");
                    loaded.damaged.extend(path.filename().map(str::to_string));
                }
                None => {}
            }
        }
        Ok(loaded)
    }

    pub async fn save(&self, entry: &Entry) -> Result<()> {
        let path = self.folder.clone().join(file_name(&entry.columns));
        let save = async {
            if !matches!(self.read(&path).await?, Some(Err(Unreadable::Newer(_)))) {
                let json = serde_json::to_string_pretty(entry).map_err(|cause| exec_datafusion_err!("{cause}"))?;
                self.store.put(&path, (json + "\n").into()).await?;
            }
            Result::<()>::Ok(())
        };
        save.await
            .map_err(|error| exec_datafusion_err!("cannot write the catalog entry {path}: {}", error.strip_backtrace()))
    }
}
