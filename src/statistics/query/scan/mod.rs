//! The statistics of the rows that a scan reads: the best answers at hand. [`collect`] gets better ones.

mod collect;

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, OnceLock};

use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::catalog::TableProvider;
use datafusion::common::Constraints;
use datafusion::logical_expr::{Expr, ident};
use parking_lot::Mutex;

use super::effort::Effort;
use super::question::{Asked, Known, Question};
use super::questions::{
    Domain, Frequencies, Groups, Having, KeyRange, KeyRows, KeysOfRows, ListSizes, Lists, Ndv, Rows, SampledValues,
    Scan, Selectivity, Share, Values, Width, fixed_width, width_by_type,
};
use super::sample::Opened;
use super::{Planning, Purpose};
use crate::profile::KeyFrequencies;
use crate::statistics::analyze::names;
use crate::statistics::catalog::{Entry, Findings, Snapshot};
use crate::statistics::exec::Published;

/// What one walk over the plan has asked.
#[derive(Default)]
struct Walked {
    /// In order, each with the effort that its answer stands for. `None` until the table is opened.
    questions: Vec<(Asked, Option<Effort>)>,
    /// Those that only `EXPLAIN` has.
    shown: Vec<(Asked, Option<Effort>)>,
    is_urgent: bool,
}

impl Walked {
    /// Whether the table needs a glance, and some answer is still a guess.
    fn awaits_a_glance(&self) -> bool {
        self.is_urgent && self.questions.iter().any(|(_, effort)| *effort < Some(Effort::Glance))
    }
}

pub(crate) struct ScanStatistics {
    schema: SchemaRef,
    constraints: Constraints,
    snapshot: Snapshot,
    planning: Arc<Planning>,
    findings: Arc<Findings>,
    /// The table's rows for each that it had when `findings` were begun.
    growth: f64,
    analysed_rows: OnceLock<Option<f64>>,
    /// The entries that have been asked for, scaled if the table has grown.
    current: Mutex<HashMap<Vec<String>, Entry>>,
    /// Those that this statement has had, which the catalog may since have forgotten.
    answers: Mutex<HashMap<Asked, Known>>,
    opened: Mutex<Option<Arc<Opened>>>,
    effort: Mutex<Effort>,
    walked: Mutex<Walked>,
    /// The most that the sampler has read for a column.
    rows_analysed: Mutex<u64>,
}

impl fmt::Debug for ScanStatistics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScanStatistics").finish_non_exhaustive()
    }
}

impl ScanStatistics {
    pub(super) fn new(provider: &dyn TableProvider, snapshot: Snapshot, planning: Arc<Planning>) -> Self {
        let (findings, growth) = snapshot.table.findings(&snapshot.version, snapshot.files.as_ref());
        Self {
            schema: provider.schema(),
            constraints: provider.constraints().cloned().unwrap_or_default(),
            snapshot,
            planning,
            findings,
            growth,
            analysed_rows: OnceLock::new(),
            current: Mutex::default(),
            answers: Mutex::default(),
            opened: Mutex::default(),
            effort: Mutex::new(Effort::Footers),
            walked: Mutex::default(),
            rows_analysed: Mutex::default(),
        }
    }

    /// The best answer at hand. The question is noted, in case a better one is worth having.
    fn get<Q: Question>(&self, question: Q) -> Option<Arc<Q::Answer>> {
        self.snapshot.access.as_ref()?;
        let asked = Asked(Arc::new(question));
        let known = self.known(&asked);
        let effort = known.as_ref().map(|known| known.effort);
        let walked = &mut *self.walked.lock();
        let is_shown = *self.planning.purpose.lock() == Purpose::Show;
        let noted = if is_shown { &mut walked.shown } else { &mut walked.questions };
        if !noted.iter().any(|(other, _)| *other == asked) {
            noted.push((asked, effort));
        }
        walked.is_urgent |= Q::IS_URGENT && !is_shown && effort == Some(Effort::Footers);
        known?.answer::<Q>()
    }

    /// As [`Self::get`], for what only a choice between orders repays.
    fn get_closely<Q: Question>(&self, question: Q) -> Option<Arc<Q::Answer>> {
        let purpose = *self.planning.purpose.lock();
        (purpose != Purpose::Sides).then(|| self.get(question))?
    }

    fn known(&self, asked: &Asked) -> Option<Known> {
        if let Some(own) = self.answers.lock().get(asked) {
            return Some(own.clone());
        }
        if let Some(cached) = self.cached(asked) {
            self.answers.lock().insert(asked.clone(), cached.clone());
            return Some(cached);
        }
        let guessed = asked.0.footers_say(self.opened.lock().clone()?.as_ref());
        self.remember(asked.clone(), guessed.clone());
        Some(guessed)
    }

    fn cached(&self, asked: &Asked) -> Option<Known> {
        self.planning.catalog.answers.lock().get(&(self.findings.id, asked.clone()))
    }

    fn remember(&self, asked: Asked, known: Known) {
        self.planning.catalog.answers.lock().insert((self.findings.id, asked.clone()), known.clone(), known.bytes);
        self.answers.lock().insert(asked, known);
    }

