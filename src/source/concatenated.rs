//! Several tables of the same columns, end to end.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, RecordBatch, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::future::try_join_all;
use futures::{StreamExt, stream};

use super::evidence::{Chunk, Evidence, Part, joined_bounds, ranked};
use super::locator::{FieldPath, with_fields};
use super::memory::in_memory;
use super::positions::{pieces, starts};
use super::{Alignment, Batches, Block, Granule, Size, Source, Table, Traffic, ValueCounts, batch_of};

struct Concatenated {
    schema: SchemaRef,
    members: Vec<Arc<dyn Source>>,
    /// Where each member starts: among the positions, and among the parts.
    starts: Vec<u64>,
    first_parts: Vec<u64>,
    parts: Vec<Part>,
    /// By column.
    evidence: Vec<OnceLock<Option<Arc<Evidence>>>>,
    ranges: Vec<OnceLock<Vec<Option<[u32; 2]>>>>,
}

/// The positions of `tables` must all be rows, or all be bytes.
pub(super) fn concatenated(schema: SchemaRef, tables: Vec<Table>) -> Table {
    let units = |member: &Arc<dyn Source>| member.size().map(|size| size.units);
    let members =
        Vec::from_iter(tables.into_iter().map(|table| table.source).filter(|member| units(member) != Some(0)));
    if members.is_empty() {
        return in_memory(schema, Vec::new());
    }
    // Beside members that have parts, one that has none is a single part.
    let has_parts = members.iter().any(|member| !member.parts().is_empty());
    let (mut parts, mut first_parts) = (Vec::<Part>::new(), vec![0]);
    for member in &members {
        let first_file = parts.last().map_or(0, |last| last.file + 1);
        parts.extend(member.parts().iter().map(|part| Part { file: first_file + part.file, ..*part }));
        if has_parts && member.parts().is_empty() {
            parts.push(Part { units: units(member).unwrap_or(0), file: first_file, weight: 1.0 });
        }
        first_parts.push(parts.len() as u64);
    }
    let source = Concatenated {
        starts: starts(members.iter().map(|member| units(member).unwrap_or(0))),
        evidence: vec![OnceLock::new(); schema.fields().len()],
        ranges: vec![OnceLock::new(); schema.fields().len()],
        schema: Arc::clone(&schema),
        members,
        first_parts,
        parts,
    };
    Table { schema, source: Arc::new(source) }
}

impl Concatenated {
    /// The member that has a part, and the part's number there.
    fn owner(&self, part: usize) -> (&dyn Source, usize) {
        let member = self.first_parts.partition_point(|&first| first <= part as u64) - 1;
        (self.members[member].as_ref(), part - self.first_parts[member] as usize)
    }

    fn parts_of(&self, member: usize) -> &[Part] {
        &self.parts[self.first_parts[member] as usize..self.first_parts[member + 1] as usize]
    }

    fn gather(&self, column: usize) -> Option<Arc<Evidence>> {
        let each = Vec::from_iter(self.members.iter().map(|member| member.evidence(column)));
        each.iter().flatten().next()?;
        let mut chunks = Vec::with_capacity(self.parts.len());
        for (member, evidence) in each.iter().enumerate() {
            chunks.extend(self.parts_of(member).iter().enumerate().map(|(number, &part)| match evidence {
                Some(evidence) => Chunk { part, ..evidence.chunks[number] },
                None => Chunk::unknown(part),
            }));
        }
        let ranges: Option<Vec<_>> = each.iter().map(|evidence| evidence.as_ref()?.key_range).collect();
        let key_range = ranges.and_then(|ranges| ranges.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1))));
        Some(Arc::new(Evidence { chunks, key_range }))
    }

    /// The members may name their columns differently.
    fn relabelled(&self, batch: &RecordBatch, columns: &[usize]) -> Result<RecordBatch> {
        batch_of(&Arc::new(self.schema.project(columns)?), batch.columns().to_vec(), batch.num_rows())
    }
}

