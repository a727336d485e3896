//! Stock Varnish: its VCL, its shared-memory log, and orders through its private listener.

mod config;
mod log;
pub(super) mod transaction;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, SystemTime},
};

use anyhow::{Context, bail, ensure};
pub use config::vcl;
use http::{Method, Response, StatusCode};
use parking_lot::Mutex;

use self::log::Log;
use super::{
    Sidecar,
    adapter::{Candidates, Edge, Eviction, Greeting, Setup},
    edge_client::{ControlClient, Fetch, Reply},
    key, log_intake,
    media::Kind,
    order_pool::Spread,
    stored_copy::{Locator, StoredCopy, header},
};
use crate::model::Map;

const LOCKED_OUT: &str = "the sidecar is locked out: your vcl_recv refuses its orders. So it evicts \
    by bans, which free memory late, and cannot check what Varnish holds. Include cuepoint.vcl \
    before your own subroutines";

pub struct Varnish {
    control: Arc<ControlClient>,
    log: Arc<Log>,
    /// `None` until Varnish has said which VCL it runs.
    setup: Mutex<Option<Setup>>,
    /// The operator's `vcl_recv` runs first, and does not let an order reach the cache.
    is_locked_out: AtomicBool,
}

impl Varnish {
    /// `instance` is varnishd's `-n`.
    pub fn new(control: SocketAddr, instance: Option<String>) -> Self {
        Self {
            control: ControlClient::new(control),
            log: Log::new(instance),
            setup: Mutex::default(),
            is_locked_out: AtomicBool::new(false),
        }
    }

    fn is_outdated(&self) -> anyhow::Result<bool> {
        let known = *self.setup.lock();
        let setup = known.map_or_else(|| self.greet().map(|greeting| greeting.setup), Ok)?;
        Ok(setup == Setup::Outdated)
    }

    fn order(&self, order: &str, locator: &Locator) -> anyhow::Result<Response<()>> {
        self.control.order(&order_for(order, locator))
    }

    fn delete_in_outdated(&self, path: &str, edge_key: &str) -> anyhow::Result<()> {
        let order = Fetch::order(Method::DELETE, path).with("x-cuepoint-key", edge_key);
        let status = self.control.order(&order)?.status();
        ensure!(status.is_success(), "Varnish answered {status}");
        Ok(())
    }

    /// `varnishlog` does not say when it has begun to read, so Varnish is greeted until that shows.
    fn await_log(&self) -> anyhow::Result<()> {
        self.log.is_heard.store(false, Relaxed);
        for _ in 0..20 {
            if self.is_outdated()? {
                // This also bans what was stored undecided, which is on nobody's list.
                self.delete_in_outdated("/undecided", "-")?;
            } else {
                self.greet()?;
            }
            thread::sleep(Duration::from_millis(100));
            if self.log.is_heard.load(Relaxed) {
                return Ok(());
            }
        }
        bail!(
            "Varnish's log cannot be read; check --instance, and that the sidecar's user is in Varnish's group"
        )
    }

    /// Reads what Varnish still has of its log from before the sidecar started. Returns the copies
    /// of media that it mentions, and learns routes from its viewers' requests.
    fn copies_in_past_log(&self, sidecar: &Sidecar) -> anyhow::Result<Vec<StoredCopy>> {
        self.await_log()?;
        let mut copies = Map::default();
        self.log.replay(sidecar, |entry| {
            let is_viewer = entry.is_served && !entry.request.agent.starts_with("cuepoint/");
            if let Some(edge_key) = entry.edge_key.filter(|_| is_viewer) {
                log_intake::learn_route(sidecar, &entry.request, &edge_key);
            }
            let media = entry.copy.filter(|_| entry.kind == Kind::Media);
            copies.extend(media.map(|copy| (copy.slot, copy)));
        })?;
        Ok(copies.into_values().collect())
    }
}

/// The current VCL reads the order and the object from headers that no rewrite touches. An outdated
/// one takes any HEAD with a key for a look-up.
fn order_for(order: &str, locator: &Locator) -> Fetch {
    let (host, path) = key::split_host(&locator.edge_key);
    let mut fetch = Fetch::order(Method::HEAD, "/")
        .with("x-cuepoint-order", order)
        .with("x-cuepoint-host", host)
        .with("x-cuepoint-path", path)
        .with("x-cuepoint-key", &locator.edge_key)
        .with("origin", &locator.audience.origin)
        // The copy's size is that of its stored form, which may be zipped.
        .with("accept-encoding", "gzip");
    // The operator's vcl_recv may refuse a host that it does not know.
    if host.parse::<http::uri::Authority>().is_ok() {
        fetch.host = host.into();
    }
    fetch
}

impl Edge for Varnish {
    fn follow_log(self: Arc<Self>, sidecar: &Arc<Sidecar>) -> anyhow::Result<()> {
        self.log.follow(sidecar)
    }

