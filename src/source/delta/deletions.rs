//! Deletion vectors. The `deltalake` crate's scan keeps them to itself, so they are asked for apart,
//! and ride to the sampler on a node above the scan.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use datafusion::arrow::buffer::BooleanBuffer;
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, ScalarValue, exec_datafusion_err, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::object_store::path::Path;
use datafusion::physical_expr::PhysicalExpr;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};
use deltalake::delta_datafusion::DeltaScanNext;
use url::Url;

/// What the log says of a file.
#[derive(Debug, Default)]
pub(super) struct LoggedFile {
    /// By the table's names for its columns.
    pub partition_values: HashMap<String, ScalarValue>,
    pub live_rows: Option<BooleanBuffer>,
}

pub(super) type LoggedFiles = HashMap<Path, LoggedFile>;

fn unreadable(cause: impl fmt::Display) -> datafusion::error::DataFusionError {
    exec_datafusion_err!("a file in its Delta log cannot be read: {cause}")
}

/// The live files of `table`, which `provider` scans.
pub(super) async fn logged_files(
    table: &deltalake::DeltaTable,
    provider: &DeltaScanNext,
    session: &dyn Session,
) -> Result<LoggedFiles> {
    let root = Path::from_url_path(table.table_url().path())?;
    let mut files = LoggedFiles::new();
    for file in table.snapshot()?.log_data().iter() {
        let path = file.path();
        // A clone names its files by whole URLs.
        let location = match path.split_once(":/") {
            Some((_, rest)) => {
                rest.strip_prefix('/').map_or(rest, |rest| rest.split_once('/').unwrap_or_default().1).into()
            }
            None if path.starts_with('/') => path.to_string(),
            None => format!("{root}/{path}"),
        };
        let mut partition_values = HashMap::new();
        if let Some(values) = file.partition_values() {
            for (field, value) in values.fields().iter().zip(values.values()) {
                let value = ScalarValue::try_from_array(&value.to_array(1).map_err(unreadable)?, 0)?;
                partition_values.insert(field.name().clone(), value);
            }
        }
        files.insert(Path::parse(location)?, LoggedFile { partition_values, live_rows: None });
    }
    for vector in provider.deletion_vectors(session).await? {
        let location = Path::from_url_path(Url::parse(&vector.filepath).map_err(unreadable)?.path())?;
        // A file that is not found here is not found by the scan's name either, and so nothing is sampled.
        files.entry(location).and_modify(|file| file.live_rows = Some(vector.keep_mask.into()));
    }
    Ok(files)
}

#[derive(Debug)]
pub(super) struct WithDeletionsExec {
    pub scan: Arc<dyn ExecutionPlan>,
    pub files: Arc<LoggedFiles>,
}

impl DisplayAs for WithDeletionsExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl ExecutionPlan for WithDeletionsExec {
    fn name(&self) -> &str {
        "WithDeletionsExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.scan.properties()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.scan]
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([scan]) = <[_; 1]>::try_from(children) else { return internal_err!("{} has one child", self.name()) };
        Ok(Arc::new(Self { scan, files: Arc::clone(&self.files) }))
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.scan.execute(partition, context)
    }
}
