//! Counting a field of a struct as a column of its own, where the table stores it as one.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::functions::core::getfield::GetFieldFunc;
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::{Column, Literal};

use super::request::Request;
use super::target::Expression;
use crate::source::{FieldPath, Table};

/// The column or the field of one that `expr` is, and its type.
fn path_of<'a>(expr: &Expression, schema: &'a Schema) -> Option<(FieldPath, &'a DataType)> {
    if let Some(column) = expr.downcast_ref::<Column>() {
        let path = FieldPath { column: column.index(), places: Vec::new() };
        return Some((path, schema.fields().get(column.index())?.data_type()));
    }
    let call = ScalarFunctionExpr::try_downcast_func::<GetFieldFunc>(expr.as_ref())?;
    let (parent, names) = call.args().split_first()?;
    names.iter().try_fold(path_of(parent, schema)?, |(mut path, data_type), name| {
        let DataType::Struct(fields) = data_type else { return None };
        let (place, field) = fields.find(name.downcast_ref::<Literal>()?.value().try_as_str()??)?;
        path.places.push(place);
        Some((path, field.data_type()))
    })
}

/// `table` with the fields that `exprs` read as further columns. `exprs` are changed to read those.
fn narrow<'a>(table: &Table, exprs: impl Iterator<Item = &'a mut Expression>) -> Result<Table> {
    let mut paths: Vec<FieldPath> = Vec::new();
    let mut replace = |node: Expression| {
        let Some((path, _)) = path_of(&node, &table.schema).filter(|(path, _)| !path.places.is_empty()) else {
            return Ok(Transformed::no(node));
        };
        let place = paths.iter().position(|known| *known == path).unwrap_or(paths.len());
        paths.extend((place == paths.len()).then_some(path));
        let column = Column::new(&node.to_string(), table.schema.fields().len() + place);
        Ok(Transformed::new(Arc::new(column) as Expression, true, TreeNodeRecursion::Jump))
    };
    let exprs: Vec<_> = exprs.collect();
    let replaced = exprs.iter().map(|expr| Arc::clone(expr).transform_down(&mut replace).data());
    let replaced = replaced.collect::<Result<Vec<_>>>()?;
    let Some(wider) = (!paths.is_empty()).then(|| table.source.with_fields(&paths)).flatten() else {
        return Ok(table.clone());
    };
    exprs.into_iter().zip(replaced).for_each(|(expr, replaced)| *expr = replaced);
    Ok(wider)
}

impl Request {
    /// The same request, of a table that reads no more of a struct than it asks for.
    pub(super) fn narrowed(&self, table: &Table) -> Result<(Table, Self)> {
        let mut request = self.clone();
        let targets = request.targets.iter_mut().flat_map(|target| target.values.iter_mut().chain(&mut target.filter));
        let keys = request.sets.iter_mut().flat_map(|set| &mut set.keys);
        Ok((narrow(table, targets.chain(keys).chain(&mut request.filter))?, request))
    }
}
