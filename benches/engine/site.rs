//! The load of `cuepoint bench`, on a cache in this process.

use std::time::{Duration, Instant};

use parking_lot::RwLock;

use cuepoint::internals::{
    bench::synthetic_catalog::{Act, Audience, Gop, Library},
    engine::{
        Access, Cache, Command, Event, Overrides, PlanJob, Seek, Session, StoredCopy, Verdict,
        snapshot::{Restart, Snapshot},
    },
    model::{Catalog, Key, Object, Part, Time, Video},
    policy::{Curve, Policy},
};

/// Viewers' acts that are decided together, as if they had come on one stream.
pub const BATCH: usize = 200;

pub struct Origin {
    library: Library,
    catalog: RwLock<Catalog>,
}

impl Origin {
    pub fn new(gops: u32) -> Self {
        let (library, mut catalog) = (Library::new(gops), Catalog::default());
        for video in 0..library.videos {
            catalog
                .put(Video::new(&library.video(video)).unwrap())
                .unwrap();
        }
        Self {
            library,
            catalog: RwLock::new(catalog),
        }
    }
}

pub struct Site {
    origin: &'static Origin,
    pub cache: Cache,
    audience: Audience,
    disk: foldhash::HashSet<Gop>,
}

/// A batch as it comes off the wire.
#[derive(Default)]
struct Asked {
    seeks: Vec<(String, u32, String)>,
    misses: Vec<(Key, String)>,
    hits: Vec<(Key, String)>,
}

impl Site {
    /// A cache that has turned over five times, with a plan if its policy makes them.
    pub fn full(origin: &'static Origin, policy: Policy) -> Self {
        let settings = Overrides {
            capacity: Some(origin.library.capacity()),
            policy: Some(policy),
            // Rounds are run by hand. They follow closely, so that demand does not fade away.
            replan_interval: Some(Duration::from_millis(100)),
            ..Overrides::default()
        };
        let mut site = Self {
            origin,
            cache: Cache::new(settings.resolve().unwrap(), 1, Time::ZERO),
            audience: Audience::new(&origin.library, fastrand::u64(..)),
            disk: Default::default(),
        };
        site.run(origin.library.gops() / 2 / BATCH as u64);
        let now = site.cache.now();
        PlanJob::to_apply(&mut site.cache, now).map(|job| job.run().apply(&mut site.cache, now));
        site
    }

    /// Adds a different share of a start to every GOP, so that the planner can skip none.
    pub fn with_demand_everywhere(mut self) -> Self {
        let now = self.cache.now();
        for video in self.origin.catalog.read().videos_after("") {
            let gop = Part::new(&video.renditions[0], 0);
            self.cache.serve(now, &Seek::new(gop, Session(None)));
        }
        let mut snapshot = Snapshot::take(&mut self.cache);
        for Curve { starts, total, .. } in &mut snapshot.curves {
            starts
                .iter_mut()
                .for_each(|count| *count += 0.01 + fastrand::f32());
            total.starts = starts.iter().copied().map(f64::from).sum();
        }
        self.cache = Cache::restore(snapshot, Restart::Clean);
        self
    }

    /// Returns the time that Cuepoint's part took, without the viewers' and the edge's.
    pub fn run(&mut self, batches: u64) -> Duration {
        (0..batches).map(|_| self.run_batch()).sum()
    }

    fn run_batch(&mut self) -> Duration {
        let (asked, library) = (self.ask(), &self.origin.library);
        let began = Instant::now();
        let victims = self.decide(asked);
        let took = began.elapsed();
        for key in victims {
            assert!(self.disk.remove(&library.gop(key.path()).unwrap()));
        }
        took
    }

    fn ask(&mut self) -> Asked {
        let (library, mut asked) = (&self.origin.library, Asked::default());
        let mut missed = Vec::new();
        for _ in 0..BATCH {
            match self.audience.act() {
                Act::Seek { to, session } => {
                    asked
                        .seeks
                        .push((library.id(to.video), to.index, session.to_string()))
                }
                Act::Fetch { gop, session } if self.disk.contains(&gop) => {
                    asked.hits.push((library.key(gop), session.to_string()))
                }
                Act::Fetch { gop, session } => {
                    asked.misses.push((library.key(gop), session.to_string()));
                    missed.push(gop);
                }
            }
        }
        self.disk.extend(missed);
        asked
    }

    /// From string keys to the keys of the victims, in the server's steps.
    fn decide(
        &mut self,
        Asked {
            seeks,
            misses,
            hits,
        }: Asked,
    ) -> Vec<Key> {
        let access = |(key, session): (Key, String)| Access {
            object: Object::unlisted(key),
            size: None,
            session: Session::named(&session),
            player: Default::default(),
        };
        let [mut misses, mut hits] =
            [misses, hits].map(|all| all.into_iter().map(access).collect::<Vec<_>>());
        let (catalog, cache) = (self.origin.catalog.read(), &mut self.cache);
        catalog.resolve_all(
            misses
                .iter_mut()
                .chain(&mut hits)
                .map(|access| &mut access.object),
        );

        let now = cache.now() + Duration::from_millis(1);
        for (video, index, session) in seeks {
            let gop = Part::new(&catalog.video(&video).unwrap().renditions[0], index);
            cache.serve(now, &Seek::new(gop, Session::named(&session)));
        }
        let mut events = hits.into_iter().map(Event::Hit).collect();
        let mut evictions = cache.report(now, 0, &mut events).evictions;
        cache.preload(&misses.iter().collect::<Vec<_>>(), misses.len());
        for miss in misses {
            let object = miss.object.clone();
            let admission = cache.admit(now, miss);
            let Verdict::Store { generation, .. } = admission.verdict else {
                panic!("a miss was passed: {:?}", admission.reason);
            };
            let copy = StoredCopy {
                size: object.expected_size(),
                object,
                generation,
            };
            events.push(Event::Filled {
                copy,
                fetched: true,
            });
            evictions.extend(admission.evictions);
        }
        let acknowledged = |command: &Command| Event::Acknowledged(command.sequence);
        events.extend(evictions.iter().map(acknowledged));
        evictions.extend(cache.report(now, 0, &mut events).evictions);
        evictions
            .iter()
            .map(|command| command.object.key())
            .collect()
    }
}
