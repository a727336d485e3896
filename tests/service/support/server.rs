//! A `cuepoint serve` process on free loopback ports.

use std::{
    collections::BTreeSet,
    env, fs,
    ops::{Deref, DerefMut},
    process::Command,
    sync::Arc,
    thread,
    time::Duration,
};

use tempfile::TempDir;
use tonic::transport::{Channel, Endpoint};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use super::{Daemon, cuepoint, video};
use crate::pb::{
    self, admin_service_client::AdminServiceClient, catalog_service_client::CatalogServiceClient,
    decision_service_client::DecisionServiceClient, sync_service_client::SyncServiceClient,
};

pub struct Server {
    process: Daemon,
    pub folder: Arc<TempDir>,
    pub address: String,
    pub metrics_address: String,
}

impl Server {
    /// Ten GOPs of room, and a link that takes a second for one.
    pub const SMALL: &str = "[caches.default]\ncapacity = 1000\norigin_rate = '800bit/s'\n";

    pub fn start(config: &str) -> Self {
        Self::with_files(&[("cuepoint.toml", config)])
    }

    pub fn with_files(files: &[(&str, &str)]) -> Self {
        let folder = Arc::new(tempfile::tempdir().unwrap());
        for (name, text) in files {
            fs::write(folder.path().join(name), text).unwrap();
        }
        Self::start_in(folder, "127.0.0.1:0")
    }

    /// A small server with the video "a", of 100 GOPs.
    pub async fn with_video() -> Self {
        let server = Self::start(Self::SMALL);
        server.put(video("a", 100)).await;
        server
    }

    /// Runs on the `cuepoint.toml` in `folder`.
    pub fn start_in(folder: Arc<TempDir>, listen: &str) -> Self {
        Self::spawn(cuepoint(), folder, listen)
    }

    pub fn spawn(mut binary: Command, folder: Arc<TempDir>, listen: &str) -> Self {
        let store = env::var("TEST_STORE").ok();
        let config = store.as_ref().map_or("cuepoint.toml", |url| {
            move_to_nats(&mut binary, &folder, url)
        });
        binary.args([
            "serve",
            "--config",
            config,
            "--listen",
            listen,
            "--metrics-listen",
            "127.0.0.1:0",
        ]);
        let mut process = Daemon::spawn(binary.current_dir(folder.path()), "KILL");
        let [address, metrics_address] = process.listening();
        let server = Self {
            process,
            folder,
            address,
            metrics_address,
        };
        if store.is_some() {
            server.wait_for_all_caches();
        }
        server
    }

    /// For the only replica of a deployment. One that was killed keeps its caches for a while.
    pub fn wait_for_all_caches(&self) {
        let log = self.log();
        let loaded = log
            .lines()
            .find(|line| line.contains("loaded the shared store"));
        let caches =
            serde_json::from_str::<serde_json::Value>(loaded.unwrap()).unwrap()["caches"].as_f64();
        let mut tries = (0..3000).inspect(|_| thread::sleep(Duration::from_millis(20)));
        assert!(
            tries.any(|_| Some(self.metrics().sum("owned_caches", &[])) == caches),
            "{}",
            self.log()
        );
    }

    pub async fn locate(&self, cache: &str) -> pb::LocateResponse {
        let request = pb::LocateRequest {
            cache: cache.into(),
        };
        self.sync().locate(request).await.unwrap().into_inner()
    }

    /// Stops the process with `signal`, and starts another in its folder, on another port.
    pub async fn restart(&mut self, signal: &str) {
        let status = self.stop(signal).await;
        assert!(status.success() || signal == "KILL", "{}", self.log());
        *self = Self::start_in(Arc::clone(&self.folder), "127.0.0.1:0");
    }

    /// Replaces a file in the server's folder in one step.
    pub fn write(&self, name: &str, text: &str) {
        let draft = self.folder.path().join("draft");
        fs::write(&draft, text).unwrap();
        fs::rename(draft, self.folder.path().join(name)).unwrap();
    }

