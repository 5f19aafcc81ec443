//! A generated column behind a [`Source`], with the footers, pages and dictionaries that a writer would give it.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch, UInt8Array};
use datafusion::arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;

use crate::random::{Draws, Random, combine, mix};
use crate::source::evidence::{Chunk, Evidence, Part, ranked};
use crate::source::positions::{pieces, starts};
use crate::source::{Alignment, Block, Granule, Size, Source, Table};
use crate::training::{Composed, NULL};

/// The columns: the values, and a small key to filter and group by.
pub(super) const VALUES: usize = 0;
pub(super) const KEY: usize = 1;

pub(super) struct Generated {
    pub column: Composed,
    keys: Vec<u8>,
    /// The distinct values of each key.
    pub ndv_by_key: Vec<u64>,
    parts: Vec<Part>,
    starts: Vec<u64>,
    /// `None` for text, which has no footers.
    evidence: Option<[Arc<Evidence>; 2]>,
    ranges: Vec<Option<[u32; 2]>>,
}

/// A key for each row: by chance, by its value, or by stretches of the table. Key 0 is the commonest.
fn keys(random: &mut Random, rows: &[u32], count: u8) -> Vec<u8> {
    let skew = random.uniform(1.0, 2.5);
    let of_draw: Vec<_> =
        (0..256).map(|draw| ((f64::from(draw) / 256.0).powf(skew) * f64::from(count)) as u8).collect();
    let way = random.below(4);
    let stretch = (rows.len() as f64 / random.log_uniform(30.0, 3000.0)) as u64 + 1;
    let salt = random.below(u64::MAX);
    let draw = |row: u64, value: u32| match way {
        0 => value.into(),
        1 => row / stretch,
        _ => row,
    };
    (0..).zip(rows).map(|(row, &value)| of_draw[mix(draw(row, value) ^ salt) as usize % 256]).collect()
}

impl Generated {
    pub fn new(random: &mut Random, column: Composed) -> Arc<Self> {
        let key_count = 2 + random.below(5) as u8;
        let keys = keys(random, &column.rows, key_count);
        let mut holders = vec![0_u8; column.values.len()];
        column
            .rows
            .iter()
            .zip(&keys)
            .filter(|(row, _)| **row != NULL)
            .for_each(|(&row, key)| holders[row as usize] |= 1 << key);
        let ndv_by_key =
            (0..key_count).map(|key| holders.iter().filter(|&&keys| keys >> key & 1 == 1).count() as u64).collect();
        let is_text = random.chance(0.15);
        let max_rows =
            if is_text { usize::MAX } else { (column.rows.len() as f64 / random.log_uniform(4.0, 400.0)) as usize + 1 };
        let mut parts = Vec::new();
        for (file, &rows) in column.file_rows.iter().enumerate() {
            let lengths = (0..rows).step_by(max_rows).map(|start| max_rows.min(rows - start));
            parts.extend(lengths.map(|rows| Part { units: rows as u64, file, weight: 1.0 }));
        }
        let starts = starts(parts.iter().map(|part| part.units));
        let mut table = Self { column, keys, ndv_by_key, parts, starts, evidence: None, ranges: Vec::new() };
        if !is_text {
            let max_entries = if random.chance(0.3) { 0.0 } else { max_rows as f64 * random.log_uniform(0.02, 0.5) };
            table.write_footers(max_entries as u64);
        }
        Arc::new(table)
    }

    fn rows_of(&self, part: usize) -> &[u32] {
        &self.column.rows[self.starts[part] as usize..self.starts[part + 1] as usize]
    }

