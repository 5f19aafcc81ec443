//! A table of sniffed files, whose columns and dialects may be revised as more of it is read.

mod lines;

use std::collections::BTreeMap;
use std::sync::Arc;

use datafusion::arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, exec_err};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::cells::{CellType, Nulls};
use super::columns::{Columns, Guess};
use super::decoding::Decoding;
use super::hints::{Hints, TextColumns};
use super::layout::{Head, Layout, Syntax, layout};
use crate::source::names::Spellings;
use crate::source::store::{DataFile, Fetcher};
use crate::source::text::table;
use crate::source::{Table, signals};
use crate::threads::off_runtime;
use lines::SniffedLines;

/// From a read: the rows did not fit a guess, which has now been corrected. Open the table again.
#[derive(Debug)]
struct Revised;

impl std::fmt::Display for Revised {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the columns changed while the file was read")
    }
}

impl std::error::Error for Revised {}

fn revised() -> DataFusionError {
    DataFusionError::External(Box::new(Revised))
}

pub(crate) fn reading_was_revised(error: &DataFusionError) -> bool {
    signals::<Revised>(error)
}

struct SniffedFile {
    file: DataFile,
    decoding: Decoding,
    layout: Layout,
    /// Why each of the layout's dialects that has been given up did not fit.
    misfits: Mutex<Vec<String>>,
}

impl SniffedFile {
    fn description(&self) -> String {
        let encoding = self.decoding.encoding.name();
        let (dialects, has_header) = match &self.layout.syntax {
            Syntax::Delimited { dialects, has_header, .. } => (dialects, has_header),
            Syntax::Json(shape) => return format!("{shape} in {encoding}"),
        };
        let header = match (has_header, self.layout.header_lines) {
            (true, ..=1) => "a header".to_string(),
            (true, lines) => format!("a header, and rows from line {}", lines + 1),
            (false, _) => "no header".to_string(),
        };
        format!("{encoding} text {}, with {header}", dialects[self.misfits.lock().len()])
    }

    /// Goes on to the next dialect, or else returns why the first did not fit.
    fn revise(&self, misfit: DataFusionError) -> DataFusionError {
        let Syntax::Delimited { dialects, .. } = &self.layout.syntax else { return misfit };
        let mut misfits = self.misfits.lock();
        if misfits.len() + 1 < dialects.len() {
            misfits.push(misfit.message().into_owned());
            return revised();
        }
        misfits.first().map_or(misfit, |first| exec_datafusion_err!("{first}"))
    }
}

pub(in crate::source) struct SniffedFiles {
    fetcher: Arc<Fetcher>,
    files: Vec<SniffedFile>,
    columns: Mutex<Columns>,
    folder_keys: Vec<String>,
    hints: Hints,
    nulls: Nulls,
    /// Each with the first file that it was made for, since the table was last opened.
    guesses: Mutex<BTreeMap<Guess, usize>>,
    /// For a column of numbers that became text, the file and the cell that made it so.
    odd_cells: Mutex<BTreeMap<String, (usize, String)>>,
    spellings: Spellings,
}

impl SniffedFiles {
    pub async fn sniff(
        fetcher: Arc<Fetcher>,
        files: Vec<DataFile>,
        folder_keys: Vec<String>,
        hints: &Hints,
    ) -> Result<Arc<Self>> {
        let nulls = Nulls(hints.nulls.clone().map(Arc::from));
        let is_alone = files.len() == 1;
        let sniff = async |file: DataFile| {
            let sniffed = async {
                let (decoding, head, is_whole) = Decoding::of(&fetcher, &file.object, hints.encoding).await?;
                let (mut hints, nulls) = (hints.clone(), nulls.clone());
                let name = file.object.location.filename().unwrap_or_default().to_lowercase();
                if name.contains(".jsonl") || name.contains(".ndjson") {
                    hints.records.get_or_insert_default();
                }
                let judge = move || layout(Head { text: &head, is_whole, is_alone }, &hints, &nulls);
                Ok((decoding, off_runtime(judge).await?))
            };
            let (decoding, layout) = sniffed.await.map_err(|error| fetcher.blame(&file.object, error))?;
            let file = file.with_stored_columns(|name| layout.columns.iter().any(|column| column.0 == name));
            Ok::<_, DataFusionError>(SniffedFile { file, decoding, layout, misfits: Mutex::default() })
        };
        let sniffing: Vec<_> = files.into_iter().map(sniff).collect();
        let mut files: Vec<_> = stream::iter(sniffing).buffered(16).try_collect().await?;
        let spellings = unify_spellings(&mut files);
        let odd_cells = files.iter().enumerate().rev().flat_map(|(number, file)| {
            file.layout.odd_cells.iter().map(move |(column, cell)| (column.clone(), (number, cell.clone())))
        });
        let odd_cells = Mutex::new(odd_cells.collect());
        let (columns, guesses) = Default::default();
        let hints = hints.clone();
        let sniffed = Self { fetcher, files, columns, folder_keys, hints, nulls, guesses, odd_cells, spellings };
        sniffed
            .widen(sniffed.files.iter().flat_map(|file| &file.layout.columns).map(|column| (&column.0, column.1)))?;
        if let TextColumns::Named(names) = &sniffed.hints.text
            && let Some(name) = names.iter().find(|name| !sniffed.columns.lock().places.contains_key(*name))
            && !sniffed.has_json()
        {
            return exec_err!("--text names the column '{name}', which it does not have");
        }
        Ok(Arc::new(sniffed))
    }

