//! What to count, and computing it from the columns that were read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, AsArray, RecordBatch, StructArray};
use datafusion::arrow::compute::{not, nullif, prep_null_mask_filter};
use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, internal_err};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::filter::batch_filter;

use super::request::Request;
use crate::profile::KeyKind;

pub(crate) type Expression = Arc<dyn PhysicalExpr>;

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Target {
    /// An expression over a table's columns, or several whose combinations are counted.
    pub values: Vec<Expression>,
    /// A row that fails it counts as null, and stays in its group.
    pub filter: Option<Expression>,
}

impl Target {
    pub fn of(values: impl IntoIterator<Item = Expression>) -> Self {
        Self { values: values.into_iter().collect(), filter: None }
    }

    pub fn of_columns(schema: &Schema, columns: &[usize]) -> Self {
        Self::of(columns.iter().map(|&index| Arc::new(Column::new(schema.field(index).name(), index)) as Expression))
    }

    /// The column, if the values are nothing else.
    pub(super) fn as_column(&self) -> Option<usize> {
        match &self.values[..] {
            [only] => only.downcast_ref::<Column>().map(Column::index),
            _ => None,
        }
    }

    pub(super) fn kind(&self, schema: &Schema) -> Result<KeyKind> {
        Ok(match &self.values[..] {
            [only] => KeyKind::of(&only.data_type(schema)?),
            _ => KeyKind::Opaque,
        })
    }
}

/// The columns that `expressions` read, in ascending order.
pub(super) fn columns_of<'a>(expressions: impl IntoIterator<Item = &'a Expression>) -> Vec<usize> {
    let columns: BTreeSet<_> = expressions.into_iter().flat_map(collect_columns).map(|column| column.index()).collect();
    columns.into_iter().collect()
}

impl Request {
    /// The columns that `targets` need, with those of the keys and the filter.
    pub(super) fn columns(&self, targets: &[usize]) -> Vec<usize> {
        let targets = targets.iter().map(|&target| &self.targets[target]);
        let keys = self.sets.iter().flat_map(|set| &set.keys);
        columns_of(
            targets.flat_map(|target| target.values.iter().chain(&target.filter)).chain(keys).chain(&self.filter),
        )
    }
}

/// A request's keys, its filter and some of its targets, rewritten for batches of just the columns that they need.
pub(super) struct Projection {
    pub columns: Vec<usize>,
    targets: BTreeMap<usize, Target>,
    /// By grouping set.
    keys: Vec<Vec<Expression>>,
    filter: Option<Expression>,
}

impl Projection {
    pub fn new(request: &Request, targets: &[usize]) -> Result<Self> {
        let columns = request.columns(targets);
        let renumber = |node: Expression| {
            let Some(column) = node.downcast_ref::<Column>() else { return Ok(Transformed::no(node)) };
            let index = columns.partition_point(|&other| other < column.index());
            Ok(Transformed::yes(Arc::new(Column::new(column.name(), index)) as Expression))
        };
        let narrow = |expression: &Expression| Arc::clone(expression).transform_up(renumber).data();
        let narrow_all = |expressions: &[Expression]| expressions.iter().map(narrow).collect::<Result<Vec<_>>>();
        let target = |&number: &usize| {
            let Target { values, filter } = &request.targets[number];
            Ok((number, Target { values: narrow_all(values)?, filter: filter.as_ref().map(narrow).transpose()? }))
        };
        Ok(Self {
            targets: targets.iter().map(target).collect::<Result<_>>()?,
            keys: request.sets.iter().map(|set| narrow_all(&set.keys)).collect::<Result<_>>()?,
            filter: request.filter.as_ref().map(narrow).transpose()?,
            columns,
        })
    }

    /// The rows of `batch` that pass the filter.
    pub fn passing(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        self.filter.as_ref().map_or_else(|| Ok(batch.clone()), |filter| batch_filter(batch, filter))
    }

    pub fn keys(&self, set: usize, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        self.keys[set].iter().map(|key| evaluate(key, batch)).collect()
    }

    /// `target` is its number in the request. It is not computed for a row that fails its filter.
    pub fn values(&self, target: usize, batch: &RecordBatch) -> Result<ArrayRef> {
        let Target { values, filter } = &self.targets[&target];
        let Some(filter) = filter else { return combined(values.iter().map(|value| evaluate(value, batch))) };
        let passes = evaluate(filter, batch)?;
        let Some(passes) = passes.as_boolean_opt() else { return internal_err!("a filter is not a condition") };
        let passes = if passes.nulls().is_some() { prep_null_mask_filter(passes) } else { passes.clone() };
        let selected = |value: &Expression| match value.is::<Column>() {
            true => evaluate(value, batch),
            false => value.evaluate_selection(batch, &passes)?.into_array(batch.num_rows()),
        };
        let mut values = combined(values.iter().map(selected))?;
        // These have no nulls of their own to set.
        if matches!(values.data_type(), DataType::Union(..) | DataType::RunEndEncoded(..)) {
            let fields = vec![Field::new("", values.data_type().clone(), true)].into();
            values = Arc::new(StructArray::try_new(fields, vec![Arc::clone(&values)], values.logical_nulls())?);
        }
        Ok(nullif(&values, &not(&passes)?)?)
    }
}

fn evaluate(expression: &Expression, batch: &RecordBatch) -> Result<ArrayRef> {
    expression.evaluate(batch)?.into_array(batch.num_rows())
}

/// The only array, or a struct of several.
fn combined(arrays: impl Iterator<Item = Result<ArrayRef>>) -> Result<ArrayRef> {
    let mut members = arrays.map(|array| Ok(("", array?))).collect::<Result<Vec<_>>>()?;
    Ok(if members.len() == 1 { members.remove(0).1 } else { Arc::new(StructArray::try_from(members)?) })
}
