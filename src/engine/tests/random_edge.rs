//! The model edge, driven at random against every policy.

use std::collections::BTreeMap;

use proptest::{prelude::*, sample::Index};

use super::{model_edge::ModelEdge, *};
use crate::{
    engine::bandwidth::Member,
    model::{Fingerprint, Mode, Video, fixtures::seeded},
};

const GOPS: u32 = 8;
const OBJECTS: u32 = GOPS * 2 + 3;

#[derive(Debug, Clone)]
enum Step {
    Request {
        object: u32,
        viewer: u8,
        reply_arrives: bool,
    },
    StoreUnasked {
        object: u32,
    },
    Seek {
        object: u32,
        viewer: u8,
    },
    FinishFetch {
        which: Index,
        succeeds: bool,
    },
    Report {
        reply_arrives: bool,
    },
    Lose {
        object: u32,
    },
    Poll,
    Deliver {
        which: Index,
        repeats: bool,
    },
    Drop {
        which: Index,
    },
    Watch(bool),
    Speculate(bool),
    Hint {
        object: u32,
        viewer: u8,
    },
    Wait {
        seconds: u64,
    },
    BeginPlan,
    ApplyPlan,
    Free {
        bytes: Bytes,
    },
    Purge {
        object: u32,
    },
    Replace {
        video: usize,
    },
    Resize {
        capacity: Bytes,
    },
    Reconcile,
    Restart,
    Checkpoint,
    /// The server dies, and goes on from the last checkpoint.
    Crash,
    Shadow(bool),
    ChangePolicy(Policy),
    Pin {
        video: usize,
        seconds: u64,
    },
    Unpin {
        video: usize,
    },
}

fn step() -> impl Strategy<Value = Step> {
    let object = || 0..OBJECTS;
    let mostly = || prop::bool::weighted(0.8);
    prop_oneof![
        12 => (object(), 0..3u8, mostly()).prop_map(|(object, viewer, reply_arrives)| {
            Step::Request { object, viewer, reply_arrives }
        }),
        2 => object().prop_map(|object| Step::StoreUnasked { object }),
        4 => (0..GOPS * 2, 0..3u8).prop_map(|(object, viewer)| Step::Seek { object, viewer }),
        12 => (any::<Index>(), mostly())
            .prop_map(|(which, succeeds)| Step::FinishFetch { which, succeeds }),
        10 => mostly().prop_map(|reply_arrives| Step::Report { reply_arrives }),
        1 => object().prop_map(|object| Step::Lose { object }),
        4 => Just(Step::Poll),
        8 => (any::<Index>(), any::<bool>())
            .prop_map(|(which, repeats)| Step::Deliver { which, repeats }),
        1 => any::<Index>().prop_map(|which| Step::Drop { which }),
        1 => mostly().prop_map(Step::Watch),
        1 => mostly().prop_map(Step::Speculate),
        2 => (object(), 0..3u8).prop_map(|(object, viewer)| Step::Hint { object, viewer }),
        3 => (1..90u64).prop_map(|seconds| Step::Wait { seconds }),
        2 => Just(Step::BeginPlan),
        2 => Just(Step::ApplyPlan),
        1 => (1..300u64).prop_map(|bytes| Step::Free { bytes }),
        1 => object().prop_map(|object| Step::Purge { object }),
        1 => prop_oneof![
            (0..2usize).prop_map(|video| Step::Replace { video }),
            (100..1200u64).prop_map(|capacity| Step::Resize { capacity }),
            Just(Step::Reconcile),
            Just(Step::Restart),
        ],
        1 => prop_oneof![
            Just(Step::Checkpoint),
            Just(Step::Crash),
            prop::bool::weighted(0.3).prop_map(Step::Shadow),
            prop::sample::select(&Policy::ALL[..]).prop_map(Step::ChangePolicy),
        ],
        1 => prop_oneof![
            (0..2usize, 1..9u64).prop_map(|(video, seconds)| Step::Pin { video, seconds }),
            (0..2usize).prop_map(|video| Step::Unpin { video }),
        ],
    ]
}

