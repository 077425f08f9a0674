//! Blocking requests to the store, with keys relative to the campaign's prefix.

use std::cell::Cell;
use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::{FutureExt, StreamExt, stream};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::local::LocalFileSystem;
use object_store::path::{self, Path};
use object_store::{ClientOptions, ObjectMeta, ObjectStore, RetryConfig};
use tokio::runtime::Runtime;

use super::address::{BucketAddress, S3Address};
use super::failure::{RequestFailure, root_cause};
use super::format::{ObjectKind, ObjectName};
use super::listing_check::CheckedConnector;
use super::pace::StoreClock;
use super::stall::StallDetector;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);
/// An upload counts only if it ends this soon after its stamp.
pub const UPLOAD_LIMIT_S: u64 = REQUEST_TIMEOUT.as_secs();
pub const PARALLEL_DOWNLOADS: usize = 8;
/// The most keys that S3 returns at a time.
const PAGE_KEYS: usize = 1000;
/// By default NFS remembers for so long that a folder did not exist (`acdirmax` in nfs(5)).
const NFS_CACHE_S: u64 = 60;

type Answer<T> = object_store::Result<T>;

pub struct Bucket {
    store: Arc<dyn ObjectStore>,
    /// The same store, when it lists by pages.
    pages: Option<AmazonS3>,
    /// The same store, when it is a directory.
    directory: Option<PathBuf>,
    prefix: Path,
    runtime: Runtime,
    requests: Cell<u64>,
    stall_detector: StallDetector,
}

/// One line of a listing.
pub struct Listed {
    /// Whatever the store said: anything at all.
    pub key: String,
    pub size: u64,
    /// In Unix seconds, by the store's clock.
    pub modified: u64,
}

impl Bucket {
    /// Sends no request.
    pub fn open(address: &BucketAddress) -> Result<Self> {
        let (store, pages, prefix): (Arc<dyn ObjectStore>, _, _) = match address {
            BucketAddress::Directory(directory) => {
                let store = LocalFileSystem::new_with_prefix(directory)
                    .map_err(RequestFailure::from)
                    .with_context(|| format!("cannot use {}", directory.display()))?;
                (Arc::new(store), None, Path::default())
            }
            BucketAddress::S3(s3) => {
                let client = s3_client(s3).context("the AWS_* settings are unusable")?;
                (Arc::new(client.clone()), Some(client), s3.prefix.clone())
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread()
            .thread_name("bucket-io")
            .max_blocking_threads(PARALLEL_DOWNLOADS)
            .enable_all()
            .build()?;
        Ok(Self {
            store,
            pages,
            directory: match address {
                BucketAddress::Directory(directory) => Some(directory.clone()),
                BucketAddress::S3(_) => None,
            },
            prefix,
            runtime,
            requests: Cell::new(0),
            stall_detector: StallDetector::default(),
        })
    }

    /// How many requests have been made, not counting the client's own retries.
    pub fn requests(&self) -> u64 {
        self.requests.get()
    }

    pub fn stall_detector(&self) -> StallDetector {
        self.stall_detector.clone()
    }

    /// How long a finished upload may still be missing from a listing.
    pub fn listing_lag_s(&self) -> u64 {
        if self.pages.is_some() { 0 } else { NFS_CACHE_S }
    }

    pub fn put(&self, name: &ObjectName, body: Vec<u8>) -> Result<(), RequestFailure> {
        let (path, bytes) = (self.path(&name.key()), body.len());
        self.send(bytes, self.store.put(&path, body.into()))?;
        Ok(())
    }

    /// Uploads a batch under a fresh stamp, and makes sure that other hosts can have all of it.
    pub fn publish(
        &self,
        kind: ObjectKind,
        host: &str,
        body: Vec<u8>,
        clock: &StoreClock,
    ) -> Result<ObjectName, RequestFailure> {
        let (name, len) = (ObjectName::of(kind, clock.now(), host, &body), body.len());
        self.put(&name, body)?;
        if clock.now() > name.stamp + UPLOAD_LIMIT_S {
            return Err(RequestFailure::new(
                "an upload took too long for other hosts to see it",
            ));
        }
        let stored = self.stored_len(&name)?;
        if stored != len as u64 {
            let _ = self.delete([&name]);
            return Err(RequestFailure::new(format!(
                "a batch was cut short at {stored} of {len} bytes, as on a full disk"
            )));
        }
        Ok(name)
    }

    fn stored_len(&self, name: &ObjectName) -> Result<u64, RequestFailure> {
        // NFS tells of a full disk only when a file is closed or synced, and the client checks
        // neither. A merge also needs its batch on the disk before it deletes the sources.
        if let Some(directory) = &self.directory {
            let file = File::open(directory.join(name.key()));
            let synced = file.and_then(|file| file.sync_all());
            synced.map_err(|error| RequestFailure::new(error.to_string()))?;
        }
        Ok(self.request(self.store.head(&self.path(&name.key())))?.size)
    }

    /// Deletes several objects at once. One that is missing counts as deleted.
    pub fn delete<'a>(
        &self,
        names: impl IntoIterator<Item = &'a ObjectName>,
    ) -> Result<(), RequestFailure> {
        let names: Vec<_> = names.into_iter().collect();
        self.for_each(&names, |name| self.delete_one(name))
            .into_iter()
            .collect()
    }

    async fn delete_one(&self, name: &ObjectName) -> Result<(), RequestFailure> {
        match self.store.delete(&self.path(&name.key())).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => self.stall_detector.end(true),
            Err(error) => return Err(error.into()),
        }
        // A listing would still visit an empty shard. This fails for any other.
        if let Some(directory) = self
            .directory
            .as_ref()
            .filter(|_| name.kind == ObjectKind::Queue)
        {
            let _ = fs::remove_dir(directory.join(name.kind.folder_at(name.stamp)));
        }
        Ok(())
    }

