//! Three replicas on three NATS servers, with thirty caches and an edge for each.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use cuepoint::{Client, Key, Seek};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::{Link, ModelEdge, Nats, Server, eventually, video};
use crate::pb;

pub struct Fleet {
    pub replicas: Vec<Server>,
    pub nats: Nats,
    /// Each replica's links to NATS, by its address, if the fleet has them.
    links: Option<BTreeMap<String, Vec<Link>>>,
}

impl Fleet {
    pub const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(2);

    pub fn caches() -> impl Iterator<Item = String> {
        (0..30).map(|number| format!("edge-{number}"))
    }

    pub async fn start() -> Self {
        Self::start_with(None).await
    }

    /// A replica of this fleet can be cut from NATS.
    pub async fn with_links() -> Self {
        Self::start_with(Some(BTreeMap::new())).await
    }

    pub fn set_linked(&self, replica: usize, is_linked: bool) {
        let links = &self.links.as_ref().unwrap()[&self.replicas[replica].address];
        links.iter().for_each(|link| link.set_open(is_linked));
    }

    async fn start_with(links: Option<BTreeMap<String, Vec<Link>>>) -> Self {
        let mut fleet = Self {
            replicas: Vec::new(),
            nats: Nats::cluster(),
            links,
        };
        for _ in 0..3 {
            fleet.add_replica("127.0.0.1:0");
        }
        for id in ["a", "counted"] {
            fleet.replicas[0].put(video(id, 100)).await;
        }
        fleet.settle().await;
        fleet
    }

    pub fn add_replica(&mut self, listen: &str) {
        let interval = Self::CHECKPOINT_INTERVAL.as_secs();
        let (links, url) = match self.links {
            Some(_) => self.nats.links(),
            None => (Vec::new(), self.nats.url()),
        };
        let mut config = format!("store = {url:?}\ncheckpoint_interval = '{interval}s'\n");
        for (name, policy) in Self::caches().zip(["lru", "deca", "balanced"].iter().cycle()) {
            // Nothing fades, so starts can be counted.
            config += &format!(
                "[caches.{name}]\ncapacity = 2000\npolicy = '{policy}'\nhalf_life = '300d'\n"
            );
        }
        let folder = Arc::new(tempfile::tempdir().unwrap());
        std::fs::write(folder.path().join("cuepoint.toml"), config).unwrap();
        let replica = Server::start_in(folder, listen);
        if let Some(all) = &mut self.links {
            all.insert(replica.address.clone(), links);
        }
        self.replicas.push(replica);
    }

    /// Waits until all replicas own some caches, and have agreed on the owners for a second.
    pub async fn settle(&self) {
        eventually("the replicas agree", async || {
            let before = self.agreed_terms().await?;
            tokio::time::sleep(Duration::from_secs(1)).await;
            (self.agreed_terms().await? == before).then_some(())
        })
        .await;
    }

    async fn agreed_terms(&self) -> Option<Vec<u64>> {
        let mut views = Vec::new();
        for replica in &self.replicas {
            let mut terms = Vec::new();
            for cache in Self::caches() {
                let located = replica.locate(&cache).await;
                let owners = located.replicas.iter().filter(|replica| replica.caches > 0);
                if located.unowned_caches > 0 || owners.count() != self.replicas.len() {
                    return None;
                }
                terms.push(located.term);
            }
            replica.metrics().is_settled().then_some(())?;
            views.push(terms);
        }
        views.dedup();
        views.pop().filter(|_| views.is_empty())
    }

    pub async fn caches_of(&self, replica: usize) -> Vec<String> {
        let (replica, mut owned) = (&self.replicas[replica], Vec::new());
        for cache in Self::caches() {
            if replica.locate(&cache).await.owner_url == replica.url() {
                owned.push(cache);
            }
        }
        owned
    }

    /// Each edge is told of one replica only.
    pub fn edges(&self) -> Vec<BusyEdge> {
        let replicas = self.replicas.iter().cycle();
        Self::caches()
            .zip(replicas)
            .map(|(cache, replica)| BusyEdge::start(cache, &replica.url()))
            .collect()
    }

