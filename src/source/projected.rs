//! A table whose columns are computed from another's, row by row.
//!
//! A column that is only renamed keeps all that the other table knows of it. Of a computed one, only
//! the cost of reading it is known.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use futures::{StreamExt, TryStreamExt, stream};

use super::conform::renamed;
use super::evidence::{Chunk, Evidence, Part};
use super::locator::{FieldPath, with_fields};
use super::stream::Planned;
use super::{Alignment, Batches, Block, Granule, Size, Source, Table, Traffic, ValueCounts, batch_of};
use crate::threads::off_runtime;

pub(super) type Expression = Arc<dyn PhysicalExpr>;

/// `expr` with each column replaced.
pub(super) fn substituted(expr: &Expression, replacement: impl Fn(&Column) -> Expression) -> Result<Expression> {
    let replace = |node: Expression| match node.downcast_ref::<Column>() {
        Some(column) => Ok(Transformed::yes(replacement(column))),
        None => Ok(Transformed::no(node)),
    };
    Arc::clone(expr).transform_up(replace).data()
}

/// The columns that `exprs` read, in ascending order.
fn inputs_of<'a>(exprs: impl IntoIterator<Item = &'a Expression>) -> Vec<usize> {
    let columns = exprs.into_iter().flat_map(collect_columns).map(|column| column.index());
    Vec::from_iter(columns.collect::<BTreeSet<_>>())
}

pub(super) struct Projected {
    pub input: Table,
    /// One for each field of `schema`, over the input's columns.
    pub exprs: Vec<Expression>,
    pub schema: SchemaRef,
    /// A plan that gives the projected rows, where the input cannot stream its own.
    pub streamed_by: Option<Planned>,
}

/// How some of the columns are made from just the inputs that they need.
struct Computation {
    inputs: Vec<usize>,
    exprs: Vec<Expression>,
    schema: SchemaRef,
}

impl Computation {
    fn run(&self, batch: &RecordBatch) -> Result<RecordBatch> {
        let columns = self
            .exprs
            .iter()
            .zip(self.schema.fields())
            .map(|(expr, field)| renamed(expr.evaluate(batch)?.into_array(batch.num_rows())?, field.data_type()));
        batch_of(&self.schema, columns.collect::<Result<_>>()?, batch.num_rows())
    }

    fn run_on(&self, block: Block) -> Result<Block> {
        Ok(Block { batches: block.batches.iter().map(|batch| self.run(batch)).collect::<Result<_>>()?, ..block })
    }
}

impl Projected {
    pub fn into_table(self) -> Table {
        let is_same = |column: usize| self.renames(column) == Some(column);
        let changes_nothing = self.schema == self.input.schema && (0..self.exprs.len()).all(is_same);
        if changes_nothing { self.input } else { Table { schema: Arc::clone(&self.schema), source: Arc::new(self) } }
    }

    /// The input's column that `column` is.
    fn renames(&self, column: usize) -> Option<usize> {
        self.exprs[column].downcast_ref::<Column>().map(Column::index)
    }

    /// Of the input's columns that `column` is made from, the one that costs most to read.
    fn heaviest_input(&self, column: usize) -> Option<usize> {
        self.renames(column).or_else(|| self.input.heaviest(&inputs_of([&self.exprs[column]])))
    }

    fn computation(&self, columns: &[usize]) -> Result<Computation> {
        let inputs = inputs_of(columns.iter().map(|&column| &self.exprs[column]));
        let renumbered = |column: &Column| {
            Arc::new(Column::new(column.name(), inputs.partition_point(|&other| other < column.index()))) as Expression
        };
        let exprs =
            columns.iter().map(|&column| substituted(&self.exprs[column], renumbered)).collect::<Result<_>>()?;
        Ok(Computation { inputs, exprs, schema: Arc::new(self.schema.project(columns)?) })
    }
}

#[async_trait]
impl Source for Projected {
    fn size(&self) -> Option<Size> {
        self.input.source.size()
    }

    fn granule(&self) -> Granule {
        self.input.source.granule()
    }

    fn parts(&self) -> &[Part] {
        self.input.source.parts()
    }

