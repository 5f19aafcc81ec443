//! Telling when files belong to a table format, whose log alone says which of them are live.

use datafusion::object_store::ObjectStore;
use datafusion::object_store::path::Path;
use futures::future::join_all;

use super::listing::{LOG_FOLDERS, Listing, ancestor};

/// The format, the log's folder and the root folder of a table that holds one of the listed files, if there is one.
pub(in crate::source) async fn enclosing_table(
    store: &dyn ObjectStore,
    listing: &Listing,
) -> Option<(&'static str, Path, Path)> {
    let above = (0..=listing.root.parts().count()).map(|depth| ancestor(&listing.root, depth));
    let above = above.flat_map(|folder| LOG_FOLDERS.map(|name| folder.clone().join(name)));
    let mut logs = listing.possible_logs.clone();
    logs.extend(above);
    let examine = |log: Path| async move {
        let root = ancestor(&log, log.parts().count() - 1);
        // The log's own files are not the table's data.
        listing.files.iter().find(|file| file.location.prefix_matches(&root) && !file.location.prefix_matches(&log))?;
        // A folder above the one that was asked for may be closed to us.
        let entries = store.list_with_delimiter(Some(&log)).await.ok()?.objects;
        let holds =
            |part: &str| entries.iter().any(|entry| entry.location.filename().is_some_and(|name| name.contains(part)));
        let format = match log.filename()? {
            "_delta_log" if holds(".json") || holds(".checkpoint.") => "Delta Lake",
            ".hoodie" if holds("hoodie.properties") => "Hudi",
            "metadata" if holds(".metadata.json") => "Iceberg",
            _ => return None,
        };
        Some((format, log, root))
    };
    join_all(logs.into_iter().map(examine)).await.into_iter().flatten().next()
}
