//! A table from nothing but a path, for `ndv analyze`: a file, a folder, a glob or a URL.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::file_format::parquet::transform_schema_to_view;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::object_store::ObjectMeta;
use futures::TryStreamExt;

pub(crate) use crate::source::text::sniffed::{Hints, unmarked_unicode};

use crate::source::parquet::{Footers, ParquetTable};
use crate::source::schemas::merged_schema;
use crate::source::store::Fetcher;
use crate::source::store::listing::with_partitions;
use crate::source::text::sniffed::{SniffedFiles, columns_were_widened};
use crate::source::{Table, ipc};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Format {
    Parquet,
    Arrow,
    Text,
}

impl Format {
    fn by_name(object: &ObjectMeta) -> Option<Self> {
        Self::by_extension(object.location.filename()?)
    }

    fn by_extension(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        let uncompressed =
            [".gz", ".zst", ".bz2", ".xz"].iter().find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(&name);
        match uncompressed.rsplit_once('.')?.1 {
            "parquet" | "parq" | "pq" => Some(Self::Parquet),
            "arrow" | "feather" | "ipc" => Some(Self::Arrow),
            "csv" | "tsv" | "psv" | "json" | "jsonl" | "ndjson" => Some(Self::Text),
            _ => None,
        }
    }

    /// The first bytes outrank the name, unless the name promises a binary format.
    async fn of(fetcher: &Fetcher, object: &ObjectMeta) -> Result<Self> {
        let start = fetcher.read(object, 0..object.size.min(6)).await?;
        Ok(match &start[..] {
            [b'P', b'A', b'R', b'1' | b'E', ..] => Self::Parquet,
            b"ARROW1" => Self::Arrow,
            [0xff, 0xff, 0xff, 0xff, ..] => {
                return exec_err!(
                    "{}: it is an Arrow stream, which has no footer; query it with SQL",
                    fetcher.name(object)
                );
            }
            _ => Self::by_name(object).unwrap_or(Self::Text),
        })
    }
}

enum Opened {
    Fixed(Table),
    /// Text, whose columns may change as more of it is read.
    Sniffed(Arc<SniffedFiles>),
}

pub(crate) struct Dataset {
    opened: Opened,
    pub bytes: u64,
}

impl Dataset {
    pub async fn open(
        url: &ListingTableUrl,
        session: &dyn Session,
        hints: &Hints,
        all_footers_up_to: u64,
    ) -> Result<Self> {
        let store = session.runtime_env().object_store(url.object_store())?;
        let fetcher = Fetcher::new(Arc::clone(&store), url.object_store());
        let objects = data_files(url, url.list_all_files(session, store.as_ref(), "").await?.try_collect().await?)?;
        let (bytes, format) =
            (objects.iter().map(|object| object.size).sum(), Format::of(&fetcher, &objects[0]).await?);
        let (files, partition_fields) = with_partitions(url, objects);
        let opened = match format {
            Format::Parquet => {
                let footers = Footers::read(fetcher, files, session.runtime_env(), all_footers_up_to).await?;
                let schema = merged_schema(footers.schemas(), &partition_fields)?;
                Opened::Fixed(ParquetTable::open(footers, Arc::new(transform_schema_to_view(&schema)), None)?)
            }
            Format::Arrow => Opened::Fixed(ipc::open(fetcher, files, None, &partition_fields).await?),
            Format::Text => Opened::Sniffed(SniffedFiles::sniff(fetcher, files, partition_fields, hints).await?),
        };
        Ok(Self { opened, bytes })
    }

    pub fn is_data_file(name: &str) -> bool {
        Format::by_extension(name).is_some()
    }

    /// Runs `work` on the table, and again each time that reading it widens its columns.
    pub async fn with_table<T>(&self, mut work: impl AsyncFnMut(Table) -> Result<T>) -> Result<T> {
        loop {
            let table = match &self.opened {
                Opened::Fixed(table) => table.clone(),
                Opened::Sniffed(files) => files.open().await?,
            };
            match work(table).await {
                Err(error) if columns_were_widened(&error) => {}
                outcome => return outcome,
            }
        }
    }

    /// Guesses that the user should know of.
    pub fn notes(&self) -> Vec<String> {
        if let Opened::Sniffed(files) = &self.opened { files.notes() } else { Vec::new() }
    }
}

/// Leaves out what writers put beside their data: markers, checksums, logs and notes.
fn data_files(url: &ListingTableUrl, mut objects: Vec<ObjectMeta>) -> Result<Vec<ObjectMeta>> {
    let below = |object: &ObjectMeta| {
        url.strip_prefix(&object.location).into_iter().flatten().map(str::to_string).collect::<Vec<_>>()
    };
    if let Some(log) = objects.iter().flat_map(below).find(|part| part == "_delta_log") {
        return exec_err!(
            "it has a {log} folder, so some of its files may be deleted rows; name the live files with a glob"
        );
    }
    objects.retain(|object| !below(object).iter().any(|part| part.starts_with(['.', '_']) && !part.contains('=')));
    if objects.iter().any(|object| Format::by_name(object).is_some()) {
        objects.retain(|object| Format::by_name(object).is_some());
    }
    if objects.is_empty() {
        return exec_err!("no such file, or no data files in it");
    }
    // An empty Parquet or Arrow file is a truncated one, which reading it will report.
    objects.retain(|object| object.size > 0 || Format::by_name(object).is_some_and(|format| format != Format::Text));
    objects.sort_by(|a, b| a.location.cmp(&b.location));
    let first = objects.first().ok_or_else(|| exec_datafusion_err!("it is empty"))?;
    if let Some(other) = objects.iter().find(|object| Format::by_name(object) != Format::by_name(first)) {
        return exec_err!(
            "it mixes formats, as in {} and {}; choose one with a glob such as '*.parquet'",
            first.location,
            other.location
        );
    }
    Ok(objects)
}
