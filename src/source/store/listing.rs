//! The files that a path, a folder or a glob stands for.

use std::collections::BTreeSet;
use std::error::Error;
use std::io;

use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ObjectMeta, ObjectStore, ObjectStoreExt};
use futures::{StreamExt, TryStreamExt, stream};

use super::pattern::{self, Segment, matches_path};
use super::spark_log::SPARK_LOG;

/// A place in a store.
#[derive(Debug, Clone)]
pub(crate) struct Location {
    pub path: Path,
    /// A pattern for what lies below `path`.
    pub glob: Option<String>,
}

#[derive(Default)]
pub(in crate::source) struct Listing {
    pub files: Vec<ObjectMeta>,
    /// Files whose own name, or whose folder's, starts with a dot or an underscore.
    pub hidden: Vec<ObjectMeta>,
    /// Folders that a glob matched beside files, and that were not entered.
    pub unentered: Vec<Path>,
    /// The folder that holds all that was asked for.
    pub root: Path,
    /// Folders that were met and are named as a table format names its log.
    pub possible_logs: BTreeSet<Path>,
}

pub(super) const LOG_FOLDERS: [&str; 3] = ["_delta_log", ".hoodie", "metadata"];
const LISTINGS_AT_ONCE: usize = 16;

fn is_log_folder(name: &str) -> bool {
    LOG_FOLDERS.contains(&name) || name == SPARK_LOG
}

fn is_hidden(name: &str) -> bool {
    name.starts_with('.') || (name.starts_with('_') && !name.contains('='))
}

/// How a web server's refusal to list a folder arrives.
fn is_not_found(error: &DataFusionError) -> bool {
    let mut causes = std::iter::successors(Some(error as &dyn Error), |&cause| cause.source());
    causes.any(|cause| cause.downcast_ref::<io::Error>().is_some_and(|cause| cause.kind() == io::ErrorKind::NotFound))
}

fn names_below<'a>(folder: &Path, path: &'a Path) -> Vec<&'a str> {
    path.as_ref().split('/').skip(folder.parts().count()).collect()
}

/// The first `depth` names of `path`.
pub(super) fn ancestor(path: &Path, depth: usize) -> Path {
    path.parts().take(depth).collect()
}

impl Listing {
    /// The files are in order, and none is there twice.
    pub async fn of(store: &dyn ObjectStore, locations: &[Location]) -> Result<Self> {
        let (mut all, mut root) = (Self::default(), None::<Path>);
        let listings: Vec<_> = locations.iter().map(|location| Self::of_one(store, location)).collect();
        let listings: Vec<_> = stream::iter(listings).buffered(LISTINGS_AT_ONCE).try_collect().await?;
        for (one, location) in listings.into_iter().zip(locations) {
            if one.files.is_empty() && locations.len() > 1 {
                let glob = location.glob.as_ref().map(|glob| format!("/{glob}")).unwrap_or_default();
                return exec_err!("/{}{glob}: not found: no such file, or no data files in it", location.path);
            }
            let shared =
                root.as_ref().unwrap_or(&one.root).parts().zip(one.root.parts()).take_while(|(a, b)| a == b).count();
            root = Some(ancestor(&one.root, shared));
            all.files.extend(one.files);
            all.hidden.extend(one.hidden);
            all.unentered.extend(one.unentered);
            all.possible_logs.extend(one.possible_logs);
        }
        all.files.sort_by(|a, b| a.location.cmp(&b.location));
        all.files.dedup_by(|a, b| a.location == b.location);
        Ok(Self { root: root.unwrap_or_default(), ..all })
    }

    async fn of_one(store: &dyn ObjectStore, Location { path, glob }: &Location) -> Result<Self> {
        let mut listing = Self { root: path.clone(), ..Self::default() };
        if let Some(glob) = glob {
            for segments in pattern::parse(glob)? {
                listing.add_matches(store, &segments).await?;
            }
            return Ok(listing);
        }
        let depth = path.parts().count();
        match if depth == 0 { None } else { Some(store.head(path).await) } {
            Some(Ok(file)) => (listing.files, listing.root) = (vec![file], ancestor(path, depth - 1)),
            None | Some(Err(object_store::Error::NotFound { .. })) => {
                let listed = listing.add_below(store, path, &[]).await;
                listed.or_else(
                    |error| if listing.files.is_empty() && is_not_found(&error) { Ok(()) } else { Err(error) },
                )?
            }
            Some(Err(error)) => return Err(error.into()),
        }
        Ok(listing)
    }

    /// Goes down a folder at a time, so that nothing is listed which cannot match.
    async fn add_matches(&mut self, store: &dyn ObjectStore, segments: &[Segment]) -> Result<()> {
        let mut folders = vec![self.root.clone()];
        for (depth, segment) in segments.iter().enumerate() {
            if matches!(segment, Segment::AnyDepth) {
                for folder in &folders {
                    self.add_below(store, folder, &segments[depth..]).await?;
                }
                return Ok(());
            }
            let levels: Vec<_> = folders.iter().map(|folder| store.list_with_delimiter(Some(folder))).collect();
            let levels: Vec<_> = stream::iter(levels).buffered(LISTINGS_AT_ONCE).try_collect().await?;
            let name_matches = |path: &Path| path.filename().is_some_and(|name| segment.matches(name));
            let is_shown = |path: &Path| segment.asks_for_hidden() || !path.filename().is_some_and(is_hidden);
            folders.clear();
            for level in levels {
                let is_log = |folder: &&Path| folder.filename().is_some_and(is_log_folder);
                self.possible_logs.extend(level.common_prefixes.iter().filter(is_log).cloned());
                folders.extend(
                    level.common_prefixes.into_iter().filter(|folder| name_matches(folder) && is_shown(folder)),
                );
                for file in
                    level.objects.into_iter().filter(|file| depth + 1 == segments.len() && name_matches(&file.location))
                {
                    if is_shown(&file.location) { self.files.push(file) } else { self.hidden.push(file) }
                }
            }
        }
        // A glob that finds files stays in its folder. But Spark writes a "file" as a folder of parts.
        let has_files = !self.files.is_empty();
        for folder in folders {
            if has_files && folder.extension().is_none() {
                self.unentered.push(folder);
            } else {
                self.add_below(store, &folder, &[]).await?;
            }
        }
        Ok(())
    }

    /// Adds the files at any depth below `folder` that match `segments`, or lie in a folder that does.
    async fn add_below(&mut self, store: &dyn ObjectStore, folder: &Path, segments: &[Segment]) -> Result<()> {
        let (mut files, depth) = (store.list(Some(folder)), folder.parts().count());
        while let Some(file) = files.try_next().await? {
            let names = names_below(folder, &file.location);
            let logs = names.iter().enumerate().filter(|(_, name)| is_log_folder(name));
            self.possible_logs.extend(logs.map(|(at, _)| ancestor(&file.location, depth + at + 1)));
            if !(0..=names.len()).any(|end| matches_path(segments, &names[..end])) {
                continue;
            }
            let is_asked_for =
                |name: &str| segments.iter().any(|segment| segment.asks_for_hidden() && segment.matches(name));
            if names.iter().any(|name| is_hidden(name) && !is_asked_for(name)) {
                self.hidden.push(file)
            } else {
                self.files.push(file)
            }
        }
        Ok(())
    }
}