    fn greet(&self) -> anyhow::Result<Greeting> {
        let reply = self.order("hello", &Locator::new("localhost/.cuepoint/hello"))?;
        let is_locked_out = reply.headers().contains_key("x-cuepoint-locked-out");
        self.is_locked_out.store(is_locked_out, Relaxed);
        let greeting = match Greeting::from_reply(reply.headers()) {
            Some(greeting) => greeting,
            // An outdated VCL answers by itself that it has no such object. An origin's 404 has an age.
            None if reply.status() == StatusCode::NOT_FOUND
                && !reply.headers().contains_key("age") =>
            {
                Greeting::OUTDATED
            }
            None => bail!(
                "Varnish answered {} without Cuepoint's VCL; include cuepoint.vcl before your own \
                 subroutines, and name the private listener with -a cuepoint=ADDRESS",
                reply.status()
            ),
        };
        *self.setup.lock() = Some(greeting.setup);
        Ok(greeting)
    }

    fn fetch(&self, fetch: &Fetch) -> anyhow::Result<Reply> {
        self.control.send(fetch)
    }

    fn find(&self, locator: &Locator) -> anyhow::Result<Option<StoredCopy>> {
        let reply = self.order("find", locator)?;
        let headers = reply.headers();
        if !reply.status().is_success() {
            return Ok(None);
        }
        let ttl = header(headers, "x-cuepoint-ttl").parse().ok();
        ensure!(
            ttl.is_some() || headers.contains_key("x-cuepoint-generation"),
            "Varnish answered {} without Cuepoint's VCL",
            reply.status()
        );
        let last_number = |name| header(headers, name).rsplit(' ').next()?.parse().ok();
        Ok(Some(StoredCopy {
            size: last_number("content-length").unwrap_or_default(),
            id: last_number("x-varnish"),
            expires: ttl.and_then(|ttl| transaction::after(SystemTime::now(), ttl)),
            ..transaction::describe(locator.clone(), headers)
        }))
    }

    fn evict(&self, evictions: &[Eviction]) -> Vec<anyhow::Result<()>> {
        let edge_keys = evictions.iter().map(|eviction| &eviction.edge_key);
        if self.is_outdated().unwrap_or(false) {
            return Vec::from_iter(
                edge_keys.map(|edge_key| self.delete_in_outdated("/", edge_key)),
            );
        }
        let orders = edge_keys.map(|edge_key| order_for("evict", &Locator::new(edge_key)));
        let check = |reply: anyhow::Result<Response<()>>| {
            let reply = reply?;
            Greeting::from_reply(reply.headers()).with_context(|| {
                format!("Varnish answered {} without Cuepoint's VCL", reply.status())
            })?;
            Ok(())
        };
        let replies = self
            .control
            .order_all(&Vec::from_iter(orders), Spread::Pipelined);
        replies.into_iter().map(check).collect()
    }

    fn can_list(&self) -> bool {
        false
    }

    fn list(&self, sidecar: &Sidecar, candidates: Candidates) -> anyhow::Result<Vec<StoredCopy>> {
        let mut known = candidates.in_inventory;
        if self.log.saw_restart.swap(false, Relaxed) {
            known.clear();
        }
        let mut unknown = candidates.only_in_ledger;
        if self.log.had_gap.swap(false, Relaxed) {
            let past = self.copies_in_past_log(sidecar);
            let past = past.inspect_err(|_| self.log.had_gap.store(true, Relaxed))?;
            unknown.extend(past.into_iter().map(|copy| copy.locator));
        }
        if self.is_locked_out.load(Relaxed) {
            return Ok(known);
        }
        // No look-up finds an expired copy. The log tells when Varnish drops it.
        let now = SystemTime::now();
        let (fresh, mut copies): (Vec<_>, Vec<_>) =
            known.into_iter().partition(|it| it.is_fresh(now));
        for locator in fresh.into_iter().map(|copy| copy.locator).chain(unknown) {
            copies.extend(self.find(&locator)?);
        }
        Ok(copies)
    }

    fn keys_have_viewer_port(&self) -> bool {
        true
    }

    fn streams_fills(&self) -> bool {
        true
    }

    fn forbid_storing(&self, edge_key: &str) -> anyhow::Result<()> {
        let locator = Locator::new(edge_key);
        // If a copy is stored, the first order purges it and the second takes its place.
        if !self.is_outdated()? && self.order("forbid", &locator)?.status() == StatusCode::OK {
            self.order("forbid", &locator)?;
        }
        Ok(())
    }

    fn obstacles(&self) -> Vec<String> {
        // For an outdated VCL, waiting for the log would ban objects.
        let unreadable = (self.is_outdated().is_ok_and(|it| !it)).then(|| self.await_log().err());
        let unreadable = unreadable.flatten().map(|error| format!("{error:#}"));
        let locked_out = self.is_locked_out.load(Relaxed).then(|| LOCKED_OUT.into());
        unreadable.into_iter().chain(locked_out).collect()
    }
}
