//! Adding the crate to a session, beside whatever the host has put there.

use std::sync::Arc;

use datafusion::catalog::TableFunction;
use datafusion::execution::SessionStateBuilder;
use datafusion::optimizer::Optimizer;
use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
use datafusion::physical_plan::operator_statistics::{StatisticsProvider, StatisticsRegistry};
use datafusion::prelude::{SessionConfig, SessionContext};

use super::explain::RedactTableNames;
use super::planner::NdvPlanner;
use crate::analysis::{NdvAnalyzeFunction, PlanNdvAnalyze};
use crate::functions::{PlanTableSamples, RestoreTableSamples, TableSamplePlanner, aggregates};
use crate::join_order::{SelectJoinsByEstimates, ShowJoinEstimates};
use crate::options::NdvOptions;
use crate::source::format::table_factories;
use crate::statistics::{Catalog, NdvStatisticsProvider, NdvStatsFunction};
use crate::workarounds;

/// A session with DataFusion's default features and all of this crate's.
pub fn session_context() -> SessionContext {
    SessionStateBuilder::new().with_default_features().with_ndv(NdvOptions::default()).build().into()
}

/// Adds [`with_ndv`](Self::with_ndv) to DataFusion's `SessionStateBuilder`.
pub trait NdvBuilderExt {
    /// Adds the SQL functions, the sampled scan, `TABLESAMPLE`, statistics, join ordering and the table
    /// formats whose features are on.
    ///
    /// Call it last: it extends the configuration, query planner and optimisers that the
    /// builder has by then, and setting any of them afterwards would replace its work.
    ///
    /// ```
    /// use datafusion::execution::SessionStateBuilder;
    /// use datafusion_ndv::{NdvBuilderExt, NdvOptions};
    ///
    /// let state = SessionStateBuilder::new().with_default_features().with_ndv(NdvOptions::default()).build();
    /// assert!(state.aggregate_functions().contains_key("approx_ndv_sampled"));
    /// ```
    #[must_use]
    fn with_ndv(self, options: NdvOptions) -> Self;
}

impl NdvBuilderExt for SessionStateBuilder {
    fn with_ndv(mut self, options: NdvOptions) -> Self {
        let config = self.config().get_or_insert_default();
        config.options_mut().extensions.insert(options);
        if config.get_extension::<Catalog>().is_none() {
            config.set_extension(Arc::new(Catalog::default()));
        }
        self.aggregate_functions().get_or_insert_default().extend(aggregates());
        let ndv_stats = TableFunction::new("ndv_stats".to_string(), Arc::new(NdvStatsFunction));
        self.table_functions().get_or_insert_default().insert(ndv_stats.name().to_string(), Arc::new(ndv_stats));
        self.table_functions()
            .get_or_insert_default()
            .insert(NdvAnalyzeFunction::NAME.to_string(), NdvAnalyzeFunction::registered());
        for (keyword, factory) in table_factories() {
            self.table_factories().get_or_insert_default().entry(keyword).or_insert(factory);
        }
        if self.query_planner().as_deref().is_some_and(NdvPlanner::is) {
            return self;
        }
        let host = self.query_planner().take();
        let relation_planners = self.relation_planners().get_or_insert_default();
        relation_planners.extend([
            Arc::new(TableSamplePlanner) as _,
            Arc::new(RedactTableNames) as _,
            Arc::new(PlanNdvAnalyze) as _,
        ]);
        extend_logical_rules(self.optimizer().get_or_insert_with(Optimizer::new));
        extend_physical_rules(self.physical_optimizers().get_or_insert_with(PhysicalOptimizer::new));
        let registry = match statistics_providers(&self) {
            Some(providers) => {
                StatisticsRegistry::with_providers([providers, vec![Arc::new(NdvStatisticsProvider)]].concat())
            }
            None => {
                let mut registry = StatisticsRegistry::default_with_builtin_providers();
                registry.register(Arc::new(NdvStatisticsProvider));
                registry
            }
        };
        self.with_statistics_registry(registry)
            .with_analyzer_rule(Arc::new(PlanNdvAnalyze))
            .with_physical_optimizer_rule(Arc::new(ShowJoinEstimates))
            .with_query_planner(Arc::new(NdvPlanner { host }))
    }
}

fn extend_logical_rules(Optimizer { rules }: &mut Optimizer) {
    let place = rules.iter().position(|rule| rule.name() == "push_down_filter").unwrap_or(rules.len());
    rules.insert(place, Arc::new(RestoreTableSamples));
}

fn extend_physical_rules(PhysicalOptimizer { rules }: &mut PhysicalOptimizer) {
    *rules = rules.drain(..).map(workarounds::guarded).collect();
    match rules.iter_mut().find(|rule| rule.name() == "join_selection") {
        Some(rule) => *rule = Arc::new(SelectJoinsByEstimates(Some(Arc::clone(rule)))),
        None => rules.insert(0, Arc::new(SelectJoinsByEstimates(None))),
    }
    rules.insert(0, Arc::new(PlanTableSamples));
}

/// The builder has no getter for its registry, so that is read from a copy built with little else.
fn statistics_providers(builder: &SessionStateBuilder) -> Option<Vec<Arc<dyn StatisticsProvider>>> {
    // The copy shares the host's catalogs, and must not put a default one among them.
    let config = SessionConfig::new().with_create_default_catalog_and_schema(false);
    let copy = builder.clone().with_config(config).with_scalar_functions(Vec::new()).build();
    copy.statistics_registry().map(|registry| registry.providers().to_vec())
}
