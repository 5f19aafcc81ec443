//! What better answers about a table would cost, and getting them.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::{DataFusionError, Result, exec_err};
use datafusion::datasource::physical_plan::FileGroup;
use datafusion::logical_expr::Expr;
use futures::future::try_join_all;

use super::{ScanStatistics, Walked};
use crate::estimator::Method;
use crate::sampler::SampleSize;
use crate::source::open::Access;
use crate::statistics::analyze::{entries, names, request};
use crate::statistics::catalog::{Extent, StatisticsSession};
use crate::statistics::query::effort::{Effort, Offer, Stakes};
use crate::statistics::query::question::{Asked, Known};
use crate::statistics::query::questions::{Frequencies, Ndv, Scan};
use crate::statistics::query::sample::{Opened, Probe};
use crate::threads::in_place;

/// The footers of more files are worth other threads.
const MAX_FILES_IN_PLACE: usize = 64;

impl ScanStatistics {
    /// The questions whose answers stand for less than the table's effort.
    fn open_questions(&self, walked: &Walked) -> Vec<Asked> {
        let effort = *self.effort.lock();
        let shown = walked.shown.iter().filter(|_| effort > Effort::Footers);
        let open = walked.questions.iter().chain(shown).filter(|(_, known)| *known < Some(effort));
        open.map(|(asked, _)| asked.clone()).collect()
    }

    pub(in crate::statistics::query) fn has_missing(&self) -> bool {
        let walked = self.walked.lock();
        walked.awaits_a_glance() || !self.open_questions(&walked).is_empty()
    }

    pub(in crate::statistics::query) fn offer(&self) -> Offer {
        let (asked, is_urgent, is_awaited) = {
            let walked = self.walked.lock();
            (walked.questions.clone(), walked.is_urgent, walked.awaits_a_glance())
        };
        let rent =
            if self.snapshot.table.was_analysed_on_request() { f64::INFINITY } else { self.snapshot.table.rent() };
        let mut offer = Offer { glance: 0.0, thorough: 0.0, rent, is_urgent, is_awaited };
        if asked.iter().all(|(_, effort)| *effort == Some(Effort::Thorough)) {
            return offer;
        }
        // Questions with the same filters share their rows.
        let mut samples: Vec<(&[Expr], BTreeSet<usize>, usize)> = Vec::new();
        for needs in asked.iter().map(|(asked, _)| asked.0.rows_needed()) {
            let place = samples.iter().position(|sample| sample.0 == needs.filters).unwrap_or(samples.len());
            samples.extend((place == samples.len()).then(|| (needs.filters, BTreeSet::new(), 0)));
            let columns = needs.filters.iter().chain(needs.exprs).flat_map(Expr::column_refs);
            samples[place].1.extend(columns.filter_map(|column| self.schema.index_of(&column.name).ok()));
            samples[place].2 += needs.exprs.len();
        }
        for (filters, columns, keys) in samples.into_iter().filter(|sample| !sample.1.is_empty()) {
            let cost = self.get(Scan { columns: columns.into_iter().collect(), filters: filters.to_vec() });
            let price = |effort: Effort| cost.as_ref().map_or(f64::MAX, |cost| cost.of_sample(effort, keys));
            offer.glance += price(Effort::Glance);
            offer.thorough += price(Effort::Thorough);
        }
        offer
    }

    pub(in crate::statistics::query) fn raise_effort(&self, effort: Effort) {
        let mut own = self.effort.lock();
        *own = effort.max(*own);
    }

    pub(in crate::statistics::query) fn pay_rent(&self, stakes: Stakes) {
        self.snapshot.table.pay_rent(stakes.rent());
    }

    pub(in crate::statistics::query) fn rows_and_bytes_read(&self) -> (u64, u64) {
        let read = |opened: &Arc<Opened>| (opened.rows_read(), opened.table.source.traffic().bytes);
        let (rows, bytes) = self.opened.lock().as_ref().map_or((0, 0), read);
        (rows.max(*self.rows_analysed.lock()), bytes)
    }

    /// Frees what only planning needs. The scan's provider lives as long as its plan.
    pub(in crate::statistics::query) fn close(&self) {
        *self.opened.lock() = None;
        self.answers.lock().clear();
    }

    /// The error names the table and not the cause, which may quote a row that the query never reads.
    pub(in crate::statistics::query) async fn collect(&self, context: &StatisticsSession<'_>) -> Result<()> {
        let walked = std::mem::take(&mut *self.walked.lock());
        let open = self.open_questions(&walked);
        let Some(access) = self.snapshot.access.as_ref().filter(|_| !open.is_empty()) else { return Ok(()) };
        let is_for_keys = walked.questions.iter().any(|(asked, _)| asked.downcast_ref::<Frequencies>().is_some());
        let is_filtered = walked.questions.iter().any(|(asked, _)| !asked.0.rows_needed().filters.is_empty());
        let _collecting = self.snapshot.table.collecting.lock().await;
        let files: usize = access.file_scans().iter().flat_map(|scan| &scan.file_groups).map(FileGroup::len).sum();
        let is_brief = *self.effort.lock() < Effort::Thorough && files <= MAX_FILES_IN_PLACE;
        if in_place(is_brief, self.answer(open, is_for_keys, is_filtered, access, context)).await.is_err() {
            let table =
                Some(self.snapshot.table.location()).filter(|place| !place.is_empty()).unwrap_or("a table in memory");
            return exec_err!("{table} could not be sampled; ANALYZE shows why");
        }
        Ok(())
    }

