//! Walking a plan from its scans up: estimating each node's rows, and reordering each region.

use std::cell::OnceCell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, Result};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::{grouping_set_to_exprlist, split_conjunction};
use datafusion::logical_expr::{Expr, FetchType, Join, LogicalPlan, Projection, TableScan};

use super::budget::split_triable;
use super::estimate::Estimates;
use super::guards::with_guards;
use super::having::share_of_groups;
use super::implied::{drop_implied_conditions, with_implied_filters};
use super::keys::classes;
use super::lists::list_sizes;
use super::node::Node;
use super::rebuild::rebuild;
use super::region::Region;
use super::shares::{Matches, guessed_selectivity, selectivity};
use crate::choices::Choices;
use crate::source::lineage::Lineage;
use crate::statistics::{QueryStatistics, ScanStatistics, withhold_statistics};

pub(super) struct Walk<'a> {
    statistics: &'a QueryStatistics,
    estimates: Estimates,
    choices: &'a Choices,
    /// Whether this walk's plan will be used even if it rests on guesses.
    is_last: bool,
    /// [`Self::is_estimable`] for the written plan's nodes, by their addresses, which that plan keeps taken.
    estimable: HashMap<*const LogicalPlan, bool>,
}

/// What a node's parent needs of it.
#[derive(Clone, Copy, Default)]
struct Demand<'a> {
    /// Whether some join depends on its rows.
    rows: bool,
    /// The places of the columns that the parent reads, if it is known to read no others.
    columns: Option<&'a HashSet<usize>>,
}

impl<'a> Walk<'a> {
    pub fn run(
        plan: &'a LogicalPlan,
        statistics: &'a QueryStatistics,
        estimates: Estimates,
        choices: &'a Choices,
        is_last: bool,
    ) -> Result<LogicalPlan> {
        let mut walk = Self { statistics, estimates, choices, is_last, estimable: HashMap::new() };
        walk.note_estimable(plan)?;
        walk.withhold_statistics(plan)?;
        Ok(walk.visit(plan.clone(), Demand::default())?.plan.clone())
    }

    #[recursive::recursive]
    fn note_estimable(&mut self, plan: &LogicalPlan) -> Result<TreeNodeRecursion> {
        plan.apply_subqueries(|subquery| {
            let LogicalPlan::Subquery(subquery) = subquery else { return Ok(TreeNodeRecursion::Continue) };
            self.note_estimable(&subquery.subquery)
        })?;
        plan.apply_children(|input| self.note_estimable(input))?;
        self.estimable.insert(plan, self.is_estimable(plan));
        Ok(TreeNodeRecursion::Continue)
    }

    /// A join with a side of unknown size is left to DataFusion, which then sees no statistics of ours.
    fn withhold_statistics(&self, plan: &LogicalPlan) -> Result<()> {
        let withhold = |node: &LogicalPlan| {
            if let LogicalPlan::TableScan(scan) = node {
                withhold_statistics(scan);
            }
            Ok(TreeNodeRecursion::Continue)
        };
        let visit = |node: &LogicalPlan| match node {
            LogicalPlan::Join(_) if !self.is_estimable(node) => node.apply(withhold),
            _ => Ok(TreeNodeRecursion::Continue),
        };
        plan.apply_with_subqueries(visit).map(drop)
    }

    /// Whether every table that `plan`'s rows depend on has statistics, or can be given them.
    fn is_estimable(&self, plan: &LogicalPlan) -> bool {
        match plan {
            LogicalPlan::TableScan(scan) => source_as_provider(&scan.source)
                .is_ok_and(|provider| ScanStatistics::of(&provider).is_some_and(ScanStatistics::has_rows)),
            LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => true,
            LogicalPlan::Extension(_) | LogicalPlan::RecursiveQuery(_) => false,
            // Lists that are still to be sampled count as known, so that this walk asks its other questions too.
            LogicalPlan::Unnest(unnest)
                if list_sizes(unnest).is_none() && (self.is_last || !self.statistics.has_missing()) =>
            {
                false
            }
            other => other.inputs().into_iter().all(|input| {
                self.estimable.get(&std::ptr::from_ref(input)).copied().unwrap_or_else(|| self.is_estimable(input))
            }),
        }
    }

