//! Reads manifests and the indexes of files through the edge, the way that one viewer reached them.

use std::{sync::Arc, thread, time::Duration};

use anyhow::{Context, ensure};
use foldhash::HashSet;
use http::HeaderMap;
use parking_lot::Mutex;
use url::{Position, Url};

use super::scan::{self, Scan};
use crate::{
    content_range::ContentRange,
    edge::{
        Sidecar, key, query,
        route::{Listener, Route},
        stored_copy::{Audience, Validator, hash},
        worker::Task,
    },
    manifest::{Document, Importer, Site, Source, rendition_id},
    model::{ByteRange, Bytes, Key, Map, VideoSpec},
};

const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// How many key URLs of one manifest Varnish is told to pass, at one request each. Any further ones
/// are evicted when the log shows them.
const FORBIDDEN_PER_READ: usize = 64;
const PARALLEL_READS: usize = 16;

/// What one read of a manifest showed.
#[derive(Debug, Clone)]
pub struct Reading {
    pub scan: Scan,
    pub validator: Validator,
    /// Whether its text has signatures. Its validator may then differ between viewers.
    pub is_signed: bool,
    url: u64,
    body: u64,
}

impl Reading {
    /// Whether the segments that `earlier` listed are of another encoding than those listed now.
    pub fn replaces(&self, earlier: &Self) -> bool {
        let (now, before) = (&self.scan, &earlier.scan);
        if before.is_live {
            return now.is_live && (now.sequence < before.sequence || now.began != before.began);
        }
        let is_comparable = self.body == earlier.body || !self.is_signed && self.url == earlier.url;
        now.layout != before.layout
            || is_comparable && self.validator.contradicts(earlier.validator)
    }
}

pub struct Reader {
    sidecar: Arc<Sidecar>,
    route: Arc<Route>,
    /// The manifests read so far, each with its id.
    readings: Mutex<Vec<(String, Url, Reading)>>,
    /// Manifests that were fetched before the import asked for them.
    fetched: Mutex<Map<Url, Vec<u8>>>,
    /// Of the files that were read in parts.
    versions: Mutex<Map<Url, Validator>>,
}

impl Reader {
    pub fn new(sidecar: &Arc<Sidecar>, route: &Arc<Route>) -> Arc<Self> {
        Arc::new(Self {
            sidecar: Arc::clone(sidecar),
            route: Arc::clone(route),
            readings: Mutex::default(),
            fetched: Mutex::default(),
            versions: Mutex::default(),
        })
    }

    pub fn readings(&self) -> Vec<(String, Reading)> {
        let readings = self.readings.lock();
        let with_id = |(id, _, reading): &(String, Url, Reading)| (id.clone(), reading.clone());
        readings.iter().map(with_id).collect()
    }

    /// The id of each manifest that was read, and of the rendition that it lists. That is empty for
    /// the video's own manifest, which is at `master`.
    pub fn renditions_by_manifest(&self, master: &Url) -> Vec<(String, String)> {
        let with_rendition = |(id, url, _): &(String, Url, Reading)| {
            let rendition = (url != master).then(|| rendition_id(master, url));
            let redactor = &self.sidecar.names.redactor;
            (id.clone(), redactor.redact(&rendition.unwrap_or_default()))
        };
        self.readings.lock().iter().map(with_rendition).collect()
    }

    pub async fn read_one(self: &Arc<Self>, url: Url) -> anyhow::Result<Reading> {
        let reader = Arc::clone(self);
        let read = move || {
            let (document, reading) = reader.read_manifest(&url)?;
            reader.fetched.lock().insert(url, document.bytes);
            Ok(reading)
        };
        tokio::task::spawn_blocking(read).await?
    }

    /// The video whose manifest is at `url`, with the keys that the edge's objects have.
    pub async fn import(self: &Arc<Self>, url: Url, id: String) -> anyhow::Result<VideoSpec> {
        self.with_importer(move |importer| importer.import(&url, Some(&id)))
            .await
    }

    /// The same for an MP4 or WebM file, which must still have this validator.
    pub async fn import_file(
        self: &Arc<Self>,
        url: Url,
        id: String,
        validator: Validator,
    ) -> anyhow::Result<VideoSpec> {
        self.versions.lock().insert(url.clone(), validator);
        self.with_importer(move |importer| importer.import_file(&url, Some(&id)))
            .await
    }

