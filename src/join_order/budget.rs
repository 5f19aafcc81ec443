//! Keeping the work on a statement's conditions bounded, however long they are.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::logical_expr::Expr;

use crate::source::lineage::Lineage;

/// The operators and operands of the conditions that are tried on one sample, or taken apart for one region.
const MAX_CONDITION_NODES: usize = 2000;

/// What is left of [`MAX_CONDITION_NODES`].
pub(super) struct ConditionBudget(usize);

impl Default for ConditionBudget {
    fn default() -> Self {
        Self(MAX_CONDITION_NODES)
    }
}

impl ConditionBudget {
    /// Whether `condition` fits what is left, which it then uses up. A list of constants is looked up
    /// in one step, and counts as one.
    pub fn admits(&mut self, condition: &Expr) -> bool {
        let mut nodes = 0;
        let counted = condition.apply(|node| {
            nodes += 1;
            Ok(match node {
                _ if nodes > self.0 => TreeNodeRecursion::Stop,
                Expr::InList(list) if list.list.iter().all(|item| item.as_literal().is_some()) => {
                    TreeNodeRecursion::Jump
                }
                _ => TreeNodeRecursion::Continue,
            })
        });
        let fits = counted.is_ok() && nodes <= self.0;
        if fits {
            self.0 -= nodes;
        }
        fits
    }
}

/// The conditions that can be tried on sampled rows, and the others.
pub(super) fn split_triable<'a>(conditions: impl IntoIterator<Item = &'a Expr>) -> (Vec<&'a Expr>, Vec<&'a Expr>) {
    let mut budget = ConditionBudget::default();
    conditions.into_iter().partition(|condition| Lineage::is_self_contained(condition) && budget.admits(condition))
}
