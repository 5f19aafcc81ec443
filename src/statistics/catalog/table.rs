//! What a session knows of one table.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::common::Result;
use futures::future::try_join_all;
use parking_lot::Mutex;

use super::bounded::Bounded;
use super::entry::Entry;
use super::growth::{FileSet, ListedFile, Manifest};
use super::store::{Store, file_name};
use super::{StatisticsSession, TableKey};
use crate::secrets::redact;

/// Each choice of partitions is a version of its own.
const MAX_VERSIONS: usize = 32;

/// A number that this process never gives out twice.
fn unique_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

#[derive(Debug)]
pub(crate) struct TableStatistics {
    pub(super) key: TableKey,
    /// Changes with each write that the session plans.
    writes: AtomicU64,
    generation: Mutex<Generation>,
    /// Held while sampling, so that concurrent queries sample a table once.
    pub collecting: tokio::sync::Mutex<()>,
    stored: Mutex<Stored>,
    /// What the statements that joined it are taken to have lost for want of thorough statistics.
    rent: Mutex<f64>,
    /// By version.
    findings: Mutex<Bounded<String, Arc<Findings>>>,
}

/// The time between two changes of a table in memory.
#[derive(Debug)]
struct Generation {
    number: u64,
    rows: usize,
    /// A memory table's arrays. While these references live, no others can have their addresses.
    arrays: Vec<Weak<dyn Array>>,
    batches: Vec<ListedFile>,
}

impl Generation {
    fn new(batches: &[RecordBatch]) -> Self {
        Self {
            number: unique_number(),
            rows: batches.iter().map(RecordBatch::num_rows).sum(),
            arrays: batches.iter().flat_map(RecordBatch::columns).map(Arc::downgrade).collect(),
            batches: batches.iter().map(ListedFile::of_batch).collect(),
        }
    }

    fn holds(&self, batches: &[RecordBatch]) -> bool {
        let addresses = batches.iter().flat_map(RecordBatch::columns).map(|array| Arc::as_ptr(array).addr());
        self.rows == batches.iter().map(RecordBatch::num_rows).sum::<usize>()
            && addresses.eq(self.arrays.iter().map(|array| array.as_ptr().addr()))
    }
}

#[derive(Debug, Default)]
struct Stored {
    entries: HashMap<Vec<String>, Entry>,
    damaged_files: Vec<String>,
    /// The `ndv.catalog` that was read last.
    loaded_from: Option<String>,
}

/// What the planner has worked out about one version of the data. It stays in memory.
#[derive(Debug)]
pub(crate) struct Findings {
    /// Names its answers and sampled rows in the catalog's caches.
    pub id: u64,
    /// The files that it was begun on. It also serves the versions that have grown a little from those.
    manifest: Option<Manifest>,
    /// NDVs, if the version is of only some of the table's files.
    pub entries: Mutex<HashMap<Vec<String>, Entry>>,
}

impl TableStatistics {
    pub(super) fn new(key: TableKey) -> Self {
        Self {
            key,
            writes: unique_number().into(),
            generation: Mutex::new(Generation::new(&[])),
            collecting: tokio::sync::Mutex::new(()),
            stored: Mutex::default(),
            rent: Mutex::default(),
            findings: Mutex::new(Bounded::new(MAX_VERSIONS)),
        }
    }

    pub fn rent(&self) -> f64 {
        *self.rent.lock()
    }

    pub fn pay_rent(&self, rent: f64) {
        *self.rent.lock() += rent;
    }

    pub(super) fn note_write(&self) {
        self.writes.store(unique_number(), Ordering::Relaxed);
    }

    pub fn location(&self) -> &str {
        if let TableKey::Location(location) = &self.key { location } else { "" }
    }

    /// A number that changes with each write that the session plans.
    pub fn generation(&self) -> u64 {
        self.writes.load(Ordering::Relaxed)
    }

    /// A number that changes whenever a memory table's `batches` do, and never comes back. Also
    /// returns the batches, described as files.
    pub fn generation_of(&self, batches: &[RecordBatch]) -> (u64, Vec<ListedFile>) {
        let mut generation = self.generation.lock();
        if !generation.holds(batches) {
            *generation = Generation::new(batches);
        }
        (generation.number, generation.batches.clone())
    }