#[async_trait]
impl Source for Concatenated {
    fn size(&self) -> Option<Size> {
        self.members.iter().try_fold(Size::of_rows(0), |sum, member| {
            let size = member.size()?;
            Some(Size {
                units: sum.units + size.units,
                rows: sum.rows + size.rows,
                rows_are_estimated: sum.rows_are_estimated || size.rows_are_estimated,
                is_whole_table: sum.is_whole_table && size.is_whole_table,
            })
        })
    }

    fn granule(&self) -> Granule {
        self.members.iter().map(|member| member.granule()).max().unwrap_or(Granule::Row)
    }

    fn parts(&self) -> &[Part] {
        &self.parts
    }

    fn evidence(&self, column: usize) -> Option<Arc<Evidence>> {
        self.evidence[column].get_or_init(|| self.gather(column)).clone()
    }

    async fn read_value_set(&self, part: usize, column: usize) -> Result<Option<Block>> {
        let (member, part) = self.owner(part);
        member.read_value_set(part, column).await
    }

    async fn count_values(&self, part: usize, column: usize) -> Result<Option<ValueCounts>> {
        let (member, part) = self.owner(part);
        member.count_values(part, column).await
    }

    fn allow_read_ahead(&self, bytes: u64) {
        self.members.iter().for_each(|member| member.allow_read_ahead(bytes / self.members.len() as u64));
    }

    fn retain(&self, bytes: u64) {
        self.members.iter().for_each(|member| member.retain(bytes / self.members.len() as u64));
    }

    fn bounds(&self, column: usize) -> Option<[ArrayRef; 2]> {
        let unknown = |member| new_null_array(self.schema.field(column).data_type(), self.parts_of(member).len());
        let of = |member: usize| self.members[member].bounds(column).unwrap_or_else(|| [member; 2].map(unknown));
        joined_bounds(&Vec::from_iter((0..self.members.len()).map(of)))
    }

    fn ranges(&self, column: usize) -> &[Option<[u32; 2]>] {
        self.ranges[column].get_or_init(|| self.bounds(column).and_then(ranked).unwrap_or_default())
    }

    async fn fingerprint(&self, part: usize, column: usize) -> Result<Option<u64>> {
        let (member, part) = self.owner(part);
        member.fingerprint(part, column).await
    }

    async fn page_rows(&self, part: usize, column: usize) -> Result<u64> {
        let (member, part) = self.owner(part);
        member.page_rows(part, column).await
    }

    fn with_fields(&self, paths: &[FieldPath]) -> Option<Table> {
        let members = self.members.iter().map(|member| member.with_fields(paths)).collect::<Option<_>>()?;
        Some(concatenated(with_fields(&self.schema, paths)?, members))
    }

    fn is_remote(&self) -> bool {
        self.members.iter().any(|member| member.is_remote())
    }

    fn traffic(&self) -> Traffic {
        let add = |a: Traffic, b: Traffic| Traffic { requests: a.requests + b.requests, bytes: a.bytes + b.bytes };
        self.members.iter().map(|member| member.traffic()).fold(Traffic::default(), add)
    }

    async fn read(&self, range: Range<u64>, columns: &[usize], alignment: Alignment) -> Result<Block> {
        let reads =
            pieces(&self.starts, range).map(|(member, range)| self.members[member].read(range, columns, alignment));
        let blocks = try_join_all(reads.collect::<Vec<_>>()).await?;
        let batches = blocks.iter().flat_map(|block| &block.batches).map(|batch| self.relabelled(batch, columns));
        let (batches, units) = (batches.collect::<Result<_>>()?, blocks.iter().map(|block| block.units).sum());
        Ok(Block { batches, units, set_of_rows: None })
    }

    fn stream(self: Arc<Self>, columns: Vec<usize>) -> Batches {
        let wanted = columns.clone();
        let batches = stream::iter(self.members.clone()).flat_map(move |member| member.stream(wanted.clone()));
        batches.map(move |batch| self.relabelled(&batch?, &columns)).boxed()
    }
}
