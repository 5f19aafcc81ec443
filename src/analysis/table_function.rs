//! `ndv_analyze('path or table', option => value, …)`.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableFunction, TableFunctionArgs, TableFunctionImpl, TableProvider};
use datafusion::common::tree_node::{Transformed, TransformedResult};
use datafusion::common::{Result, TableReference, plan_datafusion_err, plan_err};
use datafusion::config::ConfigOptions;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::datasource::source_as_provider;
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{CreateView, DdlStatement, Expr, LogicalPlan, LogicalPlanBuilder, TableType, lit};
use datafusion::optimizer::AnalyzerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::sql::sqlparser::ast::{
    Expr as SqlExpr, FunctionArg, FunctionArgExpr, ObjectNamePart, TableFactor, Value,
};

use super::paths::TablePaths;
use super::{Analysis, AnalyzeOptions, Analyzer};
use crate::options::NdvOptions;
use crate::secrets::{redact, redact_error};
use crate::statistics::{find_named, is_table};

const USAGE: &str = "ndv_analyze takes a path or a table's name, and then constant options by name, as in \
    ndv_analyze('orders.csv', delimiter => ';')";

#[derive(Debug)]
pub(crate) struct NdvAnalyzeFunction;

impl NdvAnalyzeFunction {
    pub const NAME: &str = "ndv_analyze";

    pub fn registered() -> Arc<TableFunction> {
        Arc::new(TableFunction::new(Self::NAME.to_string(), Arc::new(Self)))
    }
}

impl TableFunctionImpl for NdvAnalyzeFunction {
    /// [`PlanNdvAnalyze`] passes strings: the target, and then each option's name and value.
    fn call_with_args(&self, arguments: TableFunctionArgs) -> Result<Arc<dyn TableProvider>> {
        let texts: Option<Vec<_>> = arguments.exprs().iter().map(|expr| expr.as_literal()?.try_as_str()?).collect();
        let Some((&target, pairs)) = texts.as_deref().and_then(<[_]>::split_first) else { return plan_err!("{USAGE}") };
        let mut options = AnalyzeOptions::default();
        for pair in pairs.chunks(2) {
            let [name, value] = pair else { return plan_err!("{USAGE}") };
            options.set(name, value)?;
        }
        let is_table = is_table(target, arguments.session());
        if is_table && !options.hints.is_empty() {
            return plan_err!("{target} is a table, which has declared how it is read; options for text need a path");
        }
        Ok(Arc::new(NdvAnalyze { target: target.to_string(), is_table, options }))
    }
}

pub(crate) struct NdvAnalyze {
    target: String,
    is_table: bool,
    options: AnalyzeOptions,
}

impl std::fmt::Debug for NdvAnalyze {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "ndv_analyze('{}')", redact(&self.target))
    }
}

impl NdvAnalyze {
    async fn run(&self, session: &dyn Session) -> Result<Analysis> {
        let analyzer = Analyzer::new(&self.options, NdvOptions::of(session.config_options()), session.runtime_env())?;
        if self.is_table {
            return analyzer.of_provider(find_named(&self.target, session).await?.as_ref(), session).await;
        }
        let paths = TablePaths::new([(self.target.as_str(), None)])?.without_queries()?;
        analyzer.of_paths(&paths, session.runtime_env()).await
    }
}

#[async_trait]
impl TableProvider for NdvAnalyze {
    fn schema(&self) -> SchemaRef {
        Analysis::schema(&self.options.by)
    }

    fn table_type(&self) -> TableType {
        TableType::Temporary
    }

    async fn scan(
        &self,
        session: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let analysis = self.run(session).await.map_err(redact_error)?;
        analysis.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        Ok(MemorySourceConfig::try_new_exec(&[vec![analysis.to_batch()?]], self.schema(), projection.cloned())?)
    }
}

