//! Opening tables by path, and reading whole columns of them to judge or train on.

use std::path::Path;

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::TryStreamExt;

use super::paths::{Resolved, resolve};
use super::{stores, terminal};
use crate::profile::{KeyKind, non_null_keys};
use crate::source::open::path::{Dataset, Hints};
use crate::training::KnownColumn;

/// The paths that make up one table.
pub(super) struct TablePaths<'a> {
    typed: &'a [String],
    resolved: Vec<Resolved>,
}

fn shown(path: &str) -> &str {
    if path == "-" { "standard input" } else { path }
}

/// Puts `path` before an error's message, unless that names a file already.
fn naming(path: &str, message: &str) -> DataFusionError {
    let start = message.split_once(": ").map_or("", |(start, _)| start);
    let names_a_file =
        start == path || start.starts_with('/') || start.split(' ').next().is_some_and(|word| word.contains("://"));
    if names_a_file { exec_datafusion_err!("{message}") } else { exec_datafusion_err!("{path}: {message}") }
}

impl<'a> TablePaths<'a> {
    /// `typed` is not empty.
    pub fn new(typed: &'a [String]) -> Result<Self> {
        let resolve = |path: &String| resolve(path).map_err(|error| naming(shown(path), &terminal::message(&error)));
        let resolved: Vec<_> = typed.iter().map(resolve).collect::<Result<_>>()?;
        if let Some(other) = resolved.iter().position(|path| path.url.object_store() != resolved[0].url.object_store())
        {
            return exec_err!("{} and {} are in different stores", shown(&typed[0]), shown(&typed[other]));
        }
        Ok(Self { typed, resolved })
    }

    pub async fn open(&self, runtime: &RuntimeEnv, hints: &Hints, all_footers_up_to: u64) -> Result<Dataset> {
        let locations = Vec::from_iter(self.resolved.iter().map(|path| path.location.clone()));
        let open = async {
            let urls = Vec::from_iter(self.resolved.iter().map(|path| path.url.get_url()));
            if urls[0].scheme() != "file" {
                runtime.register_object_store(urls[0], stores::build(&urls)?);
            }
            Dataset::open(self.resolved[0].url.object_store(), &locations, runtime, hints, all_footers_up_to).await
        };
        open.await.map_err(|error| self.blame(&error))
    }

    /// `message`, with the names of temporary copies replaced by what the user typed.
    pub fn as_typed(&self, message: String) -> String {
        let copies = self.resolved.iter().zip(self.typed).filter(|(path, _)| path.copy.is_some());
        copies
            .fold(message, |message, (path, typed)| message.replace(&format!("/{}", path.location.path), shown(typed)))
    }

    /// Makes an error say which table it is about.
    pub fn blame(&self, error: &DataFusionError) -> DataFusionError {
        let more = if self.typed.len() > 1 { format!(" and {} more", self.typed.len() - 1) } else { String::new() };
        naming(&format!("{}{more}", shown(&self.typed[0])), &self.as_typed(terminal::message(error)))
    }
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
    let (runtime, bar) = (RuntimeEnv::default(), terminal::progress("tables", paths.len() as u64, "{pos}/{len}"));
    for path in bar.wrap_iter(paths.iter()) {
        let (name, table_name) =
            ([path.to_string_lossy().into_owned()], path.file_stem().unwrap_or_default().to_string_lossy());
        let table_paths = TablePaths::new(&name)?;
        let dataset = match table_paths.open(&runtime, &Hints::default(), u64::MAX).await {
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
            let Some(known) = dataset.with_table(read).await.map_err(|error| table_paths.blame(&error))? else { break };
            each(known);
        }
    }
    Ok(())
}
