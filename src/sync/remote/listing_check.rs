//! Refuses an answer to a listing that is not one.
//!
//! The S3 client reads any well-formed page as a listing with no keys. A proxy's error page with
//! the status 200 would thus pass for an emptied bucket.

use std::io;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
    ReqwestConnector,
};

/// The root element of a listing. The client itself refuses one that is cut short.
const ROOT: &[u8] = b"ListBucketResult";

#[derive(Debug)]
pub struct CheckedConnector;

impl HttpConnector for CheckedConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(CheckedClient(client)))
    }
}

#[derive(Debug)]
struct CheckedClient(HttpClient);

impl CheckedClient {
    async fn execute(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let query = request.uri().query().unwrap_or_default();
        let is_listing = query.split('&').any(|part| part == "list-type=2");
        let response = self.0.execute(request).await?;
        if !is_listing || !response.status().is_success() {
            return Ok(response);
        }
        let (head, body) = response.into_parts();
        let body = body.bytes().await?;
        if memchr::memmem::find(&body, ROOT).is_none() {
            let error = io::Error::other("its answer to a listing is some other page");
            return Err(HttpError::new(HttpErrorKind::Decode, error));
        }
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}

impl HttpService for CheckedClient {
    // The signature that `async_trait` gives the trait's method.
    fn call<'client, 'future>(
        &'client self,
        request: HttpRequest,
    ) -> BoxFuture<'future, Result<HttpResponse, HttpError>>
    where
        'client: 'future,
    {
        self.execute(request).boxed()
    }
}
