//! An aggregate in terms of the columns of the region beneath it, and where its rows may be merged.

use std::collections::HashSet;

use datafusion::arrow::datatypes::DataType;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, JoinType, ScalarValue};
use datafusion::logical_expr::utils::grouping_set_to_exprlist;
use datafusion::logical_expr::{Aggregate, BinaryExpr, Expr, ExprSchemable, GroupingSet, LogicalPlan, Operator};

use super::Ordered;
use super::measure::{Kind, Measure, Outcome, has_floats};
use crate::join_order::budget::ConditionBudget;
use crate::join_order::fallible::may_fail_in;
use crate::join_order::graph::{Set, members};
use crate::join_order::node::{Node, substituted};
use crate::join_order::rebuild::Rebuild;
use crate::source::lineage::Lineage;

pub(super) struct Grouping {
    /// As the aggregate has them, grouping sets included, but each key under an alias.
    pub groups: Vec<Expr>,
    /// Each key once.
    pub keys: Vec<Expr>,
    pub sets: usize,
    /// Those between the joins and the aggregate, in the order that they are applied.
    pub filters: Vec<Expr>,
    pub measures: Vec<Measure>,
    /// One for each of the aggregate's functions.
    pub outcomes: Vec<Outcome>,
    /// For each measure, whether it may be computed for rows that a join will drop, and from partial results.
    may_go_early: Vec<bool>,
    /// The region's columns.
    pub schema: DFSchema,
}

/// What a merge of some relations' rows does.
pub(super) struct Merge {
    pub keys: Vec<Column>,
    /// The numbers of the measures that it has partial results for.
    pub measures: Vec<usize>,
}

/// `exprs`, which are over `node`'s columns, and then the conditions on the way, over those of the
/// region beneath it.
fn inlined(mut node: &Node, mut exprs: Vec<Expr>) -> Option<(Vec<Expr>, &Node)> {
    loop {
        let input = node.inputs.first()?;
        let source = |column: &Column| {
            let index = node.plan.schema().maybe_index_of_column(column)?;
            match &node.plan {
                LogicalPlan::Projection(projection) => Some(projection.expr[index].clone().unalias()),
                _ => Some(Expr::Column(input.plan.schema().qualified_field(index).into())),
            }
        };
        match &node.plan {
            LogicalPlan::Filter(filter) => exprs.push(filter.predicate.clone()),
            LogicalPlan::Projection(_) | LogicalPlan::SubqueryAlias(_) => {
                exprs = exprs.iter().map(|expr| substituted(expr, source)).collect::<Option<_>>()?;
            }
            _ => return None,
        }
        let mut budget = ConditionBudget::default();
        if !exprs.iter().all(|expr| budget.admits(expr) && Lineage::is_self_contained(expr)) {
            return None;
        }
        if node.ordered.is_some() {
            return Some((exprs, node));
        }
        node = input;
    }
}

impl Grouping {
    /// `None` unless `input` only filters and computes over a region, nothing is volatile, and each of the
    /// aggregate's functions is one of those that [`Measure`] knows.
    pub fn of<'a>(aggregate: &Aggregate, input: &'a Node) -> Option<(Self, &'a Ordered)> {
        let written_keys = grouping_set_to_exprlist(&aggregate.group_expr).ok()?;
        let written = written_keys.iter().copied().chain(&aggregate.aggr_expr);
        let (mut exprs, region) = inlined(input, written.map(|expr| expr.clone().unalias_nested().data).collect())?;
        let schema = region.inputs[0].plan.schema().as_ref().clone();
        let mut filters = exprs.split_off(written_keys.len() + aggregate.aggr_expr.len());
        filters.reverse();
        let functions = exprs.split_off(written_keys.len());
        let keys = exprs;
        let named = |written: Expr| {
            let place = written_keys.iter().position(|other| **other == written).unwrap_or(0);
            Ok(Transformed::yes(keys[place].clone().alias(format!("__ndv_key_{place}"))))
        };
        let (groups, sets) = match &aggregate.group_expr[..] {
            [sets @ Expr::GroupingSet(_)] => (vec![sets.clone().map_children(named).ok()?.data], count_sets(sets)?),
            plain => (plain.iter().map(|key| Some(named(key.clone()).ok()?.data)).collect::<Option<_>>()?, 1),
        };
        let mut measures = Vec::new();
        let outcome = |function: Expr| match function {
            Expr::AggregateFunction(call) => Measure::split(call, !keys.is_empty(), &schema, &mut measures),
            _ => None,
        };
        let outcomes = functions.into_iter().map(outcome).collect::<Option<_>>()?;
        let may_go_early = |measure: &Measure| {
            measure.kind != Kind::Whole
                && !measure.exprs().any(|expr| may_fail_in(expr, &schema, |node| digits(node, &schema).is_none()))
        };
        let may_go_early = measures.iter().map(may_go_early).collect();
        let grouping = Self { groups, keys, sets, filters, measures, outcomes, may_go_early, schema };
        Some((grouping, region.ordered.as_ref()?))
    }

    /// The columns that are read above the joins, by all but the measures that are `done`.
    pub fn columns(&self, done: &[usize]) -> HashSet<&Column> {
        let measures = self.measures.iter().enumerate().filter(|(number, _)| !done.contains(number));
        let exprs = self.keys.iter().chain(&self.filters).chain(measures.flat_map(|(_, measure)| measure.exprs()));
        exprs.flat_map(Expr::column_refs).collect()
    }

    /// `None` if the rows of `set` may not be merged.
    pub fn merge(&self, set: Set, joins: &Rebuild) -> Option<Merge> {
        let schemas: Vec<_> = members(set).map(|relation| joins.relations.nodes[relation].plan.schema()).collect();
        let is_within = |column: &Column| schemas.iter().any(|schema| schema.has_column(column));
        // The rows that an outer join pads are not here, so a measure must be one that leaves them out.
        let is_padded = joins.attachment(set).is_some_and(|join| join.join_type == JoinType::Left);
        let is_partial = |&number: &usize| {
            let measure = &self.measures[number];
            let columns = measure.columns();
            (self.may_go_early[number] && !columns.is_empty() && columns.into_iter().all(is_within))
                && (!is_padded || measure.arguments().iter().any(is_null_when_padded))
        };
        let measures: Vec<_> = (0..self.measures.len()).filter(is_partial).collect();
        let (for_joins, for_aggregate) = (joins.used_above(set), self.columns(&measures));
        let mut keys = Vec::new();
        for (table, field) in schemas.iter().flat_map(|schema| schema.iter()) {
            let column = Column::from((table, field));
            if for_joins.contains(&column) || for_aggregate.contains(&column) {
                keys.push(can_be_key(field.data_type()).then_some(column)?);
            }
        }
        // Without keys, an aggregate makes a row of none.
        (!keys.is_empty()).then_some(Merge { keys, measures })
    }
}

