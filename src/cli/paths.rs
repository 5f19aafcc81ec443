//! From the paths that a user types to places in a store.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use datafusion::common::{Result, exec_datafusion_err, exec_err};
use datafusion::datasource::listing::ListingTableUrl;
use tempfile::{NamedTempFile, TempPath};

use crate::source::open::path::Location;

/// One path, as a store knows it.
pub(super) struct Resolved {
    pub url: ListingTableUrl,
    pub location: Location,
    /// Input that cannot be read twice is copied here, and deleted when this is dropped.
    pub copy: Option<TempPath>,
}

pub(super) fn resolve(path: &str) -> Result<Resolved> {
    let (url, glob, copy) = match path.split_once("://") {
        Some((scheme, _)) if !scheme.contains('/') => {
            // In a URL, `?` starts the query.
            let (url, glob) = split_glob(path, path.split('?').next().unwrap_or(path), &['*', '{']);
            let url = url::Url::parse(url).map_err(|cause| exec_datafusion_err!("it is not a URL: {cause}"))?;
            (url, glob, None)
        }
        _ if is_stream(path) => {
            let copy = copied(path)?;
            (file_url(&copy)?, None, Some(copy))
        }
        // A name that exists is taken as it is, even if it has a glob's brackets in it.
        _ if Path::new(path).exists() => (file_url(Path::new(path))?, None, None),
        _ => {
            let (folder, glob) = split_glob(path, path, &['*', '?', '[', '{']);
            (file_url(&at_home(folder))?, glob, None)
        }
    };
    let url = ListingTableUrl::try_new(url, None)?;
    Ok(Resolved { location: Location { path: url.prefix().clone(), glob: glob.map(String::from) }, url, copy })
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

fn file_url(path: &Path) -> Result<url::Url> {
    let Ok(found) = std::fs::canonicalize(path) else {
        return exec_err!("not found: no such file, or no data files in it");
    };
    url::Url::from_file_path(found).map_err(|()| exec_datafusion_err!("it is not a path that can be opened"))
}

fn is_stream(path: &str) -> bool {
    path == "-" || std::fs::metadata(path).is_ok_and(|found| !found.is_file() && !found.is_dir())
}

fn copied(path: &str) -> Result<TempPath> {
    let copy = || {
        let mut input: Box<dyn Read> =
            if path == "-" { Box::new(std::io::stdin()) } else { Box::new(File::open(path)?) };
        let mut copy = NamedTempFile::with_prefix("ndv-input-")?;
        std::io::copy(&mut input, &mut copy).map(|_| copy.into_temp_path())
    };
    copy().map_err(|cause| exec_datafusion_err!("it cannot be copied to a temporary file: {cause}"))
}
