//! The row groups of all of a table's files, as one source.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion::arrow::array::{RecordBatch, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExpr;
use futures::future::try_join_all;

use super::chunk::{Chunk, chunks};
use super::decode::{self, Pages};
use super::dictionaries::read_value_set;
use super::evidence::{evidence, part};
use super::file::RowGroup;
use super::footers::Footers;
use super::pages::PageCache;
use super::pruning;
use crate::source::evidence::{Evidence, Part};
use crate::source::positions::{pieces, starts};
use crate::source::store::Fetcher;
use crate::source::{Alignment, Block, Granule, Size, Source, Table, Traffic};
use crate::threads::off_runtime;

/// Positions are rows.
pub(in crate::source) struct ParquetTable {
    fetcher: Arc<Fetcher>,
    schema: SchemaRef,
    groups: Vec<RowGroup>,
    starts: Vec<u64>,
    has_all_footers: bool,
    pages: PageCache,
    parts: Vec<Part>,
    /// By column.
    evidence: Vec<OnceLock<Arc<Evidence>>>,
}

impl ParquetTable {
    pub fn open(footers: Footers, schema: SchemaRef, filter: Option<&Arc<dyn PhysicalExpr>>) -> Result<Table> {
        let groups = footers.files.iter().flat_map(|file| {
            (0..file.metadata.num_row_groups()).map(|index| RowGroup { file: Arc::clone(file), index })
        });
        let mut groups: Vec<_> = groups.filter(|group| group.rows() > 0).collect();
        if let Some(filter) = filter {
            pruning::prune(&mut groups, &schema, filter);
        }
        let table = Arc::new(Self {
            fetcher: Arc::clone(&footers.fetcher),
            schema: Arc::clone(&schema),
            starts: starts(groups.iter().map(RowGroup::rows)),
            parts: groups.iter().map(part).collect(),
            groups,
            has_all_footers: footers.complete,
            pages: PageCache::default(),
            evidence: vec![OnceLock::new(); schema.fields().len()],
        });
        Ok(Table { schema, source: table })
    }

    fn chunks(&self, group: usize, column: usize) -> impl Iterator<Item = Chunk<'_>> {
        chunks(&self.groups[group], group, &self.schema, column)
    }

    /// `row`, or a row group's boundary if one is less than `reach` away.
    fn snap_to_group(&self, row: u64, reach: u64) -> u64 {
        nearest(&self.starts, row, reach)
    }

    /// Reads `rows` of one row group. Returns them, and the identity of their pages if it needs one.
    async fn read_group(
        &self,
        group: usize,
        mut rows: Range<u64>,
        columns: &[usize],
        alignment: Alignment,
    ) -> Result<(RecordBatch, Option<(usize, u64)>)> {
        let mut found = None;
        if let Alignment::Pages { lead, slot } | Alignment::AnyNearbyPage { lead, slot } = alignment
            && rows != (0..self.groups[group].rows())
            && let Some(chunk) = self.chunks(group, lead).next()
        {
            if matches!(alignment, Alignment::AnyNearbyPage { .. }) && self.chunks(group, lead).count() == 1 {
                found = self.pages.near(&self.fetcher, &chunk, rows.clone()).await?;
            }
            rows = match &found {
                Some(pages) => 0..pages.rows.min(2 * slot),
                None => {
                    let boundaries = self.pages.boundaries(&self.fetcher, &chunk).await?;
                    let start = nearest(&boundaries, rows.start, slot / 2);
                    start..nearest(&boundaries, rows.end, slot / 2).max(start)
                }
            };
        }
        let identity = found.as_ref().map(|pages| (group, pages.offset));
        let covering = |column| {
            try_join_all(
                self.chunks(group, column).map(|chunk| self.pages.covering(&self.fetcher, chunk, rows.clone())),
            )
        };
        let pages: Vec<Vec<Pages>> = match found {
            Some(pages) => vec![vec![pages]],
            None => try_join_all(columns.iter().copied().map(covering)).await?,
        };
        let (group, schema, columns) = (self.groups[group].clone(), Arc::clone(&self.schema), columns.to_vec());
        let batch = off_runtime(move || {
            let count = (rows.end - rows.start) as usize;
            let mut pages: HashMap<_, _> = columns.iter().copied().zip(pages).collect();
            group.file.file.batch(&schema, &columns, count, |column| match pages.remove(&column) {
                Some(pages) if !pages.is_empty() && count > 0 => {
                    decode::rows(&group, &schema, column, pages, rows.clone())
                }
                _ => Ok(new_null_array(schema.field(column).data_type(), count)),
            })
        });
        Ok((batch.await?, identity))
    }
}

/// The entry of `sorted` that is nearest to `value`, if that is less than `reach` away.
fn nearest(sorted: &[u64], value: u64, reach: u64) -> u64 {
    let after = sorted.partition_point(|&entry| entry < value);
    let around = sorted[after.saturating_sub(1)..sorted.len().min(after + 1)].iter().copied();
    around.min_by_key(|entry| entry.abs_diff(value)).filter(|entry| entry.abs_diff(value) < reach).unwrap_or(value)
}

#[async_trait]
impl Source for ParquetTable {
    fn size(&self) -> Option<Size> {
        Some(Size {
            rows_are_estimated: !self.has_all_footers,
            is_whole_table: self.has_all_footers,
            ..Size::of_rows(*self.starts.last()?)
        })
    }

    fn parts(&self) -> &[Part] {
        &self.parts
    }

    fn evidence(&self, column: usize) -> Option<Arc<Evidence>> {
        let gather = || Arc::new(evidence(&self.groups, &self.schema, column, self.has_all_footers));
        Some(Arc::clone(self.evidence[column].get_or_init(gather)))
    }

    async fn read_value_set(&self, part: usize, column: usize) -> Result<Block> {
        let group = &self.groups[part];
        let is_constant =
            self.evidence(column).is_some_and(|evidence| evidence.chunks[part].value_set_bytes == Some(0));
        let outcome = read_value_set(&self.fetcher, group, &self.schema, column, is_constant).await;
        outcome.map_err(|error| self.fetcher.blame(&group.file.file.object, error))
    }

    fn granule(&self) -> Granule {
        Granule::Page
    }

    fn traffic(&self) -> Traffic {
        self.fetcher.traffic()
    }

    async fn read(&self, range: Range<u64>, columns: &[usize], alignment: Alignment) -> Result<Block> {
        let range = match alignment {
            Alignment::Pages { slot, .. } | Alignment::AnyNearbyPage { slot, .. } => {
                self.snap_to_group(range.start, slot / 2)..self.snap_to_group(range.end, slot / 2)
            }
            Alignment::Exact => range,
        };
        let read = async |(group, rows): (usize, Range<u64>)| {
            let outcome = self.read_group(group, rows, columns, alignment).await;
            outcome.map_err(|error| self.fetcher.blame(&self.groups[group].file.file.object, error))
        };
        let (batches, identities): (Vec<_>, Vec<_>) =
            try_join_all(pieces(&self.starts, range).map(read)).await?.into_iter().unzip();
        let units = batches.iter().map(|batch| batch.num_rows() as u64).sum();
        Ok(Block { batches, units, identity: identities.into_iter().flatten().next(), set_of_rows: None })
    }
}
