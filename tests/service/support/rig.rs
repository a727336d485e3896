//! A real nginx or Varnish with its sidecar, a server and an origin, all on loopback.

use std::{
    collections::BTreeMap,
    fs,
    net::{TcpListener, TcpStream},
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use super::{Daemon, Metrics, Origin, Run, Server, Viewer, cuepoint, eventually, tool};
use crate::pb;

/// An ordinary nginx site. See [`Setup::own_config`] for the words between `@` signs.
pub const NGINX_SITE: &str = "
    proxy_cache_path @FOLDER@/media levels=1:2 keys_zone=video:4m;
    @HTTP@
    server {
        listen @PUBLIC@;
        add_header X-Cache $upstream_cache_status;
        @SERVER@
        proxy_http_version 1.1;
        proxy_cache video;
        proxy_cache_key $host$uri@QUERY@;
        proxy_cache_revalidate on;
        proxy_cache_lock on;
        proxy_force_ranges on;
        location / { proxy_pass @ORIGIN@; proxy_cache_valid 200 10m; }
        location ~ [.](m3u8|mpd)$ { proxy_pass @ORIGIN@; proxy_cache_valid 200 1s; }
    }";

/// Optimising the compiled VCL would take most of a test's time. Benchmarks do without this.
const QUICK_VCL_BUILD: &[&str] = if cfg!(debug_assertions) {
    &["-p", "cc_command=exec cc -fpic -shared -o %o %s"]
} else {
    &[]
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum EdgeKind {
    /// The complete site.
    Nginx,
    /// A site of the operator's own, with the two includes.
    NginxGuest,
    Varnish,
}

/// How a rig differs from the usual one.
#[derive(Clone, Copy, Default)]
pub struct Setup<'a> {
    /// The default cache's table in the server's config.
    pub cache: &'a str,
    pub flags: &'a [&'a str],
    /// For nginx, the `http` block; for Varnish, the VCL after the backend. In it, `@HTTP@`,
    /// `@SERVER@`, `@LOCATION@` and `@VCL@` stand for Cuepoint's includes, and `@QUERY@` for the query in a cache
    /// key. `@PUBLIC@`, `@ORIGIN@` and `@FOLDER@` stand for the rig's own.
    pub own_config: Option<&'a str>,
    /// The edge runs the config that the first release printed.
    pub is_outdated: bool,
    /// The edge runs without Cuepoint.
    pub is_plain: bool,
    /// The sidecar calls this server, in place of the rig's own.
    pub server_url: Option<&'a str>,
}

pub struct Rig {
    pub sidecar: Option<Daemon>,
    pub edge: Option<Daemon>,
    pub server: Server,
    pub origin: Origin,
    pub kind: EdgeKind,
    pub viewer: Viewer,
    pub sidecar_flags: Vec<String>,
    sidecar_metrics: String,
    control: Viewer,
    is_outdated: bool,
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
         events {{ worker_connections 4096; }}\nhttp {{ {} include cuepoint.conf; }}",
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
    pub async fn start(kind: EdgeKind, origin: Origin, cache: &str, flags: &[&str]) -> Self {
        let setup = Setup {
            cache,
            flags,
            ..Setup::default()
        };
        Self::start_with(kind, origin, setup).await
    }

    pub async fn start_with(kind: EdgeKind, origin: Origin, setup: Setup<'_>) -> Self {
        let config = format!("data_dir = 'data'\n[caches.default]\n{}", setup.cache);
        Self::start_on(Server::start(&config), kind, origin, setup).await
    }

    pub async fn start_on(
        server: Server,
        kind: EdgeKind,
        origin: Origin,
        setup: Setup<'_>,
    ) -> Self {
        let folder = server.folder.path().display();
        let [public, control, listen] = free_addresses();
        let own_flags = match kind {
            EdgeKind::Nginx => format!(
                "nginx --cache-dir {folder} --origin {} --public-listen {public}",
                origin.url
            ),
            EdgeKind::NginxGuest => format!("nginx --cache-dir {folder}/media --zone video"),
            EdgeKind::Varnish => format!("varnish --instance {folder}/varnish"),
        };
        let flags = format!(
            "edge {own_flags} --edge {control} --listen {listen} --metrics-listen 127.0.0.1:0 --server {}",
            setup.server_url.map_or(server.url(), String::from)
        );
        let flags = flags.split(' ').chain(setup.flags.iter().copied());
        let mut rig = Self {
            sidecar: None,
            edge: None,
            sidecar_flags: flags.map(String::from).collect(),
            sidecar_metrics: String::new(),
            viewer: Viewer::new(&public),
            control: Viewer::new(&control),
            is_outdated: setup.is_outdated,
            server,
            origin,
            kind,
        };
        rig.write_config(&setup, &listen);
        rig.start_edge();
        if !setup.is_plain {
            rig.start_sidecar().await;
        }
        rig
    }

