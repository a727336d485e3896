//! The client for an edge written in Rust.

mod answers;
mod connection;
mod events;
mod pipeline;
mod router;

use std::{
    iter,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

pub use answers::{Action, Admission, Command, ServeMode, Start, Verdict};
pub use connection::Error;
pub use connection::{Connection, Credentials};
pub use events::{Batch, Event, HeldObject, Seek};
use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;
use tonic::Streaming;

pub use self::pipeline::Pipeline;
use self::router::Router;
use crate::{
    model::{Key, Speculation},
    wire::pb::{self, decide_request::Call, decide_response::Answer},
};

/// No viewer waits for a report, so it may take longer than a decision.
const REPORT_DEADLINE: Duration = Duration::from_secs(5);
const OBJECTS_PER_MESSAGE: usize = 1000;

/// Sets up a [`Client`].
#[derive(Debug, Clone)]
#[must_use]
pub struct Builder {
    url: String,
    credentials: Credentials,
    cache: String,
    deadline: Duration,
}

impl Builder {
    /// The edge's cache on the server. `default` unless set.
    pub fn cache(self, name: impl Into<String>) -> Self {
        Self {
            cache: name.into(),
            ..self
        }
    }

    /// The longest that a viewer waits for an answer. 50 ms unless set.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// The bearer token to send.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.credentials.token = Some(token.into());
        self
    }

    /// The authority that signed the server's certificate, as PEM. Unless set, the public ones.
    pub fn ca_certificate(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.credentials.ca = Some(pem.into());
        self
    }

    /// The edge's own certificate chain and key for mutual TLS, as PEM.
    pub fn identity(mut self, chain: impl Into<Vec<u8>>, key: impl Into<Vec<u8>>) -> Self {
        self.credentials.identity = Some((chain.into(), key.into()));
        self
    }

    pub(crate) fn credentials(self, credentials: Credentials) -> Self {
        Self {
            credentials,
            ..self
        }
    }

    /// Makes the client. It connects when first used, so the server need not be up.
    ///
    /// # Errors
    /// If the URL or a credential is malformed, or no Tokio runtime is running.
    pub fn build(self) -> Result<Client, Error> {
        Ok(Client {
            router: Router::spawn(&self.url, self.credentials, &self.cache)?,
            cache: self.cache,
            deadline: self.deadline,
            epoch: Arc::default(),
        })
    }
}

/// A client for one cache. Its requests share one gRPC stream, which reconnects by itself. Clones
/// share the stream too.
///
/// Given one of several replicas, it finds the cache's owner, and follows it when it moves.
///
/// [`serve`](Self::serve) and [`admit`](Self::admit) fail open: they return within the deadline,
/// and with no answer they say to serve as the edge would without Cuepoint.
///
/// ```no_run
/// use cuepoint::{Batch, Client, Event, Key, Verdict};
///
/// # async fn on_miss() -> Result<(), cuepoint::Error> {
/// let client = Client::builder("http://127.0.0.1:7470").cache("edge-1").build()?;
/// let key = Key::new("/vod/intro/720p/17.m4s");
/// let admission = client.admit(&key, "viewer-42").await;
///
/// let mut events = Vec::new();
/// for eviction in &admission.evictions {
///     // Remove `eviction.key` if `eviction.outranks` the stored copy's generation.
///     events.push(Event::acknowledged(eviction));
/// }
/// if let Verdict::Store { generation, .. } = admission.verdict {
///     // Fetch the object, and store it with its generation.
///     # let (size_bytes, fetch_time) = (1, std::time::Duration::ZERO);
///     events.push(Event::filled(key, generation, size_bytes, fetch_time));
/// }
/// client.report(&Batch::new(events)).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug, Clone)]
pub struct Client {
    router: Arc<Router>,
    cache: String,
    deadline: Duration,
    epoch: Arc<AtomicU64>,
}

impl Client {
    /// Begins a client for the server at `url`, such as `http://127.0.0.1:7470`.
    pub fn builder(url: impl Into<String>) -> Builder {
        Builder {
            url: url.into(),
            credentials: Credentials::default(),
            cache: String::new(),
            deadline: Duration::from_millis(50),
        }
    }

