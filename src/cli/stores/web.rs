//! A web server as a store. `object_store` expects WebDAV, and drops a URL's credentials.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use datafusion::common::Result;
use datafusion::object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use datafusion::object_store::http::{HttpBuilder, HttpStore};
use datafusion::object_store::path::Path;
use datafusion::object_store::{self, ClientOptions};
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::{HeaderValue, Method, StatusCode};
use percent_encoding::percent_decode_str;
use url::Url;

/// `urls` are on one server. Their user and password are sent with every request, and each one's query
/// string with those for its file.
pub(super) fn store(urls: &[&Url]) -> Result<HttpStore> {
    let query = |url: &&Url| Some((Path::from_url_path(url.path()).ok()?, url.query()?.to_string()));
    let credentials =
        Credentials { authorization: basic_authorization(urls[0]), queries: urls.iter().filter_map(query).collect() };
    let builder = HttpBuilder::new()
        .with_url(urls[0].origin().ascii_serialization())
        .with_client_options(ClientOptions::new().with_allow_http(true))
        .with_http_connector(Connector(Arc::new(credentials)));
    Ok(builder.build()?)
}

/// RFC 7617.
fn basic_authorization(url: &Url) -> Option<HeaderValue> {
    let pair = Some(format!("{}:{}", url.username(), url.password().unwrap_or_default())).filter(|pair| pair != ":")?;
    let encoded = BASE64_STANDARD.encode(Vec::from_iter(percent_decode_str(&pair)));
    let mut header = HeaderValue::try_from(format!("Basic {encoded}")).ok()?;
    header.set_sensitive(true);
    Some(header)
}

struct Credentials {
    authorization: Option<HeaderValue>,
    queries: HashMap<Path, String>,
}

impl std::fmt::Debug for Credentials {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

#[derive(Debug)]
struct Connector(Arc<Credentials>);

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(WebClient { client, credentials: Arc::clone(&self.0) }))
    }
}

#[derive(Debug)]
struct WebClient {
    client: HttpClient,
    credentials: Arc<Credentials>,
}

impl WebClient {
    fn add_credentials(&self, request: &mut HttpRequest) -> Result<(), HttpError> {
        request.headers_mut().extend(self.credentials.authorization.clone().map(|value| (AUTHORIZATION, value)));
        let path = Path::from_url_path(request.uri().path()).ok();
        if let Some(query) = path.and_then(|path| self.credentials.queries.get(&path)) {
            let signed = format!("{}?{query}", request.uri()).parse();
            *request.uri_mut() =
                signed.map_err(|cause: http::uri::InvalidUri| HttpError::new(HttpErrorKind::Unknown, cause))?;
        }
        Ok(())
    }

    /// Answers `head` from a GET of the first byte. A signed URL allows nothing but GET.
    async fn head_by_get(&self, mut head: HttpRequest) -> Result<HttpResponse, HttpError> {
        *head.method_mut() = Method::GET;
        head.headers_mut().insert(RANGE, HeaderValue::from_static("bytes=0-0"));
        let mut response = self.client.execute(head).await?;
        let range = response.headers().get(CONTENT_RANGE).and_then(|range| range.to_str().ok());
        if let Some(size) = range.and_then(|range| range.rsplit_once('/')?.1.parse::<u64>().ok()) {
            *response.status_mut() = StatusCode::OK;
            response.headers_mut().insert(CONTENT_LENGTH, size.into());
        }
        Ok(response)
    }
}

#[async_trait]
impl HttpService for WebClient {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.add_credentials(&mut request)?;
        let response = self.client.execute(request.clone()).await?;
        match (request.method().as_str(), response.status().as_u16()) {
            ("HEAD", 403 | 405 | 501) => self.head_by_get(request).await,
            // A folder is looked for where there is no file.
            ("PROPFIND", 400 | 403 | 404 | 405 | 501) => {
                let cause = std::io::Error::new(
                    std::io::ErrorKind::NotFound,
                    "not found: no such file, and the server lists no folder there",
                );
                Err(HttpError::new(HttpErrorKind::Unknown, cause))
            }
            _ => Ok(response),
        }
    }
}
