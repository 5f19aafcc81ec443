//! Finding the cheapest join tree: DPccp (Moerkotte and Neumann, 2006) over bushy trees, and
//! greedy operator ordering (Fegaras, 1998) for graphs that are past the budget.

use hashbrown::HashTable;

use super::graph::{Cardinality, Graph, Set, members};
use crate::choices::{Choice, Choices};
use crate::random::{combine, mix};

/// The budget. It covers any graph of 10 relations, a star of 13 and a chain of 60. A step is a pair of
/// sets that is tried, or a set that turns out to have no plan.
const MAX_STEPS: usize = 40_000;
const MAX_SUBSETS: usize = 6_000;

/// The best way found to join a set.
#[derive(Debug, Clone, Copy)]
pub(super) struct Best {
    pub set: Set,
    pub rows: f64,
    /// As a hash table.
    bytes: f64,
    /// The factor by which its rows may well be more.
    doubt: f64,
    cost: f64,
    /// The cost if every estimate is too low by its doubt.
    bad_cost: f64,
    /// The input with fewer bytes, to build the hash table from. Empty for a single relation.
    pub build: Set,
    key_neighbours: Set,
}

impl Best {
    /// A set that has yet to be given a plan.
    fn new(graph: &Graph, set: Set, key_neighbours: Set) -> Self {
        let Cardinality { rows, doubt } = graph.cardinality(set);
        Self {
            set,
            rows,
            bytes: rows * graph.row_bytes(set),
            doubt,
            cost: 0.0,
            bad_cost: 0.0,
            build: 0,
            key_neighbours,
        }
    }

    /// This set, as the join of `a` and `b`.
    fn by_joining(self, a: &Self, b: &Self) -> Self {
        let at_worst = |set: &Self| Self { rows: set.rows * set.doubt, bytes: set.bytes * set.doubt, ..*set };
        Self {
            cost: a.cost + b.cost + join_cost(a, b, self.rows),
            bad_cost: a.bad_cost + b.bad_cost + join_cost(&at_worst(a), &at_worst(b), self.rows * self.doubt),
            build: build_and_probe(a, b).0.set,
            ..self
        }
    }

    /// Of two plans that cost about the same, the one with the cheaper bad case scores better.
    fn score(&self) -> f64 {
        self.cost + 0.1 * self.bad_cost
    }
}

fn build_and_probe<'a>(a: &'a Best, b: &'a Best) -> (&'a Best, &'a Best) {
    if a.bytes < b.bytes { (a, b) } else { (b, a) }
}

/// The cost of a row that a join makes.
const OUTPUT: f64 = 2.0;

/// The cost of one join, in units of probing with a row.
fn join_cost(a: &Best, b: &Best, rows: f64) -> f64 {
    /// 3 for a row of two numbers.
    const BUILD_PER_BYTE: f64 = 3.0 / 40.0;
    const COMPARISON: f64 = 0.3;
    let (build, probe) = build_and_probe(a, b);
    let matching = if a.key_neighbours & b.set != 0 { 0.0 } else { COMPARISON * a.rows * b.rows };
    BUILD_PER_BYTE * build.bytes + probe.rows + matching + OUTPUT * rows
}

pub(super) struct Search<'a> {
    graph: &'a Graph,
    best: HashTable<Best>,
    steps: usize,
}

struct OverBudget;

fn hash(set: Set) -> u64 {
    mix(combine((set >> 64) as u64, set as u64))
}

/// The non-empty subsets of `set`, each after its own subsets.
fn subsets(set: Set) -> impl Iterator<Item = Set> {
    std::iter::successors(Some(0), move |subset: &Set| Some(subset.wrapping_sub(set) & set).filter(|&next| next != 0))
        .skip(1)
}

/// The relations numbered up to and including `relation`.
fn up_to(relation: usize) -> Set {
    Set::MAX >> (Set::BITS as usize - 1 - relation)
}

impl<'a> Search<'a> {
    /// `exhaustive` allows dynamic programming. Afterwards [`Self::get`] describes the whole tree.
    pub fn run(graph: &'a Graph, exhaustive: bool) -> Self {
        let mut search = Self::new(graph);
        let mut parts: Vec<Set> = (0..graph.len()).map(|relation| 1 << relation).collect();
        if exhaustive
            && search.all_connected_pairs().is_ok()
            && components(graph).iter().all(|&part| search.get(part).is_some())
        {
            parts = components(graph);
        } else {
            search = Self::new(graph);
        }
        search.join_greedily(parts);
        search
    }

