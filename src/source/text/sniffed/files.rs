//! A table of sniffed files, whose columns may widen as more of it is read.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, new_null_array};
use datafusion::arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::common::{DataFusionError, Result};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::cells::Cells;
use super::columns::{Columns, Parsed, Parser};
use super::decoding::Decoding;
use super::sniff::{self, Hints, Layout, Syntax};
use super::{delimited, json_lines};
use crate::source::store::{DataFile, Fetcher};
use crate::source::text::table::{self, Lines};
use crate::source::{Batches, Table, signals, unseekable};
use crate::threads::off_runtime;

/// From a read: the rows did not fit the columns, which have now been widened. Open the table again.
#[derive(Debug)]
struct Widened;

impl std::fmt::Display for Widened {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the columns changed while the file was read")
    }
}

impl std::error::Error for Widened {}

pub(in crate::source) fn columns_were_widened(error: &DataFusionError) -> bool {
    signals::<Widened>(error)
}

struct SniffedFile {
    file: DataFile,
    decoding: Decoding,
    layout: Layout,
}

pub(in crate::source) struct SniffedFiles {
    fetcher: Arc<Fetcher>,
    files: Vec<SniffedFile>,
    columns: Mutex<Columns>,
    partition_fields: Vec<FieldRef>,
}

impl SniffedFiles {
    pub async fn sniff(
        fetcher: Arc<Fetcher>,
        files: Vec<DataFile>,
        partition_fields: Vec<FieldRef>,
        hints: &Hints,
    ) -> Result<Arc<Self>> {
        let sniff = async |file: DataFile| {
            let sniffed = async {
                let (decoding, head, is_whole) = Decoding::of(&fetcher, &file.object, hints.encoding).await?;
                let hints = hints.clone();
                Ok((decoding, off_runtime(move || sniff::layout(&head, is_whole, &hints)).await?))
            };
            match sniffed.await {
                Ok((decoding, layout)) => Ok(SniffedFile { file, decoding, layout }),
                Err(error) => Err(fetcher.blame(&file.object, error)),
            }
        };
        let sniffing: Vec<_> = files.into_iter().map(sniff).collect();
        let files: Vec<_> = stream::iter(sniffing).buffered(16).try_collect().await?;
        let mut columns = Columns::default();
        for (name, cell_type) in files.iter().flat_map(|file| &file.layout.columns) {
            columns.widen(name, *cell_type)?;
        }
        Ok(Arc::new(Self { fetcher, files, columns: Mutex::new(columns), partition_fields }))
    }

    /// What was guessed that a user may want to overrule.
    pub fn notes(&self) -> Vec<String> {
        let guessed = self
            .files
            .iter()
            .find(|file| file.decoding.is_guess && file.layout.columns.iter().any(|column| !column.0.is_ascii()));
        let note = |file: &SniffedFile| {
            format!(
                "{} is not UTF-8 and was read as {}; --encoding sets another",
                self.fetcher.name(&file.file.object),
                file.decoding.encoding.name()
            )
        };
        Vec::from_iter(guessed.map(note))
    }

    /// The table, with the columns as they are known now.
    pub async fn open(self: &Arc<Self>) -> Result<Table> {
        let columns = self.columns.lock().clone();
        let fields =
            columns.list.iter().map(|(name, cell_type)| Arc::new(Field::new(name, cell_type.data_type(), true)));
        let schema = Arc::new(Schema::new(fields.chain(self.partition_fields.iter().cloned()).collect::<Vec<_>>()));
        let lines = SniffedLines { sniffed: Arc::clone(self), columns, schema: Arc::clone(&schema) };
        table::open(
            Arc::clone(&self.fetcher),
            self.files.iter().map(|file| file.file.clone()).collect(),
            schema,
            Arc::new(lines),
        )
        .await
    }
}

struct SniffedLines {
    sniffed: Arc<SniffedFiles>,
    columns: Columns,
    schema: SchemaRef,
}

impl SniffedLines {
    /// `first_line` is the number of the text's first line, or `None` after a seek.
    fn parser(&self, file: usize, first_line: Option<u64>) -> Box<dyn Parser> {
        let layout = &self.sniffed.files[file].layout;
        match layout.syntax {
            Syntax::JsonLines => Box::new(json_lines::JsonLines::new(self.columns.clone(), first_line)),
            Syntax::Delimited(dialect) => {
                let places = layout.columns.iter().map(|column| self.columns.places[&column.0]).collect();
                Box::new(delimited::Delimited::new(dialect, places, first_line))
            }
        }
    }