    pub async fn popularity(&self, video: &str) -> pb::GetPopularityResponse {
        let request = pb::GetPopularityRequest {
            video: video.into(),
            ..Default::default()
        };
        self.admin()
            .get_popularity(request)
            .await
            .unwrap()
            .into_inner()
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// The command line, pointed at this server.
    pub fn cli(&self, arguments: &[&str]) -> Command {
        let mut command = cuepoint();
        command.args(arguments).args(["--server", &self.url()]);
        command
    }

    pub fn channel(&self) -> Channel {
        Endpoint::from_shared(self.url()).unwrap().connect_lazy()
    }

    pub fn decisions(&self) -> DecisionServiceClient<Channel> {
        DecisionServiceClient::new(self.channel())
    }

    pub fn sync(&self) -> SyncServiceClient<Channel> {
        SyncServiceClient::new(self.channel())
    }

    pub fn catalog(&self) -> CatalogServiceClient<Channel> {
        CatalogServiceClient::new(self.channel())
    }

    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel())
    }

    pub async fn put(&self, video: pb::Video) -> pb::PutOutcome {
        let reply = self
            .catalog()
            .put_video(pb::PutVideoRequest { video: Some(video) })
            .await;
        reply.unwrap().get_ref().outcome()
    }

    pub async fn get(&self, id: &str) -> pb::Video {
        let reply = self
            .catalog()
            .get_video(pb::GetVideoRequest {
                video: id.into(),
                ..Default::default()
            })
            .await;
        reply.unwrap().into_inner().video.unwrap()
    }

    pub async fn stats(&self, cache: &str) -> pb::GetStatsResponse {
        let reply = self
            .admin()
            .get_stats(pb::GetStatsRequest {
                cache: cache.into(),
            })
            .await;
        reply.unwrap().into_inner()
    }

    /// The paths in a cache's ledger. `None` if the call fails.
    pub async fn held(&self, cache: &str) -> Option<BTreeSet<String>> {
        let request = pb::ListHeldRequest {
            cache: cache.into(),
        };
        let (mut pages, mut paths) = (
            self.sync().list_held(request).await.ok()?.into_inner(),
            BTreeSet::new(),
        );
        while let Some(page) = pages.message().await.ok()? {
            paths.extend(
                page.objects
                    .into_iter()
                    .filter_map(|held| match held.object?.name? {
                        pb::object_ref::Name::Key(key) => Some(key.path),
                        pb::object_ref::Name::Gop(_) => None,
                    }),
            );
        }
        Some(paths)
    }

    pub async fn is_serving(&self, service: &str) -> bool {
        let request = HealthCheckRequest {
            service: service.into(),
        };
        let reply = HealthClient::new(self.channel()).check(request).await;
        reply.is_ok_and(|reply| reply.get_ref().status() == ServingStatus::Serving)
    }

    pub async fn watch(&self) -> tonic::Streaming<pb::WatchResponse> {
        self.sync()
            .watch(pb::WatchRequest::default())
            .await
            .unwrap()
            .into_inner()
    }

    /// Misses and fills GOPs of the video "a" in the default cache. Returns the victims' paths.
    pub async fn store(&self, gops: impl IntoIterator<Item = u32>) -> Vec<String> {
        let (mut decisions, mut victims) = (self.decisions(), Vec::new());
        for path in gops.into_iter().map(|gop| format!("/a/{gop}")) {
            let admission = decisions
                .admit(super::miss(&path))
                .await
                .unwrap()
                .into_inner();
            let acks = admission
                .evictions
                .iter()
                .map(|command| pb::event::Kind::Acknowledged(command.sequence));
            let events = acks.chain([super::filled(&path, admission.generation, 100)]);
            decisions.report(super::report(events)).await.unwrap();
            victims.extend(super::paths(&admission.evictions));
        }
        victims
    }

    pub fn metrics(&self) -> Metrics {
        Metrics::scrape(&self.metrics_address)
    }
}

/// Gives a server a deployment of its own in place of its data folder. Returns its config file.
fn move_to_nats(binary: &mut Command, folder: &TempDir, url: &str) -> &'static str {
    let config = fs::read_to_string(folder.path().join("cuepoint.toml")).unwrap();
    let name = match config.contains("data_dir") {
        true => folder
            .path()
            .file_name()
            .unwrap()
            .to_string_lossy()
            .replace('.', ""),
        false => fastrand::u64(..).to_string(),
    };
    fs::write(
        folder.path().join("replica.toml"),
        config.replace("data_dir = 'data'", ""),
    )
    .unwrap();
    binary
        .env("CUEPOINT_STORE", format!("{url}/{name}"))
        .env("CUEPOINT_REPLICA__LEASE", "2s");
    "replica.toml"
}

impl Deref for Server {
    type Target = Daemon;

    fn deref(&self) -> &Daemon {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Daemon {
        &mut self.process
    }
}

pub struct Metrics(pub String);

impl Metrics {
    pub fn scrape(address: &str) -> Self {
        let mut response = ureq::get(format!("http://{address}/metrics"))
            .call()
            .unwrap();
        Self(response.body_mut().read_to_string().unwrap())
    }

    pub fn is_settled(&self) -> bool {
        self.sum("lease_held", &[]) == 1.0 && self.sum("unowned_caches", &[]) == 0.0
    }

    /// The sum of the series of `cuepoint_<name>` that have all of `labels`. There must be one.
    #[track_caller]
    pub fn sum(&self, name: &str, labels: &[(&str, &str)]) -> f64 {
        let matches = |line: &&str| {
            line.split(['{', ' ']).next() == Some(&format!("cuepoint_{name}"))
                && labels
                    .iter()
                    .all(|(label, value)| line.contains(&format!("{label}=\"{value}\"")))
        };
        let value = |line: &str| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap();
        let sum = self
            .0
            .lines()
            .filter(matches)
            .map(value)
            .reduce(|a, b| a + b);
        sum.unwrap_or_else(|| panic!("no {name} {labels:?} in:\n{}", self.0))
    }
}
