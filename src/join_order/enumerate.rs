//! Finding the cheapest join tree: DPccp (Moerkotte and Neumann, 2006) over bushy trees, and
//! greedy operator ordering (Fegaras, 1998) for graphs that are past the budget.

use datafusion::common::{Result, internal_datafusion_err};
use hashbrown::HashTable;

use super::graph::{Cardinality, Graph, Set, members};
use super::tree::Tree;
use crate::choices::{Choice, Choices};
use crate::random::{combine, mix};
use crate::statistics::Stakes;

/// The budget. It covers any graph of 10 relations, a star of 13 and a chain of 60. A step is a pair of
/// sets that is tried, or a set that turns out to have no plan.
const MAX_STEPS: usize = 40_000;
const MAX_SUBSETS: usize = 6_000;

/// Joins hand their rows on in batches, so a limit saves nothing before about this many.
const MIN_ROWS_MADE: f64 = 16_384.0;
/// A limit that takes a greater share of the rows is not planned for.
const MAX_SHARE_TAKEN: f64 = 0.5;

/// The tree to join all of `graph` by, of which only `limit` rows may be taken. `written` are the two
/// sides of each join as it was written. Only an exhaustive search uses dynamic programming.
pub(super) fn best_tree(
    graph: &Graph,
    written: &[[Set; 2]],
    limit: Option<f64>,
    is_exhaustive: bool,
    choices: &Choices,
) -> Result<(Tree, Stakes)> {
    let share_taken = |limit: f64| limit.max(MIN_ROWS_MADE) / graph.rows(graph.all());
    let share_taken = limit.map(share_taken).filter(|&share| share <= MAX_SHARE_TAKEN);
    let search = Search::run(graph, share_taken, is_exhaustive).or_written(written, choices);
    let best = search.get(graph.all()).ok_or_else(|| internal_datafusion_err!("the joins have no order"))?;
    let stakes = match share_taken {
        Some(_) => Stakes { cost: best.streamed_cost, regret: 0.0 },
        None => {
            // Any tree makes the same rows in the end.
            let bad_cost = best.bad_cost - OUTPUT * best.rows * (best.doubt - 1.0);
            Stakes { cost: best.cost + best.scan_cost, regret: (bad_cost - best.rival_cost).max(0.0) }
        }
    };
    Ok((search.tree(graph.all(), share_taken.is_some()), stakes))
}

