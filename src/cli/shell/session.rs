//! The session as datafusion-cli sees it while it runs one statement.
//!
//! datafusion-cli builds an S3 store of its own for each location, and would ask AWS for what the options
//! lack. So it is given stand-in options, its store is dropped, and ours is registered in its place.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use datafusion::common::{DataFusionError, Result};
use datafusion::config::ExtensionOptions;
use datafusion::execution::{SessionState, TaskContext};
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::object_store::ObjectStore;
use datafusion::prelude::{DataFrame, SessionContext};
use datafusion_cli::cli_context::CliSessionContext;
use datafusion_cli::object_storage::AwsOptions;
use parking_lot::Mutex;
use url::Url;

use super::output::{Output, Streamed};
use crate::cli::stores::S3Store;
use crate::session::with_reset_as_set;

pub(super) struct StatementSession<'a> {
    context: &'a SessionContext,
    is_building_s3: AtomicBool,
    output: Output,
    /// The rows of the result, if it was not left to datafusion-cli.
    pub rows: Mutex<Streamed>,
}

impl<'a> StatementSession<'a> {
    pub fn new(context: &'a SessionContext, output: Output) -> Self {
        Self { context, is_building_s3: false.into(), output, rows: Mutex::default() }
    }

    fn register_s3(&self, locations: &[String], options: &HashMap<String, String>) -> Result<()> {
        for url in locations.iter().filter_map(|location| Url::parse(location).ok()).filter(|url| url.scheme() == "s3")
        {
            let mut aws = AwsOptions::default();
            options
                .iter()
                .filter(|(key, _)| key.starts_with("aws."))
                .try_for_each(|(key, value)| aws.set(key, value))?;
            self.context.register_object_store(&url, Arc::new(S3Store::new(&url, aws)));
        }
        Ok(())
    }
}

#[async_trait]
impl CliSessionContext for StatementSession<'_> {
    fn task_ctx(&self) -> Arc<TaskContext> {
        self.context.task_ctx()
    }

    fn session_state(&self) -> SessionState {
        let mut state = self.context.state();
        if self.is_building_s3.load(Relaxed) {
            let [access_key_id, secret_access_key, region] = [(); 3].map(|()| Some("unused".to_string()));
            let stand_in = AwsOptions { access_key_id, secret_access_key, region, ..AwsOptions::default() };
            state.table_options_mut().extensions.insert(stand_in);
        }
        state
    }

    fn register_object_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        if self.is_building_s3.swap(false, Relaxed) { None } else { self.context.register_object_store(url, store) }
    }

    fn register_table_options_extension_from_scheme(&self, scheme: &str) {
        self.is_building_s3.store(scheme == "s3", Relaxed);
        self.context.register_table_options_extension_from_scheme(scheme);
    }

    async fn execute_logical_plan(&self, plan: LogicalPlan) -> Result<DataFrame> {
        match &plan {
            LogicalPlan::Ddl(DdlStatement::CreateExternalTable(table)) => {
                self.register_s3(&table.locations, &table.options)?
            }
            LogicalPlan::Copy(copy) => self.register_s3(std::slice::from_ref(&copy.output_url), &copy.options)?,
            _ => {}
        }
        // Our store has tried the right region. On seeing its error, datafusion-cli would ask AWS for one.
        let rows = self.context.execute_logical_plan(with_reset_as_set(plan)).await.map_err(|error| match error {
            DataFusionError::ObjectStore(_) => DataFusionError::Shared(Arc::new(error)),
            other => other,
        })?;
        if self.output == Output::Table {
            return Ok(rows);
        }
        let streamed = self.output.stream(rows).await?;
        *self.rows.lock() = streamed;
        self.context.read_empty()?.limit(0, Some(0))
    }
}
