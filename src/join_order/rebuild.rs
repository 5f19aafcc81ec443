//! From a region to a plan: the graph of its inputs, the best tree for it, and that tree's joins.

use std::collections::{HashMap, HashSet};
use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::{Column, DFSchema, JoinConstraint, JoinType, NullEquality, Result, internal_datafusion_err};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Case, Expr, Filter, Join, LogicalPlan, Operator, Projection, lit};

use super::enumerate::Search;
use super::estimate::Estimates;
use super::graph::{Graph, Set, Width};
use super::implied::implied_for_join;
use super::keys::{Class, classes, keys};
use super::node::Node;
use super::region::{Condition, Region};

/// A guess for a condition that cannot be tried on one table's rows.
pub(super) fn guessed_selectivity(condition: &Expr) -> f64 {
    match condition {
        Expr::BinaryExpr(binary) if binary.op == Operator::NotEq => 0.9,
        Expr::BinaryExpr(binary) if binary.op == Operator::Eq => 0.1,
        // What an OR implies for each table has been applied to that table.
        Expr::BinaryExpr(binary) if binary.op == Operator::Or => 0.5,
        Expr::IsNotNull(_) => 0.9,
        _ => 1.0 / 3.0,
    }
}

/// A condition, with the relations that must be joined before it is applied.
struct Placed<'a> {
    condition: &'a Condition,
    needs: Set,
}

struct Rebuild<'a> {
    relations: &'a [Rc<Node>],
    classes: &'a [Class],
    conditions: &'a [Placed<'a>],
    /// The relations that semi joins search.
    searched: Set,
    outputs: HashSet<&'a Column>,
    search: Search<'a>,
    estimates: Estimates,
}

/// `inputs` are the region's, estimated, and `written` is the schema of its topmost join.
/// `is_worth_searching` is asked once the region's own statistics have been looked up.
pub(super) fn rebuild<'a>(
    region: &'a Region,
    inputs: Vec<Rc<Node>>,
    written: &DFSchema,
    estimates: Estimates,
    is_worth_searching: impl FnOnce() -> bool,
) -> Result<Rc<Node>> {
    // Numbered by size and name, so that the order of the FROM clause decides nothing.
    let mut numbered: Vec<_> = inputs.into_iter().enumerate().collect();
    numbered.sort_by_cached_key(|(_, node)| {
        (std::cmp::Reverse(node.rows.map(f64::to_bits)), node.plan.schema().columns().first().map(Column::flat_name))
    });
    let (written_at, relations): (Vec<_>, Vec<_>) = numbered.into_iter().unzip();
    let owners: HashMap<_, _> = relations
        .iter()
        .enumerate()
        .flat_map(|(relation, node)| node.plan.schema().columns().into_iter().map(move |column| (column, relation)))
        .collect();
    let needs = |expr: &Expr| {
        expr.column_refs()
            .into_iter()
            .filter_map(|column| owners.get(column))
            .fold(0, |set: Set, relation| set | 1 << relation)
    };
    let equality =
        |(left, right): &(Expr, Expr)| [left, right].map(|key| (needs(key).trailing_zeros() as usize, key.clone()));
    let mut classes = classes(region.keys.iter().map(equality));
    let (mut searched, mut selectivities) = (0, Vec::new());
    for keys in &region.semi_joins {
        // In classes of its own, the searched relation has one neighbour, so it is only ever joined
        // by itself and to a set that holds that neighbour.
        classes.extend(keys.iter().map(|key| Class::from(equality(key).map(|(relation, key)| (relation, vec![key])))));
        let [(filtered, _), (relation, _)] = equality(&keys[0]);
        searched |= 1 << relation;
        let searched_keys: Vec<&Expr> = keys.iter().map(|(_, key)| key).collect();
        let share = relations[relation].distinct_share(&searched_keys);
        selectivities.push((1 << filtered | 1 << relation, share.unwrap_or(1.0)));
    }
    let place = |condition @ Condition { expr, waits_for, .. }: &'a Condition| {
        let awaited = (0..relations.len()).filter(|&relation| waits_for.contains(&written_at[relation]));
        Placed { condition, needs: awaited.fold(needs(expr), |set, relation| set | 1 << relation) }
    };
    let conditions: Vec<_> = region.conditions.iter().map(place).collect();
    selectivities.extend(conditions.iter().map(|placed| (placed.needs, guessed_selectivity(&placed.condition.expr))));
    let outputs: HashSet<_> = region.outputs.iter().map(|(_, source)| source).collect();
    let rows = relations.iter().map(|node| node.rows.unwrap_or(1.0)).collect();
    let widths = relations.iter().map(|node| width(node, &outputs)).collect();
    let graph = Graph::new(rows, keys(&classes, &relations), selectivities).with_widths(widths);
    let search = Search::run(&graph, is_worth_searching());
    let rebuild = Rebuild {
        relations: &relations,
        classes: &classes,
        conditions: &conditions,
        searched,
        outputs,
        search,
        estimates,
    };
    as_written(rebuild.plan(Set::MAX >> (Set::BITS as usize - relations.len()))?, region, written)
}

