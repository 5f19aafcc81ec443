//! `CREATE EXTERNAL TABLE … STORED AS` a table format.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::logical_expr::CreateExternalTable;

use super::{FORMATS, TableFormat};
use crate::secrets::redact_error;

/// Each format's factory, with the word that follows `STORED AS`.
pub(crate) fn table_factories() -> impl Iterator<Item = (String, Arc<dyn TableProviderFactory>)> {
    FORMATS.iter().map(|&format| (format.name().to_uppercase(), Arc::new(Factory(format)) as _))
}

#[derive(Debug)]
struct Factory(&'static dyn TableFormat);

#[async_trait]
impl TableProviderFactory for Factory {
    async fn create(&self, session: &dyn Session, command: &CreateExternalTable) -> Result<Arc<dyn TableProvider>> {
        let name = self.0.name();
        let [location] = &command.locations[..] else { return plan_err!("a {name} table has one location") };
        if !command.schema.fields().is_empty()
            || !command.table_partition_cols.is_empty()
            || !command.order_exprs.is_empty()
        {
            return plan_err!("a {name} table's log has its columns and partitions; give only its LOCATION");
        }
        // A shell has made its store from these.
        let is_for_the_store = |key: &&String| ["aws.", "gcp."].iter().any(|prefix| key.starts_with(prefix));
        if let Some(key) = command.options.keys().find(|key| !is_for_the_store(key)) {
            return plan_err!("a {name} table has no option {key}; it is read through the session's object store");
        }
        let url = ListingTableUrl::parse(location).map_err(redact_error)?;
        self.0.open(&url, session).await.map_err(redact_error)
    }
}
