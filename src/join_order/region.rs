//! Taking adjacent inner and semi joins apart into their inputs and their conditions.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, JoinType, NullEquality, Result, plan_err};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection};

use super::fallible::may_fail;
use super::graph::MOST_RELATIONS;
use crate::source::lineage::Lineage;

/// Expressions here refer to the inputs' own columns, no two of which can be mistaken for each other.
#[derive(Default)]
pub(super) struct Region {
    pub inputs: Vec<LogicalPlan>,
    /// Equalities to hash on.
    pub keys: Vec<(Expr, Expr)>,
    /// For each semi join, its pairs of a key of the one input that it filters and a key of the one
    /// that it searches. It gives the same result wherever above the former it stands.
    pub semi_joins: Vec<Vec<(Expr, Expr)>>,
    /// The other conditions, in the order that the written plan applies them.
    pub conditions: Vec<Condition>,
    /// The topmost join's columns that are used: each one's place there, and where it comes from.
    pub outputs: Vec<(usize, Column)>,
    /// The inputs' columns, by bare name.
    names: HashMap<String, Vec<Column>>,
    /// The joins that have been taken apart.
    joins: usize,
}

#[derive(Clone)]
pub(super) struct Condition {
    pub expr: Expr,
    pub may_fail: bool,
    /// The inputs that must be joined before it is applied, apart from those that it reads.
    pub waits_for: Range<usize>,
}

impl Region {
    /// `None` unless `plan` is a join whose inputs may change places. Only the `used`
    /// columns are kept, if they are given.
    pub fn of(plan: &LogicalPlan, used: Option<&HashSet<usize>>) -> Option<Self> {
        let LogicalPlan::Join(_) = plan else { return None };
        let mut region = Self::default();
        let outputs = region.add(plan).ok()?.into_iter().enumerate();
        region.outputs = outputs.filter(|(index, _)| used.is_none_or(|used| used.contains(index))).collect();
        (region.inputs.len() > 1).then_some(region)
    }

    /// Returns the input column behind each of `plan`'s.
    fn add(&mut self, plan: &LogicalPlan) -> Result<Vec<Column>> {
        let is_movable = |join: &Join| is_movable_inner(join) || is_movable_semi(join);
        if self.joins + 1 < MOST_RELATIONS && join_beneath(plan).is_some_and(is_movable) {
            self.take_apart(plan)
        } else {
            self.add_input(plan)
        }
    }

    #[recursive::recursive]
    fn take_apart(&mut self, plan: &LogicalPlan) -> Result<Vec<Column>> {
        let first_input = self.inputs.len();
        match plan {
            LogicalPlan::Join(join) if join.join_type == JoinType::Inner => self.add_inner_join(join),
            LogicalPlan::Join(join) => self.add_semi_join(join),
            LogicalPlan::Filter(filter) => {
                let columns = self.take_apart(&filter.input)?;
                self.add_conditions(&filter.predicate, plan.schema(), &columns, first_input)?;
                Ok(columns)
            }
            LogicalPlan::Projection(Projection { expr, input, .. }) => {
                let columns = self.take_apart(input)?;
                let source = |column: &Column| Ok(columns[input.schema().index_of_column(column)?].clone());
                expr.iter().filter_map(picked).map(source).collect()
            }
            LogicalPlan::SubqueryAlias(alias) => self.take_apart(&alias.input),
            _ => self.add_input(plan),
        }
    }

