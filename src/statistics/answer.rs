//! Answering the planner's questions about keys, pairs of rows and groups.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, AsArray, RecordBatch};
use datafusion::arrow::compute::{interleave, interleave_record_batch};
use datafusion::arrow::datatypes::Int64Type;
use datafusion::common::{DFSchema, Result};
use datafusion::datasource::{MemTable, provider_as_source};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, lit, when};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::collect;
use datafusion::physical_plan::filter::batch_filter;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use rand::seq::SliceRandom;

use super::lists::{ListSizes, Lists, measure};
use super::probe::Probe;
use super::question::{Answer, Having, KeyRows, Question, SampledValues, numbered};
use crate::profile::{KeyFrequencies, joint_keys};
use crate::random::{Draws, mix, stream};
use crate::sampler::{RowsFor, SampledRows};
use crate::source::positions::starts;
use crate::threads::off_runtime;

/// The rows of a table that pairs are made of, and that groups are computed from.
const PAIRED_ROWS: usize = 4096;
const GROUPED_ROWS: usize = 32_768;
/// Those on which a table's keys are compared with each other.
const KEY_ROWS: usize = 16_384;
/// A large table whose blocks hold fewer of a key's values than this is sampled again, at more places.
const FEW_VALUES: usize = 128;

/// Sampled rows that pass some filters, and expressions that have been planned for them.
struct Passing {
    rows: SampledRows,
    exprs: Vec<Arc<dyn PhysicalExpr>>,
}

fn evaluate(exprs: &[Arc<dyn PhysicalExpr>], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    exprs.iter().map(|expr| expr.evaluate(batch)?.into_array(batch.num_rows())).collect()
}

