//! Walking a plan from its scans up: estimating each node's rows, and reordering each region.

use std::cell::Cell;
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, Result};
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::utils::{grouping_set_to_exprlist, split_conjunction};
use datafusion::logical_expr::{Expr, FetchType, Join, LogicalPlan, Projection, SkipType, TableScan};
use rand::RngExt;

use super::budget::split_triable;
use super::early_aggregation::{Ordered, with_merges};
use super::enumerate::best_tree;
use super::estimate::Estimates;
use super::guards::with_guards;
use super::having::share_of_groups;
use super::implied::{drop_implied_conditions, with_implied_filters};
use super::keys::classes;
use super::lists::list_sizes;
use super::node::{Node, scanned_columns};
use super::rebuild::Rebuild;
use super::region::Region;
use super::relations::Relations;
use super::shares::{Matches, guessed_selectivity, selectivity};
use super::widths::Stated;
use crate::choices::Choices;
use crate::source::lineage::Lineage;
use crate::statistics::{Purpose, QueryStatistics, ScanStatistics, Stakes, StatisticsSession, withhold_statistics};

pub(super) struct Walk<'a> {
    statistics: &'a QueryStatistics,
    estimates: Estimates,
    choices: Choices,
    /// The partitions that the query runs in, if rows may be merged before they are joined.
    partitions_to_merge: Option<usize>,
    /// Whether this walk's plan will be used even if it rests on guesses.
    is_last: bool,
    /// [`Self::is_estimable`] for the written plan's nodes, by their addresses, which that plan keeps taken.
    estimable: HashMap<*const LogicalPlan, bool>,
    stakes: Cell<Stakes>,
}

/// What a node's parent needs of it.
#[derive(Clone, Copy, Default)]
struct Demand<'a> {
    /// Whether some join depends on its rows.
    rows: bool,
    /// The places of the columns that the parent reads, if it is known to read no others.
    columns: Option<&'a HashSet<usize>>,
    /// The rows after which the parent stops asking.
    limit: Option<f64>,
}

/// Asks each table beneath a join for what only its footers can tell.
pub(super) fn ask_for_footers(plan: &LogicalPlan) -> Result<()> {
    let ask = |node: &LogicalPlan| {
        if let LogicalPlan::TableScan(scan) = node
            && let Ok(provider) = source_as_provider(&scan.source)
            && let Some(table) = ScanStatistics::of(&provider)
        {
            table.scan_cost(scanned_columns(scan), &scan_lineage(scan).map_or_else(Vec::new, |own| own.filters));
        }
        Ok(TreeNodeRecursion::Continue)
    };
    let visit = |node: &LogicalPlan| match node {
        LogicalPlan::Join(_) => node.apply(ask),
        _ => Ok(TreeNodeRecursion::Continue),
    };
    plan.apply_with_subqueries(visit).map(drop)
}

impl<'a> Walk<'a> {
    pub fn run(
        plan: &'a LogicalPlan,
        statistics: &'a QueryStatistics,
        estimates: Estimates,
        context: &StatisticsSession,
        is_last: bool,
    ) -> Result<(LogicalPlan, Stakes)> {
        let config = context.session.config_options();
        let mut walk = Self {
            statistics,
            estimates,
            choices: Choices::of(config),
            partitions_to_merge: context.options.early_aggregation.then_some(config.execution.target_partitions),
            is_last,
            estimable: HashMap::new(),
            stakes: Cell::default(),
        };
        walk.note_estimable(plan)?;
        walk.withhold_statistics(plan)?;
        let reordered = walk.visit(plan.clone(), Demand::default())?.plan.clone();
        Ok((reordered, walk.stakes.get()))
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
        let limit = limit_beneath(&plan, demand.limit);
        let below = Demand { rows: is_estimated && !has_one_row, columns: columns.as_ref(), limit };
        let mut inputs = Vec::new();
        let plan = plan.map_children(|input| {
            inputs.push(self.visit(input, below)?);
            Ok(Transformed::yes(inputs[inputs.len() - 1].plan.clone()))
        })?;
        let visit_subquery = |subquery| Ok(Transformed::yes(self.visit(subquery, Demand::default())?.plan.clone()));
        let plan = plan.data.map_subqueries(visit_subquery)?.data;
        let mut node = Node::over(plan, None, inputs);
        let mut shown_rows = None;
        if is_estimated {
            let purpose = if demand.rows { Purpose::Order } else { Purpose::Sides };
            self.statistics.for_purpose(purpose, || self.estimate(&mut node));
            shown_rows = self.for_show(purpose, || self.derived_rows(&node)).flatten();
            if node.lineage.is_none() {
                let handled = node.inputs.iter().map(|input| input.scan_cost() + input.rows.unwrap_or(0.0));
                self.raise_stakes(Stakes { cost: handled.sum::<f64>() + node.rows.unwrap_or(0.0), regret: 0.0 });
            }
        }
        // `DISTINCT` stops at its limit, and a merge beneath it would not.
        let stops_early =
            demand.limit.is_some() && matches!(&node.plan, LogicalPlan::Aggregate(own) if own.aggr_expr.is_empty());
        if let Some(partitions) = self.partitions_to_merge.filter(|_| !stops_early)
            && let Some(merged) = with_merges(&node, self.estimates, partitions, &self.choices)?
        {
            return Ok(merged);
        }
        node.plan = with_guards(node.plan)?;
        Ok(Rc::new(node).with_estimate(Stated { estimates: self.estimates, shown_rows, streamed: None }))
    }

