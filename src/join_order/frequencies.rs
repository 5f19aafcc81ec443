//! The selectivity of a class of equal keys, from how often each value occurs in each member.
//!
//! With `p_i(v)` the share of member `i`'s rows whose key is `v`, it is `Σ_v Π_i p_i(v)`. That is
//! known for a member that was read whole, and for the heavy values of one that was sampled. Its
//! other values are taken as equally frequent, by its learned NDV, and then scaled by how many of its
//! sampled rows match, where enough should have for that to tell. The sum runs over a weighted
//! sample of the values that favours frequent ones (Chen and Yi, 2017).

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use crate::profile::{KeyFrequencies, MOST_REPRESENTATIVES, Occurrences, lot};

/// A set of a class's members, a bit for each.
pub(super) type Members = u128;

#[derive(Debug, Clone)]
pub(super) struct Observed {
    pub frequencies: Arc<KeyFrequencies>,
    /// The same for members that were counted in the same sampled rows.
    pub sample: u64,
    /// The values that its rows are drawn from.
    pub ndv: f64,
    /// The share of its rows that lie within the other members' range.
    pub in_range: f64,
    /// Set if each of its values counts once, as for a semi join: how many it is taken to have.
    pub as_set: Option<f64>,
}

impl Observed {
    fn share(&self, seen: Occurrences) -> f64 {
        self.as_set.map_or(f64::from(seen.rows) / self.frequencies.rows, |values| f64::from(seen.rows.min(1)) / values)
    }

    /// The greatest share of its rows that a value can have: one row, if it is a unique key.
    fn most_share(&self) -> f64 {
        let KeyFrequencies { rows, non_null_rows, rate, .. } = *self.frequencies;
        let is_unique = self.frequencies.distinct() as f64 == non_null_rows && self.ndv >= 0.9 * non_null_rows / rate;
        if is_unique { rate / rows } else { 1.0 }
    }

    /// The share of its rows that one of its light values has, were the smaller domain within the larger.
    fn light_share(&self, other: &Self) -> f64 {
        let KeyFrequencies { rows, non_null_rows, heavy_rows, heavy_values, .. } = *self.frequencies;
        let values = (self.ndv.max(other.ndv) - heavy_values).max(self.frequencies.distinct() as f64 - heavy_values);
        // Half a row stands for values that are too rare to have been met.
        (non_null_rows - heavy_rows).max(0.5) / rows / values.max(1.0) * self.in_range * other.in_range
    }
}

#[derive(Debug, Clone)]
pub(super) struct ClassFrequencies {
    members: Vec<Observed>,
    /// One over each representative value's chance of being one.
    weights: Vec<f64>,
    /// By member, and then by value.
    seen: Vec<Vec<Occurrences>>,
    /// The enumeration asks about the same members for many sets of relations.
    known: RefCell<HashMap<Members, f64>>,
}

impl ClassFrequencies {
    pub fn new(members: Vec<Observed>) -> Self {
        // Every subset of the members may be asked about.
        let count = (MOST_REPRESENTATIVES >> members.len().saturating_sub(3).min(7)).min(MOST_REPRESENTATIVES / 2);
        let count = members.iter().map(|member| 2 * member.frequencies.most_representatives).fold(count, usize::min);
        let lists = Vec::from_iter(members.iter().map(|member| member.frequencies.representatives(count)));
        let mut values = Vec::from_iter(lists.iter().flat_map(|list| list.0.iter().copied()));
        values.sort_unstable();
        values.dedup();
        let seen = Vec::from_iter(
            members.iter().map(|member| Vec::from_iter(values.iter().map(|&key| member.frequencies.get(key)))),
        );
        let weight = |(value, &key): (usize, &u64)| {
            let chances = lists.iter().zip(&seen).filter(|(_, seen)| seen[value].rows > 0);
            1.0 / chances.map(|(list, seen)| list.1 * f64::from(seen[value].rows)).fold(lot(key), f64::max).min(1.0)
        };
        Self { weights: values.iter().enumerate().map(weight).collect(), members, seen, known: RefCell::default() }
    }

    /// Whether all of `members` were read whole.
    pub fn are_whole(&self, members: Members) -> bool {
        self.among(members).all(|member| self.members[member].frequencies.is_whole())
    }

    /// Whether some of `members` was sampled in blocks that each show only a stretch of the values.
    pub fn are_clustered(&self, members: Members) -> bool {
        self.among(members).any(|member| self.members[member].frequencies.clustered_parts != 0)
    }

