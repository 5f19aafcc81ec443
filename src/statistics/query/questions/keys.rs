//! How often each value of a key occurs, and which values go together in a row.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::compute::{interleave, interleave_record_batch};
use datafusion::common::Result;
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use rand::seq::SliceRandom;

use super::filters::look_up;
use super::{evaluate, numbered};
use crate::profile::{KeyFrequencies, joint_keys};
use crate::random::{Draws, mix, stream};
use crate::sampler::{RowsFor, SampledRows};
use crate::source::positions::starts;
use crate::statistics::query::effort::Effort;
use crate::statistics::query::question::{Needs, Question};
use crate::statistics::query::sample::{Opened, Passing, Probe};
use crate::threads::off_runtime;

/// The rows of a table that pairs are made of.
const PAIRED_ROWS: usize = 4096;
/// Those on which a table's keys are compared with each other.
const KEY_ROWS: usize = 16_384;
/// A large table whose blocks hold fewer of a key's values than this is sampled again, at more places.
const FEW_VALUES: usize = 128;
/// With more, summing over the values would cost more than counting them did.
const REPRESENTATIVES_AT_A_GLANCE: usize = 256;

/// No answer, and none from a sample either if `filters` look a few rows up.
pub(super) fn no_guess<T>(opened: &Opened, filters: &[Expr]) -> (Option<T>, Effort) {
    (None, look_up(opened, filters).map_or(Effort::Footers, |(_, effort)| effort))
}

/// Of the key that `exprs` make, among the rows that pass `filters`.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Frequencies {
    pub filters: Vec<Expr>,
    pub exprs: Vec<Expr>,
}

impl Question for Frequencies {
    type Answer = KeyFrequencies;

    fn guess(&self, opened: &Opened) -> (Option<Self::Answer>, Effort) {
        no_guess(opened, &self.filters)
    }

    fn needs(&self) -> Needs<'_> {
        Needs { filters: &self.filters, exprs: &self.exprs }
    }

    async fn answer(&self, probe: &Probe<'_>) -> Result<Option<Self::Answer>> {
        let Self { filters, exprs } = self;
        let count = async |passing: Option<Passing>| {
            let passing = passing.filter(|passing| passing.rows.len() > 0)?;
            off_runtime(move || passing.frequencies()).await.ok()
        };
        let Some((mut first, has_few_values)) = count(probe.passing(filters, exprs, &[]).await?).await else {
            return Ok(None);
        };
        if probe.effort == Effort::Glance && !first.is_whole() {
            first.most_representatives = REPRESENTATIVES_AT_A_GLANCE;
        }
        if has_few_values
            && probe.effort == Effort::Thorough
            && let columns = probe.opened.columns_of(filters.iter().chain(exprs))
            && let Some(purpose) = RowsFor::clustered_keys(&probe.opened.table, &columns, first.blocks).await?
            && let Some((second, _)) = count(probe.passing_among(purpose, usize::MAX, filters, exprs, &[]).await?).await
            // The filters may have pruned most of the table.
            && second.blocks > 2 * first.blocks
        {
            return Ok(Some(second));
        }
        Ok(Some(first))
    }

    fn allocated_bytes(answer: &Self::Answer) -> usize {
        answer.allocated_bytes()
    }
}

/// The `exprs` after the first `keys`, for some rows that pass `filters`: those that are first by the keys' hash.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct Values {
    pub filters: Vec<Expr>,
    pub exprs: Vec<Expr>,
    pub keys: usize,
}

#[derive(Debug)]
pub(crate) struct SampledValues {
    pub rows: RecordBatch,
    /// The hash of each row's key, in ascending order. Empty if no key was asked for.
    pub hashes: Vec<u64>,
}

impl Question for Values {
    type Answer = SampledValues;

    fn guess(&self, opened: &Opened) -> (Option<Self::Answer>, Effort) {
        no_guess(opened, &self.filters)
    }

    fn needs(&self) -> Needs<'_> {
        Needs { filters: &self.filters, exprs: &self.exprs }
    }

    async fn answer(&self, probe: &Probe<'_>) -> Result<Option<Self::Answer>> {
        let Some(passing) = probe.passing(&self.filters, &self.exprs, &[]).await? else { return Ok(None) };
        let keys = self.keys;
        Ok(off_runtime(move || passing.values(keys)).await.ok().flatten())
    }

    fn allocated_bytes(answer: &Self::Answer) -> usize {
        answer.rows.get_array_memory_size() + size_of_val(&answer.hashes[..])
    }
}

/// Several keys for some rows that pass `filters`. `lengths` say how many of `exprs` each takes.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(crate) struct KeysOfRows {
    pub filters: Vec<Expr>,
    pub exprs: Vec<Expr>,
    pub lengths: Vec<usize>,
}

/// Some of a table's rows, in random order.
#[derive(Debug)]
pub(crate) struct KeyRows {
    /// By key, and then by row. `None` where the key is null.
    pub keys: Vec<Vec<Option<u64>>>,
    /// Whether no row that passes is left out.
    pub is_whole: bool,
}

impl Question for KeysOfRows {
    type Answer = KeyRows;

    /// What a glance shows of this is not worth the look-ups.
    fn guess(&self, opened: &Opened) -> (Option<Self::Answer>, Effort) {
        (None, no_guess::<()>(opened, &self.filters).1.max(Effort::Glance))
    }

