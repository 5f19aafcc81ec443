//! The join graph, and the rows that any subset of its relations joins to.
//!
//! Keys that are all equal form a class. Each relation that joins a class divides the product of
//! the rows by the larger of its own NDV and the smallest so far (Selinger et al.'s containment).
//! Where the keys' frequencies have been sampled, they take the place of that formula.

use super::correlation::{Correlations, Partners};
use super::frequencies::{ClassFrequencies, Members};
use crate::choices::random_rows;
use crate::random::{mix, stream};

/// A set of relations, a bit for each.
pub(super) type Set = u128;

pub(super) const MOST_RELATIONS: usize = Set::BITS as usize;

/// Far below overflow, so that costs can still be multiplied and summed.
const MOST_ROWS: f64 = 1e150;

/// What a hash table takes for each row, beside the row.
pub(super) const HASH_ENTRY_BYTES: f64 = 24.0;

pub(super) fn members(mut set: Set) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lowest = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(lowest)
    })
}

/// One relation's part in a key.
#[derive(Debug, Clone, Copy)]
pub(super) struct Member {
    pub relation: usize,
    pub ndv: f64,
    /// The logarithm of how far its interval reaches below `ndv`. `None` if that is only the most there can be.
    pub doubt: Option<f64>,
    /// The shares of its rows whose key is not null, and is within the other members' range.
    pub non_null: f64,
    pub in_range: f64,
}

impl Member {
    /// A key of which only a bound is known most likely refers to the member with the fewest values: `ceiling`.
    pub fn take_for_foreign_key(&mut self, ceiling: f64) {
        if self.doubt.is_none() {
            self.ndv = self.ndv.min(ceiling);
        }
    }
}

/// The logarithms of the doubt that no interval covers. Even exact counts of each key leave out how keys and
/// filters go together. Blocks of a sorted table leave out how many of its values another has, and NDVs also
/// how unevenly they are spread.
const DOUBT_OF_DEPENDENCE: f64 = 0.15;
const DOUBT_OF_OVERLAP: f64 = 0.6;
const DOUBT_OF_A_GUESS: f64 = 1.0;

/// A class of equal keys or, with several `classes`, a composite key.
#[derive(Debug, Clone)]
pub(super) struct Key {
    pub classes: Vec<usize>,
    /// In ascending order of relation, one for each.
    pub members: Vec<Member>,
    /// The relations that `frequencies` has, in its order.
    pub observed: Vec<usize>,
    pub frequencies: Option<ClassFrequencies>,
    /// For each of those, the key's place in that relation's [`Correlations`].
    pub correlated_as: Vec<usize>,
    /// Whether each row of one member is known to match one row of each of the others.
    pub is_lookup: bool,
}

impl Key {
    pub fn new(classes: Vec<usize>, members: Vec<Member>) -> Self {
        Self { classes, members, observed: Vec::new(), frequencies: None, correlated_as: Vec::new(), is_lookup: false }
    }

    /// The places in `frequencies` of the members in `set`, and those members.
    fn observed_in(&self, set: Set) -> (Members, Set) {
        let places = self.observed.iter().enumerate().filter(|(_, relation)| set >> **relation & 1 == 1);
        places.fold((0, 0), |(places, all), (place, relation)| (places | 1 << place, all | 1 << relation))
    }