    async fn open(&self, access: &Access, context: &StatisticsSession<'_>) -> Result<Arc<Opened>> {
        let known = self.opened.lock().clone();
        if let Some(opened) = known {
            return Ok(opened);
        }
        let settings = context.options.sampler(context.session.runtime_env())?.settings;
        let all_footers_up_to = request(&self.schema, &[], SampleSize::ForPlanning).all_footers_up_to(&settings);
        let table = access.open(&context.session.task_ctx(), None, all_footers_up_to).await?;
        let version = (self.findings.id, self.snapshot.version.clone());
        let opened = Opened::new(table, self.constraints.clone(), version, self.growth, Arc::clone(&self.planning))?;
        Ok(Arc::clone(self.opened.lock().insert(Arc::new(opened))))
    }

    async fn answer(
        &self,
        mut open: Vec<Asked>,
        is_for_keys: bool,
        is_filtered: bool,
        access: &Access,
        context: &StatisticsSession<'_>,
    ) -> Result<()> {
        let opened = self.open(access, context).await?;
        let effort = *self.effort.lock();
        // Another statement may have done the work meanwhile.
        open.retain(|asked| {
            if let Some(cached) = self.cached(asked).filter(|cached| cached.effort >= effort) {
                self.remember(asked.clone(), cached);
            }
            self.known(asked).is_none_or(|known| known.effort < effort)
        });
        let is_analysed = |asked: &mut Asked| effort == Effort::Thorough && asked.downcast_ref::<Ndv>().is_some();
        let analysed: Vec<_> = open.extract_if(.., is_analysed).collect();
        let needs = open.iter().map(|asked| asked.0.rows_needed());
        let columns = opened.columns_of(needs.flat_map(|needs| needs.filters.iter().chain(needs.exprs)));
        let probe = Probe { opened: &opened, context, effort, is_for_keys, is_filtered, columns };
        let answers = try_join_all(open.iter().map(|asked| self.answer_one(asked, &probe)).collect::<Vec<_>>());
        futures::try_join!(self.analyze(&analysed, &opened, context), answers).map(drop)
    }

    async fn answer_one(&self, asked: &Asked, probe: &Probe<'_>) -> Result<()> {
        let charged = |known: Known| probe.opened.charge(known.bytes).map(|()| known);
        match asked.0.sample_says(probe).await.and_then(charged) {
            Ok(known) => self.remember(asked.clone(), known.or(self.known(asked))),
            Err(DataFusionError::ResourcesExhausted(_)) => self.do_without(asked, probe.effort),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Keeps the answer that there is, for this statement. A later one may have the memory for a better.
    fn do_without(&self, asked: &Asked, effort: Effort) {
        let known = Known::nothing(effort).or(self.known(asked));
        self.answers.lock().insert(asked.clone(), known);
    }

    /// Answers questions of [`Ndv`] as `ANALYZE` would, if from fewer rows.
    async fn analyze(&self, asked: &[Asked], opened: &Opened, context: &StatisticsSession<'_>) -> Result<()> {
        let columns = |asked: &Asked| opened.columns_of(asked.0.rows_needed().exprs);
        let mut groups: Vec<_> = asked.iter().map(columns).collect();
        asked.iter().for_each(|asked| self.do_without(asked, Effort::Thorough));
        if self.snapshot.extent == Extent::WholeTable && !groups.is_empty() {
            self.snapshot.table.load_or_warn(context).await;
        }
        groups.retain(|group| self.fresh(&names(&self.schema, group)).is_none());
        if groups.is_empty() {
            return Ok(());
        }
        let sampler = context.options.sampler(context.session.runtime_env())?;
        let report = match sampler.sample(&opened.table, &request(&self.schema, &groups, SampleSize::ForPlanning)).await
        {
            Err(error) if matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)) => return Ok(()),
            report => report?.into_total(),
        };
        *self.rows_analysed.lock() = report
            .columns
            .iter()
            .filter(|column| column.estimate.method != Method::Dictionary)
            .map(|column| column.rows_sampled)
            .max()
            .unwrap_or(0);
        let mut entries = entries(&self.snapshot, &self.schema, &groups, &report);
        for entry in &mut entries {
            entry.is_automatic = self.snapshot.table.entry(&entry.columns).is_none_or(|stale| stale.is_automatic);
        }
        if self.snapshot.extent == Extent::SomeFiles {
            self.findings.entries.lock().extend(entries.into_iter().map(|entry| (entry.columns.clone(), entry)));
        } else if let Err(error) = self.snapshot.table.save(&entries, context).await {
            log::warn!("{}", crate::secrets::redact(&error.strip_backtrace()));
        }
        Ok(())
    }
}
