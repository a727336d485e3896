//! Keeping this replica's session alive, and ending those of replicas that have gone silent.
//!
//! A replica trusts its session for nine tenths of a lease from when it *sent* a renewal. Others
//! end it a whole lease after they *saw* that renewal, and only if no later one has come. So no
//! two clocks are compared, and a cache never has two owners that hold its lease.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use parking_lot::Mutex;

use super::Replica;
use crate::{
    server::state::ownership::Fence,
    store::nats::{RolledBack, Session},
};

pub struct Membership {
    pub url: String,
    pub lease: Duration,
    is_leaving: AtomicBool,
    fence: Mutex<Option<Arc<Fence>>>,
    /// The first and the latest renewal of the current unbroken run of renewals.
    steady: Mutex<Option<(Instant, Instant)>>,
    /// Locked while the session's key is written.
    key: tokio::sync::Mutex<SessionKey>,
    /// When the renewal that is under way began, or else the first of those that have failed.
    trying_since: Mutex<Option<Instant>>,
    pub is_isolated: AtomicBool,
}

#[derive(Default)]
struct SessionKey {
    /// The revision of this replica's last write to it.
    written: u64,
    /// The session was ended for good.
    has_left: bool,
}

impl Membership {
    pub fn new(url: String, lease: Duration) -> Self {
        Self {
            url,
            lease,
            is_leaving: AtomicBool::new(false),
            fence: Mutex::default(),
            steady: Mutex::default(),
            key: tokio::sync::Mutex::default(),
            trying_since: Mutex::default(),
            is_isolated: AtomicBool::new(false),
        }
    }

    /// The fence of the current session, if there is a session.
    pub fn fence(&self) -> Option<Arc<Fence>> {
        self.fence.lock().clone()
    }

    pub fn is_leaving(&self) -> bool {
        self.is_leaving.load(Relaxed)
    }

    pub fn begin_leaving(&self) {
        self.is_leaving.store(true, Relaxed);
    }

    /// Whether its renewals are succeeding.
    pub fn is_steady(&self) -> bool {
        self.steady_since().is_some()
    }

    /// Whether it has been trying in vain for a while.
    pub fn has_failed_to_renew(&self) -> bool {
        (self.trying_since.lock()).is_some_and(|since| since.elapsed() >= self.lease / 5)
    }

    fn note_renewal(&self) {
        *self.trying_since.lock() = None;
        let now = Instant::now();
        let since = self.steady_since().unwrap_or(now);
        *self.steady.lock() = Some((since, now));
    }

    /// When this replica's renewals last began to succeed. Nobody can renew while NATS is down, so
    /// another replica's silence counts only from then on.
    fn steady_since(&self) -> Option<Instant> {
        let (first, last) = (*self.steady.lock())?;
        (last.elapsed() < self.lease / 2).then_some(first)
    }
}

impl Replica {
    /// Extends the session, or begins one.
    pub(super) async fn renew(&self) -> anyhow::Result<()> {
        let Membership { url, lease, .. } = &self.membership;
        let mut key = self.membership.key.lock().await;
        if key.has_left {
            return Ok(());
        }
        (self.membership.trying_since.lock()).get_or_insert_with(Instant::now);
        let stored = self.store.leases.session(url).await?;
        // If NATS has lost the last renewal, the session is simply written again. But the marker of an
        // ended session counts at any revision, since it may have been written after the loss.
        let is_ended = stored.revision > 0 && stored.value.id == 0;
        let is_fallen_back = stored.revision < key.written && !is_ended;
        let ended = self
            .membership
            .fence
            .lock()
            .take_if(|fence| fence.session != stored.value.id && !is_fallen_back);
        if let Some(fence) = ended {
            fence.shut();
            tracing::warn!(
                caches = self.node.cache_count(),
                "the lease has ended; joining again"
            );
            self.has_work.notify_one();
        }
        let fence = match self.membership.fence() {
            Some(fence) => fence,
            None => {
                // An existing session belongs to an earlier process at this address, or to a
                // misconfigured one.
                let is_free =
                    stored.value.id == 0 || self.roster.read().has_lapsed(url, stored.revision);
                ensure!(
                    is_free,
                    "another process has the lease of {url}; waiting for it to run out"
                );
                let fence = Arc::new(Fence::new(fastrand::u64(2..)));
                *self.membership.fence.lock() = Some(Arc::clone(&fence));
                fence
            }
        };
        let session = Session {
            url: url.clone(),
            id: fence.session,
            lease_ms: lease.as_millis() as u64,
            is_leaving: self.membership.is_leaving(),
            load: self.loads.lock().total(),
        };
        let sent_at = Instant::now();
        let written = self
            .store
            .leases
            .swap_session(stored.revision, &session)
            .await?;
        key.written = written.context("another replica wrote to it at the same moment")?;
        let was_open = fence.is_open();
        fence.open_until(sent_at + lease.mul_f64(0.9));
        self.membership.note_renewal();
        if !was_open {
            self.observe().await?;
            self.has_work.notify_one();
        }
        Ok(())
    }

    pub(super) async fn end_session(&self) -> anyhow::Result<()> {
        let mut key = self.membership.key.lock().await;
        key.has_left = true;
        let Some(fence) = self.membership.fence() else {
            return Ok(());
        };
        fence.shut();
        let url = &self.membership.url;
        let stored = self.store.leases.session(url).await?;
        if stored.value.id == fence.session {
            self.store
                .leases
                .swap_session(stored.revision, &Session::ended(url))
                .await?;
        }
        Ok(())
    }

    pub(super) async fn watch_members(&self) -> anyhow::Result<()> {
        self.observe().await?;
        let Some(since) = self.membership.steady_since() else {
            return Ok(());
        };
        let silent = self.roster.read().silent(since);
        for (url, revision) in silent {
            if self
                .store
                .leases
                .swap_session(revision, &Session::ended(&url))
                .await?
                .is_some()
            {
                tracing::warn!(replica = url, "a replica's lease ran out");
            }
            self.observe().await?;
        }
        Ok(())
    }

    /// Brings the roster up to date.
    pub(super) async fn observe(&self) -> anyhow::Result<()> {
        loop {
            let seen = self.roster.read().cursor;
            let (changes, are_last) = match self.store.leases.after(seen).await {
                Err(error) if error.is::<RolledBack>() => {
                    self.recover_leases(seen);
                    continue;
                }
                read => read?,
            };
            let mut roster = self.roster.write();
            // The roster may have been read afresh while these were on their way.
            if roster.cursor.revision < seen.revision {
                continue;
            }
            for (cursor, change) in changes {
                if roster.note(cursor, change) {
                    self.has_work.notify_one();
                }
            }
            if are_last {
                return Ok(());
            }
        }
    }
}
