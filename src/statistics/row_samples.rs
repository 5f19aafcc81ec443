//! The sampled rows of a table that a planner's questions share, so that no column is read twice.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::conjunction;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::catalog::{RowsKey, StatisticsSession};
use crate::sampler::{RowChoice, RowsFor, SampledRows, representative_rows};
use crate::source::open::Access;
use crate::source::{Granule, Table};

/// Values that are made once, however many ask for them at the same time.
struct Shared<K, V>(Mutex<HashMap<K, Arc<OnceCell<V>>>>);

impl<K: Hash + Eq, V: Clone> Shared<K, V> {
    fn new() -> Self {
        Self(Mutex::default())
    }

    async fn get(&self, key: K, make: impl Future<Output = Result<V>>) -> Result<V> {
        let cell = Arc::clone(self.0.lock().entry(key).or_default());
        cell.get_or_try_init(|| make).await.cloned()
    }
}

/// A table that is open while one query is planned.
pub(super) struct RowSamples {
    pub table: Table,
    access: Access,
    /// Names this version of the table among the catalog's sampled rows.
    cache_id: (u64, String),
    /// By filters: the row groups that can match, if they are not all.
    pruned: Shared<Vec<Expr>, Option<Table>>,
    rows: Shared<RowsKey, SampledRows>,
}

impl std::fmt::Debug for RowSamples {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("RowSamples").finish_non_exhaustive()
    }
}

impl RowSamples {
    pub fn new(table: Table, access: Access, cache_id: (u64, String)) -> Self {
        Self { table, access, cache_id, pruned: Shared::new(), rows: Shared::new() }
    }

    /// Rows from the row groups that can match `filters` show a narrow range that even sampling
    /// would miss. Also returns those row groups' share of the rows.
    pub async fn that_may_pass(
        &self,
        filters: &[Expr],
        columns: &[usize],
        purpose: RowsFor,
        context: &StatisticsSession<'_>,
    ) -> Result<(SampledRows, f64)> {
        let pruned = match purpose.choice(&self.table) {
            RowChoice::All => None,
            RowChoice::Blocks { .. } => self.pruned.get(filters.to_vec(), self.prune(filters, context)).await?,
        };
        let (table, pruned_by) = pruned.as_ref().map_or((&self.table, &[][..]), |pruned| (pruned, filters));
        let read = |columns: &[usize]| {
            let (pruned_by, columns, choice) = (pruned_by.to_vec(), columns.to_vec(), purpose.choice(table));
            let key =
                RowsKey { version: self.cache_id.clone(), pruned_by, columns, choice, seed: context.options.seed };
            self.rows.get(key.clone(), cached_or_read(table, key, context))
        };
        let rows = if table.source.granule() == Granule::Page && columns.len() > 1 {
            let each = try_join_all(columns.chunks(1).map(read).collect::<Vec<_>>()).await?;
            SampledRows::side_by_side(&each, &Arc::new(table.schema.project(columns)?))?
        } else {
            read(columns).await?
        };
        Ok((rows, table.rows().zip(self.table.rows()).map_or(1.0, |(some, all)| some / all.max(1.0))))
    }

    async fn prune(&self, filters: &[Expr], context: &StatisticsSession<'_>) -> Result<Option<Table>> {
        let schema = DFSchema::try_from(Arc::clone(&self.table.schema))?;
        let filter = conjunction(filters.to_vec()).filter(|_| self.table.can_prune());
        let Some(filter) = filter.and_then(|all| context.session.create_physical_expr(all, &schema).ok()) else {
            return Ok(None);
        };
        let pruned = self.access.open(&context.session.task_ctx(), Some(&filter), 0).await?;
        Ok((pruned.rows() < self.table.rows()).then_some(pruned))
    }
}

async fn cached_or_read(table: &Table, key: RowsKey, context: &StatisticsSession<'_>) -> Result<SampledRows> {
    let cache = &context.catalog.sampled_rows;
    if let Some(rows) = cache.lock().get(&key) {
        return Ok(rows);
    }
    let rows = representative_rows(table, &key.columns, key.choice, key.seed).await?;
    let bytes: usize = rows.blocks.iter().map(RecordBatch::get_array_memory_size).sum();
    cache.lock().insert(key, rows.clone(), bytes + 256);
    Ok(rows)
}
