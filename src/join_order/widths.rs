//! The bytes that a node's rows take in memory, which decide the side that a join builds.

use std::rc::Rc;

use datafusion::common::JoinType;
use datafusion::logical_expr::{Expr, LogicalPlan};

use super::estimate::{Estimates, JoinEstimate};
use super::graph::HASH_ENTRY_BYTES;
use super::node::Node;
use crate::statistics::{ScanStatistics, Size, width_by_type};

impl Node {
    /// The mean bytes of each column.
    #[recursive::recursive]
    pub fn widths(&self) -> &[f64] {
        self.widths.get_or_init(|| {
            let fields = self.plan.schema().fields();
            let width = |index: usize| self.width(index).unwrap_or_else(|| width_by_type(fields[index].data_type()));
            (0..fields.len()).map(width).collect()
        })
    }

    fn width(&self, index: usize) -> Option<f64> {
        let data_type = self.plan.schema().field(index).data_type();
        if let Some(lineage) = &self.lineage {
            return Some(ScanStatistics::of(&lineage.provider)?.width(lineage.column(index)?, data_type));
        }
        let first = self.inputs.first()?;
        match &self.plan {
            _ if data_type.is_primitive() => None,
            LogicalPlan::Projection(projection) => first.width_of(&projection.expr[index]),
            LogicalPlan::Aggregate(aggregate) => {
                first.width_of(aggregate.group_expr.iter().chain(&aggregate.aggr_expr).nth(index)?)
            }
            LogicalPlan::Join(join) => {
                let sides = match join.join_type {
                    JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => &self.inputs[..1],
                    JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => &self.inputs[1..],
                    _ => &self.inputs,
                };
                sides.iter().flat_map(|side| side.widths()).nth(index).copied()
            }
            LogicalPlan::Unnest(_) => None,
            _ => self.inputs.iter().filter_map(|input| input.widths().get(index).copied()).reduce(f64::max),
        }
    }

    /// A computed value is taken to be as long as the columns that it is made from.
    fn width_of(&self, expr: &Expr) -> Option<f64> {
        let columns =
            expr.column_refs().into_iter().filter_map(|column| self.plan.schema().maybe_index_of_column(column));
        columns.map(|index| self.widths()[index]).reduce(|a, b| a + b)
    }

    fn size_as_hash_table(&self) -> Option<Size> {
        Some(Size::new(self.rows?, self.rows? * (HASH_ENTRY_BYTES + self.widths().iter().sum::<f64>())))
    }

    /// This node, under its estimate if it is a join that has one.
    pub fn with_estimate(self: Rc<Self>, stated: Stated) -> Rc<Self> {
        let inputs = || {
            let (LogicalPlan::Join(_), [left, right]) = (&self.plan, &self.inputs[..]) else { return None };
            let mut inputs = [left.size_as_hash_table()?, right.size_as_hash_table()?];
            // `JoinSelection` builds the side with fewer bytes.
            if let Some(side) = stated.streamed {
                inputs[side].bytes = inputs[side].bytes.max(inputs[1 - side].bytes + 1);
            }
            Some(inputs)
        };
        let inputs = inputs();
        self.under_estimate(inputs, stated)
    }

    /// This aggregate, under its estimate if that is shown.
    pub fn with_merge_estimate(self: Rc<Self>, stated: Stated) -> Rc<Self> {
        self.under_estimate((stated.estimates == Estimates::Shown).then_some([Size::new(0.0, 0.0); 2]), stated)
    }

    fn under_estimate(self: Rc<Self>, inputs: Option<[Size; 2]>, stated: Stated) -> Rc<Self> {
        let Some((inputs, mut output)) = inputs.and_then(|inputs| Some((inputs, self.size_as_hash_table()?))) else {
            return self;
        };
        output.shown_rows = Some(stated.shown_rows.map_or(output.rows, |rows| Size::new(rows.max(1.0), 0.0).rows));
        let estimate = JoinEstimate { inputs, output, estimates: stated.estimates };
        Self::new(estimate.above(self.plan.clone()), self.rows, vec![self])
    }
}

/// How a join's estimate is stated.
#[derive(Clone, Copy)]
pub(super) struct Stated {
    pub estimates: Estimates,
    /// Its rows for `EXPLAIN`, if they are known better than the choices needed.
    pub shown_rows: Option<f64>,
    /// The side that must be probed with, however small it is.
    pub streamed: Option<usize>,
}
