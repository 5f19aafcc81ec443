//! Collecting statistics on request.

use std::sync::Arc;

use datafusion::arrow::datatypes::Schema;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::catalog::{Entry, Listing, Snapshot, StatisticsSession};
use crate::estimator::Estimate;
use crate::options::NdvOptions;
use crate::sampler::{ColumnReport, GroupReport, Request, SampleSize, Target};
use crate::source::lineage::Lineage;
use crate::source::open::{Access, may_inspect};

/// What analysing found for one column or column group.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ColumnNdv {
    /// The column's name, or `(c, d)` for a group.
    pub name: String,
    /// Its distinct non-null values.
    pub estimate: Estimate,
    /// Its null rows: an estimate where the table does not record them and was sampled.
    pub nulls: u64,
    /// The table's rows: an estimate for a large text file.
    pub row_count: u64,
    /// The non-null rows that the evidence covers.
    pub rows_sampled: u64,
}

impl From<Entry> for ColumnNdv {
    fn from(entry: Entry) -> Self {
        Self {
            name: entry.name(),
            estimate: entry.estimate,
            nulls: entry.nulls,
            row_count: entry.row_count,
            rows_sampled: entry.rows_sampled,
        }
    }
}

pub(super) fn names(schema: &Schema, group: &[usize]) -> Vec<String> {
    group.iter().map(|&column| schema.field(column).name().clone()).collect()
}

/// A request for groups of a table's own columns.
pub(super) fn request(schema: &Schema, groups: &[Vec<usize>], size: SampleSize) -> Request {
    Request::new(groups.iter().map(|group| Target::of_columns(schema, group)).collect(), size)
}

pub(super) fn entries(snapshot: &Snapshot, schema: &Schema, groups: &[Vec<usize>], report: &GroupReport) -> Vec<Entry> {
    let entry = |(group, column): (&Vec<usize>, &ColumnReport)| {
        let mut entry =
            Entry::new(snapshot.table.location(), &snapshot.version, names(schema, group), report.rows, *column);
        entry.files = snapshot.files.as_ref().map(|files| files.manifest.clone());
        entry
    };
    groups.iter().zip(&report.columns).map(entry).collect()
}

fn every_column(schema: &Schema) -> Vec<Vec<usize>> {
    (0..schema.fields().len()).map(|column| vec![column]).collect()
}

/// Samples `groups` of a table's columns, or each column if there are none, and keeps the result.
pub(crate) async fn analyze_table(
    provider: &Arc<dyn TableProvider>,
    groups: Vec<Vec<usize>>,
    session: &dyn Session,
) -> Result<Vec<ColumnNdv>> {
    let (context, schema) = (StatisticsSession::of(session)?, provider.schema());
    let groups = if groups.is_empty() { every_column(&schema) } else { groups };
    let snapshot = Snapshot::of(provider, Listing::Fresh, &context).await?;
    let _collecting = snapshot.table.collecting.lock().await;
    let report = match (&snapshot.access, provider.get_logical_plan()) {
        (Some(access), _) => sample(access, request(&schema, &groups, SampleSize::Budget), session).await?,
        (None, Some(view)) => sample_plan(&view, &groups, session).await?,
        (None, None) => sample_columns(provider.as_ref(), &groups, session).await?,
    };
    let entries = entries(&snapshot, &schema, &groups, &report);
    snapshot.table.start_afresh(&snapshot.version, snapshot.files.as_ref());
    snapshot.table.save(&entries, &context).await?;
    Ok(entries.into_iter().map(ColumnNdv::from).collect())
}

/// Samples every column of a query. The result is kept only if the query is a whole table.
pub(crate) async fn analyze_plan(plan: &LogicalPlan, session: &dyn Session) -> Result<Vec<ColumnNdv>> {
    if let LogicalPlan::TableScan(scan) = plan
        && (scan.projection.is_none() && scan.filters.is_empty() && scan.fetch.is_none())
        && let (Ok(provider), Ok(_)) = (source_as_provider(&scan.source), StatisticsSession::of(session))
    {
        return analyze_table(&provider, Vec::new(), session).await;
    }
    let (schema, groups) = (plan.schema().as_arrow(), every_column(plan.schema().as_arrow()));
    let report = sample_plan(plan, &groups, session).await?;
    let entry =
        |(group, column): (&Vec<usize>, &ColumnReport)| Entry::new("", "", names(schema, group), report.rows, *column);
    Ok(groups.iter().zip(&report.columns).map(entry).map(ColumnNdv::from).collect())
}

/// For a table that may have to be streamed: its scan is asked for no other columns than `groups` have.
async fn sample_columns(
    provider: &dyn TableProvider,
    groups: &[Vec<usize>],
    session: &dyn Session,
) -> Result<GroupReport> {
    let mut columns = groups.concat();
    columns.sort_unstable();
    columns.dedup();
    let place = |column: &usize| columns.partition_point(|other| other < column);
    let groups: Vec<Vec<usize>> = groups.iter().map(|group| group.iter().map(place).collect()).collect();
    let projection = Some(&columns).filter(|columns| columns.len() < provider.schema().fields().len());
    let scan = Access::scanning_columns(provider, projection, &[], session).await?;
    let request = request(&scan.schema(), &groups, SampleSize::Budget);
    sample(&Access::Scan(scan), request, session).await
}

async fn sample(access: &Access, request: Request, session: &dyn Session) -> Result<GroupReport> {
    access.check_bounded()?;
    let sampler = NdvOptions::of(session.config_options()).sampler(session.runtime_env())?;
    let table =
        access.open(&session.task_ctx(), request.filter.as_ref(), request.all_footers_up_to(&sampler.settings)).await?;
    Ok(sampler.sample(&table, &request).await?.into_total())
}

/// Samples the table beneath a query that only filters and computes. Any other query is run.
async fn sample_plan(plan: &LogicalPlan, groups: &[Vec<usize>], session: &dyn Session) -> Result<GroupReport> {
    let optimized = session.optimize(plan)?;
    if let Some(lineage) = Lineage::of(&optimized).filter(|lineage| {
        may_inspect(lineage.provider.as_ref(), NdvOptions::of(session.config_options()).inspect_providers)
    }) && let Some(columns) =
        (0..plan.schema().fields().len()).map(|index| lineage.column(index)).collect::<Option<Vec<_>>>()
    {
        let (exact_filters, row_filters) = lineage.split_filters()?;
        let (access, unapplied) = Access::filtered(lineage.provider.as_ref(), exact_filters, session).await?;
        let row_filters = if unapplied.is_empty() { row_filters } else { lineage.filters.clone() };
        let compile = |expr: Expr| Lineage::compile(lineage.provider.as_ref(), expr, session);
        let target = |group: &Vec<usize>| {
            Ok(Target::of(group.iter().map(|&column| compile(columns[column].clone())).collect::<Result<Vec<_>>>()?))
        };
        let (targets, filter) =
            (groups.iter().map(target).collect::<Result<_>>()?, conjunction(row_filters).map(compile).transpose()?);
        return sample(&access, Request { filter, ..Request::new(targets, SampleSize::Budget) }, session).await;
    }
    let scan = session.create_physical_plan(plan).await?;
    let request = request(&scan.schema(), groups, SampleSize::Budget);
    sample(&Access::Scan(scan), request, session).await
}
