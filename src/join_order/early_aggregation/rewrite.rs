//! Planning the joins with their merges, and the aggregate that finishes the measures.

use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::{Column, DFSchemaRef, JoinType, Result, internal_datafusion_err};
use datafusion::logical_expr::{Aggregate, Expr, Filter, LogicalPlan, Projection, lit, when};

use super::choose::Merged;
use super::grouping::{Grouping, Merge};
use super::measure::Measure;
use crate::join_order::graph::Set;
use crate::join_order::guards::with_guards;
use crate::join_order::node::Node;
use crate::join_order::rebuild::{Rebuild, narrowed};
use crate::join_order::tree::Tree;
use crate::join_order::widths::Stated;

/// The columns that one merge has left in a plan's rows.
struct Part {
    /// How many rows it stands for. `None` if no measure cares.
    weight: Option<Expr>,
    /// By measure. Each is the result for all of those rows, and so takes the weights of the other parts only.
    partials: Vec<(usize, Column)>,
}

/// `None` if the plan would not have the aggregate's `schema`.
pub(super) fn plan(
    grouping: &Grouping,
    joins: &Rebuild,
    merged: &Merged,
    schema: &DFSchemaRef,
    rows: Option<f64>,
) -> Result<Option<Rc<Node>>> {
    let rewrite = Rewrite { grouping, joins, merged };
    let (mut node, parts) = rewrite.visit(&merged.tree)?;
    for filter in &grouping.filters {
        let plan = LogicalPlan::Filter(Filter::try_new(filter.clone(), Arc::new(node.plan.clone()))?);
        node = Node::new(with_guards(plan)?, node.rows, vec![node]);
    }
    let columns: Vec<_> =
        (0..grouping.measures.len()).map(|number| Column::from_name(format!("__ndv_result_{number}"))).collect();
    let results =
        columns.iter().enumerate().map(|(number, column)| Ok(rewrite.measure(number, &parts)?.alias(&column.name)));
    let node = aggregated(node, grouping.groups.clone(), results.collect::<Result<_>>()?, rows)?;

    let finished = node.plan.schema();
    let keys =
        finished.columns().into_iter().take(finished.fields().len() - columns.len()).map(|key| Ok(Expr::Column(key)));
    let outcomes = grouping.outcomes.iter().map(|outcome| outcome.expr(&columns, finished));
    let named = |(expr, written): (Result<Expr>, Column)| Ok(expr?.alias_qualified(written.relation, written.name));
    let exprs = keys.chain(outcomes).zip(schema.columns()).map(named).collect::<Result<_>>()?;
    let mut projection = Projection::try_new(exprs, Arc::new(node.plan.clone()))?;
    if projection.schema.fields() != schema.fields() {
        return Ok(None);
    }
    projection.schema = Arc::clone(schema);
    Ok(Some(Node::new(LogicalPlan::Projection(projection), rows, vec![node])))
}

fn aggregated(input: Rc<Node>, keys: Vec<Expr>, functions: Vec<Expr>, rows: Option<f64>) -> Result<Rc<Node>> {
    let aggregate = Aggregate::try_new(Arc::new(input.plan.clone()), keys, functions)?;
    Ok(Node::new(with_guards(LogicalPlan::Aggregate(aggregate))?, rows, vec![input]))
}

fn product<'a>(parts: impl IntoIterator<Item = &'a Part>) -> Option<Expr> {
    parts.into_iter().filter_map(|part| part.weight.clone()).reduce(|a, b| a * b)
}

struct Rewrite<'a> {
    grouping: &'a Grouping,
    joins: &'a Rebuild<'a>,
    merged: &'a Merged,
}

impl Rewrite<'_> {
    fn visit(&self, tree: &Tree) -> Result<(Rc<Node>, Vec<Part>)> {
        let (node, parts) = match tree.sides.as_deref() {
            None => (self.joins.relation(tree)?, Vec::new()),
            Some([build, probe]) => {
                let (build, probe) = (self.side(build)?, self.side(probe)?);
                (self.joins.join(tree, [build.0, probe.0])?, build.1.into_iter().chain(probe.1).collect())
            }
        };
        match self.merged.merges.get(&tree.set) {
            Some(&rows) => self.merge(tree.set, node, &parts, rows),
            None => Ok((node, parts)),
        }
    }

    /// One side of a join, with only the columns that are needed above.
    fn side(&self, tree: &Tree) -> Result<(Rc<Node>, Vec<Part>)> {
        let (node, mut parts) = self.visit(tree)?;
        match self.joins.attachment(tree.set).map(|join| join.join_type) {
            // A row without a partner stands for itself.
            Some(JoinType::Left) => {
                for weight in parts.iter_mut().filter_map(|part| part.weight.as_mut()) {
                    *weight = when(weight.clone().is_not_null(), weight.clone()).otherwise(lit(1_i64))?;
                }
            }
            Some(_) => parts.clear(),
            None => {}
        }
        let partials = || parts.iter().flat_map(|part| &part.partials);
        let mut needed = self.grouping.columns(&partials().map(|partial| partial.0).collect::<Vec<_>>());
        needed.extend(self.joins.used_above(tree.set));
        needed.extend(partials().map(|partial| &partial.1));
        needed.extend(parts.iter().flat_map(|part| &part.weight).flat_map(Expr::column_refs));
        let node = narrowed(node, |column| tree.sides.is_none() || needed.contains(column))?;
        Ok((node, parts))
    }

    fn merge(&self, set: Set, input: Rc<Node>, parts: &[Part], rows: f64) -> Result<(Rc<Node>, Vec<Part>)> {
        let allowed = self.grouping.merge(set, self.joins);
        let Merge { keys, measures } = allowed.ok_or_else(|| internal_datafusion_err!("a merge is not allowed"))?;
        let column = |name: &str| Column::from_name(format!("__ndv_{name}_{set:x}"));
        let mut functions = Vec::new();
        let mut part = Part { weight: None, partials: Vec::new() };
        let is_searched = self.joins.attachment(set).is_some_and(|join| join.join_type != JoinType::Left);
        let mut others = self.grouping.measures.iter().enumerate().filter(|(number, _)| !measures.contains(number));
        if !is_searched && others.any(|(_, measure)| measure.is_weighted()) {
            functions.push(Measure::of_rows().of_values(product(parts))?.alias(column("weight").name));
            part.weight = Some(Expr::Column(column("weight")));
        }
        for number in measures {
            let partial = column(&format!("partial_{number}"));
            functions.push(self.measure(number, parts)?.alias(&partial.name));
            part.partials.push((number, partial));
        }
        let node = aggregated(input, keys.into_iter().map(Expr::Column).collect(), functions, Some(rows))?;
        let stated = Stated { estimates: self.joins.estimates, shown_rows: None, streamed: None };
        Ok((node.with_merge_estimate(stated), vec![part]))
    }

    /// The function that computes measure `number` over rows that have `parts`.
    fn measure(&self, number: usize, parts: &[Part]) -> Result<Expr> {
        let partial_in =
            |part: &Part| part.partials.iter().find(|partial| partial.0 == number).map(|partial| partial.1.clone());
        let weight = product(parts.iter().filter(|part| partial_in(part).is_none()));
        match parts.iter().find_map(partial_in) {
            Some(partial) => self.grouping.measures[number].of_partials(Expr::Column(partial), weight),
            None => self.grouping.measures[number].of_values(weight),
        }
    }
}
