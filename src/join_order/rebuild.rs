//! From a tree of a region's relations to a plan.

use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::{Column, DFSchema, JoinConstraint, JoinType, NullEquality, Result};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Filter, Join, LogicalPlan, Operator, Projection};

use super::estimate::Estimates;
use super::graph::{Graph, Set};
use super::guards::{guarded, with_guards};
use super::implied::implied_for_join;
use super::keys::Class;
use super::node::Node;
use super::region::{Attachment, Region};
use super::relations::{Placed, Relations};
use super::tree::Tree;
use super::widths::Stated;

pub(super) struct Rebuild<'a> {
    pub relations: &'a Relations<'a>,
    pub graph: &'a Graph,
    /// A closer one, for the rows that `EXPLAIN` shows.
    pub shown: Option<&'a Graph>,
    pub estimates: Estimates,
}

/// Gives the region's columns the order, the names and the metadata that they were written with.
fn as_written(joined: Rc<Node>, region: &Region, written: &DFSchema) -> Result<Node> {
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
    Ok(Node::over(LogicalPlan::Projection(projection), joined.rows, vec![joined]))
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

/// DataFusion computes each key as a column that is named after it, and such a name leaves out casts.
fn with_distinct_names(mut on: Vec<(Expr, Expr)>) -> Vec<(Expr, Expr)> {
    let mut names = HashSet::new();
    for (place, key) in on.iter_mut().flat_map(|(left, right)| [left, right]).enumerate() {
        if key.try_as_col().is_none() && !names.insert(key.schema_name().to_string()) {
            *key = key.clone().alias(format!("{} #{place}", key.schema_name()));
        }
    }
    on
}

fn joined(
    inputs: Vec<Rc<Node>>,
    on: Vec<(Expr, Expr)>,
    filter: Option<Expr>,
    join_type: JoinType,
    rows: f64,
) -> Result<Rc<Node>> {
    let [left, right] = [0, 1].map(|side| Arc::new(inputs[side].plan.clone()));
    let join = Join::try_new(
        left,
        right,
        with_distinct_names(on),
        filter,
        join_type,
        JoinConstraint::On,
        NullEquality::NullEqualsNothing,
        false,
    )?;
    Ok(Node::new(with_guards(LogicalPlan::Join(join))?, Some(rows), inputs))
}

fn filtered(input: Rc<Node>, filter: Option<Expr>, rows: f64) -> Result<Rc<Node>> {
    let Some(filter) = filter else { return Ok(input) };
    let plan = LogicalPlan::Filter(Filter::try_new(filter, Arc::new(input.plan.clone()))?);
    Ok(Node::new(with_guards(plan)?, Some(rows), vec![input]))
}

impl<'a> Rebuild<'a> {
    /// `written` is the schema of the region's topmost join.
    pub fn region(&self, tree: &Tree, written: &DFSchema) -> Result<Node> {
        as_written(self.plan(tree)?, self.relations.region, written)
    }

    fn plan(&self, tree: &Tree) -> Result<Rc<Node>> {
        let narrowed = |side: &Tree| {
            let used = self.used_above(side.set);
            narrowed(self.plan(side)?, |column| {
                side.sides.is_none() || used.contains(column) || self.relations.outputs.contains(column)
            })
        };
        match tree.sides.as_deref() {
            None => self.relation(tree),
            Some([build, probe]) => self.join(tree, [narrowed(build)?, narrowed(probe)?]),
        }
    }

    /// The conditions that are applied at the top of `tree`.
    fn due(&self, tree: &Tree) -> impl Iterator<Item = &'a Placed<'a>> {
        self.relations.conditions.iter().filter(move |placed| tree.is_first_to_have(placed.needs))
    }

    /// Those of them that can fail, or those that cannot.
    fn due_exprs(&self, tree: &Tree, may_fail: bool) -> Vec<Expr> {
        let due = self.due(tree).filter(|placed| placed.condition.may_fail == may_fail);
        due.map(|placed| placed.condition.expr.clone()).collect()
    }

    /// For a `tree` of one relation.
    pub fn relation(&self, tree: &Tree) -> Result<Rc<Node>> {
        let relation = Rc::clone(&self.relations.nodes[tree.set.trailing_zeros() as usize]);
        filtered(relation, guarded(conjunction(self.due_exprs(tree, false)), self.due_exprs(tree, true)), tree.rows)
    }

    /// The join at the top of `tree`, of the plans for its sides.
    pub fn join(&self, tree: &Tree, mut inputs: [Rc<Node>; 2]) -> Result<Rc<Node>> {
        let Relations { classes, conditions, .. } = self.relations;
        let mut sides = [tree.build(), tree.set & !tree.build()];
        let mut streamed = tree.is_streamed.then_some(1);
        // The attached side goes on the right. `JoinSelection` swaps it if that is the one to build.
        if self.attachment(sides[0]).is_some() {
            sides.reverse();
            inputs.reverse();
            streamed = streamed.map(|_| 0);
        }
        let stated = |more: f64| Stated {
            estimates: self.estimates,
            shown_rows: self.shown.map(|graph| graph.rows(tree.set) * more),
            streamed,
        };
        let [safe, failing] = [false, true].map(|may_fail| self.due_exprs(tree, may_fail));
        if let Some(Attachment { join_type, keys, filter, .. }) = self.attachment(sides[1]) {
            let above = guarded(conjunction(safe), failing);
            let more = self.graph.selectivity_of(|needs| tree.is_first_to_have(needs)).max(f64::MIN_POSITIVE).recip();
            let join = joined(inputs.into(), keys.clone(), filter.clone(), *join_type, tree.rows * more)?;
            return filtered(join.with_estimate(stated(more)), above, tree.rows);
        }
        let [left, right] = inputs.each_ref().map(|input| input.plan.schema());
        let later = conditions.iter().filter(|placed| placed.condition.is_affordable && placed.needs & !tree.set != 0);
        let implied = later.filter_map(|placed| implied_for_join(&placed.condition.expr, left, right));
        let on: Vec<_> = classes.iter().flat_map(|class| equalities(class, sides[0], sides[1])).collect();
        let filter = guarded(conjunction(safe.into_iter().chain(implied)), failing)
            .map(|filter| if on.is_empty() { hide_uneven_inequality(filter, left) } else { filter });
        Ok(joined(inputs.into(), on, filter, JoinType::Inner, tree.rows)?.with_estimate(stated(1.0)))
    }

    /// The join that adds `side`, if that is the far side of an outer, semi or anti join.
    pub fn attachment(&self, side: Set) -> Option<&'a Attachment> {
        self.relations.attachments.get(&(side.trailing_zeros() as usize)).filter(|_| side.count_ones() == 1).copied()
    }

    /// The columns that the joins and conditions above `set` read, of its relations and of others.
    pub fn used_above(&self, set: Set) -> HashSet<&'a Column> {
        let Relations { classes, conditions, attachments, .. } = self.relations;
        let open_classes = classes.iter().filter(|class| class.keys().any(|relation| set >> relation & 1 == 0));
        let open_conditions =
            conditions.iter().filter(|placed| placed.needs & !set != 0).map(|placed| &placed.condition.expr);
        let open_joins =
            attachments.iter().filter(|(relation, _)| set >> **relation & 1 == 0 || set == 1 << **relation);
        let of_join = |(_, join): (_, &&'a Attachment)| {
            join.keys.iter().flat_map(|(own, other)| [own, other]).chain(&join.filter)
        };
        open_classes
            .flat_map(|class| spokesmen(class, set))
            .chain(open_conditions)
            .chain(open_joins.flat_map(of_join))
            .flat_map(Expr::column_refs)
            .collect()
    }
}

/// `node` with only the columns that `is_kept` picks.
pub(super) fn narrowed(node: Rc<Node>, is_kept: impl Fn(&Column) -> bool) -> Result<Rc<Node>> {
    let kept: Vec<_> = node.plan.schema().columns().into_iter().filter(is_kept).map(Expr::Column).collect();
    if kept.len() == node.plan.schema().fields().len() {
        return Ok(node);
    }
    let projection = Projection::try_new(kept, Arc::new(node.plan.clone()))?;
    Ok(Node::new(LogicalPlan::Projection(projection), node.rows, vec![node]))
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
