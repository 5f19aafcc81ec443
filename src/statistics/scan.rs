//! The statistics of the rows that a scan reads, and sampling those that are missing.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::Expr;
use futures::future::try_join_all;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::analyze::{entries, names, request};
use super::catalog::{CachedProbes, Catalog, StatisticsSession};
use super::entry::Entry;
use super::estimated_exec::Published;
use super::lists::{ListSizes, Lists};
use super::probe::{Probe, UNKNOWN_SELECTIVITY};
use super::question::{Answer, Having, KeyRows, Question, SampledValues};
use super::row_samples::RowSamples;
use super::snapshot::{Extent, Snapshot};
use crate::profile::KeyFrequencies;
use crate::sampler::SampleSize;
use crate::source::Table;
use crate::source::open::Access;

/// The values that a column's rows are drawn from.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Domain {
    pub ndv: f64,
    pub null_share: f64,
}

/// The bytes of a value in memory, or a guess for a type whose values differ in length.
pub(crate) fn width_by_type(data_type: &DataType) -> f64 {
    fixed_width(data_type).unwrap_or(32.0)
}

fn fixed_width(data_type: &DataType) -> Option<f64> {
    match data_type {
        DataType::Null | DataType::Boolean => Some(0.125),
        DataType::FixedSizeBinary(bytes) => Some(f64::from(*bytes)),
        DataType::Dictionary(key, _) => fixed_width(key),
        other => other.primitive_width().map(|bytes| bytes as f64),
    }
}

#[derive(Debug, Default)]
struct MissingStatistics {
    rows: bool,
    groups: BTreeSet<Vec<usize>>,
    key_ranges: BTreeSet<usize>,
    filters: Vec<Vec<Expr>>,
    widths: Vec<Expr>,
    questions: Vec<Question>,
}

impl MissingStatistics {
    fn is_empty(&self) -> bool {
        let has_no_probes = self.key_ranges.is_empty() && self.filters.is_empty() && self.widths.is_empty();
        !self.rows && self.groups.is_empty() && self.questions.is_empty() && has_no_probes
    }
}

#[derive(Debug)]
pub(crate) struct ScanStatistics {
    schema: SchemaRef,
    snapshot: Snapshot,
    opened: OnceCell<RowSamples>,
    probes: Arc<CachedProbes>,
    /// The table's rows for each that it had when `probes` were begun.
    growth: f64,
    /// The entries that have been asked for, scaled if the table has grown.
    current: Mutex<HashMap<Vec<String>, Entry>>,
    catalog: Arc<Catalog>,
    /// Those that this query has had, which the catalog may since have forgotten.
    answers: Mutex<HashMap<Question, Answer>>,
    auto_analyze: bool,
    missing: Mutex<MissingStatistics>,
}

impl ScanStatistics {
    pub(super) fn new(schema: SchemaRef, snapshot: Snapshot, catalog: Arc<Catalog>, auto_analyze: bool) -> Self {
        let (probes, growth) = snapshot.table.probes(&snapshot.version, snapshot.files.as_ref());
        Self {
            schema,
            snapshot,
            opened: OnceCell::new(),
            probes,
            growth,
            current: Mutex::default(),
            catalog,
            answers: Mutex::default(),
            auto_analyze,
            missing: Mutex::default(),
        }
    }

    /// Records a request, unless the table cannot be sampled cheaply. Returns whether it can.
    fn request(&self, record: impl FnOnce(&mut MissingStatistics)) -> bool {
        self.snapshot.access.as_ref().map(|_| record(&mut self.missing.lock())).is_some()
    }

    pub(super) fn has_missing(&self) -> bool {
        !self.missing.lock().is_empty()
    }

    /// The questions that await [`Self::collect`].
    pub(super) fn open_questions(&self) -> usize {
        self.missing.lock().questions.len()
    }

    pub(super) fn withdraw_questions_after(&self, count: usize) {
        self.missing.lock().questions.truncate(count);
    }

