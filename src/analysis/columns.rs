//! Finding the columns that an analysis names.

use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Schema};
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::functions::core::get_field;
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_expr::{PhysicalExpr, ScalarFunctionExpr};

use super::options::AnalyzeOptions;

const MAX_LISTED_COLUMNS: usize = 50;

/// A column, or a field of a struct column.
pub(super) struct Named {
    pub name: String,
    pub data_type: DataType,
    pub expr: Arc<dyn PhysicalExpr>,
}

impl Named {
    fn column(schema: &Schema, index: usize) -> Self {
        let field = schema.field(index);
        let expr = Arc::new(Column::new(field.name(), index));
        Self { name: field.name().clone(), data_type: field.data_type().clone(), expr }
    }

    /// The column `name`, or else the field that its dots lead to.
    fn find(schema: &Schema, name: &str) -> Option<Self> {
        if let Ok(index) = schema.index_of(name) {
            return Some(Self::column(schema, index));
        }
        let (parent, member) = name.rsplit_once('.')?;
        let parent = Self::find(schema, parent)?;
        let DataType::Struct(fields) = &parent.data_type else { return None };
        let data_type = fields.find(member)?.1.data_type().clone();
        let expr = ScalarFunctionExpr::try_new(get_field(), vec![parent.expr, lit(member)], schema, Arc::default());
        Some(Self { name: name.to_string(), data_type, expr: Arc::new(expr.ok()?) })
    }
}

pub(super) struct Chosen {
    pub keys: Vec<Named>,
    pub counted: Vec<Named>,
}

impl Chosen {
    /// `may_have_more` says that rows which have not been read may hold other columns.
    pub fn new(options: &AnalyzeOptions, schema: &Schema, may_have_more: bool) -> Result<Self> {
        let find = |name: &String| {
            Named::find(schema, name).or_else(|| Named::find(schema, name.trim())).ok_or_else(|| {
                let known = schema.fields().iter().take(MAX_LISTED_COLUMNS).map(|field| field.name().as_str());
                match known.collect::<Vec<_>>().join(", ") {
                    known if may_have_more => exec_datafusion_err!(
                        "the rows that were sampled have no column '{name}', only {known}; --exact looks in every row"
                    ),
                    known => exec_datafusion_err!("it has no column '{name}'; it has {known}"),
                }
            })
        };
        let keys: Vec<_> = options.by.iter().map(find).collect::<Result<_>>()?;
        let mut counted: Vec<_> = options.columns.iter().map(find).collect::<Result<_>>()?;
        if counted.is_empty() {
            let all = (0..schema.fields().len()).map(|index| Named::column(schema, index));
            counted.extend(all.filter(|column| keys.iter().all(|key| key.name != column.name)));
        }
        Ok(Self { keys, counted })
    }
}
