//! What the sidecar needs of an edge. nginx, Varnish and the tests' fake edge provide it.

use std::sync::Arc;

use http::HeaderMap;

use super::{
    Sidecar,
    edge_client::{Fetch, Reply},
    stored_copy::{Locator, StoredCopy, header},
};
use crate::model::SliceSize;

/// All methods but `follow_log` and `catch_up` may block.
pub trait Edge: Send + Sync + 'static {
    /// Begins to feed the edge's log to the sidecar's intake.
    fn follow_log(self: Arc<Self>, sidecar: &Arc<Sidecar>) -> anyhow::Result<()>;

    /// Takes in the log lines that have arrived and are still unread.
    fn catch_up(&self, _sidecar: &Arc<Sidecar>) {}

    /// Asks the edge which of Cuepoint's configs it runs.
    fn greet(&self) -> anyhow::Result<Greeting>;

    /// Sends a request as a viewer would.
    fn fetch(&self, fetch: &Fetch) -> anyhow::Result<Reply>;

    /// Looks for a copy, and fetches nothing.
    fn find(&self, locator: &Locator) -> anyhow::Result<Option<StoredCopy>>;

    /// Removes every copy under each edge key. One that has no copy succeeds.
    fn evict(&self, evictions: &[Eviction]) -> Vec<anyhow::Result<()>>;

    /// Whether the edge can list its own contents. If not, `list` must be given candidates.
    fn can_list(&self) -> bool;

    /// The media that the edge holds. An edge that cannot list looks for each candidate.
    fn list(&self, sidecar: &Sidecar, candidates: Candidates) -> anyhow::Result<Vec<StoredCopy>>;

    /// Whether its keys have the port that the viewer used, which does not belong in a name.
    fn keys_have_viewer_port(&self) -> bool {
        false
    }

    /// Whether a viewer gets the bytes of another request's fetch as they arrive.
    fn streams_fills(&self) -> bool {
        false
    }

    /// Makes an edge that never asks pass this URL from now on.
    fn forbid_storing(&self, _edge_key: &str) -> anyhow::Result<()> {
        Ok(())
    }

    /// Readies the edge to fetch a manifest again. Returns whether its expired copy may be served
    /// meanwhile, which is never so unless `is_on_demand`.
    fn expire_manifest(&self, _locator: &Locator, _is_on_demand: bool) -> bool {
        false
    }

    /// What keeps the sidecar from doing its work, each with its remedy.
    fn obstacles(&self) -> Vec<String>;
}

pub struct Eviction {
    pub edge_key: String,
    /// Those of the copies that the inventory lists.
    pub slots: Vec<u128>,
}

/// Where an edge that cannot list may have copies.
#[derive(Default)]
pub struct Candidates {
    pub in_inventory: Vec<StoredCopy>,
    pub only_in_ledger: Vec<Locator>,
}

/// Which config an edge runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Setup {
    /// The complete nginx site, which asks before it stores.
    CompleteSite,
    /// Included in the operator's own config, which stores first. The sidecar reads its log.
    Guest,
    /// Printed by a release whose configs ignored `Vary`, `Authorization` and signatures.
    Outdated,
}

pub const OUTDATED_WARNING: &str = "the edge's config was printed by an earlier release and is \
    unsafe: it can give one viewer's private replies and decryption keys to another. Print it \
    again with --print-config, and reload the edge";
pub const MISMATCH_WARNING: &str = "the edge's config was printed with other flags than the \
    sidecar runs with. Give both the same --listen, --media, --undecided, \
    --edge-checks-signatures, --drop-param and --keep-param";

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Greeting {
    pub setup: Setup,
    /// See [`Settings::digest`](super::Settings::digest). An outdated config has none.
    pub digest: Option<String>,
    /// `None` if the edge does not cache files in slices.
    pub slice_size: Option<SliceSize>,
}

impl Greeting {
    pub const OUTDATED: Self = Self {
        setup: Setup::Outdated,
        digest: None,
        slice_size: None,
    };

    /// Reads the header that current configs put on their replies to the sidecar.
    pub fn from_reply(headers: &HeaderMap) -> Option<Self> {
        let (setup, digest) = header(headers, "x-cuepoint-config").split_once(' ')?;
        Some(Self {
            setup: Setup::from_word(setup),
            digest: Some(digest.into()),
            slice_size: header(headers, "x-cuepoint-slice-size").parse().ok(),
        })
    }

    /// What is wrong with the config, for a sidecar whose own settings have this digest.
    pub fn warning(&self, own_digest: &str) -> Option<&'static str> {
        match &self.digest {
            None => Some(OUTDATED_WARNING),
            Some(digest) if digest != own_digest => Some(MISMATCH_WARNING),
            Some(_) => None,
        }
    }
}

impl Setup {
    /// Reads the word by which a config names itself. An outdated one sends none.
    pub fn from_word(word: &str) -> Self {
        match word {
            "site" => Self::CompleteSite,
            "guest" => Self::Guest,
            _ => Self::Outdated,
        }
    }
}