    /// The share of the rows of `member` whose key is `value`, which a row of the member `asker` has.
    pub fn share_of(&self, member: usize, value: u64, asker: usize) -> f64 {
        let own = &self.members[member];
        let seen = own.frequencies.get(value);
        if own.frequencies.is_whole() || seen.is_heavy() {
            own.share(seen)
        } else {
            own.light_share(&self.members[asker])
        }
    }

    fn among(&self, members: Members) -> impl Iterator<Item = usize> + use<> {
        (0..self.members.len()).filter(move |member| members >> member & 1 == 1)
    }

    /// The share of all combinations of the rows of `members`, two or more, whose keys are equal.
    pub fn selectivity(&self, members: Members) -> f64 {
        *self.known.borrow_mut().entry(members).or_insert_with(|| self.sum(members))
    }

    fn sum(&self, members: Members) -> f64 {
        let (whole, mut sampled): (Vec<_>, Vec<_>) =
            self.among(members).partition(|&member| self.members[member].frequencies.is_whole());
        let by_ndv = |a: &usize, b: &usize| self.members[*a].ndv.total_cmp(&self.members[*b].ndv);
        // The others are held against the members that are known or, failing those, the one that is best covered.
        let Some(anchor) = whole.iter().copied().min_by(by_ndv).or(sampled.iter().copied().min_by(by_ndv)) else {
            return 1.0;
        };
        sampled.retain(|&member| member != anchor);
        let mut reference = self.weights.clone();
        for &member in if whole.is_empty() { std::slice::from_ref(&anchor) } else { &whole } {
            reference
                .iter_mut()
                .zip(&self.seen[member])
                .for_each(|(term, &seen)| *term *= self.members[member].share(seen));
        }
        let (twins, others): (Vec<_>, Vec<_>) = sampled.iter().partition(|&&member| self.are_twins(member, anchor));
        let agreements = Vec::from_iter(others.iter().map(|&member| self.agreement(member, anchor, &reference)));
        let mut terms = reference;
        if whole.is_empty() && twins.is_empty() {
            self.smooth_anchor(anchor, &others, &mut terms);
        }
        for (own, seen) in twins.into_iter().map(|member| (&self.members[member], &self.seen[member])) {
            // Two rows of one block were drawn together, and so are likelier to be in the sample than two of different blocks.
            let independent = |seen: Occurrences| 1.0 - (1.0 - own.frequencies.rate) / f64::from(seen.blocks.max(1));
            terms.iter_mut().zip(seen).for_each(|(term, &seen)| *term *= own.share(seen) * independent(seen));
        }
        for (member, agreement) in others.into_iter().zip(agreements) {
            let own = &self.members[member];
            let light = (own.light_share(&self.members[anchor]) * agreement).min(own.most_share());
            for (term, &seen) in terms.iter_mut().zip(&self.seen[member]) {
                *term *= if seen.is_heavy() { own.share(seen) } else { light };
            }
        }
        terms.iter().sum()
    }

    /// Whether they are a table and itself, counted in the same sampled rows.
    fn are_twins(&self, a: usize, b: usize) -> bool {
        let [a, b] = [a, b].map(|member| &self.members[member]);
        (a.sample, a.frequencies.rate) == (b.sample, b.frequencies.rate) && !a.frequencies.is_whole()
    }

    /// A value that is heavy in one of `others` matters too much to go by whether `anchor` happened to meet it.
    fn smooth_anchor(&self, anchor: usize, others: &[usize], terms: &mut [f64]) {
        let heavy_in = |value: usize| others.iter().copied().find(|&other| self.seen[other][value].is_heavy());
        let holders = Vec::from_iter(
            (0..terms.len()).map(|value| heavy_in(value).filter(|_| !self.seen[anchor][value].is_heavy())),
        );
        for &other in others {
            let is_held = |value: usize| holders[value] == Some(other);
            let heavy = |value: usize| {
                self.weights[value] * self.members[other].share(self.seen[other][value]) * f64::from(is_held(value))
            };
            let agreement = self.agreement(anchor, other, &Vec::from_iter((0..terms.len()).map(heavy)));
            let light = self.members[anchor].light_share(&self.members[other]) * agreement;
            terms
                .iter_mut()
                .enumerate()
                .filter(|(value, _)| is_held(*value))
                .for_each(|(value, term)| *term = self.weights[value] * light);
        }
    }