    fn new(graph: &'a Graph) -> Self {
        let mut search = Self { graph, best: HashTable::new(), steps: 0 };
        for set in (0..graph.len()).map(|relation| 1 << relation) {
            let alone = Best::new(graph, set, graph.key_neighbours(set));
            search.best.insert_unique(hash(set), alone, |best| hash(best.set));
        }
        search
    }

    pub fn get(&self, set: Set) -> Option<Best> {
        self.best.find(hash(set), |best| best.set == set).copied()
    }

    /// The rows of `set` before the conditions whose relations `is_due` picks have been applied.
    pub fn rows_before(&self, set: Set, is_due: impl Fn(Set) -> bool) -> f64 {
        self.graph.rows(set) / self.graph.selectivity_of(is_due).max(f64::MIN_POSITIVE)
    }

    /// The tree that joins `joins` in turn, the last of which gives all relations.
    fn written(graph: &'a Graph, joins: &[[Set; 2]]) -> Self {
        let mut search = Self::new(graph);
        for &[a, b] in joins {
            search.get(a).zip(search.get(b)).iter().for_each(|(a, b)| search.consider(a, b));
        }
        search
    }

    /// This tree, or the one of the `written` joins unless this one gains more than the estimates' doubt.
    pub fn or_written(self, written: &[[Set; 2]], choices: &Choices) -> Self {
        let (all, other) = (up_to(self.graph.len() - 1), Self::written(self.graph, written));
        let (found, written) = match (self.get(all), other.get(all)) {
            (Some(found), Some(written)) => (found, written),
            (Some(_), None) => return self,
            (None, _) => return other,
        };
        // Both make the same rows in the end, so that cost and its doubt decide nothing.
        let [(cost, bad_cost), (written_cost, written_bad_cost)] = [found, written]
            .map(|plan| (plan.cost - OUTPUT * plan.rows, plan.bad_cost - OUTPUT * plan.rows * plan.doubt));
        let is_within_doubt =
            written_cost <= cost + 0.02 * bad_cost || (written_cost <= 1.25 * cost && written_bad_cost <= bad_cost);
        if choices.decide(Choice::Order, !is_within_doubt) { self } else { other }
    }

    fn consider(&mut self, a: &Best, b: &Best) {
        if !self.graph.may_join(a.set, b.set) {
            return;
        }
        let set = a.set | b.set;
        let unplanned = || Best::new(self.graph, set, (a.key_neighbours | b.key_neighbours) & !set);
        let best = self
            .best
            .entry(hash(set), |best| best.set == set, |best| hash(best.set))
            .or_insert_with(unplanned)
            .into_mut();
        let joined = best.by_joining(a, b);
        if joined.score() < best.score() || best.build == 0 {
            *best = joined;
        }
    }

    fn all_connected_pairs(&mut self) -> Result<(), OverBudget> {
        for relation in (0..self.graph.len()).rev() {
            self.pair_with_complements(1 << relation)?;
            self.grow(1 << relation, up_to(relation), &mut Self::pair_with_complements)?;
        }
        Ok(())
    }

    /// Visits each connected superset of `set` that avoids `excluded`, once.
    fn grow(
        &mut self,
        set: Set,
        excluded: Set,
        visit: &mut impl FnMut(&mut Self, Set) -> Result<(), OverBudget>,
    ) -> Result<(), OverBudget> {
        let neighbours = self.graph.neighbours(set) & !excluded;
        subsets(neighbours).try_for_each(|more| visit(self, set | more))?;
        subsets(neighbours).try_for_each(|more| self.grow(set | more, excluded | neighbours, visit))
    }

    fn step(&mut self) -> Result<(), OverBudget> {
        self.steps += 1;
        if self.steps > MAX_STEPS || self.best.len() > MAX_SUBSETS { Err(OverBudget) } else { Ok(()) }
    }

    fn pair_with_complements(&mut self, set: Set) -> Result<(), OverBudget> {
        let Some(first) = self.get(set) else { return self.step() };
        let excluded = set | up_to(set.trailing_zeros() as usize);
        let neighbours = self.graph.neighbours(set) & !excluded;
        let mut pair = |search: &mut Self, other: Set| {
            search.get(other).iter().for_each(|second| search.consider(&first, second));
            search.step()
        };
        for relation in members(neighbours) {
            pair(self, 1 << relation)?;
            self.grow(1 << relation, excluded | (neighbours & up_to(relation)), &mut pair)?;
        }
        Ok(())
    }

