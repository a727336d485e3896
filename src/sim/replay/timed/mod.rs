//! A replay in which fetches take time. So viewers can stall, queue for bandwidth and leave, and
//! the edges of a group can serve each other. `docs/replay.md` has the model.

mod player;

use std::mem;

use self::player::{Effect, Player};
use super::{
    Answer, Figures, Service,
    agenda::{Agenda, PlayId, Seeks, TICK},
    figures::{Tally, TimedFigures},
    site::Site,
};
use crate::{
    engine::{Access, Event, Seek, Settings, Stream},
    model::{Fingerprint, Map, Mode, Object, Part, Start, Time},
    sim::logs::{Workload, workload::Play},
};

enum Happening {
    Ask(PlayId),
    Act(PlayId),
    Filled(usize, Part),
    Tick,
    PollQueue,
}

/// Each service is one edge's. A viewer's session decides which edge it uses.
pub fn replay_timed(
    workload: &Workload,
    settings: &Settings,
    allows_lower_quality: bool,
    services: Vec<&mut dyn Service>,
    progress: &mut dyn FnMut(u64),
) -> anyhow::Result<Figures> {
    let plays = workload.plays()?;
    let Seeks { next, arrivals } = Seeks::of(&plays);
    let mut world = World {
        workload,
        plays: &plays,
        seeks: next,
        settings,
        allows_lower_quality,
        background_free_at: vec![Time::ZERO; services.len()],
        sites: services.into_iter().map(Site::new).collect(),
        agenda: Agenda::default(),
        players: Map::default(),
        asked_at: Map::default(),
        watching: Map::default(),
        queue: Vec::new(),
        is_ticking: false,
        is_polling: false,
        tally: Tally::default(),
        timed: TimedFigures::default(),
    };
    for id in arrivals {
        world.run_until(plays[id].time)?;
        world.agenda.schedule(plays[id].time, Happening::Ask(id));
        progress(world.tally.requests);
    }
    world.run_until(Time(i64::MAX))?;
    world.timed.wasted_bytes = world.sites.iter().map(Site::wasted_bytes).sum();
    Ok(world.tally.figures(&settings.rules, Some(world.timed)))
}

struct World<'a, 's> {
    workload: &'a Workload,
    plays: &'a [Play],
    seeks: Vec<Option<PlayId>>,
    settings: &'a Settings,
    allows_lower_quality: bool,
    /// Each fill is kept with the time at which it will end.
    sites: Vec<Site<'s, Time>>,
    /// When each site's connection for the plan's prefetches will be free.
    background_free_at: Vec<Time>,
    agenda: Agenda<Happening>,
    players: Map<PlayId, Player>,
    /// When each viewer who is still waiting for a picture first asked.
    asked_at: Map<PlayId, Time>,
    /// The players of each layer at each site.
    watching: Map<(usize, Fingerprint), Vec<PlayId>>,
    queue: Vec<PlayId>,
    is_ticking: bool,
    is_polling: bool,
    tally: Tally,
    timed: TimedFigures,
}

impl World<'_, '_> {
    fn run_until(&mut self, end: Time) -> anyhow::Result<()> {
        while let Some(happening) = self.agenda.next_until(end) {
            match happening {
                Happening::Ask(id) => self.ask(id)?,
                Happening::Act(id) if self.players[&id].is_done() => self.end(id)?,
                Happening::Act(id) => self.request(id)?,
                Happening::Filled(site, part) => {
                    self.sites[site].end_fill(part);
                    self.settle(site)?;
                }
                Happening::Tick => self.tick()?,
                Happening::PollQueue => {
                    self.is_polling = false;
                    self.ask_again()?;
                }
            }
            self.keep_timers_running();
        }
        Ok(())
    }

    fn keep_timers_running(&mut self) {
        let follows_viewers = !self.players.is_empty() && !self.settings.prefetch_ahead.is_zero();
        if follows_viewers && !mem::replace(&mut self.is_ticking, true) {
            self.agenda
                .schedule(self.agenda.now + TICK, Happening::Tick);
        }
        if !self.queue.is_empty() && !mem::replace(&mut self.is_polling, true) {
            self.agenda.schedule(
                self.agenda.now + self.settings.reservation_timeout / 2,
                Happening::PollQueue,
            );
        }
    }

