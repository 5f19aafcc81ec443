//! Sampling for each group of a `GROUP BY`.
//!
//! No group may be missing or invented, so a [`census`] first finds them all by the cheapest
//! evidence. Then [`rounds`] samples the large ones, and [`every_row`] counts the others.

mod census;
mod every_row;
mod grouping;
mod rounds;
mod worth;

use std::sync::Arc;

use datafusion::arrow::array::ArrayRef;
use datafusion::common::Result;
use futures::StreamExt;

pub(crate) use grouping::GroupRequest;
pub(crate) use worth::is_worth_sampling;

use super::request::{Report, SampleSize, Settings};
use crate::profile::Limits;
use crate::source::{Granule, Table};
use census::Census;
use grouping::Grouping;

/// A row of `keys` for each of `groups`, in the keys' order.
#[derive(Debug, Clone)]
pub(crate) struct GroupReport {
    pub keys: Vec<ArrayRef>,
    pub groups: Vec<Report>,
}

pub(crate) async fn sample_groups(table: &Table, request: &GroupRequest, settings: &Settings) -> Result<GroupReport> {
    let (table, request) = &request.narrowed(table)?;
    let grouping = Arc::new(Grouping::new(table, request, settings));
    let is_exact = request.counted.size == SampleSize::Exact;
    let limits = if is_exact { Limits::EXACT } else { Limits::new(settings.sample_rows, settings.max_error) };
    // Where all columns are read together, finding the groups means reading every row.
    let reports = if is_exact || table.source.granule() != Granule::Page {
        let batches = table.stream(grouping.projection(true)?.columns).map(|batch| async { Ok(vec![batch?]) });
        every_row::count(&grouping, batches.boxed(), None, limits).await?
    } else {
        let census = Census::take(&grouping).await?;
        let (mut reports, unsettled) = rounds::sample(&grouping, &census).await?;
        let (columns, mut wanted) = (grouping.projection(true)?.columns, vec![false; census.groups.len()]);
        unsettled.iter().for_each(|&group| wanted[group] = true);
        let windows = futures::stream::iter(census.windows(&unsettled)).map(|window| grouping.read(window, &columns));
        reports.extend(every_row::count(&grouping, windows.boxed(), Some(wanted), limits).await?);
        reports
    };
    let (keys, groups) = grouping.in_order(reports)?;
    Ok(GroupReport { keys, groups })
}
