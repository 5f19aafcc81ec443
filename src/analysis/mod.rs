//! Analysing files that no table has declared: for Rust, for SQL and for `ndv analyze`.

mod columns;
pub(crate) mod options;
pub(crate) mod paths;
pub(crate) mod report;
mod table_function;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, config_err};
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::prelude::SessionContext;
use futures::future::{self, BoxFuture};
use futures::{FutureExt, TryStreamExt};

pub use options::AnalyzeOptions;
pub use report::Analysis;
#[cfg(feature = "ballista")]
pub(crate) use table_function::NdvAnalyze;
pub(crate) use table_function::{NdvAnalyzeFunction, PlanNdvAnalyze};

use crate::options::NdvOptions;
use crate::sampler::{GroupingSet, Request, Sampler, Target};
use crate::secrets::redact_error;
use crate::source::Table;
use crate::source::open::path::{Dataset, Needs, reading_was_revised};
use columns::Chosen;
use paths::TablePaths;

/// Analyses files, folders, globs or URLs as one table, as `ndv analyze` does.
///
/// They may be Parquet, Arrow, CSV, JSON or a table format's folder. The context gives the object
/// stores, the memory limit, and the `ndv.*` settings that `options` leave open. Nothing is kept.
///
/// ```
/// use datafusion_ndv::{AnalyzeOptions, analyze_paths};
///
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> datafusion::error::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("orders.csv").to_string_lossy().into_owned();
/// # std::fs::write(&path, "customer;price\nAnn;1,5\nAnn;1,50\nBo;missing\n")?;
/// let mut options = AnalyzeOptions::default();
/// options.set("null", "missing")?;
/// let analysis = analyze_paths(&datafusion_ndv::session_context(), &[path], &options).await?;
/// assert_eq!(analysis.columns[1].estimate.ndv, 1);
/// # Ok(())
/// # }
/// ```
///
/// # Errors
///
/// If a path is not found or cannot be read, or the options name a column that the table lacks.
pub fn analyze_paths<'a>(
    context: &SessionContext,
    paths: &[impl AsRef<str>],
    options: &'a AnalyzeOptions,
) -> BoxFuture<'a, Result<Analysis>> {
    let paths = TablePaths::new(paths.iter().map(|path| (path.as_ref(), None)));
    let settings = NdvOptions::of(context.state_ref().read().config_options());
    let runtime = context.runtime_env();
    async move { Analyzer::new(options, settings, &runtime)?.of_paths(&paths?.without_queries()?, &runtime).await }
        .boxed()
}

/// [`analyze_paths`] for a table of any kind, such as record batches in a `MemTable`.
///
/// # Errors
///
/// If the table is unbounded or cannot be read, or the options name a column that it lacks or say how text is read.
pub fn analyze_provider<'a>(
    context: &SessionContext,
    provider: &'a dyn TableProvider,
    options: &'a AnalyzeOptions,
) -> BoxFuture<'a, Result<Analysis>> {
    let state = context.state();
    async move {
        if !options.hints.is_empty() {
            return config_err!("options for text need a path; this table's columns have been read already");
        }
        let analyzer = Analyzer::new(options, NdvOptions::of(state.config_options()), state.runtime_env())?;
        analyzer.of_provider(provider, &state).await.map_err(redact_error)
    }
    .boxed()
}

pub(crate) struct Analyzer<'a> {
    options: &'a AnalyzeOptions,
    sampler: Sampler,
    /// Is shown the table, and its bytes, whenever reading it starts.
    pub on_start: &'a (dyn Fn(&Table, u64) + Sync),
}

impl<'a> Analyzer<'a> {
    /// `settings` holds where `options` say nothing.
    pub fn new(options: &'a AnalyzeOptions, settings: NdvOptions, runtime: &RuntimeEnv) -> Result<Self> {
        Ok(Self { options, sampler: options.checked(settings)?.sampler(runtime)?, on_start: &|_, _| {} })
    }

    fn request(&self, targets: Vec<Target>) -> Request {
        Request { sample_only: self.options.sample_only, ..Request::new(targets, self.options.size()) }
    }

    fn needs(&self) -> Needs<'a> {
        let all_footers_up_to = match self.options.by.is_empty() {
            true => self.request(Vec::new()).all_footers_up_to(&self.sampler.settings),
            false => u64::MAX,
        };
        Needs { shown: &self.options.by, all_footers_up_to }
    }

    pub async fn of_paths(&self, paths: &TablePaths, runtime: &RuntimeEnv) -> Result<Analysis> {
        let mut dataset = paths.open(runtime, &self.options.hints, self.needs()).await?;
        if dataset.has_unread_footers && Chosen::new(self.options, &dataset.table().await?.schema, false).is_err() {
            let needs = Needs { all_footers_up_to: u64::MAX, ..self.needs() };
            dataset = paths.open(runtime, &self.options.hints, needs).await?;
        }
        let mut analysis = self.of_dataset(&dataset).await.map_err(|error| paths.blame(&error))?;
        analysis.warnings.iter_mut().for_each(|warning| *warning = paths.as_typed(warning));
        Ok(analysis)
    }

    async fn of_provider(&self, provider: &dyn TableProvider, session: &dyn Session) -> Result<Analysis> {
        self.of_dataset(&Dataset::of_provider(provider, session, self.needs()).await?).await
    }

    async fn of_dataset(&self, dataset: &Dataset) -> Result<Analysis> {
        loop {
            match self.of_table(dataset.table().await?, dataset).await {
                Err(error) if reading_was_revised(&error) => {}
                outcome => return outcome,
            }
        }
    }

    async fn of_table(&self, table: Table, dataset: &Dataset) -> Result<Analysis> {
        let Self { options, sampler, on_start } = self;
        on_start(&table, dataset.bytes);
        let is_sampled = !options.exact
            && options.by.is_empty()
            && table.rows().is_some_and(|rows| rows > sampler.settings.sample_rows as f64);
        if dataset.may_have_more_columns() && !is_sampled && Chosen::new(options, &table.schema, false).is_err() {
            // Meeting a new key starts the analysis again.
            table.stream(Vec::new()).try_for_each(|_| future::ok(())).await?;
        }
        let chosen = Chosen::new(options, &table.schema, dataset.may_have_more_columns() && is_sampled)?;
        let targets = chosen.counted.iter().map(|column| Target::of([column.expr.clone()])).collect();
        let sets = vec![GroupingSet::of(chosen.keys.iter().map(|key| key.expr.clone()).collect())];
        let report = sampler.sample(&table, &Request { sets, ..self.request(targets) }).await?;
        Ok(Analysis::new(&chosen, report, table.source.traffic(), dataset))
    }
}
