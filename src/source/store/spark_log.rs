//! The log of Spark's streaming file sink. A task that failed leaves files which it does not list.

use std::collections::HashSet;

use datafusion::common::{Result, exec_datafusion_err};
use datafusion::object_store::{ObjectMeta, ObjectStore};
use futures::{StreamExt, TryStreamExt, stream};
use percent_encoding::percent_decode_str;
use serde::Deserialize;

use super::Fetcher;
use super::listing::{Listing, ancestor};

pub(super) const SPARK_LOG: &str = "_spark_metadata";

#[derive(Deserialize)]
struct Entry {
    path: String,
    action: String,
}

/// A batch's number, and whether its file also lists all earlier batches.
fn batch(object: &ObjectMeta) -> Option<(u64, bool)> {
    let name = object.location.filename()?;
    let number = name.strip_suffix(".compact");
    Some((number.unwrap_or(name).parse().ok()?, number.is_some()))
}

async fn entries(fetcher: &Fetcher, object: &ObjectMeta) -> Result<Vec<Entry>> {
    let text = fetcher.read(object, 0..object.size).await?;
    // The first line is the format's version.
    let lines = text.split(|&byte| byte == b'\n').skip(1).filter(|line| !line.trim_ascii().is_empty());
    let unreadable = |cause| exec_datafusion_err!("{}: Spark's log cannot be read: {cause}", fetcher.name(object));
    lines.map(|line| serde_json::from_slice(line).map_err(unreadable)).collect()
}

/// Takes the files that were never committed out of `listing`, and returns them.
pub(in crate::source) async fn take_uncommitted(
    store: &dyn ObjectStore,
    fetcher: &Fetcher,
    listing: &mut Listing,
) -> Result<Vec<ObjectMeta>> {
    let mut uncommitted = Vec::new();
    for log in listing.possible_logs.iter().filter(|log| log.filename() == Some(SPARK_LOG)) {
        let mut batches = store.list_with_delimiter(Some(log)).await?.objects;
        let first = batches.iter().filter_map(batch).filter(|batch| batch.1).max().unwrap_or_default();
        batches.retain(|object| batch(object).is_some_and(|batch| batch >= first));
        let reads: Vec<_> = batches.iter().map(|object| entries(fetcher, object)).collect();
        let entries: Vec<Entry> = stream::iter(reads).buffered(16).try_concat().await?;
        // The log has whole URLs, which a copied table no longer has. A file's name holds a UUID.
        let name = |entry: &Entry| {
            percent_decode_str(entry.path.rsplit('/').next().unwrap_or_default()).decode_utf8_lossy().into_owned()
        };
        let committed: HashSet<_> = entries.iter().filter(|entry| entry.action == "add").map(name).collect();
        let root = ancestor(log, log.parts().count() - 1);
        uncommitted.extend(listing.files.extract_if(.., |file| {
            let is_listed = file.location.filename().is_some_and(|name| committed.contains(name));
            !batches.is_empty() && file.location.prefix_matches(&root) && !is_listed
        }));
    }
    Ok(uncommitted)
}
