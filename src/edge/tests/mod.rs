//! The sidecar between a fake edge and a real service in the same process.

mod catalog;
mod fake_edge;
mod intake;
mod speculation;
mod verdicts;
mod worker;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use tokio_util::sync::{CancellationToken, DropGuard};

use self::fake_edge::FakeEdge;
use super::{
    DEFAULT_MEDIA_PATH, Options, ParameterNames, Settings, Sidecar, Undecided,
    adapter::Setup,
    log_intake::{Decision, Demand, LogEntry, Storing, Timing},
    media::Kind,
    route::Request,
    stored_copy::{Locator, tests::headers},
    verdict::{self, Answer},
};
use crate::{
    client::Client,
    server::{Config, Server},
    wire::pb,
};

const FETCHED: Storing = Storing::Fetched(Timing {
    first_byte: Duration::from_millis(1),
    total: Duration::from_millis(2),
});

fn settings() -> Settings {
    Settings {
        sidecar: "127.0.0.1:1".parse().unwrap(),
        control: "127.0.0.1:2".parse().unwrap(),
        media: DEFAULT_MEDIA_PATH.parse().unwrap(),
        unkeyed: ParameterNames::cmcd(),
        per_viewer: ParameterNames::with_signatures(),
        edge_checks_signatures: false,
        undecided: Undecided::Store,
        lifetime: None,
        live_lifetime: Duration::from_millis(300),
    }
}

