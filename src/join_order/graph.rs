//! The join graph, and the rows that any subset of its relations joins to.
//!
//! Keys that are all equal form a class. Each relation that joins a class divides the product of
//! the rows by the larger of its own NDV and the smallest so far (Selinger et al.'s containment).

/// A set of relations, a bit for each.
pub(super) type Set = u128;

pub(super) const MOST_RELATIONS: usize = Set::BITS as usize;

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
    /// The share of its rows that could match: not null, and within the other members' range.
    pub usable: f64,
}

/// A class of equal keys or, with several `classes`, a composite key.
#[derive(Debug, Clone)]
pub(super) struct Key {
    pub classes: Vec<usize>,
    /// In ascending order of relation, one for each.
    pub members: Vec<Member>,
}

/// The mean bytes of a relation's rows.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Width {
    pub whole: f64,
    /// Without the columns that are only keys, which a join drops when it is done with them.
    pub carried: f64,
}

#[derive(Debug, Clone)]
pub(super) struct Graph {
    rows: Vec<f64>,
    widths: Vec<Width>,
    keys: Vec<(Set, Key)>,
    /// For each relation, its keys and its place in each: composites first, the longest first.
    keys_of: Vec<Vec<(usize, usize)>>,
    /// Other conditions: the relations that they need, and their selectivity.
    conditions: Vec<(Set, f64)>,
    by_key: Vec<Set>,
    by_anything: Vec<Set>,
}

impl Graph {
    pub fn new(rows: Vec<f64>, mut keys: Vec<Key>, conditions: Vec<(Set, f64)>) -> Self {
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
        for &(set, _) in conditions.iter().filter(|(set, _)| set.count_ones() == 2) {
            members(set).for_each(|relation| by_anything[relation] |= set);
        }
        Self { widths: vec![Width::default(); rows.len()], rows, keys, keys_of, conditions, by_key, by_anything }
    }

    pub fn with_widths(self, widths: Vec<Width>) -> Self {
        Self { widths, ..self }
    }

    /// The bytes that a row of the join of `set` takes in a hash table.
    pub fn row_bytes(&self, set: Set) -> f64 {
        const KEY_BYTES: f64 = 8.0;
        HASH_ENTRY_BYTES
            + match set.count_ones() {
                1 => self.widths[set.trailing_zeros() as usize].whole,
                _ => KEY_BYTES + members(set).map(|relation| self.widths[relation].carried).sum::<f64>(),
            }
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
        let (mut rows, mut counted) = (1.0, Vec::new());
        for relation in members(set) {
            let (earlier, mut factor) = (set & ((1 << relation) - 1), self.rows[relation]);
            counted.clear();
            for &(index, place) in &self.keys_of[relation] {
                let (relations, key) = &self.keys[index];
                if key.classes.len() == 1 && (relations & set).count_ones() > 1 {
                    factor *= key.members[place].usable;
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
            // Far below overflow, so that costs can still be multiplied and summed.
            rows = f64::min(rows * factor, 1e150);
        }
        self.conditions
            .iter()
            .filter(|(needed, _)| needed & !set == 0)
            .fold(rows, |rows, (_, selectivity)| rows * selectivity)
            .max(1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(classes: &[usize], ndvs: &[(usize, f64)]) -> Key {
        Key {
            classes: classes.to_vec(),
            members: ndvs.iter().map(|&(relation, ndv)| Member { relation, ndv, usable: 1.0 }).collect(),
        }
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
