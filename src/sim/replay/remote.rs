//! A cache on a real server: requests on a Decide stream, commands from a Watch.
//!
//! Each reply names the newest command that was queued for the Watch. Waiting for that command
//! before going on makes the run the same as one in this process, however the two streams race.

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::{runtime::Runtime, sync::mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Streaming};

use super::{Admitted, Answer, Service};
use crate::{
    backoff::Backoff,
    client::{Connection, Error},
    engine::{Command, Event, Overrides, Seek, Session, Stream},
    model::{Catalog, Part, Time, Video},
    sim::logs::Workload,
    wire::{
        self,
        pb::{self, decide_request::Call, decide_response::Answer as Reply, event::Kind},
    },
};

const RECONNECT_LIMIT: Duration = Duration::from_secs(30);
const PARALLEL_PUTS: usize = 32;

pub struct Remote<'a> {
    runtime: &'a Runtime,
    catalog: &'a Catalog,
    cache: String,
    streams: Streams,
    connection: Connection,
    newest_command: u64,
    reports: u64,
    epoch: Option<u64>,
}

struct Streams {
    calls: mpsc::Sender<pb::DecideRequest>,
    answers: Streaming<pb::DecideResponse>,
    watch: Streaming<pb::WatchResponse>,
}

impl Streams {
    async fn open(connection: &Connection, cache: &str) -> Result<Self, Error> {
        let watch = connection
            .sync()
            .watch(pb::WatchRequest {
                cache: cache.into(),
                ..Default::default()
            })
            .await?;
        let (calls, outgoing) = mpsc::channel(1);
        let answers = connection
            .decisions()
            .decide(ReceiverStream::new(outgoing))
            .await?;
        Ok(Self {
            calls,
            answers: answers.into_inner(),
            watch: watch.into_inner(),
        })
    }

    async fn ask(&mut self, call: Call) -> Result<Reply, Error> {
        // If the stream has ended, reading from it says why.
        _ = self
            .calls
            .send(pb::DecideRequest { call: Some(call) })
            .await;
        let reply = self.answers.message().await?;
        match reply
            .and_then(|reply| reply.answer)
            .ok_or_else(Error::stream_ended)?
        {
            // The cache is between two replicas.
            Reply::Error(refusal) if refusal.code == Code::Unavailable as i32 => {
                Err(Error::new(Code::Unavailable, refusal.message))
            }
            answer => Ok(answer),
        }
    }

    async fn commands(&mut self) -> Result<Vec<pb::Command>, Error> {
        Ok(self
            .watch
            .message()
            .await?
            .ok_or_else(Error::stream_ended)?
            .commands)
    }
}

impl<'a> Remote<'a> {
    /// Puts the workload's videos, unless the server is one that real edges may depend on.
    pub async fn prepare(connection: &Connection, workload: &Workload) -> anyhow::Result<()> {
        let server = connection.admin().get_server(pb::GetServerRequest {}).await;
        ensure!(
            server.map_err(Error::from)?.into_inner().request_clock,
            "the server runs on its own clock; start one with `cuepoint serve --clock requests`"
        );
        let put = async |video: &Video| {
            let video = Some(video.to_spec().into());
            connection
                .catalog()
                .put_video(pb::PutVideoRequest { video })
                .await
                .map(drop)
        };
        let puts = stream::iter(workload.catalog.videos_after("")).map(put);
        let done: Result<(), _> = puts.buffer_unordered(PARALLEL_PUTS).try_collect().await;
        Ok(done.map_err(Error::from)?)
    }

    /// Makes the cache anew. It stays on the server afterwards, with its metrics.
    pub fn new(
        runtime: &'a Runtime,
        connection: &Connection,
        workload: &'a Workload,
        cache: String,
        settings: &Overrides,
    ) -> anyhow::Result<Self> {
        let streams = runtime.block_on(async {
            let mut admin = connection.admin();
            match admin
                .delete_cache(pb::DeleteCacheRequest {
                    cache: cache.clone(),
                })
                .await
            {
                Err(status) if status.code() != Code::NotFound => return Err(status.into()),
                _ => {}
            }
            let settings = Some(settings.into());
            admin
                .put_cache(pb::PutCacheRequest {
                    cache: cache.clone(),
                    settings,
                    ..Default::default()
                })
                .await?;
            Streams::open(connection, &cache).await
        })?;
        Ok(Self {
            runtime,
            catalog: &workload.catalog,
            cache,
            streams,
            connection: connection.clone(),
            newest_command: 0,
            reports: 0,
            epoch: None,
        })
    }

    /// Outlasts a restart of the server.
    fn retrying<T>(
        &mut self,
        attempt: impl AsyncFn(&mut Streams) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let Self {
            runtime,
            streams,
            connection,
            cache,
            ..
        } = self;
        runtime.block_on(async {
            let (mut result, mut first_failure) = (attempt(streams).await, None);
            let mut backoff = Backoff::new(Duration::from_millis(50), Duration::from_millis(500));
            while result.as_ref().is_err_and(Error::is_transient)
                && first_failure.get_or_insert_with(Instant::now).elapsed() < RECONNECT_LIMIT
            {
                backoff.pause().await;
                result = async {
                    *streams = Streams::open(connection, cache).await?;
                    attempt(streams).await
                }
                .await;
            }
            result
        })
    }

