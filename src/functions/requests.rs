//! From a sampled scan's calls to requests for the sampler.
//!
//! Calls of one rate make one request, so that no column is read twice. The exception is a `FILTER`
//! that prunes nearly all of the table: its few rows are best sampled on their own.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::conjunction_opt;
use datafusion::physical_expr::expressions::BinaryExpr;

use super::sampled_scan::{Call, SampledScan};
use crate::sampler::{Cutoff, Expression, Request, SampleSize, Settings, Target};
use crate::source::Table;

/// The share of the table's rows that the filters with requests of their own may leave in all.
const MAX_SHARE_APART: f64 = 0.1;

pub(super) struct Requests {
    /// Each with the table as its filters prune it. With groups there is one.
    pub requests: Vec<(Table, Request)>,
    /// For each call, its request and its target in that.
    pub places: Vec<(usize, usize)>,
    /// Every table that was opened.
    pub opened: Vec<Table>,
}

impl Requests {
    pub async fn of(scan: &SampledScan, context: &Arc<TaskContext>, settings: &Settings) -> Result<Self> {
        let mut all = Self { requests: Vec::new(), places: Vec::new(), opened: Vec::new() };
        let apart = all.filters_apart(scan, context).await?;
        let mut requests = Vec::<(Option<&Expression>, Request)>::new();
        for Call { argument, filter, rate, .. } in &scan.calls {
            let size = rate.map_or(SampleSize::Budget, SampleSize::Share);
            let own = filter.as_ref().filter(|filter| apart.contains(filter));
            let alike = requests.iter().position(|(filter, request)| *filter == own && request.size == size);
            let request = alike.unwrap_or_else(|| {
                let request =
                    Request { filter: scan.filter.clone(), sets: scan.sets.clone(), ..Request::new(Vec::new(), size) };
                requests.push((own, request));
                requests.len() - 1
            });
            let targets = &mut requests[request].1.targets;
            let target = Target { values: vec![Arc::clone(argument)], filter: filter.clone() };
            let place = targets.iter().position(|known| *known == target).unwrap_or_else(|| {
                targets.push(target);
                targets.len() - 1
            });
            all.places.push((request, place));
        }
        for (_, mut request) in requests {
            request.cutoff = scan.cutoff.map(|cutoff| Cutoff { target: all.places[cutoff.target].1, ..cutoff });
            // A group whose rows all fail the calls' filters is still a group.
            let filters: Option<Vec<_>> =
                request.targets.iter().map(|target| target.filter.clone().filter(|_| !scan.has_groups())).collect();
            let table = all.open(scan, context, filters.and_then(any_of), request.all_footers_up_to(settings)).await?;
            all.requests.push((table, request));
        }
        Ok(all)
    }

    async fn open(
        &mut self,
        scan: &SampledScan,
        context: &Arc<TaskContext>,
        filter: Option<Expression>,
        all_footers_up_to: u64,
    ) -> Result<Table> {
        let pruning = conjunction_opt(scan.filter.iter().cloned().chain(filter));
        let table = scan.access.open(context, pruning.as_ref(), all_footers_up_to).await?;
        self.opened.push(table.clone());
        Ok(table)
    }

    async fn filters_apart(&mut self, scan: &SampledScan, context: &Arc<TaskContext>) -> Result<Vec<Expression>> {
        let mut apart = Vec::new();
        if scan.has_groups() || scan.calls.iter().all(|call| call.filter == scan.calls[0].filter) {
            return Ok(apart);
        }
        let table = self.open(scan, context, None, u64::MAX).await?;
        let mut allowance = MAX_SHARE_APART * table.rows().unwrap_or(0.0);
        for (number, call) in scan.calls.iter().enumerate().filter(|_| table.can_prune()) {
            let is_new = scan.calls[..number].iter().all(|earlier| earlier.filter != call.filter);
            let Some(filter) = call.filter.clone().filter(|_| is_new) else { continue };
            let rows = self.open(scan, context, Some(Arc::clone(&filter)), u64::MAX).await?.rows();
            if let Some(rows) = rows.filter(|&rows| rows <= allowance) {
                allowance -= rows;
                apart.push(filter);
            }
        }
        Ok(apart)
    }
}

fn any_of(mut filters: Vec<Expression>) -> Option<Expression> {
    filters.dedup();
    filters.into_iter().reduce(|a, b| Arc::new(BinaryExpr::new(a, Operator::Or, b)))
}
