//! What to count, and computing it from the columns that were read.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch, StructArray};
use datafusion::arrow::datatypes::Schema;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::filter::batch_filter;

use crate::profile::{KeyKind, non_null_keys};

type Expression = Arc<dyn PhysicalExpr>;

/// An expression over a table's columns, or several whose combinations are counted.
#[derive(Debug, Clone)]
pub(crate) struct Target(pub Vec<Expression>);

impl Target {
    pub fn column(schema: &Schema, index: usize) -> Self {
        Self(vec![Arc::new(Column::new(schema.field(index).name(), index))])
    }

    /// The column, if the target is nothing else.
    pub(super) fn as_column(&self) -> Option<usize> {
        match &self.0[..] {
            [only] => only.downcast_ref::<Column>().map(Column::index),
            _ => None,
        }
    }

    pub(super) fn kind(&self, schema: &Schema) -> Result<KeyKind> {
        Ok(match &self.0[..] {
            [only] => KeyKind::of(&only.data_type(schema)?),
            _ => KeyKind::Opaque,
        })
    }
}

/// Some targets and a filter, rewritten to run on batches of just the columns that they need.
pub(super) struct Projection {
    pub columns: Vec<usize>,
    targets: Vec<Target>,
    filter: Option<Expression>,
}

impl Projection {
    pub fn new<'a>(targets: impl IntoIterator<Item = &'a Target>, filter: Option<&'a Expression>) -> Result<Self> {
        let targets: Vec<_> = targets.into_iter().collect();
        let expressions = targets.iter().flat_map(|target| &target.0).chain(filter);
        let columns =
            Vec::from_iter(expressions.flat_map(collect_columns).map(|column| column.index()).collect::<BTreeSet<_>>());
        let narrow = |expression: &Expression| {
            let renumber = |node: Expression| {
                let column = node.downcast_ref::<Column>();
                Ok(
                    match column.and_then(|column| Some((column.name(), columns.binary_search(&column.index()).ok()?)))
                    {
                        Some((name, index)) => Transformed::yes(Arc::new(Column::new(name, index)) as Expression),
                        None => Transformed::no(node),
                    },
                )
            };
            Arc::clone(expression).transform_up(renumber).data()
        };
        Ok(Self {
            targets: targets
                .iter()
                .map(|target| Ok(Target(target.0.iter().map(narrow).collect::<Result<_>>()?)))
                .collect::<Result<_>>()?,
            filter: filter.map(narrow).transpose()?,
            columns,
        })
    }

    /// The rows of `batch` that pass the filter.
    pub fn passing(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        self.filter.as_ref().map_or_else(|| Ok(batch.clone()), |filter| batch_filter(batch, filter))
    }

    pub fn values(&self, target: usize, batch: &RecordBatch) -> Result<ArrayRef> {
        let evaluate = |expression: &Expression| expression.evaluate(batch)?.into_array(batch.num_rows());
        match &self.targets[target].0[..] {
            [only] => evaluate(only),
            several => {
                let members = several.iter().map(|expression| Ok(("", evaluate(expression)?)));
                Ok(Arc::new(StructArray::try_from(members.collect::<Result<Vec<_>>>()?)?))
            }
        }
    }

    /// The keys of a target's non-null values over `batches`, in order.
    pub fn keys(&self, target: usize, batches: &[RecordBatch]) -> Result<Vec<u64>> {
        let mut all = Vec::new();
        for batch in batches {
            let keys = non_null_keys(&self.values(target, batch)?)?;
            if all.is_empty() { all = keys } else { all.extend(keys) }
        }
        Ok(all)
    }
}
