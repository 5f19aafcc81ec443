//! The reader features of the Delta protocol: which are read, and how.

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use deltalake::delta_datafusion::{DeltaScanNext, TableProviderBuilder};
use deltalake::kernel::Snapshot;
use serde_json::Value;

/// Those that the `deltalake` crate scans.
const SCANNED: [&str; 6] =
    ["columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint", "variantType", "variantType-preview"];

/// Those that it refuses, although its scan does all that they ask of a reader: nothing for the first,
/// and for the others a cast of each file's columns to the table's types.
const HARMLESS: [&str; 3] = ["vacuumProtocolCheck", "typeWidening", "typeWidening-preview"];

/// The place of the protocol in a serialised [`Snapshot`].
const PROTOCOL: usize = 2;

fn reader_features(table: &deltalake::DeltaTable) -> Result<Vec<String>> {
    Ok(table.snapshot()?.protocol().reader_features().into_iter().flatten().map(ToString::to_string).collect())
}

/// A feature that the provider of `table` is not told of. It must then not write.
pub(super) fn hidden_feature(table: &deltalake::DeltaTable) -> Result<Option<String>> {
    Ok(reader_features(table)?.into_iter().find(|feature| HARMLESS.contains(&feature.as_str())))
}

pub(super) async fn provider_of(table: &deltalake::DeltaTable) -> Result<DeltaScanNext> {
    let mut unread = reader_features(table)?;
    unread.retain(|feature| !SCANNED.iter().chain(&HARMLESS).any(|read| read == feature));
    if !unread.is_empty() {
        return exec_err!("the table uses the reader feature {}, which is not supported", unread.join(" and "));
    }
    if hidden_feature(table)?.is_none() {
        return table.table_provider().build().await;
    }
    let snapshot = Snapshot::try_new(table.log_store().as_ref(), table.version()).await?;
    let snapshot = without_harmless_features(&snapshot).map_err(|cause| exec_datafusion_err!("{cause}"))?;
    TableProviderBuilder::default().with_log_store(table.log_store()).with_snapshot(snapshot).build().await
}

/// Its serialised form is the only way to a snapshot with another protocol.
fn without_harmless_features(snapshot: &Snapshot) -> serde_json::Result<Snapshot> {
    let mut parts = serde_json::to_value(snapshot)?;
    for list in ["readerFeatures", "writerFeatures"] {
        if let Some(Value::Array(features)) = parts.get_mut(PROTOCOL).and_then(|protocol| protocol.get_mut(list)) {
            features.retain(|feature| !HARMLESS.iter().any(|harmless| feature == harmless));
        }
    }
    serde_json::from_str(&parts.to_string())
}