    fn needs(&self) -> Needs<'_> {
        Needs { filters: &self.filters, exprs: &self.exprs }
    }

    async fn answer(&self, probe: &Probe<'_>) -> Result<Option<Self::Answer>> {
        let passing = probe.passing(&self.filters, &self.exprs, &[]).await?;
        let Some(passing) = passing.filter(|passing| passing.rows.len() > 0) else { return Ok(None) };
        let lengths = self.lengths.clone();
        Ok(off_runtime(move || passing.key_rows(&lengths)).await.ok())
    }

    fn allocated_bytes(answer: &Self::Answer) -> usize {
        answer.keys.iter().map(|key| size_of_val(&key[..])).sum()
    }
}

/// For each block, the keys of the rows in which none of `exprs` is null.
pub(super) fn non_null_joint_keys(exprs: &[Arc<dyn PhysicalExpr>], rows: &SampledRows) -> Result<Vec<Vec<u64>>> {
    let of_block = |block: &RecordBatch| {
        Ok(match joint_keys(&evaluate(exprs, block)?)? {
            (keys, Some(valid)) => valid.valid_indices().map(|row| keys[row]).collect(),
            (keys, None) => keys,
        })
    };
    rows.blocks.iter().map(of_block).collect()
}

impl Passing {
    /// Also whether the blocks show only a few values each of some part of the key.
    pub(super) fn frequencies(&self) -> Result<(KeyFrequencies, bool)> {
        let of = |exprs: &[Arc<dyn PhysicalExpr>]| -> Result<KeyFrequencies> {
            Ok(KeyFrequencies::new(&non_null_joint_keys(exprs, &self.rows)?, self.rows.len(), self.rows.rate))
        };
        let shows_few = |key: &KeyFrequencies| key.clustered_parts != 0 && key.distinct() < FEW_VALUES * key.blocks;
        let mut joint = of(&self.exprs)?;
        let mut has_few_values = shows_few(&joint);
        if self.exprs.len() > 1 && !joint.is_whole() {
            joint.clustered_parts = 0;
            for (place, expr) in self.exprs.chunks(1).enumerate() {
                let part = of(expr)?;
                joint.clustered_parts |= part.clustered_parts << place.min(63);
                has_few_values |= shows_few(&part);
            }
        }
        Ok((joint, has_few_values))
    }

    /// Up to `count` rows as their hash, block and place, in order of the hash. It is of the first
    /// `keys` expressions or, without any, of the row's place.
    pub(super) fn first_by_hash(&self, keys: usize, count: usize) -> Result<Vec<(u64, usize, usize)>> {
        let mut rows = Vec::new();
        for (number, block) in self.rows.blocks.iter().enumerate() {
            let (joint, valid) = joint_keys(&evaluate(&self.exprs[..keys], block)?)?;
            let hash = |row: usize| mix(!joint.get(row).copied().unwrap_or((number as u64) << 32 | row as u64));
            let places = (0..block.num_rows()).filter(|&row| valid.as_ref().is_none_or(|valid| valid.is_valid(row)));
            rows.extend(places.map(|row| (hash(row), number, row)));
        }
        if rows.len() > count {
            let next = rows.select_nth_unstable(count).1.0;
            rows.truncate(count);
            // A key that is cut short is left out, unless it is the only one.
            if rows.iter().any(|row| row.0 < next) {
                rows.retain(|row| row.0 < next);
            }
        }
        rows.sort_unstable();
        Ok(rows)
    }

    fn values(&self, keys: usize) -> Result<Option<SampledValues>> {
        let first = self.first_by_hash(keys, PAIRED_ROWS)?;
        if first.is_empty() {
            return Ok(None);
        }
        let places = Vec::from_iter(first.iter().map(|row| (row.1, row.2)));
        let blocks =
            self.rows.blocks.iter().map(|block| evaluate(&self.exprs[keys..], block)).collect::<Result<Vec<_>>>()?;
        let column = |place: usize| -> Result<(String, ArrayRef)> {
            Ok((
                numbered(place),
                interleave(&Vec::from_iter(blocks.iter().map(|block| block[place].as_ref())), &places)?,
            ))
        };
        let rows = RecordBatch::try_from_iter((0..self.exprs.len() - keys).map(column).collect::<Result<Vec<_>>>()?)?;
        Ok(Some(SampledValues { rows, hashes: first.iter().map(|row| row.0).filter(|_| keys > 0).collect() }))
    }

    fn key_rows(&self, lengths: &[usize]) -> Result<KeyRows> {
        let (all, mut random) = (self.rows.len(), stream(0, 0));
        let (count, starts) = (all.min(KEY_ROWS), starts(self.rows.blocks.iter().map(|block| block.num_rows() as u64)));
        let place = |stratum: usize| {
            let (first, end) = ((stratum * all / count) as u64, ((stratum + 1) * all / count) as u64);
            let row = first + random.below(end - first);
            let block = starts.partition_point(|&start| start <= row) - 1;
            (block, (row - starts[block]) as usize)
        };
        let mut places = Vec::from_iter((0..count).map(place));
        places.shuffle(&mut random);
        let rows = interleave_record_batch(&Vec::from_iter(&self.rows.blocks), &places)?;
        let mut exprs = &self.exprs[..];
        let key = |&length: &usize| {
            let (keys, valid) = joint_keys(&evaluate(exprs.split_off(..length).unwrap_or_default(), &rows)?)?;
            let is_valid = |row: usize| valid.as_ref().is_none_or(|valid| valid.is_valid(row));
            Ok(keys.into_iter().enumerate().map(|(row, key)| is_valid(row).then_some(key)).collect())
        };
        Ok(KeyRows {
            keys: lengths.iter().map(key).collect::<Result<_>>()?,
            is_whole: self.rows.rate >= 1.0 && count == all,
        })
    }
}
