//! Scenarios on a virtual clock. GOPs last one second and weigh 100 bytes, as does a second of
//! the origin link.

mod demand;
mod families;
mod fleet;
mod gain;
mod ledger;
mod link;
mod long_work;
mod model_edge;
mod pins;
mod planning;
mod policies;
mod random_edge;
mod readahead;
mod restart;
mod shadow;
mod slices;
mod speculation;
mod streams;
mod titles;

use std::{sync::Arc, time::Duration};

use super::{messages::Admission, snapshot::Snapshot, *};
use crate::{
    model::{
        Bytes, Fate, Key, Object, Part, Rendition, Retired, Speculation, Start, Time,
        fixtures::rendition,
    },
    policy::Policy,
};

const EPOCH: u64 = 1000;

fn settings(policy: Policy, capacity: Bytes) -> Settings {
    let overrides = Overrides {
        capacity: Some(capacity),
        policy: Some(policy),
        origin_rate: Some(800),
        ..Overrides::default()
    };
    overrides.resolve().unwrap()
}

/// A cache, and one video of 100 GOPs.
struct Scene {
    cache: Cache,
    video: Arc<Rendition>,
    now: Time,
}

impl Scene {
    fn new(policy: Policy, capacity: Bytes) -> Self {
        Self::with(settings(policy, capacity))
    }

    fn with(settings: Settings) -> Self {
        Self {
            cache: Cache::new(settings, EPOCH, Time::ZERO),
            video: rendition("a", &[100; 100]),
            now: Time::ZERO,
        }
    }

    fn wait(&mut self, duration: Duration) {
        self.now = self.now + duration;
        self.cache.tick(self.now);
    }

    fn gop(&self, index: u32) -> Object {
        Object::Listed(Part::new(&self.video, index))
    }

    fn whole_video(&self) -> Target {
        Target::Objects(
            self.video
                .parts()
                .map(|part| self.video.fingerprint(part))
                .collect(),
        )
    }

    fn serve(&mut self, session: &str, gop: u32) -> Start {
        let seek = Seek::new(Part::new(&self.video, gop), Session::named(session));
        offer(self.cache.serve(self.now, &seek)).start
    }

    fn to_fetch(&self, wanted: u32, start: &Start) -> Vec<u32> {
        let parts = self
            .cache
            .parts_to_fetch(&Stream::new(Part::new(&self.video, wanted), &[]), start);
        parts.iter().map(|part| part.index).collect()
    }

    fn miss(&mut self, gop: u32) -> Admission {
        self.cache.admit(self.now, access(self.gop(gop), ""))
    }

    fn hit(&mut self, session: &str, gop: u32) {
        self.report(Event::Hit(access(self.gop(gop), session)));
    }

    fn report(&mut self, event: Event) -> Vec<Command> {
        self.cache.report(self.now, 0, &mut vec![event]).evictions
    }

    fn filled(&mut self, gop: u32, generation: u64, size: Bytes) -> Vec<Command> {
        let copy = copy(self.gop(gop), generation, size);
        self.report(Event::Filled {
            copy,
            fetched: true,
        })
    }

    fn acknowledge(&mut self, commands: &[Command]) {
        let sequences: Vec<_> = commands.iter().map(|command| command.sequence).collect();
        self.cache.acknowledge(self.now, &sequences);
    }

    /// Misses and fills each GOP as a well-behaved edge would. Returns the victims.
    fn store(&mut self, gops: impl IntoIterator<Item = u32>) -> Vec<u32> {
        let mut victims = Vec::new();
        for gop in gops {
            let admission = self.miss(gop);
            self.acknowledge(&admission.evictions);
            self.filled(gop, generation(&admission), 100);
            victims.extend(indexes(&admission.evictions));
        }
        victims
    }

    /// Requests each GOP, and does as it is told.
    fn play(&mut self, session: &str, gops: impl IntoIterator<Item = u32>) {
        for gop in gops {
            if self
                .cache
                .storage()
                .ledger()
                .holds(self.gop(gop).fingerprint())
            {
                self.hit(session, gop);
                continue;
            }
            let admission = self.cache.admit(self.now, access(self.gop(gop), session));
            self.acknowledge(&admission.evictions);
            if let Verdict::Store { generation, .. } = admission.verdict {
                self.filled(gop, generation, 100);
            }
        }
    }

    /// Carries out the watcher's commands until there are none. Returns what was prefetched.
    fn obey(&mut self) -> Vec<String> {
        let mut fetched = Vec::new();
        while self.cache.has_commands() {
            for command in self.cache.take_commands() {
                if command.action == Action::Evict {
                    self.acknowledge(&[command]);
                    continue;
                }
                fetched.push(command.object.key().path);
                let copy = copy(command.object, command.sequence, command.size);
                let evictions = self.report(Event::Filled {
                    copy,
                    fetched: true,
                });
                self.acknowledge(&evictions);
            }
        }
        fetched
    }

    fn restart(&mut self) {
        self.cache = Cache::restore(Snapshot::take(&mut self.cache), snapshot::Restart::Clean);
    }

    fn replan(&mut self) -> PlanSummary {
        let plan = PlanJob::to_apply(&mut self.cache, self.now).unwrap().run();
        let summary = plan.apply(&mut self.cache, self.now);
        self.cache.tick(self.now);
        summary
    }

    fn held_in(&self, level: Level) -> Vec<u32> {
        let timeline = (0..).zip(self.cache.timeline(&self.video));
        timeline
            .filter(|(_, gop)| gop.level == Some(level))
            .map(|(index, _)| index)
            .collect()
    }

    fn counts(&self, gop: usize) -> (f64, f64) {
        let counts = self.cache.timeline(&self.video)[gop].counts;
        (counts.starts, counts.plays)
    }
}

#[track_caller]
fn offer(served: Served) -> Offer {
    match served {
        Served::Play(offer) => offer,
        other => panic!("{other:?}"),
    }
}

fn access(object: Object, session: &str) -> Access {
    Access {
        object,
        size: None,
        session: Session::named(session),
        player: Default::default(),
    }
}

fn hint(object: Object, session: &str) -> Event {
    Event::Hinted(Hint {
        session: Session::named(session),
        object,
        is_from_origin: false,
    })
}

fn copy(object: Object, generation: u64, size: Bytes) -> StoredCopy {
    StoredCopy {
        object,
        generation,
        size: Some(size),
    }
}

fn plain(path: &str) -> Object {
    Object::unlisted(Key::new(path))
}

fn generation(admission: &Admission) -> u64 {
    match admission.verdict {
        Verdict::Store { generation, .. } => generation,
        _ => panic!("not stored: {:?}", admission.reason),
    }
}

/// The number at the end of each command's key.
fn indexes(commands: &[Command]) -> Vec<u32> {
    let index = |command: &Command| {
        let key = command.object.key();
        key.path().rsplit('/').next().unwrap().parse().unwrap()
    };
    commands.iter().map(index).collect()
}
