//! A table from nothing but paths, for `ndv analyze`: files, folders, globs or URLs.

use std::sync::Arc;

use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::{Result, exec_err};
use datafusion::datasource::file_format::parquet::transform_schema_to_view;
use datafusion::execution::object_store::ObjectStoreUrl;
use datafusion::execution::runtime_env::RuntimeEnv;
#[cfg(feature = "delta")]
use datafusion::{datasource::listing::ListingTableUrl, execution::SessionStateBuilder, object_store::path::Path};

pub(crate) use crate::source::store::listing::Location;
pub(crate) use crate::source::text::sniffed::{Hints, TextColumns, unmarked_unicode};

use super::formats::{DataFiles, Format, data_files};
use crate::source::Table;
use crate::source::ipc::IpcFiles;
use crate::source::parquet::{Footers, ParquetTable};
use crate::source::schemas::{FileSchema, merged_schema};
use crate::source::store::Fetcher;
use crate::source::store::listing::Listing;
use crate::source::store::partitions::with_partitions;
use crate::source::store::table_formats::enclosing_table;
use crate::source::text::sniffed::{SniffedFiles, reading_was_revised};

enum Opened {
    Fixed(Table),
    /// Text, whose columns may change as more of it is read.
    Sniffed(Arc<SniffedFiles>),
}

pub(crate) struct Dataset {
    opened: Opened,
    pub bytes: u64,
    notes: Vec<String>,
}

impl Dataset {
    pub async fn open(
        store_url: ObjectStoreUrl,
        locations: &[Location],
        runtime: &RuntimeEnv,
        hints: &Hints,
        all_footers_up_to: u64,
    ) -> Result<Self> {
        let store = runtime.object_store(&store_url)?;
        // A web server lists no folders.
        let has_folders = !store_url.as_str().starts_with("http");
        #[cfg(feature = "delta")]
        if let [Location { path, glob: None }] = locations
            && has_folders
            && crate::source::delta::has_log(store.as_ref(), path).await
        {
            return Self::of_delta(&store_url, path, runtime, all_footers_up_to).await;
        }
        let fetcher = Fetcher::new(Arc::clone(&store), store_url);
        let listing = Listing::of(store.as_ref(), locations).await?;
        if has_folders && let Some((format, root)) = enclosing_table(store.as_ref(), &listing).await {
            let root = fetcher.name_of(&root);
            let advice = match cfg!(feature = "delta") && format == "Delta Lake" {
                true => "give that folder alone, so that its log is read",
                false => "its log is not read",
            };
            return exec_err!("{root} is a table in the {format} format, whose files may hold removed rows; {advice}");
        }
        let root_depth = listing.root.parts().count();
        let DataFiles { format, objects, passed_over } = data_files(&fetcher, listing).await?;
        let (bytes, mut notes) =
            (objects.iter().map(|object| object.size).sum(), Vec::from_iter(note_on(&passed_over)));
        let (files, folder_keys) = with_partitions(root_depth, objects);
        let mut merge = |schemas: &[FileSchema]| -> Result<SchemaRef> {
            let (schema, compared_as_text) = merged_schema(schemas, &folder_keys)?;
            notes.extend(compared_as_text);
            Ok(schema)
        };
        let opened = match format {
            Format::Parquet => {
                let footers = Footers::read(fetcher, files, runtime, all_footers_up_to).await?;
                let schema = Arc::new(transform_schema_to_view(merge(&footers.schemas())?.as_ref()));
                Opened::Fixed(ParquetTable::open(footers, schema, None).await?)
            }
            Format::Arrow => {
                let files = IpcFiles::open(fetcher, files).await?;
                let schema = merge(&files.schemas())?;
                Opened::Fixed(files.into_table(schema))
            }
            Format::Text => Opened::Sniffed(SniffedFiles::sniff(fetcher, files, folder_keys, hints).await?),
        };
        Ok(Self { opened, bytes, notes })
    }

    /// The latest version of the Delta table in the folder `root`.
    #[cfg(feature = "delta")]
    async fn of_delta(
        store: &ObjectStoreUrl,
        root: &Path,
        runtime: &RuntimeEnv,
        all_footers_up_to: u64,
    ) -> Result<Self> {
        let mut url = url::Url::clone(store.as_ref());
        url.path_segments_mut()
            .iter_mut()
            .for_each(|segments| _ = segments.pop_if_empty().extend(root.as_ref().split('/')));
        let session =
            SessionStateBuilder::new().with_runtime_env(Arc::new(runtime.clone())).with_default_features().build();
        let table = crate::source::delta::DeltaTable::open(&ListingTableUrl::try_new(url, None)?, &session).await?;
        let access = super::Access::new(&table.pinned().await?, &session).await?;
        let files = access.file_scans().into_iter().flat_map(|scan| &scan.file_groups).flat_map(|group| group.iter());
        let bytes = files.map(|file| file.object_meta.size).sum();
        let opened = Opened::Fixed(access.open(&session.task_ctx(), None, all_footers_up_to).await?);
        let note = "every row is read, as a table with deletion vectors, or files in several stores, cannot be sampled";
        Ok(Self { opened, bytes, notes: Vec::from_iter((!access.is_cheap()).then(|| note.to_string())) })
    }

    pub fn is_data_file(name: &str) -> bool {
        Format::by_extension(name).is_some()
    }

    /// Runs `work` on the table, and again each time that reading it corrects a guess.
    pub async fn with_table<T>(&self, mut work: impl AsyncFnMut(Table) -> Result<T>) -> Result<T> {
        loop {
            let table = match &self.opened {
                Opened::Fixed(table) => table.clone(),
                Opened::Sniffed(files) => files.open().await?,
            };
            match work(table).await {
                Err(error) if reading_was_revised(&error) => {}
                outcome => return outcome,
            }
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

    /// Guesses and omissions that the user should know of.
    pub fn notes(&self) -> Vec<String> {
        self.notes.iter().cloned().chain(self.text().into_iter().flat_map(SniffedFiles::notes)).collect()
    }
}

fn note_on(passed_over: &[String]) -> Option<String> {
    const NAMED: usize = 3;
    let more = passed_over.get(NAMED..).filter(|more| !more.is_empty()).map(|more| format!(" and {} more", more.len()));
    let named = passed_over[..passed_over.len().min(NAMED)].join(", ");
    (!named.is_empty()).then(|| format!("passed over {named}{}", more.unwrap_or_default()))
}
