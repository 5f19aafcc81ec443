//! Column mapping by id: a column is found by its Parquet field id, whatever a file calls it. The
//! `deltalake` crate's scan looks for names, and would read such a column as nulls.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::physical_plan::{FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::logical_expr::{ColumnarValue, Volatility, create_udf};
use datafusion::physical_expr::ScalarFunctionExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr_adapter::{
    DefaultPhysicalExprAdapterFactory, PhysicalExprAdapter, PhysicalExprAdapterFactory,
};
use datafusion::physical_plan::ExecutionPlan;

use crate::source::conform::renamed;
use crate::source::open::files_of;
use crate::source::projected::{Expression, substituted};

/// Where a file's schema and a table's keep a field's id.
const ID_KEYS: [&str; 3] = ["PARQUET:field_id", "parquet.field.id", "delta.columnMapping.id"];

fn id_of(field: &Field) -> Option<&String> {
    ID_KEYS.iter().find_map(|key| field.metadata().get(*key))
}

/// A file's fields, each with the name that `table` has for its id.
pub(super) fn named_by_id(stored: &Fields, table: &Fields) -> Fields {
    let rename = |(place, field): (usize, &FieldRef)| {
        let by_name = table.find(field.name()).map(|found| found.1);
        let namesake = match id_of(field) {
            Some(id) if by_name.is_none_or(|other| id_of(other).is_some_and(|other| other != id)) => {
                table.iter().find(|other| id_of(other) == Some(id))
            }
            _ => by_name,
        };
        match namesake {
            Some(namesake) => with_members_named(field, namesake).with_name(namesake.name()),
            None if by_name.is_some() => {
                field.as_ref().clone().with_name(format!("{} (dropped {place})", field.name()))
            }
            None => field.as_ref().clone(),
        }
    };
    stored.iter().enumerate().map(rename).collect()
}

fn with_members_named(stored: &Field, table: &Field) -> Field {
    use DataType::{LargeList, List, Map, Struct};
    let data_type = match (stored.data_type(), table.data_type()) {
        (Struct(own), Struct(wanted)) => Struct(named_by_id(own, wanted)),
        (List(own), List(wanted) | LargeList(wanted)) => List(with_members_named(own, wanted).into()),
        (LargeList(own), List(wanted) | LargeList(wanted)) => LargeList(with_members_named(own, wanted).into()),
        (Map(own, is_sorted), Map(wanted, _)) => Map(with_members_named(own, wanted).into(), *is_sorted),
        (other, _) => other.clone(),
    };
    stored.clone().with_data_type(data_type)
}

/// Shows the scan's own adapter each file with the names that the table expects.
#[derive(Debug)]
struct ByFieldId(Arc<dyn PhysicalExprAdapterFactory>);

/// `scan` with its columns found by their ids.
pub(super) fn by_field_id(scan: Arc<dyn ExecutionPlan>) -> Result<Arc<dyn ExecutionPlan>> {
    let adapt = |node: Arc<dyn ExecutionPlan>| {
        let Some(files) = files_of(node.as_ref()) else { return Ok(Transformed::no(node)) };
        let own = files.expr_adapter_factory.clone().unwrap_or_else(|| Arc::new(DefaultPhysicalExprAdapterFactory));
        let files = FileScanConfigBuilder::from(files.clone()).with_expr_adapter(Some(Arc::new(ByFieldId(own))));
        Ok(Transformed::yes(DataSourceExec::from_data_source(files.build()) as _))
    };
    scan.transform_up(adapt).data()
}

/// The adapter of `files`, if it is that of [`by_field_id`]. Factories cannot be downcast.
pub(super) fn id_adapter(files: &FileScanConfig) -> Option<&dyn PhysicalExprAdapterFactory> {
    files.expr_adapter_factory.as_deref().filter(|factory| format!("{factory:?}").starts_with("ByFieldId("))
}

impl PhysicalExprAdapterFactory for ByFieldId {
    fn create(&self, table: SchemaRef, stored: SchemaRef) -> Result<Arc<dyn PhysicalExprAdapter>> {
        let named = Arc::new(Schema::new(named_by_id(stored.fields(), table.fields())));
        if named.fields() == stored.fields() {
            return self.0.create(table, stored);
        }
        Ok(Arc::new(Renaming { own: self.0.create(table, Arc::clone(&named))?, named, stored }))
    }
}

#[derive(Debug)]
struct Renaming {
    /// Makes expressions over `named`.
    own: Arc<dyn PhysicalExprAdapter>,
    named: SchemaRef,
    stored: SchemaRef,
}

impl Renaming {
    fn stored_column(&self, column: &Column) -> Expression {
        let Some((place, named)) = self.named.column_with_name(column.name()) else { return Arc::new(column.clone()) };
        let stored = self.stored.field(place);
        let column = Arc::new(Column::new(stored.name(), place));
        if stored.data_type() == named.data_type() {
            return column;
        }
        let to = named.data_type().clone();
        let rename = move |values: &[ColumnarValue]| {
            Ok(ColumnarValue::Array(renamed(ColumnarValue::values_to_arrays(values)?.remove(0), &to)?))
        };
        let from = vec![stored.data_type().clone()];
        let function =
            create_udf("by_field_id", from, named.data_type().clone(), Volatility::Immutable, Arc::new(rename));
        Arc::new(ScalarFunctionExpr::new(
            "by_field_id",
            function.into(),
            vec![column],
            named.clone().into(),
            Arc::default(),
        ))
    }
}

impl PhysicalExprAdapter for Renaming {
    fn rewrite(&self, expr: Expression) -> Result<Expression> {
        substituted(&self.own.rewrite(expr)?, |column| self.stored_column(column))
    }
}