    fn widen<'a>(&self, changes: impl IntoIterator<Item = (&'a String, CellType)>) -> Result<()> {
        let mut columns = self.columns.lock();
        changes.into_iter().try_for_each(|(name, cell_type)| {
            let in_a_path =
                || self.files.iter().any(|file| file.file.partition_values.iter().any(|value| value.0 == *name));
            let is_text = self.hints.text.includes(name) || (self.folder_keys.contains(name) && in_a_path());
            columns.widen(name, if is_text { CellType::Text } else { cell_type }).map(drop)
        })
    }

    pub fn is_quoted(&self) -> bool {
        let is_quoted =
            |syntax: &Syntax| matches!(syntax, Syntax::Delimited { dialects, .. } if dialects[0].quote == Some(b'"'));
        self.files.iter().any(|file| is_quoted(&file.layout.syntax))
    }

    pub fn has_json(&self) -> bool {
        self.files.iter().any(|file| !matches!(file.layout.syntax, Syntax::Delimited { .. }))
    }

    /// How the files were read, in a line.
    pub fn description(&self) -> String {
        let first = self.files[0].description();
        match self.files.iter().filter(|file| file.description() != first).count() {
            0 => first,
            others => format!("{first} ({others} of {} files otherwise)", self.files.len()),
        }
    }

    /// What was guessed that a user may want to overrule. `columns` are those that were asked for.
    pub fn notes(&self, columns: &[&str]) -> Vec<String> {
        let name = |file: &SniffedFile| self.fetcher.name(&file.file.object);
        let has_guessed_names = |file: &&SniffedFile| {
            file.decoding.is_guess && file.layout.columns.iter().any(|column| !column.0.is_ascii())
        };
        let on_encoding = self.files.iter().find(has_guessed_names).map(|file| {
            let encoding = file.decoding.encoding.name();
            format!("{} is not UTF-8 and was read as {encoding}; --encoding sets another", name(file))
        });
        let mut guesses = self.guesses.lock().clone();
        for (number, file) in self.files.iter().enumerate() {
            let revised = (!file.misfits.lock().is_empty()).then_some([Guess::UnusualDialect]);
            for guess in revised.as_ref().map_or(&file.layout.guesses[..], |revised| revised) {
                guesses.entry(guess.clone()).or_insert(number);
            }
        }
        let on_rows =
            guesses.into_iter().map(|(guess, file)| format!("{} {}", name(&self.files[file]), guess.warning()));
        let odd_cells = self.odd_cells.lock();
        let on_columns = columns.iter().filter(|column| !self.hints.text.includes(column)).filter_map(|column| {
            let (file, cell) = odd_cells.get(*column)?;
            Some(format!(
                "{} has {cell:?} among the numbers of {column}, so they are compared as text; --null or --text settles it",
                name(&self.files[*file])
            ))
        });
        on_encoding.into_iter().chain(on_rows).chain(on_columns).chain(self.spellings.notes()).collect()
    }

    /// The table, as it is understood now.
    pub async fn open(self: &Arc<Self>) -> Result<Table> {
        self.guesses.lock().clear();
        let columns = self.columns.lock().clone();
        let stored = columns.list.iter().map(|(name, cell_type)| Field::new(name, cell_type.data_type(), true));
        let from_folders = self.folder_keys.iter().filter(|key| !columns.places.contains_key(*key));
        let fields = stored.chain(from_folders.map(|key| Field::new(key, DataType::Utf8View, true)));
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        let lines = SniffedLines { sniffed: Arc::clone(self), columns, schema: Arc::clone(&schema) };
        let files = self.files.iter().map(|file| file.file.clone()).collect();
        table::open(Arc::clone(&self.fetcher), files, schema, Arc::new(lines)).await
    }
}

/// Renames the columns of delimited files whose headers differ only in case. Keys of JSON are exact.
fn unify_spellings(files: &mut [SniffedFile]) -> Spellings {
    if files.iter().any(|file| matches!(file.layout.syntax, Syntax::Json(_))) {
        return Spellings::default();
    }
    let spellings = Spellings::of(files.iter().map(|file| file.layout.columns.iter().map(|column| column.0.as_str())));
    for column in files.iter_mut().flat_map(|file| &mut file.layout.columns) {
        column.0 = spellings.usual(&column.0).to_string();
    }
    spellings
}
