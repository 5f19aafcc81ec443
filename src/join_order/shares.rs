//! What an outer, semi or anti join makes of the rows that it keeps.

use std::rc::Rc;

use datafusion::common::JoinType;
use datafusion::logical_expr::{Expr, Operator};

use super::budget::ConditionBudget;
use super::fallible::may_fail;
use super::graph::{Graph, Set, members};
use super::keys::{Class, keys};
use super::node::Node;
use super::pairs;

/// A guess for conditions that cannot be tried on sampled rows. Many of them seldom leave next to nothing.
pub(super) fn guessed_selectivity(conditions: &[&Expr]) -> f64 {
    conditions.iter().map(|condition| guess(condition)).product::<f64>().max(1e-3)
}

fn guess(condition: &Expr) -> f64 {
    match condition {
        Expr::BinaryExpr(binary) if binary.op == Operator::NotEq => 0.9,
        Expr::BinaryExpr(binary) if binary.op == Operator::Eq => 0.1,
        // What an OR implies for each table has been applied to that table.
        Expr::BinaryExpr(binary) if binary.op == Operator::Or => 0.5,
        Expr::IsNotNull(_) => 0.9,
        _ => 1.0 / 3.0,
    }
}

/// The selectivity of `conditions`, which all read the relations in `read`, and whether it is a guess.
pub(super) fn selectivity(conditions: &[&Expr], read: Set, classes: &[Class], relations: &[Rc<Node>]) -> (f64, bool) {
    let tried = || {
        let [a, b] = Vec::from_iter(members(read))[..] else { return None };
        let both = relations[a].plan.schema().join(relations[b].plan.schema()).ok()?;
        let keys = Vec::from_iter(classes.iter().filter_map(|class| Some([&class.get(&a)?[0], &class.get(&b)?[0]])));
        let mut budget = ConditionBudget::default();
        let is_safe = conditions.iter().all(|condition| budget.admits(condition))
            && !conditions.iter().any(|condition| may_fail(condition, &both));
        is_safe.then(|| pairs::selectivity([&relations[a], &relations[b]], &keys, conditions))?
    };
    tried().map_or_else(|| (guessed_selectivity(conditions), true), |share| (share, false))
}

/// For each kept row, on average.
#[derive(Debug, Clone, Copy)]
pub(super) struct Matches {
    /// The rows that it matches.
    pub rows: f64,
    /// The chance that it matches any.
    pub any: f64,
}

impl Matches {
    /// Of the relation `other`, which `classes` and a condition of this `selectivity` tie to the rest.
    pub fn of(other: usize, classes: &[Class], selectivity: f64, relations: &[Rc<Node>]) -> Self {
        let all = classes.iter().flat_map(Class::keys).fold(1 << other, |set: Set, relation| set | 1 << relation);
        let rows = Vec::from_iter(relations.iter().map(|node| node.rows.unwrap_or(1.0)));
        let kept: f64 = members(all & !(1 << other)).map(|relation| rows[relation]).product();
        let per_kept_row =
            |as_set: Set| Graph::new(rows.clone(), keys(classes, relations, as_set), Vec::new()).rows(all) / kept;
        let other_keys = Vec::from_iter(classes.iter().filter_map(|class| Some(&class.get(&other)?[0])));
        let (with_equal_keys, distinct_share) =
            (per_kept_row(0), relations[other].distinct_share(&other_keys).unwrap_or(1.0));
        let has_equal_key = (per_kept_row(1 << other) * distinct_share).min(with_equal_keys).clamp(1e-12, 1.0);
        // Each of a row's partners gets its own chance to pass the condition.
        let passes = 1.0 - (1.0 - selectivity.min(1.0)).powf((with_equal_keys / has_equal_key).max(1.0));
        Self { rows: with_equal_keys * selectivity, any: has_equal_key * passes }
    }

    /// The rows that a join of this type, with the kept rows on its left, makes of each.
    pub fn factor(self, join_type: JoinType) -> f64 {
        match join_type {
            JoinType::Inner => self.rows,
            JoinType::LeftSemi => self.any,
            // Estimates are too rough to promise that an anti join leaves next to nothing.
            JoinType::LeftAnti => (1.0 - self.any).max(0.05),
            JoinType::LeftMark => 1.0,
            _ => self.rows + 1.0 - self.any,
        }
    }
}
