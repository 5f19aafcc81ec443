//! From a region to a plan: the best tree for its graph, and that tree's joins.

use std::collections::HashSet;
use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::{DFSchema, JoinConstraint, JoinType, NullEquality, Result, internal_datafusion_err};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, Filter, Join, LogicalPlan, Operator, Projection};
use rand::RngExt;

use super::enumerate::Search;
use super::estimate::Estimates;
use super::graph::Set;
use super::guards::{guarded, with_guards};
use super::implied::implied_for_join;
use super::keys::Class;
use super::node::Node;
use super::region::{Attachment, Region};
use super::relations::Relations;
use crate::choices::Choices;

struct Rebuild<'a> {
    relations: &'a Relations<'a>,
    search: Search<'a>,
    estimates: Estimates,
}

/// `inputs` are the region's, estimated, and `written` is the schema of its topmost join.
/// `is_worth_searching` is asked once the region's own statistics have been looked up.
pub(super) fn rebuild(
    region: &Region,
    inputs: Vec<Rc<Node>>,
    written: &DFSchema,
    estimates: Estimates,
    choices: &Choices,
    is_worth_searching: impl FnOnce() -> bool,
) -> Result<Rc<Node>> {
    let relations = Relations::new(region, inputs);
    let graph = relations.graph().with_random_seed(choices.draw(RngExt::random));
    let written_joins =
        Vec::from_iter(region.written.iter().map(|sides| sides.each_ref().map(|side| relations.set_of(side))));
    let search = Search::run(&graph, is_worth_searching()).or_written(&written_joins, choices);
    let all = relations.set_of(&(0..region.inputs.len()));
    as_written(Rebuild { relations: &relations, search, estimates }.plan(all)?, region, written)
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

impl Rebuild<'_> {
    fn plan(&self, set: Set) -> Result<Rc<Node>> {
        let best =
            self.search.get(set).ok_or_else(|| internal_datafusion_err!("the join order has no plan for a subset"))?;
        let (build, probe, Relations { nodes, classes, conditions, .. }) =
            (best.build, set & !best.build, self.relations);
        let is_due = |needs: Set| needs & !set == 0 && (build == 0 || (needs & build != 0 && needs & probe != 0));
        let due = |may_fail: bool| {
            let due =
                conditions.iter().filter(move |placed| is_due(placed.needs) && placed.condition.may_fail == may_fail);
            due.map(|placed| placed.condition.expr.clone())
        };
        if build == 0 {
            let relation = Rc::clone(&nodes[set.trailing_zeros() as usize]);
            return filtered(relation, guarded(conjunction(due(false)), due(true).collect()), best.rows);
        }
        // The attached side goes on the right. `JoinSelection` swaps it if that is the one to build.
        let sides = if self.attachment(build).is_some() { [probe, build] } else { [build, probe] };
        let inputs = vec![self.narrowed(sides[0])?, self.narrowed(sides[1])?];
        if let Some(Attachment { join_type, keys, filter, .. }) = self.attachment(sides[1]) {
            let above = guarded(conjunction(due(false)), due(true).collect());
            let rows = self.search.rows_before(set, |needs| above.is_some() && is_due(needs));
            let join = joined(inputs, keys.clone(), filter.clone(), *join_type, rows)?;
            return filtered(join.with_estimate(self.estimates), above, best.rows);
        }
        let [left, right] = [0, 1].map(|side| inputs[side].plan.schema());
        let later = conditions.iter().filter(|placed| placed.condition.is_affordable && placed.needs & !set != 0);
        let implied = later.filter_map(|placed| implied_for_join(&placed.condition.expr, left, right));
        let on: Vec<_> = classes.iter().flat_map(|class| equalities(class, sides[0], sides[1])).collect();
        let filter = guarded(conjunction(due(false).chain(implied)), due(true).collect())
            .map(|filter| if on.is_empty() { hide_uneven_inequality(filter, left) } else { filter });
        Ok(joined(inputs, on, filter, JoinType::Inner, best.rows)?.with_estimate(self.estimates))
    }

    /// The join that adds `side`, if that is the far side of an outer, semi or anti join.
    fn attachment(&self, side: Set) -> Option<&Attachment> {
        self.relations.attachments.get(&(side.trailing_zeros() as usize)).filter(|_| side.count_ones() == 1).copied()
    }

    /// The plan for `set`, without the columns that nothing above it uses.
    fn narrowed(&self, set: Set) -> Result<Rc<Node>> {
        let node = self.plan(set)?;
        if set.count_ones() == 1 {
            return Ok(node);
        }
        let Relations { classes, conditions, attachments, outputs, .. } = self.relations;
        let open_classes = classes.iter().filter(|class| class.keys().any(|relation| set >> relation & 1 == 0));
        let open_conditions =
            conditions.iter().filter(|placed| placed.needs & !set != 0).map(|placed| &placed.condition.expr);
        let open_joins = attachments.iter().filter(|(relation, _)| set >> **relation & 1 == 0).map(|(_, join)| join);
        let used: HashSet<_> = open_classes
            .flat_map(|class| spokesmen(class, set))
            .chain(open_conditions)
            .chain(open_joins.flat_map(|join| join.keys.iter().map(|key| &key.0).chain(&join.filter)))
            .flat_map(Expr::column_refs)
            .collect();
        let kept: Vec<_> = node
            .plan
            .schema()
            .columns()
            .into_iter()
            .filter(|column| used.contains(column) || outputs.contains(column))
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
