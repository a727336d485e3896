//! A real nginx or Varnish with its sidecar, a server and an origin, all on loopback.

use std::{
    collections::BTreeMap,
    fs,
    net::{TcpListener, TcpStream},
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use super::{Daemon, Metrics, Origin, Run, Server, cuepoint, eventually, tool};
use crate::pb;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum EdgeKind {
    Nginx,
    Varnish,
}

pub struct Rig {
    pub sidecar: Option<Daemon>,
    pub edge: Option<Daemon>,
    pub server: Server,
    pub origin: Origin,
    pub kind: EdgeKind,
    pub viewer: Viewer,
    sidecar_flags: Vec<String>,
    sidecar_metrics: String,
    door: String,
}

/// Makes requests of an edge. Calls block.
#[derive(Clone)]
pub struct Viewer {
    pub address: String,
    agent: ureq::Agent,
}

pub struct Reply {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: Vec<u8>,
    pub took: Duration,
}

impl Reply {
    pub fn is_hit(&self) -> bool {
        self.headers
            .get("x-cache")
            .is_some_and(|value| value == "HIT")
    }
}

impl Viewer {
    pub fn new(address: &str) -> Self {
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .http_status_as_error(false);
        let agent = config
            .timeout_global(Some(Duration::from_mins(1)))
            .build()
            .into();
        Self {
            address: address.into(),
            agent,
        }
    }

    pub fn get(&self, path: &str, headers: &[(&str, &str)]) -> Reply {
        let request = self.agent.get(format!("http://{}{path}", self.address));
        let (request, began) = (
            headers.iter().fold(request, |request, (name, value)| {
                request.header(*name, *value)
            }),
            Instant::now(),
        );
        let (head, mut body) = request.call().unwrap().into_parts();
        let body = body.read_to_vec().unwrap();
        Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body,
            took: began.elapsed(),
        }
    }
}

/// For programs that cannot report a port of their own choice.
pub fn free_addresses<const N: usize>() -> [String; N] {
    let listeners = [(); N].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    listeners.map(|listener| listener.local_addr().unwrap().to_string())
}

