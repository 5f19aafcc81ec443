//! What a session knows of its tables.
//!
//! A [`table`] has an [`entry`] for each analysed column, which the [`store`] may keep. Its [`snapshot`]
//! says whether that still describes it, or whether it has only [grown](growth).

mod bounded;
mod contents;
mod entry;
mod growth;
mod snapshot;
mod store;
mod table;
mod version;

use std::sync::{Arc, Weak};

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, plan_datafusion_err};
use datafusion::datasource::listing::ListingTable;
use parking_lot::Mutex;

pub(super) use entry::Entry;
pub(super) use snapshot::{Extent, Listing, Snapshot, reported_rows};
pub(super) use table::{Findings, TableStatistics};

use super::query::{Asked, Known, RowsKey};
use crate::options::NdvOptions;
use crate::sampler::SampledRows;
use crate::secrets::without_credentials;
use bounded::Bounded;

const MAX_TABLES: usize = 4096;
const MAX_SAMPLED_BYTES: usize = 64 << 20;
const MAX_ANSWER_BYTES: usize = 192 << 20;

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

#[derive(Debug)]
pub(crate) struct Catalog {
    tables: Mutex<Bounded<TableKey, Registered>>,
    /// Rows to try filters on. They are never stored.
    pub(super) sampled_rows: Mutex<Bounded<RowsKey, SampledRows>>,
    /// By [`Findings::id`] and the question. They are never stored either.
    pub(super) answers: Mutex<Bounded<(u64, Asked), Known>>,
}

#[derive(Debug, Clone)]
struct Registered {
    table: Arc<TableStatistics>,
    /// Keeps another provider from taking the address in the key.
    _address: Weak<dyn TableProvider>,
}

impl Default for Catalog {
    fn default() -> Self {
        Self {
            tables: Mutex::new(Bounded::new(MAX_TABLES)),
            sampled_rows: Mutex::new(Bounded::new(MAX_SAMPLED_BYTES)),
            answers: Mutex::new(Bounded::new(MAX_ANSWER_BYTES)),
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
        let known = Registered { table: Arc::clone(&table), _address: Arc::downgrade(provider) };
        self.tables.lock().insert(own.key.clone(), known, 1);
        table
    }

    fn table_by(&self, key: TableKey, provider: &Arc<dyn TableProvider>) -> Arc<TableStatistics> {
        let mut tables = self.tables.lock();
        if let Some(known) = tables.get(&key) {
            return known.table;
        }
        let table = Arc::new(TableStatistics::new(key.clone()));
        tables.insert(key, Registered { table: Arc::clone(&table), _address: Arc::downgrade(provider) }, 1);
        table
    }

    /// Makes the statistics stale for a table whose data cannot be seen to change.
    pub fn note_write(&self, provider: &Arc<dyn TableProvider>) {
        self.find(provider).inspect(|table| table.note_write());
    }

    /// Between statements the caches are charged to no pool, so they keep to a small part of its `limit`.
    pub(super) fn fit_under(&self, limit: usize) {
        self.sampled_rows.lock().shrink_to(limit / 32);
        self.answers.lock().shrink_to(limit / 16);
    }
}
