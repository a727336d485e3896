//! Stock nginx: its config, its log over syslog, and its cache folder.

mod blocks;
mod files;

use std::{fmt::Write, path::PathBuf, sync::Arc};

use anyhow::{Context, ensure};
use http::Method;
use tokio::net::UdpSocket;
use url::Url;

use self::blocks::{MANIFEST, PASS, PROXY, STORE};
use super::{Door, Edge, Layout, Sidecar, Undecided, config::word, inventory::Stored, key, log};
use crate::{
    manifest::UnkeyedParameters,
    model::{Bytes, Key},
};

/// Room for a burst of log lines. The kernel may allow less.
const RECEIVE_BUFFER_BYTES: usize = 8 << 20;

pub struct Nginx {
    pub door: Door,
    pub cache_dir: PathBuf,
}

impl Nginx {
    /// A file for nginx's `http` block.
    pub fn config(
        &self,
        layout: &Layout,
        listen: &str,
        origin: &Url,
        origin_host: Option<&str>,
        max_size: Bytes,
    ) -> anyhow::Result<String> {
        let is_plain = matches!(origin.scheme(), "http" | "https") && origin.path() == "/";
        let address = origin
            .host_str()
            .zip(origin.port_or_known_default())
            .filter(|_| is_plain);
        let (host, port) = address.context(
            "--origin must be an http or https URL with no path, such as http://origin.example",
        )?;

        let (mut steps, mut query) = (String::new(), "\"&$args\"".to_owned());
        for step in 1..=UnkeyedParameters::MOST_DROPPED {
            let (pattern, name) = (layout.unkeyed.pattern(), format!("$cuepoint_query{step}"));
            writeln!(
                steps,
                "map {query} {name} {{ default {query}; \"~*^(.*?)&(?:{pattern})(?:=[^&]*)?(&.*)?$\" $1$2; }}"
            )?;
            query = name;
        }
        let values = [
            ("query_steps", steps.trim_end().into()),
            ("query", query),
            (
                "cache_dir",
                word(
                    "--cache-dir",
                    &std::path::absolute(&self.cache_dir)?.to_string_lossy(),
                )?,
            ),
            ("max_size", max_size.to_string()),
            ("listen", word("--public-listen", listen)?),
            ("origin_scheme", origin.scheme().into()),
            ("origin_name", word("--origin", host)?),
            ("origin_port", port.to_string()),
            (
                "origin_host",
                origin_host.map_or(Ok("$host".into()), |host| word("--origin-host", host))?,
            ),
        ];
        let when_undecided = if layout.undecided == Undecided::Store {
            STORE
        } else {
            PASS
        };
        let blocks = [
            ("proxy", PROXY),
            ("store", STORE),
            ("pass", PASS),
            ("manifest", MANIFEST),
            ("when_undecided", when_undecided),
        ];
        let template = layout.fill(
            include_str!("cuepoint.conf"),
            &blocks.map(|(name, block)| (name, block.trim_matches('\n').into())),
        );
        Ok(layout.fill(&template, &values))
    }
}

impl Edge for Nginx {
    fn follow(&self, sidecar: &Arc<Sidecar>) -> anyhow::Result<()> {
        let address = sidecar.layout.sidecar;
        let socket = std::net::UdpSocket::bind(address)
            .with_context(|| format!("cannot listen on {address} (UDP)"))?;
        _ = socket2::SockRef::from(&socket).set_recv_buffer_size(RECEIVE_BUFFER_BYTES);
        socket.set_nonblocking(true)?;
        let (socket, sidecar) = (UdpSocket::from_std(socket)?, Arc::clone(sidecar));
        tokio::spawn(async move {
            let mut message = vec![0; 1 << 16];
            loop {
                let length = socket.recv(&mut message).await.unwrap_or_default();
                // Syslog's own header comes first.
                let start = message[..length].iter().position(|&byte| byte == b'{');
                log::take(&sidecar, &message[start.unwrap_or_default()..length]);
            }
        });
        Ok(())
    }

    fn find(&self, key: &Key) -> anyhow::Result<Option<Stored>> {
        Ok(files::read(&files::path(&self.cache_dir, key))?.map(|(_, stored)| stored))
    }

    /// Deleting the file alone would leave its bytes counted, and nginx would evict others for
    /// them. So a tiny, expired reply takes its place first.
    fn evict(&self, key: &Key) -> anyhow::Result<()> {
        let path = files::path(&self.cache_dir, key);
        if !path.try_exists()? {
            return Ok(());
        }
        let mut reply = self
            .door
            .order(Method::GET, "/.cuepoint/evict", &key::show(key))?;
        reply.body_mut().read_to_vec()?;
        ensure!(
            reply.status().is_success(),
            "nginx answered {}",
            reply.status()
        );
        files::remove_tombstone(&path)
    }

    fn list(&self) -> anyhow::Result<Option<Vec<(Key, Stored)>>> {
        files::list(&self.cache_dir).map(Some)
    }
}