/// Runs nginx in `folder` with two workers, on the `cuepoint.conf` that is there.
pub fn start_nginx(folder: &Path, address: &str) -> Daemon {
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|name| format!("{name}_temp_path tmp;"));
    let config = format!(
        "daemon off; user root; worker_processes 2; pid nginx.pid; error_log stderr;\n\
         events {{}}\nhttp {{ {} include cuepoint.conf; }}",
        temporary.concat()
    );
    fs::write(folder.join("nginx.conf"), config).unwrap();
    let mut nginx = Daemon::spawn(
        tool("nginx", ["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder),
        "TERM",
    );
    nginx.until(|_| TcpStream::connect(address).ok());
    nginx
}

/// Every file in a folder and its subfolders.
pub fn files_in(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder)
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files_in(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

impl Rig {
    /// `cache` is the default cache's table in the server's config.
    pub async fn start(kind: EdgeKind, origin: Origin, cache: &str, more_flags: &[&str]) -> Self {
        let server = Server::start(&format!("data_dir = 'data'\n[caches.default]\n{cache}"));
        Self::start_on(server, kind, origin, more_flags).await
    }

    pub async fn start_on(
        server: Server,
        kind: EdgeKind,
        origin: Origin,
        more_flags: &[&str],
    ) -> Self {
        let (folder, [public, door, listen]) = (server.folder.path().display(), free_addresses());
        let own_flags = match kind {
            EdgeKind::Nginx => format!(
                "nginx --cache-dir {folder} --origin {} --public-listen {public}",
                origin.url
            ),
            EdgeKind::Varnish => format!("varnish --instance {folder}/varnish"),
        };
        let flags = format!(
            "edge {own_flags} --edge {door} --listen {listen} --metrics-listen 127.0.0.1:0 --server {}",
            server.url()
        );
        let mut rig = Self {
            sidecar: None,
            edge: None,
            sidecar_flags: flags
                .split(' ')
                .chain(more_flags.iter().copied())
                .map(String::from)
                .collect(),
            sidecar_metrics: String::new(),
            viewer: Viewer::new(&public),
            server,
            origin,
            kind,
            door,
        };
        rig.server.write(
            "cuepoint.conf",
            &rig.sidecar_command().arg("--print-config").succeeds(),
        );
        rig.start_edge();
        rig.start_sidecar().await;
        rig
    }

    fn sidecar_command(&self) -> Command {
        let mut command = cuepoint();
        command
            .args(&self.sidecar_flags)
            .env("CUEPOINT_ORIGIN_HEADER", "X-Secret: hush");
        command
    }

    pub fn start_edge(&mut self) {
        let (folder, public) = (self.server.folder.path(), &self.viewer.address);
        self.edge = Some(match self.kind {
            EdgeKind::Nginx => start_nginx(folder, public),
            EdgeKind::Varnish => {
                let origin = self.origin.url.trim_start_matches("http://");
                let main = format!(
                    "vcl 4.1;\nbackend origin {{ .host = \"{origin}\"; }}\n\
                     sub vcl_recv {{ if (req.url ~ \"^/own-\") {{ return (hash); }} }}\ninclude \"./cuepoint.conf\";\n"
                );
                self.server.write("main.vcl", &main);
                let (folder, door) = (folder.display(), &self.door);
                let flags = format!(
                    "-F -j none -T none -n {folder}/varnish -f {folder}/main.vcl -s malloc,64m \
                     -a {public} -a cuepoint={door} -p vsl_reclen=4084 -p vsl_mask=+ExpKill"
                );
                let mut varnish =
                    Daemon::spawn(&mut tool("varnishd", flags.split_whitespace()), "TERM");
                varnish.until(|log| log.contains("Child starts").then_some(()));
                varnish
            }
        });
    }

    pub async fn start_sidecar(&mut self) {
        let mut sidecar = Daemon::spawn(&mut self.sidecar_command(), "TERM");
        [_, self.sidecar_metrics] = sidecar.listening();
        self.sidecar = Some(sidecar);
        eventually("the first reconcile", async || {
            (self.reconciles() > 0.0).then_some(())
        })
        .await;
    }

    /// Starts the server again, where the sidecar looks for it.
    pub fn start_server(&mut self) {
        self.server = Server::start_in(self.server.folder.clone(), &self.server.address);
    }

    pub fn metrics(&self) -> Metrics {
        Metrics::scrape(&self.sidecar_metrics)
    }

    pub fn reconciles(&self) -> f64 {
        self.metrics()
            .sum("edge_reconciles_total", &[("outcome", "ok")])
    }

    /// The size of each object that is held or being filled, by the edge's form of its key.
    pub async fn ledger(&self) -> BTreeMap<String, u64> {
        let mut pages = self
            .server
            .sync()
            .list_held(pb::ListHeldRequest::default())
            .await
            .unwrap()
            .into_inner();
        let mut ledger = BTreeMap::new();
        while let Some(page) = pages.message().await.unwrap() {
            for held in page.objects {
                let Some(pb::object_ref::Name::Key(key)) = held.object.unwrap().name else {
                    panic!("the ledger names objects by key");
                };
                let range = key.range.map(|range| {
                    format!(
                        " bytes={}-{}",
                        range.offset,
                        range.offset + range.length - 1
                    )
                });
                ledger.insert(key.path + &range.unwrap_or_default(), held.size_bytes);
            }
        }
        ledger
    }

    /// Waits until nothing is under way, and ledger and edge have the same objects with the same sizes.
    pub async fn assert_agree(&self, candidates: &[String], when: &str) -> u64 {
        let mut last = Default::default();
        for _ in 0..150 {
            let occupancy = self.server.stats("").await.occupancy.unwrap();
            last = (self.ledger().await, self.held(candidates));
            if last.0 == last.1 && occupancy.reserved_bytes + occupancy.backlog == 0 {
                return last.0.values().sum();
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        let (ledger, edge): (Vec<_>, Vec<_>) =
            (last.0.into_iter().collect(), last.1.into_iter().collect());
        let only = |a: &[(String, u64)], b: &[(String, u64)]| {
            a.iter()
                .filter(|held| !b.contains(held))
                .cloned()
                .collect::<Vec<_>>()
        };
        panic!(
            "{when}: only the ledger has {:?}, only the edge {:?}",
            only(&ledger, &edge),
            only(&edge, &ledger)
        );
    }

    /// What the edge holds, found without the sidecar: on nginx's disk, or by asking Varnish about
    /// each of `candidates`.
    pub fn held(&self, candidates: &[String]) -> BTreeMap<String, u64> {
        if self.kind == EdgeKind::Nginx {
            let files = files_in(&self.server.folder.path().join("objects"));
            return files
                .iter()
                .filter(|path| path.extension().is_none())
                .filter_map(|path| nginx_object(path))
                .collect();
        }
        let size = |key: &String| {
            let reply = self
                .viewer
                .agent
                .head(format!("http://{}/", self.door))
                .header("x-cuepoint-key", key)
                .call()
                .unwrap();
            let size = reply.headers()["content-length"]
                .to_str()
                .unwrap()
                .parse()
                .unwrap();
            reply.status().is_success().then(|| (key.clone(), size))
        };
        candidates.iter().filter_map(size).collect()
    }
}

/// Goes by the offset of the body in nginx's binary header, which the sidecar does not use.
fn nginx_object(path: &Path) -> Option<(String, u64)> {
    let bytes = fs::read(path).ok()?;
    let body_start = usize::from(u16::from_ne_bytes([bytes[56], bytes[57]]));
    let head = String::from_utf8_lossy(&bytes[..body_start]);
    let key = head.split("\nKEY: ").nth(1)?.lines().next()?;
    Some((key.into(), (bytes.len() - body_start) as u64))
}
