//! A table from nothing but paths: files, folders, globs or URLs.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Result, exec_err};
use datafusion::datasource::file_format::parquet::transform_schema_to_view;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::object_store::path::Path;

pub(crate) use crate::source::store::listing::Location;
pub(crate) use crate::source::text::sniffed::{Hints, TextColumns, reading_was_revised, unmarked_unicode};

use super::formats::{DataFiles, Format, data_files};
use crate::source::Table;
use crate::source::format::{FORMATS, TableFormat, format_of, has_format};
use crate::source::ipc::IpcFiles;
use crate::source::parquet::{Footers, ParquetTable};
use crate::source::schemas::{FileSchema, merged_schema};
use crate::source::store::Fetcher;
use crate::source::store::listing::Listing;
use crate::source::store::partitions::with_partitions;
use crate::source::store::spark_log::take_uncommitted;
use crate::source::store::table_formats::enclosing_table;
use crate::source::text::sniffed::SniffedFiles;

enum Opened {
    Fixed(Table),
    /// Text, whose columns may change as more of it is read.
    Sniffed(Arc<SniffedFiles>),
}

pub(crate) struct Dataset {
    opened: Opened,
    pub bytes: u64,
    notes: Vec<String>,
    /// Whether its columns come from a sample of its files' footers.
    pub has_unread_footers: bool,
}

/// What the opener of a table has to know of the work to come.
#[derive(Default, Clone, Copy)]
pub(crate) struct Needs<'a> {
    /// The columns whose values are printed.
    pub shown: &'a [String],
    /// See [`Footers::read`].
    pub all_footers_up_to: u64,
}

impl Dataset {
    pub async fn open(
        store_url: ObjectStoreUrl,
        locations: &[Location],
        runtime: &RuntimeEnv,
        hints: &Hints,
        needs: Needs<'_>,
    ) -> Result<Self> {
        let store = runtime.object_store(&store_url)?;
        // A web server lists no folders.
        let has_folders = !store_url.as_str().starts_with("http");
        if let [Location { path, glob: None }] = locations
            && has_folders
            && let Some(format) = format_of(store.as_ref(), path).await
        {
            return Self::of_format(format, &store_url, path, runtime, needs).await;
        }
        let fetcher = Fetcher::new(Arc::clone(&store), store_url);
        let mut listing = Listing::of(store.as_ref(), locations).await?;
        if has_folders && let Some((format, log, root)) = enclosing_table(store.as_ref(), &listing).await {
            let root = fetcher.name_of(&root);
            let advice = match FORMATS.iter().any(|format| log.filename() == Some(format.log_folder())) {
                true => "give that folder alone, so that its log is read",
                false => "its log is not read",
            };
            return exec_err!("{root} is a table in the {format} format, whose files may hold removed rows; {advice}");
        }
        let uncommitted = take_uncommitted(store.as_ref(), &fetcher, &mut listing).await?;
        let uncommitted = note_on(&uncommitted.iter().map(|object| fetcher.name(object)).collect::<Vec<_>>());
        let root_depth = listing.root.parts().count();
        let DataFiles { format, objects, passed_over } = data_files(&fetcher, listing).await?;
        let bytes = objects.iter().map(|object| object.size).sum();
        let mut notes: Vec<_> = note_on(&passed_over).into_iter().collect();
        notes.extend(uncommitted.map(|note| note + ", which Spark's streaming log does not list"));
        let (files, folder_keys) = with_partitions(root_depth, objects);
        let mut merge = |schemas: &[FileSchema]| -> Result<SchemaRef> {
            let (schema, on_columns) = merged_schema(schemas, &folder_keys, needs.shown)?;
            notes.extend(on_columns);
            Ok(schema)
        };
        let mut has_unread_footers = false;
        let opened = match format {
            Format::Parquet => {
                let footers = Footers::read(fetcher, files, runtime, needs.all_footers_up_to).await?;
                has_unread_footers = !footers.are_complete();
                let schema = Arc::new(transform_schema_to_view(merge(&footers.schemas(needs.shown))?.as_ref()));
                Opened::Fixed(ParquetTable::open(footers, schema, None).await?)
            }
            Format::Arrow => {
                let files = IpcFiles::open(fetcher, files).await?;
                let schema = merge(&files.schemas())?;
                Opened::Fixed(files.into_table(schema))
            }
            Format::Text => Opened::Sniffed(SniffedFiles::sniff(fetcher, files, folder_keys, hints).await?),
        };
        Ok(Self { opened, bytes, notes, has_unread_footers })
    }

