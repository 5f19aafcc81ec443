//! Finding every group, and the parts that hold its rows. No group may be missing or invented.
//!
//! A dictionary gives a part's groups but not their sizes, which is enough for groups that are plainly
//! large. Otherwise the part's rows are counted by group.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;
use futures::{StreamExt, TryStreamExt, stream};

use super::forecast::Forecast;
use crate::sampler::job::Job;
use crate::source::Granule;
use crate::threads::thread_count;

/// With more pairs of a group and a part than this, nearly all groups are small.
const MAX_SHARES: usize = 1 << 22;

/// What one part holds of one group.
#[derive(Debug, Clone, Copy)]
pub(in crate::sampler) struct Share {
    pub part: usize,
    pub rows: Option<u64>,
}

#[derive(Default)]
pub(in crate::sampler) struct Census {
    /// By group, in ascending order of part.
    groups: Vec<Vec<Share>>,
    /// Whether a group may have only some of a part's rows. What footers count is then not the group's.
    pub splits_parts: bool,
    _memory: Option<MemoryReservation>,
}

impl Census {
    pub fn of_whole_table(job: &Job) -> Self {
        let splits_parts = job.request.filter.is_some();
        let has_rows = !splits_parts && job.table.source.granule() == Granule::Page;
        let shares =
            job.parts.iter().enumerate().map(|(part, size)| Share { part, rows: has_rows.then_some(size.units) });
        Self { groups: vec![shares.collect()], splits_parts, _memory: None }
    }

    /// `None` if it would be cheaper to count every row.
    pub async fn take(job: &Arc<Job>) -> Result<Option<Self>> {
        if !job.request.has_groups() {
            return Ok(Some(Self::of_whole_table(job)));
        }
        let forecast = Forecast::make(job).await?;
        if !forecast.is_worth_sampling(job) {
            return Ok(None);
        }
        let groups_of = async |part: usize| -> Result<Vec<(usize, Option<u64>)>> {
            Ok(match forecast.keys.list(part).await? {
                Some(listed) if listed.iter().all(|&group| forecast.is_plainly_large(group)) => {
                    listed.into_iter().map(|group| (group, None)).collect()
                }
                _ => forecast.keys.count(part).await?.into_iter().map(|(group, rows)| (group, Some(rows))).collect(),
            })
        };
        let at_once = if job.table.source.is_remote() { 16 } else { 2 * thread_count() };
        let reads: Vec<_> = (0..job.parts.len()).map(groups_of).collect();
        let mut found = stream::iter(reads).buffered(at_once);
        let mut census = Self::default();
        let memory = job.reservation();
        for part in 0..job.parts.len() {
            let groups = found.try_next().await?.unwrap_or_default();
            memory.try_grow(groups.len() * size_of::<Share>())?;
            if memory.size() > MAX_SHARES * size_of::<Share>() {
                return Ok(None);
            }
            census.groups.resize(job.groups.len(), Vec::new());
            for (group, rows) in groups {
                census.splits_parts |= rows != Some(job.parts[part].units);
                census.groups[group].push(Share { part, rows });
            }
        }
        Ok(Some(Self { _memory: Some(memory), ..census }))
    }

    /// The groups that have rows.
    pub fn groups(&self) -> impl Iterator<Item = usize> {
        (0..self.groups.len()).filter(|&group| !self.groups[group].is_empty())
    }

    pub fn shares(&self, group: usize) -> &[Share] {
        self.groups.get(group).map_or(&[], Vec::as_slice)
    }

    /// A group's rows, if they are known.
    pub fn rows(&self, group: usize) -> Option<u64> {
        self.groups.get(group)?.iter().map(|share| share.rows).sum()
    }
}