struct World {
    cache: Cache,
    edge: ModelEdge,
    videos: [Arc<Rendition>; 2],
    job: Option<PlanJob>,
    is_watched: bool,
    checkpoint: Option<Snapshot>,
    group: Group,
    /// Another cache of the group, which must always know what this one holds.
    peer: Option<Member>,
    now: Time,
}

impl World {
    fn new(policy: Policy, ahead_s: u64, is_in_group: bool) -> Self {
        let own = Settings {
            prefetch_ahead: Duration::from_secs(ahead_s),
            prefix_share: 0.5,
            group: is_in_group.then(|| "group".into()),
            ..settings(policy, 800)
        };
        let of_peer = Settings {
            peers: vec![("own".into(), 1_000_000)],
            ..own.clone()
        };
        let group = Group::default();
        let mut world = Self {
            cache: Cache::new(own, EPOCH, Time::ZERO),
            edge: ModelEdge::default(),
            videos: ["a", "b"].map(|id| rendition(id, &[100; GOPS as usize])),
            job: None,
            is_watched: false,
            checkpoint: None,
            peer: is_in_group.then(|| Member::join(&group, "peer", &of_peer).unwrap()),
            group,
            now: Time::ZERO,
        };
        world.rejoin();
        world
    }

    fn rejoin(&mut self) {
        if self.peer.is_some() {
            assert!(self.cache.join(&self.group, "own"));
        }
    }

    fn reconfigure(&mut self, change: impl FnOnce(&mut Settings)) {
        let (mut settings, epoch) = (self.cache.settings().clone(), self.cache.mark().epoch);
        change(&mut settings);
        self.cache.reconfigure(self.now, settings);
        self.rejoin();
        if self.cache.mark().epoch != epoch {
            self.begin_epoch();
        }
    }

    fn restart(&mut self, snapshot: Snapshot, restart: snapshot::Restart) {
        self.is_watched = false;
        self.cache = Cache::restore(snapshot, restart);
        self.rejoin();
    }

    /// The edge drops the commands of the old epoch, and reconciles.
    fn begin_epoch(&mut self) {
        self.edge.wire.clear();
        self.edge.reconcile(&mut self.cache, self.now);
    }

    /// The GOPs of two videos, then keys outside the catalogue.
    fn object(&self, number: u32) -> Object {
        match self.videos.get((number / GOPS) as usize) {
            Some(video) => Object::Listed(Part::new(video, number % GOPS)),
            None => plain(&format!("/other/{number}")),
        }
    }