impl Passing {
    /// Also whether the blocks show only a few values each of some part of the key.
    fn frequencies(&self) -> Result<(KeyFrequencies, bool)> {
        let of = |exprs: &[Arc<dyn PhysicalExpr>]| -> Result<KeyFrequencies> {
            let of_block = |block: &RecordBatch| -> Result<Vec<u64>> {
                Ok(match joint_keys(&evaluate(exprs, block)?)? {
                    (keys, Some(valid)) => valid.valid_indices().map(|row| keys[row]).collect(),
                    (keys, None) => keys,
                })
            };
            let blocks = self.rows.blocks.iter().map(of_block).collect::<Result<Vec<_>>>()?;
            Ok(KeyFrequencies::new(&blocks, self.rows.len(), self.rows.rate))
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
    fn first_by_hash(&self, keys: usize, count: usize) -> Result<Vec<(u64, usize, usize)>> {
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

    /// `lengths` say how many of the expressions each key takes.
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

    /// All the rows of some groups. `None` unless the sample holds its groups whole.
    fn whole_groups(&self) -> Result<Option<RecordBatch>> {
        if self.rows.rate < 1.0 {
            let (groups, _) = self.frequencies()?;
            let rows_each = groups.non_null_rows / groups.distinct().max(1) as f64;
            let is_confined = groups.clustered_parts != 0 && groups.heavy_values == 0.0;
            if !is_confined || rows_each < 1.5 || groups.distinct() < 20 * groups.blocks {
                return Ok(None);
            }
        }
        let first = self.first_by_hash(self.exprs.len(), GROUPED_ROWS)?;
        let places = Vec::from_iter(first.iter().map(|row| (row.1, row.2)));
        let is_telling =
            !places.is_empty() && (places.len() == self.rows.len() || first.chunk_by(|a, b| a.0 == b.0).count() >= 50);
        Ok(is_telling.then(|| interleave_record_batch(&Vec::from_iter(&self.rows.blocks), &places)).transpose()?)
    }
}

impl Probe<'_> {
    /// Only a failure to read is an error. Whether an expression fails is for the query to find.
    pub async fn answer(&self, question: &Question) -> Result<Answer> {
        let answer = match question {
            Question::Frequencies { filters, exprs } => {
                let frequencies = self.frequencies(filters, exprs).await?;
                frequencies.filter(|frequencies| frequencies.rows > 0.0).map(Arc::new).map(Answer::Frequencies)
            }
            Question::Values { filters, key, exprs } => {
                let (keys, exprs) = (key.len(), [&key[..], exprs].concat());
                let Some(passing) = self.passing(filters, &exprs, &[]).await? else { return Ok(Answer::Unknown) };
                off_runtime(move || passing.values(keys)).await.ok().flatten().map(Arc::new).map(Answer::Values)
            }
            Question::KeyRows { filters, keys } => {
                let passing =
                    self.passing(filters, &keys.concat(), &[]).await?.filter(|passing| passing.rows.len() > 0);
                let Some(passing) = passing else { return Ok(Answer::Unknown) };
                let lengths = Vec::from_iter(keys.iter().map(Vec::len));
                off_runtime(move || passing.key_rows(&lengths)).await.ok().map(Arc::new).map(Answer::KeyRows)
            }
            Question::Having(having) => {
                let Some(passing) = self.passing(&having.filters, &having.groups, &having.aggregates).await? else {
                    return Ok(Answer::Unknown);
                };
                let Ok(Some(rows)) = off_runtime(move || passing.whole_groups()).await else {
                    return Ok(Answer::Unknown);
                };
                self.share_of_groups(having, rows).await.ok().map(Answer::Share)
            }
            Question::Lists(lists) => self.list_sizes(lists).await?.map(Arc::new).map(Answer::Lists),
        };
        Ok(answer.unwrap_or(Answer::Unknown))
    }

    async fn frequencies(&self, filters: &[Expr], exprs: &[Expr]) -> Result<Option<KeyFrequencies>> {
        let count = async |passing: Option<Passing>| {
            let passing = passing?;
            off_runtime(move || passing.frequencies()).await.ok()
        };
        let Some((first, has_few_values)) = count(self.passing(filters, exprs, &[]).await?).await else {
            return Ok(None);
        };
        if has_few_values
            && let columns = self.columns_of(filters.iter().chain(exprs))
            && let Some(purpose) = RowsFor::clustered_keys(self.table, &columns, first.blocks).await?
            && let Some((second, _)) = count(self.passing_for(purpose, filters, exprs, &[]).await?).await
            // The filters may have pruned most of the table.
            && second.blocks > 2 * first.blocks
        {
            return Ok(Some(second));
        }
        Ok(Some(first))
    }

    async fn list_sizes(&self, lists: &Lists) -> Result<Option<ListSizes>> {
        // Few rows are read, and a selective filter may leave none of them.
        for filters in [&lists.filters[..], &[]] {
            let passing = self.passing_for(RowsFor::Lists, filters, &lists.exprs, &[]).await?;
            let Some(Passing { rows, exprs }) = passing.filter(|passing| passing.rows.len() > 0) else { continue };
            let (table_rows, nulls) = (self.table.rows().unwrap_or(0.0), lists.nulls);
            let estimator = self.context.options.estimator()?;
            return Ok(off_runtime(move || measure(&rows, table_rows, &exprs, nulls, &estimator)).await.ok());
        }
        Ok(None)
    }

    /// The rows also hold the columns of `others`. `None` if an expression fails.
    async fn passing(&self, filters: &[Expr], exprs: &[Expr], others: &[Expr]) -> Result<Option<Passing>> {
        self.passing_for(RowsFor::Keys { whole_rows: self.context.options.budget() }, filters, exprs, others).await
    }

    async fn passing_for(
        &self,
        purpose: RowsFor,
        filters: &[Expr],
        exprs: &[Expr],
        others: &[Expr],
    ) -> Result<Option<Passing>> {
        let columns = self.columns_of(filters.iter().chain(exprs).chain(others));
        let schema = DFSchema::try_from(self.table.schema.project(&columns)?)?;
        let compile = |exprs: &[Expr]| -> Result<Vec<_>> {
            exprs.iter().map(|expr| self.context.session.create_physical_expr(expr.clone(), &schema)).collect()
        };
        let (Ok(compiled), Ok(exprs)) = (compile(filters), compile(exprs)) else { return Ok(None) };
        let (SampledRows { blocks, rate }, _) =
            self.samples.that_may_pass(filters, &columns, purpose, self.context).await?;
        let passing = move || {
            let pass = |block: RecordBatch| compiled.iter().try_fold(block, |rows, filter| batch_filter(&rows, filter));
            Ok(Passing {
                rows: SampledRows { blocks: blocks.into_iter().map(pass).collect::<Result<_>>()?, rate },
                exprs,
            })
        };
        Ok(off_runtime(passing).await.ok())
    }

    async fn share_of_groups(&self, having: &Having, rows: RecordBatch) -> Result<f64> {
        let named = |exprs: &[Expr], first: usize| {
            Vec::from_iter(exprs.iter().zip(first..).map(|(expr, place)| expr.clone().alias(numbered(place))))
        };
        let source = provider_as_source(Arc::new(MemTable::try_new(rows.schema(), vec![vec![rows]])?));
        let (passes, one) = (having.condition.clone().is_true(), lit(1_i64));
        let plan = LogicalPlanBuilder::scan("sample", source, None)?
            .aggregate(named(&having.groups, 0), named(&having.aggregates, having.groups.len()))?
            .project([when(passes, one).otherwise(lit(0_i64))?.alias("passes")])?
            .build()?;
        let plan = DefaultPhysicalPlanner::default().create_physical_plan(&plan, self.context.session).await?;
        let batches = collect(plan, self.context.session.task_ctx()).await?;
        let verdicts = || batches.iter().flat_map(|batch| batch.column(0).as_primitive::<Int64Type>().values());
        // That no sampled group passes does not show that none does.
        Ok((verdicts().sum::<i64>() as f64).max(0.5) / verdicts().count().max(1) as f64)
    }
}