    /// Inside an alias or a semi join, a table may have the name of one outside. So a column that a
    /// look-up could take for another input's is renamed: `emp.name` matches `old.emp.name` too.
    fn add_input(&mut self, plan: &LogicalPlan) -> Result<Vec<Column>> {
        let (schema, mut exprs, mut columns) = (plan.schema(), Vec::new(), Vec::new());
        for (index, written) in schema.columns().into_iter().enumerate() {
            if schema.maybe_index_of_column(&written) != Some(index) {
                return plan_err!("{written} is ambiguous");
            }
            let is_confusable = |other: &Column| match (&other.relation, &written.relation) {
                (Some(other), Some(own)) => other.resolved_eq(own),
                _ => true,
            };
            let mut column = written.clone();
            if self.names.get(&written.name).is_some_and(|others| others.iter().any(is_confusable)) {
                column = Column::new_unqualified(format!("{}_{}", written.name, self.inputs.len()));
                while self.names.contains_key(&column.name) || schema.has_column_with_unqualified_name(&column.name) {
                    column.name.push('_');
                }
            }
            exprs.push(if column == written {
                Expr::Column(written)
            } else {
                Expr::Column(written).alias(&column.name)
            });
            self.names.entry(column.name.clone()).or_default().push(column.clone());
            columns.push(column);
        }
        self.inputs.push(match exprs.iter().all(|expr| expr.try_as_col().is_some()) {
            true => plan.clone(),
            false => LogicalPlan::Projection(Projection::try_new(exprs, Arc::new(plan.clone()))?),
        });
        Ok(columns)
    }

    fn add_inner_join(&mut self, join: &Join) -> Result<Vec<Column>> {
        let first_input = self.inputs.len();
        self.joins += 1;
        let (left, right) = (self.add(&join.left)?, self.add(&join.right)?);
        for (left_key, right_key) in &join.on {
            self.keys
                .push((rename(left_key, join.left.schema(), &left)?, rename(right_key, join.right.schema(), &right)?));
        }
        let columns = [left, right].concat();
        join.filter.iter().try_for_each(|filter| self.add_conditions(filter, &join.schema, &columns, first_input))?;
        Ok(columns)
    }

    fn add_semi_join(&mut self, join: &Join) -> Result<Vec<Column>> {
        self.joins += 1;
        let SemiJoin { kept, searched, keys } = SemiJoin::of(join);
        let (kept_columns, searched_columns) = (self.add(kept)?, self.add_input(searched)?);
        let key = |(own, other): (&Expr, &Expr)| {
            Ok((rename(own, kept.schema(), &kept_columns)?, rename(other, searched.schema(), &searched_columns)?))
        };
        self.semi_joins.push(keys.into_iter().map(key).collect::<Result<_>>()?);
        Ok(kept_columns)
    }

    fn add_conditions(
        &mut self,
        predicate: &Expr,
        schema: &DFSchema,
        columns: &[Column],
        first_input: usize,
    ) -> Result<()> {
        for condition in split_conjunction(predicate) {
            let may_fail = may_fail(condition, schema);
            let waits_for =
                if may_fail || !condition.any_column_refs() { first_input..self.inputs.len() } else { 0..0 };
            self.conditions.push(Condition { expr: rename(condition, schema, columns)?, may_fail, waits_for });
        }
        Ok(())
    }
}

/// The join that `plan` is, or whose columns it only filters, picks or renames.
fn join_beneath(mut plan: &LogicalPlan) -> Option<&Join> {
    loop {
        plan = match plan {
            LogicalPlan::Join(join) => return Some(join),
            LogicalPlan::Filter(filter) if Lineage::is_self_contained(&filter.predicate) => &filter.input,
            LogicalPlan::Projection(projection) if projection.expr.iter().all(|expr| picked(expr).is_some()) => {
                &projection.input
            }
            LogicalPlan::SubqueryAlias(alias) => &alias.input,
            _ => return None,
        }
    }
}

fn is_movable_inner(join: &Join) -> bool {
    // DataFusion computes parts of a nested loop's condition once for each row of a side, which it
    // could no longer do behind the guard that a moved condition gets.
    let is_movable =
        |filter: &Expr| Lineage::is_self_contained(filter) && !(join.on.is_empty() && may_fail(filter, &join.schema));
    join.join_type == JoinType::Inner && join.filter.iter().all(is_movable) && has_movable_keys(join)
}

