//! Reading the rows of sniffed files, by the columns that they had when the table was opened.

use std::sync::Arc;

use datafusion::arrow::array::{RecordBatch, new_null_array};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use futures::{StreamExt, TryStreamExt, stream};

use super::{SniffedFile, SniffedFiles, reading_was_revised, revised};
use crate::source::text::sniffed::cells::{CellType, Cells};
use crate::source::text::sniffed::columns::{Columns, End, Guess, Parsed, Parser};
use crate::source::text::sniffed::delimited::{Delimited, Rules};
use crate::source::text::sniffed::layout::Syntax;
use crate::source::text::table::{Lines, Piece};
use crate::source::{Batches, unseekable};
use crate::threads::off_runtime;

pub(super) struct SniffedLines {
    pub sniffed: Arc<SniffedFiles>,
    pub columns: Columns,
    pub schema: SchemaRef,
}

impl SniffedLines {
    /// `first_line` is the number of the text's first line, or `None` after a seek.
    fn parser(&self, file: usize, first_line: Option<u64>) -> Box<dyn Parser> {
        let SniffedFile { layout, misfits, .. } = &self.sniffed.files[file];
        let (dialects, padded, body, heading) = match &layout.syntax {
            Syntax::Delimited { dialects, padded, body, heading, .. } => (dialects, padded, body, heading),
            Syntax::Json(shape) => {
                return shape.parser(self.columns.clone(), self.sniffed.nulls.clone(), first_line.unwrap_or(1));
            }
        };
        let dialects = &dialects[misfits.lock().len()..];
        Box::new(Delimited::new(Rules {
            dialect: dialects[0],
            padded: *padded,
            places: layout.columns.iter().map(|column| self.columns.places[&column.0]).collect(),
            body: *body,
            heading: heading.clone(),
            keeps_repeats: matches!(layout.columns[..], [(_, CellType::Text)]),
            footer_lines: self.sniffed.hints.skip_footer,
            is_provisional: dialects.len() > 1,
            first_line,
        }))
    }

    /// The rows that `parse` adds, unless they do not fit the columns.
    fn batch(
        &self,
        number: usize,
        columns: &[usize],
        parse: impl FnOnce(&mut Parsed) -> Result<()>,
    ) -> Result<RecordBatch> {
        let SniffedFile { file, layout, .. } = &self.sniffed.files[number];
        let mut parsed = Parsed::default();
        parsed.cells.resize_with(self.columns.list.len(), || None);
        let stored: Vec<_> = match layout.syntax {
            Syntax::Delimited { .. } => layout.columns.iter().map(|column| self.columns.places[&column.0]).collect(),
            _ => (0..parsed.cells.len()).collect(),
        };
        for place in stored.into_iter().filter(|place| columns.binary_search(place).is_ok()) {
            parsed.cells[place] = Some(Cells::new(self.columns.list[place].1, self.sniffed.nulls.clone()));
        }
        parse(&mut parsed)?;
        let cells = self.columns.list.iter().zip(&parsed.cells);
        let outgrown = cells.filter_map(|(column, cells)| Some((&column.0, cells.as_ref()?.outgrown()?)));
        let changes: Vec<_> =
            outgrown.chain(parsed.new_columns.list.iter().map(|column| (&column.0, column.1))).collect();
        if !changes.is_empty() {
            let cells = self.columns.list.iter().zip(&parsed.cells);
            for (column, cell) in cells.filter_map(|(column, cells)| Some((&column.0, cells.as_ref()?.odd_cell()?))) {
                self.sniffed.odd_cells.lock().entry(column.clone()).or_insert((number, cell));
            }
            self.sniffed.widen(changes)?;
            return Err(revised());
        }
        let has_markers = parsed.cells.iter().flatten().any(|cells| cells.has_markers);
        for guess in parsed.guesses.iter().cloned().chain(has_markers.then_some(Guess::NullMarkers)) {
            self.sniffed.guesses.lock().entry(guess).and_modify(|first| *first = number.min(*first)).or_insert(number);
        }
        file.batch(&self.schema, columns, parsed.rows, |column| {
            let cells = parsed.cells.get_mut(column).and_then(Option::take);
            Ok(cells.map_or_else(|| new_null_array(self.schema.field(column).data_type(), parsed.rows), Cells::finish))
        })
    }

    fn stream_file(self: Arc<Self>, number: usize, columns: Vec<usize>) -> Batches {
        let SniffedFile { file, decoding, layout, .. } = &self.sniffed.files[number];
        let parser = self.parser(number, Some(layout.header_lines as u64 + 1));
        let text = decoding.text(&self.sniffed.fetcher, &file.object, layout.header_bytes);
        let pieces = text.map_ok(Some).chain(stream::iter([Ok(None)]));
        let batches = stream::try_unfold((pieces.boxed(), parser), move |(mut pieces, mut parser)| {
            let (lines, columns) = (Arc::clone(&self), columns.clone());
            async move {
                let sniffed = Arc::clone(&lines.sniffed);
                let next = async {
                    let Some(piece) = pieces.try_next().await? else { return Ok(None) };
                    off_runtime(move || {
                        let parse = |parsed: &mut Parsed| {
                            let outcome = match piece {
                                Some(text) => parser.push(&text, parsed),
                                None => parser.finish(End::OfFile, parsed),
                            };
                            outcome.map_err(|misfit| lines.sniffed.files[number].revise(misfit))
                        };
                        Ok(Some((lines.batch(number, &columns, parse)?, (pieces, parser))))
                    })
                    .await
                };
                next.await.map_err(|error| match reading_was_revised(&error) {
                    true => error,
                    false => sniffed.fetcher.blame(&sniffed.files[number].file.object, error),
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

    fn parse(&self, piece: Piece, columns: &[usize]) -> Result<Vec<RecordBatch>> {
        let text = self.sniffed.files[piece.number].decoding.decode_lines(piece.lines);
        let mut parser = self.parser(piece.number, None);
        let parse = |parsed: &mut Parsed| {
            let end = if piece.is_last { End::OfFile } else { End::OfBlock };
            // Reading from the start tells a bad line from a quoted line break, and can number it.
            parser.push(&text, parsed).and_then(|()| parser.finish(end, parsed)).map_err(|_| unseekable())
        };
        Ok(vec![self.batch(piece.number, columns, parse)?])
    }

    fn stream(self: Arc<Self>, columns: Vec<usize>) -> Batches {
        stream::iter(0..self.sniffed.files.len())
            .flat_map(move |file| Arc::clone(&self).stream_file(file, columns.clone()))
            .boxed()
    }
}
