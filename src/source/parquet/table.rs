//! The row groups of all of a table's files, as one source.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion::arrow::array::ArrayRef;
use datafusion::arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{DataFusionError, Result, ScalarValue};
use datafusion::physical_expr::PhysicalExpr;
use futures::future::try_join_all;

use super::chunk::chunks;
use super::dictionaries::read_value_set;
use super::directory::Extent;
use super::evidence::{all_bounds, evidence, part};
use super::file::{ParquetFile, RowGroup, by_file};
use super::fingerprint::fingerprint;
use super::footers::Footers;
use super::pages::PageFetcher;
use super::pruning;
use super::reader::{GroupReader, is_in_the_bytes};
use super::value_counts::count_values;
use crate::source::evidence::{Evidence, Part, ranked};
use crate::source::locator::{FieldPath, with_fields};
use crate::source::positions::{pieces, starts};
use crate::source::store::DataFile;
use crate::source::{Alignment, Block, Granule, Size, Source, Table, Traffic, ValueCounts, batch_of};

/// Positions are rows.
pub(in crate::source) struct ParquetTable {
    reader: GroupReader,
    groups: Vec<RowGroup>,
    starts: Vec<u64>,
    has_all_footers: bool,
    /// See [`Footers::logged`].
    logged: Vec<DataFile>,
    parts: Vec<Part>,
    /// By column.
    evidence: Vec<OnceLock<Arc<Evidence>>>,
    ranges: Vec<OnceLock<Vec<Option<[u32; 2]>>>>,
}

impl ParquetTable {
    pub async fn open(footers: Footers, schema: SchemaRef, filter: Option<&Arc<dyn PhysicalExpr>>) -> Result<Table> {
        let mut groups: Vec<_> =
            footers.files.iter().flat_map(ParquetFile::row_groups).filter(|group| group.rows() > 0).collect();
        let reader = GroupReader { schema, pages: Arc::new(PageFetcher::new(footers.fetcher)) };
        if let Some(filter) = filter {
            pruning::prune(&mut groups, &reader, filter).await?;
        }
        let logged = if filter.is_none() { footers.logged } else { Vec::new() };
        Ok(Self::of_groups(reader, groups, footers.complete, logged))
    }

    fn of_groups(reader: GroupReader, groups: Vec<RowGroup>, has_all_footers: bool, logged: Vec<DataFile>) -> Table {
        let schema = Arc::clone(&reader.schema);
        let table = Arc::new(Self {
            reader,
            starts: starts(groups.iter().map(RowGroup::rows)),
            parts: groups.iter().map(part).collect(),
            groups,
            has_all_footers,
            logged,
            evidence: vec![OnceLock::new(); schema.fields().len()],
            ranges: vec![OnceLock::new(); schema.fields().len()],
        });
        Table { schema, source: table }
    }

    fn blame(&self, group: usize, error: DataFusionError) -> DataFusionError {
        self.reader.pages.fetcher.blame(&self.groups[group].file.file.object, error)
    }
}

#[async_trait]
impl Source for ParquetTable {
    fn size(&self) -> Option<Size> {
        Some(Size {
            rows_are_estimated: !self.has_all_footers && self.logged.is_empty(),
            is_whole_table: self.has_all_footers,
            ..Size::of_rows(*self.starts.last()?)
        })
    }

    fn parts(&self) -> &[Part] {
        &self.parts
    }

    fn evidence(&self, column: usize) -> Option<Arc<Evidence>> {
        let gather = || Arc::new(evidence(&self.groups, &self.reader.schema, column, self.has_all_footers));
        Some(Arc::clone(self.evidence[column].get_or_init(gather)))
    }

    async fn read_value_set(&self, part: usize, column: usize) -> Result<Option<Block>> {
        let is_constant =
            self.evidence(column).is_some_and(|evidence| evidence.chunks[part].value_set_bytes == Some(0));
        match read_value_set(&self.reader, &self.groups[part], column, is_constant).await {
            Err(error) if is_in_the_bytes(&error) => Ok(None),
            outcome => outcome,
        }
    }

    async fn count_values(&self, part: usize, column: usize) -> Result<Option<ValueCounts>> {
        match count_values(&self.reader, &self.groups[part], column).await {
            // Reading the rows will say whether it matters: a value that no row has may fail a cast.
            Err(error) if is_in_the_bytes(&error) => Ok(None),
            outcome => outcome,
        }
    }

