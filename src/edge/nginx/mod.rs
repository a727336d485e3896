//! Stock nginx: its configs, its log over syslog, and its cache folder.

mod config;
pub(super) mod files;
mod keys;
pub(super) mod line;
mod log;
mod syslog;
mod tombstone;

use std::{
    net::SocketAddr,
    path::Path,
    sync::{Arc, OnceLock},
    time::SystemTime,
};

use anyhow::{anyhow, bail, ensure};
pub use config::{CompleteSite, Printer};
use http::Method;
use parking_lot::Mutex;

use self::{files::CacheFolder, log::Log};
use super::{
    Sidecar,
    adapter::{Candidates, Edge, Eviction, Greeting, Setup},
    edge_client::{ControlClient, Fetch, Reply},
    key,
    media::Kind,
    stored_copy::{Locator, StoredCopy, header},
};

pub struct Nginx {
    control: Arc<ControlClient>,
    /// `None` until nginx has said which config it runs, and so which folder is in use.
    setup: Mutex<Option<Setup>>,
    /// The complete site's two caches.
    media: CacheFolder,
    manifests: CacheFolder,
    /// The operator's own cache.
    guest: CacheFolder,
    outdated: CacheFolder,
    log: OnceLock<Arc<Log>>,
}

impl Nginx {
    pub fn new(control: SocketAddr, cache_dir: &Path) -> Self {
        Self {
            control: ControlClient::new(control),
            setup: Mutex::default(),
            media: CacheFolder::new(cache_dir.join("media"), Some(&[1, 2])),
            manifests: CacheFolder::new(cache_dir.join("manifests"), Some(&[])),
            guest: CacheFolder::new(cache_dir.into(), None),
            outdated: CacheFolder::new(cache_dir.join("objects"), Some(&[1, 2])),
            log: OnceLock::new(),
        }
    }

    fn folder(&self) -> anyhow::Result<&CacheFolder> {
        let known = *self.setup.lock();
        Ok(
            match known.map_or_else(|| self.greet().map(|it| it.setup), Ok)? {
                Setup::CompleteSite => &self.media,
                Setup::Guest => &self.guest,
                Setup::Outdated => &self.outdated,
            },
        )
    }

    /// Shows whether the zone that evictions go to is the one in this folder.
    fn try_eviction(&self, folder: &CacheFolder) -> anyhow::Result<()> {
        let outcomes = tombstone::store_and_delete(&self.control, folder, &["cuepoint-check"]);
        outcomes.into_iter().collect()
    }
}

impl Edge for Nginx {
    fn follow_log(self: Arc<Self>, sidecar: &Arc<Sidecar>) -> anyhow::Result<()> {
        _ = self.log.set(Log::follow(&self, sidecar)?);
        Ok(())
    }

    fn catch_up(&self, sidecar: &Arc<Sidecar>) {
        if let Some(log) = self.log.get() {
            log.catch_up(self, sidecar);
        }
    }

    fn greet(&self) -> anyhow::Result<Greeting> {
        let reply = (self.control).order(&Fetch::order(Method::GET, "/.cuepoint/tombstone"))?;
        ensure!(
            reply.headers().contains_key("x-cuepoint-evicted"),
            "nginx's private listener answered {}: an access rule in the http block locks the \
             sidecar out, or --edge is another server's address",
            reply.status()
        );
        let greeting = Greeting::from_reply(reply.headers()).unwrap_or(Greeting::OUTDATED);
        *self.setup.lock() = Some(greeting.setup);
        Ok(greeting)
    }

    fn fetch(&self, fetch: &Fetch) -> anyhow::Result<Reply> {
        self.control.send(fetch)
    }

    fn find(&self, locator: &Locator) -> anyhow::Result<Option<StoredCopy>> {
        let file = self.folder()?.find(locator)?;
        Ok(file.filter(|file| file.is_success).map(|file| file.copy))
    }

    fn evict(&self, evictions: &[Eviction]) -> Vec<anyhow::Result<()>> {
        match self.folder() {
            Ok(folder) => tombstone::evict(&self.control, folder, evictions),
            Err(error) => Vec::from_iter(evictions.iter().map(|_| Err(anyhow!("{error:#}")))),
        }
    }

    fn can_list(&self) -> bool {
        true
    }

    /// The operator's own cache may hold pages too. Those are none of Cuepoint's business.
    fn list(&self, sidecar: &Sidecar, _: Candidates) -> anyhow::Result<Vec<StoredCopy>> {
        let (folder, mut copies) = (self.folder()?, Vec::new());
        let is_shared = sidecar.setup() == Some(Setup::Guest);
        folder.walk(None, &mut |path| {
            if let Some(file) = files::read(path)?.filter(|file| file.is_success) {
                let edge_key = &file.copy.locator.edge_key;
                let url = key::split_range(edge_key).map_or("", |(url, _)| url);
                let content_type = header(&file.headers, "content-type");
                if !is_shared || sidecar.settings.media.kind(url, content_type) == Kind::Media {
                    copies.push(file.copy);
                }
            }
            Ok(true)
        })?;
        Ok(copies)
    }

    /// An nginx site of the operator's own cannot be told to pass a URL, so its copy is only evicted.
    fn forbid_storing(&self, edge_key: &str) -> anyhow::Result<()> {
        let eviction = Eviction {
            edge_key: edge_key.into(),
            slots: Vec::new(),
        };
        self.evict(&[eviction]).into_iter().collect()
    }

    /// nginx's cache lock covers only a missing entry. So an expired manifest that may not be
    /// served is deleted, or all its viewers would fetch it at once.
    fn expire_manifest(&self, locator: &Locator, is_on_demand: bool) -> bool {
        let now = SystemTime::now();
        let Ok(Some(file)) = self.manifests.find(locator) else {
            return false;
        };
        let may_serve = is_on_demand && file.copy.may_serve_on_error(now);
        if !may_serve && !file.copy.is_fresh(now) {
            _ = self.manifests.delete(file.copy.slot);
        }
        may_serve
    }

    fn obstacles(&self) -> Vec<String> {
        let try_folder = || {
            let folder = self.folder()?;
            folder.walk(None, &mut |path| files::read(path).map(|_| false))?;
            if tempfile::tempfile_in(&folder.root).is_err() {
                bail!(
                    "cannot delete files in {}; run as nginx's user",
                    folder.root.display()
                );
            }
            self.try_eviction(folder)
        };
        let failure = try_folder().err();
        Vec::from_iter(failure.map(|error| format!("the sidecar {error:#}")))
    }
}
