//! What a session knows of its tables.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use datafusion::arrow::array::{Array, RecordBatch};
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::datasource::listing::ListingTable;
use datafusion::logical_expr::Expr;
use futures::future::try_join_all;
use parking_lot::Mutex;

use super::bounded::Bounded;
use super::entry::Entry;
use super::growth::{FileSet, Manifest};
use super::question::{Answer, Question};
use super::store::{Store, file_name};
use crate::options::NdvOptions;
use crate::sampler::{RowChoice, SampledRows};
use crate::secrets::{redact, without_credentials};

const MOST_TABLES: usize = 4096;
/// Each choice of partitions is a version of its own.
const MOST_VERSIONS_PER_TABLE: usize = 32;
const MOST_PROBES_PER_VERSION: usize = 4096;
const MOST_SAMPLED_BYTES: usize = 64 << 20;
const MOST_ANSWER_BYTES: usize = 192 << 20;

/// A number that this process never gives out twice.
fn unique_number() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// A session, with its statistics and its settings.
pub(crate) struct StatisticsSession<'a> {
    pub session: &'a dyn Session,
    pub catalog: Arc<Catalog>,
    pub options: NdvOptions,
}

impl<'a> StatisticsSession<'a> {
    pub fn of(session: &'a dyn Session) -> Result<Self> {
        let catalog = session.config().get_extension().ok_or_else(|| {
            plan_datafusion_err!(
                "this session keeps no statistics; build it with datafusion_ndv::session_context() or with_ndv()"
            )
        })?;
        Ok(Self { session, catalog, options: NdvOptions::of(session.config_options()) })
    }
}

/// Names a table across queries, whatever SQL calls it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum TableKey {
    /// Where its files are. Only these tables can be found again by another process.
    Location(String),
    /// The provider's address.
    Provider(usize),
}

impl TableKey {
    fn of(provider: &Arc<dyn TableProvider>) -> Self {
        if let Some(table) = crate::source::format::versioned(provider.as_ref()) {
            // A `ListingTable` over the same folder has other rows.
            return Self::Location(table.log_location());
        }
        let Some(listing) = provider.downcast_ref::<ListingTable>() else {
            return Self::Provider(Arc::as_ptr(provider).addr());
        };
        let locations = listing.table_paths().iter().map(|path| {
            without_credentials(path.get_url()) + path.get_glob().as_ref().map_or("", |glob| glob.as_str())
        });
        Self::Location(locations.collect::<Vec<_>>().join(","))
    }
}

/// Names some sampled rows.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct RowsKey {
    /// A [`CachedProbes::id`], and the table's version.
    pub version: (u64, String),
    /// The filters that left some row groups out.
    pub pruned_by: Vec<Expr>,
    pub columns: Vec<usize>,
    pub choice: RowChoice,
    pub seed: u64,
}

#[derive(Debug)]
pub(crate) struct Catalog {
    tables: Mutex<Bounded<TableKey, Known>>,
    /// Rows to try filters on. They are never stored.
    pub(super) sampled_rows: Mutex<Bounded<RowsKey, SampledRows>>,
    /// By [`CachedProbes::id`] and the question. They are never stored either.
    pub(super) answers: Mutex<Bounded<(u64, Question), Answer>>,
}

#[derive(Debug, Clone)]
struct Known {
    table: Arc<TableStatistics>,
    /// Keeps another provider from taking the address in the key.
    _address: Weak<dyn TableProvider>,
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            tables: Mutex::new(Bounded::new(MOST_TABLES)),
            sampled_rows: Mutex::new(Bounded::new(MOST_SAMPLED_BYTES)),
            answers: Mutex::new(Bounded::new(MOST_ANSWER_BYTES)),
        }
    }
}

impl Catalog {
    pub(super) fn find(&self, provider: &Arc<dyn TableProvider>) -> Option<Arc<TableStatistics>> {
        Some(self.tables.lock().get(&TableKey::of(provider))?.table)
    }

    pub(super) fn table(&self, provider: &Arc<dyn TableProvider>) -> Arc<TableStatistics> {
        self.table_by(TableKey::of(provider), provider)
    }

    /// For a host's provider that has been seen to read the files at `location`. It keeps the first
    /// location that it had, so that its statistics follow it through a change of its files.
    pub(super) fn table_at(&self, provider: &Arc<dyn TableProvider>, location: String) -> Arc<TableStatistics> {
        let own = self.table(provider);
        if matches!(own.key, TableKey::Location(_)) || own.is_analysed() {
            return own;
        }
        let table = self.table_by(TableKey::Location(location), provider);
        let known = Known { table: Arc::clone(&table), _address: Arc::downgrade(provider) };
        self.tables.lock().insert(own.key.clone(), known, 1);
        table
    }