    /// When the store says that it received the object.
    pub fn modified(&self, name: &ObjectName) -> Result<u64, RequestFailure> {
        let meta = self.request(self.store.head(&self.path(&name.key())))?;
        Ok(self.listed(&meta).modified)
    }

    /// Fetches several objects at once, and answers in their order.
    pub fn get(&self, names: &[ObjectName]) -> Vec<Result<Vec<u8>, RequestFailure>> {
        self.for_each(names, |name| self.download(name))
    }

    fn for_each<'a, N, R: Future>(
        &self,
        names: &'a [N],
        request: impl FnMut(&'a N) -> R,
    ) -> Vec<R::Output> {
        self.requests.update(|count| count + names.len() as u64);
        let requests = stream::iter(names).map(request);
        self.stall_detector.begin(0);
        let answers = self
            .runtime
            .block_on(requests.buffered(PARALLEL_DOWNLOADS).collect());
        self.stall_detector.end(false);
        answers
    }

    async fn download(&self, name: &ObjectName) -> Result<Vec<u8>, RequestFailure> {
        let object = self.store.get(&self.path(&name.key())).await?;
        // The first headers show that the store is alive, however long the bodies take.
        self.stall_detector.end(true);
        if object.meta.size > name.kind.max_bytes() {
            return Err(RequestFailure::new("it is larger than its listing said"));
        }
        Ok(object.bytes().await?.into())
    }

    /// Everything under `folder` that sorts after the key `after`, in no set order.
    pub fn list(&self, folder: &str, after: Option<&str>) -> Result<Vec<Listed>, RequestFailure> {
        let folder = self.path(folder);
        let after = after.map(|key| self.path(key));
        match &self.pages {
            Some(pages) => self.list_pages(pages, &folder, after.map(String::from)),
            None => self.list_directory(&folder, after.as_ref().unwrap_or(&folder)),
        }
    }