    /// How many times as often as containment predicts the light rows of `member` match `reference`,
    /// which is from `anchor`.
    fn agreement(&self, member: usize, anchor: usize, reference: &[f64]) -> f64 {
        let (own, other) = (&self.members[member], &self.members[anchor]);
        let (mut matched, mut mass, mut squares, mut support) = (0.0, 0.0, 0.0, 0.0);
        for ((&term, &seen), weight) in reference.iter().zip(&self.seen[member]).zip(&self.weights) {
            if term > 0.0 && !seen.is_heavy() {
                (matched, mass, squares, support) =
                    (matched + term * own.share(seen), mass + term, squares + term * term, support + weight);
            }
        }
        let light = own.light_share(other);
        if mass * light == 0.0 {
            return 1.0;
        }
        // The independent matches that containment predicts.
        let mut expected = mass * mass / squares * (light * own.frequencies.rows).min(1.0);
        // The values that a filter keeps may lie together too.
        let other_parts = if other.frequencies.is_whole() { u64::MAX } else { other.frequencies.clustered_parts };
        if own.frequencies.clustered_parts & other_parts != 0 {
            expected = expected.min(own.frequencies.blocks as f64 * (support * light).min(1.0));
            if expected < 6.0 {
                return 1.0;
            }
        }
        // The mean of a gamma posterior: no match bounds the join, but does not make it empty.
        (matched / (mass * light) * expected + 1.0) / (expected + 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::{Draws, Random, stream};

    /// A member that has `keys`, of which every `step`-th block of 500 is sampled.
    fn observed(keys: &[u64], step: usize) -> Observed {
        let blocks = Vec::from_iter(keys.chunks(500).step_by(step).map(<[u64]>::to_vec));
        let frequencies = Arc::new(KeyFrequencies::new(&blocks, blocks.iter().map(Vec::len).sum(), 1.0 / step as f64));
        let ndv = KeyFrequencies::new(&[keys.to_vec()], keys.len(), 1.0).distinct() as f64;
        Observed { frequencies, sample: keys.as_ptr().addr() as u64, ndv, in_range: 1.0, as_set: None }
    }

    fn exact(tables: &[&[u64]]) -> f64 {
        let counted = Vec::from_iter(tables.iter().map(|keys| KeyFrequencies::new(&[keys.to_vec()], keys.len(), 1.0)));
        let values = std::collections::HashSet::<&u64>::from_iter(tables[0]);
        values
            .iter()
            .map(|&&key| counted.iter().map(|table| f64::from(table.get(key).rows) / table.rows).product::<f64>())
            .sum()
    }

    #[test]
    fn skew_little_overlap_sorted_tables_and_self_joins_are_estimated_well() {
        let random = &mut stream(1, 0);
        let mut draw = |rows: usize, key: &dyn Fn(&mut Random) -> u64| Vec::from_iter((0..rows).map(|_| key(random)));
        let with_guests = |random: &mut Random| if random.chance(0.02) { 0 } else { random.below(50_000) };
        let (orders, tickets) = (draw(200_000, &with_guests), draw(100_000, &with_guests));
        let long_tail = draw(200_000, &|random| random.log_uniform(1.0, 50_000.0) as u64);
        let (uniform, shifted) =
            (draw(200_000, &|random| random.below(50_000)), draw(100_000, &|random| 47_500 + random.below(50_000)));
        let (members, sorted) = (Vec::from_iter(1..50_000), Vec::from_iter((0..200_000).map(|row| row / 4)));
        let cases: [&[&[u64]]; 9] = [
            &[&orders, &tickets],
            &[&orders, &tickets, &sorted],
            &[&long_tail, &long_tail],
            &[&uniform, &uniform],
            &[&uniform, &shifted],
            &[&sorted, &members],
            &[&sorted, &sorted],
            &[&sorted, &uniform],
            &[&long_tail, &members],
        ];
        for (number, tables) in cases.into_iter().enumerate() {
            for steps in [[1, 1, 1], [10, 1, 10], [10, 10, 10]] {
                let class =
                    ClassFrequencies::new(tables.iter().zip(steps).map(|(keys, step)| observed(keys, step)).collect());
                let ratio = class.selectivity((1 << tables.len()) - 1) / exact(tables);
                assert!((0.7..1.4).contains(&ratio), "case {number} at {steps:?}: {ratio}");
            }
        }
        let without_guests = ClassFrequencies::new(
            [(&orders, 10), (&tickets, 10), (&members, 1)].map(|(keys, step)| observed(keys, step)).into(),
        );
        assert!((without_guests.selectivity(0b111) / exact(&[&orders, &tickets, &members]) - 1.0).abs() < 0.2);
    }
}