/// The best way found to join a set.
#[derive(Debug, Clone, Copy)]
struct Best {
    set: Set,
    rows: f64,
    /// As a hash table.
    bytes: f64,
    /// The factor by which its rows may well be more.
    doubt: f64,
    cost: f64,
    /// The cost if every estimate is too low by its doubt.
    bad_cost: f64,
    /// That of the next best tree.
    rival_cost: f64,
    /// Of its relations' scans, which `cost` leaves out.
    scan_cost: f64,
    /// Under a limit: the least cost, scans included, of the share of its rows that is taken, and what
    /// that builds. Only build sides are paid in full.
    streamed_cost: f64,
    streamed_build: Set,
    /// The input with fewer bytes, to build the hash table from. Empty for a single relation.
    build: Set,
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
            rival_cost: f64::INFINITY,
            scan_cost: members(set).map(|relation| graph.scan_cost(relation)).sum(),
            streamed_cost: f64::INFINITY,
            streamed_build: 0,
            build: 0,
            key_neighbours,
        }
    }

    /// This set, as the join of `a` and `b`.
    fn by_joining(self, a: &Self, b: &Self) -> Self {
        let at_worst = |set: &Self| Self { rows: set.rows * set.doubt, bytes: set.bytes * set.doubt, ..*set };
        let own = join_cost(a, b, self.rows);
        Self {
            cost: a.cost + b.cost + own,
            rival_cost: f64::min(a.rival_cost + b.cost, a.cost + b.rival_cost) + own,
            bad_cost: a.bad_cost + b.bad_cost + join_cost(&at_worst(a), &at_worst(b), self.rows * self.doubt),
            build: build_and_probe(a, b).0.set,
            ..self
        }
    }

    /// Takes `build` as the side to build under a limit, if that is the cheapest so far.
    fn consider_streaming(&mut self, build: &Self, probe: &Self, share_taken: f64) {
        let building = build.cost + build.scan_cost + BUILD_PER_BYTE * build.bytes;
        let cost = building + probe.streamed_cost + share_taken * probing_cost(build, probe, self.rows);
        if cost < self.streamed_cost || self.streamed_build == 0 {
            (self.streamed_cost, self.streamed_build) = (cost, build.set);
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
pub(super) const OUTPUT: f64 = 2.0;
/// 3 for a row of two numbers.
pub(super) const BUILD_PER_BYTE: f64 = 3.0 / 40.0;

/// The cost of one join, in units of probing with a row.
fn join_cost(a: &Best, b: &Best, rows: f64) -> f64 {
    let (build, probe) = build_and_probe(a, b);
    BUILD_PER_BYTE * build.bytes + probing_cost(build, probe, rows)
}

fn probing_cost(build: &Best, probe: &Best, rows: f64) -> f64 {
    const COMPARISON: f64 = 0.3;
    let matching = if build.key_neighbours & probe.set != 0 { 0.0 } else { COMPARISON * build.rows * probe.rows };
    probe.rows + matching + OUTPUT * rows
}

struct Search<'a> {
    graph: &'a Graph,
    /// That of the rows, under a limit.
    share_taken: Option<f64>,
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
    fn run(graph: &'a Graph, share_taken: Option<f64>, exhaustive: bool) -> Self {
        let mut search = Self::new(graph, share_taken);
        let mut parts: Vec<Set> = (0..graph.len()).map(|relation| 1 << relation).collect();
        if exhaustive
            && search.all_connected_pairs().is_ok()
            && components(graph).iter().all(|&part| search.get(part).is_some())
        {
            parts = components(graph);
        } else {
            search = Self::new(graph, share_taken);
        }
        search.join_greedily(parts);
        search
    }

    fn new(graph: &'a Graph, share_taken: Option<f64>) -> Self {
        let mut search = Self { graph, share_taken, best: HashTable::new(), steps: 0 };
        for set in (0..graph.len()).map(|relation| 1 << relation) {
            let mut alone = Best::new(graph, set, graph.key_neighbours(set));
            alone.streamed_cost = alone.scan_cost * share_taken.unwrap_or(1.0);
            search.best.insert_unique(hash(set), alone, |best| hash(best.set));
        }
        search
    }

    fn get(&self, set: Set) -> Option<Best> {
        self.best.find(hash(set), |best| best.set == set).copied()
    }

    fn tree(&self, set: Set, is_streamed: bool) -> Tree {
        let best = self.get(set);
        let build = best.map_or(0, |best| if is_streamed { best.streamed_build } else { best.build });
        let sides = (build != 0).then(|| Box::new([self.tree(build, false), self.tree(set & !build, is_streamed)]));
        Tree { set, rows: best.map_or(1.0, |best| best.rows), sides, is_streamed }
    }

    /// The tree that joins `joins` in turn, the last of which gives all relations.
    fn written(&self, joins: &[[Set; 2]]) -> Self {
        let mut search = Self::new(self.graph, self.share_taken);
        for &[a, b] in joins {
            search.get(a).zip(search.get(b)).iter().for_each(|(a, b)| search.consider(a, b));
        }
        search
    }

    /// This tree, or the one of the `written` joins unless this one gains more than the estimates' doubt.
    fn or_written(self, written: &[[Set; 2]], choices: &Choices) -> Self {
        let (all, other) = (self.graph.all(), self.written(written));
        let (found, written) = match (self.get(all), other.get(all)) {
            (Some(found), Some(written)) => (found, written),
            (Some(_), None) => return self,
            (None, _) => return other,
        };
        // Both make the same rows in the end, so that cost and its doubt decide nothing.
        let [(cost, bad_cost), (written_cost, written_bad_cost)] = [found, written]
            .map(|plan| (plan.cost - OUTPUT * plan.rows, plan.bad_cost - OUTPUT * plan.rows * plan.doubt));
        let is_within_doubt = match self.share_taken {
            Some(_) => written.streamed_cost <= 1.25 * found.streamed_cost,
            None => {
                written_cost <= cost + (0.15 * (bad_cost - cost)).min(0.5 * cost)
                    || (written_cost <= 1.25 * cost && written_bad_cost <= bad_cost)
            }
        };
        if choices.decide(Choice::Order, !is_within_doubt) {
            return self;
        }
        let mut other = other;
        let rival_cost = if found.cost < written.cost { found.cost } else { found.rival_cost };
        other
            .best
            .find_mut(hash(all), |best| best.set == all)
            .into_iter()
            .for_each(|best| best.rival_cost = rival_cost);
        other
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
        if best.build == 0 {
            *best = joined;
        } else if joined.score() < best.score() {
            *best = Best { rival_cost: joined.rival_cost.min(best.cost), ..joined };
        } else {
            best.rival_cost = best.rival_cost.min(joined.cost);
        }
        let Some(share_taken) = self.share_taken else { return };
        // An outer, semi or anti join that builds the rows that it keeps may hold them back to the end.
        for (build, probe) in [(a, b), (b, a)].into_iter().filter(|(_, probe)| !self.graph.is_attached(probe.set)) {
            best.consider_streaming(build, probe, share_taken);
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
                    doubt: None,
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
                (Search::run(&graph, None, true).get(up_to(relations - 1)).unwrap().score(), exhaustive(&graph));
            assert!((found / least - 1.0).abs() < 1e-9, "{found} against {least} for {graph:?}");
        }
    }

    #[test]
    fn graphs_past_the_budget_still_get_a_tree_of_keyed_joins() {
        let graph = random_graph(&mut stream(2, 0), 128, 40);
        let search = Search::run(&graph, None, true);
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
