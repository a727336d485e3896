//! A replay in which fetches take time. So viewers can stall, queue for bandwidth and leave, and
//! the edges of a group can serve each other. `docs/replay.md` has the model.

mod player;
mod site;

use std::{collections::BTreeMap, mem, time::Duration};

use self::{
    player::{Effect, Player},
    site::Site,
};
use super::{
    Answer, Figures, Service,
    figures::{Tally, TimedFigures},
};
use crate::{
    engine::{Access, Event, Seek, Settings, Stream},
    model::{Fingerprint, Map, Mode, Object, Part, Start, Time},
    sim::logs::{Workload, workload::Play},
};

/// The same interval as the server's timer.
const TICK: Duration = Duration::from_millis(200);
/// A viewer's next play is a seek if it begins within this time of the last one's end.
const SEEK_GAP: Duration = Duration::from_mins(1);

/// A play, by its place in the workload.
type PlayId = usize;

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
    let seeks = seeks(&plays);
    let mut is_seek = vec![false; plays.len()];
    seeks
        .iter()
        .flatten()
        .for_each(|&next| is_seek[next] = true);
    let mut world = World {
        workload,
        plays: &plays,
        seeks,
        settings,
        allows_lower_quality,
        sites: services.into_iter().map(Site::new).collect(),
        now: Time::ZERO,
        agenda: BTreeMap::new(),
        scheduled: 0,
        players: Map::default(),
        asked_at: Map::default(),
        watching: Map::default(),
        queue: Vec::new(),
        is_ticking: false,
        is_polling: false,
        tally: Tally::default(),
        timed: TimedFigures::default(),
    };
    for id in (0..plays.len()).filter(|&id| !is_seek[id]) {
        world.run_until(plays[id].time)?;
        world.schedule(plays[id].time, Happening::Ask(id));
        progress(world.tally.requests);
    }
    world.run_until(Time(i64::MAX))?;
    world.timed.wasted_bytes = world.sites.iter().map(Site::wasted_bytes).sum();
    Ok(world.tally.figures(&settings.rules, Some(world.timed)))
}

/// For each play, the play that its viewer seeks to next. The later one begins only when the
/// earlier has ended, however long that stalls.
fn seeks(plays: &[Play]) -> Vec<Option<PlayId>> {
    let (mut seeks, mut latest) = (vec![None; plays.len()], Map::<_, PlayId>::default());
    for (id, play) in plays.iter().enumerate() {
        let before = play
            .session
            .0
            .and_then(|session| latest.insert((session, play.rendition.track), id));
        if let Some(before) = before
            .filter(|&before| play.time <= plays[before].time + plays[before].duration() + SEEK_GAP)
        {
            seeks[before] = Some(id);
        }
    }
    seeks
}

struct World<'a, 's> {
    workload: &'a Workload,
    plays: &'a [Play],
    seeks: Vec<Option<PlayId>>,
    settings: &'a Settings,
    allows_lower_quality: bool,
    sites: Vec<Site<'s>>,
    now: Time,
    /// By time, then in the order of scheduling.
    agenda: BTreeMap<(Time, u64), Happening>,
    scheduled: u64,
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
    fn schedule(&mut self, at: Time, happening: Happening) {
        self.scheduled += 1;
        self.agenda
            .insert((at.max(self.now), self.scheduled), happening);
    }

    fn run_until(&mut self, end: Time) -> anyhow::Result<()> {
        while let Some(first) = self
            .agenda
            .first_entry()
            .filter(|first| first.key().0 <= end)
        {
            self.now = first.key().0;
            match first.remove() {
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
            self.schedule(self.now + TICK, Happening::Tick);
        }
        if !self.queue.is_empty() && !mem::replace(&mut self.is_polling, true) {
            self.schedule(
                self.now + self.settings.reservation_timeout / 2,
                Happening::PollQueue,
            );
        }
    }

    fn tick(&mut self) -> anyhow::Result<()> {
        self.is_ticking = false;
        (0..self.sites.len()).try_for_each(|index| {
            let site = &mut self.sites[index];
            site.service
                .report(self.now, &mut site.events, &mut site.commands)?;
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
            ladder: if self.allows_lower_quality {
                video.to_vec()
            } else {
                Vec::new()
            },
        };
        let is_first_ask = !self.asked_at.contains_key(&id);
        let asked_at = *self.asked_at.entry(id).or_insert(self.now);
        let site = &mut self.sites[index];
        match site.service.serve(self.now, &seek, &mut site.commands)? {
            Answer::Play { lower, gop } => {
                self.timed.queued_s += self.now.seconds_since(asked_at);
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
        self.players.insert(id, Player::new(stream, gops, self.now));
        self.schedule(self.now, Happening::Act(id));
    }

    fn request(&mut self, id: PlayId) -> anyhow::Result<()> {
        let (player, mut arrives_at) = (&self.players[&id], self.now);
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
        self.schedule(acts_at.max(arrives_at), Happening::Act(id));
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
            site.events.push(Event::Hit(Access {
                object: Object::Listed(gop.clone()),
                size: None,
                session,
            }));
            self.now
        } else {
            let admitted = site
                .service
                .admit(self.now, gop, session, &mut site.commands)?;
            site.join_fill(object, admitted.generation)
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
        let free_at = player.map_or(&mut self.sites[index].background_free_at, |player| {
            &mut player.link_free_at
        });
        *free_at = self.now.max(*free_at) + self.settings.rules.link.time_to_fetch(part.size());
        let done_at = *free_at;
        if let Some(generation) = generation {
            self.sites[index].begin_fill(part.fingerprint(), generation, done_at);
            self.schedule(done_at, Happening::Filled(index, part.clone()));
        }
        done_at
    }

    fn settle(&mut self, index: usize) -> anyhow::Result<()> {
        for (part, generation) in self.sites[index].settle(self.now)? {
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
            Some(next) => self.schedule(self.plays[next].time, Happening::Ask(next)),
            None => self.sites[index]
                .events
                .push(Event::ViewerLeft(self.plays[id].session)),
        }
    }
}