    /// `None` unless `relation` and another member in `set` have frequencies.
    fn partners(&self, relation: usize, set: Set) -> Option<Partners<'_>> {
        let own = self.observed.iter().position(|&other| other == relation && set >> relation & 1 == 1)?;
        let (key, others) = (*self.correlated_as.get(own)?, self.observed_in(set).0 & !(1 << own));
        Some(Partners { key, frequencies: self.frequencies.as_ref()?, own, others }).filter(|_| others != 0)
    }

    /// The logarithm of the factor by which joining the members in `set` may well give more rows. The rows
    /// are divided by the greatest NDV, so it is that one's interval, unless all were counted.
    fn doubt(&self, set: Set, are_whole: Option<bool>) -> f64 {
        let members = self.members.iter().filter(|member| set >> member.relation & 1 == 1);
        let greatest = members.max_by(|a, b| a.ndv.total_cmp(&b.ndv).then(a.doubt.is_some().cmp(&b.doubt.is_some())));
        let interval = greatest.and_then(|member| member.doubt).unwrap_or(DOUBT_OF_A_GUESS);
        let are_clustered = || self.frequencies.as_ref().is_some_and(|all| all.are_clustered(self.observed_in(set).0));
        match are_whole {
            _ if self.is_lookup => DOUBT_OF_DEPENDENCE,
            Some(true) => DOUBT_OF_DEPENDENCE,
            Some(false) if are_clustered() => interval.hypot(DOUBT_OF_OVERLAP),
            Some(false) => interval.hypot(DOUBT_OF_DEPENDENCE),
            None => interval.hypot(DOUBT_OF_A_GUESS),
        }
    }

    /// How many times the rows that containment gives for the members in `set` their frequencies
    /// give, and whether all of those were read whole. `None` if fewer than two have frequencies.
    fn correction(&self, set: Set) -> Option<(f64, bool)> {
        let frequencies = self.frequencies.as_ref()?;
        let (places, relations) = self.observed_in(set);
        if places.count_ones() < 2 {
            return None;
        }
        let members = self.members.iter().filter(|member| relations >> member.relation & 1 == 1);
        let least = members.clone().map(|member| member.ndv.max(1.0)).fold(f64::INFINITY, f64::min);
        let contained =
            least * members.map(|member| member.non_null * member.in_range / member.ndv.max(1.0)).product::<f64>();
        // The values that stand for the rest may miss a few that match.
        (contained > 0.0)
            .then(|| ((frequencies.selectivity(places) / contained).max(1e-4), frequencies.are_whole(places)))
    }
}

/// A condition other than a key.
#[derive(Debug, Clone, Copy)]
pub(super) struct Restriction {
    /// The relations that it needs.
    pub needs: Set,
    pub selectivity: f64,
    pub is_guess: bool,
}

/// The rows of a join, and the factor by which they may well be more.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cardinality {
    pub rows: f64,
    pub doubt: f64,
}

/// What is known of a relation beside its rows.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Details {
    /// The mean bytes of a row.
    pub width: f64,
    /// Without the columns that are only keys, which a join drops when it is done with them.
    pub carried_width: f64,
    /// The logarithm of the factor by which its rows may well be more.
    pub doubt: f64,
    /// The part of the cost of making its rows that stops when no more are asked for.
    pub scan_cost: f64,
}

#[derive(Debug, Clone)]
pub(super) struct Graph {
    rows: Vec<f64>,
    details: Vec<Details>,
    keys: Vec<(Set, Key)>,
    /// For each relation, its keys and its place in each: composites first, the longest first.
    keys_of: Vec<Vec<(usize, usize)>>,
    /// Each with its relation.
    correlations: Vec<(usize, Correlations)>,
    conditions: Vec<Restriction>,
    /// What each outer, semi or anti join leaves of all combinations of rows.
    attachments: Vec<Restriction>,
    /// For each relation that only an outer, semi or anti join can add: those that this join reads.
    attached_to: Vec<Set>,
    by_key: Vec<Set>,
    by_anything: Vec<Set>,
    /// With a seed, every set has random rows.
    random_seed: Option<u64>,
}

impl Graph {
    pub fn new(rows: Vec<f64>, mut keys: Vec<Key>, conditions: Vec<Restriction>) -> Self {
        keys.sort_by_key(|key| std::cmp::Reverse(key.classes.len()));
        let keys: Vec<_> = keys
            .into_iter()
            .map(|key| (key.members.iter().fold(0, |set, member| set | 1 << member.relation), key))
            .collect();
        let (mut keys_of, mut by_key) = (vec![Vec::new(); rows.len()], vec![0; rows.len()]);
        for (index, (set, key)) in keys.iter().enumerate() {
            for (place, member) in key.members.iter().enumerate() {
                keys_of[member.relation].push((index, place));
                by_key[member.relation] |= set;
            }
        }
        let mut by_anything = by_key.clone();
        for set in conditions.iter().map(|condition| condition.needs).filter(|set| set.count_ones() == 2) {
            members(set).for_each(|relation| by_anything[relation] |= set);
        }
        Self {
            details: vec![Details::default(); rows.len()],
            attached_to: vec![0; rows.len()],
            attachments: Vec::new(),
            correlations: Vec::new(),
            rows,
            keys,
            keys_of,
            conditions,
            by_key,
            by_anything,
            random_seed: None,
        }
    }

