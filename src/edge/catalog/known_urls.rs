//! What manifests and replies have taught the sidecar about URLs, for use on each request.

use hashlink::LruCache;
use parking_lot::Mutex;

use crate::{
    edge::{
        key,
        media::Kind,
        query::{self, ParameterNames},
        stored_copy::{Locator, hash},
    },
    model::Key,
};

const REMEMBERED: usize = 100_000;
const REMEMBERED_SUSPECTS: usize = 1024;

/// Each table is keyed by the digest of a name.
struct Table<T>(Mutex<LruCache<u64, T>>);

impl<T: Clone> Table<T> {
    fn new() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED)))
    }

    fn get(&self, name: &str) -> Option<T> {
        self.0.lock().get(&hash(name)).cloned()
    }

    fn set(&self, name: &str, value: Option<T>) {
        let mut table = self.0.lock();
        match value {
            Some(value) => table.insert(hash(name), value),
            None => table.remove(&hash(name)),
        };
    }
}

pub struct Facts {
    per_viewer: ParameterNames,
    /// Decryption keys and licences.
    secrets: Table<()>,
    /// Small replies that the operator's own rules stored lately. A player can fetch its key
    /// before the sidecar has read the manifest that names it.
    suspects: Mutex<LruCache<Key, Locator>>,
    kinds: Table<Kind>,
    /// The manifests of videos that are not live.
    on_demand: Table<()>,
    /// See [`shape`].
    live_shapes: Table<()>,
    /// The files of which a manifest lists byte ranges, without their queries.
    ranged_files: Table<()>,
    /// The id of the manifest or the file that a viewer's URL led to.
    aliases: Table<String>,
    roles: Table<Role>,
}

/// What a manifest or an indexed file is to the catalogue.
#[derive(Debug, Clone)]
pub struct Role {
    pub video: String,
    /// Empty for the video's own manifest.
    pub rendition: String,
    /// Whether the edge could prefetch the video's beginning.
    pub has_known_start: bool,
}

impl Facts {
    pub fn new(per_viewer: ParameterNames) -> Self {
        Self {
            per_viewer,
            secrets: Table::new(),
            suspects: Mutex::new(LruCache::new(REMEMBERED_SUSPECTS)),
            kinds: Table::new(),
            on_demand: Table::new(),
            live_shapes: Table::new(),
            ranged_files: Table::new(),
            aliases: Table::new(),
            roles: Table::new(),
        }
    }

    /// A name without the parameters that differ between viewers. For a manifest, this is its id.
    pub fn unsigned(&self, name: &str) -> String {
        self.per_viewer.strip(name)
    }

    /// Records the URL of a key or a licence. If `name` has no query, it matches any query.
    pub fn learn_secret(&self, name: &str) {
        self.secrets.set(&self.unsigned(name), Some(()));
    }

    pub fn is_secret(&self, key: &Key) -> bool {
        let names = [query::split(key.path()).0, &self.unsigned(key.path())];
        names.iter().any(|name| self.secrets.get(name).is_some())
    }

    pub fn suspect(&self, key: Key, locator: Locator) {
        self.suspects.lock().insert(key, locator);
    }

    /// Takes the suspects under this path that have turned out to be secrets.
    pub fn take_stored_secrets(&self, path: &str) -> Vec<(Key, Locator)> {
        let mut suspects = self.suspects.lock();
        let keys = suspects.iter().map(|(key, _)| key);
        let secrets = keys.filter(|key| key.path().starts_with(path) && self.is_secret(key));
        let secrets: Vec<Key> = secrets.cloned().collect();
        let taken = secrets.iter().filter_map(|key| suspects.remove_entry(key));
        taken.collect()
    }

    pub fn learn_kind(&self, key: &Key, kind: Kind) {
        self.kinds.set(&self.unsigned(key.path()), Some(kind));
    }

    /// Whether the latest reply for this URL was media, a manifest or neither.
    pub fn kind(&self, key: &Key) -> Option<Kind> {
        self.kinds.get(&self.unsigned(key.path()))
    }

    pub fn set_on_demand(&self, manifest: &str, is_on_demand: bool) {
        self.on_demand.set(manifest, is_on_demand.then_some(()));
    }

    pub fn is_on_demand(&self, manifest: &Key) -> bool {
        let name = self.unsigned(manifest.path());
        self.on_demand.get(&name).is_some()
    }

    pub fn set_role(&self, manifest: &str, role: Role) {
        self.roles.set(manifest, Some(role));
    }

    /// `None` until the manifest's video is registered.
    pub fn role(&self, manifest: &str) -> Option<Role> {
        self.roles.get(manifest)
    }

    pub fn set_live(&self, shape: &str, is_live: bool) {
        self.live_shapes.set(shape, is_live.then_some(()));
    }

    pub fn is_live(&self, segment: &Key) -> bool {
        self.live_shapes.get(&shape(segment)).is_some()
    }

    pub fn learn_in_manifest(&self, part: &Key) {
        self.ranged_files.set(query::split(part.path()).0, Some(()));
    }

    /// Whether a manifest lists ranges of this file, so that its own index is not needed.
    pub fn is_in_manifest(&self, part: &Key) -> bool {
        self.ranged_files.get(query::split(part.path()).0).is_some()
    }

    pub fn learn_alias(&self, host: &str, uri: &str, id: &str) {
        self.aliases.set(&self.alias(host, uri), Some(id.into()));
    }

    pub fn id_behind(&self, host: &str, uri: &str) -> Option<String> {
        self.aliases.get(&self.alias(host, uri))
    }

    fn alias(&self, host: &str, uri: &str) -> String {
        let host = key::without_port(host).to_ascii_lowercase();
        self.unsigned(&format!("{host}{uri}"))
    }
}

/// A segment's path without the digits of its file name. A live stream's future segments have the
/// same shape as those that its playlist lists now.
pub fn shape(segment: &Key) -> String {
    let (path, _) = query::split(segment.path());
    let (folder, file) = path.rsplit_once('/').unwrap_or(("", path));
    format!(
        "{folder}/{}",
        file.replace(|c: char| c.is_ascii_digit(), "")
    )
}
