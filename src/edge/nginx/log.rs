//! Feeds nginx's log to the sidecar's intake, with a cache key for each line.

use std::{
    collections::VecDeque,
    sync::{Arc, mpsc},
    thread,
    time::Duration,
};

use super::{Nginx, keys::KeyRules, line::SyslogLine, syslog::Syslog};
use crate::edge::{Sidecar, adapter::Setup, log_intake, media::Kind};

const QUEUED_SEARCHES: usize = 1024;
/// Manifests that came before their site's keys were understood.
const WAITING_MANIFESTS: usize = 16;
const LOSS_CHECK_INTERVAL: Duration = Duration::from_secs(1);

pub struct Log {
    syslog: Syslog,
    rules: KeyRules,
    /// Lines whose key no known rule gives.
    unexplained: mpsc::SyncSender<SyslogLine>,
}

impl Log {
    pub fn follow(nginx: &Arc<Nginx>, sidecar: &Arc<Sidecar>) -> anyhow::Result<Arc<Self>> {
        let (unexplained, searches) = mpsc::sync_channel(QUEUED_SEARCHES);
        let log = Arc::new(Self {
            syslog: Syslog::bind(sidecar.settings.sidecar)?,
            rules: KeyRules::default(),
            unexplained,
        });
        let shared = || (Arc::clone(&log), Arc::clone(nginx), Arc::clone(sidecar));

        let (own, nginx, sidecar) = shared();
        tokio::spawn(async move {
            let lines = own.syslog.follow(|line| own.take(&nginx, &sidecar, line));
            let lines = async {
                if let Err(error) = lines.await {
                    tracing::error!(%error, "cannot read nginx's log any more");
                }
            };
            tokio::join!(lines, own.watch_for_losses(&sidecar));
        });
        let ((own, nginx, sidecar), runtime) = (shared(), tokio::runtime::Handle::current());
        thread::Builder::new().name("keys".into()).spawn(move || {
            let _intake_spawns_tasks = runtime.enter();
            own.explain(&nginx, &sidecar, &searches);
        })?;
        Ok(log)
    }

    pub fn catch_up(&self, nginx: &Nginx, sidecar: &Arc<Sidecar>) {
        self.syslog.drain(|line| self.take(nginx, sidecar, line));
    }

    fn take(&self, nginx: &Nginx, sidecar: &Arc<Sidecar>, message: &[u8]) {
        let Some(line) = SyslogLine::parse(message) else {
            return sidecar.metrics.unreadable.increment(1);
        };
        let is_own_read = line.agent == sidecar.user_agent && line.kind() == Kind::Manifest;
        if !line.is_get() || is_own_read {
            return;
        }
        if line.setup() != Setup::Guest {
            return match line.logged_key() {
                Some(edge_key) => pass_on(sidecar, line, Some(edge_key)),
                None => sidecar.metrics.unreadable.increment(1),
            };
        }
        if !line.is_served() {
            return pass_on(sidecar, line, None);
        }
        if line.kind() == Kind::Other {
            let edge_key = self.rules.stored_key_in_any_form(&nginx.guest, &line);
            return pass_on(sidecar, line, edge_key);
        }
        // All manifests take the slow way, so that no playlist overtakes its master.
        let is_media = line.kind() == Kind::Media;
        match is_media
            .then(|| self.rules.stored_key(&nginx.guest, &line))
            .flatten()
        {
            Some(edge_key) => pass_on(sidecar, line, Some(edge_key)),
            None if self.unexplained.try_send(line).is_ok() => {}
            None => sidecar.metrics.dropped.increment(1),
        }
    }

    /// Searching the disk is slow, so it has a thread of its own.
    fn explain(&self, nginx: &Nginx, sidecar: &Arc<Sidecar>, lines: &mpsc::Receiver<SyslogLine>) {
        let mut manifests: VecDeque<SyslogLine> = VecDeque::new();
        for line in lines {
            let stored = self.rules.stored_key(&nginx.guest, &line);
            let stored = stored.or_else(|| self.rules.learn(&nginx.guest, &line));
            // A manifest may be uncached, or in another zone. It is named as its segments are.
            if stored.is_none() && line.kind() == Kind::Manifest {
                if manifests.len() == WAITING_MANIFESTS {
                    manifests.pop_front();
                }
                manifests.push_back(line);
            } else {
                pass_on(sidecar, line, stored);
            }
            for line in std::mem::take(&mut manifests) {
                match self.rules.likely_key(&line) {
                    Some(edge_key) => pass_on(sidecar, line, Some(edge_key)),
                    None => manifests.push_back(line),
                }
            }
        }
    }

    /// A lost line may have been the only news of a fill.
    async fn watch_for_losses(&self, sidecar: &Sidecar) {
        let mut known = 0;
        while let Some(dropped) = self.syslog.dropped() {
            if dropped > known {
                if known == 0 {
                    tracing::warn!(
                        "lines of nginx's log are being lost; raise net.core.rmem_max to 8 MiB"
                    );
                }
                sidecar.metrics.lost_lines.increment(dropped - known);
                sidecar.reconcile_soon();
                known = dropped;
            }
            tokio::time::sleep(LOSS_CHECK_INTERVAL).await;
        }
    }
}

fn pass_on(sidecar: &Arc<Sidecar>, line: SyslogLine, edge_key: Option<String>) {
    log_intake::take(
        sidecar,
        line.into_entry(edge_key, sidecar.settings.undecided),
    );
}