    /// The latest version of the table in the folder `root`.
    async fn of_format(
        format: &dyn TableFormat,
        store: &ObjectStoreUrl,
        root: &Path,
        runtime: &RuntimeEnv,
        needs: Needs<'_>,
    ) -> Result<Self> {
        let mut url = url::Url::clone(store.as_ref());
        url.path_segments_mut()
            .iter_mut()
            .for_each(|segments| _ = segments.pop_if_empty().extend(root.as_ref().split('/')));
        let session =
            SessionStateBuilder::new().with_runtime_env(Arc::new(runtime.clone())).with_default_features().build();
        let provider = format.open(&ListingTableUrl::try_new(url, None)?, &session).await?;
        Self::of_provider(provider.as_ref(), &session, needs).await
    }

    pub async fn of_provider(provider: &dyn TableProvider, session: &dyn Session, needs: Needs<'_>) -> Result<Self> {
        let access = super::Access::new(provider, session).await?;
        access.check_bounded()?;
        let files = access.file_scans().into_iter().flat_map(super::sorted_files);
        let bytes = files.map(|file| file.object_meta.size).sum();
        let opened = Opened::Fixed(access.open(&session.task_ctx(), None, needs.all_footers_up_to).await?);
        let note = (has_format(provider) && !access.is_cheap()).then(|| {
            "every row is read: its files are in several stores, or the host applies its deletion vectors".to_string()
        });
        Ok(Self { opened, bytes, notes: note.into_iter().collect(), has_unread_footers: false })
    }

    pub fn is_data_file(name: &str) -> bool {
        Format::by_extension(name).is_some()
    }

    /// The table as it is understood now. Reading it may fail with an error for which
    /// [`reading_was_revised`] holds: a guess has been corrected, and the work must start again.
    pub async fn table(&self) -> Result<Table> {
        match &self.opened {
            Opened::Fixed(table) => Ok(table.clone()),
            Opened::Sniffed(files) => files.open().await,
        }
    }

    fn text(&self) -> Option<&SniffedFiles> {
        if let Opened::Sniffed(files) = &self.opened { Some(files) } else { None }
    }

    /// Whether it is JSON, where any row may bring a new column.
    pub fn may_have_more_columns(&self) -> bool {
        self.text().is_some_and(SniffedFiles::has_json)
    }

    /// Whether it is text whose cells may be in double quotes.
    pub fn is_quoted(&self) -> bool {
        self.text().is_some_and(SniffedFiles::is_quoted)
    }

    /// How text was read, in a line.
    pub fn read_as(&self) -> Option<String> {
        self.text().map(SniffedFiles::description)
    }

    /// Guesses and omissions that the user should know of, having asked for `columns`.
    pub fn notes(&self, columns: &[&str]) -> Vec<String> {
        self.notes.iter().cloned().chain(self.text().into_iter().flat_map(|text| text.notes(columns))).collect()
    }
}

fn note_on(passed_over: &[String]) -> Option<String> {
    const NAMED: usize = 3;
    let more = passed_over.get(NAMED..).filter(|more| !more.is_empty()).map(|more| format!(" and {} more", more.len()));
    let named = passed_over[..passed_over.len().min(NAMED)].join(", ");
    (!named.is_empty()).then(|| format!("passed over {named}{}", more.unwrap_or_default()))
}