/// Whether `join` is a semi join on equal keys and nothing else, which are all of one input.
fn is_movable_semi(join: &Join) -> bool {
    if !matches!(join.join_type, JoinType::LeftSemi | JoinType::RightSemi)
        || (join.filter.is_some() || join.on.is_empty() || join.null_aware)
        || !has_movable_keys(join)
    {
        return false;
    }
    let SemiJoin { kept, keys, .. } = SemiJoin::of(join);
    let columns = keys.iter().flat_map(|(own, _)| own.column_refs());
    let places = columns.map(|column| kept.schema().maybe_index_of_column(column)).collect::<Option<Vec<_>>>();
    places.is_some_and(|places| come_from_one_input(kept, places))
}

struct SemiJoin<'a> {
    kept: &'a LogicalPlan,
    searched: &'a LogicalPlan,
    /// The kept side's first.
    keys: Vec<(&'a Expr, &'a Expr)>,
}

impl<'a> SemiJoin<'a> {
    fn of(join: &'a Join) -> Self {
        let keys = join.on.iter();
        match join.join_type {
            JoinType::LeftSemi => Self {
                kept: &join.left,
                searched: &join.right,
                keys: keys.map(|(left, right)| (left, right)).collect(),
            },
            _ => Self {
                kept: &join.right,
                searched: &join.left,
                keys: keys.map(|(left, right)| (right, left)).collect(),
            },
        }
    }
}

/// Whether no join that could be taken apart has `plan`'s columns at `places` on both of its sides.
fn come_from_one_input(mut plan: &LogicalPlan, mut places: Vec<usize>) -> bool {
    loop {
        plan = match plan {
            LogicalPlan::Filter(filter) => &filter.input,
            LogicalPlan::SubqueryAlias(alias) => &alias.input,
            LogicalPlan::Projection(Projection { expr, input, .. }) => {
                let source = |&place: &usize| input.schema().maybe_index_of_column(picked(&expr[place])?);
                let Some(sources) = places.iter().map(source).collect() else { return true };
                places = sources;
                input
            }
            LogicalPlan::Join(join) if matches!(join.join_type, JoinType::LeftSemi | JoinType::RightSemi) => {
                SemiJoin::of(join).kept
            }
            LogicalPlan::Join(join) if join.join_type == JoinType::Inner => {
                let left_columns = join.left.schema().fields().len();
                if places.iter().all(|&place| place < left_columns) {
                    &join.left
                } else if places.iter().all(|&place| place >= left_columns) {
                    places.iter_mut().for_each(|place| *place -= left_columns);
                    &join.right
                } else {
                    return false;
                }
            }
            _ => return true,
        }
    }
}

fn has_movable_keys(join: &Join) -> bool {
    // A key of a side that is one input is computed for all of that input's rows as written.
    let is_movable_key = |key: &Expr, side: &LogicalPlan| {
        key.try_as_col().is_some()
            || (Lineage::is_self_contained(key)
                && key.any_column_refs()
                && (join_beneath(side).is_none() || (key.column_refs().len() == 1 && !may_fail(key, side.schema()))))
    };
    (join.null_equality == NullEquality::NullEqualsNothing || join.on.is_empty())
        && join.on.iter().all(|(left, right)| is_movable_key(left, &join.left) && is_movable_key(right, &join.right))
}

/// The column that `expr` is, under whatever name.
fn picked(expr: &Expr) -> Option<&Column> {
    match expr {
        Expr::Alias(alias) if alias.metadata.is_none() => picked(&alias.expr),
        other => other.try_as_col(),
    }
}

/// Replaces each of `schema`'s columns in `expr` by the one at its place in `columns`.
fn rename(expr: &Expr, schema: &DFSchema, columns: &[Column]) -> Result<Expr> {
    let replace = |node: Expr| match node {
        Expr::Column(column) => Ok(Transformed::yes(Expr::Column(columns[schema.index_of_column(&column)?].clone()))),
        other => Ok(Transformed::no(other)),
    };
    expr.clone().transform_up(replace).data()
}