/// Plans calls of `ndv_analyze`, as DataFusion passes no named arguments to a table function.
///
/// A host that forbids DDL through `SQLOptions` has thereby closed its files to SQL. So a call that
/// opens a path is planned beneath a DDL node, which the same check refuses and which is taken out
/// again before the plan is optimised.
#[derive(Debug)]
pub(crate) struct PlanNdvAnalyze;

fn constant(argument: &FunctionArgExpr) -> Option<String> {
    let FunctionArgExpr::Expr(SqlExpr::Value(value)) = argument else { return None };
    match &value.value {
        Value::Number(..) | Value::Boolean(_) => Some(value.to_string()),
        other => other.clone().into_string(),
    }
}

fn as_strings(arguments: &[FunctionArg]) -> Option<Vec<String>> {
    let (FunctionArg::Unnamed(target), options) = arguments.split_first()? else { return None };
    let mut texts = vec![constant(target)?];
    for option in options {
        let (name, value) = match option {
            FunctionArg::Named { name, arg, .. }
            | FunctionArg::ExprNamed { name: SqlExpr::Identifier(name), arg, .. } => (name.value.clone(), arg),
            // As in `null => 'NA'`.
            FunctionArg::ExprNamed { name, arg, .. } => (name.to_string(), arg),
            FunctionArg::Unnamed(_) => return None,
        };
        texts.extend([name.to_lowercase(), constant(value)?]);
    }
    Some(texts)
}

fn opens_a_path(plan: &LogicalPlan) -> bool {
    let LogicalPlan::TableScan(scan) = plan else { return false };
    source_as_provider(&scan.source)
        .is_ok_and(|table| table.downcast_ref::<NdvAnalyze>().is_some_and(|call| !call.is_table))
}

impl RelationPlanner for PlanNdvAnalyze {
    fn plan_relation(
        &self,
        relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let (name, arguments, alias) = match &relation {
            TableFactor::Table { name, args: Some(arguments), alias, .. } => (name, &arguments.args, alias),
            TableFactor::Function { name, args, alias, .. } => (name, args, alias),
            _ => return Ok(RelationPlanning::Original(Box::new(relation))),
        };
        // DataFusion goes by the first part of a name in one place, and by the last in another.
        let is_ours = |part: &ObjectNamePart| {
            part.as_ident().is_some_and(|part| part.value.eq_ignore_ascii_case(NdvAnalyzeFunction::NAME))
        };
        if !name.0.iter().any(is_ours) {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        }
        let arguments = as_strings(arguments).ok_or_else(|| plan_datafusion_err!("{USAGE}"))?.into_iter().map(lit);
        let source =
            context.context_provider().get_table_function_source(NdvAnalyzeFunction::NAME, arguments.collect())?;
        let name = TableReference::bare("ndv_analyze()");
        let mut plan = LogicalPlanBuilder::scan(name.clone(), source, None)?.build()?;
        if opens_a_path(&plan) {
            let view = CreateView { name, input: Arc::new(plan), or_replace: false, definition: None, temporary: true };
            plan = LogicalPlan::Ddl(DdlStatement::CreateView(view));
            // `FROM f()` alone would otherwise be taken for the statement.
            plan = LogicalPlanBuilder::new(plan).alias("ndv_analyze()")?.build()?;
        }
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, alias.clone()))))
    }
}

impl AnalyzerRule for PlanNdvAnalyze {
    fn name(&self) -> &str {
        "plan_ndv_analyze"
    }

    fn analyze(&self, plan: LogicalPlan, _: &ConfigOptions) -> Result<LogicalPlan> {
        let unwrap = |node: LogicalPlan| match node {
            LogicalPlan::Ddl(DdlStatement::CreateView(view)) if opens_a_path(&view.input) => {
                Ok(Transformed::yes(Arc::unwrap_or_clone(view.input)))
            }
            other => Ok(Transformed::no(other)),
        };
        plan.transform_up_with_subqueries(unwrap).data()
    }
}