    fn ask(&mut self, call: Call) -> anyhow::Result<Reply> {
        match self.retrying(async |streams| streams.ask(call.clone()).await)? {
            Reply::Error(refusal) => bail!("the server refused: {}", refusal.message),
            answer => Ok(answer),
        }
    }

    fn collect(
        &mut self,
        mut received: Vec<pb::Command>,
        mark: Option<pb::LedgerMark>,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<()> {
        let mark = mark.unwrap_or_default();
        ensure!(
            *self.epoch.get_or_insert(mark.epoch) == mark.epoch,
            "the server has lost state during the replay"
        );
        // A new Watch repeats what is unacknowledged.
        let seen = self.newest_command;
        while self.newest_command < mark.last_command {
            for command in self.retrying(Streams::commands)? {
                self.newest_command = self.newest_command.max(command.sequence);
                received.extend((command.sequence > seen).then_some(command));
            }
        }
        for command in received {
            let action = wire::action(&command).context("the server sent an unknown command")?;
            commands.push(Command {
                sequence: command.sequence,
                action,
                object: self
                    .catalog
                    .resolve(command.key.context("a command has no key")?.into()),
                size: command.size_bytes,
            });
        }
        Ok(())
    }
}

impl Service for Remote<'_> {
    fn serve(
        &mut self,
        now: Time,
        seek: &Seek,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<Answer> {
        let gop = seek.stream.top();
        let call = Call::Serve(pb::ServeRequest {
            cache: self.cache.clone(),
            video: gop.rendition.video.to_string(),
            rendition: gop.rendition.id.to_string(),
            position: Some(pb::serve_request::Position::Gop(gop.index)),
            session: session_name(seek.session),
            max_shift_s: None,
            allow_lower_quality: !seek.ladder.is_empty(),
            time_s: time_s(now),
        });
        let Reply::Serve(answer) = self.ask(call)? else {
            bail!("the server answered another request");
        };
        self.collect(Vec::new(), answer.ledger, commands)?;
        let is_offered = |lower: &Stream| *lower.top().rendition.id == answer.lower_rendition;
        Ok(match answer.mode() {
            pb::ServeMode::Queued => Answer::Queued,
            pb::ServeMode::Refused => Answer::Refused,
            _ => Answer::Play {
                lower: seek.stream.lower(&seek.ladder).into_iter().find(is_offered),
                gop: answer.start_gop,
            },
        })
    }

    fn admit(
        &mut self,
        now: Time,
        gop: &Part,
        session: Session,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<Admitted> {
        let call = Call::Admit(pb::AdmitRequest {
            cache: self.cache.clone(),
            object: Some(gop.key().into()),
            session: session_name(session),
            time_s: time_s(now),
            ..Default::default()
        });
        let Reply::Admit(answer) = self.ask(call)? else {
            bail!("the server answered another request");
        };
        let generation = (answer.verdict() == pb::Verdict::Store).then_some(answer.generation);
        self.collect(answer.evictions, answer.ledger, commands)?;
        Ok(Admitted {
            generation,
            names_a_peer: !answer.peer.is_empty(),
        })
    }

    fn report(
        &mut self,
        now: Time,
        events: &mut Vec<Event>,
        commands: &mut Vec<Command>,
    ) -> anyhow::Result<()> {
        loop {
            self.reports += 1;
            let call = Call::Report(pb::ReportRequest {
                cache: self.cache.clone(),
                events: events
                    .drain(..events.len().min(wire::BATCH_ITEMS))
                    .filter_map(event)
                    .collect(),
                batch_id: self.reports,
                time_s: time_s(now),
            });
            let Reply::Report(answer) = self.ask(call)? else {
                bail!("the server answered another request");
            };
            self.collect(answer.evictions, answer.ledger, commands)?;
            if events.is_empty() {
                return Ok(());
            }
        }
    }
}

fn time_s(time: Time) -> Option<f64> {
    Some(time.since(Time::ZERO).as_secs_f64())
}

fn session_name(session: Session) -> String {
    session
        .0
        .map(|fingerprint| format!("{:x}", fingerprint.0))
        .unwrap_or_default()
}

/// A replay's edge loses nothing, and its fills neither fail nor are timed. It does not speculate.
fn event(event: Event) -> Option<pb::Event> {
    let kind = match event {
        Event::Hit(hit) => Kind::Hit(pb::Hit {
            object: Some(hit.object.key().into()),
            session: session_name(hit.session),
            size_bytes: hit.size.unwrap_or_default(),
            player: None,
        }),
        Event::Filled { copy, fetched } => Kind::Filled(pb::Filled {
            object: Some(copy.object.key().into()),
            generation: copy.generation,
            size_bytes: copy.size.unwrap_or_default(),
            fetch_s: 0.0,
            first_byte_s: 0.0,
            already_held: !fetched,
        }),
        Event::Acknowledged(sequence) => Kind::Acknowledged(sequence),
        Event::ViewerLeft(session) => Kind::ViewerLeft(pb::ViewerLeft {
            session: session_name(session),
        }),
        Event::FillFailed(_)
        | Event::Lost(_)
        | Event::Timed(_)
        | Event::Opened(_)
        | Event::Hinted(..) => return None,
    };
    Some(pb::Event { kind: Some(kind) })
}