    /// Says that without a glance at the table, a join could be far larger than it seems.
    pub fn insist_on_a_glance(&self) {
        if *self.planning.purpose.lock() != Purpose::Show {
            self.walked.lock().is_urgent = true;
        }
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
            let entries = [self.snapshot.table.entry(names), self.findings.entries.lock().get(names).cloned()];
            let entry = entries.into_iter().flatten().find_map(|entry| self.brought_up_to_date(entry))?;
            self.current.lock().insert(names.to_vec(), entry.clone());
            Some(entry)
        })
    }

    /// The entries that describe the rows as they are now.
    fn fresh_entries(&self) -> Vec<Entry> {
        let own: Vec<_> = self.findings.entries.lock().values().cloned().collect();
        let all = own.into_iter().chain(self.snapshot.table.entries());
        all.filter_map(|entry| self.brought_up_to_date(entry)).collect()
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
        let analysed = || self.fresh_entries().iter().map(|entry| entry.row_count as f64).reduce(f64::max);
        let counted = || self.get(Rows).map(|rows| (*rows * self.growth).round());
        let known = self.analysed_rows.get_or_init(analysed).or_else(counted).or(self.snapshot.reported_rows);
        known.or(self.snapshot.access.as_ref().map(|_| 1.0))
    }

    /// What the query pays to read `columns`, and to run `filters` on them.
    pub fn scan_cost(&self, columns: Vec<usize>, filters: &[Expr]) -> f64 {
        self.get(Scan { columns, filters: filters.to_vec() }).map_or(0.0, |cost| cost.of_scan())
    }

    /// Whether each number in the range of `column` is in exactly one row, or was before the table grew.
    pub fn is_dense_key(&self, column: usize) -> bool {
        let Some((least, greatest)) = self.key_range(column) else { return false };
        let width = greatest as f64 - least as f64 + 1.0;
        let is_width = |count: Option<f64>| match self.growth {
            1.0 => count == Some(width),
            growth => count.is_some_and(|count| (count / growth / width - 1.0).abs() <= (growth - 1.0).abs() + 0.01),
        };
        is_width(self.rows()) && is_width(self.domain(&[column]).map(|domain| domain.ndv))
    }

    /// `columns` is one column, or a group in the table's order.
    pub fn domain(&self, columns: &[usize]) -> Option<Domain> {
        let names = names(&self.schema, columns);
        if let Some(entry) = self.fresh(&names) {
            return Some(Domain::of(&entry.estimate, entry.nulls as f64 / entry.row_count.max(1) as f64));
        }
        let may_sample = self.planning.auto_analyze || self.snapshot.table.was_analysed(&names);
        may_sample.then(|| self.get(Ndv { columns: names.iter().map(ident).collect() }))?.map(|domain| *domain)
    }

    /// The least and greatest value of an integer or date column.
    pub fn key_range(&self, column: usize) -> Option<(i64, i64)> {
        self.get(KeyRange(ident(self.schema.field(column).name()))).map(|range| *range)
    }

    /// The share of the rows that pass all of `filters`, which name the table's bare columns.
    pub fn selectivity(&self, filters: &[Expr]) -> Share {
        match filters {
            [] => Share::ALL,
            _ => self.get(Selectivity(filters.to_vec())).map_or(Share::UNKNOWN, |share| *share),
        }
    }

    /// The mean bytes in memory of `expr`, which names the table's bare columns.
    pub fn width(&self, expr: &Expr, data_type: &DataType) -> f64 {
        let measured = || self.get(Width(expr.clone())).map(|width| *width);
        fixed_width(data_type).or_else(measured).unwrap_or_else(|| width_by_type(data_type))
    }

    /// Of the key that `exprs` make, among the rows that pass `filters`. Also returns a number that
    /// is the same for all frequencies from one sample.
    pub fn frequencies(&self, filters: &[Expr], exprs: Vec<Expr>) -> Option<(Arc<KeyFrequencies>, u64)> {
        let ask = self.may_look_at(&exprs).then(|| Frequencies { filters: filters.to_vec(), exprs })?;
        Some((self.get_closely(ask)?, self.findings.id))
    }

    /// Without leave to analyse, keys are looked at only if someone once did.
    fn may_look_at(&self, exprs: &[Expr]) -> bool {
        let mut columns = exprs.iter().flat_map(Expr::column_refs);
        self.planning.auto_analyze
            || columns.all(|column| self.snapshot.table.was_analysed(std::slice::from_ref(&column.name)))
    }

    /// Each of `keys` for some of the rows that pass `filters`.
    pub fn key_rows(&self, filters: &[Expr], keys: &[Vec<Expr>]) -> Option<Arc<KeyRows>> {
        let exprs = Some(keys.concat()).filter(|exprs| self.may_look_at(exprs))?;
        self.get_closely(KeysOfRows { filters: filters.to_vec(), exprs, lengths: keys.iter().map(Vec::len).collect() })
    }

    /// The `exprs` after the first `keys`, for some of the rows that pass `filters`. Every table gives the
    /// rows of the same keys.
    pub fn values(&self, filters: &[Expr], exprs: Vec<Expr>, keys: usize) -> Option<Arc<SampledValues>> {
        self.get_closely(Values { filters: filters.to_vec(), exprs, keys })
    }

    /// The combinations of `exprs` among the rows that pass `filters`. Null is a value like any other.
    pub fn groups(&self, filters: &[Expr], exprs: Vec<Expr>) -> Option<Domain> {
        let mut names: Vec<_> = exprs.iter().filter_map(|expr| Some(expr.try_as_col()?.name.clone())).collect();
        names.sort_by_key(|name| self.schema.index_of(name).ok());
        let is_plain = filters.is_empty() && names.len() == exprs.len();
        let analysed = self.fresh(&names).filter(|entry| is_plain && (entry.nulls == 0 || names.len() == 1));
        analysed.map(|entry| Domain::of(&entry.estimate, 0.0)).or_else(|| {
            self.may_look_at(&exprs)
                .then(|| self.get(Groups { filters: filters.to_vec(), exprs }))?
                .map(|domain| *domain)
        })
    }

    pub fn share_of_groups(&self, having: Having) -> Option<f64> {
        self.get(having).map(|share| *share)
    }

    pub fn list_sizes(&self, lists: Lists) -> Option<Arc<ListSizes>> {
        self.get(lists)
    }
}
