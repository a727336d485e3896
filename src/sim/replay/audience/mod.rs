//! A timed replay whose players never call `Serve`, on a link that they may share. `docs/replay.md`
//! has the model.

mod link;
mod player;

use std::{mem, sync::Arc, time::Duration};

use foldhash::HashSet;

use self::{
    link::SharedLink,
    player::{Effect, Player},
};
use super::{
    Figures, Service,
    agenda::{Agenda, PlayId, Seeks, TICK},
    figures::{Tally, TimedFigures},
    site::Site,
};
use crate::{
    engine::{Access, Event, Fetch, Hint, Opening, Settings},
    model::{Fingerprint, Map, MediaKind, Mode, Object, Part, Rendition, Start, Time},
    sim::logs::{Workload, workload::Play},
};

/// A play, and the number of one of its player's tracks.
type Requester = (PlayId, usize);

enum Happening {
    /// A viewer comes, and asks for the manifest.
    Arrive(PlayId),
    HasManifest(PlayId),
    HasPlaylists(PlayId),
    Seek(PlayId),
    Wake(PlayId),
    FirstByte(Transfer),
    /// A transfer may be complete.
    CheckLink,
    Tick,
}

struct Transfer {
    part: Part,
    asked_at: Time,
    /// Set if the object is only passed on. Those who wait for a fill are with the site.
    passed_to: Option<Requester>,
}

/// What the origin is like, beyond the rate and latency of one fetch.
#[derive(Debug, Clone, Copy, Default)]
pub struct Origin {
    /// What its link carries for all fetches together, if that is limited.
    pub shared_bps: Option<u64>,
    /// Each GOP's reply names the next GOP.
    pub sends_hints: bool,
}

pub fn replay_audience(
    workload: &Workload,
    settings: &Settings,
    origin: Origin,
    service: &mut dyn Service,
    progress: &mut dyn FnMut(u64),
) -> anyhow::Result<Figures> {
    let plays = workload.plays()?;
    let Seeks { next, arrivals } = Seeks::of(&plays);
    let mut world = World {
        workload,
        plays: &plays,
        seeks: next,
        settings,
        site: Site::new(service),
        link: SharedLink::new(settings.rules.link.rate_bps, origin.shared_bps),
        sends_hints: origin.sends_hints,
        agenda: Agenda::default(),
        players: Map::default(),
        alarms: Map::default(),
        link_checked_at: None,
        cached_playlists: HashSet::default(),
        is_ticking: false,
        tally: Tally::default(),
        timed: TimedFigures::default(),
    };
    for id in arrivals {
        world.run_until(plays[id].time)?;
        world.agenda.schedule(plays[id].time, Happening::Arrive(id));
        progress(world.tally.requests);
    }
    world.run_until(Time(i64::MAX))?;
    world.timed.wasted_bytes = world.site.wasted_bytes();
    Ok(world.tally.figures(&settings.rules, Some(world.timed)))
}

struct World<'a, 's> {
    workload: &'a Workload,
    plays: &'a [Play],
    seeks: Vec<Option<PlayId>>,
    settings: &'a Settings,
    site: Site<'s, Vec<Requester>>,
    link: SharedLink<Transfer>,
    sends_hints: bool,
    agenda: Agenda<Happening>,
    players: Map<PlayId, Player>,
    /// The time of each player's latest `Wake`, and of the latest `CheckLink`, so that neither is
    /// scheduled twice.
    alarms: Map<PlayId, Time>,
    link_checked_at: Option<Time>,
    cached_playlists: HashSet<Fingerprint>,
    is_ticking: bool,
    tally: Tally,
    timed: TimedFigures,
}

