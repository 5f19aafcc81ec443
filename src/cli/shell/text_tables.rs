//! `FROM 'x.tsv'` and `FROM 'x.jsonl'`, whose extensions DataFusion does not know.

use std::sync::{Arc, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::Result;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::file_compression_type::FileCompressionType;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::execution::SessionState;
use futures::TryStreamExt;
use parking_lot::RwLock;

use crate::source::open::path::{Dataset, Hints, Location, Needs};

#[derive(Debug)]
pub(super) struct TextTables(pub Weak<RwLock<SessionState>>);

/// Whether the first file of a TSV table shows that it is quoted. `None` if there is no file.
async fn is_quoted(url: &ListingTableUrl, state: &SessionState) -> Result<Option<bool>> {
    let store = state.runtime_env().object_store(url)?;
    let Ok(mut files) = url.list_all_files(state, store.as_ref(), "").await else { return Ok(None) };
    let Ok(Some(first)) = files.try_next().await else { return Ok(None) };
    let (locations, hints) = (
        [Location { path: first.location, glob: None }],
        Hints { delimiter: Some(b'\t'), header: Some(true), skip_rows: Some(0), ..Hints::default() },
    );
    let dataset = Dataset::open(url.object_store(), &locations, state.runtime_env(), &hints, Needs::default()).await;
    Ok(Some(dataset.is_ok_and(|dataset| dataset.is_quoted())))
}

#[async_trait]
impl UrlTableFactory for TextTables {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let mut extensions = name.rsplit('.');
        let compression = extensions.clone().next().filter(|last| !last.is_empty()).and_then(|last| last.parse().ok());
        let extension = extensions.nth(compression.is_some().into()).unwrap_or_default().to_ascii_lowercase();
        let (Some(state), Ok(url), "tsv" | "jsonl" | "ndjson") =
            (self.0.upgrade(), ListingTableUrl::parse(name), &*extension)
        else {
            return Ok(None);
        };
        let (state, compression) = (state.read().clone(), compression.unwrap_or(FileCompressionType::UNCOMPRESSED));
        let Some(is_quoted) = is_quoted(&url, &state).await? else { return Ok(None) };
        let format: Arc<dyn FileFormat> = if extension == "tsv" {
            let format = CsvFormat::default().with_options(state.default_table_options().csv).with_delimiter(b'\t');
            // No text holds the byte 0, so as a quote it turns quoting off.
            Arc::new(format.with_quote(if is_quoted { b'"' } else { 0 }).with_file_compression_type(compression))
        } else {
            Arc::new(
                JsonFormat::default()
                    .with_options(state.default_table_options().json)
                    .with_file_compression_type(compression),
            )
        };
        let options = ListingOptions::new(format).with_file_extension("");
        let config = ListingTableConfig::new(url).with_listing_options(options).infer_schema(&state).await?;
        Ok(Some(Arc::new(ListingTable::try_new(config)?)))
    }
}
