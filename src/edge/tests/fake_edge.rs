//! An edge that is a table in memory, with an origin that is another.

use std::{
    io::Cursor,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use http::{HeaderMap, Response};
use parking_lot::{Mutex, RwLock};

use crate::{
    edge::{
        Edge, Sidecar,
        adapter::{Candidates, Eviction, Greeting, Setup},
        edge_client::{Fetch, Reply},
        log_intake::{self, LogEntry},
        stored_copy::{self, Audience, Caching, Locator, StoredCopy, Validator, tests::headers},
    },
    model::{Map, SliceSize},
};

#[derive(Default)]
pub struct FakeEdge {
    /// The headers and the body for each `host/path`.
    origin: Mutex<Map<String, (HeaderMap, Vec<u8>)>>,
    copies: Mutex<Vec<StoredCopy>>,
    /// The sidecar's own requests.
    pub fetches: Mutex<Vec<Fetch>>,
    /// Lines that have reached the sidecar's socket, and that it has yet to read.
    pub unread_log: Mutex<Vec<LogEntry>>,
    /// A test holds this to keep a listing from ending.
    pub listing_gate: RwLock<()>,
    /// The same for a fetch, and for evictions.
    pub fetch_gate: Arc<tokio::sync::RwLock<()>>,
    pub eviction_gate: tokio::sync::RwLock<()>,
    pub is_listing: AtomicBool,
    pub refuses_evictions: AtomicBool,
    pub keys_have_viewer_port: AtomicBool,
}

impl FakeEdge {
    pub fn publish(&self, url: &str, header_lines: &str, body: impl Into<Vec<u8>>) {
        let file = (headers(header_lines), body.into());
        self.origin.lock().insert(url.into(), file);
    }

    fn at_origin(&self, url: &str) -> Option<(HeaderMap, Vec<u8>)> {
        let path = url.split('?').next().unwrap();
        self.origin.lock().get(path).cloned()
    }

    /// Fetches from the origin and keeps a copy. Returns whether the origin had the file.
    pub fn store(&self, locator: &Locator) -> bool {
        let Some((reply, body)) = self.at_origin(&locator.edge_key) else {
            return false;
        };
        let caching = Caching::of_reply(&reply);
        let copy = StoredCopy {
            locator: locator.clone(),
            slot: self.slot(locator),
            size: body.len() as u64,
            validator: Validator::of_reply(&reply),
            expires: Some(SystemTime::now() + caching.max_age.unwrap_or(Duration::from_hours(1))),
            caching,
            ..StoredCopy::default()
        };
        let mut copies = self.copies.lock();
        copies.retain(|old| old.slot != copy.slot);
        copies.push(copy);
        true
    }

    /// The edge key of each copy, in order.
    pub fn held(&self) -> Vec<String> {
        let copies = self.copies.lock();
        let mut keys: Vec<_> = copies
            .iter()
            .map(|it| it.locator.edge_key.clone())
            .collect();
        keys.sort();
        keys
    }

    fn slot(&self, locator: &Locator) -> u128 {
        let (reply, _) = self.at_origin(&locator.edge_key).unwrap_or_default();
        stored_copy::hash((&locator.edge_key, locator.audience.varied_by(&reply))).into()
    }
}

impl Edge for FakeEdge {
    fn follow_log(self: Arc<Self>, _: &Arc<Sidecar>) -> anyhow::Result<()> {
        Ok(())
    }

    fn catch_up(&self, sidecar: &Arc<Sidecar>) {
        for entry in self.unread_log.lock().drain(..) {
            log_intake::take(sidecar, entry);
        }
    }

    fn greet(&self) -> anyhow::Result<Greeting> {
        Ok(Greeting {
            setup: Setup::CompleteSite,
            digest: Some(super::settings().digest()),
            slice_size: SliceSize::new(1000),
        })
    }

    fn fetch(&self, fetch: &Fetch) -> anyhow::Result<Reply> {
        self.fetches.lock().push(fetch.clone());
        drop(self.fetch_gate.blocking_read());
        let lines: Vec<_> = (fetch.headers.iter())
            .map(|(name, value)| format!("{name}: {value}"))
            .collect();
        let request = headers(&lines.join("\n"));
        let locator = Locator {
            edge_key: format!("{}{}", fetch.host, fetch.uri),
            audience: Audience::of_request(&request),
        };
        if !request.contains_key("x-cuepoint-kind") {
            self.store(&locator);
        }
        let file = self.at_origin(&locator.edge_key);
        let status = if file.is_some() { 200 } else { 404 };
        let (headers, body) = file.unwrap_or_default();
        let mut reply: Reply = Response::builder()
            .status(status)
            .body(Box::new(Cursor::new(body)) as _)?;
        *reply.headers_mut() = headers;
        Ok(reply)
    }

    fn find(&self, locator: &Locator) -> anyhow::Result<Option<StoredCopy>> {
        let slot = self.slot(locator);
        Ok(self
            .copies
            .lock()
            .iter()
            .find(|it| it.slot == slot)
            .cloned())
    }

    fn evict(&self, evictions: &[Eviction]) -> Vec<anyhow::Result<()>> {
        drop(self.eviction_gate.blocking_read());
        let evict = |Eviction { edge_key, .. }: &Eviction| {
            anyhow::ensure!(!self.refuses_evictions.load(Relaxed), "the edge is down");
            (self.copies.lock()).retain(|it| it.locator.edge_key != *edge_key);
            Ok(())
        };
        evictions.iter().map(evict).collect()
    }

    fn can_list(&self) -> bool {
        true
    }

    fn list(&self, _: &Sidecar, _: Candidates) -> anyhow::Result<Vec<StoredCopy>> {
        let listed = self.copies.lock().clone();
        self.is_listing.store(true, Relaxed);
        drop(self.listing_gate.read());
        self.is_listing.store(false, Relaxed);
        Ok(listed)
    }

    fn keys_have_viewer_port(&self) -> bool {
        self.keys_have_viewer_port.load(Relaxed)
    }

    fn expire_manifest(&self, _: &Locator, is_on_demand: bool) -> bool {
        is_on_demand
    }

    fn obstacles(&self) -> Vec<String> {
        Vec::new()
    }
}