    /// Those of this version, or else of one that `files` have grown from. Also returns that growth.
    pub fn findings(&self, version: &str, files: Option<&FileSet>) -> (Arc<Findings>, f64) {
        let mut by_version = self.findings.lock();
        if let Some(findings) = by_version.get(&version.to_string()) {
            return (findings, 1.0);
        }
        let grown = by_version
            .latest(|findings| Some((Arc::clone(findings), files?.growth_since(findings.manifest.as_ref()?)?)));
        grown.unwrap_or_else(|| (Self::begin_findings(&mut by_version, version, files), 1.0))
    }

    /// From now on, this version is not taken for an earlier one that has grown.
    pub fn start_afresh(&self, version: &str, files: Option<&FileSet>) {
        let mut by_version = self.findings.lock();
        if by_version.get(&version.to_string()).is_none() {
            Self::begin_findings(&mut by_version, version, files);
        }
    }

    fn begin_findings(
        all: &mut Bounded<String, Arc<Findings>>,
        version: &str,
        files: Option<&FileSet>,
    ) -> Arc<Findings> {
        let findings = Arc::new(Findings {
            id: unique_number(),
            manifest: files.map(|files| files.manifest.clone()),
            entries: Mutex::default(),
        });
        all.insert(version.to_string(), Arc::clone(&findings), 1);
        findings
    }

    pub fn entries(&self) -> Vec<Entry> {
        self.stored.lock().entries.values().cloned().collect()
    }

    pub fn entry(&self, columns: &[String]) -> Option<Entry> {
        self.stored.lock().entries.get(columns).cloned()
    }

    /// Whether `columns` were analysed once, even if the result is now stale or unreadable.
    pub fn was_analysed(&self, columns: &[String]) -> bool {
        let stored = self.stored.lock();
        stored.entries.contains_key(columns)
            || (!stored.damaged_files.is_empty() && stored.damaged_files.contains(&file_name(columns)))
    }

    pub fn is_analysed(&self) -> bool {
        let stored = self.stored.lock();
        !stored.entries.is_empty() || !stored.damaged_files.is_empty()
    }

    /// Whether someone has asked for its statistics, even if they are now stale or unreadable.
    pub fn was_analysed_on_request(&self) -> bool {
        let stored = self.stored.lock();
        stored.entries.values().any(|entry| !entry.is_automatic) || !stored.damaged_files.is_empty()
    }

    fn store(&self, context: &StatisticsSession) -> Result<Option<Store>> {
        let catalog = context.options.catalog.as_ref().filter(|_| matches!(self.key, TableKey::Location(_)));
        catalog.map(|catalog| Store::new(catalog, self.location(), context.session.runtime_env())).transpose()
    }

    pub fn has_loaded(&self, context: &StatisticsSession) -> bool {
        context.options.catalog.is_none() || self.stored.lock().loaded_from == context.options.catalog
    }

    pub async fn load_or_warn(&self, context: &StatisticsSession<'_>) {
        if let Err(error) = self.load(context).await {
            log::warn!("cannot read the statistics catalog: {}", redact(&error.strip_backtrace()));
        }
    }

    /// Takes up what other processes have stored. The later of two entries for a column wins.
    pub async fn load(&self, context: &StatisticsSession<'_>) -> Result<()> {
        let Some(store) = self.store(context)? else { return Ok(()) };
        let loaded = store.load().await?;
        let stored = &mut *self.stored.lock();
        for entry in loaded.entries {
            if stored.entries.get(&entry.columns).is_none_or(|known| known.analyzed_at() < entry.analyzed_at()) {
                stored.entries.insert(entry.columns.clone(), entry);
            }
        }
        (stored.damaged_files, stored.loaded_from) = (loaded.damaged, context.options.catalog.clone());
        Ok(())
    }

    /// The entries are kept in memory even if storing them fails.
    pub async fn save(&self, entries: &[Entry], context: &StatisticsSession<'_>) -> Result<()> {
        self.stored.lock().entries.extend(entries.iter().map(|entry| (entry.columns.clone(), entry.clone())));
        if let Some(store) = self.store(context)? {
            for some in entries.chunks(32) {
                try_join_all(some.iter().map(|entry| store.save(entry))).await?;
            }
        }
        Ok(())
    }
}
