//! Files and HTTP for `cuepoint import`. Nothing else in Cuepoint fetches a manifest's URLs.

use std::{
    fs::{self, File},
    io::{Read, Seek, SeekFrom},
    path::PathBuf,
    thread,
    time::Duration,
};

use anyhow::{Context, anyhow, bail, ensure};
use http::{StatusCode, header};
use ureq::{Agent, ResponseExt};
use url::Url;

use crate::{
    content_range::ContentRange,
    manifest::{Document, Source},
    model::{ByteRange, Bytes},
};

const TIMEOUT: Duration = Duration::from_secs(20);
const PARALLEL_HEADS: usize = 8;
/// After this many failures in a row, the origin is taken not to answer HEAD at all.
const MAX_FAILURES: usize = 3;

pub struct FilesAndHttp {
    /// `None` when nothing may be fetched.
    agent: Option<Agent>,
}

impl FilesAndHttp {
    pub fn new(may_fetch: bool) -> Self {
        let config = Agent::config_builder()
            .timeout_global(Some(TIMEOUT))
            .user_agent(concat!("cuepoint/", env!("CARGO_PKG_VERSION")))
            .max_idle_connections_per_host(PARALLEL_HEADS);
        let agent = may_fetch.then(|| config.build().into());
        Self { agent }
    }

    fn get(&self, url: &Url, range: Option<ByteRange>) -> anyhow::Result<Document> {
        let Some(agent) = &self.agent else {
            bail!("it is remote, and a dry run of a local file fetches nothing");
        };
        let mut request = agent.get(url.as_str());
        if let Some(range) = range {
            request = request
                .header(header::RANGE, range.header())
                .header(header::ACCEPT_ENCODING, "identity");
        }
        let response = request.call()?;
        let is_partial = response.status() == StatusCode::PARTIAL_CONTENT;
        ensure!(
            range.is_none() || is_partial,
            "the origin does not serve byte ranges"
        );
        let file_size = ContentRange::of_reply(response.headers()).map(|it| it.file_size);
        Document::read(
            response.get_uri().to_string().parse()?,
            response.into_body().into_reader(),
            file_size,
        )
    }

    fn head(&self, url: &Url) -> Option<Bytes> {
        let request = self.agent.as_ref()?.head(url.as_str());
        let response = request
            .header(header::ACCEPT_ENCODING, "identity")
            .call()
            .ok()?;
        response
            .headers()
            .get(header::CONTENT_LENGTH)?
            .to_str()
            .ok()?
            .parse()
            .ok()
    }

    fn sizes_in_turn(&self, urls: &[&Url]) -> Vec<Option<Bytes>> {
        let mut failures = 0;
        let size = |url: &&Url| {
            if url.scheme() == "file" {
                let file = fs::metadata(local_path(url).ok()?).ok()?;
                return file.is_file().then_some(file.len());
            }
            let size = (failures < MAX_FAILURES).then(|| self.head(url)).flatten();
            failures = if size.is_some() { 0 } else { failures + 1 };
            size
        };
        urls.iter().map(size).collect()
    }
}

impl Source for FilesAndHttp {
    fn read(&self, url: &Url, range: Option<ByteRange>) -> anyhow::Result<Document> {
        if url.scheme() != "file" {
            return self.get(url, range);
        }
        let path = local_path(url)?;
        ensure!(path.exists(), "{} is missing", path.display());
        // Opening a pipe or a device could block for ever.
        ensure!(path.is_file(), "{} is not a file", path.display());
        let mut file =
            File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let ByteRange { offset, length } = range.unwrap_or(ByteRange {
            offset: 0,
            length: Bytes::MAX,
        });
        let file_size = file.metadata()?.len();
        file.seek(SeekFrom::Start(offset))?;
        Document::read(url.clone(), file.take(length), Some(file_size))
    }

    fn sizes(&self, urls: &[&Url]) -> Vec<Option<Bytes>> {
        let shares = urls.chunks(urls.len().div_ceil(PARALLEL_HEADS).max(1));
        thread::scope(|scope| {
            let spawn = |share| scope.spawn(move || self.sizes_in_turn(share));
            let workers: Vec<_> = shares.map(spawn).collect();
            let results = workers.into_iter().map(|worker| worker.join());
            results
                .flat_map(|sizes| sizes.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect()
        })
    }
}

fn local_path(url: &Url) -> anyhow::Result<PathBuf> {
    url.to_file_path()
        .map_err(|()| anyhow!("{url} is not a file on this machine"))
}
