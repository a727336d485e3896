//! Runs `varnishlog`, and feeds what it prints to the sidecar.

use std::{
    borrow::Cow,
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
    io::{AsyncBufReadExt, AsyncReadExt, BufReader},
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
/// The size of a pipe's buffer on Linux, so that one read can take all that `varnishlog` has written.
const READ_BYTES: usize = 64 << 10;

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
        let (mut output, mut unread) = (child.stdout.take().context("no output")?, Vec::new());
        let mut notices = BufReader::new(child.stderr.take().context("no output")?).lines();
        loop {
            unread.reserve(READ_BYTES);
            tokio::select! {
                length = output.read_buf(&mut unread) => match length? {
                    0 => return Ok(()),
                    _ => take_whole_lines(&mut unread, |line| take(sidecar, line)),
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

/// Passes each complete line to `take`. An incomplete last line stays in `unread` for the next read.
fn take_whole_lines(unread: &mut Vec<u8>, take: impl FnMut(&str)) {
    let whole = memchr::memrchr(b'\n', unread).map_or(0, |last| last + 1);
    // The lossy conversion is far slower, even for text that needs none.
    let text = str::from_utf8(&unread[..whole])
        .map_or_else(|_| String::from_utf8_lossy(&unread[..whole]), Cow::Borrowed);
    text.lines().for_each(take);
    unread.drain(..whole);
}

/// For a line that reports an eviction or an expiry, such as `0 ExpKill - LRU x=32771`, returns the
/// id of the fetch that stored the copy.
fn dropped_id(line: &str) -> Option<u64> {
    let mut words = line.split_whitespace();
    words.find(|word| matches!(*word, "LRU" | "EXP_Expired" | "EXP_Removed"))?;
    let id = words.find_map(|word| word.strip_prefix("x=").or(word.strip_prefix("xid=")));
    id?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_the_same_wherever_a_read_ends() {
        let output = ["- ReqURL /é\n\n- ReqURL /".as_bytes(), b"\xff\n- Req"].concat();
        for cut in 0..output.len() {
            let (mut unread, mut lines) = (Vec::new(), Vec::new());
            for part in [&output[..cut], &output[cut..]] {
                unread.extend(part);
                take_whole_lines(&mut unread, |line| lines.push(line.to_owned()));
            }
            assert_eq!(lines, ["- ReqURL /é", "", "- ReqURL /\u{fffd}"]);
            assert_eq!(unread, b"- Req");
        }
    }
}