    /// Asks how to begin playback.
    pub async fn serve(&self, seek: Seek) -> Start {
        let wanted = seek.position;
        let call = Call::Serve(seek.into_request(self.cache.clone()));
        match self.ask(call, self.deadline).await {
            Ok(Answer::Serve(answer)) => Start::decided(answer, wanted),
            other => Start::undecided(wanted, Error::instead_of_answer(other)),
        }
    }

    /// Asks whether to store an object that the viewer with this session just missed.
    pub async fn admit(&self, key: &Key, session: &str) -> Admission {
        let call = self.admit_call(pb::AdmitRequest {
            object: Some(key.clone().into()),
            session: session.into(),
            ..Default::default()
        });
        Admission::from_answer(self.ask(call, self.deadline).await)
    }

    /// Reports what happened, and returns evictions to carry out.
    ///
    /// # Errors
    /// If the batch was refused or got no answer. Sending the same batch again is safe.
    pub async fn report(&self, batch: &Batch) -> Result<Vec<Command>, Error> {
        let call = Call::Report(batch.to_request(self.cache.clone()));
        evictions_of_report(self.ask(call, REPORT_DEADLINE).await)
    }

    /// Opens the stream of commands. The server orders prefetches only while it is open.
    ///
    /// # Errors
    /// If the server cannot be reached, or has no such cache.
    pub async fn watch(&self) -> Result<Commands, Error> {
        self.watch_with(Speculation::Off).await
    }

    /// Like [`watch`](Self::watch), for an edge that also prefetches what starting viewers are about
    /// to ask for.
    ///
    /// # Errors
    /// If the server cannot be reached, or has no such cache.
    pub async fn watch_with(&self, speculation: Speculation) -> Result<Commands, Error> {
        loop {
            let request = pb::WatchRequest {
                cache: self.cache.clone(),
                speculation: pb::Speculation::from(speculation).into(),
            };
            let path = self.router.path();
            let mut sync = path.connection.sync();
            if let Some(reply) = path.left.run_until_cancelled(sync.watch(request)).await {
                return Ok(Commands {
                    speculation,
                    stream: self.router.record_result(reply)?.into_inner(),
                    left: path.left.clone(),
                    client: self.clone(),
                });
            }
        }
    }

    /// Tells the server all that the edge holds, and returns evictions to carry out.
    ///
    /// `objects` is read after the server has been told that the listing begins. So if it lists
    /// the disk lazily, fills that are reported meanwhile are not lost. Evict nothing meanwhile.
    ///
    /// # Errors
    /// If the list was refused or cut short. The ledger is then as it was.
    pub async fn reconcile(
        &self,
        objects: impl IntoIterator<Item = HeldObject, IntoIter: Send + 'static>,
    ) -> Result<Vec<Command>, Error> {
        let first = pb::ReconcileRequest {
            cache: self.cache.clone(),
            ..Default::default()
        };
        let mut objects = objects.into_iter().map(|held| held.0);
        let mut complete = false;
        let rest = iter::from_fn(move || {
            (!complete).then(|| {
                let objects: Vec<_> = objects.by_ref().take(OBJECTS_PER_MESSAGE).collect();
                complete = objects.len() < OBJECTS_PER_MESSAGE;
                pb::ReconcileRequest {
                    objects,
                    complete,
                    ..Default::default()
                }
            })
        });
        let parts = tokio_stream::iter(iter::once(first).chain(rest));
        let reply = self.connection().sync().reconcile(parts).await;
        let answer = self.router.record_result(reply)?.into_inner();
        self.note(answer.ledger)?;
        Ok(Command::all(answer.evictions))
    }

    /// The ledger's epoch in the latest reply. [`reconcile`](Self::reconcile) when it changes.
    pub fn epoch(&self) -> Option<u64> {
        Some(self.epoch.load(Relaxed)).filter(|&epoch| epoch > 0)
    }

    /// For the calls that an edge seldom needs.
    pub(crate) fn connection(&self) -> Connection {
        self.router.path().connection.clone()
    }

    pub(crate) fn cache(&self) -> &str {
        &self.cache
    }

