//! Estimated plan nodes, and tracing an expression down through them to a table's statistics.

use std::cell::OnceCell;
use std::rc::Rc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, internal_datafusion_err};
use datafusion::logical_expr::{Expr, LogicalPlan, TableScan};

use super::early_aggregation::Ordered;
use super::lists::{expanded_columns, list_sizes};
use crate::source::lineage::Lineage;
use crate::statistics::{Domain, ScanStatistics};

pub(super) struct Node {
    pub plan: LogicalPlan,
    /// `None` where some table beneath has no statistics, or no join above needs to know.
    pub rows: Option<f64>,
    pub inputs: Vec<Rc<Node>>,
    /// Set where the node only filters and computes over one table.
    pub lineage: Option<Lineage>,
    pub widths: OnceCell<Vec<f64>>,
    /// Set at the top of a region.
    pub ordered: Option<Box<Ordered>>,
}

/// A table, what has been done to its rows, and expressions over its own columns.
pub(super) type Traced<'a> = (&'a ScanStatistics, &'a Lineage, Vec<Expr>);

/// A column of a table, as it reaches some node.
#[derive(Clone, Copy)]
pub(super) struct Origin<'a> {
    pub table: &'a ScanStatistics,
    pub column: usize,
    /// The topmost node that is still that table alone.
    pub base: &'a Node,
    pub lineage: &'a Lineage,
}

impl Origin<'_> {
    pub fn name(&self) -> String {
        self.lineage.provider.schema().field(self.column).name().clone()
    }

    /// The table's NDV, less the share that filters on this very column remove. Other filters
    /// thin the rows and leave the domain that they are drawn from as it was.
    pub fn domain(&self) -> Option<Domain> {
        let name = self.name();
        let own: Vec<_> = self
            .lineage
            .filters
            .iter()
            .filter(|filter| filter.column_refs().iter().all(|column| column.name == name))
            .cloned()
            .collect();
        let (whole, passing) = (self.table.domain(&[self.column]), self.table.selectivity(&own).share);
        whole.map(|whole| match own.is_empty() {
            true => whole,
            false => {
                let ndv = whole.ndv * (passing / (1.0 - whole.null_share).max(1e-9)).min(1.0);
                Domain { ndv, null_share: 0.0, ..whole }
            }
        })
    }
}

/// The one column that `expr` is, or that it maps one to one as far as an estimate cares.
fn bare(expr: &Expr) -> &Expr {
    match expr {
        Expr::Alias(alias) => bare(&alias.expr),
        Expr::Cast(cast) => bare(&cast.expr),
        Expr::TryCast(cast) => bare(&cast.expr),
        other => other,
    }
}

/// `expr` with each column replaced. `None` if one has no replacement.
pub(super) fn substituted(expr: &Expr, replacement: impl Fn(&Column) -> Option<Expr>) -> Option<Expr> {
    let replace = |node: Expr| match &node {
        Expr::Column(column) => {
            replacement(column).map(Transformed::yes).ok_or_else(|| internal_datafusion_err!("no replacement"))
        }
        _ => Ok(Transformed::no(node)),
    };
    expr.clone().transform_up(replace).ok().map(|replaced| replaced.data)
}

pub(super) fn scanned_columns(scan: &TableScan) -> Vec<usize> {
    scan.projection.clone().unwrap_or_else(|| (0..scan.projected_schema.fields().len()).collect())
}

impl Node {
    pub fn new(plan: LogicalPlan, rows: Option<f64>, inputs: Vec<Rc<Self>>) -> Rc<Self> {
        Rc::new(Self::over(plan, rows, inputs))
    }

    pub fn over(plan: LogicalPlan, rows: Option<f64>, inputs: Vec<Rc<Self>>) -> Self {
        Self { plan, rows, inputs, lineage: None, widths: OnceCell::new(), ordered: None }
    }

    /// What reading and filtering its rows costs, if they stream from one table. Any other node has had its
    /// cost counted, and pays it however few of its rows are taken.
    pub fn scan_cost(&self) -> f64 {
        let leaf = std::iter::successors(Some(self), |node| node.inputs.first().map(Rc::as_ref)).last();
        let cost = || {
            let (lineage, LogicalPlan::TableScan(scan)) = (self.lineage.as_ref()?, &leaf?.plan) else { return None };
            Some(ScanStatistics::of(&lineage.provider)?.scan_cost(scanned_columns(scan), &lineage.filters))
        };
        cost().unwrap_or(0.0)
    }

    /// The logarithm of the factor by which its filters may well keep more rows.
    #[recursive::recursive]
    pub fn doubt(&self) -> f64 {
        match &self.lineage {
            Some(lineage) => {
                ScanStatistics::of(&lineage.provider).map_or(0.0, |table| table.selectivity(&lineage.filters).doubt)
            }
            None => self.inputs.iter().map(|input| input.doubt()).fold(0.0, f64::max),
        }
    }

