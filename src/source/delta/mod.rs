//! Delta Lake tables. The `deltalake` crate reads the log and scans the table; we sample the files
//! that its scan would read.

mod deletions;
mod features;
mod field_ids;
mod files;
mod table;

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::Result;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::CardinalityEffect;
use deltalake::delta_datafusion::{DeltaScanExec, DeltaScanNext};

use super::format::{LiveFiles, ScanRole, TableFormat, VersionedTable};
use deletions::WithDeletionsExec;
use files::DeltaFiles;
use table::DeltaTable;

const LOG_FOLDER: &str = "_delta_log";

#[derive(Debug)]
pub(super) struct Delta;

#[async_trait]
impl TableFormat for Delta {
    fn name(&self) -> &'static str {
        "Delta"
    }

    fn log_folder(&self) -> &'static str {
        LOG_FOLDER
    }

    async fn open(&self, url: &ListingTableUrl, session: &dyn Session) -> Result<Arc<dyn TableProvider>> {
        Ok(Arc::new(DeltaTable::open(url, session).await?))
    }

    fn table<'a>(&self, provider: &'a dyn TableProvider) -> Option<&'a dyn VersionedTable> {
        Some(provider.downcast_ref::<DeltaTable>()?)
    }

    fn is_opened_by_host(&self, provider: &dyn TableProvider) -> bool {
        provider.is::<DeltaScanNext>()
    }

    fn role(&self, plan: &dyn ExecutionPlan) -> Option<ScanRole> {
        if plan.is::<WithDeletionsExec>() {
            return Some(ScanRole::Annotates);
        }
        plan.is::<DeltaScanExec>().then(|| match plan.cardinality_effect() {
            CardinalityEffect::Equal => ScanRole::Dresses,
            _ => ScanRole::Deletes,
        })
    }

    fn live_files<'a>(&self, plan: &'a Arc<dyn ExecutionPlan>) -> Option<Box<dyn LiveFiles<'a> + 'a>> {
        let files = match plan.downcast_ref::<WithDeletionsExec>() {
            Some(annotated) => DeltaFiles::of(&annotated.scan, Some(&annotated.files)),
            None if self.role(plan.as_ref())? == ScanRole::Dresses => DeltaFiles::of(plan, None),
            None => None,
        };
        Some(Box::new(files?))
    }
}
