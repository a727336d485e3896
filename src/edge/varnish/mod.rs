//! Stock Varnish: its VCL, its shared-memory log, and look-ups through its private listener.

use std::{
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use http::{Method, StatusCode};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use super::{
    Door, Edge, Layout, Sidecar, inventory::Stored, keeper::Task, key, log, session::header,
};
use crate::model::Key;

/// The VCL logs each of these with `std.log`.
const LOGGED: [&str; 5] = ["verdict", "cache", "key", "generation", "validator"];
const REQUEST_FIELDS: &str = r#""method":"%m","status":"%s","uri":"%U%q","cmcd":"%{CMCD-Session}i","address":"%h","agent":"%{User-Agent}i","first_byte":"%{VSL:Timestamp:Beresp[2]}x","fetch":"%{VSL:Timestamp:BerespBody[2]}x""#;

pub struct Varnish {
    door: Door,
    /// varnishd's `-n`.
    instance: Option<String>,
    /// Set when one of the sidecar's own orders comes back in the log.
    is_heard: Arc<AtomicBool>,
}

impl Varnish {
    pub fn new(door: Door, instance: Option<String>) -> Self {
        Self {
            door,
            instance,
            is_heard: Arc::default(),
        }
    }

    /// A file to include at the end of the main VCL.
    pub fn config(layout: &Layout) -> String {
        layout.fill(include_str!("cuepoint.vcl"), &[])
    }

    fn delete(&self, path: &str, key: &str) -> anyhow::Result<()> {
        let mut reply = self.door.order(Method::DELETE, path, key)?;
        reply.body_mut().read_to_vec()?;
        ensure!(
            reply.status().is_success(),
            "Varnish answered {}",
            reply.status()
        );
        Ok(())
    }

    /// Runs one of Varnish's log tools for as long as the sidecar does.
    fn tail(
        &self,
        sidecar: &Arc<Sidecar>,
        tool: &'static str,
        arguments: &[&str],
        take: impl Fn(&Sidecar, &[u8]) + Send + Sync + 'static,
    ) -> anyhow::Result<()> {
        let mut command = Command::new(tool);
        command.args(self.instance.iter().flat_map(|instance| ["-n", instance]));
        command.args(["-t", "off"]).args(arguments);
        command
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .kill_on_drop(true);
        let mut child: anyhow::Result<Child> = Ok(command
            .spawn()
            .with_context(|| format!("cannot run {tool}"))?);
        let sidecar = Arc::clone(sidecar);
        tokio::spawn(async move {
            loop {
                let result = async { read_output(&sidecar, child?, &take).await }.await;
                tracing::warn!(error = ?result.err(), "{tool} ended; starting it again");
                tokio::time::sleep(Duration::from_secs(1)).await;
                sidecar.submit(Task::Gap);
                child = command.spawn().map_err(Into::into);
            }
        });
        Ok(())
    }
}

async fn read_output(
    sidecar: &Sidecar,
    mut child: Child,
    take: &impl Fn(&Sidecar, &[u8]),
) -> anyhow::Result<()> {
    let mut lines = BufReader::new(child.stdout.take().context("no output")?).split(b'\n');
    let mut notices = BufReader::new(child.stderr.take().context("no output")?).lines();
    loop {
        tokio::select! {
            line = lines.next_segment() => match line? {
                Some(line) => take(sidecar, &line),
                None => return Ok(()),
            },
            // "Log abandoned", "Log reacquired" or "Log overrun".
            Ok(Some(notice)) = notices.next_line() => {
                tracing::info!(notice, "from Varnish's log");
                sidecar.submit(Task::Gap);
            }
        }
    }
}

/// Reads a line such as `0 ExpKill - LRU x=32771`, which names a copy by the id of its fetch.
fn take_drop(sidecar: &Sidecar, line: &[u8]) {
    let line = String::from_utf8_lossy(line);
    let mut words = line.split_whitespace();
    let is_gone = words.any(|word| matches!(word, "LRU" | "EXP_Expired" | "EXP_Removed"));
    let id = words.find_map(|word| {
        word.strip_prefix("x=")
            .or(word.strip_prefix("xid="))?
            .parse()
            .ok()
    });
    if let (true, Some(id)) = (is_gone, id) {
        sidecar.submit(Task::Dropped(id));
    }
}

impl Edge for Varnish {
    fn follow(&self, sidecar: &Arc<Sidecar>) -> anyhow::Result<()> {
        let logged = LOGGED.map(|name| format!("\"{name}\":\"%{{VCL_Log:cuepoint_{name}}}x\","));
        let format = format!("{{{}{REQUEST_FIELDS}}}", logged.concat());
        let requests = [
            "-b",
            "-c",
            "-j",
            "-g",
            "vxid",
            "-q",
            "VCL_Log:cuepoint_key",
            "-F",
            &format,
        ];
        let is_heard = Arc::clone(&self.is_heard);
        let take_request = move |sidecar: &Sidecar, line: &[u8]| {
            if line.starts_with(br#"{"verdict":"order""#) {
                is_heard.store(true, Relaxed);
            } else {
                log::take(sidecar, line);
            }
        };
        self.tail(sidecar, "varnishncsa", &requests, take_request)?;
        self.tail(
            sidecar,
            "varnishlog",
            &["-g", "raw", "-i", "ExpKill"],
            take_drop,
        )
    }

    fn find(&self, key: &Key) -> anyhow::Result<Option<Stored>> {
        let reply = self.door.order(Method::HEAD, "/", &key::show(key))?;
        if reply.status() == StatusCode::NOT_FOUND {
            return Ok(None);
        }
        ensure!(
            reply.headers().contains_key("x-cuepoint-generation"),
            "Varnish answered {} without Cuepoint's VCL",
            reply.status()
        );
        let last_number = |name| {
            header(reply.headers(), name)
                .rsplit(' ')
                .next()?
                .parse()
                .ok()
        };
        Ok(Some(Stored {
            size: last_number("content-length").unwrap_or_default(),
            generation: last_number("x-cuepoint-generation").unwrap_or_default(),
            id: last_number("x-varnish"),
        }))
    }

    fn evict(&self, key: &Key) -> anyhow::Result<()> {
        self.delete("/", &key::show(key))
    }

    fn list(&self) -> anyhow::Result<Option<Vec<(Key, Stored)>>> {
        Ok(None)
    }

    /// What Varnish stored undecided during a gap is on nobody's list, and would stay uncounted.
    fn drop_unseen(&self) -> anyhow::Result<()> {
        // varnishncsa does not say when it has begun to read, and the gap lasts until then.
        self.is_heard.store(false, Relaxed);
        for _ in 0..20 {
            self.delete("/undecided", "-")?;
            thread::sleep(Duration::from_millis(100));
            if self.is_heard.load(Relaxed) {
                return Ok(());
            }
        }
        bail!(
            "Varnish's log cannot be read; check --instance, and that this user is in Varnish's group"
        )
    }
}