    #[recursive::recursive]
    fn visit(&self, plan: LogicalPlan, demand: Demand) -> Result<Rc<Node>> {
        if let Some(region) = Region::of(&plan, demand.columns)
            .filter(|region| region.inputs.iter().all(|input| self.is_estimable(input)))
        {
            return self.visit_region(region, &plan, demand);
        }
        let is_estimated = (demand.rows || matches!(plan, LogicalPlan::Join(_))) && self.is_estimable(&plan);
        // An aggregate without groups has one row whatever its input.
        let has_one_row = matches!(&plan, LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty());
        let columns = if let LogicalPlan::Projection(projection) = &plan { columns_read(projection) } else { None };
        let (below, mut inputs) =
            (Demand { rows: is_estimated && !has_one_row, columns: columns.as_ref() }, Vec::new());
        let plan = plan.map_children(|input| {
            inputs.push(self.visit(input, below)?);
            Ok(Transformed::yes(inputs[inputs.len() - 1].plan.clone()))
        })?;
        let visit_subquery = |subquery| Ok(Transformed::yes(self.visit(subquery, Demand::default())?.plan.clone()));
        let plan = plan.data.map_subqueries(visit_subquery)?.data;
        let mut node = Node { plan, rows: None, inputs, lineage: None, widths: OnceCell::new() };
        if is_estimated {
            self.closely_if(demand.rows, || self.estimate(&mut node));
        }
        node.plan = with_guards(node.plan)?;
        Ok(Rc::new(node).with_estimate(self.estimates))
    }

    fn visit_region(&self, mut region: Region, written: &LogicalPlan, demand: Demand) -> Result<Rc<Node>> {
        drop_implied_conditions(&mut region);
        let visit = |(index, input): (usize, &LogicalPlan)| {
            let input = self.visit(input.clone(), Demand { rows: true, columns: None })?;
            // Filtering the far side of an outer join would pad the rows that it matched.
            if region.is_attached(index) { Ok(input) } else { with_implied_filters(input, &region, self.choices) }
        };
        let inputs = region.inputs.iter().enumerate().map(visit).collect::<Result<_>>()?;
        // A plan made from guesses is thrown away, so it need not be good.
        let will_be_used = || self.is_last || !self.statistics.has_missing();
        let has_an_order = region.inputs.len() > 2;
        self.closely_if(has_an_order || demand.rows, || {
            rebuild(&region, inputs, written.schema(), self.estimates, self.choices, will_be_used)
        })
    }

    /// Key frequencies and pairs of rows are sampled only for a size that decides an order, or is shown.
    fn closely_if<T>(&self, decides_an_order: bool, estimate: impl FnOnce() -> T) -> T {
        match decides_an_order || self.estimates == Estimates::Shown {
            true => estimate(),
            false => self.statistics.without_asking(estimate),
        }
    }

    fn estimate(&self, node: &mut Node) {
        let below = || node.inputs.first()?.lineage.clone();
        // Of a scan or a filter, the part that can be tried on sampled rows is, and the rest guessed.
        let (lineage, guessed, limit) = match &node.plan {
            LogicalPlan::TableScan(scan) => {
                let filters = split_triable(&scan.filters).0.into_iter().cloned().collect();
                (Lineage::of_scan(&TableScan { fetch: None, filters, ..scan.clone() }), 1.0, scan.fetch)
            }
            LogicalPlan::Filter(filter) => {
                let (triable, rest) = split_triable(split_conjunction(&filter.predicate));
                (below().and_then(|below| below.filtered(&triable)), guessed_selectivity(&rest), None)
            }
            other => (below().and_then(|below| below.through(other)), 1.0, None),
        };
        let rows = match (&lineage, node.inputs.first()) {
            (Some(lineage), None) => {
                sampled_rows(lineage).map(|rows| rows.min(limit.map_or(f64::INFINITY, |limit| limit as f64)))
            }
            (Some(lineage), Some(input)) => {
                input.unsampled_share().zip(sampled_rows(lineage)).map(|(share, rows)| rows * share * guessed)
            }
            (None, _) => self.derived_rows(node),
        };
        (node.rows, node.lineage) = (rows.map(|rows| rows.max(1.0)), lineage);
    }