    /// `entry` for the rows as they are now. `None` if those have changed too much.
    fn brought_up_to_date(&self, entry: Entry) -> Option<Entry> {
        match entry.data_version == self.snapshot.version {
            true => Some(entry),
            false => entry.scaled_to(self.snapshot.files.as_ref()?),
        }
    }

    fn fresh(&self, names: &[String]) -> Option<Entry> {
        let known = self.current.lock().get(names).cloned();
        known.or_else(|| {
            let entries = [self.snapshot.table.entry(names), self.probes.entries.lock().get(names).cloned()];
            let entry = entries.into_iter().flatten().find_map(|entry| self.brought_up_to_date(entry))?;
            self.current.lock().insert(names.to_vec(), entry.clone());
            Some(entry)
        })
    }

    /// The entries that describe the rows as they are now.
    fn fresh_entries(&self) -> Vec<Entry> {
        let own = Vec::from_iter(self.probes.entries.lock().values().cloned());
        own.into_iter()
            .chain(self.snapshot.table.entries())
            .filter_map(|entry| self.brought_up_to_date(entry))
            .collect()
    }

    /// `None` if no column's NDV is known.
    pub(super) fn published(&self) -> Option<Published> {
        let columns: Vec<_> = self.fresh_entries().into_iter().filter(|entry| entry.columns.len() == 1).collect();
        Some(Published {
            rows: columns.iter().map(|entry| entry.row_count as usize).max()?,
            ndvs: columns.iter().map(|entry| (entry.name(), entry.estimate.ndv as usize)).collect(),
        })
    }

    /// Whether the scan has statistics or can be given them.
    pub fn has_rows(&self) -> bool {
        self.snapshot.access.is_some() || self.rows().is_some()
    }

    pub fn rows(&self) -> Option<f64> {
        let analysed = || self.fresh_entries().iter().map(|entry| entry.row_count).max();
        let mut rows = self.probes.rows.lock();
        *rows = rows.or_else(|| Some(analysed()? as f64 / self.growth));
        let known = rows.map(|rows| (rows * self.growth).round()).or(self.snapshot.reported_rows);
        known.or_else(|| self.request(|missing| missing.rows = true).then_some(1.0))
    }

    /// Whether each number in the range of `column` is in exactly one row, or was before the table grew.
    pub fn is_dense_key(&self, column: usize) -> bool {
        let Some((least, greatest)) = self.key_range(column) else { return false };
        let (width, ndv) = (greatest as f64 - least as f64 + 1.0, self.domain(&[column]).map(|domain| domain.ndv));
        let is_width = |count: Option<f64>| match self.growth {
            1.0 => count == Some(width),
            growth => count.is_some_and(|count| (count / growth / width - 1.0).abs() <= (growth - 1.0).abs() + 0.01),
        };
        is_width(ndv) && is_width(self.rows())
    }

    /// `columns` is one column, or a group in the table's order.
    pub fn domain(&self, columns: &[usize]) -> Option<Domain> {
        let names = names(&self.schema, columns);
        let entry = self.fresh(&names);
        if entry.is_none() && (self.auto_analyze || self.snapshot.table.was_analysed(&names)) {
            self.request(|missing| missing.groups.extend([columns.to_vec()]));
        }
        entry.map(|entry| Domain {
            ndv: entry.estimate.ndv as f64,
            null_share: entry.nulls as f64 / entry.row_count.max(1) as f64,
        })
    }

    /// The least and greatest value of an integer or date column.
    pub fn key_range(&self, column: usize) -> Option<(i64, i64)> {
        let known = self.probes.key_ranges.lock().get(&column).copied();
        if known.is_none() {
            self.request(|missing| missing.key_ranges.extend([column]));
        }
        known.flatten()
    }

    /// Whether [`Self::key_range`] may say more once what is missing has been collected.
    pub fn awaits_key_range(&self, column: usize) -> bool {
        self.snapshot.access.is_some() && !self.probes.key_ranges.lock().contains_key(&column)
    }

