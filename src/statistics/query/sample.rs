//! The sampled rows that a statement's questions about one table share. No column is read twice, and no
//! filter is run twice.

use std::collections::{BTreeSet, HashMap};
use std::hash::Hash;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, UInt32Array};
use datafusion::arrow::compute::take;
use datafusion::arrow::datatypes::UInt32Type;
use datafusion::common::{Constraint, Constraints, DFSchema, DataFusionError, Result, exec_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::filter::batch_filter;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::Planning;
use super::effort::Effort;
use super::pruning::prune;
use super::questions::ScanCost;
use crate::sampler::{Kept, RowChoice, RowsFor, SampledRows, representative_rows};
use crate::source::{Granule, Table};
use crate::statistics::catalog::StatisticsSession;
use crate::threads::off_runtime;

/// The rows of a table of `table_rows` that a glance counts keys in. Counting costs ten times what decoding
/// and filtering do. A value that is too rare to show in these cannot multiply the rows many times over.
pub(super) fn counted_at_a_glance(table_rows: f64) -> f64 {
    (2.0 * table_rows.sqrt()).clamp(2048.0, 8192.0)
}

/// Values that are made once, however many ask for them at the same time.
struct Shared<K, V>(Mutex<HashMap<K, Arc<OnceCell<V>>>>);

impl<K: Hash + Eq, V: Clone> Shared<K, V> {
    async fn get(&self, key: K, make: impl Future<Output = Result<V>>) -> Result<V> {
        let cell = Arc::clone(self.0.lock().entry(key).or_default());
        cell.get_or_try_init(|| make).await.cloned()
    }
}

/// Some of a table's rows.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Selection {
    kept: Kept,
    choice: RowChoice,
}

/// Names some sampled rows among the catalog's.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct RowsKey {
    version: (u64, String),
    selection: Selection,
    columns: Vec<usize>,
    seed: u64,
}

/// For each block, how many rows it has and which of them pass.
type Verdicts = Arc<Vec<(usize, UInt32Array)>>;

/// A table that is open while one statement is planned.
pub(super) struct Opened {
    pub table: Table,
    pub rows: f64,
    /// Its rows for each that it had when its cached answers were begun.
    pub growth: f64,
    pub planning: Arc<Planning>,
    constraints: Constraints,
    /// The id of its cached answers, and its version.
    version: (u64, String),
    memory: MemoryReservation,
    pruned: Mutex<HashMap<Vec<Expr>, Kept>>,
    samples: Shared<RowsKey, SampledRows>,
    /// `None` for filters that fail.
    verdicts: Shared<(Selection, Vec<Expr>), Option<Verdicts>>,
    rows_read: Mutex<HashMap<Selection, usize>>,
}

impl Opened {
    pub fn new(
        table: Table,
        constraints: Constraints,
        version: (u64, String),
        growth: f64,
        planning: Arc<Planning>,
    ) -> Result<Self> {
        let Some(rows) = table.rows() else { return exec_err!("it cannot be sampled cheaply") };
        let memory = planning.memory.new_empty();
        // Without an offset index each page costs a round trip to find, and the query waits for all of them.
        let read_ahead_bytes = planning.max_sample_bytes / 4;
        if table.source.is_remote() && memory.try_grow(read_ahead_bytes).is_ok() {
            table.source.allow_read_ahead(read_ahead_bytes as u64);
        }
        Ok(Self {
            memory,
            pruned: Mutex::default(),
            samples: Shared(Mutex::default()),
            verdicts: Shared(Mutex::default()),
            rows_read: Mutex::default(),
            table,
            rows,
            growth,
            planning,
            constraints,
            version,
        })
    }

    /// The columns that `exprs` read, in the table's order.
    pub fn columns_of<'e>(&self, exprs: impl IntoIterator<Item = &'e Expr>) -> Vec<usize> {
        let columns = exprs.into_iter().flat_map(Expr::column_refs);
        let places: BTreeSet<_> = columns.filter_map(|column| self.table.schema.index_of(&column.name).ok()).collect();
        places.into_iter().collect()
    }

    /// Whether a constraint says that no two rows agree on `columns`.
    pub fn is_declared_unique(&self, columns: &[usize]) -> bool {
        self.constraints.iter().any(|(Constraint::PrimaryKey(key) | Constraint::Unique(key))| {
            key.iter().all(|column| columns.contains(column))
        })
    }

    pub fn kept(&self, filters: &[Expr]) -> Kept {
        self.pruned.lock().entry(filters.to_vec()).or_insert_with(|| prune(&self.table, filters)).clone()
    }

    pub fn rows_read(&self) -> u64 {
        self.rows_read.lock().values().sum::<usize>() as u64
    }

    /// Charges the pool until the table is closed.
    pub fn charge(&self, bytes: usize) -> Result<()> {
        self.memory.try_grow(bytes)
    }

    fn has_columns_apart(&self) -> bool {
        matches!(self.table.source.granule(), Granule::Row | Granule::Page)
    }
}