    fn write_config(&self, setup: &Setup<'_>, listen: &str) {
        let folder = self.server.folder.path().to_str().unwrap();
        let print = |flag: &str| {
            if setup.is_plain {
                return String::new();
            }
            if !setup.is_outdated {
                return self.sidecar_command().arg(flag).succeeds();
            }
            let is_varnish = self.kind == EdgeKind::Varnish;
            let file = if is_varnish {
                "cuepoint.vcl"
            } else {
                "nginx.conf"
            };
            let path = format!(
                "{}/tests/service/edges/outdated/{file}",
                env!("CARGO_MANIFEST_DIR")
            );
            let (_, port) = listen.split_once(':').unwrap();
            (fs::read_to_string(path).unwrap())
                .replace("127.0.0.1:7471", listen)
                .replace("\"7471\"", &format!("\"{port}\""))
                .replace("127.0.0.1:7472", &self.control.address)
                .replace("listen 8080", &format!("listen {}", self.viewer.address))
                .replace(
                    "127.0.0.1:8000",
                    self.origin.url.trim_start_matches("http://"),
                )
                .replace("/var/cache/nginx", folder)
        };
        let include = |name: &str, flag: &str| {
            self.server.write(name, &print(flag));
            format!("include \"{folder}/{name}\";")
        };
        let config = match self.kind {
            EdgeKind::Nginx => (setup.own_config.unwrap_or("@HTTP@"))
                .replace("@HTTP@", &include("http.conf", "--print-config")),
            EdgeKind::NginxGuest => (setup.own_config.unwrap_or(NGINX_SITE))
                .replace("@HTTP@", &include("http.conf", "--print-config=http"))
                .replace("@SERVER@", &include("server.conf", "--print-config=server"))
                .replace(
                    "@LOCATION@",
                    &include("location.conf", "--print-config=location"),
                )
                .replace(
                    "@QUERY@",
                    if setup.is_plain {
                        "$is_args$args"
                    } else {
                        "$cuepoint_query"
                    },
                ),
            EdgeKind::Varnish => {
                let origin = self.origin.url.trim_start_matches("http://");
                let own = setup.own_config.unwrap_or("@VCL@");
                format!("vcl 4.1;\nbackend origin {{ .host = \"{origin}\"; }}\n{own}\n")
                    .replace("@VCL@", &include("cuepoint.vcl", "--print-config"))
            }
        };
        let config = config
            .replace("@PUBLIC@", &self.viewer.address)
            .replace("@ORIGIN@", &self.origin.url)
            .replace("@FOLDER@", folder);
        self.server.write("cuepoint.conf", &config);
    }

    pub fn sidecar_command(&self) -> Command {
        let mut command = cuepoint();
        command
            .args(&self.sidecar_flags)
            .env("CUEPOINT_ORIGIN_HEADER", "X-Secret: hush");
        command
    }

    /// The folder of nginx's media.
    pub fn cache_folder(&self) -> PathBuf {
        let name = if self.is_outdated { "objects" } else { "media" };
        self.server.folder.path().join(name)
    }

    pub fn sidecar_log(&self) -> String {
        self.sidecar.as_ref().unwrap().log()
    }

    pub async fn wait_until_held(&self, objects: u64) {
        let is_held = async || {
            let occupancy = self.server.stats("").await.occupancy.unwrap();
            (occupancy.objects == objects).then_some(())
        };
        eventually(&format!("{objects} objects are held"), is_held).await;
    }

    pub fn start_edge(&mut self) {
        let (folder, public) = (self.server.folder.path(), &self.viewer.address);
        self.edge = Some(match self.kind {
            EdgeKind::Nginx | EdgeKind::NginxGuest => start_nginx(folder, public),
            EdgeKind::Varnish => {
                let (folder, control) = (folder.display(), &self.control.address);
                let flags = format!(
                    "-F -j none -T none -n {folder}/varnish -f {folder}/cuepoint.conf -s malloc,64m \
                     -a {public} -a cuepoint={control} -p vsl_reclen=4084 -p vsl_mask=+ExpKill"
                );
                let mut varnish = Daemon::spawn(
                    tool("varnishd", flags.split_whitespace()).args(QUICK_VCL_BUILD),
                    "TERM",
                );
                varnish.until(|log| log.contains("Child starts").then_some(()));
                varnish
            }
        });
    }

    pub async fn start_sidecar(&mut self) {
        let mut sidecar = Daemon::spawn(&mut self.sidecar_command(), "TERM");
        [_, self.sidecar_metrics] = sidecar.listening();
        self.sidecar = Some(sidecar);
        eventually("the first reconcile, and a Watch", async || {
            let is_connected = self.metrics().sum("edge_connected", &[]) == 1.0;
            (is_connected && self.reconciles() > 0.0).then_some(())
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
        if self.kind != EdgeKind::Varnish {
            let (files, mut held) = (files_in(&self.cache_folder()), BTreeMap::new());
            let whole = files.iter().filter(|path| path.extension().is_none());
            for (key, size) in whole.filter_map(|path| nginx_object(path)) {
                if !key.ends_with(".m3u8") && !key.ends_with(".mpd") {
                    *held.entry(key).or_default() += size;
                }
            }
            return held;
        }
        let size = |key: &String| {
            let path = &key[key.find('/').unwrap()..];
            let order = [
                ("x-cuepoint-order", "find"),
                ("x-cuepoint-host", &self.viewer.address),
                ("x-cuepoint-path", path),
                ("x-cuepoint-key", key),
            ];
            let reply = self.control.send("HEAD", "/", &order);
            let size = reply.header("content-length").parse().unwrap();
            (reply.status < 300).then(|| (key.clone(), size))
        };
        candidates.iter().filter_map(size).collect()
    }
}

/// Goes by the offset of the body in nginx's binary header, which the sidecar does not use.
pub fn nginx_object(path: &Path) -> Option<(String, u64)> {
    let bytes = fs::read(path).ok()?;
    let body_start = usize::from(u16::from_ne_bytes([*bytes.get(56)?, *bytes.get(57)?]));
    let head = String::from_utf8_lossy(bytes.get(..body_start)?);
    let key = head.split("\nKEY: ").nth(1)?.lines().next()?;
    Some((key.into(), (bytes.len() - body_start) as u64))
}