    /// Stops the edges. Each ledger must then come to equal its edge's disk, with no reconcile but
    /// those that a new epoch calls for.
    pub async fn check_ledgers(&self, edges: &mut [BusyEdge]) -> Vec<ModelEdge> {
        edges.iter().for_each(|edge| edge.stop.cancel());
        let mut models = Vec::new();
        for edge in edges {
            let mut model = (&mut edge.task).await.unwrap();
            eventually(
                &format!("the ledger of {} is its disk", edge.cache),
                async || {
                    model.idle(&edge.client).await.ok()?;
                    let ledger = self.replicas[0].held(&edge.cache).await?;
                    let disk = model.disk.keys().map(Key::path);
                    (!ledger.is_empty() && ledger.iter().eq(disk)).then_some(())
                },
            )
            .await;
            models.push(model);
        }
        models
    }

    /// How many of its edge's starts a cache knows of.
    pub async fn starts(&self, cache: &str) -> usize {
        let request = pb::GetPopularityRequest {
            cache: cache.into(),
            video: "counted".into(),
            ..Default::default()
        };
        let reply = self.replicas[0].admin().get_popularity(request).await;
        reply.unwrap().into_inner().demand.unwrap().starts.round() as usize
    }
}

/// Serves a viewer, and asks about a start, twenty times a second.
pub struct BusyEdge {
    pub cache: String,
    pub client: Client,
    /// When each start was asked for and over, and whether the service answered.
    starts: Arc<Mutex<Vec<(Instant, Instant, bool)>>>,
    stop: CancellationToken,
    task: JoinHandle<ModelEdge>,
}

impl BusyEdge {
    fn start(cache: String, url: &str) -> Self {
        let client = Client::builder(url)
            .cache(&cache)
            .deadline(Duration::from_millis(250))
            .build()
            .unwrap();
        let (starts, stop) = (Arc::<Mutex<Vec<_>>>::default(), CancellationToken::new());
        let (asker, recorded, stopped) = (client.clone(), Arc::clone(&starts), stop.clone());
        let task = tokio::spawn(async move {
            let (mut edge, mut random) = (ModelEdge::default(), fastrand::Rng::with_seed(1));
            while !stopped.is_cancelled() {
                let (asked_at, viewer) = (Instant::now(), random.u64(..).to_string());
                let start = asker
                    .serve(Seek::new("counted", Duration::ZERO).session(viewer))
                    .await;
                recorded
                    .lock()
                    .push((asked_at, Instant::now(), start.error.is_none()));
                let serving = async {
                    _ = edge
                        .request(&asker, Key::new(format!("/a/{}", random.u32(..40))))
                        .await;
                    _ = edge.follow_epoch(&asker).await;
                };
                // A real edge reports beside its requests, and does not wait as this one would.
                _ = tokio::time::timeout(Duration::from_millis(500), serving).await;
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            edge
        });
        Self {
            cache,
            client,
            starts,
            stop,
            task,
        }
    }

    pub fn asked(&self) -> usize {
        self.starts.lock().len()
    }

    /// When each answered start was asked for and answered.
    pub fn answers(&self) -> Vec<(Instant, Instant)> {
        let starts = self.starts.lock();
        starts
            .iter()
            .filter(|start| start.2)
            .map(|start| (start.0, start.1))
            .collect()
    }

    /// How long after `moment` the first start asked for since then was answered.
    pub async fn answered_after(&self, moment: Instant) -> Duration {
        let first = async || {
            self.answers()
                .into_iter()
                .find(|(asked_at, _)| *asked_at > moment)
        };
        eventually("an answer", first).await.1 - moment
    }

    pub fn longest_silence(&self, since: Instant) -> Duration {
        let answers = self.answers();
        let pairs = answers.windows(2).filter(|pair| pair[1].1 > since);
        pairs.map(|pair| pair[1].1 - pair[0].1).max().unwrap()
    }
}