fn width(relation: &Node, outputs: &HashSet<&Column>) -> Width {
    let columns = relation.plan.schema().columns().into_iter().zip(relation.widths());
    let carried = columns.filter(|(column, _)| outputs.contains(column)).map(|(_, width)| width);
    Width { whole: relation.widths().iter().sum(), carried: carried.sum() }
}

/// Gives the region's columns the order, the names and the metadata that they were written with.
fn as_written(joined: Rc<Node>, region: &Region, written: &DFSchema) -> Result<Rc<Node>> {
    let (mut exprs, mut fields) = (Vec::new(), Vec::new());
    for (index, source) in &region.outputs {
        let (table, field) = written.qualified_field(*index);
        exprs.push(match (source.relation.as_ref(), &source.name) == (table, field.name()) {
            true => Expr::Column(source.clone()),
            false => Expr::Column(source.clone()).alias_qualified(table.cloned(), field.name()),
        });
        fields.push((table.cloned(), Arc::clone(field)));
    }
    let schema = Arc::new(DFSchema::new_with_metadata(fields, written.metadata().clone())?);
    let projection = Projection::try_new_with_schema(exprs, Arc::new(joined.plan.clone()), schema)?;
    Ok(Node::new(LogicalPlan::Projection(projection), joined.rows, vec![joined]))
}

/// `safe AND risky`, where each of `risky` meets only the rows that passed everything before it.
/// DataFusion may evaluate both sides of an `AND` on every row, but not a branch of a `CASE`.
fn guarded(safe: Option<Expr>, risky: Vec<Expr>) -> Option<Expr> {
    let guard = |guard: Expr, then: Expr| {
        Expr::Case(Case::new(None, vec![(Box::new(guard), Box::new(then))], Some(Box::new(lit(false)))))
    };
    match risky.into_iter().rev().reduce(|later, earlier| guard(earlier, later)) {
        Some(risky) => Some(guard(safe.unwrap_or_else(|| lit(true)), risky)),
        None => safe,
    }
}

/// DataFusion's piecewise merge join takes any lone inequality, and fails or panics on one that
/// does not compare one side with the other.
fn hide_uneven_inequality(filter: Expr, left: &DFSchema) -> Expr {
    let Expr::BinaryExpr(binary) = &filter else { return filter };
    let reads_left = |operand: &Expr| {
        let sides: HashSet<_> = operand.column_refs().into_iter().map(|column| left.has_column(column)).collect();
        (sides.len() == 1).then(|| sides.contains(&true))
    };
    let is_even = reads_left(&binary.left).zip(reads_left(&binary.right)).is_some_and(|(a, b)| a != b);
    let is_inequality = matches!(binary.op, Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq);
    if is_inequality && !is_even { filter.is_true() } else { filter }
}

