//! The object stores of the `ndv` command. `analyze`, the shell, schedulers and executors all build
//! them here, so that a URL means the same to each.

mod s3;
mod web;

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::{Result, exec_err};
use datafusion::execution::object_store::ObjectStoreRegistry;
use datafusion::object_store::ObjectStore;
use datafusion_cli::object_storage::{AwsOptions, GcpOptions, get_gcs_object_store_builder};
use parking_lot::Mutex;
use url::{Position, Url};

pub(super) use s3::S3Store;

use crate::secrets::without_credentials;
use crate::source::RangeFallback;

fn is_web(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
}

/// Refuses the parts of `url` that its store would drop in silence. Only `analyze` can use a query string.
pub(super) fn check_credentials(url: &Url, may_have_query: bool) -> Result<()> {
    let place = without_credentials(url);
    if !is_web(url) && (!url.username().is_empty() || url.password().is_some()) {
        let instead = match url.scheme() {
            "gs" | "gcs" => "GOOGLE_APPLICATION_CREDENTIALS",
            _ => "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
        };
        return exec_err!("{place}: a user and password in the URL cannot be used with this store; set {instead}");
    }
    match url.query() {
        Some(_) if !is_web(url) => exec_err!("{place}: a query string cannot be used with this store"),
        Some(_) if !may_have_query => {
            exec_err!("{place}: a query string cannot be used in SQL; `ndv analyze` sends it")
        }
        _ => Ok(()),
    }
}

/// A store for `urls`, which are all in one. Credentials come from them, or from the environment.
pub(super) fn build(urls: &[&Url]) -> Result<Arc<dyn ObjectStore>> {
    urls.iter().try_for_each(|url| check_credentials(url, true))?;
    Ok(match urls[0].scheme() {
        "s3" => Arc::new(S3Store::new(urls[0], AwsOptions::default())),
        "gs" | "gcs" => Arc::new(get_gcs_object_store_builder(urls[0], &GcpOptions::default())?.build()?),
        "http" | "https" => Arc::new(web::store(urls)?),
        other => return exec_err!("{other}:// is not a known kind of store; use s3, gs, http or https"),
    })
}

/// Builds each store when it is first asked for.
#[derive(Debug)]
pub(super) struct StoresOnDemand {
    registered: Arc<dyn ObjectStoreRegistry>,
    /// By host and credentials. Two tables on one server may each have their own.
    web: Mutex<HashMap<String, Arc<dyn ObjectStore>>>,
}

impl StoresOnDemand {
    /// It keeps its stores in `registered`, which may wrap them.
    pub fn new(registered: Arc<dyn ObjectStoreRegistry>) -> Arc<Self> {
        Arc::new(Self { registered, web: Mutex::default() })
    }

    fn web_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        let (key, mut stores) = (&url[..Position::BeforePath], self.web.lock());
        if !stores.contains_key(key) {
            self.registered.register_store(url, Arc::new(RangeFallback::new(build(&[url])?)));
            stores.insert(key.to_string(), self.registered.get_store(url)?);
        }
        Ok(Arc::clone(&stores[key]))
    }
}

impl ObjectStoreRegistry for StoresOnDemand {
    fn register_store(&self, url: &Url, store: Arc<dyn ObjectStore>) -> Option<Arc<dyn ObjectStore>> {
        if is_web(url) { None } else { self.registered.register_store(url, store) }
    }

    fn deregister_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        self.registered.deregister_store(url)
    }

    fn get_store(&self, url: &Url) -> Result<Arc<dyn ObjectStore>> {
        if is_web(url) {
            return self.web_store(url);
        }
        check_credentials(url, false)?;
        self.registered.get_store(url).or_else(|_| {
            self.registered.register_store(url, build(&[url])?);
            self.registered.get_store(url)
        })
    }
}