    fn run(&mut self, step: Step) {
        let now = self.now;
        match step {
            Step::Request {
                object,
                viewer,
                reply_arrives,
            } => {
                let access = access(self.object(object), &viewer.to_string());
                self.edge
                    .request(&mut self.cache, now, access, reply_arrives);
            }
            Step::StoreUnasked { object } => self.edge.store_unasked(self.object(object)),
            Step::Seek { object, viewer } => self.seek(object, viewer),
            Step::FinishFetch { which, succeeds } if !self.edge.fetches.is_empty() => {
                self.edge
                    .finish_fetch(which.index(self.edge.fetches.len()), succeeds);
            }
            Step::Report { reply_arrives } => self.edge.report(&mut self.cache, now, reply_arrives),
            Step::Lose { object } => self.edge.lose(&self.object(object)),
            Step::Poll if self.is_watched => self.edge.wire.extend(self.cache.take_commands()),
            Step::Deliver { which, repeats } if !self.edge.wire.is_empty() => {
                let command = self
                    .edge
                    .wire
                    .swap_remove(which.index(self.edge.wire.len()));
                self.edge.obey(&command);
                self.edge.wire.extend(repeats.then_some(command));
            }
            Step::Drop { which } if !self.edge.wire.is_empty() => {
                self.edge
                    .wire
                    .swap_remove(which.index(self.edge.wire.len()));
            }
            Step::Watch(is_watched) => {
                self.is_watched = is_watched;
                self.cache.set_watched(now, is_watched);
            }
            Step::Speculate(true) => self.cache.set_speculation(Speculation::On),
            Step::Speculate(false) => self.cache.set_speculation(Speculation::Off),
            Step::Hint { object, viewer } => {
                let hint = hint(self.object(object), &viewer.to_string());
                let evictions = self.cache.report(now, 0, &mut vec![hint]).evictions;
                self.edge.wire.extend(evictions);
            }
            Step::Wait { seconds } => self.wait(Duration::from_secs(seconds)),
            Step::BeginPlan => self.job = PlanJob::to_apply(&mut self.cache, now),
            Step::ApplyPlan => {
                _ = self
                    .job
                    .take()
                    .map(|job| job.run().apply(&mut self.cache, now))
            }
            Step::Free { bytes } => self.evict(Target::Bytes(bytes)),
            Step::Purge { object } => self.evict(Target::Object(self.object(object))),
            Step::Replace { video } => self
                .cache
                .retire(now, &Retired::wholly(&self.videos[video], Fate::Outdated)),
            Step::Resize { capacity } => self.reconfigure(|it| it.capacity = capacity),
            Step::Shadow(is_on) => self.reconfigure(|it| it.shadow = is_on),
            Step::ChangePolicy(policy) => self.reconfigure(|it| it.policy = policy),
            Step::Pin { video, seconds } => self.pin(video, seconds),
            Step::Unpin { video } => _ = self.cache.unpin(now, &self.videos[video].video),
            Step::Reconcile => self.edge.reconcile(&mut self.cache, now),
            Step::Restart => {
                let snapshot = Snapshot::take(&mut self.cache);
                self.restart(snapshot, snapshot::Restart::Clean);
            }
            Step::Checkpoint => self.checkpoint = Some(Snapshot::take(&mut self.cache)),
            Step::Crash => {
                if let Some(checkpoint) = self.checkpoint.take() {
                    let epoch = self.cache.next_number() + 1;
                    self.restart(checkpoint, snapshot::Restart::Crashed { epoch });
                    self.begin_epoch();
                }
            }
            Step::FinishFetch { .. } | Step::Poll | Step::Deliver { .. } | Step::Drop { .. } => {}
        }
    }

    fn wait(&mut self, duration: Duration) {
        self.now = self.now + duration;
        self.cache.tick(self.now);
    }

    fn pin(&mut self, video: usize, seconds: u64) {
        let rendition = &self.videos[video];
        let video = Video {
            id: Arc::clone(&rendition.video),
            version: "".into(),
            live: false,
            renditions: vec![Arc::clone(rendition)],
        };
        let spec = PinSpec {
            kind: PinKind::Pin,
            renditions: Vec::new(),
            first: Some(Duration::from_secs(seconds)),
            until: Some(self.now + Duration::from_mins(10)),
            waits_for_prefetch_hours: false,
        };
        _ = self.cache.pin(self.now, Pin::new(&video, spec));
    }

    fn evict(&mut self, target: Target) {
        self.edge
            .wire
            .extend(self.cache.evict(self.now, target).evictions);
    }

    fn seek(&mut self, object: u32, viewer: u8) {
        let video = &self.videos[(object / GOPS) as usize];
        let seek = Seek::new(
            Part::new(video, object % GOPS),
            Session::named(&viewer.to_string()),
        );
        let start = offer(self.cache.serve(self.now, &seek)).start;
        let is_held = video
            .window(start.gop, 2)
            .all(|gop| self.cache.holds(&Part::new(video, gop)));
        // In shadow mode the lead-in is fetched within the call, and may evict the window.
        if !(self.cache.settings().shadow && start.mode == Mode::Early) {
            assert_eq!(is_held, start.mode != Mode::Wait);
        }
    }