    async fn with_importer(
        self: &Arc<Self>,
        import: impl FnOnce(&Importer<'_>) -> anyhow::Result<VideoSpec> + Send + 'static,
    ) -> anyhow::Result<VideoSpec> {
        let reader = Arc::clone(self);
        let import = move || {
            let (_, slice_size) = reader.sidecar.setup_and_slice_size()?;
            let importer = Importer {
                source: &*reader,
                site: &Site {
                    root: "file:///".parse()?,
                    key_prefix: String::new(),
                    keys_have_host: true,
                },
                default_rate_bps: None,
                slice_size,
            };
            let mut video = import(&importer)?;
            for rendition in &mut video.renditions {
                rendition.id = reader.sidecar.names.redactor.redact(&rendition.id);
                let gops = rendition.gops.iter_mut().map(|gop| &mut gop.key);
                for key in gops.chain(rendition.inits.iter_mut().map(|init| &mut init.key)) {
                    let (host, uri) = key::split_host(&key.path);
                    key.path = reader.key_path(host, uri);
                }
            }
            Ok(video)
        };
        tokio::task::spawn_blocking(import).await?
    }

    fn plain_name(&self, host: &str, uri: &str) -> String {
        let name = self.route.name_of(host, uri, self.sidecar.unkeyed());
        self.sidecar.names.plain_name(&name)
    }

    fn key_path(&self, host: &str, uri: &str) -> String {
        (self.sidecar.names.redactor).redact(&self.plain_name(host, uri))
    }

    fn get(&self, url: &Url, headers: &[(&str, String)]) -> anyhow::Result<(Document, HeaderMap)> {
        let (host, uri) = host_and_uri(url);
        // On the operator's own listener, another name could lead to a site that is not public.
        ensure!(
            self.route.listener == Listener::Control
                || key::without_port(host) == key::without_port(&self.route.host),
            "it is on another host, {host}"
        );
        let audience = Audience {
            accept_encoding: String::new(),
            ..self.sidecar.routes.lock().audiences(&self.route)[0].clone()
        };
        let uri = self.route.with_credentials(uri);
        let mut fetch = self.sidecar.fetch_as_viewer(&self.route, uri, &audience);
        for (name, value) in headers {
            fetch = fetch.with(name, value);
        }
        (fetch.host, fetch.timeout) = (host.into(), READ_TIMEOUT);
        let (head, body) = self.sidecar.edge.fetch(&fetch)?.into_parts();
        ensure!(
            head.status.is_success(),
            "the edge answered {}",
            head.status
        );
        Ok((Document::read(url.clone(), body, None)?, head.headers))
    }

    /// An edge that slices is asked for one slice's share at a time, since it may hold that slice.
    fn read_range(&self, url: &Url, wanted: ByteRange) -> anyhow::Result<Document> {
        let (_, slice_size) = self.sidecar.setup_and_slice_size()?;
        let (mut bytes, mut rest) = (Vec::new(), wanted);
        loop {
            let slice = slice_size.map(|size| size.around(rest.offset));
            let share =
                ByteRange::between(rest.offset, slice.unwrap_or(rest).end().min(rest.end()));
            let request = [
                ("x-cuepoint-kind", "index".into()),
                ("range", share.header()),
                (
                    "x-cuepoint-slice",
                    slice.map(ByteRange::header).unwrap_or_default(),
                ),
            ];
            let (part, reply) = self.get(url, &request)?;
            let sent = ContentRange::of_reply(&reply).filter(|sent| {
                (sent.range.offset..sent.range.end()).contains(&share.offset)
                    && sent.range.length == part.bytes.len() as Bytes
            });
            let sent = sent.context("the origin does not serve byte ranges")?;
            let version = Validator::of_reply(&reply);
            let first_version = *self.versions.lock().entry(url.clone()).or_insert(version);
            ensure!(
                !first_version.contradicts(version),
                "the file changed while it was being read"
            );

            let end = share.end().min(sent.range.end());
            let place = |offset: Bytes| (offset - sent.range.offset) as usize;
            bytes.extend(&part.bytes[place(share.offset)..place(end)]);
            rest = ByteRange::between(end, wanted.end().min(sent.file_size));
            if rest.length == 0 {
                return Ok(Document {
                    url: part.url,
                    bytes,
                    file_size: Some(sent.file_size),
                });
            }
            ensure!(
                end == share.end(),
                "the origin sent less than it was asked for"
            );
        }
    }

    fn read_manifest(&self, url: &Url) -> anyhow::Result<(Document, Reading)> {
        let (document, reply) = self.get(url, &[("x-cuepoint-kind", "manifest".into())])?;
        let text = String::from_utf8_lossy(&document.bytes);
        let mut scan = scan::scan(&text, &self.route.url_prefix);
        self.protect_secrets(url, &std::mem::take(&mut scan.secrets), &text);

        let per_viewer = &self.sidecar.settings.per_viewer;
        let mut after_separators = text.split(['?', '&', ';']).skip(1);
        let reading = Reading {
            scan,
            validator: Validator::of_reply(&reply),
            is_signed: after_separators.any(|rest| per_viewer.contains(rest)),
            url: hash(url),
            body: hash(&document.bytes),
        };
        let (host, uri) = host_and_uri(url);
        let id = self.sidecar.facts.unsigned(&self.key_path(host, uri));
        self.readings
            .lock()
            .push((id, url.clone(), reading.clone()));
        Ok((document, reading))
    }

    /// Makes sure that no key or licence which the manifest names is stored, now or later.
    fn protect_secrets(&self, manifest: &Url, references: &[String], text: &str) {
        let sidecar = &self.sidecar;
        let is_web = |url: &Url| matches!(url.scheme(), "http" | "https");
        let urls = references.iter().filter_map(|one| manifest.join(one).ok());
        // One script may serve both keys and segments, and then only the query tells them apart.
        let segment = scan::hls_references(text).find_map(|one| manifest.join(one).ok());
        for (count, url) in urls.filter(is_web).enumerate() {
            let (host, uri) = host_and_uri(&url);
            let name = self.key_path(host, uri);
            let (path, _) = query::split(&name);
            let shares_path = segment.as_ref().is_some_and(|one| one.path() == url.path());
            (sidecar.facts).learn_secret(if shares_path { &name } else { path });

            let stored: Vec<Key> = (sidecar.inventory.lock().keys_starting_with(path))
                .filter(|key| sidecar.facts.is_secret(key))
                .cloned()
                .collect();
            if !stored.is_empty() {
                sidecar.submit(Task::Discard(stored));
            }
            for (key, locator) in sidecar.facts.take_stored_secrets(path) {
                sidecar.submit(Task::Refuse(key, locator));
            }
            if count < FORBIDDEN_PER_READ {
                let locator = self.route.locator_of(&self.plain_name(host, uri), None);
                // If this fails, a stored copy is still evicted as soon as the log shows it.
                _ = sidecar.edge.forbid_storing(&locator.edge_key);
            }
        }
    }
}

impl Source for Reader {
    /// Reads every URL from the edge, whichever host it names.
    fn read(&self, url: &Url, range: Option<ByteRange>) -> anyhow::Result<Document> {
        if let Some(range) = range {
            return self.read_range(url, range);
        }
        let fetched = self.fetched.lock().remove_entry(url);
        match fetched {
            Some((url, bytes)) => Ok(Document {
                url,
                bytes,
                file_size: None,
            }),
            None => Ok(self.read_manifest(url)?.0),
        }
    }

    /// The video's first viewer is waiting, so its playlists are fetched side by side. One that fails
    /// is tried again by `read`, which reports the error.
    fn prepare(&self, urls: &[Url]) {
        let is_new = |url: &&Url| self.readings.lock().iter().all(|(_, read, _)| read != *url);
        let urls: HashSet<&Url> = urls.iter().filter(is_new).take(PARALLEL_READS).collect();
        thread::scope(|scope| {
            for url in urls {
                scope.spawn(|| {
                    if let Ok((document, _)) = self.read_manifest(url) {
                        self.fetched.lock().insert(document.url, document.bytes);
                    }
                });
            }
        });
    }

    /// A HEAD for each segment would crowd a thin link. Fills correct the estimates.
    fn sizes(&self, urls: &[&Url]) -> Vec<Option<Bytes>> {
        vec![None; urls.len()]
    }
}

fn host_and_uri(url: &Url) -> (&str, &str) {
    (
        &url[Position::BeforeHost..Position::AfterPort],
        &url[Position::BeforePath..Position::AfterQuery],
    )
}