/// Sampled rows that pass some filters, and expressions that have been planned for them.
pub(super) struct Passing {
    pub rows: SampledRows,
    pub exprs: Vec<Arc<dyn PhysicalExpr>>,
    /// The rows of each block before the filters.
    pub tried: Vec<usize>,
    /// The rows of the parts that the filters do not rule out.
    pub population: f64,
}

/// A table's sample at some effort.
pub(super) struct Probe<'a> {
    pub opened: &'a Opened,
    pub context: &'a StatisticsSession<'a>,
    pub effort: Effort,
    /// Whether keys are asked about, and not filters alone.
    pub is_for_keys: bool,
    /// Whether some question has a filter.
    pub is_filtered: bool,
    /// Those of all the open questions. Where reading one column means parsing all, they are read together.
    pub columns: Vec<usize>,
}

impl Probe<'_> {
    /// The rows that most questions share.
    pub fn usual_rows(&self, filters: &[Expr]) -> RowsFor {
        ScanCost::rows_for(self.opened, filters, self.effort, self.is_for_keys, self.is_filtered)
    }

    /// Those of [`Self::usual_rows`] that pass, or at a glance as many as are quickly counted. They
    /// also hold the columns of `others`. `None` if an expression fails.
    pub async fn passing(&self, filters: &[Expr], exprs: &[Expr], others: &[Expr]) -> Result<Option<Passing>> {
        let max_rows =
            if self.effort == Effort::Glance { counted_at_a_glance(self.opened.rows) as usize } else { usize::MAX };
        self.passing_among(self.usual_rows(filters), max_rows, filters, exprs, others).await
    }

    /// Fails with `ResourcesExhausted` if not even a few rows fit in memory.
    pub async fn passing_among(
        &self,
        purpose: RowsFor,
        max_rows: usize,
        filters: &[Expr],
        exprs: &[Expr],
        others: &[Expr],
    ) -> Result<Option<Passing>> {
        /// A small table is read whole once, and then serves any filter.
        const MAX_UNPRUNED_BYTES: f64 = 8e6;
        let Opened { table, rows: table_rows, planning, .. } = self.opened;
        let all_columns = self.opened.columns_of(filters.iter().chain(exprs).chain(others));
        let row_bytes = ScanCost::row_bytes(table, self.columns_to_read(&all_columns));
        let is_small = self.effort == Effort::Thorough
            && purpose.choice(table, *table_rows) == RowChoice::All
            && table_rows * row_bytes <= MAX_UNPRUNED_BYTES;
        let kept = if is_small { Kept::ALL } else { self.opened.kept(filters) };
        let population = kept.rows(table);
        let mut affordable = planning.max_sample_bytes as f64 / (row_bytes + ScanCost::COUNTING_BYTES);
        loop {
            let choice = purpose.choice(table, population).within(affordable, population);
            let selection = Selection { kept: kept.clone(), choice };
            match self.selected(selection, max_rows, filters, exprs, others).await {
                // Not every source knows how wide its rows are, and the pool has other users.
                Err(DataFusionError::ResourcesExhausted(_)) if affordable > 64.0 => {
                    affordable = affordable.min(choice.rows(population)) / 8.0;
                }
                passing => return Ok(passing?.map(|passing| Passing { population, ..passing })),
            }
        }
    }

    async fn selected(
        &self,
        selection: Selection,
        max_rows: usize,
        filters: &[Expr],
        exprs: &[Expr],
        others: &[Expr],
    ) -> Result<Option<Passing>> {
        let columns = self.opened.columns_of(exprs.iter().chain(others));
        let Ok(exprs) = self.compile(exprs, &columns) else { return Ok(None) };
        let verdicts = async {
            let judge = self.judge(&selection, filters);
            match filters {
                [] => Ok(None),
                _ => self.opened.verdicts.get((selection.clone(), filters.to_vec()), judge).await,
            }
        };
        // Without a column there would be nothing to tell the rows by.
        let shown = if columns.is_empty() { self.opened.columns_of(filters) } else { columns };
        let (verdicts, rows) = futures::try_join!(verdicts, self.read(&selection, &shown))?;
        let tried: Vec<_> = rows.blocks.iter().map(RecordBatch::num_rows).collect();
        let rows = match verdicts {
            None if filters.is_empty() => rows.thinned(max_rows),
            Some(verdicts) if verdicts.iter().map(|block| block.0).eq(tried.iter().copied()) => {
                let is_counted_only = exprs.is_empty() && others.is_empty();
                off_runtime(move || picked(&rows, &verdicts, is_counted_only, max_rows)).await?
            }
            _ => return Ok(None),
        };
        Ok(Some(Passing { rows, exprs, tried, population: 0.0 }))
    }

    async fn judge(&self, selection: &Selection, filters: &[Expr]) -> Result<Option<Verdicts>> {
        let columns = self.opened.columns_of(filters);
        let Ok(filters) = self.compile(filters, &columns) else { return Ok(None) };
        let rows = self.read(selection, &columns).await?;
        let verdict = move |block: RecordBatch| {
            let places: ArrayRef = Arc::new(UInt32Array::from_iter_values(0..block.num_rows() as u32));
            let names = block.schema_ref().fields().iter().map(|field| field.name().as_str()).chain([""]);
            let numbered = RecordBatch::try_from_iter(names.zip(block.columns().iter().cloned().chain([places])))?;
            let passing = filters.iter().try_fold(numbered, |rows, filter| batch_filter(&rows, filter))?;
            Ok((block.num_rows(), passing.column(block.num_columns()).as_primitive::<UInt32Type>().clone()))
        };
        Ok(off_runtime(move || rows.blocks.into_iter().map(verdict).collect()).await.ok().map(Arc::new))
    }

    fn compile(&self, exprs: &[Expr], columns: &[usize]) -> Result<Vec<Arc<dyn PhysicalExpr>>> {
        let schema = DFSchema::try_from(self.opened.table.schema.project(columns)?)?;
        exprs.iter().map(|expr| self.context.session.create_physical_expr(expr.clone(), &schema)).collect()
    }

    fn columns_to_read<'c>(&'c self, wanted: &'c [usize]) -> &'c [usize] {
        let is_among_all = wanted.iter().all(|column| self.columns.contains(column));
        if is_among_all && !self.opened.has_columns_apart() { &self.columns } else { wanted }
    }

    async fn read(&self, selection: &Selection, columns: &[usize]) -> Result<SampledRows> {
        let read = |columns: &[usize]| {
            let key = RowsKey {
                version: self.opened.version.clone(),
                selection: selection.clone(),
                columns: columns.to_vec(),
                seed: self.context.options.seed,
            };
            self.opened.samples.get(key.clone(), self.cached_or_read(key))
        };
        if self.opened.has_columns_apart() && columns.len() > 1 {
            let each = try_join_all(columns.chunks(1).map(read).collect::<Vec<_>>()).await?;
            return SampledRows::side_by_side(&each, &Arc::new(self.opened.table.schema.project(columns)?));
        }
        let together = self.columns_to_read(columns);
        let places: Vec<_> = columns.iter().map(|column| together.partition_point(|other| other < column)).collect();
        let SampledRows { blocks, rate } = read(together).await?;
        Ok(SampledRows { blocks: blocks.iter().map(|block| block.project(&places)).collect::<Result<_, _>>()?, rate })
    }

    async fn cached_or_read(&self, key: RowsKey) -> Result<SampledRows> {
        let Opened { table, planning, memory, rows_read, .. } = self.opened;
        let cache = &planning.catalog.sampled_rows;
        if let Some(rows) = cache.lock().get(&key) {
            return Ok(rows);
        }
        let Selection { kept, choice } = &key.selection;
        let is_borrowed = table.source.granule() == Granule::Row && *choice == RowChoice::All;
        let held = memory.new_empty();
        let hold = |bytes: usize| match is_borrowed {
            true => Ok(()),
            false if held.size() + bytes <= planning.max_sample_bytes => held.try_grow(bytes),
            false => Err(DataFusionError::ResourcesExhausted("the sample is too large".to_string())),
        };
        let rows = representative_rows(table, kept, &key.columns, *choice, key.seed, &hold).await?;
        let bytes = held.free();
        memory.grow(bytes);
        rows_read.lock().insert(key.selection.clone(), rows.len());
        if !is_borrowed {
            cache.lock().insert(key, rows.clone(), bytes + 256);
        }
        Ok(rows)
    }
}

/// The rows that pass, thinned to about `max_rows`. If they are only counted, they have no columns.
fn picked(rows: &SampledRows, verdicts: &Verdicts, is_counted_only: bool, max_rows: usize) -> Result<SampledRows> {
    let pick = |(block, (_, places)): (&RecordBatch, &(usize, UInt32Array))| {
        let block = if is_counted_only { block.project(&[])? } else { block.clone() };
        if places.len() == block.num_rows() {
            return Ok(block);
        }
        let columns = block.columns().iter().map(|column| take(column, places, None)).collect::<Result<_, _>>()?;
        let options = RecordBatchOptions::new().with_row_count(Some(places.len()));
        Ok(RecordBatch::try_new_with_options(block.schema(), columns, &options)?)
    };
    let blocks = rows.blocks.iter().zip(verdicts.iter()).map(pick).collect::<Result<_>>()?;
    Ok(SampledRows { blocks, rate: rows.rate }.thinned(max_rows))
}
