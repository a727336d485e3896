//! Finds and follows the replica that owns the cache. A single server is simply kept.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::{Mutex, RwLock};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::sync::CancellationToken;
use tonic::Code;

use super::{Connection, Credentials, Error, Pipeline};
use crate::{backoff::Backoff, wire::pb};

const LOCATE_DEADLINE: Duration = Duration::from_secs(1);
/// The longest pause between two searches for the owner, so that edges do not overload the remaining
/// replicas.
const PAUSE: Duration = Duration::from_millis(500);
/// The list of replicas is refreshed this often. Otherwise it could be wholly out of date by the
/// time the owner fails.
const REFRESH: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub struct Router {
    path: RwLock<Arc<Path>>,
    /// The highest ownership term seen so far.
    term: AtomicU64,
    doubts: mpsc::Sender<()>,
}

/// The way to one server.
#[derive(Debug)]
pub struct Path {
    url: String,
    pub connection: Connection,
    pub pipeline: Pipeline,
    pub left: CancellationToken,
}

impl Path {
    fn new(url: &str, credentials: &Credentials) -> Result<Arc<Self>, Error> {
        let connection = Connection::new(url, credentials)?;
        Ok(Arc::new(Self {
            url: url.into(),
            pipeline: Pipeline::spawn(connection.clone()),
            connection,
            left: CancellationToken::new(),
        }))
    }
}

impl Router {
    /// Its task ends when it is dropped.
    pub fn spawn(url: &str, credentials: Credentials, cache: &str) -> Result<Arc<Self>, Error> {
        let path = Path::new(url, &credentials)?;
        let (doubts, received) = mpsc::channel(1);
        let router = Arc::new(Self {
            path: RwLock::new(Arc::clone(&path)),
            term: AtomicU64::new(0),
            doubts,
        });
        let search = Search {
            given_url: url.into(),
            credentials,
            cache: cache.into(),
            replicas: Vec::new(),
            working: Mutex::new(vec![path]),
        };
        tokio::spawn(search.run(Arc::downgrade(&router), received));
        Ok(router)
    }

    pub fn path(&self) -> Arc<Path> {
        Arc::clone(&self.path.read())
    }

    /// Passes a call's outcome on. A failure may mean that the owner has changed.
    pub fn record_result<T>(&self, outcome: Result<T, impl Into<Error>>) -> Result<T, Error> {
        outcome.map_err(Into::into).inspect_err(|error| {
            if error.is_transient() {
                _ = self.doubts.try_send(());
            }
        })
    }

    fn has_replicas(&self) -> bool {
        self.term.load(Relaxed) > 0
    }

    pub fn check_term(&self, term: u64) -> Result<(), Error> {
        // The deployment may have been restored to a single server.
        if term == 0 {
            return Ok(());
        }
        let highest = self.term.fetch_max(term, Relaxed);
        if term != highest {
            _ = self.doubts.try_send(());
        }
        if term < highest {
            return Err(Error::new(
                Code::Unavailable,
                "the answer is from a replica that has lost the cache",
            ));
        }
        Ok(())
    }
}

struct Search {
    given_url: String,
    credentials: Credentials,
    cache: String,
    /// As last heard.
    replicas: Vec<String>,
    /// Connections that have answered. One that fails is replaced, so that a load balancer can pick
    /// another replica.
    working: Mutex<Vec<Arc<Path>>>,
}

/// A server that answered, and what it said.
struct Witness {
    path: Arc<Path>,
    located: pb::LocateResponse,
}

impl Search {
    async fn run(mut self, router: Weak<Router>, mut doubts: mpsc::Receiver<()>) {
        let mut backoff = Backoff::new(PAUSE, PAUSE);
        while timeout(REFRESH, doubts.recv()).await != Ok(None) {
            if let Some(router) = router.upgrade().filter(|router| router.has_replicas()) {
                self.redirect(&router).await;
            }
            backoff.pause().await;
        }
    }

    async fn redirect(&mut self, router: &Router) {
        let path = router.path();
        let Some(mut best) = self.best_witness(&path).await else {
            return;
        };
        router.term.fetch_max(best.located.term, Relaxed);
        let urls = best
            .located
            .replicas
            .iter()
            .map(|replica| replica.url.clone());
        self.replicas = urls.filter(|url| self.is_as_safe(url)).collect();

        // This edge may be unable to reach the owner's address. It then uses the replica that
        // answered, which forwards.
        let owner_url = &best.located.owner_url;
        if *owner_url != best.path.url && self.replicas.contains(owner_url) {
            best = self.ask(owner_url).await.unwrap_or(best);
        }
        if !Arc::ptr_eq(&best.path, &path) {
            *router.path.write() = best.path;
            path.left.cancel();
        }
        let is_of_use =
            |path: &Path| path.url == self.given_url || self.replicas.contains(&path.url);
        self.working
            .lock()
            .retain(|path| is_of_use(path) && !path.left.is_cancelled());
    }

    /// Asks the server in use, the one that the client was given, and one other.
    async fn best_witness(&self, path: &Path) -> Option<Witness> {
        let others: Vec<&String> = self
            .replicas
            .iter()
            .filter(|url| ![&path.url, &self.given_url].contains(url))
            .collect();
        let mut urls: Vec<&String> = fastrand::choice(others).into_iter().collect();
        urls.extend([&self.given_url, &path.url]);
        urls.dedup();
        let witnesses = join_all(urls.into_iter().map(|url| self.ask(url))).await;
        // Among equals this takes the last, which is the server in use.
        witnesses
            .into_iter()
            .flatten()
            .max_by_key(|witness| witness.located.term)
    }

    async fn ask(&self, url: &str) -> Option<Witness> {
        let known = self
            .working
            .lock()
            .extract_if(.., |path| path.url == url)
            .next();
        let path = known.or_else(|| Path::new(url, &self.credentials).ok())?;
        let request = pb::LocateRequest {
            cache: self.cache.clone(),
        };
        let reply = timeout(LOCATE_DEADLINE, path.connection.sync().locate(request)).await;
        let located = reply.ok()?.ok()?.into_inner();
        self.working.lock().push(Arc::clone(&path));
        Some(Witness { path, located })
    }

    /// Behind a proxy that ends TLS, replicas know only their plain addresses.
    fn is_as_safe(&self, url: &str) -> bool {
        url.starts_with("https://") || !self.given_url.starts_with("https://")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn reply_of_an_earlier_term_is_refused() {
        let router = Router::spawn("http://127.0.0.1:0", Credentials::default(), "").unwrap();
        let obeyed = [0, 7, 7, 9, 7, 0, 8, 9].map(|term| router.check_term(term).is_ok());
        assert_eq!(obeyed, [true, true, true, true, false, true, false, true]);
    }
}