impl Rebuild<'_> {
    fn plan(&self, set: Set) -> Result<Rc<Node>> {
        let best =
            self.search.get(set).ok_or_else(|| internal_datafusion_err!("the join order has no plan for a subset"))?;
        let (build, probe) = (best.build, set & !best.build);
        let is_due = |needs: Set| needs & !set == 0 && (build == 0 || (needs & build != 0 && needs & probe != 0));
        let due = |may_fail: bool| {
            let due = self
                .conditions
                .iter()
                .filter(move |placed| is_due(placed.needs) && placed.condition.may_fail == may_fail);
            due.map(|placed| placed.condition.expr.clone())
        };
        if build == 0 {
            let relation = Rc::clone(&self.relations[set.trailing_zeros() as usize]);
            let Some(filter) = conjunction(due(false)) else { return Ok(relation) };
            return Ok(Node::new(
                LogicalPlan::Filter(Filter::try_new(filter, Arc::new(relation.plan.clone()))?),
                Some(best.rows),
                vec![relation],
            ));
        }
        // A semi join searches its right side. `JoinSelection` swaps it if that is the one to build.
        let is_searched = |side: Set| side.count_ones() == 1 && side & self.searched != 0;
        let sides = if is_searched(build) { [probe, build] } else { [build, probe] };
        let join_type = if is_searched(sides[1]) { JoinType::LeftSemi } else { JoinType::Inner };
        let inputs = vec![self.narrowed(sides[0])?, self.narrowed(sides[1])?];
        let [left, right] = [0, 1].map(|side| Arc::new(inputs[side].plan.clone()));
        let later = self.conditions.iter().filter(|placed| placed.needs & !set != 0);
        let implied =
            later.filter_map(|placed| implied_for_join(&placed.condition.expr, left.schema(), right.schema()));
        let on: Vec<_> = self.classes.iter().flat_map(|class| equalities(class, sides[0], sides[1])).collect();
        let filter = guarded(conjunction(due(false).chain(implied)), due(true).collect())
            .map(|filter| if on.is_empty() { hide_uneven_inequality(filter, left.schema()) } else { filter });
        let join = Join::try_new(
            left,
            right,
            on,
            filter,
            join_type,
            JoinConstraint::On,
            NullEquality::NullEqualsNothing,
            false,
        )?;
        Ok(Node::new(LogicalPlan::Join(join), Some(best.rows), inputs).with_estimate(self.estimates))
    }

    /// The plan for `set`, without the columns that nothing above it uses.
    fn narrowed(&self, set: Set) -> Result<Rc<Node>> {
        let node = self.plan(set)?;
        if set.count_ones() == 1 {
            return Ok(node);
        }
        let open_classes = self.classes.iter().filter(|class| class.keys().any(|relation| set >> relation & 1 == 0));
        let open_conditions =
            self.conditions.iter().filter(|placed| placed.needs & !set != 0).map(|placed| &placed.condition.expr);
        let used: HashSet<_> = open_classes
            .flat_map(|class| spokesmen(class, set))
            .chain(open_conditions)
            .flat_map(Expr::column_refs)
            .collect();
        let kept: Vec<_> = node
            .plan
            .schema()
            .columns()
            .into_iter()
            .filter(|column| used.contains(column) || self.outputs.contains(column))
            .map(Expr::Column)
            .collect();
        if kept.len() == node.plan.schema().fields().len() {
            return Ok(node);
        }
        Ok(Node::new(
            LogicalPlan::Projection(Projection::try_new(kept, Arc::new(node.plan.clone()))?),
            node.rows,
            vec![node],
        ))
    }
}

/// The expressions that stand for a class within `set`. Once two of its relations have been
/// joined, all of their expressions are equal and one will do; until then each must be compared.
fn spokesmen(class: &Class, set: Set) -> &[Expr] {
    let mut present = class.iter().filter(|(relation, _)| set >> *relation & 1 == 1).map(|(_, exprs)| &exprs[..]);
    match (present.next(), present.next()) {
        (Some(first), Some(_)) => &first[..1],
        (only, _) => only.unwrap_or_default(),
    }
}

fn equalities(class: &Class, left: Set, right: Set) -> Vec<(Expr, Expr)> {
    let (left, right) = (spokesmen(class, left), spokesmen(class, right));
    let (Some(first_left), Some(first_right)) = (left.first(), right.first()) else { return Vec::new() };
    let pairs = left.iter().map(|expr| (expr, first_right)).chain(right[1..].iter().map(|expr| (first_left, expr)));
    pairs.map(|(left, right)| (left.clone(), right.clone())).collect()
}
