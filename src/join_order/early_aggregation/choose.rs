//! Where merging pays, and the order of joins that goes with it.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};

use datafusion::common::{JoinType, Result};
use datafusion::logical_expr::{Expr, ExprSchemable};
use rand::RngExt;

use super::grouping::{Grouping, Merge};
use crate::choices::{Choice, Choices};
use crate::join_order::enumerate::{BUILD_PER_BYTE, OUTPUT, best_tree};
use crate::join_order::graph::{Set, members};
use crate::join_order::node::Node;
use crate::join_order::rebuild::Rebuild;
use crate::join_order::tree::Tree;
use crate::random::Random;

/// In the join planner's unit. For each row of an aggregate: finding its group, comparing a key of fixed
/// width or of any other, and updating a measure.
const GROUP: f64 = 0.5;
const FIXED_KEY: f64 = 0.5;
const LONG_KEY: f64 = 1.5;
const MEASURE: f64 = 0.25;
/// For each pair of rows that a semi or anti join finds and throws away.
const PAIR: f64 = 0.5;
/// More groups than this no longer fit a core's cache.
const CACHED_GROUPS: f64 = 30_000.0;
/// Merges must save this share of the whole cost, and this much, even if each has as many groups as it may well have.
const MIN_SHARE_SAVED: f64 = 0.2;
const MIN_SAVED: f64 = 300_000.0;
const MIN_ROWS_TO_GROW: f64 = 10_000.0;
/// Every combination of this many places is tried.
const MAX_CANDIDATES: usize = 6;

/// A tree with its rows after merging, and the sets that are merged, each with the rows that it is left with.
pub(super) struct Merged {
    pub tree: Tree,
    pub merges: BTreeMap<Set, f64>,
}

/// A number of groups.
#[derive(Clone, Copy)]
struct Groups {
    likely: f64,
    most: f64,
}

struct Costs<'a> {
    grouping: &'a Grouping,
    joins: &'a Rebuild<'a>,
    partitions: f64,
    /// Each set's, without merges.
    rows: RefCell<HashMap<Set, f64>>,
    /// See [`Self::of_merging`].
    merges: RefCell<HashMap<Set, Option<f64>>>,
}

/// `None` unless merges pay. `plain` is the best tree without any.
pub(super) fn cheapest(
    grouping: &Grouping,
    joins: &Rebuild,
    plain: &Tree,
    partitions: usize,
    choices: &Choices,
) -> Result<Option<Merged>> {
    let costs =
        Costs { grouping, joins, partitions: partitions as f64, rows: RefCell::default(), merges: RefCell::default() };
    let allowed =
        |tree: &Tree| tree.subsets().into_iter().filter(|&set| costs.of_merging(set).is_some()).collect::<Vec<_>>();
    let draw =
        |random: &mut Random| allowed(plain).into_iter().filter(|_| random.random()).map(|set| (set, 1.0)).collect();
    if let Some::<Vec<_>>(merges) = choices.draw(draw) {
        return Ok(choices.record(Choice::EarlyAggregate, !merges.is_empty()).then(|| costs.merged(plain, &merges)));
    }
    let scans: f64 = members(plain.set).map(|relation| joins.graph.scan_cost(relation)).sum();
    // Many rows on both sides of a key may hide a join that is far larger than it seems.
    if joins.relations.nodes.iter().all(|node| node.rows >= Some(MIN_ROWS_TO_GROW)) {
        joins.relations.insist_on_keys_that_may_grow();
    }
    let candidates = |tree: &Tree| {
        // Only a merge that could pay at best is worth sampling for.
        let is_hopeful = |&set: &Set| {
            let at_best = [(set, costs.fewest_groups(set))];
            costs.total(tree, &at_best, &at_best) < costs.total(tree, &[], &at_best) - MIN_SAVED / 2.0
        };
        let hopeful = allowed(tree).into_iter().filter(is_hopeful);
        let mut found: Vec<_> = hopeful.map(|set| (set, costs.groups(set))).collect();
        found.retain(|(set, groups)| groups.most < costs.rows(*set) / 2.0);
        found.sort_by(|a, b| (a.1.most / costs.rows(a.0)).total_cmp(&(b.1.most / costs.rows(b.0))));
        found.truncate(MAX_CANDIDATES);
        found
    };
    let mut trees = vec![(plain.clone(), candidates(plain))];
    let inputs = trees[0].1.iter().filter(|(set, _)| set.count_ones() == 1);
    let smaller: Vec<_> = inputs.map(|(set, groups)| (set.trailing_zeros() as usize, groups.most)).collect();
    if !smaller.is_empty() && joins.graph.len() > 2 {
        let (other, _) = best_tree(&joins.graph.clone().with_rows(&smaller), &[], None, true, choices)?;
        let found = candidates(&other);
        trees.push((other, found));
    }
    let known: Vec<_> = trees.iter().flat_map(|tree| &tree.1).map(|(set, groups)| (*set, groups.most)).collect();
    let without = costs.total(plain, &[], &known);
    let mut to_beat = without - (MIN_SHARE_SAVED * (without + scans)).max(MIN_SAVED);
    let mut best = None;
    for (tree, candidates) in &trees {
        for subset in 1..1_u32 << candidates.len() {
            let chosen = || members(subset.into()).map(|place| candidates[place]);
            let cost = costs.total(tree, &chosen().map(|(set, groups)| (set, groups.most)).collect::<Vec<_>>(), &known);
            if cost < to_beat {
                to_beat = cost;
                best = Some((tree, chosen().map(|(set, groups)| (set, groups.likely)).collect::<Vec<_>>()));
            }
        }
    }
    Ok(best.map(|(tree, merges)| costs.merged(tree, &merges)))
}

