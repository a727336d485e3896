//! Reads the index of each MP4 or WebM file that viewers fetch in slices, and registers its video.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use hashlink::LruCache;
use tokio::sync::mpsc;
use url::Url;

use super::{known_urls::Role, reader::Reader, register, spellings::Spellings};
use crate::{
    edge::{Sidecar, route::Route, stored_copy::Validator},
    model::Key,
};

const REMEMBERED_FILES: usize = 100_000;
/// After a failure. Each further one makes the pause four times as long.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const RECHECK_AFTER: Duration = Duration::from_hours(1);

/// A viewer fetched a slice.
pub struct SliceSighting {
    pub key: Key,
    /// As the viewer had it, with any signature.
    pub uri: String,
    pub route: Arc<Route>,
    pub validator: Validator,
}

/// What an index was read for. If any of it changes, the index is read again.
#[derive(Clone, Copy, PartialEq)]
struct Circumstances {
    validator: Validator,
    slice_bytes: Option<u64>,
    /// A service that has lost its state may have lost the catalogue.
    epoch: Option<u64>,
}

struct Attempt {
    circumstances: Circumstances,
    at: Instant,
    pause: Duration,
}

pub struct FileCatalog {
    sidecar: Arc<Sidecar>,
    attempts: LruCache<String, Attempt>,
    spellings: Spellings,
}

impl FileCatalog {
    pub fn new(sidecar: Arc<Sidecar>) -> Self {
        Self {
            sidecar,
            attempts: LruCache::new(REMEMBERED_FILES),
            spellings: Spellings::default(),
        }
    }

    pub async fn run(mut self, mut sightings: mpsc::Receiver<SliceSighting>) -> Infallible {
        while let Some(sighting) = sightings.recv().await {
            self.follow(&sighting).await;
        }
        std::future::pending().await
    }

    async fn follow(&mut self, sighting: &SliceSighting) {
        let id = self.sidecar.facts.unsigned(sighting.key.path());
        let circumstances = Circumstances {
            validator: sighting.validator,
            slice_bytes: sighting.key.range.map(|slice| slice.length),
            epoch: self.sidecar.client.epoch(),
        };
        let last_pause = match self.attempts.get(&id) {
            Some(last) if last.circumstances != circumstances => None,
            Some(last) if last.at.elapsed() < last.pause => return,
            Some(last) => Some(last.pause),
            None if self.spellings.admit(&id) => None,
            None => return,
        };
        let pause = match self.import(&id, sighting).await {
            Ok(()) => RECHECK_AFTER,
            Err(error) => {
                if last_pause.is_none() {
                    let cause = self.sidecar.describe(&error);
                    tracing::info!(file = id, cause, "a file is cached without its index");
                }
                last_pause.map_or(FIRST_PAUSE, |pause| RECHECK_AFTER.min(4 * pause))
            }
        };
        let attempt = Attempt {
            circumstances,
            at: Instant::now(),
            pause,
        };
        self.attempts.insert(id, attempt);
    }

    async fn import(&self, id: &str, sighting: &SliceSighting) -> anyhow::Result<()> {
        let sidecar = &self.sidecar;
        let url = Url::parse(&format!("http://{}{}", sighting.route.host, sighting.uri))?;
        let reader = Reader::new(sidecar, &sighting.route);
        let video = reader
            .import_file(url, id.into(), sighting.validator)
            .await?;
        register::register(sidecar, video, false).await?;
        sidecar.slices.learn_read_by_range(&sighting.key);
        let role = Role {
            video: id.into(),
            rendition: String::new(),
            has_known_start: false,
        };
        sidecar.facts.set_role(id, role);
        Ok(())
    }
}
