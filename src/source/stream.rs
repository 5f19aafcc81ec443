//! A plan that can only be run.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::common::Result;
use datafusion::datasource::physical_plan::{FileScanConfig, FileScanConfigBuilder};
use datafusion::datasource::source::DataSourceExec;
use datafusion::execution::TaskContext;
use datafusion::physical_plan::execution_plan::reset_plan_states;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::{StreamExt, TryStreamExt, stream};

use super::{Alignment, Batches, Block, Granule, Size, Source, Table, Traffic, unseekable};

/// A plan that DataFusion runs.
#[derive(Clone)]
pub(super) struct Planned {
    pub plan: Arc<dyn ExecutionPlan>,
    pub context: Arc<TaskContext>,
}

impl Planned {
    pub fn into_table(self) -> Table {
        Table { schema: self.plan.schema(), source: Arc::new(self) }
    }

    fn run(&self, columns: Vec<usize>) -> Result<Batches> {
        let files = self
            .plan
            .downcast_ref::<DataSourceExec>()
            .and_then(|scan| scan.data_source().downcast_ref::<FileScanConfig>());
        if let Some(files) =
            files.filter(|files| files.file_source.table_schema().table_schema() == &self.plan.schema())
        {
            let narrowed = FileScanConfigBuilder::from(files.clone()).with_projection_indices(Some(columns))?.build();
            return Ok(execute_stream(DataSourceExec::from_data_source(narrowed), Arc::clone(&self.context))?.boxed());
        }
        let batches = execute_stream(reset_plan_states(Arc::clone(&self.plan))?, Arc::clone(&self.context))?;
        Ok(batches.map(move |batch| Ok(batch?.project(&columns)?)).boxed())
    }
}

#[async_trait]
impl Source for Planned {
    fn size(&self) -> Option<Size> {
        None
    }

    fn granule(&self) -> Granule {
        Granule::Batch
    }

    /// DataFusion's scans count their bytes, but not their requests.
    fn traffic(&self) -> Traffic {
        let (mut unseen, mut bytes) = (vec![&self.plan], 0);
        while let Some(plan) = unseen.pop() {
            let scanned = plan.metrics().and_then(|metrics| metrics.sum_by_name("bytes_scanned"));
            bytes += scanned.map_or(0, |scanned| scanned.as_usize() as u64);
            unseen.extend(plan.children());
        }
        Traffic { requests: 0, bytes }
    }

    async fn read(&self, _: Range<u64>, _: &[usize], _: Alignment) -> Result<Block> {
        Err(unseekable())
    }

    fn stream(self: Arc<Self>, columns: Vec<usize>) -> Batches {
        stream::iter([self.run(columns)]).try_flatten().boxed()
    }
}