    /// Like [`Self::admit`], but the request joins the stream before this returns. The service
    /// therefore sees enqueued requests in the order of the calls.
    pub(crate) fn enqueue_admit(
        &self,
        miss: pb::AdmitRequest,
    ) -> impl Future<Output = Admission> + use<> {
        self.enqueue(self.admit_call(miss), self.deadline)
            .map(Admission::from_answer)
    }

    /// Like [`Self::report`], but the request joins the stream before this returns.
    pub(crate) fn enqueue_report(
        &self,
        batch: &Batch,
    ) -> impl Future<Output = Result<Vec<Command>, Error>> + use<> {
        let call = Call::Report(batch.to_request(self.cache.clone()));
        self.enqueue(call, REPORT_DEADLINE).map(evictions_of_report)
    }

    /// Orders objects out, and returns the first of the evictions to carry out.
    pub(crate) async fn evict(
        &self,
        target: pb::evict_request::Target,
    ) -> Result<Vec<Command>, Error> {
        let call = Call::Evict(pb::EvictRequest {
            cache: self.cache.clone(),
            target: Some(target),
            time_s: None,
        });
        match self.ask(call, REPORT_DEADLINE).await {
            Ok(Answer::Evict(answer)) => Ok(Command::all(answer.evictions)),
            other => Err(Error::instead_of_answer(other)),
        }
    }

    fn admit_call(&self, miss: pb::AdmitRequest) -> Call {
        let cache = self.cache.clone();
        Call::Admit(pb::AdmitRequest { cache, ..miss })
    }

    fn enqueue(
        &self,
        call: Call,
        deadline: Duration,
    ) -> impl Future<Output = Result<Answer, Error>> + use<> {
        let client = self.clone();
        let answer = self.router.path().pipeline.ask(call, deadline);
        answer.map(move |answer| client.accept(answer))
    }

    async fn ask(&self, call: Call, deadline: Duration) -> Result<Answer, Error> {
        self.accept(self.router.path().pipeline.ask(call, deadline).await)
    }

    /// Follows a move of the cache, and refuses an answer from its former owner.
    fn accept(&self, answer: Result<Answer, Error>) -> Result<Answer, Error> {
        let mark = match self
            .router
            .record_result(answer.as_ref().map_err(Error::clone))?
        {
            Answer::Serve(answer) => answer.ledger,
            Answer::Admit(answer) => answer.ledger,
            Answer::Evict(answer) => answer.ledger,
            Answer::Report(answer) => answer.ledger,
            Answer::Error(_) => {
                return self
                    .router
                    .record_result(Err(Error::instead_of_answer(answer)));
            }
        };
        self.note(mark).and(answer)
    }

    /// Fails for a reply that must not be obeyed.
    fn note(&self, mark: Option<pb::LedgerMark>) -> Result<(), Error> {
        let mark = mark.unwrap_or_default();
        self.router.check_term(mark.term)?;
        self.epoch.store(mark.epoch, Relaxed);
        Ok(())
    }
}

fn evictions_of_report(answer: Result<Answer, Error>) -> Result<Vec<Command>, Error> {
    match answer {
        Ok(Answer::Report(answer)) => Ok(Command::all(answer.evictions)),
        other => Err(Error::instead_of_answer(other)),
    }
}

/// The server's commands to one edge.
#[derive(Debug)]
pub struct Commands {
    stream: Streaming<pb::WatchResponse>,
    /// The client has turned to another replica.
    left: CancellationToken,
    client: Client,
    speculation: Speculation,
}

impl Commands {
    /// Waits for the next commands, to be carried out in order. There may be none.
    ///
    /// # Errors
    /// If the stream ended. A new [`Client::watch`] gets all that is unacknowledged.
    pub async fn next(&mut self) -> Result<Vec<Command>, Error> {
        let message = loop {
            match self.left.run_until_cancelled(self.stream.message()).await {
                Some(message) => break message,
                None => *self = self.client.watch_with(self.speculation).await?,
            }
        };
        let batch = self
            .client
            .router
            .record_result(message)?
            .ok_or_else(Error::stream_ended)?;
        self.client.note(batch.ledger)?;
        Ok(Command::all(batch.commands))
    }
}