    fn visit_region(&self, mut region: Region, written: &LogicalPlan, demand: Demand) -> Result<Rc<Node>> {
        drop_implied_conditions(&mut region);
        let visit = |(index, input): (usize, &LogicalPlan)| {
            let input = self.visit(input.clone(), Demand { rows: true, ..Demand::default() })?;
            // Filtering the far side of an outer join would pad the rows that it matched.
            if region.is_attached(index) { Ok(input) } else { with_implied_filters(input, &region, &self.choices) }
        };
        let inputs: Vec<_> = region.inputs.iter().enumerate().map(visit).collect::<Result<_>>()?;
        let relations = Relations::new(&region, inputs.clone());
        let purpose = if region.inputs.len() > 2 || demand.rows { Purpose::Order } else { Purpose::Sides };
        if region.inputs.len() > 2 {
            relations.insist_on_keys_that_may_grow();
        }
        let graph = self.statistics.for_purpose(purpose, || relations.graph());
        let graph = graph.with_random_seed(self.choices.draw(RngExt::random));
        // A plan made from guesses is thrown away, so it need not be good.
        let is_exhaustive = self.is_last || !self.statistics.has_missing();
        let (tree, stakes) = best_tree(&graph, &relations.written_joins(), demand.limit, is_exhaustive, &self.choices)?;
        self.raise_stakes(stakes);
        let shown = self.for_show(purpose, || relations.graph());
        let rebuild =
            Rebuild { relations: &relations, graph: &graph, shown: shown.as_ref(), estimates: self.estimates };
        let top = rebuild.region(&tree, written.schema())?;
        Ok(Rc::new(Node { ordered: Some(Box::new(Ordered { region, inputs, graph, tree })), ..top }))
    }

    fn raise_stakes(&self, more: Stakes) {
        let Stakes { cost, regret } = self.stakes.get();
        self.stakes.set(Stakes { cost: cost + more.cost, regret: regret + more.regret });
    }

    /// A closer estimate than the one that was made for `purpose`, if `EXPLAIN` has use for it.
    fn for_show<T>(&self, purpose: Purpose, estimate: impl FnOnce() -> T) -> Option<T> {
        let is_wanted = purpose == Purpose::Sides && self.estimates == Estimates::Shown;
        is_wanted.then(|| self.statistics.for_purpose(Purpose::Show, estimate))
    }

    fn estimate(&self, node: &mut Node) {
        let below = || node.inputs.first()?.lineage.clone();
        // Of a scan or a filter, the part that can be tried on sampled rows is, and the rest guessed.
        let (lineage, guessed, limit) = match &node.plan {
            LogicalPlan::TableScan(scan) => (scan_lineage(scan), 1.0, scan.fetch),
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

/// With those of its filters that can be tried on sampled rows.
fn scan_lineage(scan: &TableScan) -> Option<Lineage> {
    let filters = split_triable(&scan.filters).0.into_iter().cloned().collect();
    Lineage::of_scan(&TableScan { fetch: None, filters, ..scan.clone() })
}

/// The rows after which `plan` stops asking its inputs for more, if its own parent stops after `limit`.
fn limit_beneath(plan: &LogicalPlan, limit: Option<f64>) -> Option<f64> {
    match plan {
        LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Union(_) => limit,
        LogicalPlan::Limit(own) => match (own.get_skip_type().ok()?, own.get_fetch_type().ok()?) {
            (SkipType::Literal(skip), FetchType::Literal(fetch)) => {
                Some(skip as f64 + fetch.map(|fetch| fetch as f64).into_iter().chain(limit).reduce(f64::min)?)
            }
            _ => None,
        },
        _ => None,
    }
}

/// The rows that pass a lineage's filters.
fn sampled_rows(lineage: &Lineage) -> Option<f64> {
    let table = ScanStatistics::of(&lineage.provider)?;
    Some(table.rows()? * table.selectivity(&lineage.filters).share)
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