    pub fn with_details(self, details: Vec<Details>) -> Self {
        Self { details, ..self }
    }

    /// With other rows for some relations.
    pub fn with_rows(mut self, rows: &[(usize, f64)]) -> Self {
        rows.iter().for_each(|&(relation, rows)| self.rows[relation] = rows);
        self
    }

    pub fn with_correlations(self, correlations: Vec<(usize, Correlations)>) -> Self {
        Self { correlations, ..self }
    }

    pub fn with_random_seed(self, random_seed: Option<u64>) -> Self {
        Self { random_seed, ..self }
    }

    /// Adds a join that makes `factor` rows of each row of `needs`, by keys of those and of `relation`.
    pub fn attach(&mut self, relation: usize, needs: Set, factor: f64) {
        let all = needs | 1 << relation;
        self.attached_to[relation] = needs;
        self.attachments.push(Restriction { needs: all, selectivity: factor / self.rows[relation], is_guess: false });
        for neighbours in [&mut self.by_key, &mut self.by_anything] {
            neighbours[relation] |= needs;
            members(needs).for_each(|kept| neighbours[kept] |= 1 << relation);
        }
    }

    /// Whether joining `a` to `b` gives the written result. Such a join commutes with all others that
    /// leave its other side alone (Moerkotte, Fender and Eich, 2013), so that side joins by itself,
    /// once all that the join reads is there.
    pub fn may_join(&self, a: Set, b: Set) -> bool {
        let is_ready = |side: Set, rest: Set| {
            side.count_ones() > 1 || self.attached_to[side.trailing_zeros() as usize] & !rest == 0
        };
        is_ready(a, b) && is_ready(b, a)
    }

    /// The bytes that a row of the join of `set` takes in a hash table.
    pub fn row_bytes(&self, set: Set) -> f64 {
        const KEY_BYTES: f64 = 8.0;
        HASH_ENTRY_BYTES
            + match set.count_ones() {
                1 => self.details[set.trailing_zeros() as usize].width,
                _ => KEY_BYTES + members(set).map(|relation| self.details[relation].carried_width).sum::<f64>(),
            }
    }

    pub fn scan_cost(&self, relation: usize) -> f64 {
        self.details[relation].scan_cost
    }

    /// Whether `set` is the far side of an outer, semi or anti join.
    pub fn is_attached(&self, set: Set) -> bool {
        set.count_ones() == 1 && self.attached_to[set.trailing_zeros() as usize] != 0
    }