    /// The share of the rows that pass all of `filters`, which name the table's bare columns.
    pub fn selectivity(&self, filters: &[Expr]) -> f64 {
        if filters.is_empty() {
            return 1.0;
        }
        let filters = filters.to_vec();
        let known = self.probes.selectivities.lock().get(&filters);
        known.unwrap_or_else(|| {
            self.request(|missing| missing.filters.extend((!missing.filters.contains(&filters)).then_some(filters)));
            UNKNOWN_SELECTIVITY
        })
    }

    /// The mean bytes in memory of `expr`, which names the table's bare columns.
    pub fn width(&self, expr: &Expr, data_type: &DataType) -> f64 {
        let measured = || {
            let known = self.probes.widths.lock().get(expr);
            if known.is_none() {
                self.request(|missing| missing.widths.extend((!missing.widths.contains(expr)).then(|| expr.clone())));
            }
            known.flatten()
        };
        fixed_width(data_type).or_else(measured).unwrap_or_else(|| width_by_type(data_type))
    }

    fn known_answer(&self, question: &Question) -> Option<Answer> {
        let own = self.answers.lock().get(question).cloned();
        own.or_else(|| self.catalog.answers.lock().get(&(self.probes.id, question.clone())))
    }

    fn ask(&self, question: Question) -> Answer {
        self.known_answer(&question).unwrap_or_else(|| {
            self.request(|missing| {
                missing.questions.extend((!missing.questions.contains(&question)).then_some(question))
            });
            Answer::Unknown
        })
    }

    /// Of the key that `exprs` make, among the rows that pass `filters`. Also returns a number that
    /// is the same for all frequencies from one sample.
    pub fn frequencies(&self, filters: &[Expr], exprs: Vec<Expr>) -> Option<(Arc<KeyFrequencies>, u64)> {
        match self.may_look_at(&exprs).then(|| self.ask(Question::Frequencies { filters: filters.to_vec(), exprs }))? {
            Answer::Frequencies(frequencies) => Some((frequencies, self.probes.id)),
            _ => None,
        }
    }

    /// Without leave to analyse, keys are looked at only if someone once did.
    fn may_look_at(&self, exprs: &[Expr]) -> bool {
        let mut columns = exprs.iter().flat_map(Expr::column_refs);
        self.auto_analyze || columns.all(|column| self.snapshot.table.was_analysed(std::slice::from_ref(&column.name)))
    }

    /// Each of `keys` for some of the rows that pass `filters`.
    pub fn key_rows(&self, filters: &[Expr], keys: Vec<Vec<Expr>>) -> Option<Arc<KeyRows>> {
        match self
            .may_look_at(&keys.concat())
            .then(|| self.ask(Question::KeyRows { filters: filters.to_vec(), keys }))?
        {
            Answer::KeyRows(rows) => Some(rows),
            _ => None,
        }
    }

    /// `exprs` for some of the rows that pass `filters`. With a `key`, every table gives the rows of the same keys.
    pub fn values(&self, filters: &[Expr], key: Vec<Expr>, exprs: Vec<Expr>) -> Option<Arc<SampledValues>> {
        match self.ask(Question::Values { filters: filters.to_vec(), key, exprs }) {
            Answer::Values(values) => Some(values),
            _ => None,
        }
    }

    pub fn share_of_groups(&self, having: Having) -> Option<f64> {
        if let Answer::Share(share) = self.ask(Question::Having(having)) { Some(share) } else { None }
    }

    pub fn list_sizes(&self, lists: Lists) -> Option<Arc<ListSizes>> {
        if let Answer::Lists(sizes) = self.ask(Question::Lists(lists)) { Some(sizes) } else { None }
    }

    /// The error names the table and not the cause, which may quote a row that the query never reads.
    pub(super) async fn collect(&self, context: &StatisticsSession<'_>) -> Result<()> {
        let missing = std::mem::take(&mut *self.missing.lock());
        let Some(access) = self.snapshot.access.as_ref().filter(|_| !missing.is_empty()) else { return Ok(()) };
        let _collecting = self.snapshot.table.collecting.lock().await;
        let missing = self.still_missing(missing, context).await;
        if !missing.is_empty() && self.sample(access, missing, context).await.is_err() {
            let table =
                Some(self.snapshot.table.location()).filter(|place| !place.is_empty()).unwrap_or("a table in memory");
            return exec_err!("{table} could not be sampled; ANALYZE shows why");
        }
        Ok(())
    }