impl<'a> World<'a, '_> {
    fn run_until(&mut self, end: Time) -> anyhow::Result<()> {
        while let Some(happening) = self.agenda.next_until(end) {
            self.handle(happening)?;
            self.settle()?;
            let next_end = self.link.next_end();
            if mem::replace(&mut self.link_checked_at, next_end) != next_end
                && let Some(end) = next_end
            {
                self.agenda.schedule(end, Happening::CheckLink);
            }
            let reads_ahead = !self.players.is_empty() && !self.settings.prefetch_ahead.is_zero();
            if reads_ahead && !mem::replace(&mut self.is_ticking, true) {
                self.agenda
                    .schedule(self.agenda.now + TICK, Happening::Tick);
            }
        }
        Ok(())
    }

    fn handle(&mut self, happening: Happening) -> anyhow::Result<()> {
        let now = self.agenda.now;
        match happening {
            Happening::Arrive(id) => {
                self.add_player(id);
                self.fetch_playlist(self.plays[id].rendition.track, Happening::HasManifest(id));
            }
            Happening::HasManifest(id) => {
                self.report_opening(id, None);
                self.fetch_playlist(
                    self.plays[id].rendition.content,
                    Happening::HasPlaylists(id),
                );
            }
            Happening::HasPlaylists(id) => {
                for picked in [&self.plays[id].rendition]
                    .into_iter()
                    .chain(self.sound_of(id))
                {
                    self.report_opening(id, Some(picked));
                }
                self.settle()?;
                self.act(id)?;
            }
            Happening::Seek(id) => {
                self.add_player(id);
                self.act(id)?;
            }
            Happening::Wake(id) => self.act(id)?,
            Happening::FirstByte(transfer) => self.link.begin(now, transfer.part.size(), transfer),
            Happening::CheckLink => {
                self.link_checked_at.take_if(|time| *time <= now);
                while let Some(transfer) = self.link.take_complete(now) {
                    self.complete(transfer)?;
                }
            }
            Happening::Tick => {
                self.is_ticking = false;
                self.site.report(now)?;
            }
        }
        Ok(())
    }

    fn renditions_of(&self, id: PlayId) -> &'a [Arc<Rendition>] {
        let video = self.workload.catalog.video(&self.plays[id].rendition.video);
        video.map_or(&[], |video| &video.renditions)
    }

    fn sound_of(&self, id: PlayId) -> Option<&'a Arc<Rendition>> {
        (self.renditions_of(id).iter()).find(|rendition| rendition.kind == MediaKind::Audio)
    }

    fn add_player(&mut self, id: PlayId) {
        let (window, now) = (self.settings.rules.prefix_gops, self.agenda.now);
        let player = Player::new(&self.plays[id], self.sound_of(id), window, now);
        self.players.insert(id, player);
    }

    /// A playlist costs the origin's latency the first time, and nothing afterwards.
    fn fetch_playlist(&mut self, playlist: Fingerprint, then: Happening) {
        let is_new = self.cached_playlists.insert(playlist);
        let wait = self.settings.rules.link.latency * u32::from(is_new);
        self.agenda.schedule(self.agenda.now + wait, then);
    }

    fn report_opening(&mut self, id: PlayId, picked: Option<&Arc<Rendition>>) {
        self.site.events.push(Event::Opened(Opening {
            session: self.plays[id].session,
            renditions: self.renditions_of(id).to_vec(),
            picked: picked.cloned(),
        }));
    }

    /// Lets a player do all that it would do now.
    fn act(&mut self, id: PlayId) -> anyhow::Result<()> {
        let now = self.agenda.now;
        while let Some(player) = self.players.get_mut(&id) {
            if player.leaves_at().is_some_and(|time| time <= now) {
                self.leave(id);
            } else if let Some((track, gop)) = player.request(now) {
                self.request((id, track), gop)?;
            } else {
                if let Some(time) = player.wakes_at()
                    && self.alarms.insert(id, time) != Some(time)
                {
                    self.agenda.schedule(time, Happening::Wake(id));
                }
                break;
            }
        }
        Ok(())
    }

    fn request(&mut self, requester: Requester, gop: Part) -> anyhow::Result<()> {
        let (now, session) = (self.agenda.now, self.plays[requester.0].session);
        let (site, object) = (&mut self.site, gop.fingerprint());
        self.tally.requests += 1;
        self.tally.requested_bytes += gop.size();
        site.note_request(&gop);
        if site.edge.holds(&object) {
            (site.events).push(Event::Hit(Access::new(
                Object::Listed(gop.clone()),
                session,
            )));
            self.deliver(requester, &gop);
            return self.settle();
        }
        let admitted = site.service.admit(now, &gop, session, &mut site.commands)?;
        match (
            site.join_fill(object, admitted.generation),
            admitted.generation,
        ) {
            (Some(waiting), _) => waiting.push(requester),
            (None, Some(generation)) => {
                site.begin_fill(object, generation, vec![requester]);
                self.fetch(gop, None);
            }
            (None, None) => self.fetch(gop, Some(requester)),
        }
        self.settle()
    }

    fn fetch(&mut self, part: Part, passed_to: Option<Requester>) {
        self.tally.origin_bytes += part.size();
        let asked_at = self.agenda.now;
        let transfer = Transfer {
            part,
            asked_at,
            passed_to,
        };
        let first_byte_at = asked_at + self.settings.rules.link.latency;
        (self.agenda).schedule(first_byte_at, Happening::FirstByte(transfer));
    }

    fn complete(&mut self, transfer: Transfer) -> anyhow::Result<()> {
        let mut waiting = Vec::from_iter(transfer.passed_to);
        if waiting.is_empty() {
            let fetch = Fetch {
                size: transfer.part.size(),
                duration: self.agenda.now.since(transfer.asked_at),
                first_byte: Some(self.settings.rules.link.latency),
            };
            waiting = self
                .site
                .end_fill(transfer.part.clone())
                .unwrap_or_default();
            self.site.events.push(Event::Timed(fetch));
            self.settle()?;
        }
        waiting.into_iter().try_for_each(|requester| {
            self.deliver(requester, &transfer.part);
            self.act(requester.0)
        })
    }

    fn deliver(&mut self, (id, track): Requester, gop: &Part) {
        if self.sends_hints && gop.index + 1 < gop.rendition.gop_count() {
            self.site.events.push(Event::Hinted(Hint {
                session: self.plays[id].session,
                object: Object::Listed(Part::new(&gop.rendition, gop.index + 1)),
                is_from_origin: true,
            }));
        }
        let player = self.players.get_mut(&id);
        match player.map(|player| player.receive(self.agenda.now, track)) {
            Some(Effect::BeganAfter(wait)) => self.score_start(id, wait),
            Some(Effect::Stalled(time)) => {
                self.timed.stalls += 1;
                self.timed.stall_s += time.as_secs_f64();
            }
            Some(Effect::None) | None => {}
        }
    }

    fn score_start(&mut self, id: PlayId, wait: Duration) {
        let (scale, wait_s) = (self.settings.rules.satisfaction, wait.as_secs_f64());
        let (mode, score) = if wait.is_zero() {
            (Mode::Immediate, scale.best())
        } else {
            (Mode::Wait, scale.of_wait(wait_s))
        };
        self.timed.revenue += self.plays[id].rendition.revenue();
        self.tally.count_start(&Start {
            mode,
            gop: self.plays[id].gops.start,
            wait_s,
            shift_s: 0.0,
            score,
        });
    }

    /// The viewer seeks or goes. An edge cannot tell which, so the service is told nothing.
    fn leave(&mut self, id: PlayId) {
        self.players.remove(&id);
        self.alarms.remove(&id);
        if let Some(next) = self.seeks[id] {
            (self.agenda).schedule(self.plays[next].time, Happening::Seek(next));
        }
    }

    fn settle(&mut self) -> anyhow::Result<()> {
        for (part, generation) in self.site.settle(self.agenda.now)? {
            let object = part.fingerprint();
            if self.site.join_fill(object, Some(generation)).is_none() {
                self.site.note_prefetch(&part);
                self.site.begin_fill(object, generation, Vec::new());
                self.fetch(part, None);
            }
        }
        Ok(())
    }
}
