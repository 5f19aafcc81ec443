//! Gives each of our aggregates the session's settings, and moves its sampling into the scan.
//!
//! ```text
//! SELECT approx_ndv_sampled(a), sum(b) FROM t WHERE c > 0
//!
//! Aggregate: approx_ndv_sampled(a), sum(b)      Projection
//!   Filter: c > 0                        ──▶      Cross Join
//!     TableScan: t                                  TableScan: sampled_scan (a where c > 0)
//!                                                   Aggregate: sum(b)
//!                                                     Filter: c > 0
//!                                                       TableScan: t
//! ```

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::provider_as_source;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, Projection, WindowFunctionDefinition,
};
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::{OptimizerContext, OptimizerRule};

use super::aggregate::SampledAggregate;
use super::function::Function;
use super::sampled_scan::{Call, SampledScan};
use crate::options::NdvOptions;
use crate::source::lineage::Lineage;
use crate::source::open::Access;

/// An aggregate node's sampled scan, and for each of its calls whether the scan answers it.
type Moved = (SampledScan, Vec<bool>);

pub(crate) async fn plan_aggregates(
    plan: LogicalPlan,
    session: &dyn Session,
    options: &NdvOptions,
) -> Result<LogicalPlan> {
    let mut found = false;
    plan.apply_with_subqueries(|node| {
        node.apply_expressions(|expr| {
            found |= expr.exists(|expr| Ok(ours(expr).is_some()))?;
            Ok(TreeNodeRecursion::Continue)
        })
    })?;
    if !found {
        return Ok(plan);
    }
    // Rewriting a tree cannot wait for a listing, so two passes meet the aggregates in one order.
    let mut aggregates = Vec::new();
    let bind_and_collect = |node: LogicalPlan| {
        let node = node.map_expressions(|expr| expr.transform_up(|expr| bind(expr, options)))?;
        if let LogicalPlan::Aggregate(aggregate) = &node.data {
            aggregates.push(aggregate.clone());
        }
        Ok(node)
    };
    let plan = plan.transform_up_with_subqueries(bind_and_collect).data()?;
    let mut moves = Vec::new();
    for aggregate in &aggregates {
        moves.push(movable(aggregate, session, options).await?);
    }
    let mut moves = moves.into_iter().enumerate();
    let replace = |node: LogicalPlan| match node {
        LogicalPlan::Aggregate(aggregate) => match moves.next() {
            Some((number, Some(moved))) => split(aggregate, moved, number).map(Transformed::yes),
            _ => Ok(Transformed::no(LogicalPlan::Aggregate(aggregate))),
        },
        other => Ok(Transformed::no(other)),
    };
    plan.transform_up_with_subqueries(replace).data()
}

/// The function and the arguments, if `expr` calls one of ours.
fn ours(expr: &Expr) -> Option<(Function, &[Expr])> {
    let (udf, arguments) = match expr {
        Expr::AggregateFunction(call) => (&call.func, &call.params.args),
        Expr::WindowFunction(call) => match &call.fun {
            WindowFunctionDefinition::AggregateUDF(udf) => (udf, &call.params.args),
            WindowFunctionDefinition::WindowUDF(_) => return None,
        },
        _ => return None,
    };
    Some((SampledAggregate::of(udf)?.function, arguments))
}

fn bind(mut expr: Expr, options: &NdvOptions) -> Result<Transformed<Expr>> {
    let Some((function, arguments)) = ours(&expr) else { return Ok(Transformed::no(expr)) };
    function.rate(arguments)?;
    let bound = SampledAggregate::udf(function, options.clone());
    match &mut expr {
        Expr::AggregateFunction(call) => call.func = bound,
        Expr::WindowFunction(call) => call.fun = WindowFunctionDefinition::AggregateUDF(bound),
        _ => {}
    }
    Ok(Transformed::yes(expr))
}

async fn movable(aggregate: &Aggregate, session: &dyn Session, options: &NdvOptions) -> Result<Option<Moved>> {
    // Scanning any other provider, even without running the scan, might use up its rows.
    let lineage = Lineage::of(&aggregate.input)
        .filter(|lineage| aggregate.group_expr.is_empty() && lineage.provider.is::<ListingTable>());
    let Some(lineage) = lineage else { return Ok(None) };
    let (listing_filters, row_filters) = lineage.split_filters()?;
    let compile = |expr: Expr| Lineage::compile(lineage.provider.as_ref(), expr, session);
    let mut calls = Vec::new();
    for expr in &aggregate.aggr_expr {
        let expr = expr.clone().unalias_nested().data;
        let call = || {
            let (Some((function, arguments)), Expr::AggregateFunction(call)) = (ours(&expr), &expr) else {
                return None;
            };
            let rate = function.rate(arguments).ok()?.map(|rate| rate.get());
            // At rate 1 every row is read anyway, and the streaming aggregate does that on all cores.
            if function == Function::FromSample || rate == Some(1.0) {
                return None;
            }
            let own_filter =
                call.params.filter.as_ref().map_or(Some(None), |filter| lineage.resolve(filter).map(Some))?;
            let filter = conjunction(row_filters.iter().cloned().chain(own_filter)).map(compile).transpose().ok()?;
            Some(Call { function, argument: compile(lineage.resolve(&arguments[0])?).ok()?, filter, rate })
        };
        calls.push(call());
    }
    if calls.iter().all(Option::is_none) {
        return Ok(None);
    }
    let access = Access::new(lineage.provider.as_ref(), &listing_filters, session).await?;
    let moved = calls.iter().map(Option::is_some).collect();
    Ok(access.is_cheap().then(|| {
        (
            SampledScan {
                access,
                calls: calls.into_iter().flatten().collect(),
                options: options.clone(),
                shares: None,
            },
            moved,
        )
    }))
}

fn split(aggregate: Aggregate, (scan, moved): Moved, number: usize) -> Result<LogicalPlan> {
    // Plans compare scans by name, so two sampled scans must not share one.
    let name = if number == 0 { "sampled_scan".to_string() } else { format!("sampled_scan_{number}") };
    let mut plan = LogicalPlanBuilder::scan(name, provider_as_source(Arc::new(scan)), None)?;
    let mut estimates = plan.schema().columns().into_iter();
    let others: Vec<_> =
        aggregate.aggr_expr.into_iter().zip(&moved).filter(|(_, moved)| !**moved).map(|(expr, _)| expr).collect();
    if !others.is_empty() {
        let others = LogicalPlan::Aggregate(Aggregate::try_new(aggregate.input, Vec::new(), others)?);
        plan = plan.cross_join(OptimizeProjections::new().rewrite(others, &OptimizerContext::new())?.data)?;
    }
    let outputs = aggregate.schema.columns().into_iter().zip(moved).map(|(column, moved)| {
        match moved.then(|| estimates.next()).flatten() {
            Some(estimate) => Expr::Column(estimate).alias_qualified(column.relation, column.name),
            None => Expr::Column(column),
        }
    });
    Ok(LogicalPlan::Projection(Projection::try_new_with_schema(
        outputs.collect(),
        Arc::new(plan.build()?),
        aggregate.schema,
    )?))
}