    fn derived_rows(&self, node: &Node) -> Option<f64> {
        let input = || node.inputs.first()?.rows;
        match &node.plan {
            LogicalPlan::Join(join) => self.join_rows(join, &node.inputs),
            LogicalPlan::Filter(filter) => {
                let (mut tried, mut guessed) = split_triable(split_conjunction(&filter.predicate));
                let share = share_of_groups(&node.inputs[0], &tried);
                guessed.extend(tried.drain(..).filter(|_| share.is_none()));
                Some(input()? * share.unwrap_or(1.0) * guessed_selectivity(&guessed))
            }
            LogicalPlan::Aggregate(aggregate) if aggregate.group_expr.is_empty() => Some(1.0),
            LogicalPlan::Aggregate(aggregate) => {
                node.inputs[0].distinct_rows(&grouping_set_to_exprlist(&aggregate.group_expr).ok()?)
            }
            LogicalPlan::Limit(limit) => match limit.get_fetch_type() {
                Ok(FetchType::Literal(Some(fetch))) => Some(input()?.min(fetch as f64)),
                _ => input(),
            },
            LogicalPlan::Sort(sort) => Some(input()?.min(sort.fetch.map_or(f64::INFINITY, |fetch| fetch as f64))),
            LogicalPlan::Unnest(unnest) => Some(input()? * list_sizes(unnest).map_or(1.0, |sizes| sizes.rows)),
            LogicalPlan::Values(values) => Some(values.values.len() as f64),
            LogicalPlan::EmptyRelation(_) => Some(1.0),
            _ => node.inputs.iter().map(|input| input.rows).sum(),
        }
    }

    /// For a join that stays where it is.
    fn join_rows(&self, join: &Join, inputs: &[Rc<Node>]) -> Option<f64> {
        let rows = [inputs[0].rows?, inputs[1].rows?];
        let classes = classes(join.on.iter().map(|(left, right)| [(0, left.clone()), (1, right.clone())]));
        let conditions = Vec::from_iter(join.filter.iter().flat_map(split_conjunction));
        let reads = |side: usize| {
            conditions
                .iter()
                .flat_map(|condition| condition.column_refs())
                .any(|column| inputs[side].plan.schema().has_column(column))
        };
        let is_triable =
            reads(0) && reads(1) && conditions.iter().all(|condition| Lineage::is_self_contained(condition));
        let (selectivity, _) = selectivity(&conditions, if is_triable { 0b11 } else { 0 }, &classes, inputs);
        let keeping = |side: usize, join_type: JoinType| {
            let matches = match classes.is_empty() {
                true => Matches { rows: rows[1 - side] * selectivity, any: (rows[1 - side] * selectivity).min(1.0) },
                false => Matches::of(1 - side, &classes, selectivity, inputs),
            };
            rows[side] * matches.factor(join_type)
        };
        Some(match join.join_type {
            JoinType::Full => keeping(0, JoinType::Left) + keeping(1, JoinType::LeftAnti),
            JoinType::Right | JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => {
                keeping(1, join.join_type.swap())
            }
            left => keeping(0, left),
        })
    }
}

/// The rows that pass a lineage's filters.
fn sampled_rows(lineage: &Lineage) -> Option<f64> {
    let table = ScanStatistics::of(&lineage.provider)?;
    Some(table.rows()? * table.selectivity(&lineage.filters))
}

impl Node {
    /// The share of its lineage's rows that is left by limits, and by conditions that were guessed.
    fn unsampled_share(&self) -> Option<f64> {
        Some((self.rows? / sampled_rows(self.lineage.as_ref()?)?.max(1.0)).min(1.0))
    }
}

/// `None` if a subquery might read more.
fn columns_read(projection: &Projection) -> Option<HashSet<usize>> {
    let (schema, exprs) = (projection.input.schema(), &projection.expr);
    let places = exprs.iter().flat_map(Expr::column_refs).map(|column| schema.maybe_index_of_column(column));
    exprs.iter().all(Lineage::is_self_contained).then(|| places.collect())?
}
