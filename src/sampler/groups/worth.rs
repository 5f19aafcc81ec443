//! Whether sampling the groups would save any reading.

use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::census::KeyColumns;
use super::grouping::{GroupRequest, Grouping};
use crate::sampler::request::Settings;
use crate::sampler::rows::{RowsFor, representative_rows};
use crate::source::{Granule, Table};
use crate::threads::off_runtime;

/// A group that fits the budget is counted exactly, so every page that holds one of its rows is read.
/// It is not worth it if those are over half of the pages.
pub(crate) async fn is_worth_sampling(table: &Table, request: &GroupRequest, settings: &Settings) -> Result<bool> {
    let (table, request) = &request.narrowed(table)?;
    let (budget, parts) = (settings.sample_rows as f64, table.source.parts());
    let Some(rows) = table.rows().filter(|&rows| table.source.granule() == Granule::Page && rows > 2.0 * budget) else {
        return Ok(false);
    };
    let grouping = Arc::new(Grouping::new(table, request, settings));
    let keys = KeyColumns::new(&grouping)?;
    // Stretches of the table: the rows that each stands for, and its groups with their shares of those.
    let mut stretches: Vec<(f64, Vec<(usize, f64)>)> = Vec::new();
    if (0..parts.len()).all(|part| keys.varying(part).is_empty()) {
        for (part, size) in parts.iter().enumerate() {
            let Some(row) = keys.listed_rows(&grouping, part).await? else { return Ok(false) };
            stretches.push((
                size.units as f64,
                keys.groups_of(&grouping, &row)?.into_iter().map(|(group, _)| (group, 1.0)).collect(),
            ));
        }
    } else {
        let sampled = representative_rows(
            table,
            &grouping.projection(false)?.columns,
            RowsFor::Filters.choice(table),
            settings.seed,
        )
        .await?;
        let grouping = Arc::clone(&grouping);
        let count = move || {
            let blocks = sampled.blocks.iter().flat_map(|block| {
                (0..block.num_rows()).step_by(4096).map(|start| block.slice(start, 4096.min(block.num_rows() - start)))
            });
            let stretch = |block: RecordBatch| {
                let shares = keys
                    .groups_of(&grouping, &block)?
                    .into_iter()
                    .map(|(group, count)| (group, count as f64 / block.num_rows() as f64));
                Ok((rows * block.num_rows() as f64 / sampled.len() as f64, shares.collect()))
            };
            blocks.map(stretch).collect()
        };
        stretches = off_runtime(count).await?;
    }
    // Each group's rows, and the stretches that hold it.
    let mut sizes = vec![(0.0, 0); grouping.len()];
    for (rows, groups) in &stretches {
        groups.iter().for_each(|&(group, share)| sizes[group] = (sizes[group].0 + rows * share, sizes[group].1 + 1));
    }
    // In a sorted table a group is met once, and is no longer than its block if others lie on both sides.
    let holds_a_small_group = |groups: &[(usize, f64)]| {
        groups.iter().any(|&(group, _)| sizes[group].0 <= budget)
            || groups.iter().filter(|(group, _)| sizes[*group].1 == 1).count() > 2
    };
    Ok(stretches.iter().filter(|stretch| holds_a_small_group(&stretch.1)).map(|stretch| stretch.0).sum::<f64>()
        <= rows / 2.0)
}