    /// Joins the two parts that give the fewest rows, preferring those tied by a key, until one is left.
    fn join_greedily(&mut self, mut parts: Vec<Set>) {
        while parts.len() > 1 {
            let planned: Vec<_> = parts.iter().filter_map(|&part| self.get(part)).collect();
            let graph = self.graph;
            let pairs = || {
                let all =
                    planned.iter().enumerate().flat_map(|(index, a)| planned[..index].iter().map(move |b| (*a, *b)));
                all.filter(|(a, b)| graph.may_join(a.set, b.set))
            };
            let has_key = |(a, b): &(Best, Best)| a.key_neighbours & b.set != 0;
            let any_key = pairs().any(|pair| has_key(&pair));
            pairs().filter(|pair| has_key(pair) == any_key).for_each(|(a, b)| {
                if self.get(a.set | b.set).is_none() {
                    self.consider(&a, &b);
                }
            });
            let joined = pairs().filter(|pair| has_key(pair) == any_key).filter_map(|(a, b)| self.get(a.set | b.set));
            let Some(next) = joined.min_by(|a, b| a.rows.total_cmp(&b.rows).then(a.cost.total_cmp(&b.cost))) else {
                return;
            };
            parts.retain(|part| part & next.set == 0);
            parts.push(next.set);
        }
    }
}

fn components(graph: &Graph) -> Vec<Set> {
    let mut components: Vec<Set> = Vec::new();
    for relation in 0..graph.len() {
        if components.iter().all(|component| component >> relation & 1 == 0) {
            let grown = std::iter::successors(Some(1 << relation), |&set| {
                Some(graph.neighbours(set)).filter(|&more| more != 0).map(|more| set | more)
            });
            components.extend(grown.last());
        }
    }
    components
}

#[cfg(test)]
mod tests {
    use super::super::graph::{Key, Member, Restriction};
    use super::*;
    use crate::random::{Draws, Random, stream};

    /// A connected graph: a random tree, and then `extra` more keys or conditions.
    fn random_graph(random: &mut Random, relations: usize, extra: u64) -> Graph {
        let rows: Vec<_> = (0..relations).map(|_| random.log_uniform(1.0, 1e7)).collect();
        let mut order: Vec<_> = (0..relations).collect();
        random.shuffle(&mut order);
        let (mut keys, mut conditions) = (Vec::new(), Vec::new());
        for edge in 1..relations as u64 + extra {
            let later = if edge < relations as u64 { edge } else { 1 + random.below(relations as u64 - 1) };
            let mut ends = [order[later as usize], order[random.below(later) as usize]];
            ends.sort_unstable();
            if relations < 10 && random.chance(0.15) {
                conditions.push(Restriction {
                    needs: 1 << ends[0] | 1 << ends[1],
                    selectivity: random.unit(),
                    is_guess: true,
                });
            } else {
                let members = ends.map(|relation| Member {
                    relation,
                    ndv: random.log_uniform(1.0, rows[relation] + 1.0),
                    non_null: 1.0,
                    in_range: 1.0,
                });
                keys.push(Key::new(vec![keys.len()], members.to_vec()));
            }
        }
        Graph::new(rows, keys, conditions)
    }

    /// Tries every way to split every set.
    fn exhaustive(graph: &Graph) -> f64 {
        let mut best: Vec<Option<Best>> = Vec::new();
        for set in 0..1 << graph.len() {
            let own = Best::new(graph, set, graph.key_neighbours(set));
            let splits = subsets(set).filter(|&left| left != set && graph.neighbours(left) & set != 0);
            let plans =
                splits.filter_map(|left| Some(own.by_joining(&best[left as usize]?, &best[(set & !left) as usize]?)));
            let cheapest = plans.min_by(|a, b| a.score().total_cmp(&b.score()));
            best.push(if set.count_ones() == 1 { Some(own) } else { cheapest });
        }
        best[best.len() - 1].unwrap().score()
    }

    #[test]
    fn dynamic_programming_matches_exhaustive_search() {
        let random = &mut stream(1, 0);
        for round in 0..300 {
            let (relations, extra) = (2 + round % 7, random.below(8));
            let graph = random_graph(random, relations, extra);
            let (found, least) =
                (Search::run(&graph, true).get(up_to(relations - 1)).unwrap().score(), exhaustive(&graph));
            assert!((found / least - 1.0).abs() < 1e-9, "{found} against {least} for {graph:?}");
        }
    }

    #[test]
    fn graphs_past_the_budget_still_get_a_tree_of_keyed_joins() {
        let graph = random_graph(&mut stream(2, 0), 128, 40);
        let search = Search::run(&graph, true);
        let (mut open, mut leaves) = (vec![Set::MAX], 0);
        while let Some(set) = open.pop() {
            match search.get(set).unwrap().build {
                0 => leaves |= set,
                build => {
                    assert!(graph.key_neighbours(build) & set != 0);
                    open.extend([build, set & !build]);
                }
            }
        }
        assert_eq!(leaves, Set::MAX);
    }
}