/// Polls until `check` holds. The limit only keeps a broken test from hanging.
async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    for _ in 0..3000 {
        if check().await {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("never happened: {what}");
}

/// A line of the log for `h/PATH`.
fn entry(url: &str, demand: Demand, storing: Storing) -> LogEntry {
    LogEntry {
        setup: Setup::CompleteSite,
        edge_key: Some(url.into()),
        kind: settings().media.kind(url, ""),
        request: Request {
            host: "h".into(),
            uri: url[1..].into(),
            ..Request::default()
        },
        is_served: true,
        cache_status: if demand == Demand::Hit { "HIT" } else { "MISS" }.into(),
        demand,
        storing,
        copy: None,
        size: 0,
        validator: String::new(),
        link: String::new(),
        slice: None,
    }
}

struct Scene {
    edge: Arc<FakeEdge>,
    sidecar: Arc<Sidecar>,
    _stops_the_service: DropGuard,
}

impl Scene {
    /// `cache` is the default cache's table. The origin has `h/0.ts` to `h/9.ts`, of 100 bytes each.
    async fn start(cache: &str) -> Self {
        Self::start_with(cache, false).await
    }

    async fn start_with(cache: &str, speculates: bool) -> Self {
        let config = format!(
            "listen = '127.0.0.1:0'\nmetrics_listen = '127.0.0.1:0'\n[caches.default]\n{cache}"
        );
        let server = Server::bind(&toml::from_str::<Config>(&config).unwrap())
            .await
            .unwrap();
        let client = Client::builder(format!("http://{}", server.address));
        let client = client.deadline(Duration::from_secs(30)).build().unwrap();
        let stop = CancellationToken::new();
        tokio::spawn(server.run(stop.clone()));

        let edge = Arc::new(FakeEdge::default());
        for number in 0..10 {
            edge.publish(&format!("h/{number}.ts"), "ETag: 1", [0; 100]);
        }
        let options = Options {
            settings: settings(),
            metrics_listen: "127.0.0.1:0".parse().unwrap(),
            reconcile_interval: Duration::from_hours(1),
            verdict_deadline: Duration::from_secs(30),
            origin_header: None,
            speculates,
        };
        let (sidecar, queues) = Sidecar::new(Arc::clone(&edge) as _, client, &options).unwrap();
        let working = Arc::clone(&sidecar);
        tokio::spawn(async move {
            (working.work(queues, options.reconcile_interval, CancellationToken::new())).await;
        });
        let scene = Self {
            edge,
            sidecar,
            _stops_the_service: stop.drop_guard(),
        };
        eventually("the first reconcile", async || scene.reconciles() > 0).await;
        scene
    }

    fn reconciles(&self) -> u32 {
        let page = self.sidecar.metrics.render();
        let prefix = "cuepoint_edge_reconciles_total{outcome=\"ok\"} ";
        let count = page.lines().find_map(|line| line.strip_prefix(prefix));
        count.unwrap().parse().unwrap()
    }

    /// The edge asks about a miss. `more` has further header lines, which take precedence.
    async fn ask_with(&self, url: &str, more: &str) -> Answer {
        let kind = match settings().media.kind(url, "") {
            Kind::Media => "media",
            Kind::Manifest => "manifest",
            Kind::Other => "other",
        };
        let request = format!(
            "{more}\nX-Cuepoint-Kind: {kind}\nX-Cuepoint-Key: {url}\nX-Cuepoint-Method: GET\nX-Cuepoint-Uri: {}",
            &url[1..]
        );
        verdict::decide(&self.sidecar, &headers(&request)).await
    }

    async fn ask(&self, url: &str) -> Answer {
        self.ask_with(url, "").await
    }

    fn log(&self, entry: LogEntry) {
        super::log_intake::take(&self.sidecar, entry);
    }

    /// The edge has fetched what it was told to store, and logs that.
    fn fill(&self, url: &str) {
        self.edge.store(&Locator::new(url));
        self.log(entry(url, Demand::Asked(Decision::Store), FETCHED));
    }

    /// A whole miss, up to the sidecar's report of the fill.
    async fn miss(&self, url: &str) {
        assert_eq!(self.ask(url).await.decision, Some(Decision::Store));
        self.fill(url);
        let key = self.sidecar.names.key(url).unwrap();
        let is_settled = async || self.sidecar.admissions.lock().get(&key).is_none();
        eventually("the fill is reported", is_settled).await;
    }

    /// A viewer fetches a manifest.
    fn sight(&self, url: &str, validator: &str) {
        self.log(LogEntry {
            validator: validator.into(),
            ..entry(url, Demand::Nothing, Storing::No)
        });
    }

    async fn video(&self, id: &str) -> Option<pb::Video> {
        let request = pb::GetVideoRequest {
            video: id.into(),
            ..Default::default()
        };
        let mut catalog = self.sidecar.client.connection().catalog();
        catalog.get_video(request).await.ok()?.into_inner().video
    }

    /// Publishes a playlist of the ten segments, which a viewer then fetches.
    async fn register(&self, header_lines: &str, tags: &str) {
        self.edge.publish("h/a.m3u8", header_lines, playlist(tags));
        self.sight("h/a.m3u8", header_lines);
        eventually("the video", async || self.video("h/a.m3u8").await.is_some()).await;
    }

    async fn stats(&self) -> pb::GetStatsResponse {
        self.sidecar.reporter.flush().await.unwrap();
        let mut admin = self.sidecar.client.connection().admin();
        let stats = admin.get_stats(pb::GetStatsRequest::default()).await;
        stats.unwrap().into_inner()
    }

    async fn ledger(&self) -> BTreeMap<String, u64> {
        let mut sync = self.sidecar.client.connection().sync();
        let pages = sync.list_held(pb::ListHeldRequest::default()).await;
        let (mut pages, mut ledger) = (pages.unwrap().into_inner(), BTreeMap::new());
        while let Some(page) = pages.message().await.unwrap() {
            for held in page.objects {
                if let Some(pb::object_ref::Name::Key(key)) = held.object.unwrap().name {
                    ledger.insert(key.path, held.size_bytes);
                }
            }
        }
        ledger
    }

    /// Waits until nothing is under way, and both the edge and the ledger hold just these.
    async fn settles_on(&self, urls: &[&str]) {
        eventually(&format!("edge and ledger hold {urls:?}"), async || {
            let occupancy = self.stats().await.occupancy.unwrap();
            occupancy.reserved_bytes + occupancy.backlog == 0
                && self.edge.held() == urls
                && self.ledger().await.keys().eq(urls)
        })
        .await;
    }
}

const END: &str = "#EXT-X-ENDLIST\n";

/// Ten segments. Without [`END`] among the tags, it is live.
fn playlist(tags: &str) -> String {
    let segments: String = (0..10).map(|n| format!("#EXTINF:2,\n{n}.ts\n")).collect();
    format!("#EXTM3U\n#EXT-X-TARGETDURATION:2\n{segments}{tags}")
}
