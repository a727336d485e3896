//! Runs `varnishlog`, and feeds what it prints to the sidecar.

use std::{
    io::BufRead,
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Context;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::transaction::{SELECTION, Transaction};
use crate::{
    backoff::Backoff,
    edge::{
        Sidecar,
        log_intake::{self, LogEntry},
        worker::Task,
    },
};

const RESTART_PAUSE: Duration = Duration::from_secs(1);

pub struct Log {
    /// varnishd's `-n`.
    instance: Option<String>,
    /// Set when the sidecar's own greeting comes back in the log.
    pub is_heard: AtomicBool,
    /// Some of the log was missed, so Varnish may hold copies that the sidecar has not heard of.
    pub had_gap: AtomicBool,
    /// Varnish was restarted, which empties it.
    pub saw_restart: AtomicBool,
}

impl Log {
    pub fn new(instance: Option<String>) -> Arc<Self> {
        Arc::new(Self {
            instance,
            is_heard: AtomicBool::new(false),
            had_gap: AtomicBool::new(true),
            saw_restart: AtomicBool::new(false),
        })
    }

    pub fn follow(self: &Arc<Self>, sidecar: &Arc<Sidecar>) -> anyhow::Result<()> {
        let (log, mut open) = (Arc::clone(self), Transaction::default());
        self.tail(sidecar, &SELECTION, move |sidecar, line| {
            match open.take_line(line) {
                Some(ended) if ended.is_greeting() => log.is_heard.store(true, Relaxed),
                Some(ended) => match ended.into_entry(sidecar.settings.undecided) {
                    Some(entry) => log_intake::take(sidecar, entry),
                    None => sidecar.metrics.unreadable.increment(1),
                },
                None => {}
            }
        })?;
        self.tail(sidecar, &["-g", "raw", "-i", "ExpKill"], |sidecar, line| {
            if let Some(id) = dropped_id(line) {
                sidecar.submit(Task::Dropped(id));
            }
        })
    }

    /// Passes on what Varnish still has of its past log. This blocks.
    pub fn replay(&self, sidecar: &Sidecar, mut take: impl FnMut(LogEntry)) -> anyhow::Result<()> {
        let mut command = self.command(&SELECTION);
        command.args(["-d", "-t", "1"]).stderr(Stdio::null());
        let mut child = command.spawn().context("cannot run varnishlog")?;
        let output = std::io::BufReader::new(child.stdout.take().context("no output")?);
        let mut open = Transaction::default();
        for line in output.split(b'\n').map_while(Result::ok) {
            let ended = open.take_line(&String::from_utf8_lossy(&line));
            if let Some(entry) = ended.and_then(|it| it.into_entry(sidecar.settings.undecided)) {
                take(entry);
            }
        }
        child.wait()?;
        Ok(())
    }

    fn command(&self, arguments: &[&str]) -> std::process::Command {
        let mut command = std::process::Command::new("varnishlog");
        command.args(self.instance.iter().flat_map(|instance| ["-n", instance]));
        command.args(arguments);
        command.stdin(Stdio::null()).stdout(Stdio::piped());
        command
    }

    /// Keeps one `varnishlog` running for as long as the sidecar does.
    fn tail(
        self: &Arc<Self>,
        sidecar: &Arc<Sidecar>,
        arguments: &[&str],
        mut take: impl FnMut(&Arc<Sidecar>, &str) + Send + 'static,
    ) -> anyhow::Result<()> {
        let mut command = Command::from(self.command(arguments));
        command
            .args(["-t", "off"])
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        let mut child: anyhow::Result<Child> =
            Ok(command.spawn().context("cannot run varnishlog")?);
        let (log, sidecar) = (Arc::clone(self), Arc::clone(sidecar));
        tokio::spawn(async move {
            let mut backoff = Backoff::new(RESTART_PAUSE, RESTART_PAUSE);
            loop {
                let result = async { log.read_output(&sidecar, child?, &mut take).await }.await;
                tracing::warn!(error = ?result.err(), "varnishlog ended; starting it again");
                backoff.pause().await;
                log.note_gap(&sidecar);
                child = command.spawn().map_err(Into::into);
            }
        });
        Ok(())
    }

    async fn read_output(
        &self,
        sidecar: &Arc<Sidecar>,
        mut child: Child,
        take: &mut impl FnMut(&Arc<Sidecar>, &str),
    ) -> anyhow::Result<()> {
        let mut lines = BufReader::new(child.stdout.take().context("no output")?).split(b'\n');
        let mut notices = BufReader::new(child.stderr.take().context("no output")?).lines();
        loop {
            tokio::select! {
                line = lines.next_segment() => match line? {
                    Some(line) => take(sidecar, &String::from_utf8_lossy(&line)),
                    None => return Ok(()),
                },
                // "Log abandoned", "Log reacquired" or "Log overrun".
                Ok(Some(notice)) = notices.next_line() => {
                    tracing::info!(notice, "from Varnish's log");
                    if notice.contains("overrun") {
                        sidecar.metrics.lost_lines.increment(1);
                    } else if notice.contains("abandoned") {
                        self.saw_restart.store(true, Relaxed);
                    }
                    self.note_gap(sidecar);
                }
            }
        }
    }

    fn note_gap(&self, sidecar: &Sidecar) {
        self.had_gap.store(true, Relaxed);
        sidecar.reconcile_soon();
    }
}

/// For a line that reports an eviction or an expiry, such as `0 ExpKill - LRU x=32771`, returns the
/// id of the fetch that stored the copy.
fn dropped_id(line: &str) -> Option<u64> {
    let mut words = line.split_whitespace();
    words.find(|word| matches!(*word, "LRU" | "EXP_Expired" | "EXP_Removed"))?;
    let id = words.find_map(|word| word.strip_prefix("x=").or(word.strip_prefix("xid=")));
    id?.parse().ok()
}
