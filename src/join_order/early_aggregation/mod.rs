//! Aggregating before joining, where the NDVs say that it pays (Yan and Larson, 1995).
//!
//! Rows that agree on every column that is needed higher up can be *merged* below a join. A merged row
//! carries its *weight*, the number of rows that it stands for, and partial results for those rows.
//!
//! ```text
//! SELECT name, count(*), sum(price) FROM sales JOIN visits USING (shop) JOIN shops USING (shop) GROUP BY name
//!
//! Aggregate by name: count(*), sum(price)        Aggregate by name: sum(m × n), sum(prices × n)
//!   Join                          10⁹ rows  ──▶    Join                                        10³ rows
//!     Join                                           Join
//!       shops                                          shops
//!       visits                                         Aggregate by shop: count(*) AS n
//!     sales                                              visits
//!                                                    Aggregate by shop: count(*) AS m, sum(price) AS prices
//!                                                      sales
//! ```
//!
//! [`grouping`] reads the aggregate as [`measure`]s over a region's columns, and says where a merge is
//! allowed. [`choose`] says where one pays, and [`rewrite`] plans it, with the help of [`functions`].

mod choose;
mod functions;
mod grouping;
mod measure;
mod rewrite;

use std::rc::Rc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

#[cfg(feature = "ballista")]
pub(crate) use functions::Helper;

use super::estimate::Estimates;
use super::graph::Graph;
use super::node::Node;
use super::rebuild::Rebuild;
use super::region::Region;
use super::relations::Relations;
use super::tree::Tree;
use crate::choices::Choices;
use grouping::Grouping;

/// A region, and the order that was chosen for it without merges.
pub(super) struct Ordered {
    pub region: Region,
    pub inputs: Vec<Rc<Node>>,
    pub graph: Graph,
    pub tree: Tree,
}

/// A plan with `node`'s rows and schema, if that is an aggregate over joins that merges would make cheaper.
pub(super) fn with_merges(
    node: &Node,
    estimates: Estimates,
    partitions: usize,
    choices: &Choices,
) -> Result<Option<Rc<Node>>> {
    let LogicalPlan::Aggregate(aggregate) = &node.plan else { return Ok(None) };
    let Some((grouping, ordered)) = Grouping::of(aggregate, &node.inputs[0]) else { return Ok(None) };
    let relations = Relations::new(&ordered.region, ordered.inputs.clone());
    let joins = Rebuild { relations: &relations, graph: &ordered.graph, shown: None, estimates };
    let Some(merged) = choose::cheapest(&grouping, &joins, &ordered.tree, partitions, choices)? else {
        return Ok(None);
    };
    rewrite::plan(&grouping, &joins, &merged, &aggregate.schema, node.rows)
}