    fn table_by(&self, key: TableKey, provider: &Arc<dyn TableProvider>) -> Arc<TableStatistics> {
        let mut tables = self.tables.lock();
        if let Some(known) = tables.get(&key) {
            return known.table;
        }
        let table = Arc::new(TableStatistics {
            key: key.clone(),
            generation: Mutex::new(Generation::new(&[])),
            writes: unique_number().into(),
            collecting: tokio::sync::Mutex::new(()),
            stored: Mutex::default(),
            probes: Mutex::new(Bounded::new(MOST_VERSIONS_PER_TABLE)),
        });
        tables.insert(key, Known { table: Arc::clone(&table), _address: Arc::downgrade(provider) }, 1);
        table
    }

    /// Makes the statistics stale for a table whose data cannot be seen to change.
    pub fn note_write(&self, provider: &Arc<dyn TableProvider>) {
        self.find(provider).inspect(|table| table.writes.store(unique_number(), Ordering::Relaxed));
    }
}

#[derive(Debug)]
pub(super) struct TableStatistics {
    key: TableKey,
    /// Changes with each write that the session plans.
    writes: AtomicU64,
    generation: Mutex<Generation>,
    /// Held while sampling, so that concurrent queries sample a table once.
    pub collecting: tokio::sync::Mutex<()>,
    stored: Mutex<Stored>,
    /// By version.
    probes: Mutex<Bounded<String, Arc<CachedProbes>>>,
}

/// The time between two changes of a table in memory.
#[derive(Debug)]
struct Generation {
    number: u64,
    rows: usize,
    /// A memory table's arrays. While these references live, no others can have their addresses.
    arrays: Vec<Weak<dyn Array>>,
}

impl Generation {
    fn new(batches: &[RecordBatch]) -> Self {
        Self {
            number: unique_number(),
            rows: batches.iter().map(RecordBatch::num_rows).sum(),
            arrays: batches.iter().flat_map(RecordBatch::columns).map(Arc::downgrade).collect(),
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

/// What the planner has worked out about one version of the data. It holds row values, so it
/// stays in memory.
#[derive(Debug)]
pub(super) struct CachedProbes {
    pub id: u64,
    /// The files that it was begun on. It also serves the versions that have grown a little from those.
    manifest: Option<Manifest>,
    /// Those that it had then.
    pub rows: Mutex<Option<f64>>,
    /// NDVs, if the version is of only some of the table's files.
    pub entries: Mutex<HashMap<Vec<String>, Entry>>,
    pub key_ranges: Mutex<HashMap<usize, Option<(i64, i64)>>>,
    pub selectivities: Mutex<Bounded<Vec<Expr>, f64>>,
    pub widths: Mutex<Bounded<Expr, Option<f64>>>,
}

impl TableStatistics {
    pub fn location(&self) -> &str {
        if let TableKey::Location(location) = &self.key { location } else { "" }
    }

    /// A number that changes with each write that the session plans.
    pub fn generation(&self) -> u64 {
        self.writes.load(Ordering::Relaxed)
    }

    /// A number that changes whenever a memory table's `batches` do, and never comes back.
    pub fn generation_of(&self, batches: &[RecordBatch]) -> u64 {
        let mut generation = self.generation.lock();
        if !generation.holds(batches) {
            *generation = Generation::new(batches);
        }
        generation.number
    }

    /// Those of this version, or else of one that `files` have grown from. Also returns that growth.
    pub fn probes(&self, version: &str, files: Option<&FileSet>) -> (Arc<CachedProbes>, f64) {
        let mut by_version = self.probes.lock();
        if let Some(probes) = by_version.get(&version.to_string()) {
            return (probes, 1.0);
        }
        let grown =
            by_version.latest(|probes| Some((Arc::clone(probes), files?.growth_since(probes.manifest.as_ref()?)?)));
        grown.unwrap_or_else(|| (Self::begin_probes(&mut by_version, version, files), 1.0))
    }

    /// From now on, this version is not taken for an earlier one that has grown.
    pub fn start_afresh(&self, version: &str, files: Option<&FileSet>) {
        let mut by_version = self.probes.lock();
        if by_version.get(&version.to_string()).is_none() {
            Self::begin_probes(&mut by_version, version, files);
        }
    }

    fn begin_probes(
        all: &mut Bounded<String, Arc<CachedProbes>>,
        version: &str,
        files: Option<&FileSet>,
    ) -> Arc<CachedProbes> {
        let probes = Arc::new(CachedProbes {
            id: unique_number(),
            manifest: files.map(|files| files.manifest.clone()),
            rows: Mutex::default(),
            entries: Mutex::default(),
            key_ranges: Mutex::default(),
            selectivities: Mutex::new(Bounded::new(MOST_PROBES_PER_VERSION)),
            widths: Mutex::new(Bounded::new(MOST_PROBES_PER_VERSION)),
        });
        all.insert(version.to_string(), Arc::clone(&probes), 1);
        probes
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
