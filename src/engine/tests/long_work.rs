//! Long work, with requests between its holds of the lock.

use foldhash::HashSet;

use super::{model_edge::ModelEdge, *};
use crate::{collections::PAGE_ROWS, engine::snapshot::Restart, model::Fingerprint};

/// A cache of several pages, whose edge goes on between any two holds of the lock.
struct Busy {
    cache: Cache,
    edge: ModelEdge,
    videos: Vec<Arc<Rendition>>,
    random: fastrand::Rng,
    lock_holds: usize,
    quiet_until: usize,
    /// What has been held ever since the work began.
    steady: HashSet<Fingerprint>,
}

impl Busy {
    fn new(policy: Policy, seed: u64) -> Self {
        let mut busy = Self {
            cache: Cache::new(settings(policy, 60_000), EPOCH, Time::ZERO),
            edge: ModelEdge::default(),
            videos: ["a", "b", "c"].map(|id| rendition(id, &[100; 400])).into(),
            random: fastrand::Rng::with_seed(seed),
            lock_holds: 0,
            quiet_until: 0,
            steady: HashSet::default(),
        };
        (0..60).for_each(|_| busy.go_on());
        busy.steady = busy.held();
        busy
    }

    fn go_on(&mut self) {
        let now = self.cache.now() + Duration::from_millis(10);
        while !self.edge.fetches.is_empty() {
            self.edge.finish_fetch(0, true);
        }
        self.edge.report(&mut self.cache, now, true);
        for _ in 0..30 {
            let gop = Part::new(&self.videos[self.random.usize(..3)], self.random.u32(..400));
            let access = access(Object::Listed(gop), &self.random.u16(..300).to_string());
            self.edge.request(&mut self.cache, now, access, true);
        }
        self.steady
            .retain(|&object| self.cache.storage().ledger().holds(object));
    }

    fn held(&mut self) -> HashSet<Fingerprint> {
        let held = Snapshot::take(&mut self.cache).held.into_iter();
        held.map(|(held, _)| held.object.fingerprint()).collect()
    }

    fn assert_agrees_with_the_edge(&mut self) {
        while !self.edge.fetches.is_empty() {
            self.edge.finish_fetch(0, true);
        }
        let now = self.cache.now();
        self.edge.flush(&mut self.cache, now);
        assert_eq!(self.held(), self.edge.disk.keys().copied().collect());
    }
}

impl CacheAccess for Busy {
    fn with_lock<T>(&mut self, step: impl FnOnce(&mut Cache) -> T) -> T {
        self.lock_holds += 1;
        if self.lock_holds > self.quiet_until {
            self.go_on();
        }
        step(&mut self.cache)
    }
}

#[test]
fn snapshot_under_load_has_each_object_once_and_all_that_stayed() {
    for (seed, policy) in (0..20).zip(Policy::ALL.into_iter().cycle()) {
        let mut busy = Busy::new(policy, seed);
        let snapshot = Snapshot::take(&mut busy);
        let held = snapshot.held.iter().map(|(held, _)| &held.object);
        let all = held
            .chain(snapshot.fills.iter().map(|fill| &fill.object))
            .chain(snapshot.commands.iter().map(|command| &command.object));
        let mut seen = HashSet::default();
        assert!(
            all.into_iter()
                .all(|object| seen.insert(object.fingerprint()))
        );
        assert!(busy.lock_holds > 10 && busy.steady.len() > 200 && seen.is_superset(&busy.steady));

        let now = busy.cache.now();
        busy.assert_agrees_with_the_edge();
        busy.cache = Cache::restore(snapshot, Restart::Crashed { epoch: 1 << 40 });
        busy.edge.reconcile(&mut busy.cache, now);
        while let Some(command) = busy.edge.wire.pop() {
            busy.edge.obey(&command);
        }
        busy.assert_agrees_with_the_edge();
    }
}

#[test]
fn plan_applied_under_load_leaves_in_l2_just_what_it_names() {
    let mut busy = Busy::new(Policy::Deca, 1);
    for _ in 0..3 {
        let now = busy.cache.now();
        let summary = PlanJob::to_apply(&mut busy, now)
            .unwrap()
            .run()
            .apply(&mut busy, now);
        assert!(summary.objects > 400 && summary.added_bytes > 0);
        let plan = Arc::clone(busy.cache.plan().unwrap());
        for (held, _) in Snapshot::take(&mut busy.cache).held {
            let rank = plan.rank(held.object.fingerprint());
            assert_eq!(
                held.place,
                rank.map_or(snapshot::Place::L1, snapshot::Place::L2)
            );
        }
        busy.assert_agrees_with_the_edge();
    }
}

#[test]
fn change_of_policy_ends_a_plan_that_is_being_applied() {
    struct Switching(Busy);
    impl CacheAccess for Switching {
        fn with_lock<T>(&mut self, step: impl FnOnce(&mut Cache) -> T) -> T {
            let cache = &mut self.0.cache;
            if cache.storage().ledger().bytes(Level::L2) > 0 {
                cache.reconfigure(cache.now(), settings(Policy::Lru, 60_000));
            }
            step(cache)
        }
    }
    let mut switching = Switching(Busy::new(Policy::Deca, 1));
    let plan = PlanJob::to_apply(&mut switching, Time::ZERO).unwrap().run();
    plan.apply(&mut switching, Time::ZERO);
    let cache = &switching.0.cache;
    assert_eq!(
        (
            cache.settings().policy,
            cache.storage().ledger().bytes(Level::L2)
        ),
        (Policy::Lru, 0)
    );
}

#[test]
fn reconcile_under_load_adopts_nothing_that_was_evicted_meanwhile() {
    let mut busy = Busy::new(Policy::Lru, 1);
    busy.assert_agrees_with_the_edge();
    let (now, listing) = (busy.cache.now(), busy.cache.begin_listing());
    let inventory = busy.edge.disk.values().cloned().collect();
    // What goes before the cache has been read through is like what goes during the listing.
    let pages = |rows: usize| rows.div_ceil(PAGE_ROWS) + 1;
    busy.quiet_until =
        busy.lock_holds + 1 + pages(busy.cache.storage().ledger().len()) + pages(PAGE_ROWS);
    let held = busy.steady.len();
    assert_eq!(listing.reconcile(&mut busy, now, inventory).adopted, 0);
    assert!(busy.steady.len() < held - 20);
    busy.assert_agrees_with_the_edge();
}

#[test]
fn snapshot_in_the_middle_of_a_plan_asks_for_another() {
    let mut scene = Scene::new(Policy::Deca, 1000);
    scene.serve("", 0);
    scene.wait(scene.cache.settings().replan_interval);
    let job = PlanJob::if_due(&mut scene.cache, scene.now).unwrap();
    assert!(Snapshot::take(&mut scene.cache).schedule.plan_is_stale);
    job.run().apply(&mut scene.cache, scene.now);
    assert!(!Snapshot::take(&mut scene.cache).schedule.plan_is_stale);
}
