//! `FROM 'folder'`, where the folder has a table format's log. DataFusion would read every file in it.

use std::sync::{Arc, OnceLock, Weak};

use async_trait::async_trait;
use datafusion::catalog::{TableProvider, UrlTableFactory};
use datafusion::common::Result;
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::SessionState;
use datafusion_cli::catalog::substitute_tilde;
use parking_lot::RwLock;

use crate::source::format::open_folder;

#[derive(Debug, Default)]
pub(super) struct TableFolders(pub OnceLock<Weak<RwLock<SessionState>>>);

#[async_trait]
impl UrlTableFactory for TableFolders {
    async fn try_new(&self, name: &str) -> Result<Option<Arc<dyn TableProvider>>> {
        let url = ListingTableUrl::parse(substitute_tilde(name.to_string())).ok();
        let url = url.filter(|url| url.get_glob().is_none() && !url.scheme().starts_with("http"));
        let Some((url, state)) = url.zip(self.0.get().and_then(Weak::upgrade)) else { return Ok(None) };
        let state = state.read().clone();
        open_folder(&url, &state).await
    }
}
