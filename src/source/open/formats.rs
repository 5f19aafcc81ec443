//! Which of a folder's files are its data, and in what format.

use datafusion::common::{Result, exec_err};
use datafusion::object_store::ObjectMeta;
use futures::{StreamExt, TryStreamExt, stream};

use crate::source::store::Fetcher;
use crate::source::store::listing::Listing;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Parquet,
    Arrow,
    Text,
}

fn name(object: &ObjectMeta) -> &str {
    object.location.filename().unwrap_or_default()
}

impl Format {
    pub fn by_extension(name: &str) -> Option<Self> {
        let name = name.to_ascii_lowercase();
        let suffixes = [".gz", ".gzip", ".zst", ".zstd", ".bz2", ".xz"];
        let uncompressed = suffixes.iter().find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(&name);
        match uncompressed.rsplit_once('.')?.1 {
            "parquet" | "parq" | "pq" => Some(Self::Parquet),
            "arrow" | "feather" | "ipc" => Some(Self::Arrow),
            "csv" | "tsv" | "psv" | "json" | "jsonl" | "ndjson" => Some(Self::Text),
            _ => None,
        }
    }

    fn by_start(start: &[u8]) -> Option<Self> {
        match start {
            [b'P', b'A', b'R', b'1' | b'E', ..] => Some(Self::Parquet),
            [b'A', b'R', b'R', b'O', b'W', b'1', ..] => Some(Self::Arrow),
            _ => None,
        }
    }
}

/// What people and tools leave beside data.
fn is_note(object: &ObjectMeta) -> bool {
    const ENDINGS: [&str; 12] =
        [".md", ".rst", ".crc", ".md5", ".sha256", ".yaml", ".yml", ".toml", ".py", ".sql", ".sh", ".html"];
    let name = name(object).to_ascii_lowercase();
    ["readme", "license", "licence"].contains(&name.trim_end_matches(".txt"))
        || ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// What describes the data beside it.
fn is_manifest(object: &ObjectMeta) -> bool {
    const STEMS: [&str; 7] = ["manifest", "metadata", "meta", "schema", "datapackage", "dataset_info", "dataset_infos"];
    let name = name(object).to_ascii_lowercase();
    let stem = name.strip_suffix(".json").unwrap_or(&name);
    STEMS.contains(&stem) || ["-manifest", "_manifest", ".manifest"].iter().any(|ending| stem.ends_with(ending))
}

async fn start_of(fetcher: &Fetcher, object: &ObjectMeta) -> Result<bytes::Bytes> {
    fetcher.read_and_keep(object, 0..object.size.min(256)).await
}

/// Whether two texts open alike: with the same header, or each with a JSON object.
fn opens_alike(a: &[u8], b: &[u8]) -> bool {
    let [a, b] = [a, b].map(|text| text.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default());
    a == b || (a.starts_with(b"{\"") && b.starts_with(b"{\""))
}

pub(super) struct DataFiles {
    pub format: Format,
    pub objects: Vec<ObjectMeta>,
    /// What may hold data, but is not read.
    pub passed_over: Vec<String>,
}

/// The files with a known extension set the format. Others join them if their first bytes fit.
pub(super) async fn data_files(fetcher: &Fetcher, listing: Listing) -> Result<DataFiles> {
    let by_name = |object: &ObjectMeta| Format::by_extension(name(object));
    let is_alone = listing.files.len() == 1;
    let mut objects = listing.files;
    objects.retain(|object| is_alone || !is_note(object));
    if objects.is_empty() {
        return exec_err!("not found: no such file, or no data files in it");
    }
    let has_data = !objects.iter().all(is_manifest);
    let manifests = objects.extract_if(.., |object| has_data && is_manifest(object));
    let mut passed_over: Vec<_> = manifests.map(|object| fetcher.name(&object)).collect();
    // An empty Parquet or Arrow file is a truncated one, which reading it will report.
    objects.retain(|object| object.size > 0 || by_name(object).is_some_and(|format| format != Format::Text));
    let (mut objects, unnamed): (Vec<_>, Vec<_>) = objects.into_iter().partition(|object| by_name(object).is_some());
    if let Some(other) = objects.iter().find(|object| by_name(object) != by_name(&objects[0])) {
        let (first, other) = (fetcher.name(&objects[0]), fetcher.name(other));
        return exec_err!("it mixes formats, as in {first} and {other}; choose one with a glob such as '*.parquet'");
    }
    let starts: Vec<_> = objects.iter().take(1).chain(&unnamed).map(|object| start_of(fetcher, object)).collect();
    let mut starts: Vec<_> = stream::iter(starts).buffered(32).try_collect().await?;
    // Hive gives its files no extension, and a little text may lie beside them.
    let binary = unnamed.iter().zip(starts.iter().skip(1)).filter(|(_, start)| Format::by_start(start).is_some());
    if objects
        .first()
        .is_some_and(|first| by_name(first) == Some(Format::Text) && Format::by_start(&starts[0]).is_none())
        && binary.map(|(object, _)| object.size).sum::<u64>() > objects.iter().map(|object| object.size).sum()
    {
        passed_over.extend(objects.drain(..).map(|object| fetcher.name(&object)));
        starts.remove(0);
    }
    let Some(first_start) = starts.first() else { return exec_err!("it is empty") };
    if first_start.starts_with(&[0xff; 4]) {
        return exec_err!("it is an Arrow stream, which has no footer; query it with SQL");
    }
    // The first bytes outrank the name, unless the name promises a binary format.
    let format = match objects.first() {
        Some(first) => Format::by_start(first_start).or(by_name(first)),
        None => starts.iter().find_map(|start| Format::by_start(start)),
    };
    let (format, has_named) = (format.unwrap_or(Format::Text), !objects.is_empty());
    // A copy of a file's Finder attributes has its name after `._`.
    let hidden =
        listing.hidden.iter().filter(|object| by_name(object) == Some(format) && !name(object).starts_with("._"));
    passed_over.extend(hidden.map(|object| fetcher.name(object)));
    passed_over.extend(listing.unentered.iter().map(|folder| format!("{}/", fetcher.name_of(folder))));
    for (object, start) in unnamed.into_iter().zip(&starts[usize::from(has_named)..]) {
        let is_same_format = Format::by_start(start).unwrap_or(Format::Text) == format;
        if is_same_format && (format != Format::Text || !has_named || opens_alike(first_start, start)) {
            objects.push(object);
        } else {
            passed_over.push(fetcher.name(&object));
        }
    }
    objects.sort_by(|a, b| a.location.cmp(&b.location));
    Ok(DataFiles { format, objects, passed_over })
}
