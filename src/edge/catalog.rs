//! Registering the videos whose manifests viewers fetch.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::ensure;
use hashlink::LruCache;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tonic::Code;
use url::{Position, Url};

use super::Sidecar;
use crate::{
    client::Error,
    manifest::{Document, Importer, Source},
    model::{ByteRange, Bytes, Key, Size, VideoSpec},
    wire::pb,
};

const REMEMBERED_MANIFESTS: usize = 100_000;
/// Viewers can spell one manifest's URL in endless ways, and each would be a video of its own.
const MAX_SPELLINGS: u64 = 16;
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// A manifest that seems not to have changed is read again after this long, in case it has.
const RECHECK_AFTER: Duration = Duration::from_hours(1);

/// A viewer fetched a manifest.
pub struct Sighting {
    pub key: Key,
    /// As the viewer had it, with any signature.
    pub uri: String,
    pub validator: String,
}

struct Seen {
    /// `None` for a playlist that was read for its master, until a viewer fetches it.
    validator: Option<String>,
    /// The manifest of the whole video: itself, or a playlist's master.
    root: Url,
    read_at: Instant,
    /// A live playlist changes all the time, and a broken one stays broken.
    min_pause: Duration,
}

/// One manifest at a time, so a master is done before its playlists come up.
pub async fn register(sidecar: &Arc<Sidecar>, mut sightings: mpsc::Receiver<Sighting>) {
    let mut seen: LruCache<String, Seen> = LruCache::new(REMEMBERED_MANIFESTS);
    let mut spellings: LruCache<String, u64> = LruCache::new(REMEMBERED_MANIFESTS);
    let mut epoch = None;
    while let Some(Sighting {
        key,
        uri,
        validator,
    }) = sightings.recv().await
    {
        let host = key.path().split('/').next().unwrap_or_default();
        let Ok(url) = Url::parse(&format!("http://{host}{uri}")) else {
            continue;
        };
        // A service that has lost state may have lost the catalogue.
        if std::mem::replace(&mut epoch, sidecar.client.epoch()) != epoch {
            seen.clear();
            spellings.clear();
        }
        let root = match seen.get_mut(key.path()) {
            Some(known) => {
                let has_changed =
                    *known.validator.get_or_insert_with(|| validator.clone()) != validator;

                let pause = if has_changed {
                    known.min_pause
                } else {
                    RECHECK_AFTER
                };
                if known.read_at.elapsed() < pause {
                    continue;
                }
                if sidecar
                    .site
                    .key_path(&known.root)
                    .is_ok_and(|root| root == key.path())
                {
                    url
                } else {
                    known.root.clone()
                }
            }
            None => {
                let name = sidecar.site.video_id(&url).unwrap_or_default();
                let count = spellings.remove(&name).unwrap_or(0) + 1;
                spellings.insert(name, count);
                if count > MAX_SPELLINGS {
                    continue;
                }
                url
            }
        };

        let result = import(sidecar, root.clone()).await;
        sidecar.metrics.manifests.count(&result);
        let entry = |validator, min_pause| Seen {
            validator,
            root: root.clone(),
            read_at: Instant::now(),
            min_pause,
        };
        match result {
            Ok((documents, is_live)) => {
                let min_pause = Duration::from_secs(if is_live { 60 } else { 1 });
                for document in documents {
                    seen.insert(document, entry(None, min_pause));
                }
                seen.insert(key.path, entry(Some(validator), min_pause));
            }
            Err(error) => {
                tracing::warn!(
                    manifest = key.path(),
                    error = without_queries(&format!("{error:#}")),
                    "cannot register a video"
                );
                let is_passing = error.downcast_ref().is_some_and(Error::is_transient);
                seen.insert(
                    key.path,
                    entry(
                        Some(FAILED.into()),
                        Duration::from_secs(if is_passing { 1 } else { 60 }),
                    ),
                );
            }
        }
    }
}

/// A URL in an error may have a signature that is still good.
fn without_queries(message: &str) -> String {
    let words = message
        .split(' ')
        .map(|word| word.split('?').next().unwrap_or_default());
    words.collect::<Vec<_>>().join(" ")
}

/// Equals no real validator, so a failed manifest is tried again.
const FAILED: &str = "\n";

/// Returns the keys of the documents that were read, and whether the video is live.
async fn import(sidecar: &Arc<Sidecar>, url: Url) -> anyhow::Result<(Vec<String>, bool)> {
    let source = ThroughEdge {
        sidecar: Arc::clone(sidecar),
        read: Mutex::default(),
    };
    let (video, documents) = tokio::task::spawn_blocking(move || {
        let importer = Importer {
            source: &source,
            site: &source.sidecar.site,
            default_rate_bps: None,
        };
        importer
            .import(&url, Some(&source.sidecar.site.key_path(&url)?))
            .map(|video| (video, source.read.lock().clone()))
    })
    .await??;

    let (is_live, mut catalog) = (video.live, sidecar.client.connection().catalog());
    let known = match catalog
        .get_video(pb::GetVideoRequest {
            video: video.id.clone(),
        })
        .await
    {
        Ok(reply) => reply
            .into_inner()
            .video
            .map(VideoSpec::try_from)
            .transpose()?,
        Err(status) if status.code() == Code::NotFound => None,
        Err(status) => return Err(Error::from(status).into()),
    };
    if known.map(outline) != Some(outline(video.clone())) {
        tracing::info!(video = video.id, "registering a video");
        catalog
            .put_video(pb::PutVideoRequest {
                video: Some(video.into()),
            })
            .await
            .map_err(Error::from)?;
    }
    Ok((documents, is_live))
}

/// What a manifest says of a video. An import that knew its sizes must not be replaced for that.
fn outline(mut video: VideoSpec) -> VideoSpec {
    video.version.clear();
    for rendition in &mut video.renditions {
        rendition
            .gops
            .iter_mut()
            .for_each(|gop| gop.size = Size::Estimated(1));
        rendition
            .inits
            .iter_mut()
            .for_each(|init| init.size = Size::Estimated(1));
    }
    video
}

/// Reads every URL from the edge, whichever host it names.
struct ThroughEdge {
    sidecar: Arc<Sidecar>,
    read: Mutex<Vec<String>>,
}

impl Source for ThroughEdge {
    fn read(&self, url: &Url, range: Option<ByteRange>) -> anyhow::Result<Document> {
        let path = format!(
            "{}{}",
            url.host_str().unwrap_or_default(),
            &url[Position::BeforePath..Position::AfterQuery]
        );
        let response = self
            .sidecar
            .door
            .get(&Key { path, range }, 0, READ_TIMEOUT)?;
        ensure!(
            range.is_none() || response.status() == 206,
            "the origin does not serve byte ranges"
        );
        self.read.lock().push(self.sidecar.site.key_path(url)?);
        Document::read(url.clone(), response.into_body().into_reader())
    }

    /// A HEAD for each segment would crowd a thin link. Fills correct the estimates.
    fn sizes(&self, urls: &[&Url]) -> Vec<Option<Bytes>> {
        vec![None; urls.len()]
    }
}
