//! Taking adjacent joins apart into their inputs and their conditions.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, JoinType, NullEquality, Result, plan_err};
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Expr, Join, LogicalPlan, Projection};

use super::budget::ConditionBudget;
use super::fallible::may_fail;
use super::graph::MOST_RELATIONS;
use crate::source::lineage::Lineage;

/// Expressions here refer to the inputs' own columns, no two of which can be mistaken for each other.
#[derive(Default)]
pub(super) struct Region {
    pub inputs: Vec<LogicalPlan>,
    /// Equalities to hash on.
    pub keys: Vec<(Expr, Expr)>,
    pub attachments: Vec<Attachment>,
    /// The inputs on the two sides of each join as it was written, inner ones first.
    pub written: Vec<[Range<usize>; 2]>,
    /// The other conditions, in the order that the written plan applies them.
    pub conditions: Vec<Condition>,
    /// The topmost join's columns that are used: each one's place there, and where it comes from.
    pub outputs: Vec<(usize, Column)>,
    /// The inputs' columns, by bare name.
    names: HashMap<String, Vec<Column>>,
    budget: ConditionBudget,
    /// The joins that have been taken apart.
    joins: usize,
    /// Whether outer joins stay whole.
    keeps_outer_joins: bool,
}

/// An outer, semi or anti join. It gives the same result wherever it stands above the inputs that it reads.
pub(super) struct Attachment {
    /// `Left`, `LeftSemi` or `LeftAnti`.
    pub join_type: JoinType,
    /// Its right side.
    pub input: usize,
    /// The kept side's first.
    pub keys: Vec<(Expr, Expr)>,
    /// It cannot fail.
    pub filter: Option<Expr>,
}

#[derive(Clone)]
pub(super) struct Condition {
    pub expr: Expr,
    pub may_fail: bool,
    /// Whether the region's budget allows looking for what it implies.
    pub is_affordable: bool,
    /// The inputs that must be joined before it is applied, apart from those that it reads.
    pub waits_for: Range<usize>,
}

impl Region {
    /// `None` unless `plan` is a join whose inputs may change places. Only the `used`
    /// columns are kept, if they are given.
    pub fn of(plan: &LogicalPlan, used: Option<&HashSet<usize>>) -> Option<Self> {
        let LogicalPlan::Join(_) = plan else { return None };
        let taken_apart = |keeps_outer_joins: bool| {
            let mut region = Self { keeps_outer_joins, ..Self::default() };
            let outputs = region.add(plan).ok()?.into_iter().enumerate();
            region.outputs = outputs.filter(|(index, _)| used.is_none_or(|used| used.contains(index))).collect();
            (region.inputs.len() > 1).then_some(region)
        };
        let region = taken_apart(false)?;
        if region.has_key_of_attached_input() { taken_apart(true) } else { Some(region) }
    }

    pub fn is_attached(&self, input: usize) -> bool {
        self.attachments.iter().any(|attachment| attachment.input == input)
    }

    /// Such a key would have to be compared after the outer join has padded it with nulls.
    fn has_key_of_attached_input(&self) -> bool {
        let columns = || self.keys.iter().flat_map(|(left, right)| [left, right]).flat_map(Expr::column_refs);
        self.attachments
            .iter()
            .any(|attachment| columns().any(|column| self.inputs[attachment.input].schema().has_column(column)))
    }

    /// Returns the input column behind each of `plan`'s.
    fn add(&mut self, plan: &LogicalPlan) -> Result<Vec<Column>> {
        let is_movable = |join: &Join| {
            let is_outer = matches!(join.join_type, JoinType::Left | JoinType::Right);
            is_movable_inner(join) || (is_movable_attachment(join) && !(is_outer && self.keeps_outer_joins))
        };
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
            LogicalPlan::Join(join) => self.add_attachment(join),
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
        let left = self.add(&join.left)?;
        let (first_right, right) = (self.inputs.len(), self.add(&join.right)?);
        self.written.push([first_input..first_right, first_right..self.inputs.len()]);
        for (left_key, right_key) in &join.on {
            self.keys
                .push((rename(left_key, join.left.schema(), &left)?, rename(right_key, join.right.schema(), &right)?));
        }
        let columns = [left, right].concat();
        join.filter.iter().try_for_each(|filter| self.add_conditions(filter, &join.schema, &columns, first_input))?;
        Ok(columns)
    }

    fn add_attachment(&mut self, join: &Join) -> Result<Vec<Column>> {
        self.joins += 1;
        let (first_input, keeps_left) =
            (self.inputs.len(), matches!(join.join_type, JoinType::Left | JoinType::LeftSemi | JoinType::LeftAnti));
        let (kept, other) = if keeps_left { (&join.left, &join.right) } else { (&join.right, &join.left) };
        let kept_columns = self.add(kept)?;
        let (input, other_columns) = (self.inputs.len(), self.add_input(other)?);
        self.written.push([first_input..input, input..input + 1]);
        let key = |(left, right): &(Expr, Expr)| {
            let (own, others) = if keeps_left { (left, right) } else { (right, left) };
            Ok((rename(own, kept.schema(), &kept_columns)?, rename(others, other.schema(), &other_columns)?))
        };
        let keys = join.on.iter().map(key).collect::<Result<_>>()?;
        let both =
            if keeps_left { [&kept_columns[..], &other_columns] } else { [&other_columns[..], &kept_columns] }.concat();
        let filter =
            join.filter.as_ref().map(|filter| rename(filter, &join.left.schema().join(join.right.schema())?, &both));
        let join_type = if keeps_left { join.join_type } else { join.join_type.swap() };
        self.attachments.push(Attachment { join_type, input, keys, filter: filter.transpose()? });
        Ok(if join_type == JoinType::Left { both } else { kept_columns })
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
            let is_affordable = self.budget.admits(condition);
            self.conditions.push(Condition {
                expr: rename(condition, schema, columns)?,
                may_fail,
                is_affordable,
                waits_for,
            });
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

/// Elsewhere its condition would meet other rows, so it must not be able to fail. It needs a key too:
/// without one it may be a piecewise merge join, which on some rows never ends.
fn is_movable_attachment(join: &Join) -> bool {
    use JoinType::{Left, LeftAnti, LeftSemi, Right, RightAnti, RightSemi};
    let is_safe = |filter: &Expr| {
        Lineage::is_self_contained(filter)
            && join.left.schema().join(join.right.schema()).is_ok_and(|both| !may_fail(filter, &both))
    };
    matches!(join.join_type, Left | Right | LeftSemi | RightSemi | LeftAnti | RightAnti)
        && !(join.on.is_empty() || join.null_aware)
        && join.filter.iter().all(is_safe)
        && has_movable_keys(join)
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