    /// A chunk of up to `max_entries` values gets a dictionary. Otherwise only runs compress.
    fn write_footers(&mut self, max_entries: u64) {
        let mut last_part = vec![usize::MAX; self.column.values.len()];
        let mut chunks = Vec::new();
        let mut bounds = [Vec::new(), Vec::new()];
        for (number, &part) in self.parts.iter().enumerate() {
            let rows = || self.rows_of(number).iter().filter(|&&row| row != NULL).map(|&row| row as usize);
            let firsts = rows().filter(|&row| std::mem::replace(&mut last_part[row], number) != number);
            let values: Vec<_> = firsts.map(|row| self.column.values[row]).collect();
            let entries = values.len() as u64;
            let runs = self.rows_of(number).chunk_by(|a, b| a == b).count() as u64;
            let is_listed = entries <= max_entries;
            bounds[0].push(values.iter().copied().min());
            bounds[1].push(values.iter().copied().max());
            chunks.push(Chunk {
                non_null_rows: Some(rows().count() as u64),
                bytes: if is_listed {
                    8 * entries + runs * u64::from(entries.max(2).ilog2()) / 8
                } else {
                    8 * runs + part.units / 4
                },
                dictionary_bytes: if is_listed { 8 * entries } else { 0 },
                value_set_bytes: if entries <= 1 { Some(0) } else { is_listed.then_some(8 * entries) },
                ..Chunk::unknown(part)
            });
        }
        let key_range = bounds[0].iter().flatten().min().zip(bounds[1].iter().flatten().max());
        let key_range = key_range.map(|(&min, &max)| (min, max)).filter(|&(_, max)| max < 1 << 52);
        let of_keys = self.parts.iter().map(|&part| Chunk { non_null_rows: Some(part.units), ..Chunk::unknown(part) });
        self.evidence = Some(
            [Evidence { chunks, key_range }, Evidence { chunks: of_keys.collect(), key_range: None }].map(Arc::new),
        );
        self.ranges = ranked(bounds.map(|ends| Arc::new(Int64Array::from(ends)) as ArrayRef)).unwrap_or_default();
    }

    pub fn with_pages(self: &Arc<Self>, page_rows: u64) -> Table {
        let fields = vec![Field::new("x", DataType::Int64, true), Field::new("k", DataType::UInt8, false)];
        let schema = Arc::new(Schema::new(fields));
        Table { schema: Arc::clone(&schema), source: Arc::new(Paged { table: Arc::clone(self), schema, page_rows }) }
    }

    fn values(&self, rows: &[u32]) -> ArrayRef {
        Arc::new(rows.iter().map(|&row| self.column.values.get(row as usize).copied()).collect::<Int64Array>())
    }
}

struct Paged {
    table: Arc<Generated>,
    schema: SchemaRef,
    page_rows: u64,
}

#[async_trait]
impl Source for Paged {
    fn size(&self) -> Option<Size> {
        Some(Size::of_rows(self.table.keys.len() as u64))
    }

    fn granule(&self) -> Granule {
        if self.table.evidence.is_some() { Granule::Page } else { Granule::Line }
    }

    fn parts(&self) -> &[Part] {
        &self.table.parts
    }

    fn evidence(&self, column: usize) -> Option<Arc<Evidence>> {
        Some(Arc::clone(&self.table.evidence.as_ref()?[column]))
    }

    async fn read_value_set(&self, part: usize, column: usize) -> Result<Option<Block>> {
        let mut met = HashSet::new();
        let rows = self.table.rows_of(part).iter().copied().filter(|&row| row != NULL);
        let firsts: Vec<_> = rows.clone().filter(|&row| met.insert(row)).collect();
        let batch = RecordBatch::try_new(Arc::new(self.schema.project(&[column])?), vec![self.table.values(&firsts)])?;
        Ok(Some(Block {
            batches: vec![batch],
            units: self.table.parts[part].units,
            set_of_rows: Some(rows.count() as u64),
        }))
    }

    fn ranges(&self, column: usize) -> &[Option<[u32; 2]>] {
        if column == VALUES { &self.table.ranges } else { &[] }
    }

    async fn fingerprint(&self, part: usize, column: usize) -> Result<Option<u64>> {
        let rows = self.table.rows_of(part);
        Ok((column == VALUES)
            .then(|| rows[rows.len() / 2..].iter().take(256).fold(0, |hash, &row| combine(hash, row.into()))))
    }

    async fn page_rows(&self, part: usize, _: usize) -> Result<u64> {
        Ok(self.page_rows.min(self.table.parts[part].units))
    }

    async fn read(&self, range: Range<u64>, columns: &[usize], alignment: Alignment) -> Result<Block> {
        let table = &self.table;
        let page_rows = if alignment == Alignment::Exact { 1 } else { self.page_rows };
        let mut block = Block::default();
        for (part, rows) in pieces(&table.starts, range) {
            let [start, end] = [rows.start, rows.end].map(|row| {
                (table.starts[part] + row.next_multiple_of(page_rows).min(table.parts[part].units)) as usize
            });
            let array = |&column: &usize| match column {
                VALUES => table.values(&table.column.rows[start..end]),
                _ => Arc::new(UInt8Array::from(table.keys[start..end].to_vec())),
            };
            block.units += (end - start) as u64;
            block.batches.push(RecordBatch::try_new(
                Arc::new(self.schema.project(columns)?),
                columns.iter().map(array).collect(),
            )?);
        }
        Ok(block)
    }
}
