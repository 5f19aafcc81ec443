//! Text, read by byte ranges. A range stands for the lines that start in it.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::future::try_join_all;

use crate::source::evidence::Part;
use crate::source::positions::{pieces, starts};
use crate::source::store::{DataFile, Fetcher};
use crate::source::{Alignment, Batches, Block, Granule, Size, Source, Table, Traffic, unseekable};
use crate::threads::off_runtime;

/// The longest line, or record with line breaks in it, that is read.
pub(super) const MOST_LINE_BYTES: usize = 64 << 20;

/// Whole lines from the middle of a file.
pub(in crate::source) struct Piece<'a> {
    pub file: &'a DataFile,
    /// The file's place in the table.
    pub number: usize,
    pub lines: &'a [u8],
    /// Whether they end the file.
    pub is_last: bool,
}

/// How a table's lines become rows.
pub(in crate::source) trait Lines: Send + Sync + 'static {
    /// The lines that come before the first row of the file with this number. `None` if the file
    /// cannot be read from the middle.
    fn header_lines(&self, file: usize) -> Option<usize>;

    /// Parses whole lines. It fails with [`unseekable`] if they may not be whole rows.
    fn parse(&self, piece: Piece, columns: &[usize]) -> Result<Vec<RecordBatch>>;

    /// Reads every row from the start, which is always safe.
    fn stream(self: Arc<Self>, columns: Vec<usize>) -> Batches;
}

struct TextTable {
    fetcher: Arc<Fetcher>,
    files: Vec<DataFile>,
    starts: Vec<u64>,
    parts: Vec<Part>,
    lines: Arc<dyn Lines>,
    /// `None` if some file cannot be read from the middle.
    size: Option<Size>,
}

pub(in crate::source) async fn open(
    fetcher: Arc<Fetcher>,
    files: Vec<DataFile>,
    schema: SchemaRef,
    lines: Arc<dyn Lines>,
) -> Result<Table> {
    let starts = starts(files.iter().map(|file| file.object.size));
    let parts =
        files.iter().enumerate().map(|(file, data)| Part { units: data.object.size, file, weight: 1.0 }).collect();
    let mut table = TextTable { fetcher: Arc::clone(&fetcher), files, starts, parts, lines, size: None };
    if (0..table.files.len()).all(|file| table.lines.header_lines(file).is_some()) {
        table.size = table.estimate_size().await?;
    }
    Ok(Table { schema, source: Arc::new(table) })
}

impl TextTable {
    /// Counts line breaks at a few places. `None` if there are none: lines end in something else.
    async fn estimate_size(&self) -> Result<Option<Size>> {
        const PLACES: u64 = 8;
        const PROBED_BYTES: u64 = 64 << 10;
        let units = self.starts[self.files.len()];
        let places = (0..PLACES).map(|place| {
            place * units / PLACES..((place + 1) * units / PLACES).min(place * units / PLACES + PROBED_BYTES)
        });
        let probes = places.flat_map(|range| pieces(&self.starts, range).take(4));
        let probes =
            try_join_all(probes.map(|(file, range)| self.fetcher.read_and_keep(&self.files[file].object, range)))
                .await?;
        let breaks: usize = probes.iter().map(|probe| memchr::memchr_iter(b'\n', probe).count()).sum();
        let bytes: usize = probes.iter().map(Bytes::len).sum();
        Ok((breaks > 0).then(|| Size {
            units,
            rows: units as f64 * breaks as f64 / bytes as f64,
            rows_are_estimated: true,
            is_whole_table: true,
        }))
    }

    /// The lines of a file that start in `range`, without its header.
    async fn lines_in(&self, file: usize, range: Range<u64>) -> Result<Bytes> {
        let object = &self.files[file].object;
        let header_lines = self.lines.header_lines(file).ok_or_else(unseekable)?;
        // A header of several lines may reach into a range near the start.
        let from = if header_lines > 1 && range.start < 64 << 10 { 0 } else { range.start.saturating_sub(1) };
        let mut bytes = self.fetcher.read(object, from..object.size.min(range.end + 4096)).await?;
        let last = (range.end - 1 - from) as usize;
        let end = loop {
            let read = from + bytes.len() as u64;
            match memchr::memchr(b'\n', &bytes[last..]) {
                Some(at) => break last + at + 1,
                None if read == object.size => break bytes.len(),
                None if bytes.len() - last > MOST_LINE_BYTES => return Err(unseekable()),
                None => {
                    bytes = [
                        &bytes[..],
                        &self.fetcher.read(object, read..object.size.min(read + 4 * (read - range.end))).await?,
                    ]
                    .concat()
                    .into()
                }
            }
        };
        let after_lines = |from: usize, lines: usize| match lines.checked_sub(1) {
            Some(nth) => memchr::memchr_iter(b'\n', &bytes[from..end]).nth(nth).map_or(end, |at| from + at + 1),
            None => from,
        };
        let first_whole = if range.start == 0 { 0 } else { after_lines((range.start - 1 - from) as usize, 1) };
        Ok(bytes.slice(first_whole.max(if from == 0 { after_lines(0, header_lines) } else { 0 })..end))
    }
}

#[async_trait]
impl Source for TextTable {
    fn size(&self) -> Option<Size> {
        self.size
    }

    fn parts(&self) -> &[Part] {
        &self.parts
    }

    fn granule(&self) -> Granule {
        Granule::Line
    }

    fn traffic(&self) -> Traffic {
        self.fetcher.traffic()
    }

    async fn read(&self, range: Range<u64>, columns: &[usize], _: Alignment) -> Result<Block> {
        let read = async |(number, range): (usize, Range<u64>)| {
            let is_last = range.end == self.files[number].object.size;
            let bytes = self.lines_in(number, range).await?;
            let (lines, file, columns) = (Arc::clone(&self.lines), self.files[number].clone(), columns.to_vec());
            off_runtime(move || lines.parse(Piece { file: &file, number, lines: &bytes, is_last }, &columns)).await
        };
        let batches = try_join_all(pieces(&self.starts, range.clone()).map(read)).await?.concat();
        Ok(Block { batches, units: range.end - range.start, ..Default::default() })
    }

    fn stream(self: Arc<Self>, columns: Vec<usize>) -> Batches {
        Arc::clone(&self.lines).stream(columns)
    }
}