fn count_sets(sets: &Expr) -> Option<usize> {
    Some(match sets {
        Expr::GroupingSet(GroupingSet::Rollup(keys)) => keys.len() + 1,
        Expr::GroupingSet(GroupingSet::Cube(keys)) => 1 << keys.len().min(16),
        Expr::GroupingSet(GroupingSet::GroupingSets(sets)) => sets.len(),
        _ => return None,
    })
}

/// Whether values that fall in one group are the same in every way. The zeros of floats are not, and the
/// groups of a dictionary may outnumber its keys.
fn can_be_key(data_type: &DataType) -> bool {
    let has_few_keys = matches!(data_type, DataType::Dictionary(key, _) if key.primitive_width() < Some(4));
    !has_floats(data_type) && !has_few_keys && !data_type.is_null()
}

/// Whether `expr` is null where all of its columns are.
#[recursive::recursive]
fn is_null_when_padded(expr: &Expr) -> bool {
    use Operator::{Divide, Eq, Gt, GtEq, Lt, LtEq, Minus, Modulo, Multiply, NotEq, Plus};
    match expr {
        Expr::Column(_) => true,
        Expr::Cast(cast) => is_null_when_padded(&cast.expr),
        Expr::Not(operand) | Expr::Negative(operand) => is_null_when_padded(operand),
        Expr::BinaryExpr(BinaryExpr {
            left,
            op: Plus | Minus | Multiply | Divide | Modulo | Eq | NotEq | Lt | LtEq | Gt | GtEq,
            right,
        }) => is_null_when_padded(left) || is_null_when_padded(right),
        _ => false,
    }
}

/// For arithmetic on decimals that cannot overflow, such as `price * (1 - discount)`: the most digits
/// that its value has before the point.
#[recursive::recursive]
fn digits(expr: &Expr, schema: &DFSchema) -> Option<i32> {
    const MAX_DIGITS: i32 = 38;
    let DataType::Decimal128(precision, scale) = expr.get_type(schema).ok()? else { return None };
    let declared = i32::from(precision) - i32::from(scale);
    let whole = match expr {
        Expr::Column(_) => declared,
        Expr::Literal(ScalarValue::Decimal128(value, ..), _) => {
            value.and_then(|value| value.unsigned_abs().checked_ilog10()).map_or(0, |log| log as i32 + 1)
                - i32::from(scale)
        }
        Expr::Cast(cast) if !may_fail_in(expr, schema, |node| node == expr) => {
            digits(&cast.expr, schema).unwrap_or(declared)
        }
        Expr::BinaryExpr(BinaryExpr { left, op, right }) => match (op, digits(left, schema)?, digits(right, schema)?) {
            (Operator::Plus | Operator::Minus, left, right) => left.max(right) + 1,
            (Operator::Multiply, left, right) => left + right,
            _ => return None,
        },
        _ => return None,
    };
    (scale >= 0 && whole.max(0) + i32::from(scale) <= MAX_DIGITS).then_some(whole.max(0))
}