/// The values among `rows` that are drawn evenly from a `domain`.
fn met(domain: f64, rows: f64) -> f64 {
    (-domain * (-rows / domain).exp_m1()).max(1.0)
}

impl Costs<'_> {
    fn rows(&self, set: Set) -> f64 {
        *self.rows.borrow_mut().entry(set).or_insert_with(|| self.joins.graph.rows(set))
    }

    /// For each row. `None` if `set` may not be merged.
    fn of_merging(&self, set: Set) -> Option<f64> {
        let cost = || {
            let Merge { keys, measures } = self.grouping.merge(set, self.joins)?;
            let of_key = |key| {
                let mut schemas = members(set).map(|relation| self.joins.relations.nodes[relation].plan.schema());
                let field = schemas.find_map(|schema| schema.qualified_field_from_column(key).ok());
                if field.is_some_and(|(_, field)| field.data_type().is_primitive()) { FIXED_KEY } else { LONG_KEY }
            };
            Some(GROUP + keys.iter().map(of_key).sum::<f64>() + MEASURE * (measures.len() + 1) as f64)
        };
        *self.merges.borrow_mut().entry(set).or_insert_with(cost)
    }

    /// The cost of the joins and of the aggregate above them. `merges` and `known` give sets their groups.
    fn total(&self, tree: &Tree, merges: &[(Set, f64)], known: &[(Set, f64)]) -> f64 {
        let Grouping { keys, sets, measures, schema, .. } = self.grouping;
        let of_key =
            |key: &Expr| if key.get_type(schema).is_ok_and(|own| own.is_primitive()) { FIXED_KEY } else { LONG_KEY };
        let grouping = if keys.is_empty() { 0.0 } else { GROUP + keys.iter().map(of_key).sum::<f64>() };
        let (cost, rows) = self.evaluate(tree, merges, known);
        cost + rows * *sets as f64 * (grouping + MEASURE * measures.len() as f64)
    }

    /// The cost of `tree`, and its rows.
    fn evaluate(&self, tree: &Tree, merges: &[(Set, f64)], known: &[(Set, f64)]) -> (f64, f64) {
        let groups_of = |among: &[(Set, f64)], set: Set| among.iter().find(|other| other.0 == set).map(|found| found.1);
        let (mut cost, mut rows) = (0.0, self.rows(tree.set));
        if let Some(sides) = tree.sides.as_deref() {
            let made = sides.each_ref().map(|side| self.evaluate(side, merges, known));
            rows = self.joined_rows(tree, sides, made.map(|side| side.1));
            let bytes = [0, 1].map(|side| made[side].1 * self.joins.graph.row_bytes(sides[side].set));
            let build = usize::from(bytes[1] < bytes[0]);
            let searched = (0..2).find(|&side| self.is_searched(sides[side].set));
            let pairs = searched.and_then(|side| Some(rows * made[side].1 / groups_of(known, sides[side].set)?));
            cost = made[0].0 + made[1].0 + BUILD_PER_BYTE * bytes[build] + made[1 - build].1 + OUTPUT * rows;
            cost += PAIR * pairs.unwrap_or(0.0);
        }
        let Some((groups, each)) = groups_of(merges, tree.set).zip(self.of_merging(tree.set)) else {
            return (cost, rows);
        };
        let groups = groups.min(rows);
        let each = each * (1.0 + (groups / CACHED_GROUPS).max(1.0).log10());
        // Each partition makes its own groups, which are then sent on and grouped again.
        (cost + rows * each + rows.min(groups * self.partitions) * (OUTPUT + each), groups)
    }

    /// Whether `set` is the far side of a semi or anti join, whose rows add none.
    fn is_searched(&self, set: Set) -> bool {
        self.joins.attachment(set).is_some_and(|join| join.join_type != JoinType::Left)
    }

    /// Those of `tree`, if its `sides` have these `rows` after their merges.
    fn joined_rows(&self, tree: &Tree, sides: &[Tree; 2], rows: [f64; 2]) -> f64 {
        let share =
            |side: usize| if self.is_searched(sides[side].set) { 1.0 } else { rows[side] / self.rows(sides[side].set) };
        let is_padded =
            |side: usize| self.joins.graph.is_attached(sides[side].set) && !self.is_searched(sides[side].set);
        let kept = (0..2).find(|&side| is_padded(side)).map_or(1.0, |side| rows[1 - side]);
        (self.rows(tree.set) * share(0) * share(1)).max(kept.min(self.rows(tree.set)))
    }

    fn merged(&self, tree: &Tree, merges: &[(Set, f64)]) -> Merged {
        fn visit(costs: &Costs, tree: &Tree, merges: &[(Set, f64)], left: &mut BTreeMap<Set, f64>) -> Tree {
            let sides =
                tree.sides.as_deref().map(|sides| sides.each_ref().map(|side| visit(costs, side, merges, left)));
            let after = |side: &Tree| left.get(&side.set).copied().unwrap_or(side.rows);
            let rows = sides
                .as_ref()
                .map_or(costs.rows(tree.set), |sides| costs.joined_rows(tree, sides, sides.each_ref().map(after)));
            left.extend(
                merges.iter().filter(|merge| merge.0 == tree.set).map(|&(set, groups)| (set, groups.min(rows))),
            );
            Tree { set: tree.set, rows, sides: sides.map(Box::new), is_streamed: false }
        }
        let mut left = BTreeMap::new();
        Merged { tree: visit(self, tree, merges, &mut left), merges: left }
    }

    /// The keys of a merge of `set`, by relation. Equal keys count once, for the smallest relation that has them.
    fn keys_by_relation(&self, set: Set) -> BTreeMap<usize, Vec<Expr>> {
        let relations = self.joins.relations;
        let mut keys: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for key in self.grouping.merge(set, self.joins).into_iter().flat_map(|merge| merge.keys) {
            let own = members(set).find(|&relation| relations.nodes[relation].plan.schema().has_column(&key));
            let key = Expr::Column(key);
            let class = relations.classes.iter().find(|class| class.values().flatten().any(|other| *other == key));
            let smallest = class.and_then(|class| class.iter().rfind(|(relation, _)| set >> **relation & 1 == 1));
            let Some((relation, key)) =
                smallest.map(|(&relation, exprs)| (relation, exprs[0].clone())).or(own.map(|own| (own, key)))
            else {
                continue;
            };
            let known = keys.entry(relation).or_default();
            if !known.contains(&key) {
                known.push(key);
            }
        }
        keys
    }

    /// From the join keys alone, whose NDVs have been asked for anyway.
    fn fewest_groups(&self, set: Set) -> f64 {
        let relations = self.joins.relations;
        let of_key = |node: &Node, key: &Expr| {
            let origin = node.origin(key).filter(|_| relations.is_key(key))?;
            let domain =
                origin.domain().filter(|domain| domain.doubt.is_some() || origin.table.is_dense_key(origin.column))?;
            let is_unique = origin.table.rows().is_some_and(|rows| domain.ndv >= 0.9 * rows);
            if is_unique { node.rows } else { Some(met(domain.ndv, node.rows?)) }
        };
        let of_relation = |(relation, keys): (usize, Vec<Expr>)| {
            keys.iter().filter_map(|key| of_key(&relations.nodes[relation], key)).fold(1.0, f64::max)
        };
        let domain = self.keys_by_relation(set).into_iter().map(of_relation).fold(1.0, f64::max);
        if set.count_ones() == 1 { domain } else { met(domain, self.rows(set)) }
    }

    /// Each relation's keys are sampled together, after its filters. Those of different relations are taken
    /// to be independent, which is the most groups that they can make.
    fn groups(&self, set: Set) -> Groups {
        /// For keys that are not one table's.
        const DOUBT_OF_A_PRODUCT: f64 = 2.0;
        let mut all = Groups { likely: 1.0, most: 1.0 };
        for (relation, keys) in self.keys_by_relation(set) {
            let node = &self.joins.relations.nodes[relation];
            let keys: Vec<_> = keys.iter().collect();
            let rows = node.rows.unwrap_or(1.0);
            let sampled = node.traced(&keys).and_then(|(table, lineage, exprs)| table.groups(&lineage.filters, exprs));
            let (likely, doubt) = match sampled {
                Some(domain) => (domain.ndv, domain.doubt.map_or(1.0, |[_, above]| above.exp())),
                None => (node.distinct_rows(&keys).unwrap_or(rows), DOUBT_OF_A_PRODUCT),
            };
            all.likely *= likely.clamp(1.0, rows);
            all.most *= (likely * doubt).clamp(1.0, rows);
        }
        if set.count_ones() == 1 {
            return all;
        }
        // With fewer rows than were estimated, fewer of them would share a group.
        let doubt = self.joins.graph.cardinality(set).doubt;
        Groups { likely: met(all.likely, self.rows(set)), most: met(all.most, self.rows(set) / doubt) * doubt }
    }
}