    /// Another query, or another process, may have done the work meanwhile.
    async fn still_missing(
        &self,
        mut missing: MissingStatistics,
        context: &StatisticsSession<'_>,
    ) -> MissingStatistics {
        let is_missing = |group: &Vec<usize>| self.fresh(&names(&self.schema, group)).is_none();
        if self.snapshot.extent == Extent::WholeTable && missing.groups.iter().any(is_missing) {
            self.snapshot.table.load_or_warn(context).await;
        }
        missing.groups.retain(is_missing);
        missing.rows &= self.probes.rows.lock().is_none();
        missing.key_ranges.retain(|column| !self.probes.key_ranges.lock().contains_key(column));
        missing.filters.retain(|filters| self.probes.selectivities.lock().get(filters).is_none());
        missing.widths.retain(|expr| self.probes.widths.lock().get(expr).is_none());
        missing.questions.retain(|question| self.known_answer(question).is_none());
        missing
    }

    async fn sample(&self, access: &Access, missing: MissingStatistics, context: &StatisticsSession<'_>) -> Result<()> {
        let groups = Vec::from_iter(missing.groups);
        let settings = context.options.sampler(context.session.runtime_env())?.settings;
        let all_footers_up_to = request(&self.schema, &groups, SampleSize::ForPlanning).all_footers_up_to(&settings);
        let open = async || {
            let table = access.open(&context.session.task_ctx(), None, all_footers_up_to).await?;
            Result::<_>::Ok(RowSamples::new(table, access.clone(), (self.probes.id, self.snapshot.version.clone())))
        };
        let samples = self.opened.get_or_try_init(open).await?;
        let table = &samples.table;
        let Some(rows) = table.rows() else { return exec_err!("it cannot be sampled cheaply") };
        self.probes.rows.lock().get_or_insert(rows / self.growth);
        let probe = Probe { table, samples, context };
        let ((), key_ranges, selectivities, widths, answers) = futures::try_join!(
            self.sample_groups(table, &groups, context),
            try_join_all(missing.key_ranges.iter().map(|&column| probe.key_range(column))),
            try_join_all(missing.filters.iter().map(|filters| probe.selectivity(filters))),
            try_join_all(missing.widths.iter().map(|expr| probe.width(expr))),
            try_join_all(missing.questions.iter().map(|question| probe.answer(question))),
        )?;
        for (question, answer) in missing.questions.into_iter().zip(answers) {
            self.catalog.answers.lock().insert(
                (self.probes.id, question.clone()),
                answer.clone(),
                answer.allocated_bytes(),
            );
            self.answers.lock().insert(question, answer);
        }
        self.probes.key_ranges.lock().extend(missing.key_ranges.into_iter().zip(key_ranges));
        for (filters, selectivity) in missing.filters.into_iter().zip(selectivities) {
            self.probes.selectivities.lock().insert(filters, selectivity, 1);
        }
        for (expr, width) in missing.widths.into_iter().zip(widths) {
            self.probes.widths.lock().insert(expr, width, 1);
        }
        Ok(())
    }

    async fn sample_groups(&self, table: &Table, groups: &[Vec<usize>], context: &StatisticsSession<'_>) -> Result<()> {
        if groups.is_empty() {
            return Ok(());
        }
        let sampler = context.options.sampler(context.session.runtime_env())?;
        let report = sampler.sample(table, &request(&self.schema, groups, SampleSize::ForPlanning)).await?.into_total();
        let entries = entries(&self.snapshot, &self.schema, groups, &report);
        if self.snapshot.extent == Extent::SomeFiles {
            self.probes.entries.lock().extend(entries.into_iter().map(|entry| (entry.columns.clone(), entry)));
        } else if let Err(error) = self.snapshot.table.save(&entries, context).await {
            log::warn!("{}", crate::secrets::redact(&error.strip_backtrace()));
        }
        Ok(())
    }
}
