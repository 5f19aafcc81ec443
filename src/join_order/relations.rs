//! From a region to its graph: its inputs as numbered relations, and all that ties them together.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::rc::Rc;

use datafusion::common::{Column, JoinType};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::utils::split_conjunction;

use super::graph::{Details, Graph, Restriction, Set, members};
use super::keys::{Class, classes, correlations, insist_on_members_that_may_grow, keys};
use super::node::Node;
use super::region::{Attachment, Condition, Region};
use super::shares::{Matches, selectivity};

/// A condition, with the relations that must be joined before it is applied.
pub(super) struct Placed<'a> {
    pub condition: &'a Condition,
    pub needs: Set,
}

pub(super) struct Relations<'a> {
    pub region: &'a Region,
    pub nodes: Vec<Rc<Node>>,
    pub classes: Vec<Class>,
    pub conditions: Vec<Placed<'a>>,
    /// By the relation that each adds.
    pub attachments: BTreeMap<usize, &'a Attachment>,
    pub outputs: HashSet<&'a Column>,
    /// Each one's place among the region's inputs.
    written_at: Vec<usize>,
    owners: HashMap<Column, usize>,
}

impl<'a> Relations<'a> {
    /// `inputs` are the region's, estimated.
    pub fn new(region: &'a Region, inputs: Vec<Rc<Node>>) -> Self {
        // Numbered by size and name, so that the order of the FROM clause decides no tie.
        let mut numbered: Vec<_> = inputs.into_iter().enumerate().collect();
        numbered.sort_by_cached_key(|(_, node)| {
            (
                std::cmp::Reverse(node.rows.map(f64::to_bits)),
                node.plan.schema().columns().first().map(Column::flat_name),
            )
        });
        let (written_at, nodes): (Vec<_>, Vec<_>) = numbered.into_iter().unzip();
        let columns = |(relation, node): (usize, &Rc<Node>)| {
            node.plan.schema().columns().into_iter().map(move |column| (column, relation))
        };
        let attachment = |(relation, input): (usize, &usize)| {
            Some((relation, region.attachments.iter().find(|join| join.input == *input)?))
        };
        let mut relations = Self {
            region,
            owners: nodes.iter().enumerate().flat_map(columns).collect(),
            attachments: written_at.iter().enumerate().filter_map(attachment).collect(),
            outputs: region.outputs.iter().map(|(_, source)| source).collect(),
            classes: Vec::new(),
            conditions: Vec::new(),
            nodes,
            written_at,
        };
        relations.classes = classes(region.keys.iter().map(|key| relations.equality(key)));
        relations.conditions = region.conditions.iter().map(|condition| relations.placed(condition)).collect();
        relations
    }

    fn read_by(&self, expr: &Expr) -> Set {
        expr.column_refs()
            .into_iter()
            .filter_map(|column| self.owners.get(column))
            .fold(0, |set, relation| set | 1 << relation)
    }

    fn equality(&self, (left, right): &(Expr, Expr)) -> [(usize, Expr); 2] {
        [left, right].map(|key| (self.read_by(key).trailing_zeros() as usize, key.clone()))
    }

    /// The two sides of each join as it was written, inner ones first.
    pub fn written_joins(&self) -> Vec<[Set; 2]> {
        self.region.written.iter().map(|sides| sides.each_ref().map(|side| self.set_of(side))).collect()
    }

    /// Whether some join compares `expr`.
    pub fn is_key(&self, expr: &Expr) -> bool {
        let attached = self.attachments.values().flat_map(|join| &join.keys);
        self.region.keys.iter().chain(attached).any(|(left, right)| left == expr || right == expr)
    }

    pub fn insist_on_keys_that_may_grow(&self) {
        let outer = self.attachments.values().filter(|join| join.join_type == JoinType::Left);
        let outer: Vec<_> = outer.flat_map(|join| classes(join.keys.iter().map(|key| self.equality(key)))).collect();
        self.classes.iter().chain(&outer).for_each(|class| insist_on_members_that_may_grow(class, &self.nodes));
    }

    /// The relations that are these of the region's inputs.
    fn set_of(&self, inputs: &Range<usize>) -> Set {
        (0..self.nodes.len())
            .filter(|&relation| inputs.contains(&self.written_at[relation]))
            .fold(0, |set, relation| set | 1 << relation)
    }

    /// The relations that the join which adds `relation` reads, apart from that one.
    fn kept_by(&self, relation: usize) -> Set {
        let Some(join) = self.attachments.get(&relation) else { return 0 };
        let exprs = join.keys.iter().map(|key| &key.0).chain(&join.filter);
        exprs.fold(0, |set, expr| set | self.read_by(expr)) & !(1 << relation)
    }

    /// A condition on the far side of an outer join applies to the rows that the join has padded.
    fn placed(&self, condition: &'a Condition) -> Placed<'a> {
        let needs = self.read_by(&condition.expr) | self.set_of(&condition.waits_for);
        Placed { condition, needs: members(needs).fold(needs, |needs, relation| needs | self.kept_by(relation)) }
    }

    pub fn graph(&self) -> Graph {
        let mut together: BTreeMap<(Set, Set), Vec<&Expr>> = BTreeMap::new();
        for Placed { condition, needs } in &self.conditions {
            together.entry((*needs, self.read_by(&condition.expr))).or_default().push(&condition.expr);
        }
        let restriction = |((needs, read), conditions): ((Set, Set), Vec<&Expr>)| {
            // Sampled rows have none of the nulls that an outer join adds.
            let is_padded = members(read).any(|relation| self.attachments.contains_key(&relation));
            let (selectivity, is_guess) =
                selectivity(&conditions, if is_padded { 0 } else { read }, &self.classes, &self.nodes);
            Restriction { needs, selectivity, is_guess }
        };
        let rows = self.nodes.iter().map(|node| node.rows.unwrap_or(1.0)).collect();
        let mut keys = keys(&self.classes, &self.nodes, 0);
        let correlations = correlations(&mut keys, &self.classes, &self.nodes);
        let mut graph = Graph::new(rows, keys, together.into_iter().map(restriction).collect())
            .with_details(self.nodes.iter().map(|node| self.details(node)).collect())
            .with_correlations(correlations);
        for (&relation, join) in &self.attachments {
            let classes = classes(join.keys.iter().map(|key| self.equality(key)));
            let conditions = Vec::from_iter(join.filter.iter().flat_map(split_conjunction));
            let read = conditions.iter().fold(0, |set, condition| set | self.read_by(condition));
            let matches =
                Matches::of(relation, &classes, selectivity(&conditions, read, &classes, &self.nodes).0, &self.nodes);
            graph.attach(relation, self.kept_by(relation), matches.factor(join.join_type));
        }
        graph
    }

    fn details(&self, relation: &Node) -> Details {
        let columns = relation.plan.schema().columns().into_iter().zip(relation.widths());
        let carried = columns.filter(|(column, _)| self.outputs.contains(column)).map(|(_, width)| width);
        Details {
            width: relation.widths().iter().sum(),
            carried_width: carried.sum(),
            doubt: relation.doubt(),
            scan_cost: relation.scan_cost(),
        }
    }
}
