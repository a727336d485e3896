//! Drives the audience through the edge, and times the answers.

use std::{mem, time::Duration};

use metrics_util::storage::Summary;
use tokio::time::{Instant, sleep_until};

use super::{
    protocol::{Asked, Counts, Site},
    synthetic_catalog::{Audience, Library},
    transport::Transport,
};
use crate::client::{Connection, Error};

/// A report goes out once it has this many events.
const REPORT_EVENTS: usize = 100;
/// A timer fires up to this late, which is not the server's fault.
const TIMER_GRAIN: Duration = Duration::from_millis(2);

#[derive(Clone, Copy)]
pub enum Pace {
    /// Each answer makes room for the next request.
    Closed,
    /// Viewers act on a fixed schedule. If one is held up, its latency counts from when it was due.
    Open { per_second: u32 },
}

#[derive(Clone, Copy)]
pub enum Until {
    Acts(u64),
    Elapsed(Duration),
}

pub struct Tally {
    pub counts: Counts,
    /// All calls, reports included.
    pub calls: u64,
    pub elapsed: Duration,
    /// Of Serve and Admit, which viewers wait for.
    pub latency_s: Summary,
}

pub struct Load<'a> {
    pub audience: Audience,
    pub edge: Site<'a>,
    pub line: Transport<(Asked, Instant)>,
    in_flight: usize,
    library: &'a Library,
}

impl<'a> Load<'a> {
    /// On a stream, with at most `in_flight` requests unanswered.
    pub async fn new(
        connection: &Connection,
        library: &'a Library,
        in_flight: usize,
    ) -> Result<Self, tonic::Status> {
        Ok(Self {
            audience: Audience::new(library, 1),
            edge: Site::new(library),
            line: Transport::stream(connection).await?,
            in_flight,
            library,
        })
    }

    /// Asks for five times what the cache holds.
    pub async fn fill(&mut self) -> anyhow::Result<()> {
        let until = Until::Acts(self.library.gops() / 2);
        self.run(Pace::Closed, until).await.map(drop)
    }

    /// Ends with everything answered and reported.
    pub async fn run(&mut self, pace: Pace, until: Until) -> anyhow::Result<Tally> {
        let mut tally = Tally {
            counts: Counts::default(),
            calls: 0,
            elapsed: Duration::ZERO,
            latency_s: Summary::with_defaults(),
        };
        let (began, mut acts) = (Instant::now(), 0);
        loop {
            let now = Instant::now();
            let due = match pace {
                Pace::Closed => now,
                Pace::Open { per_second } => began + Duration::from_secs(acts) / per_second,
            };
            match until {
                Until::Acts(limit) if acts >= limit => break,
                Until::Elapsed(limit) if now - began >= limit => break,
                _ => {}
            }
            if self.edge.unreported() >= REPORT_EVENTS {
                self.report();
            }

            if self.line.unanswered() >= self.in_flight || self.edge.is_behind() {
                self.take_answer(&mut tally).await?;
            } else if due > now {
                let expects_answer = self.line.unanswered() > 0;
                tokio::select! {
                    () = sleep_until(due) => {}
                    taken = self.take_answer(&mut tally), if expects_answer => taken?,
                }
            } else {
                acts += 1;
                if let Some((asked, call)) = self.edge.request_for(self.audience.act()) {
                    self.line.ask((asked, now.min(due + TIMER_GRAIN)), call);
                }
            }
        }
        self.settle(&mut tally).await?;
        tally.counts = mem::take(&mut self.edge.counts);
        tally.elapsed = began.elapsed();
        Ok(tally)
    }

    async fn settle(&mut self, tally: &mut Tally) -> anyhow::Result<()> {
        loop {
            while self.line.unanswered() > 0 {
                self.take_answer(tally).await?;
            }
            // Even an empty report collects the evictions that are still queued.
            self.report();
            self.take_answer(tally).await?;
            if self.edge.unreported() == 0 {
                return Ok(());
            }
        }
    }

    fn report(&mut self) {
        if let Some((asked, call)) = self.edge.report() {
            self.line.ask((asked, Instant::now()), call);
        }
    }

    async fn take_answer(&mut self, tally: &mut Tally) -> anyhow::Result<()> {
        let ((asked, since), answer) = self.line.answer().await.map_err(Error::from)?;
        tally.calls += 1;
        if !matches!(asked, Asked::Report) {
            tally.latency_s.add(since.elapsed().as_secs_f64());
        }
        self.edge.obey(asked, answer)
    }
}