    /// The table column that `expr`, over this node's output, comes from unchanged.
    pub fn origin(&self, expr: &Expr) -> Option<Origin<'_>> {
        let (base, index) = self.maker(expr)?;
        let lineage = base.lineage.as_ref()?;
        let column = lineage.provider.schema().index_of(&bare(lineage.column(index)?).try_as_col()?.name).ok()?;
        Some(Origin { table: ScanStatistics::of(&lineage.provider)?, column, base, lineage })
    }

    /// Where the column `expr` gets its values, and its place there: a table, a union, the `unnest`
    /// whose elements it holds, or the projection that computes it.
    fn maker(&self, expr: &Expr) -> Option<(&Self, usize)> {
        self.maker_of(self.plan.schema().maybe_index_of_column(bare(expr).try_as_col()?)?)
    }

    #[recursive::recursive]
    fn maker_of(&self, index: usize) -> Option<(&Self, usize)> {
        if self.lineage.is_some() {
            return Some((self, index));
        }
        let first = self.inputs.first()?;
        match &self.plan {
            LogicalPlan::Projection(projection) => match bare(&projection.expr[index]) {
                column @ Expr::Column(_) => first.maker(column),
                _ => Some((self, index)),
            },
            LogicalPlan::Aggregate(aggregate) => first.maker(aggregate.group_expr.get(index)?),
            LogicalPlan::Join(_) => self.inputs.iter().find_map(|input| input.maker(&self.column(index))),
            LogicalPlan::Union(_) => Some((self, index)),
            LogicalPlan::Unnest(unnest) => match unnest.dependency_indices[index] {
                source if expanded_columns(unnest).contains(&source) => Some((self, index)),
                source if unnest.struct_type_columns.contains(&source) => None,
                source => first.maker_of(source),
            },
            LogicalPlan::SubqueryAlias(_)
            | LogicalPlan::Filter(_)
            | LogicalPlan::Repartition(_)
            | LogicalPlan::Sort(_)
            | LogicalPlan::Limit(_)
            | LogicalPlan::Window(_) => (index < first.plan.schema().fields().len()).then(|| first.maker_of(index))?,
            _ => None,
        }
    }

    fn column(&self, index: usize) -> Expr {
        Expr::Column(self.plan.schema().qualified_field(index).into())
    }

    /// The least and greatest value of an integer or date column.
    #[recursive::recursive]
    pub fn key_range(&self, expr: &Expr) -> Option<(i64, i64)> {
        let (maker, index) = self.maker(expr)?;
        let LogicalPlan::Union(_) = maker.plan else {
            return self.origin(expr).and_then(|origin| origin.table.key_range(origin.column));
        };
        // Every branch is asked, so that all that are missing are collected at once.
        let ranges: Vec<_> = maker.inputs.iter().map(|branch| branch.key_range(&branch.column(index))).collect();
        ranges.into_iter().reduce(|a, b| a.zip(b).map(|(a, b)| (a.0.min(b.0), a.1.max(b.1))))?
    }

    /// `exprs`, which are over this node's output, over the one table that they all come from. The rows
    /// may have been joined on the way, but not grouped.
    #[recursive::recursive]
    pub fn traced(&self, exprs: &[&Expr]) -> Option<Traced<'_>> {
        if let Some(lineage) = &self.lineage {
            let exprs = exprs.iter().map(|expr| lineage.resolve(expr)).collect::<Option<_>>()?;
            return Some((ScanStatistics::of(&lineage.provider)?, lineage, exprs));
        }
        let holds = |input: &&Rc<Self>| {
            exprs.iter().flat_map(|expr| expr.column_refs()).all(|column| input.plan.schema().has_column(column))
        };
        let reads = |column: &Column| exprs.iter().any(|expr| expr.column_refs().contains(column));
        let source = |column: &Column| {
            let index = self.plan.schema().maybe_index_of_column(column)?;
            match &self.plan {
                LogicalPlan::Projection(projection) => Some(projection.expr[index].clone().unalias()),
                _ => Some(Expr::Column(self.inputs[0].plan.schema().qualified_field(index).into())),
            }
        };
        match &self.plan {
            LogicalPlan::Join(_) | LogicalPlan::Filter(_) | LogicalPlan::Repartition(_) => {
                self.inputs.iter().find(holds)?.traced(exprs)
            }
            LogicalPlan::Unnest(unnest) if !unnest.exec_columns.iter().any(reads) => {
                self.inputs.iter().find(holds)?.traced(exprs)
            }
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
                let below = exprs.iter().map(|expr| {
                    substituted(expr, |column| source(column).filter(|source| bare(source).try_as_col().is_some()))
                });
                self.inputs.first()?.traced(&Vec::from_iter(&below.collect::<Option<Vec<_>>>()?))
            }
            _ => None,
        }
    }

    /// The values that `expr` is drawn from. Without statistics, each row is taken to have its own.
    #[recursive::recursive]
    pub fn domain(&self, expr: &Expr) -> Domain {
        let guess = |node: &Self| Domain::at_most(node.rows.unwrap_or(1.0));
        if let Some(origin) = self.origin(expr) {
            return origin.domain().unwrap_or_else(|| guess(origin.base));
        }
        if let Some(domain) = self.maker(expr).and_then(|(maker, index)| maker.made_domain(index)) {
            return domain;
        }
        if bare(expr).try_as_col().is_some() {
            return guess(self);
        }
        let ndv: f64 =
            expr.column_refs().into_iter().map(|column| self.domain(&Expr::Column(column.clone())).ndv).product();
        Domain::at_most(if expr.column_refs().len() > 1 { ndv.min(guess(self).ndv) } else { ndv })
    }

    /// The values of a column that this node makes.
    fn made_domain(&self, index: usize) -> Option<Domain> {
        match &self.plan {
            LogicalPlan::Projection(projection) if self.lineage.is_none() => {
                Some(self.inputs[0].domain(&projection.expr[index]))
            }
            LogicalPlan::Union(_) => {
                let branch = |input: &Rc<Self>| (input.domain(&input.column(index)), input.rows.unwrap_or(1.0));
                let mut branches: Vec<_> = self.inputs.iter().map(branch).collect();
                branches.sort_by(|a, b| b.0.ndv.total_cmp(&a.0.ndv));
                // Keys differ from branch to branch and codes recur. So beside the largest, a branch
                // adds its values in the proportion in which they are unique within it.
                let added = branches[1..].iter().map(|(domain, rows)| domain.ndv * (domain.ndv / rows).min(1.0));
                let nulls = branches.iter().map(|(domain, rows)| domain.null_share * rows);
                Some(Domain {
                    ndv: branches[0].0.ndv + added.sum::<f64>(),
                    doubt: branches[0].0.doubt,
                    null_share: nulls.sum::<f64>() / self.rows?,
                })
            }
            LogicalPlan::Unnest(unnest) => {
                let list = expanded_columns(unnest).binary_search(&unnest.dependency_indices[index]).ok()?;
                Some(Domain::at_most(list_sizes(unnest)?.ndvs[list]))
            }
            _ => None,
        }
    }

    /// The combinations of `exprs`, which are some of one table's columns, if they are analysed.
    pub fn group_domain(&self, exprs: &[&Expr]) -> Option<Domain> {
        let origins = exprs.iter().map(|expr| self.origin(expr)).collect::<Option<Vec<_>>>()?;
        let first =
            origins.first().filter(|first| origins.iter().all(|origin| std::ptr::eq(origin.base, first.base)))?;
        let columns =
            Vec::from_iter(origins.iter().map(|origin| origin.column).collect::<std::collections::BTreeSet<_>>());
        let (group, table_rows) = (first.table.domain(&columns), first.table.rows()?);
        let product: f64 = exprs.iter().map(|expr| self.domain(expr).ndv).product();
        let group = group.unwrap_or(Domain::at_most(table_rows));
        Some(Domain { ndv: group.ndv.min(product), ..group })
    }

    /// The combinations of `exprs` among this node's rows.
    pub fn distinct_rows(&self, exprs: &[&Expr]) -> Option<f64> {
        // Columns of one table have no more combinations than it has rows left.
        let mut by_table: Vec<(Option<&Self>, f64)> = Vec::new();
        for expr in exprs {
            let (base, ndv) = (self.origin(expr).map(|origin| origin.base), self.domain(expr).ndv.max(1.0));
            match by_table.iter_mut().find(|(other, _)| other.zip(base).is_some_and(|(a, b)| std::ptr::eq(a, b))) {
                Some((_, product)) => *product *= ndv,
                None => by_table.push((base, ndv)),
            }
        }
        let combinations = by_table
            .into_iter()
            .map(|(base, product)| base.and_then(|base| base.rows).map_or(product, |rows| product.min(rows)));
        Some(combinations.product::<f64>().min(self.rows?))
    }

    /// The share of the rows left once those with equal `keys` are merged. A semi join that
    /// searches this node is estimated as an inner join with that share of it.
    pub fn distinct_share(&self, keys: &[&Expr]) -> Option<f64> {
        Some(self.distinct_rows(keys)? / self.rows?)
    }
}
