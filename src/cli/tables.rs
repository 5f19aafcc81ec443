//! Opening tables by path, and reading whole columns of them to judge or train on.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::TryStreamExt;
use tempfile::{NamedTempFile, TempPath};

use super::{stores, terminal};
use crate::analysis::paths::{TablePaths, is_stream};
use crate::profile::{KeyKind, non_null_keys};
use crate::source::Table;
use crate::source::open::path::{Dataset, Hints, Needs, reading_was_revised};
use crate::training::KnownColumn;

/// The paths on a command line, which may be pipes and signed URLs too.
pub(super) struct TypedPaths {
    pub paths: TablePaths,
    /// Input that cannot be read twice is copied here, and deleted when this is dropped.
    _copies: Vec<Option<TempPath>>,
}

fn shown(path: &str) -> &str {
    if path == "-" { "standard input" } else { path }
}

fn copied(path: &str) -> Result<TempPath> {
    let copy = || {
        let mut input: Box<dyn Read> =
            if path == "-" { Box::new(std::io::stdin()) } else { Box::new(File::open(path)?) };
        let mut copy = NamedTempFile::with_prefix("ndv-input-")?;
        std::io::copy(&mut input, &mut copy).map(|_| copy.into_temp_path())
    };
    copy().map_err(|cause| exec_datafusion_err!("{}: it cannot be copied to a temporary file: {cause}", shown(path)))
}

impl TypedPaths {
    /// Also gives `runtime` their store.
    pub fn new(typed: &[String], runtime: &RuntimeEnv) -> Result<Self> {
        let copies = typed.iter().map(|path| is_stream(path).then(|| copied(path)).transpose());
        let copies: Vec<_> = copies.collect::<Result<_>>()?;
        let paths = TablePaths::new(typed.iter().zip(&copies).map(|(path, copy)| (shown(path), copy.as_deref())))?;
        let urls = paths.urls();
        if urls[0].scheme() != "file" {
            runtime.register_object_store(urls[0], stores::build(&urls).map_err(|error| paths.blame(&error))?);
        }
        Ok(Self { paths, _copies: copies })
    }
}

/// `None` if `table` has no such column.
async fn read_column(table: Table, column: usize, table_name: &str) -> Result<Option<KnownColumn>> {
    let Some(field) = table.schema.fields().get(column) else { return Ok(None) };
    let mut keys = Vec::new();
    let mut batches = table.stream(vec![column]);
    while let Some(batch) = batches.try_next().await? {
        keys.extend(non_null_keys(batch.column(0))?);
    }
    Ok(Some(KnownColumn::new(format!("{table_name}.{}", field.name()), KeyKind::of(field.data_type()), keys)))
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
        let typed = TypedPaths::new(&name, &runtime)?;
        let needs = Needs { all_footers_up_to: u64::MAX, ..Needs::default() };
        let dataset = match typed.paths.open(&runtime, &Hints::default(), needs).await {
            Err(error) if path.is_dir() => {
                log::warn!("left out: {}", terminal::message(&error));
                continue;
            }
            opened => opened?,
        };
        let mut column = 0;
        loop {
            match async { read_column(dataset.table().await?, column, &table_name).await }.await {
                Ok(Some(known)) => {
                    each(known);
                    column += 1;
                }
                Ok(None) => break,
                Err(error) if reading_was_revised(&error) => {}
                Err(error) => return Err(typed.paths.blame(&error)),
            }
        }
    }
    Ok(())
}
