//! A table's version: a hash that changes whenever its rows may have.
//!
//! Stored catalogs hold it, so the text that is hashed must stay as it is for a `ListingTable` whose
//! options are the defaults.

use std::fmt::Write;

use datafusion::catalog::TableProvider;
use datafusion::common::Result;
use datafusion::datasource::file_format::FileFormat;
use datafusion::datasource::file_format::csv::CsvFormat;
use datafusion::datasource::file_format::json::JsonFormat;
use datafusion::datasource::listing::ListingTable;
use datafusion::datasource::physical_plan::{ArrowSource, CsvSource, FileScanConfig, ParquetSource};
use datafusion::object_store::ObjectMeta;
use xxhash_rust::xxh3::xxh3_128;

/// Of a table's schema and of `data`, which describes its rows.
pub(super) fn hash(provider: &dyn TableProvider, data: &str) -> String {
    let schema = provider.schema();
    let columns: String =
        schema.fields().iter().map(|field| format!("{} {};", field.name(), field.data_type())).collect();
    format!("{:032x}", xxh3_128((columns + data).as_bytes()))
}

/// Text that differs once a file has been written again.
pub(super) fn stamp(object: &ObjectMeta) -> String {
    // A listing and a HEAD request give a store's times to different precision, so a tag is better.
    let changed = object
        .e_tag
        .as_ref()
        .map_or_else(|| object.last_modified.timestamp_micros().to_string(), |tag| tag.replace('"', ""));
    format!("{} {changed}", object.size)
}

/// The version of the files that a scan of `table` reads.
pub(super) fn of_files(table: &ListingTable, files: Option<&FileScanConfig>) -> Result<String> {
    let Some(files) = files else { return Ok(hash(table, "")) };
    let mut data = reader_options(Some(table.options().format.as_ref()), files);
    let mut objects: Vec<_> =
        files.file_groups.iter().flat_map(|group| group.iter()).map(|file| &file.object_meta).collect();
    objects.sort_by_key(|object| &object.location);
    for object in objects {
        write!(data, "{} {};", object.location, stamp(object))?;
    }
    Ok(hash(table, &data))
}

/// What decides the rows that the files' bytes stand for, apart from the schema.
pub(super) fn reader_options(format: Option<&dyn FileFormat>, files: &FileScanConfig) -> String {
    let source = &files.file_source;
    let (mut always, mut unusual) = (String::new(), Vec::new());
    if let Some(csv) = source.downcast_ref::<CsvSource>() {
        always = format!("{:?}", (csv.has_header(), csv.delimiter(), csv.quote()));
        let letters = [("escape", csv.escape()), ("comment", csv.comment()), ("terminator", csv.terminator())];
        unusual.extend(letters.into_iter().filter_map(|(name, letter)| Some(format!("{name}={}", letter?))));
        unusual.extend(csv.truncate_rows().then(|| "truncated_rows".to_string()));
        unusual.extend(csv.newlines_in_values().then(|| "newlines_in_values".to_string()));
        let null_regex = format.and_then(|format| format.downcast_ref::<CsvFormat>()?.options().null_regex.as_ref());
        unusual.extend(null_regex.map(|pattern| format!("null_regex={pattern}")));
    } else if let Some(parquet) = source.downcast_ref::<ParquetSource>() {
        let options = &parquet.table_parquet_options().global;
        unusual.extend(options.coerce_int96.iter().map(|unit| format!("coerce_int96={unit}")));
    } else if let Some(json) = format.and_then(|format| format.downcast_ref::<JsonFormat>()) {
        unusual.extend((!json.options().newline_delimited).then(|| "array".to_string()));
    } else if !source.is::<ArrowSource>() {
        unusual.push(format.map_or_else(|| source.file_type().to_string(), |format| format!("{format:?}")));
    }
    unusual.extend(files.expr_adapter_factory.iter().map(|adapter| format!("{adapter:?}")));
    // A column can be read from the files although their folders are named after it.
    let paths = files.file_groups.iter().flat_map(|group| group.iter()).map(|file| &file.object_meta.location);
    let folders = paths.min().into_iter().flat_map(|path| path.as_ref().split('/'));
    let stored = folders.filter_map(|folder| files.file_schema().fields().find(folder.split_once('=')?.0));
    unusual.extend(stored.map(|(_, field)| format!("stored={}", field.name())));
    always + &unusual.join(";")
}