    /// The client rejects a whole page for one key that it cannot represent, so such a key is
    /// isolated with ever smaller pages, and then skipped.
    fn list_pages(
        &self,
        pages: &dyn PaginatedListStore,
        folder: &Path,
        mut offset: Option<String>,
    ) -> Result<Vec<Listed>, RequestFailure> {
        let prefix = format!("{folder}/");
        let mut found = Vec::new();
        let mut page_token = None;
        let mut page_keys = PAGE_KEYS;
        loop {
            let options = PaginatedListOptions {
                offset: offset.clone().filter(|_| page_token.is_none()),
                page_token: page_token.clone(),
                max_keys: Some(page_keys),
                ..Default::default()
            };
            match self.request(pages.list_paginated(Some(&prefix), options)) {
                Ok(page) => {
                    found.extend(page.result.objects.iter().map(|meta| self.listed(meta)));
                    match page.page_token.filter(|token| !token.is_empty()) {
                        None => return Ok(found),
                        next if next == page_token => break,
                        next => page_token = next,
                    }
                    page_keys = (page_keys * 2).min(PAGE_KEYS);
                }
                Err(error) => match odd_key(&error) {
                    None => return Err(error.into()),
                    Some(_) if page_keys > 1 => page_keys = (page_keys / 4).max(1),
                    Some(key) => {
                        // The parser trims white space, so the true key may be a little longer.
                        let past = Some(format!("{key}~"));
                        if past <= offset {
                            break;
                        }
                        found.push(self.key_only(&key));
                        (offset, page_token) = (past, None);
                    }
                },
            }
        }
        Err(RequestFailure::new(
            "the store's listing goes round in a circle",
        ))
    }

    fn list_directory(&self, folder: &Path, after: &Path) -> Result<Vec<Listed>, RequestFailure> {
        // Begun outside the runtime, this listing goes on after an error.
        let listing = self.store.list_with_offset(Some(folder), after);
        let mut found = Vec::new();
        for line in self.request(listing.collect::<Vec<_>>().map(Ok))? {
            found.push(match line {
                Ok(meta) => self.listed(&meta),
                Err(error) => match odd_key(&error) {
                    Some(key) => self.key_only(&key),
                    None if root_cause(&error).is::<io::Error>() => return Err(error.into()),
                    // A loop of symbolic links, which hides nothing.
                    None => self.key_only(&root_cause(&error).to_string()),
                },
            });
        }
        Ok(found)
    }

    fn request<T>(&self, request: impl Future<Output = Answer<T>>) -> Answer<T> {
        self.send(0, request)
    }

    fn send<T>(&self, upload_bytes: usize, request: impl Future<Output = Answer<T>>) -> Answer<T> {
        self.requests.update(|count| count + 1);
        self.stall_detector.begin(upload_bytes);
        let answer = self.runtime.block_on(request);
        self.stall_detector.end(answer.is_ok());
        answer
    }

    fn path(&self, key: &str) -> Path {
        key.split('/')
            .fold(self.prefix.clone(), |path, part| path.child(part))
    }

    fn listed(&self, meta: &ObjectMeta) -> Listed {
        Listed {
            size: meta.size,
            modified: meta.last_modified.timestamp().try_into().unwrap_or(0),
            ..self.key_only(meta.location.as_ref())
        }
    }

    fn key_only(&self, full_key: &str) -> Listed {
        let key = full_key
            .strip_prefix(self.prefix.as_ref())
            .unwrap_or(full_key);
        Listed {
            key: key.strip_prefix('/').unwrap_or(key).to_owned(),
            size: 0,
            modified: 0,
        }
    }
}

/// The key that made a listing fail, if that is why it did.
fn odd_key(error: &object_store::Error) -> Option<String> {
    let object_store::Error::InvalidPath { source } = error else {
        return None;
    };
    match source {
        path::Error::EmptySegment { path }
        | path::Error::BadSegment { path, .. }
        | path::Error::NonUnicode { path, .. } => Some(path.clone()),
        _ => None,
    }
}

fn s3_client(address: &S3Address) -> Result<AmazonS3, RequestFailure> {
    // One retry replaces a connection that went stale; longer outages are the caller's to ride out.
    let retry = RetryConfig {
        max_retries: 1,
        retry_timeout: REQUEST_TIMEOUT / 4,
        ..Default::default()
    };
    let options = ClientOptions::new().with_timeout(REQUEST_TIMEOUT);
    let authorities = address.authorities.iter().cloned();
    let mut builder = AmazonS3Builder::new()
        .with_client_options(authorities.fold(options, ClientOptions::with_root_certificate))
        .with_http_connector(CheckedConnector)
        .with_retry(retry);
    for (key, value) in &address.settings {
        builder = builder.with_config(*key, value);
    }
    if let Some(endpoint) = &address.endpoint {
        builder = builder
            .with_endpoint(endpoint.as_str().trim_end_matches('/'))
            .with_allow_http(endpoint.scheme() == "http");
    }
    Ok(builder.with_bucket_name(&address.bucket).build()?)
}