    fn tick(&mut self) -> anyhow::Result<()> {
        self.is_ticking = false;
        (0..self.sites.len()).try_for_each(|index| {
            self.sites[index].report(self.agenda.now)?;
            self.settle(index)
        })
    }

    fn site_of(&self, id: PlayId) -> usize {
        (self.plays[id]
            .session
            .0
            .map_or(id as u64, |session| session.0)
            % self.sites.len() as u64) as usize
    }

    fn ask(&mut self, id: PlayId) -> anyhow::Result<()> {
        let (play, index) = (&self.plays[id], self.site_of(id));
        let video = self
            .workload
            .catalog
            .video(&play.rendition.video)
            .map_or(&[][..], |video| &video.renditions);
        let seek = Seek {
            stream: Stream::new(Part::new(&play.rendition, play.gops.start), video),
            session: play.session,
            max_shift: None,
            sounds: Vec::new(),
            ladder: if self.allows_lower_quality {
                video.to_vec()
            } else {
                Vec::new()
            },
        };
        let is_first_ask = !self.asked_at.contains_key(&id);
        let asked_at = *self.asked_at.entry(id).or_insert(self.agenda.now);
        let site = &mut self.sites[index];
        match site
            .service
            .serve(self.agenda.now, &seek, &mut site.commands)?
        {
            Answer::Play { lower, gop } => {
                self.timed.queued_s += self.agenda.now.seconds_since(asked_at);
                self.timed.lowered_starts += u64::from(lower.is_some());
                self.begin(id, lower.unwrap_or(seek.stream), gop);
            }
            Answer::Queued => {
                self.timed.queued_starts += u64::from(is_first_ask);
                self.queue.push(id);
            }
            Answer::Refused => {
                self.asked_at.remove(&id);
                self.tally.starts += 1;
                self.timed.refused_starts += 1;
                self.move_on(id);
            }
        }
        self.settle(index)
    }

    fn ask_again(&mut self) -> anyhow::Result<()> {
        mem::take(&mut self.queue)
            .into_iter()
            .try_for_each(|id| self.ask(id))
    }

    fn begin(&mut self, id: PlayId, stream: Stream, first_gop: u32) {
        let (play, rendition) = (&self.plays[id], &stream.top().rendition);
        let last_gop = rendition.gop_at(play.rendition.start_of(play.gops.end - 1));
        let gops = first_gop..last_gop.map_or(rendition.gop_count(), |last| last + 1);
        self.timed.revenue += rendition.revenue();
        for layer in stream.layers() {
            self.watching
                .entry((self.site_of(id), layer.rendition.content))
                .or_default()
                .push(id);
        }
        self.players
            .insert(id, Player::new(stream, gops, self.agenda.now));
        self.agenda.schedule(self.agenda.now, Happening::Act(id));
    }

    fn request(&mut self, id: PlayId) -> anyhow::Result<()> {
        let (player, mut arrives_at) = (&self.players[&id], self.agenda.now);
        let is_extra = player.next < player.stream.top().index;
        for gop in player.stream.at(player.next).layers().iter().rev() {
            arrives_at = arrives_at.max(self.deliver(id, gop)?);
            if !is_extra {
                self.tally.requests += 1;
                self.tally.requested_bytes += gop.size();
            }
        }
        let prefix_gops = self.settings.rules.prefix_gops;
        let Some(player) = self.players.get_mut(&id) else {
            return Ok(());
        };
        let (effect, acts_at) = (
            player.receive(arrives_at, prefix_gops),
            player.acts_at(prefix_gops),
        );
        match effect {
            Effect::None => {}
            Effect::Began => self.score_start(id, arrives_at),
            Effect::Stalled(time) => {
                self.timed.stalls += 1;
                self.timed.stall_s += time.as_secs_f64();
            }
        }
        self.agenda
            .schedule(acts_at.max(arrives_at), Happening::Act(id));
        Ok(())
    }

    /// Scores a start by the wait that the viewer really had, including any time in the queue.
    fn score_start(&mut self, id: PlayId, began_at: Time) {
        let (player, scale) = (&self.players[&id], self.settings.rules.satisfaction);
        let wait_s = self
            .asked_at
            .remove(&id)
            .map_or(0.0, |asked_at| began_at.seconds_since(asked_at));
        let shift_s = player
            .rendition()
            .seconds_between(player.gops.start, player.stream.top().index);
        let (mode, score) = match (wait_s > 0.0, shift_s > 0.0) {
            (false, false) => (Mode::Immediate, scale.best()),
            (false, true) => (Mode::Early, scale.of_shift(shift_s)),
            (true, _) => (Mode::Wait, scale.of_both(wait_s, shift_s)),
        };
        self.tally.count_start(&Start {
            mode,
            gop: player.gops.start,
            wait_s,
            shift_s,
            score,
        });
    }

