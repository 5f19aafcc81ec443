//! What a provider's scan reads, and all that it does to the rows on their way up.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::arrow::array::RecordBatch;
use datafusion::arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::datasource::source::DataSource;
use datafusion::execution::runtime_env::RuntimeEnv;
use datafusion::physical_plan::{ExecutionPlan, displayable};
use xxhash_rust::xxh3::xxh3_64;

use super::growth::ListedFile;
use super::version::{reader_options, stamp};
use crate::secrets::without_credentials;
use crate::source::format::{ScanRole, scan_role};
use crate::source::open::{dated_files, files_of, has_whole_files, memory_of, passes_rows_on, sorted_files};

#[derive(Default)]
pub(super) struct Contents {
    /// Each different way from a leaf to the top of the plan. It does not change when files are added.
    ways: BTreeSet<String>,
    /// For each file: its place, and text that changes when it or its way does.
    described: Vec<(String, String)>,
    pub files: Vec<ListedFile>,
    pub batches: Vec<RecordBatch>,
    /// Whether some of the files' rows are left out, by a list that nothing here describes.
    pub has_deletions: bool,
}

/// A node that is still to be looked at.
struct Pending<'a> {
    plan: &'a Arc<dyn ExecutionPlan>,
    /// What the nodes above it do.
    way: String,
    /// A table format never changes a file, and its scan numbers them in place of partition values.
    is_logged: bool,
}

/// `data_type` without the metadata whose keys would print in another order in each process.
fn printable(data_type: &DataType) -> DataType {
    let member = |field: &FieldRef| {
        let field = field.as_ref().clone().with_data_type(printable(field.data_type()));
        Arc::new(if field.metadata().len() > 1 { field.with_metadata(Default::default()) } else { field })
    };
    match data_type {
        DataType::Struct(fields) => DataType::Struct(fields.iter().map(member).collect()),
        DataType::List(item) => DataType::List(member(item)),
        DataType::LargeList(item) => DataType::LargeList(member(item)),
        DataType::FixedSizeList(item, length) => DataType::FixedSizeList(member(item), *length),
        DataType::Map(entries, is_sorted) => DataType::Map(member(entries), *is_sorted),
        other => other.clone(),
    }
}

impl Contents {
    pub async fn of(plan: &Arc<dyn ExecutionPlan>, runtime: &RuntimeEnv) -> Result<Self> {
        let (mut contents, mut pending) =
            (Self::default(), vec![Pending { plan, way: String::new(), is_logged: false }]);
        while let Some(Pending { plan, mut way, is_logged }) = pending.pop() {
            if let Some(files) = files_of(plan.as_ref()) {
                contents.add_files(files, way, is_logged, runtime).await?;
            } else if let Some(memory) = memory_of(plan.as_ref()) {
                contents.batches.extend(memory.partitions().concat());
                contents.ways.insert(format!("{way}{:?} {:?}", memory.projection(), memory.fetch()));
            } else {
                let role = scan_role(plan.as_ref());
                contents.has_deletions |= role == Some(ScanRole::Deletes);
                if !passes_rows_on(plan.as_ref()) && role != Some(ScanRole::Annotates) {
                    way += &displayable(plan.as_ref()).one_line().to_string();
                    contents.ways.insert(way.clone());
                }
                let is_logged = is_logged || role.is_some();
                pending.extend(plan.children().into_iter().map(|plan| Pending { plan, way: way.clone(), is_logged }));
            }
        }
        contents.described.sort_unstable();
        Ok(contents)
    }

    async fn add_files(
        &mut self,
        scan: &FileScanConfig,
        above: String,
        is_logged: bool,
        runtime: &RuntimeEnv,
    ) -> Result<()> {
        let (source, store) = (&scan.file_source, without_credentials(scan.object_store_url.as_ref()));
        let columns = Vec::from_iter(
            source
                .table_schema()
                .table_schema()
                .fields()
                .iter()
                .map(|field| (field.name(), printable(field.data_type()))),
        );
        let (projection, filter) =
            (source.projection().map(ToString::to_string), source.filter().map(|filter| filter.to_string()));
        let way = format!(
            "{above}{store} {columns:?} {projection:?} {filter:?} {:?} {}",
            scan.limit,
            reader_options(None, scan)
        );
        let way_hash = xxh3_64(way.as_bytes());
        self.ways.insert(way);
        let files = match is_logged {
            true => sorted_files(scan).into_iter().map(|file| (file, file.object_meta.clone())).collect(),
            false => dated_files(scan, runtime).await?,
        };
        let are_whole = has_whole_files(scan);
        for (file, object) in files {
            let values = if is_logged { &[] } else { &file.partition_values[..] };
            let description =
                format!("{} {way_hash} {values:?} {:?}", stamp(&object), file.range.as_ref().filter(|_| !are_whole));
            self.described.push((format!("{store}{}", object.location), description));
            self.files.push(ListedFile::new(file, &object));
        }
        Ok(())
    }

    /// All that decides the rows, apart from which files and batches there are.
    pub fn shape(&self) -> String {
        self.ways.iter().map(|way| format!("{way};")).collect()
    }

    /// The shape and the files.
    pub fn description(&self) -> String {
        self.described.iter().fold(self.shape(), |all, (place, description)| all + place + " " + description + ";")
    }

    /// A name by which another process finds the table: its first file, and a hash of its shape.
    /// `None` unless it is files alone.
    pub fn location(&self) -> Option<String> {
        let (first, _) = self.described.first().filter(|_| self.batches.is_empty())?;
        Some(format!("{first}#{:016x}", xxh3_64(self.shape().as_bytes())))
    }
}
