//! From the paths that a user types to places in a store.

use std::path::{Path, PathBuf};

use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use url::Url;

use crate::secrets::{one_line, redact, without_credentials};
use crate::source::open::path::{Dataset, Hints, Location, Needs};

/// One path, as a store knows it.
struct Resolved {
    /// What messages call it.
    typed: String,
    url: ListingTableUrl,
    location: Location,
    /// Whether the file is a copy of what was typed.
    is_copy: bool,
}

/// The paths that make up one table.
pub(crate) struct TablePaths(Vec<Resolved>);

/// Puts `path` before an error's message, unless that names a file already.
fn naming(path: &str, message: &str) -> DataFusionError {
    let start = message.split_once(": ").map_or("", |(start, _)| start);
    let names_a_file =
        start == path || start.starts_with('/') || start.split(' ').next().is_some_and(|word| word.contains("://"));
    if names_a_file { exec_datafusion_err!("{message}") } else { exec_datafusion_err!("{path}: {message}") }
}

impl TablePaths {
    /// Each path comes with the file that is to be read in its place, if there is one.
    pub fn new<'a>(paths: impl IntoIterator<Item = (&'a str, Option<&'a Path>)>) -> Result<Self> {
        let resolve = |(path, copy): (&str, Option<&Path>)| {
            let typed = redact(path).into_owned();
            let found = copy.map_or_else(|| locate(path), |copy| Ok((file_url(copy)?, None)));
            let found = found.and_then(|(url, glob)| Ok((ListingTableUrl::try_new(url, None)?, glob)));
            let (url, glob) = found.map_err(|error| naming(&typed, &one_line(&error)))?;
            let location = Location { path: url.prefix().clone(), glob: glob.map(String::from) };
            Ok(Resolved { typed, url, location, is_copy: copy.is_some() })
        };
        let paths: Vec<_> = paths.into_iter().map(resolve).collect::<Result<_>>()?;
        let Some(first) = paths.first() else { return exec_err!("there is no path to analyse") };
        if let Some(other) = paths.iter().find(|path| path.url.object_store() != first.url.object_store()) {
            return exec_err!("{} and {} are in different stores", first.typed, other.typed);
        }
        Ok(Self(paths))
    }

    pub fn urls(&self) -> Vec<&Url> {
        self.0.iter().map(|path| path.url.get_url()).collect()
    }

    /// Refuses query strings, which a session's stores would drop in silence.
    pub fn without_queries(self) -> Result<Self> {
        match self.urls().into_iter().find(|url| url.query().is_some()).map(without_credentials) {
            Some(place) => exec_err!("{place}: a query string cannot be used here; `ndv analyze` sends it"),
            None => Ok(self),
        }
    }

    pub async fn open(&self, runtime: &RuntimeEnv, hints: &Hints, needs: Needs<'_>) -> Result<Dataset> {
        let locations: Vec<_> = self.0.iter().map(|path| path.location.clone()).collect();
        let dataset = Dataset::open(self.0[0].url.object_store(), &locations, runtime, hints, needs).await;
        dataset.map_err(|error| self.blame(&error))
    }

    /// `message` without secrets, and with the names of copies replaced by what the user typed.
    pub fn as_typed(&self, message: &str) -> String {
        let copies = self.0.iter().filter(|path| path.is_copy);
        copies.fold(redact(message).into_owned(), |message, path| {
            message.replace(&format!("/{}", path.location.path), &path.typed)
        })
    }

    /// Makes an error say which table it is about.
    pub fn blame(&self, error: &DataFusionError) -> DataFusionError {
        let more = if self.0.len() > 1 { format!(" and {} more", self.0.len() - 1) } else { String::new() };
        naming(&format!("{}{more}", self.0[0].typed), &self.as_typed(&one_line(error)))
    }
}

/// The URL of a file or a folder, and the glob that follows it.
fn locate(path: &str) -> Result<(Url, Option<&str>)> {
    Ok(match path.split_once("://") {
        Some((scheme, _)) if !scheme.contains('/') => {
            // In a URL, `?` starts the query.
            let (url, glob) = split_glob(path, path.split('?').next().unwrap_or(path), &['*', '{']);
            let url = Url::parse(url).map_err(|cause| exec_datafusion_err!("it is not a URL: {cause}"))?;
            (url, glob)
        }
        _ if path.is_empty() => return exec_err!("the path is empty"),
        _ if is_stream(path) => return exec_err!("it is a pipe or a device, which only `ndv analyze` reads"),
        // A name that exists is taken as it is, even if it has a glob's brackets in it.
        _ if Path::new(path).exists() => (file_url(Path::new(path))?, None),
        _ => {
            let (folder, glob) = split_glob(path, path, &['*', '?', '[', '{']);
            (file_url(&at_home(folder))?, glob)
        }
    })
}

/// The folder before the first of `wildcards` in `searched`, which starts `path`, and the glob after it.
fn split_glob<'a>(path: &'a str, searched: &str, wildcards: &[char]) -> (&'a str, Option<&'a str>) {
    let Some(wildcard) = searched.find(wildcards) else { return (path, None) };
    let (folder, glob) = path.split_at(path[..wildcard].rfind('/').map_or(0, |slash| slash + 1));
    (folder, Some(glob))
}

/// A glob in quotes keeps its `~`.
fn at_home(path: &str) -> PathBuf {
    let expanded = path.strip_prefix("~/").zip(std::env::home_dir()).map(|(rest, home)| home.join(rest));
    expanded.unwrap_or_else(|| Path::new(".").join(path))
}

fn file_url(path: &Path) -> Result<Url> {
    let Ok(found) = std::fs::canonicalize(path) else {
        return exec_err!("not found: no such file, or no data files in it");
    };
    Url::from_file_path(found).map_err(|()| exec_datafusion_err!("it is not a path that can be opened"))
}

/// Whether `path` can be read only once.
pub(crate) fn is_stream(path: &str) -> bool {
    path == "-" || std::fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir())
}
