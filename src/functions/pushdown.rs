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
//!
//! With `GROUP BY`, the scan has a row for each group, and the two sides are joined by their keys.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, JoinType, NullEquality, Result};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{
    Aggregate, Expr, LogicalPlan, LogicalPlanBuilder, Projection, WindowFunctionDefinition,
};
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::{OptimizerContext, OptimizerRule};

use super::aggregate::SampledAggregate;
use super::cutoff;
use super::function::Function;
use super::grouping_sets::{grouping_sets, is_safe_to_join_by};
use super::nans::keeping_nans;
use super::sampled_scan::{Call, SampledScan};
use crate::options::{NdvOptions, mispairs_partitions};
use crate::sampler::Cutoff;
use crate::source::lineage::Lineage;
use crate::source::open::{Access, may_inspect};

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
            aggregates.push((aggregate.clone(), None));
        } else if let Some((_, known)) = aggregates.last_mut()
            && let Some(cutoff) = cutoff::of(&node.data)
        {
            *known = Some(cutoff);
        }
        Ok(node)
    };
    let plan = plan.transform_up_with_subqueries(bind_and_collect).data()?;
    let mut moves = Vec::new();
    for (aggregate, cutoff) in &aggregates {
        moves.push(movable(aggregate, *cutoff, session, options).await?);
    }
    let mut moves = moves.into_iter().enumerate();
    let replace = |node: LogicalPlan| match node {
        LogicalPlan::Aggregate(mut aggregate) => match moves.next() {
            Some((number, Some(moved))) => split(aggregate, moved, number, options).map(Transformed::yes),
            _ => {
                aggregate.aggr_expr = with_bound_rates(aggregate.aggr_expr, options)?;
                Ok(Transformed::yes(LogicalPlan::Aggregate(aggregate)))
            }
        },
        other => Ok(Transformed::no(other)),
    };
    plan.transform_up_with_subqueries(replace).data()
}

/// The function and the arguments, if `expr` calls one of ours.
pub(super) fn ours(expr: &Expr) -> Option<(Function, &[Expr])> {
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
    let bound = SampledAggregate::udf(function, options.clone(), None);
    match &mut expr {
        Expr::AggregateFunction(call) => call.func = bound,
        Expr::WindowFunction(call) => call.fun = WindowFunctionDefinition::AggregateUDF(bound),
        _ => {}
    }
    Ok(Transformed::yes(expr))
}

/// Moves each call's rate out of its arguments, and keeps its name.
fn with_bound_rates(calls: Vec<Expr>, options: &NdvOptions) -> Result<Vec<Expr>> {
    let bind = |expr: Expr| {
        let (name, bare) = (expr.schema_name().to_string(), expr.clone().unalias_nested().data);
        let (Some((function, arguments)), Expr::AggregateFunction(mut call)) = (ours(&bare), bare.clone()) else {
            return Ok(expr);
        };
        let Some(rate) = function.rate(arguments)? else { return Ok(expr) };
        call.func = SampledAggregate::udf(function, options.clone(), Some(rate.get()));
        call.params.args.truncate(1);
        Ok(Expr::AggregateFunction(call).alias(name))
    };
    calls.into_iter().map(bind).collect()
}

