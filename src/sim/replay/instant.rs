//! A replay in which fills take no time. It scores each start from what the edge really holds,
//! whatever the policy believes.

use std::mem;

use super::{Answer, Figures, Service, Traffic, figures::Tally};
use crate::{
    engine::{Access, Action, Command, Event, Seek, Session},
    model::{Fingerprint, Object, Part, StartRules, Time},
    sim::{
        logs::{Workload, workload::Request},
        model_edge::ModelEdge,
    },
};

/// How many requests are preloaded together.
const BATCH: usize = 128;
/// Tables of up to this size stay in the CPU cache, so preloading them would only cost time.
const MIN_OBJECTS_TO_PRELOAD: usize = 5000;
pub(super) const PROGRESS_STEP: u64 = 32 * BATCH as u64;

/// `progress` is told how many requests are done, now and then.
pub fn replay(
    workload: &Workload,
    rules: StartRules,
    service: &mut dyn Service,
    progress: &mut dyn FnMut(u64),
) -> anyhow::Result<Figures> {
    let mut replay = Replay::new(service, rules);
    let (mut batch, mut traffic) = (Vec::new(), Traffic::for_span(workload.span));
    workload.for_each_request(&mut |request| {
        batch.push(request);
        if batch.len() == BATCH {
            replay.play(&mut batch, &mut traffic)?;
            if replay.tally.requests.is_multiple_of(PROGRESS_STEP) {
                progress(replay.tally.requests);
            }
        }
        Ok(())
    })?;
    replay.play(&mut batch, &mut traffic)?;
    Ok(Figures {
        traffic,
        ..replay.tally.figures(&rules, None)
    })
}

/// One edge and its cache.
pub(super) struct Replay<'a, S: Service + ?Sized> {
    pub service: &'a mut S,
    rules: StartRules,
    edge: ModelEdge<Fingerprint>,
    events: Vec<Event>,
    commands: Vec<Command>,
    pub tally: Tally,
}

impl<'a, S: Service + ?Sized> Replay<'a, S> {
    pub fn new(service: &'a mut S, rules: StartRules) -> Self {
        Self {
            service,
            rules,
            edge: ModelEdge::default(),
            events: Vec::new(),
            commands: Vec::new(),
            tally: Tally::default(),
        }
    }

    fn play(&mut self, batch: &mut Vec<Request>, traffic: &mut Traffic) -> anyhow::Result<()> {
        if self.edge.objects().len() > MIN_OBJECTS_TO_PRELOAD {
            self.preload(batch);
        }
        for request in batch.drain(..) {
            let before = self.tally.origin_bytes;
            self.play_one(&request)?;
            traffic.add(request.time, self.tally.origin_bytes - before);
        }
        Ok(())
    }

    pub fn play_one(&mut self, request: &Request) -> anyhow::Result<()> {
        let (time, gop, session) = (request.time, &request.gop, request.session);
        if request.is_start {
            self.start(time, gop, session)?;
        }
        self.request(time, gop, session)?;
        self.service.request_done(gop);
        self.tally.requests += 1;
        self.tally.requested_bytes += gop.size();
        Ok(())
    }

    /// Lets time pass with no request, and does what the cache orders meanwhile.
    pub fn idle_until(&mut self, now: Time) -> anyhow::Result<()> {
        (self.service).report(now, &mut self.events, &mut self.commands)?;
        self.settle(now)
    }

    fn preload(&self, batch: &[Request]) {
        let is_miss = |request: &&Request| !self.edge.holds(&request.gop.fingerprint());
        let access = |request: &Request| Access {
            object: Object::Listed(request.gop.clone()),
            size: None,
            session: request.session,
            player: Default::default(),
        };
        let accesses: Vec<_> = batch.iter().map(access).collect();
        self.service
            .preload(&accesses, batch.iter().filter(is_miss).count());
    }

    fn start(&mut self, now: Time, wanted: &Part, session: Session) -> anyhow::Result<()> {
        let rendition = &wanted.rendition;
        let seek = Seek::new(wanted.clone(), session);
        let Answer::Play { gop: first, .. } = self.service.serve(now, &seek, &mut self.commands)?
        else {
            anyhow::bail!("a start was queued or refused, which only a timed replay can play");
        };
        let is_held = |gop| self.edge.holds(&rendition.fingerprint(gop));
        let missing = self
            .rules
            .missing(rendition, first.min(wanted.index), is_held);
        let start = if first == wanted.index {
            Some(self.rules.exact(first, missing))
        } else if first < wanted.index && missing == 0 {
            self.rules.early(rendition, first, wanted.index)
        } else {
            None
        };
        let Some(start) = start else {
            anyhow::bail!(
                "GOP {first} was offered as a cue point for GOP {}, and is none",
                wanted.index
            );
        };
        self.tally.count_start(&start);

        self.settle(now)?;
        (first..wanted.index)
            .try_for_each(|extra| self.request(now, &Part::new(rendition, extra), session))
    }

    fn request(&mut self, now: Time, gop: &Part, session: Session) -> anyhow::Result<()> {
        let object = Object::Listed(gop.clone());
        if self.edge.holds(&gop.fingerprint()) {
            self.events.push(Event::Hit(Access {
                object,
                size: None,
                session,
                player: Default::default(),
            }));
        } else {
            match self
                .service
                .admit(now, gop, session, &mut self.commands)?
                .generation
            {
                Some(generation) => self.fill(object, generation),
                None => self.tally.origin_bytes += gop.size(),
            }
        }
        self.settle(now)
    }

    fn fill(&mut self, object: Object, generation: u64) {
        if !self.edge.holds(&object.fingerprint()) {
            self.tally.origin_bytes += object.expected_size().unwrap_or_default();
        }
        self.events.push(self.edge.finish_fill(object, generation));
    }

    /// Carries out commands and reports events until none of either is left.
    fn settle(&mut self, now: Time) -> anyhow::Result<()> {
        loop {
            let mut commands = mem::take(&mut self.commands);
            commands.drain(..).for_each(|command| self.obey(command));
            self.commands = commands;
            if self.events.is_empty() {
                return Ok(());
            }
            self.service
                .report(now, &mut self.events, &mut self.commands)?;
        }
    }

    fn obey(&mut self, command: Command) {
        match command.action {
            Action::Prefetch => self.fill(command.object, command.sequence),
            Action::Evict => self.events.push(self.edge.obey_eviction(&command)),
        }
    }
}