    pub fn all(&self) -> Set {
        Set::MAX >> (MOST_RELATIONS - self.len())
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    /// The relations outside `set` that a key or a condition ties to it.
    pub fn neighbours(&self, set: Set) -> Set {
        members(set).fold(0, |all, relation| all | self.by_anything[relation]) & !set
    }

    /// Those that a key does.
    pub fn key_neighbours(&self, set: Set) -> Set {
        members(set).fold(0, |all, relation| all | self.by_key[relation]) & !set
    }

    /// The rows of the join of `set`, in whatever order it is joined.
    pub fn rows(&self, set: Set) -> f64 {
        self.cardinality(set).rows
    }

    pub fn cardinality(&self, set: Set) -> Cardinality {
        if let Some(seed) = self.random_seed {
            return Cardinality { rows: random_rows(&mut stream(seed, mix(set as u64))).max(1.0), doubt: 1.0 };
        }
        let mut rows = self.contained_rows(set);
        let mut squares: f64 = members(set).map(|relation| self.details[relation].doubt.powi(2)).sum();
        // A composite key speaks for all but one of its relations in each of its classes.
        let mut spoken_for: Vec<(&[usize], Set)> = Vec::new();
        let mut observed = Vec::new();
        for (relations, key) in self.keys.iter().filter(|(relations, _)| (relations & set).count_ones() > 1) {
            let overlapping =
                spoken_for.iter().filter(|(classes, _)| key.classes.iter().any(|class| classes.contains(class)));
            let open = overlapping.fold(relations & set, |open, (_, silent)| open & !silent);
            if open.count_ones() > 1 {
                let correction = key.correction(open);
                rows *= correction.map_or(1.0, |correction| correction.0);
                squares += key.doubt(open, correction.map(|correction| correction.1)).powi(2);
                spoken_for.extend((key.classes.len() > 1).then_some((&key.classes[..], open & (open - 1))));
                observed.extend(correction.map(|_| (key, open)));
            }
        }
        for (relation, correlations) in self.correlations.iter().filter(|(relation, _)| set >> relation & 1 == 1) {
            let keys = observed.iter().filter_map(|(key, open)| key.partners(*relation, *open));
            rows *= correlations.factor(&Vec::from_iter(keys));
        }
        for condition in self.conditions.iter().chain(&self.attachments).filter(|condition| condition.needs & !set == 0)
        {
            rows *= condition.selectivity;
            squares += if condition.is_guess { DOUBT_OF_A_GUESS } else { DOUBT_OF_DEPENDENCE }.powi(2);
        }
        Cardinality { rows: rows.clamp(1.0, MOST_ROWS), doubt: f64::exp(squares.sqrt().min(3.0)) }
    }

    /// That of the conditions whose relations `is_chosen` picks.
    pub fn selectivity_of(&self, is_chosen: impl Fn(Set) -> bool) -> f64 {
        self.conditions
            .iter()
            .filter(|condition| is_chosen(condition.needs))
            .map(|condition| condition.selectivity)
            .product()
    }

    /// By the keys' NDVs alone.
    fn contained_rows(&self, set: Set) -> f64 {
        let (mut rows, mut counted) = (1.0, Vec::new());
        for relation in members(set) {
            let (earlier, mut factor) = (set & ((1 << relation) - 1), self.rows[relation]);
            counted.clear();
            for &(index, place) in &self.keys_of[relation] {
                let (relations, key) = &self.keys[index];
                if key.classes.len() == 1 && (relations & set).count_ones() > 1 {
                    factor *= key.members[place].non_null * key.members[place].in_range;
                }
                if relations & earlier != 0 && !key.classes.iter().any(|class| counted.contains(class)) {
                    let before = key.members[..place].iter().filter(|member| earlier >> member.relation & 1 == 1);
                    factor /= before
                        .map(|member| member.ndv)
                        .fold(f64::INFINITY, f64::min)
                        .max(key.members[place].ndv)
                        .max(1.0);
                    counted.extend_from_slice(&key.classes);
                }
            }
            rows = f64::min(rows * factor, MOST_ROWS);
        }
        rows
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(classes: &[usize], ndvs: &[(usize, f64)]) -> Key {
        Key::new(
            classes.to_vec(),
            ndvs.iter()
                .map(|&(relation, ndv)| Member { relation, ndv, doubt: None, non_null: 1.0, in_range: 1.0 })
                .collect(),
        )
    }

    #[test]
    fn a_composite_key_uses_its_own_ndv() {
        // TPC-H's lineitem, partsupp and part.
        let (part, supplier) = (key(&[0], &[(0, 2e5), (1, 2e5), (2, 2e5)]), key(&[1], &[(0, 1e4), (1, 1e4)]));
        let both = key(&[0, 1], &[(0, 8e5), (1, 8e5)]);
        let graph = Graph::new(vec![6e6, 8e5, 2e4], vec![part, supplier, both], Vec::new());
        assert_eq!([0b011, 0b101, 0b110, 0b111].map(|set| graph.rows(set).round()), [6e6, 6e5, 8e4, 6e5]);
    }

    #[test]
    fn huge_products_stay_finite() {
        assert_eq!(Graph::new(vec![1e18; 128], Vec::new(), Vec::new()).rows(Set::MAX), 1e150);
    }
}