    fn batch(&self, parser: &mut dyn Parser, texts: &[&[u8]], file: usize, columns: &[usize]) -> Result<RecordBatch> {
        let SniffedFile { file, layout, .. } = &self.sniffed.files[file];
        let mut parsed = Parsed { rows: 0, cells: Vec::new(), new_columns: Columns::default() };
        parsed.cells.resize_with(self.columns.list.len(), || None);
        let in_file = layout.columns.iter().map(|column| self.columns.places[&column.0]);
        let stored: Vec<_> = if matches!(layout.syntax, Syntax::JsonLines) {
            (0..parsed.cells.len()).collect()
        } else {
            in_file.collect()
        };
        for place in stored.into_iter().filter(|place| columns.binary_search(place).is_ok()) {
            parsed.cells[place] = Some(Cells::new(self.columns.list[place].1));
        }
        texts.iter().try_for_each(|text| parser.push(text, &mut parsed))?;
        let outgrown = self
            .columns
            .list
            .iter()
            .zip(&parsed.cells)
            .filter_map(|(column, cells)| Some((&column.0, cells.as_ref()?.outgrown()?)));
        let changes: Vec<_> =
            outgrown.chain(parsed.new_columns.list.iter().map(|column| (&column.0, column.1))).collect();
        if !changes.is_empty() {
            let mut known = self.sniffed.columns.lock();
            changes.into_iter().try_for_each(|(name, cell_type)| known.widen(name, cell_type).map(drop))?;
            return Err(DataFusionError::External(Box::new(Widened)));
        }
        file.batch(&self.schema, columns, parsed.rows, |column| {
            Ok(parsed.cells[column]
                .take()
                .map_or_else(|| new_null_array(self.schema.field(column).data_type(), parsed.rows), Cells::finish))
        })
    }

    fn stream_file(self: Arc<Self>, number: usize, columns: Vec<usize>) -> Batches {
        let SniffedFile { file, decoding, layout } = &self.sniffed.files[number];
        let parser = self.parser(number, Some(layout.header_lines as u64 + 1));
        let text = decoding
            .text(&self.sniffed.fetcher, &file.object, layout.header_bytes)
            .chain(stream::iter([Ok(Vec::new())]));
        let batches = stream::try_unfold((text.boxed(), parser), move |(mut text, mut parser)| {
            let (lines, columns) = (Arc::clone(&self), columns.clone());
            async move {
                let sniffed = Arc::clone(&lines.sniffed);
                let next = async {
                    let Some(piece) = text.try_next().await? else { return Ok(None) };
                    off_runtime(move || {
                        Ok(Some((lines.batch(parser.as_mut(), &[&piece], number, &columns)?, (text, parser))))
                    })
                    .await
                };
                next.await.map_err(|error| {
                    if columns_were_widened(&error) {
                        error
                    } else {
                        sniffed.fetcher.blame(&sniffed.files[number].file.object, error)
                    }
                })
            }
        });
        batches.boxed()
    }
}

impl Lines for SniffedLines {
    fn header_lines(&self, file: usize) -> Option<usize> {
        let SniffedFile { decoding, layout, .. } = &self.sniffed.files[file];
        (decoding.is_seekable() && layout.is_seekable).then_some(layout.header_lines)
    }

    fn parse(&self, (file, _): (usize, &DataFile), lines: &[u8], columns: &[usize]) -> Result<Vec<RecordBatch>> {
        let text = self.sniffed.files[file].decoding.decode_lines(lines);
        let texts: &[&[u8]] = if text.is_empty() { &[] } else { &[&text, &[]] };
        match self.batch(self.parser(file, None).as_mut(), texts, file, columns) {
            // Reading from the start tells a bad line from a quoted line break, and can number it.
            Err(error) if !columns_were_widened(&error) => Err(unseekable()),
            outcome => Ok(vec![outcome?]),
        }
    }

    fn stream(self: Arc<Self>, columns: Vec<usize>) -> Batches {
        stream::iter(0..self.sniffed.files.len())
            .flat_map(move |file| Arc::clone(&self).stream_file(file, columns.clone()))
            .boxed()
    }
}
