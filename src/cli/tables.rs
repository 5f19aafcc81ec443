//! Opening tables by path, and reading whole columns of them to judge or train on.

use std::path::Path;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::{SessionState, SessionStateBuilder};
use futures::TryStreamExt;

use super::{stores, terminal};
use crate::profile::{KeyKind, non_null_keys};
use crate::source::open::path::{Dataset, Hints};
use crate::training::KnownColumn;

/// A session without SQL functions, which take longer to register than a small file takes to read.
pub(super) fn bare_session() -> SessionState {
    let mut state = SessionStateBuilder::new().build();
    state.config_mut().options_mut().execution.listing_table_ignore_subdirectory = false;
    state
}

pub(super) async fn open(path: &str, session: &SessionState, hints: &Hints, all_footers_up_to: u64) -> Result<Dataset> {
    let open = async {
        // A name that exists is taken as it is, even if it has a glob's brackets in it.
        let url = match std::fs::canonicalize(path).ok().and_then(|found| {
            if found.is_dir() { url::Url::from_directory_path(found) } else { url::Url::from_file_path(found) }.ok()
        }) {
            Some(url) => ListingTableUrl::try_new(url, None)?,
            None => match path.split_once("://").and_then(|_| split_glob(path)) {
                Some((folder, glob)) => ListingTableUrl::parse(folder)?.with_glob(glob)?,
                None => ListingTableUrl::parse(path)?,
            },
        };
        stores::register(&url, session.runtime_env()).await?;
        Dataset::open(&url, session, hints, all_footers_up_to).await
    };
    open.await.map_err(|error| naming(path, &error))
}

/// A URL's folder, and the pattern after it.
fn split_glob(url: &str) -> Option<(&str, &str)> {
    Some(url.split_at(url[..url.find('*')?].rfind('/')? + 1))
}

/// Puts `path` before an error's message, unless that names a file already.
pub(super) fn naming(path: &str, error: &datafusion::common::DataFusionError) -> datafusion::common::DataFusionError {
    let message = terminal::message(error);
    let names_a_file =
        message.split_once(": ").is_some_and(|(start, _)| start.starts_with('/') || start.contains("://"));
    if names_a_file { exec_datafusion_err!("{message}") } else { exec_datafusion_err!("{path}: {message}") }
}

/// Calls `each` for every column of every table in `folder`. A table is a file or a subfolder.
pub(super) async fn for_each_column(folder: &Path, mut each: impl FnMut(KnownColumn)) -> Result<()> {
    let entries = std::fs::read_dir(folder).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let mut paths: Vec<_> = entries
        .map_err(|cause| exec_datafusion_err!("{}: {cause}", folder.display()))?
        .iter()
        .map(std::fs::DirEntry::path)
        .collect();
    paths.retain(|path| {
        path.file_name()
            .and_then(|name| name.to_str())
            .is_some_and(|name| !name.starts_with(['.', '_']) && (path.is_dir() || Dataset::is_data_file(name)))
    });
    paths.sort();
    if paths.is_empty() {
        return exec_err!("{}: it holds no Parquet, Arrow, CSV or JSON tables", folder.display());
    }
    let (session, bar) = (bare_session(), terminal::progress("tables", paths.len() as u64, "{pos}/{len}"));
    for path in bar.wrap_iter(paths.iter()) {
        let (name, table_name) = (path.to_string_lossy(), path.file_stem().unwrap_or_default().to_string_lossy());
        let dataset = match open(&name, &session, &Hints::default(), u64::MAX).await {
            Err(error) if path.is_dir() => {
                log::warn!("left out: {}", terminal::message(&error));
                continue;
            }
            opened => opened?,
        };
        for column in 0.. {
            let read = async |table: crate::source::Table| {
                let Some(field) = table.schema.fields().get(column) else { return Ok(None) };
                let (mut keys, mut batches) = (Vec::new(), table.stream(vec![column]));
                while let Some(batch) = batches.try_next().await? {
                    keys.extend(non_null_keys(batch.column(0))?);
                }
                Ok(Some(KnownColumn::new(
                    format!("{table_name}.{}", field.name()),
                    KeyKind::of(field.data_type()),
                    keys,
                )))
            };
            let Some(known) = dataset.with_table(read).await.map_err(|error| naming(&name, &error))? else { break };
            each(known);
        }
    }
    Ok(())
}