async fn movable(
    aggregate: &Aggregate,
    cutoff: Option<Cutoff>,
    session: &dyn Session,
    options: &NdvOptions,
) -> Result<Option<Moved>> {
    let lineage = Lineage::of(&aggregate.input).filter(|lineage| {
        may_inspect(lineage.provider.as_ref(), options.inspect_providers) && !lineage.provider.is::<MemTable>()
    });
    let Some((sets, lineage)) =
        lineage.and_then(|lineage| Some((grouping_sets(aggregate, &lineage, session)?, lineage)))
    else {
        return Ok(None);
    };
    if !aggregate.aggr_expr.iter().any(|expr| ours(&expr.clone().unalias_nested().data).is_some()) {
        return Ok(None);
    }
    let (exact_filters, row_filters) = lineage.split_filters()?;
    let Some((access, unapplied)) = Access::if_cheap(lineage.provider.as_ref(), exact_filters, session).await else {
        return Ok(None);
    };
    // Only the written order of the filters is safe to run.
    let row_filters = if unapplied.is_empty() { row_filters } else { lineage.filters.clone() };
    let compile = |expr: Expr| Lineage::compile(lineage.provider.as_ref(), expr, session);
    let Ok(filter) = conjunction(row_filters).map(compile).transpose() else { return Ok(None) };
    let has_groups = !aggregate.group_expr.is_empty();
    let mut calls = Vec::<Option<Call>>::new();
    for expr in &aggregate.aggr_expr {
        let expr = expr.clone().unalias_nested().data;
        let call = || {
            let (Some((function, arguments)), Expr::AggregateFunction(call)) = (ours(&expr), &expr) else {
                return None;
            };
            let rate = function.rate(arguments).ok()?.map(|rate| rate.get());
            // At rate 1 every row is read anyway, and the streaming aggregate does that on all cores.
            let is_another_rate = has_groups && calls.iter().flatten().any(|other| other.rate != rate);
            if function == Function::FromSample || rate == Some(1.0) || is_another_rate {
                return None;
            }
            let traced = |expr: &Expr| compile(lineage.resolve(expr)?).ok();
            let filter = call.params.filter.as_deref().map_or(Some(None), |filter| traced(filter).map(Some))?;
            Some(Call { function, argument: traced(&arguments[0])?, filter, rate })
        };
        calls.push(call());
    }
    let adds_a_join = has_groups && calls.iter().any(Option::is_none);
    if calls.iter().all(Option::is_none)
        || (adds_a_join && (mispairs_partitions(session.config_options()) || !is_safe_to_join_by(aggregate)))
    {
        return Ok(None);
    }
    let moved: Vec<_> = calls.iter().map(Option::is_some).collect();
    let cutoff = cutoff.filter(|cutoff| has_groups && moved[cutoff.target]);
    let cutoff = cutoff.map(|cutoff| Cutoff { target: calls[..cutoff.target].iter().flatten().count(), ..cutoff });
    let calls = calls.into_iter().flatten().collect();
    let scan = SampledScan { access, filter, sets, calls, cutoff, options: options.clone(), shares: None };
    // If the table cannot be read, the plan that streams will say why.
    let saves_reading = scan.saves_reading(session).await.unwrap_or(false);
    Ok(saves_reading.then_some((scan, moved)))
}

fn split(aggregate: Aggregate, (scan, moved): Moved, number: usize, options: &NdvOptions) -> Result<LogicalPlan> {
    // Plans compare scans by name, so two sampled scans must not share one.
    let name = if number == 0 { "sampled_scan".to_string() } else { format!("sampled_scan_{number}") };
    let mut plan = LogicalPlanBuilder::scan(name, provider_as_source(Arc::new(scan)), None)?;
    let key_count = aggregate.schema.fields().len() - aggregate.aggr_expr.len();
    let mut scanned = plan.schema().columns().into_iter();
    let others: Vec<_> =
        aggregate.aggr_expr.into_iter().zip(&moved).filter(|(_, moved)| !**moved).map(|(expr, _)| expr).collect();
    if !others.is_empty() {
        let input = if key_count == 0 { aggregate.input } else { Arc::new(keeping_nans(&aggregate.input)?) };
        let others = Aggregate::try_new(input, aggregate.group_expr, with_bound_rates(others, options)?)?;
        let others = OptimizeProjections::new().rewrite(LogicalPlan::Aggregate(others), &OptimizerContext::new())?.data;
        let keys: (Vec<Column>, Vec<Column>) =
            others.schema().columns().into_iter().zip(scanned.clone()).take(key_count).unzip();
        plan = match key_count {
            0 => plan.cross_join(others)?,
            _ => LogicalPlanBuilder::new(others).join_detailed(
                plan.build()?,
                JoinType::Inner,
                keys,
                None,
                NullEquality::NullEqualsNull,
            )?,
        };
    }
    let from_scan = std::iter::repeat_n(true, key_count).chain(moved);
    let outputs = aggregate.schema.columns().into_iter().zip(from_scan).map(|(column, from_scan)| {
        match from_scan.then(|| scanned.next()).flatten() {
            Some(source) => Expr::Column(source).alias_qualified(column.relation, column.name),
            None => Expr::Column(column),
        }
    });
    Ok(LogicalPlan::Projection(Projection::try_new_with_schema(
        outputs.collect(),
        Arc::new(plan.build()?),
        aggregate.schema,
    )?))
}
