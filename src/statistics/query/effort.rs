//! Spending on statistics in proportion to what they can gain.
//!
//! Costs are in the join planner's unit: probing a hash table with one row. They come from sizes and
//! never from a clock, so a statement gets the same plan under `EXPLAIN`, and on a busy machine.

/// How closely a table is looked at.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Effort {
    /// Footers and declared constraints. No row is read.
    Footers,
    /// One small sample for all questions.
    Glance,
    /// All of a table of up to `ndv.sample_rows`, and of a larger one as much as each question needs.
    Thorough,
}

/// What the best plan so far says of a statement.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Stakes {
    /// Of its joins, and the scans beneath them.
    pub cost: f64,
    /// What rival orders would save if its estimates were too low by their doubt.
    pub regret: f64,
}

/// What any statement may spend, and the shares of its cost and its regret that it may add.
const ALLOWANCE: f64 = 100_000.0;
const SHARE_OF_COST: f64 = 0.015;
const SHARE_OF_REGRET: f64 = 0.01;
/// Doubts multiply over many joins, and more rows remove only some of them.
const MAX_REGRET_OVER_COST: f64 = 2.0;
/// The share of a statement's cost that is taken to be lost for want of thorough statistics.
const RENT: f64 = 0.2;
/// Even a table that has earned them does not make a statement pay more times its own cost.
const MAX_TIMES_THE_COST: f64 = 50.0;

impl Stakes {
    pub(super) fn rent(self) -> f64 {
        RENT * self.cost
    }
}

/// What answering all of a statement's questions about one table would cost.
#[derive(Debug, Clone, Copy)]
pub(super) struct Offer {
    pub glance: f64,
    pub thorough: f64,
    /// What earlier statements have paid. It is infinite for a table that was analysed.
    pub rent: f64,
    /// Whether a plan that is made without a glance could be far worse than the written one.
    pub is_urgent: bool,
    /// Whether such a glance has yet to be taken.
    pub is_awaited: bool,
}

/// The effort for each of `offers`. It does not depend on what has been spent, so the statement that
/// follows its own `EXPLAIN` buys nothing more.
pub(super) fn choose(offers: &[Offer], stakes: Stakes) -> Vec<Effort> {
    // Stakes that rest on guesses say that a glance is needed, and not that more is.
    let Stakes { cost, regret } = if offers.iter().any(|offer| offer.is_awaited) { Stakes::default() } else { stakes };
    let mut budget = ALLOWANCE + SHARE_OF_COST * cost + SHARE_OF_REGRET * regret.min(MAX_REGRET_OVER_COST * cost);
    let mut efforts = vec![Effort::Footers; offers.len()];
    let mut options = Vec::new();
    for (table, offer) in offers.iter().enumerate() {
        if offer.thorough <= offer.rent.min(ALLOWANCE + MAX_TIMES_THE_COST * stakes.cost) {
            efforts[table] = Effort::Thorough;
            continue;
        }
        if offer.is_urgent {
            efforts[table] = Effort::Glance;
            budget -= offer.glance;
        }
        options.extend([(offer.glance, Effort::Glance, table), (offer.thorough, Effort::Thorough, table)]);
    }
    options.sort_by(|a, b| a.0.total_cmp(&b.0));
    for (price, effort, table) in options {
        let more = price - if efforts[table] == Effort::Glance { offers[table].glance } else { 0.0 };
        if effort > efforts[table] && more <= budget {
            efforts[table] = effort;
            budget -= more;
        }
    }
    efforts
}

#[cfg(test)]
mod tests {
    use super::Effort::{Footers, Glance, Thorough};
    use super::*;

    #[test]
    fn effort_follows_urgency_cost_regret_and_rent() {
        let large = Offer { glance: 2e5, thorough: 1e7, rent: 0.0, is_urgent: false, is_awaited: false };
        let small = Offer { glance: 1e4, thorough: 2e4, ..large };
        let efforts = |offer: Offer, cost: f64, regret: f64| choose(&[small, offer], Stakes { cost, regret });
        assert_eq!(efforts(large, 1e5, 0.0), [Thorough, Footers]);
        assert_eq!(efforts(Offer { is_urgent: true, ..large }, 1e5, 0.0), [Footers, Glance]);
        assert_eq!(efforts(large, 2e7, 0.0), [Thorough, Glance]);
        assert_eq!(efforts(large, 1e9, 0.0), [Thorough, Thorough]);
        assert_eq!(efforts(large, 4e8, 1e9)[1], Thorough);
        assert_eq!(efforts(Offer { is_urgent: true, is_awaited: true, ..large }, 4e8, 1e9)[1], Glance);
        assert_eq!(efforts(Offer { rent: 1e7, ..large }, 2e7, 0.0)[1], Thorough);
        assert_eq!(efforts(Offer { rent: f64::INFINITY, ..large }, 1e5, 0.0)[1], Footers);
    }
}