    fn allow_read_ahead(&self, bytes: u64) {
        self.reader.pages.fetcher.allow_read_ahead(bytes);
    }

    fn retain(&self, bytes: u64) {
        self.reader.pages.fetcher.retain(bytes);
    }

    fn all_values(&self, column: usize) -> Option<Block> {
        let (schema, mut non_null_rows, mut values) = (&self.reader.schema, 0, Vec::new());
        for file in self.logged.iter().filter(|file| file.logged_rows != Some(0)) {
            let value = file.partition_value(schema, column)?;
            non_null_rows += if value.is_null() { 0 } else { file.logged_rows? };
            values.push(value.clone());
        }
        let (count, values) = (values.len(), ScalarValue::iter_to_array(values).ok()?);
        let batch = batch_of(&Arc::new(schema.project(&[column]).ok()?), vec![values], count).ok()?;
        Some(Block { batches: vec![batch], units: 0, set_of_rows: Some(non_null_rows) })
    }

    fn bounds(&self, column: usize) -> Option<[ArrayRef; 2]> {
        all_bounds(&self.groups, &self.reader.schema, column)
    }

    fn ranges(&self, column: usize) -> &[Option<[u32; 2]>] {
        self.ranges[column].get_or_init(|| self.bounds(column).and_then(ranked).unwrap_or_default())
    }

    async fn fingerprint(&self, part: usize, column: usize) -> Result<Option<u64>> {
        let group = &self.groups[part];
        match chunks(group, &self.reader.schema, column).next().filter(|_| group.live.is_none()) {
            Some(chunk) => fingerprint(&self.reader.pages.fetcher, chunk).await,
            None => Ok(None),
        }
    }

    async fn page_rows(&self, part: usize, column: usize) -> Result<u64> {
        let Some(chunk) = chunks(&self.groups[part], &self.reader.schema, column).next() else { return Ok(1) };
        let directory = self.reader.pages.directory(chunk, Extent::UntilEven).await;
        Ok(directory.map_err(|error| self.blame(part, error))?.typical_page_rows())
    }

    fn with_fields(&self, paths: &[FieldPath]) -> Option<Table> {
        let schema = &self.reader.schema;
        // Reading a column of another type says what is wrong with it.
        let has_structs = |groups: &[RowGroup]| {
            let mut columns = paths.iter().filter_map(|path| groups[0].file.stored(schema, path.column));
            columns.all(|stored| matches!(stored.field.data_type(), DataType::Struct(_) | DataType::Null))
        };
        let schema = with_fields(schema, paths).filter(|_| by_file(&self.groups).all(has_structs))?;
        let reader = GroupReader { schema, pages: Arc::clone(&self.reader.pages) };
        Some(Self::of_groups(reader, self.groups.clone(), self.has_all_footers, self.logged.clone()))
    }

    fn granule(&self) -> Granule {
        Granule::Page
    }

    fn is_remote(&self) -> bool {
        !self.reader.pages.fetcher.is_local()
    }

    fn traffic(&self) -> Traffic {
        self.reader.pages.fetcher.traffic()
    }

    async fn read(&self, range: Range<u64>, columns: &[usize], alignment: Alignment) -> Result<Block> {
        let most_rows = match alignment {
            Alignment::Pages { most_rows, .. } | Alignment::NearbyPages { most_rows, .. } => most_rows,
            Alignment::Exact => u64::MAX,
        };
        let is_whole =
            |(group, rows): &(usize, Range<u64>)| *rows == (0..self.groups[*group].rows()) && rows.end <= most_rows;
        let met: Vec<_> = pieces(&self.starts, range).collect();
        let together = met.chunk_by(|a, b| is_whole(a) && is_whole(b) && self.parts[a.0].file == self.parts[b.0].file);
        let read = async |pieces: &[(usize, Range<u64>)]| {
            let (first, rows) = pieces[0].clone();
            let outcome = match is_whole(&pieces[0]) {
                true => self.reader.read_whole(&self.groups[first..first + pieces.len()], columns).await,
                false => self.reader.read(&self.groups[first], rows, columns, alignment).await.map(|batch| vec![batch]),
            };
            outcome.map_err(|error| self.blame(first, error))
        };
        let reads: Vec<_> = together.map(read).collect();
        let batches = try_join_all(reads).await?.concat();
        let units = batches.iter().map(|batch| batch.num_rows() as u64).sum();
        Ok(Block { batches, units, set_of_rows: None })
    }
}
