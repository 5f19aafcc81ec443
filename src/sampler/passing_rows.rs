//! A block's rows, sorted into the groups that want them.

use std::collections::HashMap;

use datafusion::arrow::array::RecordBatch;
use datafusion::common::Result;

use super::groups::Membership;
use super::job::Job;
use super::target::Projection;
use crate::profile::{non_null_keys, row_keys};
use crate::source::Block;

/// A block's rows that pass the filter, with their groups in each grouping set.
pub(super) struct PassingRows(Vec<(RecordBatch, Vec<Membership>)>);

impl PassingRows {
    pub fn new(job: &Job, projection: &Projection, block: &Block) -> Result<Self> {
        let assign = |batch: &RecordBatch| {
            let batch = projection.passing(batch)?;
            let memberships = job.groups.assign(projection, &batch)?;
            Ok((batch, memberships))
        };
        block.batches.iter().map(assign).collect::<Result<_>>().map(Self)
    }

    /// For each of the `wanted` groups: its rows, and the keys of their non-null values in order.
    pub fn by_group(&self, projection: &Projection, target: usize, wanted: &[usize]) -> Result<Vec<(u64, Vec<u64>)>> {
        let places: HashMap<_, _> = wanted.iter().enumerate().map(|(place, &group)| (group, place)).collect();
        let mut groups = vec![(0, Vec::new()); wanted.len()];
        for (batch, memberships) in &self.0 {
            let values = projection.values(target, batch)?;
            for membership in memberships {
                match membership {
                    Membership::All(group) => {
                        let Some((rows, keys)) = places.get(group).map(|&place| &mut groups[place]) else { continue };
                        let more = non_null_keys(&values)?;
                        *rows += values.len() as u64;
                        if keys.is_empty() { *keys = more } else { keys.extend(more) }
                    }
                    Membership::Each(of_rows) => {
                        let mut by_number = vec![usize::MAX; places.keys().max().map_or(0, |max| max + 1)];
                        places.iter().for_each(|(&group, &place)| by_number[group] = place);
                        let nulls = values.logical_nulls();
                        for (row, (&group, key)) in of_rows.iter().zip(row_keys(&values)?).enumerate() {
                            let Some((rows, keys)) = by_number.get(group).and_then(|&place| groups.get_mut(place))
                            else {
                                continue;
                            };
                            *rows += 1;
                            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                                keys.push(key);
                            }
                        }
                    }
                }
            }
        }
        Ok(groups)
    }
}
