//! Follows the manifests that viewers fetch: registers their videos, and evicts an old encoding.

mod files;
mod known_urls;
mod reader;
mod register;
pub mod scan;
mod spellings;

use std::{
    collections::BTreeSet,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

pub use files::{FileCatalog, SliceSighting};
use hashlink::LruCache;
pub use known_urls::Facts;
use tokio::sync::mpsc;
use url::Url;

use self::{
    known_urls::Role,
    reader::{Reader, Reading},
    spellings::Spellings,
};
use super::{Sidecar, adapter::Setup, route::Route, worker::Task};
use crate::{
    client::{Error, Event},
    model::{Key, RenditionSpec, VideoSpec},
    wire::pb::evict_request::Target,
};

const REMEMBERED_MANIFESTS: usize = 100_000;
const MAX_LIVE_SHAPES: usize = 256;
const MIN_READ_PAUSE: Duration = Duration::from_millis(500);
/// The least time between two imports of a live or unreadable manifest. Without it, each viewer's
/// request would cause one.
const IMPORT_PAUSE: Duration = Duration::from_mins(1);
/// A manifest that seems not to have changed is read again after this long, in case it has.
const RECHECK_AFTER: Duration = Duration::from_hours(1);
/// A manifest that changes more often than this in an hour is generated anew for each request, or
/// comes from origins that disagree. Evicting for each change would leave nothing cached.
const MAX_CHANGES_PER_HOUR: u32 = 8;
/// A viewer who fetched a manifest longer ago than this has started by itself.
const OPENING_LIFETIME: Duration = Duration::from_secs(5);

/// A viewer fetched a manifest.
pub struct Sighting {
    /// The manifest's id.
    pub name: String,
    /// The viewer's session and the time, if the opening is yet to be reported because its video was
    /// not registered.
    pub unreported: Option<(String, Instant)>,
    /// As the viewer had it, with any signature.
    pub uri: String,
    pub route: Arc<Route>,
    /// As the edge logged it. If it is unchanged, the manifest need not be read.
    pub validator: String,
    /// Whether it came from the origin, and not from the cache.
    pub was_fetched: bool,
}

struct Manifest {
    /// The id of its video: its own, or its master playlist's.
    video: String,
    /// `None` for a playlist that was read for its master, until a viewer fetches it.
    logged_validator: Option<String>,
    /// `None` if it could not be read.
    reading: Option<Reading>,
    read_at: Instant,
}

/// A video, and how to read it again.
struct Video {
    url: Url,
    route: Arc<Route>,
    import_at: Instant,
    is_registered: bool,
    live_shapes: BTreeSet<String>,
    /// How many new encodings were seen since the given time.
    changes: (u32, Instant),
}

pub struct Catalog {
    sidecar: Arc<Sidecar>,
    manifests: LruCache<String, Manifest>,
    videos: LruCache<String, Video>,
    spellings: Spellings,
    epoch: Option<u64>,
}

impl Catalog {
    pub fn new(sidecar: Arc<Sidecar>) -> Self {
        Self {
            sidecar,
            manifests: LruCache::new(REMEMBERED_MANIFESTS),
            videos: LruCache::new(REMEMBERED_MANIFESTS),
            spellings: Spellings::default(),
            epoch: None,
        }
    }

    /// Takes one manifest at a time, so a master is done before its playlists come up.
    pub async fn run(mut self, mut sightings: mpsc::Receiver<Sighting>) -> Infallible {
        while let Some(sighting) = sightings.recv().await {
            // A service that has lost its state may have lost the catalogue.
            let epoch = self.sidecar.client.epoch();
            if std::mem::replace(&mut self.epoch, epoch) != epoch {
                for (_, video) in &mut self.videos {
                    video.import_at = Instant::now();
                }
            }
            if self.is_worth_reading(&sighting)
                && let Err(error) = self.follow(&sighting).await
            {
                let error = self.sidecar.describe(&error);
                tracing::warn!(manifest = sighting.name, error, "cannot register a video");
            }
            if let Some((session, at)) = &sighting.unreported
                && at.elapsed() < OPENING_LIFETIME
            {
                self.sidecar.report_opening(&sighting.name, session);
            }
        }
        std::future::pending().await
    }

    fn is_worth_reading(&mut self, sighting: &Sighting) -> bool {
        let Some(manifest) = self.manifests.get_mut(&sighting.name) else {
            return true;
        };
        let logged = (manifest.logged_validator).get_or_insert_with(|| sighting.validator.clone());
        let Some(reading) = &manifest.reading else {
            return manifest.read_at.elapsed() >= IMPORT_PAUSE;
        };
        // A live playlist can change and keep its length, and often has no validator.
        let may_differ =
            *logged != sighting.validator || reading.scan.is_live && sighting.was_fetched;
        let is_import_due = (self.videos.get(&manifest.video))
            .is_some_and(|video| video.is_import_due(&manifest.video, sighting));
        manifest.read_at.elapsed() >= MIN_READ_PAUSE && (may_differ || is_import_due)
    }

    async fn follow(&mut self, sighting: &Sighting) -> anyhow::Result<()> {
        let url = Url::parse(&format!("http://{}{}", sighting.route.host, sighting.uri))?;
        let reader = Reader::new(&self.sidecar, &sighting.route);
        let reading = reader.read_one(url.clone()).await;

        let earlier = self.manifests.remove(&sighting.name);
        let (id, before) = match earlier {
            Some(earlier) if self.videos.contains_key(&earlier.video) => {
                (earlier.video, earlier.reading)
            }
            _ => (sighting.name.clone(), None),
        };
        let manifest = Manifest {
            video: id.clone(),
            logged_validator: Some(sighting.validator.clone()),
            reading: reading.as_ref().ok().or(before.as_ref()).cloned(),
            read_at: Instant::now(),
        };
        self.manifests.insert(sighting.name.clone(), manifest);
        if reading.is_err() {
            self.sidecar.metrics.manifests.count(&reading);
        }
        let reading = reading?;

        let Some(mut video) = self.take_video(&id, &url, sighting) else {
            return Ok(());
        };
        let is_replaced = before
            .as_ref()
            .is_some_and(|before| reading.replaces(before))
            && video.count_change(&id);
        let has_ended = before.is_some_and(|before| before.scan.is_live && !reading.scan.is_live);
        if is_replaced {
            self.evict_old_encoding(&id, &video);
        }
        let mut result = Ok(());
        if is_replaced || has_ended || video.is_import_due(&id, sighting) {
            let reader = if id == sighting.name {
                (video.url, video.route) = (url, Arc::clone(&sighting.route));
                reader
            } else {
                Reader::new(&self.sidecar, &video.route)
            };
            result = self.import(&id, &mut video, &reader, is_replaced).await;
            self.sidecar.metrics.manifests.count(&result);
            if let Err(error) = &result {
                let is_passing = error.downcast_ref().is_some_and(Error::is_transient);
                video.import_at = Instant::now()
                    + if is_passing {
                        MIN_READ_PAUSE
                    } else {
                        IMPORT_PAUSE
                    };
            }
        }
        self.videos.insert(id, video);
        result
    }

    /// Takes a video out of the table, or begins one. `None` if its URL has too many spellings.
    fn take_video(&mut self, id: &str, url: &Url, sighting: &Sighting) -> Option<Video> {
        if let Some(video) = self.videos.remove(id) {
            return Some(video);
        }
        self.spellings.admit(id).then(|| Video {
            url: url.clone(),
            route: Arc::clone(&sighting.route),
            import_at: Instant::now(),
            is_registered: false,
            live_shapes: BTreeSet::new(),
            changes: (0, Instant::now()),
        })
    }

    async fn import(
        &mut self,
        id: &str,
        video: &mut Video,
        reader: &Arc<Reader>,
        is_replaced: bool,
    ) -> anyhow::Result<()> {
        let mut spec = reader.import(video.url.clone(), id.into()).await?;
        let readings = reader.readings();
        if !spec.live {
            spec.version = register::version(&readings);
        }
        self.sidecar.facts.set_on_demand(id, !spec.live);
        for (name, reading) in readings {
            self.sidecar.facts.set_on_demand(&name, !spec.live);
            let earlier = self.manifests.remove(&name);
            let manifest = Manifest {
                video: id.into(),
                logged_validator: earlier.and_then(|earlier| earlier.logged_validator),
                reading: Some(reading),
                read_at: Instant::now(),
            };
            self.manifests.insert(name, manifest);
        }
        self.mark_live_segments(video, &spec);
        self.mark_layouts(&spec);
        video.import_at = Instant::now()
            + if spec.live {
                IMPORT_PAUSE
            } else {
                RECHECK_AFTER
            };

        // Two edges whose origins disagree on a validator must not keep overruling each other.
        let compares_version = (is_replaced || !video.is_registered) && !self.sidecar.is_shadow();
        let mut gops = spec.renditions.iter().filter_map(|one| one.gops.first());
        let is_storable =
            self.sidecar.setup() != Some(Setup::Guest) || gops.all(|gop| gop.key.range.is_none());
        let has_known_start = !spec.live && is_storable;
        register::register(&self.sidecar, spec, compares_version).await?;
        video.is_registered = true;
        for (name, rendition) in reader.renditions_by_manifest(&video.url) {
            let role = Role {
                video: id.into(),
                rendition,
                has_known_start,
            };
            self.sidecar.facts.set_role(&name, role);
        }
        Ok(())
    }

    /// The edge must store a video's objects under the keys that the catalogue has for them.
    fn mark_layouts(&self, spec: &VideoSpec) {
        let sidecar = &self.sidecar;
        for key in spec.renditions.iter().flat_map(RenditionSpec::keys) {
            if key.range.is_some() {
                sidecar.facts.learn_in_manifest(key);
                sidecar.slices.learn_read_by_range(key);
            } else {
                sidecar.slices.learn_stream_folder(key);
            }
        }
    }

    /// Gives a live stream's segments their short lifetime, or ends that when the stream has ended.
    fn mark_live_segments(&self, video: &mut Video, spec: &VideoSpec) {
        let sidecar = &self.sidecar;
        for shape in std::mem::take(&mut video.live_shapes) {
            sidecar.facts.set_live(&shape, false);
        }
        for rendition in spec.renditions.iter().filter(|_| spec.live) {
            for key in rendition.keys() {
                if video.live_shapes.len() < MAX_LIVE_SHAPES {
                    video.live_shapes.insert(known_urls::shape(key));
                }
            }
        }
        for shape in &video.live_shapes {
            sidecar.facts.set_live(shape, true);
        }
        let now = SystemTime::now();
        for key in self.held_live_segments(video) {
            let mut inventory = sidecar.inventory.lock();
            inventory.limit_lifetime(&key, now + sidecar.settings.live_lifetime, now);
        }
    }

    /// Finds a live stream's held segments by their names, since the catalogue has only those that
    /// the playlist listed at the last import.
    fn held_live_segments(&self, video: &Video) -> Vec<Key> {
        let inventory = self.sidecar.inventory.lock();
        let with_shape = video.live_shapes.iter().flat_map(|shape| {
            let folder = shape.trim_end_matches(|c| c != '/');
            let in_folder = inventory.keys_starting_with(folder);
            in_folder.filter(move |key| known_urls::shape(key) == *shape)
        });
        with_shape.cloned().collect()
    }

    fn evict_old_encoding(&self, id: &str, video: &Video) {
        if self.sidecar.is_shadow() {
            return;
        }
        tracing::info!(
            video = id,
            "a manifest has changed, so its video is evicted"
        );
        self.sidecar
            .submit(Task::Discard(self.held_live_segments(video)));
        if video.is_registered && video.live_shapes.is_empty() {
            self.sidecar.order_out(Target::Video(id.into()));
        }
    }
}

impl Sidecar {
    /// Tells the service that a viewer has fetched a manifest. Returns false if the manifest's video
    /// is not registered yet.
    pub(super) fn report_opening(&self, manifest: &str, session: &str) -> bool {
        let Some(role) = self.facts.role(manifest) else {
            return false;
        };
        if role.has_known_start {
            (self.reporter).note(Event::opened(role.video, role.rendition, session));
        }
        true
    }
}

impl Video {
    fn is_import_due(&self, id: &str, sighting: &Sighting) -> bool {
        let is_own_manifest = id == sighting.name;
        // The token in the master's stored URL may have expired, so an import usually waits for a
        // viewer to fetch the master. Live viewers never do that again, so there a fetch of a media
        // playlist is enough.
        let has_waited = Instant::now() >= self.import_at
            && (is_own_manifest || !self.live_shapes.is_empty() || !self.is_registered);
        has_waited || is_own_manifest && self.route.dropped != sighting.route.dropped
    }

    /// Counts a new encoding. Returns false if the manifest changes too often for that to be true.
    fn count_change(&mut self, id: &str) -> bool {
        let (count, since) = &mut self.changes;
        if since.elapsed() >= Duration::from_hours(1) {
            (*count, *since) = (0, Instant::now());
        }
        *count = count.saturating_add(1);
        if *count == MAX_CHANGES_PER_HOUR + 1 {
            tracing::warn!(
                video = id,
                "a manifest keeps changing, so for an hour its changes evict nothing"
            );
        }
        *count <= MAX_CHANGES_PER_HOUR
    }
}