    /// Returns when the viewer has the GOP.
    fn deliver(&mut self, id: PlayId, gop: &Part) -> anyhow::Result<Time> {
        let (index, session, object) =
            (self.site_of(id), self.plays[id].session, gop.fingerprint());
        let site = &mut self.sites[index];
        site.note_request(gop);
        let arrives_at = if site.edge.holds(&object) {
            site.events.push(Event::Hit(Access::new(
                Object::Listed(gop.clone()),
                session,
            )));
            self.agenda.now
        } else {
            let admitted = site
                .service
                .admit(self.agenda.now, gop, session, &mut site.commands)?;
            site.join_fill(object, admitted.generation)
                .copied()
                .unwrap_or_else(|| {
                    let is_at_peer = admitted.names_a_peer
                        && self.sites.iter().any(|peer| peer.edge.holds(&object));
                    *if is_at_peer {
                        &mut self.timed.peer_bytes
                    } else {
                        &mut self.tally.origin_bytes
                    } += gop.size();
                    self.fetch(index, Some(id), gop, admitted.generation)
                })
        };
        self.settle(index).map(|()| arrives_at)
    }

    /// Fetches on a viewer's connection, or on the site's own. Returns when that will end.
    fn fetch(
        &mut self,
        index: usize,
        viewer: Option<PlayId>,
        part: &Part,
        generation: Option<u64>,
    ) -> Time {
        let player = viewer.and_then(|id| self.players.get_mut(&id));
        let free_at = player.map_or(&mut self.background_free_at[index], |player| {
            &mut player.link_free_at
        });
        *free_at =
            self.agenda.now.max(*free_at) + self.settings.rules.link.time_to_fetch(part.size());
        let done_at = *free_at;
        if let Some(generation) = generation {
            self.sites[index].begin_fill(part.fingerprint(), generation, done_at);
            self.agenda
                .schedule(done_at, Happening::Filled(index, part.clone()));
        }
        done_at
    }

    fn settle(&mut self, index: usize) -> anyhow::Result<()> {
        for (part, generation) in self.sites[index].settle(self.agenda.now)? {
            if self.sites[index]
                .join_fill(part.fingerprint(), Some(generation))
                .is_none()
            {
                self.tally.origin_bytes += part.size();
                self.sites[index].note_prefetch(&part);
                self.fetch(
                    index,
                    self.viewer_heading_for(index, &part),
                    &part,
                    Some(generation),
                );
            }
        }
        Ok(())
    }

    /// The nearest viewer before the part, within the distance that the cache prefetches for.
    fn viewer_heading_for(&self, index: usize, part: &Part) -> Option<PlayId> {
        let distance = |&id: &PlayId| {
            let player = &self.players[&id];
            let ahead = part
                .rendition
                .start_of(part.index)
                .checked_sub(player.rendition().start_of(player.next))?;
            (ahead < self.settings.prefetch_ahead).then_some((ahead, id))
        };
        Some(
            self.watching
                .get(&(index, part.rendition.content))?
                .iter()
                .filter_map(distance)
                .min()?
                .1,
        )
    }

    fn end(&mut self, id: PlayId) -> anyhow::Result<()> {
        let index = self.site_of(id);
        for layer in self
            .players
            .remove(&id)
            .iter()
            .flat_map(|player| player.stream.layers())
        {
            let watching = self.watching.entry((index, layer.rendition.content));
            watching.or_default().retain(|&other| other != id);
        }
        self.move_on(id);
        self.settle(index)?;
        self.ask_again()
    }

    /// The viewer seeks or leaves.
    fn move_on(&mut self, id: PlayId) {
        let index = self.site_of(id);
        match self.seeks[id] {
            Some(next) => self
                .agenda
                .schedule(self.plays[next].time, Happening::Ask(next)),
            None => self.sites[index]
                .events
                .push(Event::ViewerLeft(self.plays[id].session)),
        }
    }
}