    fn evidence(&self, column: usize) -> Option<Arc<Evidence>> {
        let of_input = self.input.source.evidence(self.heaviest_input(column)?)?;
        if self.renames(column).is_some() {
            return Some(of_input);
        }
        let cost = |chunk: &Chunk| Chunk { bytes: chunk.bytes, ..Chunk::unknown(chunk.part) };
        Some(Arc::new(Evidence { chunks: of_input.chunks.iter().map(cost).collect(), key_range: None }))
    }

    async fn read_value_set(&self, part: usize, column: usize) -> Result<Option<Block>> {
        let Some(input) = self.renames(column) else { return Ok(None) };
        let set = self.input.source.read_value_set(part, input).await?;
        set.map(|set| self.computation(&[column])?.run_on(set)).transpose()
    }

    async fn count_values(&self, part: usize, column: usize) -> Result<Option<ValueCounts>> {
        let Some(input) = self.renames(column) else { return Ok(None) };
        self.input.source.count_values(part, input).await
    }

    fn allow_read_ahead(&self, bytes: u64) {
        self.input.source.allow_read_ahead(bytes);
    }

    fn retain(&self, bytes: u64) {
        self.input.source.retain(bytes);
    }

    fn all_values(&self, column: usize) -> Option<Block> {
        self.input.source.all_values(self.renames(column)?)
    }

    fn bounds(&self, column: usize) -> Option<[ArrayRef; 2]> {
        self.input.source.bounds(self.renames(column)?)
    }

    fn ranges(&self, column: usize) -> &[Option<[u32; 2]>] {
        self.renames(column).map_or(&[], |input| self.input.source.ranges(input))
    }

    async fn fingerprint(&self, part: usize, column: usize) -> Result<Option<u64>> {
        let Some(input) = self.renames(column) else { return Ok(None) };
        self.input.source.fingerprint(part, input).await
    }

    async fn page_rows(&self, part: usize, column: usize) -> Result<u64> {
        let Some(input) = self.heaviest_input(column) else { return Ok(1) };
        self.input.source.page_rows(part, input).await
    }

    fn with_fields(&self, paths: &[FieldPath]) -> Option<Table> {
        let in_input = |path: &FieldPath| Some(FieldPath { column: self.renames(path.column)?, ..path.clone() });
        let inner = paths.iter().map(in_input).collect::<Option<Vec<_>>>().filter(|_| self.streamed_by.is_none())?;
        let input = self.input.source.with_fields(&inner)?;
        let added = input.schema.fields().iter().enumerate().skip(self.input.schema.fields().len());
        let added = added.map(|(place, field)| Arc::new(Column::new(field.name(), place)) as Expression);
        let exprs = self.exprs.iter().cloned().chain(added).collect();
        Some(Self { exprs, input, schema: with_fields(&self.schema, paths)?, streamed_by: None }.into_table())
    }

    fn is_remote(&self) -> bool {
        self.input.source.is_remote()
    }

    fn traffic(&self) -> Traffic {
        self.input.source.traffic()
    }

    async fn read(&self, range: Range<u64>, columns: &[usize], mut alignment: Alignment) -> Result<Block> {
        if let Alignment::Pages { lead, .. } | Alignment::NearbyPages { lead, .. } = &mut alignment {
            match self.heaviest_input(*lead) {
                Some(input) => *lead = input,
                None => alignment = Alignment::Exact,
            }
        }
        let computation = self.computation(columns)?;
        let block = self.input.source.read(range, &computation.inputs, alignment).await?;
        match columns.iter().all(|&column| self.renames(column).is_some()) {
            true => computation.run_on(block),
            false => off_runtime(move || computation.run_on(block)).await,
        }
    }

    fn stream(self: Arc<Self>, columns: Vec<usize>) -> Batches {
        if let Some(plan) = &self.streamed_by {
            return Arc::new(plan.clone()).stream(columns);
        }
        let batches = self.computation(&columns).map(|computation| {
            self.input.stream(computation.inputs.clone()).map(move |batch| computation.run(&batch?))
        });
        stream::iter([batches]).try_flatten().boxed()
    }
}
