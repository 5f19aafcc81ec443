//! How the matches of a relation's rows by one key go together with their matches by another.
//!
//! A popular product is in many sales and on many coupons. If a row has `a` partners by one key and
//! `b` by another, the join has `E[ab] / (E[a] E[b])` times the rows that independent keys would give.
//! That ratio is measured on sampled rows of the relation that holds both keys.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use super::frequencies::{ClassFrequencies, Members};
use crate::statistics::KeyRows;

/// The rows that all of a region's keys may look up.
const MOST_LOOK_UPS: usize = 1 << 16;
const FEWEST_ROWS: usize = 1024;

/// One of the relation's keys, and the other members that a join has of it.
#[derive(Clone, Copy)]
pub(super) struct Partners<'a> {
    /// The key's place in [`KeyRows::keys`].
    pub key: usize,
    pub frequencies: &'a ClassFrequencies,
    /// The relation's place among the members.
    pub own: usize,
    pub others: Members,
}

type Name = (usize, Members);

/// A relation that has several keys with frequencies.
#[derive(Debug, Clone)]
pub(super) struct Correlations {
    rows: Arc<KeyRows>,
    /// How many of them are used.
    count: usize,
    /// For each row, a number in proportion to its partners.
    matches: RefCell<HashMap<Name, Rc<[f64]>>>,
    ratios: RefCell<HashMap<[Name; 2], f64>>,
}

impl Correlations {
    /// `region_members` counts the members of all the region's keys.
    pub fn new(rows: Arc<KeyRows>, region_members: usize) -> Self {
        let count = rows.keys[0].len().min((MOST_LOOK_UPS / region_members).max(FEWEST_ROWS));
        Self { rows, count, matches: RefCell::default(), ratios: RefCell::default() }
    }

    /// The factor for a join by all of `keys`. As in a Chow-Liu tree, each key counts once, with the
    /// earlier key that it depends on most.
    pub fn factor(&self, keys: &[Partners]) -> f64 {
        let strongest = |(place, key): (usize, &Partners)| {
            let ratios = keys[..place].iter().map(|earlier| self.ratio(*earlier, *key));
            ratios.max_by(|a, b| a.max(a.recip()).total_cmp(&b.max(b.recip())))
        };
        keys.iter().enumerate().filter_map(strongest).product()
    }

    fn matches(&self, partners: Partners) -> Rc<[f64]> {
        let Partners { key, frequencies, own, others } = partners;
        if let Some(known) = self.matches.borrow().get(&(key, others)) {
            return Rc::clone(known);
        }
        let first = others & others.wrapping_neg();
        let matches: Rc<[f64]> = if others == first {
            let member = first.trailing_zeros() as usize;
            let values = self.rows.keys[key][..self.count].iter();
            values.map(|value| value.map_or(0.0, |value| frequencies.share_of(member, value, own))).collect()
        } else {
            let [one, rest] = [first, others & !first].map(|others| self.matches(Partners { others, ..partners }));
            one.iter().zip(rest.iter()).map(|(a, b)| a * b).collect()
        };
        self.matches.borrow_mut().insert((key, others), Rc::clone(&matches));
        matches
    }

    fn ratio(&self, a: Partners, b: Partners) -> f64 {
        let is_whole = self.rows.is_whole && self.count == self.rows.keys[0].len();
        let measure = || dependence(&self.matches(a), &self.matches(b), is_whole);
        *self.ratios.borrow_mut().entry([a, b].map(|partners| (partners.key, partners.others))).or_insert_with(measure)
    }
}

/// `E[ab] / (E[a] E[b])`, drawn towards 1 where few sampled rows bear on it.
fn dependence(a: &[f64], b: &[f64], is_whole: bool) -> f64 {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let (rows, sum_a, sum_b) = (a.len() as f64, a.iter().sum::<f64>(), b.iter().sum::<f64>());
    let ratio = rows * dot(a, b) / sum_a / sum_b;
    // The rows that would have partners by both keys, were those independent.
    let expected = (sum_a * sum_a / dot(a, a)) * (sum_b * sum_b / dot(b, b)) / rows;
    let prior = if is_whole { 0.01 } else { 1.0 };
    Some((ratio * expected + prior) / (expected + prior)).filter(|ratio| ratio.is_normal()).unwrap_or(1.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_match_together_apart_or_independently() {
        let every = |step: usize, offset: usize| Vec::from_iter((0..7000).map(|row| f64::from(row % step == offset)));
        assert!((dependence(&every(10, 0), &every(10, 0), false) - 10.0).abs() < 0.2);
        assert!(dependence(&every(10, 0), &every(10, 1), false) < 0.02);
        assert!((dependence(&every(10, 0), &every(7, 0), false) - 1.0).abs() < 1e-9);
        // One row on each side says next to nothing, and none says nothing.
        assert!(dependence(&every(7000, 0), &every(7000, 1), false) > 0.99);
        assert_eq!(dependence(&every(10, 0), &every(10, 10), false), 1.0);
    }
}