    /// So few objects fit one page.
    fn held(&self) -> impl Iterator<Item = &snapshot::Held> {
        self.cache
            .storage()
            .ledger()
            .page(0)
            .into_iter()
            .flatten()
            .map(|(held, _)| held)
    }

    fn ledger(&self) -> BTreeMap<Fingerprint, Bytes> {
        self.held()
            .map(|held| (held.object.fingerprint(), held.size))
            .collect()
    }

    fn check_rules(&self) {
        let (storage, settings) = (self.cache.storage(), self.cache.settings());
        let (ledger, fills, outbox) = (storage.ledger(), storage.fills(), storage.outbox());
        let [l1, l2]: [Bytes; 2] = [Level::L1, Level::L2].map(|level| {
            self.held()
                .filter(|held| held.level() == level)
                .map(|held| held.size)
                .sum()
        });
        let reserved: Bytes = fills.oldest_first().map(|fill| fill.size).sum();
        assert_eq!((l1, l2), (ledger.bytes(Level::L1), ledger.bytes(Level::L2)));
        assert_eq!(reserved, fills.bytes());
        let buffered = self
            .held()
            .filter(|held| held.place == snapshot::Place::Staged)
            .map(|held| held.size);
        assert_eq!(ledger.staged_bytes(), buffered.sum::<Bytes>());
        assert!(l1 + l2 + reserved <= settings.capacity);
        assert!(l2 <= storage.l2_budget(settings));

        for held in self.held() {
            let is_pinned = storage.is_pinned(held.object.fingerprint());
            assert_eq!(held.place == snapshot::Place::Pinned, is_pinned);
        }

        let held = self.ledger();
        assert_eq!(held.len(), ledger.len(), "held twice");
        for &object in held.keys() {
            assert!(fills.get(object).is_none() && !outbox.is_evicting(object));
        }
        for fill in fills.oldest_first() {
            assert!(!outbox.is_evicting(fill.object.fingerprint()));
        }
        let commands = outbox.page(0).unwrap_or_default().into_iter();
        let orders: BTreeMap<_, _> = commands.collect();
        assert_eq!(orders.len(), outbox.len(), "two commands in one place");

        if let Some(peer) = &self.peer {
            for object in (0..OBJECTS).map(|number| self.object(number).fingerprint()) {
                let is_offered = ledger.holds(object) && !settings.shadow;
                assert_eq!(peer.peer_with(object).is_some(), is_offered);
            }
        }
    }

    /// The network heals, and all that is under way comes to an end. Nothing is reconciled,
    /// unless leaving shadow mode calls for it.
    fn settle(&mut self) {
        self.reconfigure(|it| it.shadow = false);
        for _ in 0..50 {
            while let Some(command) = self.edge.wire.pop() {
                self.edge.obey(&command);
            }
            while !self.edge.fetches.is_empty() {
                self.edge.finish_fetch(0, true);
            }
            self.edge.flush(&mut self.cache, self.now);
            self.check_rules();
            if self.cache.storage().outbox().len() + self.cache.storage().fills().len() == 0 {
                return;
            }
            self.wait(Duration::from_secs(30));
            self.edge.wire.extend(self.cache.take_commands());
        }
        panic!("commands never stop");
    }
}

proptest! {
    #![proptest_config(seeded(1200))]

    #[test]
    fn rules_hold_throughout_and_ledger_and_edge_agree_in_the_end(
        policy in prop::sample::select(&Policy::ALL[..]),
        ahead_s in prop::sample::select(&[0, 3][..]),
        is_in_group in prop::bool::weighted(0.3),
        steps in prop::collection::vec(step(), 1..300),
    ) {
        let mut world = World::new(policy, ahead_s, is_in_group);
        for step in steps {
            world.run(step);
            world.check_rules();
        }
        world.settle();
        let disk = world.edge.disk.iter().map(|(&object, copy)| (object, copy.size.unwrap()));
        prop_assert_eq!(world.ledger(), disk.collect::<BTreeMap<_, _>>());
    }
}
