//! An S3 bucket, with datafusion-cli's credentials and its second try in the right region.
//!
//! datafusion-cli asks AWS for a bucket's region even if the bucket is somewhere else. Here a custom
//! endpoint is asked itself: a store that refuses a region names the right one in a header.

use std::fmt;
use std::sync::Arc;

use async_trait::async_trait;
use aws_config::meta::region::ProvideRegion;
use aws_config::profile::ProfileFileRegionProvider;
use datafusion::object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use datafusion::object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use datafusion::object_store::path::Path;
use datafusion::object_store::{
    ClientOptions, CopyOptions, Error, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result,
};
use datafusion_cli::object_storage::{AwsOptions, get_s3_object_store_builder};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use url::Url;

/// What S3's own clients assume.
const DEFAULT_REGION: &str = "us-east-1";

/// It is built on first use, as finding credentials may wait.
#[derive(Clone)]
pub(in crate::cli) struct S3Store(Arc<Bucket>);

struct Bucket {
    url: Url,
    options: AwsOptions,
    client: tokio::sync::Mutex<Option<Client>>,
    named_region: NamedRegion,
}

#[derive(Clone)]
struct Client {
    store: Arc<AmazonS3>,
    region: Option<String>,
    /// Whether its region is the bucket's own word, and not a setting.
    is_corrected: bool,
}

impl Bucket {
    fn has_custom_endpoint(&self) -> bool {
        let environment = AmazonS3Builder::from_env();
        let is_set = |key| environment.get_config_value(key).is_some();
        self.options.endpoint.is_some()
            || is_set(&AmazonS3ConfigKey::Endpoint)
            || is_set(&AmazonS3ConfigKey::S3Endpoint)
    }

    /// The options, with all that would otherwise be asked of AWS for a custom endpoint.
    async fn completed_options(&self) -> AwsOptions {
        let (mut options, environment) = (self.options.clone(), AmazonS3Builder::from_env());
        if !self.has_custom_endpoint() {
            return options;
        }
        let given = |key| environment.get_config_value(&key);
        if options.access_key_id.is_none() {
            options.access_key_id = given(AmazonS3ConfigKey::AccessKeyId);
            options.secret_access_key = given(AmazonS3ConfigKey::SecretAccessKey);
            options.session_token = given(AmazonS3ConfigKey::Token);
        }
        options.region = options.region.or_else(|| given(AmazonS3ConfigKey::Region));
        if options.region.is_none() {
            let of_profile =
                ProvideRegion::region(&ProfileFileRegionProvider::new()).await.map(|region| region.to_string());
            options.region = Some(of_profile.unwrap_or_else(|| DEFAULT_REGION.to_string()));
        }
        options
    }

    async fn connect(&self, is_corrected: bool) -> Result<Client> {
        let (mut options, named) = (self.completed_options().await, self.named_region.0.lock().clone());
        let asks_aws = is_corrected && named.is_none();
        options.region = named.or(options.region);
        let builder = get_s3_object_store_builder(&self.url, &options, asks_aws).await;
        let builder = builder.map_err(|cause| Error::Generic { store: "S3", source: cause.message().into() })?;
        let region = builder.get_config_value(&AmazonS3ConfigKey::Region);
        let store = Arc::new(builder.with_http_connector(self.named_region.clone()).build()?);
        Ok(Client { store, region, is_corrected })
    }

    async fn client(&self) -> Result<Client> {
        let mut client = self.client.lock().await;
        match &*client {
            Some(client) => Ok(client.clone()),
            None => Ok(client.insert(self.connect(false).await?).clone()),
        }
    }

    /// A client for the bucket's own region, if that of `failed` is another.
    async fn corrected(&self, failed: &Client) -> Option<Client> {
        let mut client = self.client.lock().await;
        let can_find_out = self.named_region.0.lock().is_some() || !self.has_custom_endpoint();
        if can_find_out && !client.as_ref()?.is_corrected {
            *client = Some(self.connect(true).await.ok()?);
        }
        client.clone().filter(|client| client.region != failed.region)
    }
}

impl S3Store {
    pub fn new(url: &Url, options: AwsOptions) -> Self {
        Self(Arc::new(Bucket { url: url.clone(), options, client: None.into(), named_region: NamedRegion::default() }))
    }

    async fn run<T, F: Future<Output = Result<T>>>(&self, request: impl Fn(Arc<AmazonS3>) -> F) -> Result<T> {
        let client = self.0.client().await?;
        let error = match request(Arc::clone(&client.store)).await {
            Err(error @ Error::Generic { .. }) => error,
            outcome => return outcome,
        };
        let Some(corrected) = self.0.corrected(&client).await else { return Err(error) };
        request(corrected.store).await
    }

    /// A listing fails, if at all for its region, before its first item.
    fn listing(&self, list: impl Fn(&AmazonS3) -> Listing + Send + Sync + 'static) -> Listing {
        let this = self.clone();
        let begin = |mut listing: Listing| async move {
            let Some(first) = listing.try_next().await? else { return Ok(stream::empty().boxed()) };
            Ok(stream::iter([Ok(first)]).chain(listing).boxed())
        };
        stream::once(async move { this.run(|store| begin(list(&store))).await }).try_flatten().boxed()
    }
}

type Listing = BoxStream<'static, Result<ObjectMeta>>;

impl fmt::Display for S3Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AmazonS3({})", self.0.url.host_str().unwrap_or_default())
    }
}

impl fmt::Debug for S3Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[async_trait]
impl ObjectStore for S3Store {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let options = &options;
        self.run(|store| async move { store.get_opts(location, options.clone()).await }).await
    }

    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let (payload, options) = (&payload, &options);
        self.run(|store| async move { store.put_opts(location, payload.clone(), options.clone()).await }).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let options = &options;
        self.run(|store| async move { store.put_multipart_opts(location, options.clone()).await }).await
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        let this = self.clone();
        stream::once(async move { Result::<_>::Ok(this.0.client().await?.store.delete_stream(locations)) })
            .try_flatten()
            .boxed()
    }

    fn list(&self, prefix: Option<&Path>) -> Listing {
        let prefix = prefix.cloned();
        self.listing(move |store| store.list(prefix.as_ref()))
    }

    fn list_with_offset(&self, prefix: Option<&Path>, offset: &Path) -> Listing {
        let (prefix, offset) = (prefix.cloned(), offset.clone());
        self.listing(move |store| store.list_with_offset(prefix.as_ref(), &offset))
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.run(|store| async move { store.list_with_delimiter(prefix).await }).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let options = &options;
        self.run(|store| async move { store.copy_opts(from, to, options.clone()).await }).await
    }
}

/// The region that the store last named in a refusal. As a connector, it watches for one.
#[derive(Debug, Clone, Default)]
struct NamedRegion(Arc<parking_lot::Mutex<Option<String>>>);

impl HttpConnector for NamedRegion {
    fn connect(&self, options: &ClientOptions) -> Result<HttpClient> {
        Ok(HttpClient::new(Watching(ReqwestConnector::default().connect(options)?, self.clone())))
    }
}

#[derive(Debug)]
struct Watching(HttpClient, NamedRegion);

#[async_trait]
impl HttpService for Watching {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let Self(client, NamedRegion(named)) = self;
        let response = client.execute(request).await?;
        let region = response.headers().get("x-amz-bucket-region").filter(|_| !response.status().is_success());
        if let Some(Ok(region)) = region.map(|region| region.to_str()) {
            *named.lock() = Some(region.to_string());
        }
        Ok(response)
    }
}
