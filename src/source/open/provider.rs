//! Finding out from a provider how its rows can be reached.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::MemTable;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::physical_plan::{FileScanConfig, FileScanConfigBuilder};
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::files::{Opening, files_of};
use super::route::{Route, have_same_types};
use crate::source::Table;
use crate::source::blocks::{Blocks, WithBlocks};
use crate::source::format::{has_format, versioned};

/// A way to all of a table's columns. Making one lists the files and reads none.
#[derive(Debug, Clone)]
pub(crate) enum Access {
    Scan(Arc<dyn ExecutionPlan>),
    Blocks(Blocks),
}

/// Whether [`Access::new`] may be called for a table that the user has not asked to analyse. The scan
/// of a host's own provider might use up its rows, so that takes `inspects_providers`.
pub(crate) fn may_inspect(provider: &dyn TableProvider, inspects_providers: bool) -> bool {
    has_format(provider)
        || provider.is::<ListingTable>()
        || provider.is::<MemTable>()
        || provider.is::<WithBlocks>()
        || (inspects_providers && provider.table_type() == TableType::Base && provider.get_logical_plan().is_none())
}

impl Access {
    /// To every row of the table.
    pub async fn new(provider: &dyn TableProvider, session: &dyn Session) -> Result<Self> {
        if let Some(WithBlocks(table)) = provider.downcast_ref()
            && let Some(blocks) = Some(Blocks::of(table).await?).filter(Blocks::are_dense)
        {
            return Ok(Self::Blocks(blocks));
        }
        if let Some(table) = versioned(provider) {
            return Ok(Self::Scan(table.whole_scan(session).await?));
        }
        Ok(Self::Scan(Self::scanning(provider, &[], session).await?))
    }

    /// To the rows that pass `filters`, which the provider applies exactly, if it does that by leaving
    /// out files. Otherwise to every row. Also returns the filters that have not been applied.
    pub async fn filtered(
        provider: &dyn TableProvider,
        filters: Vec<Expr>,
        session: &dyn Session,
    ) -> Result<(Self, Vec<Expr>)> {
        if !filters.is_empty() && !provider.is::<WithBlocks>() {
            let access = Self::Scan(Self::scanning(provider, &filters, session).await?);
            if access.is_cheap() || provider.is::<ListingTable>() {
                return Ok((access, Vec::new()));
            }
        }
        Ok((Self::new(provider, session).await?, filters))
    }

    /// As [`Self::filtered`], but `None` unless the table can be sampled cheaply. It calls no `scan`
    /// of a [`BlockProvider`](crate::BlockProvider). If it fails, the query's own scan will say why.
    pub async fn if_cheap(
        provider: &dyn TableProvider,
        filters: Vec<Expr>,
        session: &dyn Session,
    ) -> Option<(Self, Vec<Expr>)> {
        if let Some(WithBlocks(table)) = provider.downcast_ref() {
            return Some((Self::Blocks(Blocks::of(table).await.ok().filter(Blocks::are_dense)?), filters));
        }
        Self::filtered(provider, filters, session).await.ok().filter(|(access, _)| access.can_sample(provider))
    }

    /// A scan of all of the table's columns.
    pub async fn scanning(
        provider: &dyn TableProvider,
        filters: &[Expr],
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        Self::scanning_columns(provider, None, filters, session).await
    }

    /// A scan of `columns`, or of all of them.
    pub async fn scanning_columns(
        provider: &dyn TableProvider,
        columns: Option<&Vec<usize>>,
        filters: &[Expr],
        session: &dyn Session,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        // Collecting DataFusion's own statistics would read every footer.
        let state = with_changed_config(session, |config| config.execution.collect_statistics = false);
        let session = state.as_ref().map_or(session, |state| state);
        provider.scan(session, columns, filters, None).await
    }

    /// The files of `scan`, a scan of `table`, with all of their columns. It lists nothing.
    pub async fn of_listed(table: &ListingTable, scan: &dyn ExecutionPlan, session: &dyn Session) -> Result<Self> {
        let Some(files) = files_of(scan) else { return Ok(Self::Scan(Arc::new(EmptyExec::new(table.schema())))) };
        let format = &table.options().format;
        let source = format.file_source(files.file_source.table_schema().clone());
        let config = FileScanConfigBuilder::new(files.object_store_url.clone(), source)
            .with_file_groups(files.file_groups.clone())
            .with_expr_adapter(files.expr_adapter_factory.clone());
        Ok(Self::Scan(format.create_physical_plan(session, config.build()).await?))
    }

    pub fn schema(&self) -> SchemaRef {
        match self {
            Self::Scan(plan) => plan.schema(),
            Self::Blocks(blocks) => blocks.provider.schema(),
        }
    }

    pub fn plan(&self) -> Option<&Arc<dyn ExecutionPlan>> {
        if let Self::Scan(plan) = self { Some(plan) } else { None }
    }

    /// The scans of files that it is made of.
    pub fn file_scans(&self) -> Vec<&FileScanConfig> {
        let (mut unseen, mut scans) = (Vec::from_iter(self.plan()), Vec::new());
        while let Some(plan) = unseen.pop() {
            scans.extend(files_of(plan.as_ref()));
            unseen.extend(plan.children());
        }
        scans
    }

    pub fn check_bounded(&self) -> Result<()> {
        if self.plan().is_some_and(|plan| plan.boundedness().is_unbounded()) {
            return plan_err!("an unbounded stream cannot be analysed: it has no last row");
        }
        Ok(())
    }

    /// Whether the table can be sampled without reading all of it.
    pub fn is_cheap(&self) -> bool {
        self.plan().is_none_or(|plan| Route::of(plan).is_some())
    }

    /// Whether it is cheap, and has the columns that `provider` declares.
    pub fn can_sample(&self, provider: &dyn TableProvider) -> bool {
        self.is_cheap() && have_same_types(&self.schema(), &provider.schema())
    }

    /// Reads the footers, or what stands for them. Row groups that `filter` rules out are left out.
    pub async fn open(
        &self,
        context: &Arc<TaskContext>,
        filter: Option<&Arc<dyn PhysicalExpr>>,
        all_footers_up_to: u64,
    ) -> Result<Table> {
        let plan = match self {
            Self::Scan(plan) => plan,
            Self::Blocks(blocks) => return Ok(blocks.clone().into_table()),
        };
        let opening = Opening { context, all_footers_up_to };
        match Route::of(plan) {
            Some(route) => route.open(opening, filter.cloned()).await,
            None => Ok(opening.running(plan).into_table()),
        }
    }
}

/// A copy of `session` with other settings. `None` for a kind of session that cannot be copied.
pub(crate) fn with_changed_config(
    session: &dyn Session,
    change: impl FnOnce(&mut ConfigOptions),
) -> Option<SessionState> {
    let mut state = session.as_any().downcast_ref::<SessionState>()?.clone();
    change(state.config_mut().options_mut());
    Some(state)
}
