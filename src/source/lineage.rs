//! Seeing through projections, filters and aliases to the table scan beneath them.

use std::sync::Arc;

use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, DFSchemaRef, Result, plan_err};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::expr_rewriter::unnormalize_col;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    Expr, Filter, LogicalPlan, Projection, SubqueryAlias, TableProviderFilterPushDown, TableScan,
};
use datafusion::physical_expr::PhysicalExpr;

/// Substituting projections into each other can grow an expression exponentially. One that would
/// gain more nodes than this is not traced, and nor is a plan with more conditions than that.
const MOST_SUBSTITUTED_NODES: usize = 1000;
const MOST_FILTERS: usize = 100;

/// A plan's rows and columns in terms of one table's. Expressions use bare column names.
#[derive(Debug, Clone)]
pub(crate) struct Lineage {
    pub provider: Arc<dyn TableProvider>,
    /// Conditions that a row of the table must pass, in order.
    pub filters: Vec<Expr>,
    schema: DFSchemaRef,
    /// `None` for a column that cannot be computed from a sampled row.
    columns: Vec<Option<Arc<Traced>>>,
}

#[derive(Debug)]
struct Traced {
    expr: Expr,
    nodes: usize,
}

impl Lineage {
    #[recursive::recursive]
    pub fn of(plan: &LogicalPlan) -> Option<Self> {
        match plan {
            LogicalPlan::SubqueryAlias(SubqueryAlias { input, .. })
            | LogicalPlan::Projection(Projection { input, .. })
            | LogicalPlan::Filter(Filter { input, .. }) => Self::of(input)?.through(plan),
            LogicalPlan::TableScan(scan) => Self::of_scan(scan),
            _ => None,
        }
    }

    pub fn of_scan(scan: &TableScan) -> Option<Self> {
        if scan.fetch.is_some() || !scan.filters.iter().all(Self::is_self_contained) {
            return None;
        }
        let column = |name: &String| Arc::new(Traced { expr: Expr::Column(Column::new_unqualified(name)), nodes: 1 });
        Some(Self {
            provider: source_as_provider(&scan.source).ok()?,
            filters: scan.filters.iter().cloned().map(unnormalize_col).collect(),
            columns: scan.projected_schema.fields().iter().map(|field| Some(column(field.name()))).collect(),
            schema: Arc::clone(&scan.projected_schema),
        })
    }

    /// The lineage of `plan`, whose input has this one.
    pub fn through(self, plan: &LogicalPlan) -> Option<Self> {
        let schema = Arc::clone(plan.schema());
        match plan {
            LogicalPlan::SubqueryAlias(_) => Some(Self { schema, ..self }),
            LogicalPlan::Projection(projection) => {
                Some(Self { schema, columns: projection.expr.iter().map(|expr| self.trace(expr)).collect(), ..self })
            }
            LogicalPlan::Filter(filter) => self.filtered(&split_conjunction(&filter.predicate)),
            _ => None,
        }
    }

    pub fn filtered(mut self, conditions: &[&Expr]) -> Option<Self> {
        let conditions: Vec<_> = conditions.iter().map(|condition| self.resolve(condition)).collect::<Option<_>>()?;
        // A scan repeats the conditions that it may help with. Only the filter's order is safe to run.
        self.filters.retain(|earlier| !conditions.contains(earlier));
        let is_within_budget = self.filters.len() <= MOST_FILTERS;
        self.filters.extend(conditions);
        is_within_budget.then_some(self)
    }

    /// The plan's column number `index`.
    pub fn column(&self, index: usize) -> Option<&Expr> {
        self.columns[index].as_ref().map(|column| &column.expr)
    }

    /// `expr`, over the plan's columns, as an expression over the table's. `None` if evaluating it
    /// on sampled rows would not be the same: it is volatile, or reaches outside the row.
    pub fn resolve(&self, expr: &Expr) -> Option<Expr> {
        self.trace(expr).map(|traced| traced.expr.clone())
    }

    fn trace(&self, expr: &Expr) -> Option<Arc<Traced>> {
        let source = |column: &Column| self.columns[self.schema.maybe_index_of_column(column)?].as_ref();
        if let Expr::Column(column) = expr {
            return source(column).cloned();
        }
        let (mut nodes, mut substituted) = (0, 0);
        let substitute = |node: Expr| {
            nodes += 1;
            match node {
                Expr::Column(column) => {
                    let source = source(&column).filter(|source| substituted + source.nodes <= MOST_SUBSTITUTED_NODES);
                    let Some(source) = source else { return plan_err!("{column} cannot be traced") };
                    substituted += source.nodes - 1;
                    Ok(Transformed::yes(source.expr.clone()))
                }
                Expr::Alias(alias) => Ok(Transformed::yes(*alias.expr)),
                other => Ok(Transformed::no(other)),
            }
        };
        let expr = Self::is_self_contained(expr).then(|| expr.clone().transform_up(substitute).data())?.ok()?;
        Some(Arc::new(Traced { expr, nodes: nodes + substituted }))
    }

    pub fn is_self_contained(expr: &Expr) -> bool {
        let reaches_out = |node: &Expr| {
            use Expr::*;
            Ok(matches!(
                node,
                ScalarSubquery(_)
                    | InSubquery(_)
                    | Exists(_)
                    | SetComparison(_)
                    | OuterReferenceColumn(..)
                    | Placeholder(_)
            ))
        };
        !expr.is_volatile() && !expr.exists(reaches_out).unwrap_or(true)
    }

    /// The filters that the provider applies exactly, by listing fewer files, and the rest.
    pub fn split_filters(&self) -> Result<(Vec<Expr>, Vec<Expr>)> {
        let mut support =
            self.provider.supports_filters_pushdown(&self.filters.iter().collect::<Vec<_>>())?.into_iter();
        Ok(self.filters.iter().cloned().partition(|_| support.next() == Some(TableProviderFilterPushDown::Exact)))
    }

    /// Plans a resolved expression against the table's schema.
    pub fn compile(provider: &dyn TableProvider, expr: Expr, session: &dyn Session) -> Result<Arc<dyn PhysicalExpr>> {
        session.create_physical_expr(expr, &DFSchema::try_from(provider.schema())?)
    }
}

/// Whether `test` holds for some node of `plan` or of its subqueries.
pub(crate) fn any_node(plan: &LogicalPlan, mut test: impl FnMut(&LogicalPlan) -> bool) -> Result<bool> {
    let stop_at_one =
        |node: &LogicalPlan| Ok(if test(node) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    Ok(plan.apply_with_subqueries(stop_at_one)? == TreeNodeRecursion::Stop)
}

/// Every provider that `plan` scans, once.
pub(crate) fn scanned_tables(plan: &LogicalPlan) -> Result<Vec<Arc<dyn TableProvider>>> {
    let mut tables = Vec::new();
    plan.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(provider) = source_as_provider(&scan.source)
            && !tables.iter().any(|table| Arc::ptr_eq(table, &provider))
        {
            tables.push(provider);
        }
        Ok(TreeNodeRecursion::Continue)
    })?;
    Ok(tables)
}
