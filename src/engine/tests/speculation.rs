//! Guesses at a start. The title has two qualities of picture and one sound, each with an init
//! object.

use super::*;
use crate::model::{InitSpec, MediaKind, Size, Video, fixtures::video_spec};

struct Site {
    cache: Cache,
    now: Time,
}

fn title(id: &str) -> Video {
    let mut spec = video_spec(id, &[]);
    let rendition = |(name, kind): (&str, _)| {
        let mut one = video_spec(&format!("{id}/{name}"), &[100; 100])
            .renditions
            .remove(0);
        one.inits.push(InitSpec {
            key: Key::new(format!("/{id}/{name}/init")),
            first_gop: 0,
            size: Size::Exact(10),
        });
        (one.id, one.kind) = (name.into(), kind);
        one
    };
    let kinds = [
        ("low", MediaKind::Video),
        ("high", MediaKind::Video),
        ("sound", MediaKind::Audio),
    ];
    spec.renditions = kinds.map(rendition).into();
    Video::new(&spec).unwrap()
}

fn part(video: &Video, name: &str) -> Object {
    let (id, index) = name.split_once('/').unwrap();
    let rendition = video.rendition(id).unwrap();
    Object::Listed(Part::new(rendition, index.parse().unwrap_or(100)))
}

impl Site {
    fn new(mode: Speculation) -> Self {
        let mut settings = settings(Policy::Lru, 1_000_000);
        settings.rules.link.rate_bps = 8000;
        let mut cache = Cache::new(settings, EPOCH, Time::ZERO);
        cache.set_speculation(mode);
        cache.set_watched(Time::ZERO, true);
        let now = Time::ZERO;
        Self { cache, now }
    }

    fn wait(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
        self.cache.tick(self.now);
    }

    fn tell(&mut self, event: Event) {
        self.cache.report(self.now, 0, &mut vec![event]);
    }

    fn fill(&mut self, object: Object) {
        let size = object.expected_size().unwrap_or(100);
        let (copy, fetched) = (copy(object, 0, size), true);
        self.tell(Event::Filled { copy, fetched });
    }

    /// Carries out the prefetches, and returns their keys without the title.
    fn prefetched(&mut self) -> String {
        let commands = self.cache.take_commands().into_iter();
        let names = commands.map(|command| {
            let key = command.object.key();
            self.fill(command.object);
            key.path().splitn(3, '/').last().unwrap().to_owned()
        });
        names.collect::<Vec<_>>().join(" ")
    }

    fn open(&mut self, viewer: &str, video: &Video, picked: &str) -> String {
        self.tell(Event::Opened(Opening {
            session: Session::named(viewer),
            renditions: video.renditions.clone(),
            picked: video
                .rendition(picked)
                .filter(|_| !picked.is_empty())
                .cloned(),
        }));
        self.prefetched()
    }

    fn send(&mut self, request: Access) -> String {
        let object = request.object.clone();
        if self.cache.storage().holds(object.fingerprint()) {
            self.tell(Event::Hit(request));
        } else {
            self.cache.admit(self.now, request);
            self.fill(object);
        }
        self.prefetched()
    }

    /// Returns what was prefetched meanwhile.
    fn request(&mut self, viewer: &str, video: &Video, names: &str) -> String {
        let each = (names.split(' ')).map(|name| self.send(access(part(video, name), viewer)));
        let prefetched: Vec<_> = each.filter(|names| !names.is_empty()).collect();
        prefetched.join(" ")
    }

    fn hint(&mut self, viewer: &str, name: &str) -> String {
        let object = plain(&format!("/live/{name}"));
        self.tell(hint(object, viewer));
        self.prefetched()
    }
}

#[test]
fn seek_brings_the_rest_of_the_window_and_its_sound_and_playing_on_brings_nothing() {
    let (mut site, video) = (Site::new(Speculation::On), title("a"));
    let start = "high/init high/0 high/1 sound/init sound/0 sound/1";
    assert_eq!(site.request("ann", &video, start), "high/1 sound/1");
    assert_eq!(site.request("ann", &video, "high/2 sound/2 low/3"), "");
    assert_eq!(
        site.request("ann", &video, "low/50"),
        "low/51 sound/50 sound/51"
    );
    assert_eq!(site.request("ann", &video, "sound/50 low/51 sound/51"), "");
    assert_eq!(
        site.request("ann", &video, "sound/70"),
        "sound/71 low/70 low/71"
    );
    assert_eq!(site.request("bob", &video, "low/99"), "");
}

#[test]
fn guess_is_no_demand_and_is_the_first_to_go_if_nobody_asks_for_it() {
    let (mut site, video) = (Site::new(Speculation::On), title("a"));
    site.request("bob", &video, "low/99");
    assert_eq!(site.request("ann", &video, "low/50"), "low/51");
    let counts = site.cache.timeline(&video.renditions[0])[51].counts;
    assert_eq!((counts.starts, counts.plays), (0.0, 0.0));
    assert_eq!(site.cache.stats().stored, 2);

    site.wait(30);
    let evicted = site.cache.evict(site.now, Target::Bytes(1)).evictions;
    assert_eq!(indexes(&evicted), [51]);
    let unused = site.cache.guess_stats().unwrap().unused_bytes;
    assert_eq!(unused[GuessKind::Window as usize], 100);
}

#[test]
fn opening_begins_where_and_how_viewers_of_like_titles_do() {
    let mut site = Site::new(Speculation::On);
    assert_eq!(
        site.open("ann", &title("a"), ""),
        "low/init low/0 low/1 sound/init sound/0 sound/1"
    );
    assert_eq!(
        site.open("ann", &title("a"), "high"),
        "high/init high/0 high/1"
    );
    assert_eq!(
        site.open("ann", &title("a"), "low"),
        "",
        "only the first pick counts"
    );
    site.request("ann", &title("a"), "high/init high/5 sound/init sound/5");
    assert_eq!(
        site.open("bob", &title("b"), ""),
        "high/init high/5 high/6 sound/init sound/5 sound/6"
    );
}

#[test]
fn kind_of_guess_that_is_often_wrong_stops_alone_and_returns_when_it_would_be_right() {
    let mut site = Site::new(Speculation::On);
    let mut visit = |number: u32, plays: bool| {
        let (viewer, video) = (&number.to_string(), title(&format!("t{number}")));
        let has_guessed = !site.open(viewer, &video, "").is_empty();
        if plays {
            let start = "low/init low/0 low/1 sound/init sound/0 sound/1";
            site.request(viewer, &video, start);
            assert!(
                site.request(viewer, &video, "low/50 low/51")
                    .contains("low/51")
            );
            site.request(viewer, &video, "sound/50 sound/51");
        }
        site.wait(30);
        has_guessed
    };
    let idlers = [0, 1, 2].map(|number| visit(number, false));
    assert_eq!(idlers, [true, false, false]);
    let players: Vec<bool> = (3..20).map(|number| visit(number, true)).collect();
    assert!(!players[0] && players[16], "{players:?}");
}

#[test]
fn guessing_stops_on_a_link_where_fetches_slow_each_other() {
    for (is_shared, expected) in [(false, "low/51"), (true, "")] {
        let mut site = Site::new(Speculation::On);
        for at_once in [1, 2].repeat(6) {
            let seconds = if is_shared { at_once } else { 1 };
            site.wait(seconds);
            for _ in 0..at_once {
                site.tell(Event::Timed(Fetch {
                    size: 100,
                    duration: Duration::from_secs(seconds),
                    first_byte: None,
                }));
            }
        }
        assert_eq!(site.request("ann", &title("a"), "low/50"), expected);
    }
}

#[test]
fn guessing_pauses_while_the_edge_fails_to_store_what_is_guessed() {
    let (mut site, video) = (Site::new(Speculation::On), title("a"));
    let mut is_guessed = |gop: u32, wait_s| {
        site.wait(wait_s);
        let miss = |gop| access(part(&video, &format!("low/{gop}")), "ann");
        site.cache.admit(site.now, miss(gop));
        let guess = site.cache.take_commands().pop();
        if let Some(guess) = &guess {
            site.tell(Event::FillFailed(copy(guess.object.clone(), 0, 100)));
        }
        site.cache.admit(site.now, miss(gop + 1));
        guess.is_some()
    };
    assert_eq!([0, 10, 20, 30].map(|gop| is_guessed(gop, 0)), [true; 4]);
    let later = [(40, 0), (50, 1), (60, 1), (70, 1)].map(|(gop, wait_s)| is_guessed(gop, wait_s));
    assert_eq!(later, [false, true, false, true]);
}

#[test]
fn viewer_has_only_a_few_hints_open() {
    let mut site = Site::new(Speculation::On);
    let taken = ["1", "2", "2", "3", "4", "5"].map(|name| site.hint("ann", name));
    assert_eq!(taken, ["1", "2", "", "3", "4", ""]);
    assert_eq!(site.hint("bob", "6"), "6");
    site.send(access(plain("/live/1"), "ann"));
    assert_eq!([site.hint("ann", "5"), site.hint("", "7")], ["5", ""]);
}

#[test]
fn player_says_whether_it_is_waiting() {
    let (mut site, video) = (Site::new(Speculation::On), title("a"));
    let mut request = |name, is_starting, buffer_ms| {
        let mut request = access(part(&video, name), "ann");
        (request.player.is_starting, request.player.buffer_ms) = (is_starting, buffer_ms);
        site.send(request)
    };
    assert_eq!(request("low/10", false, Some(20_000)), "");
    assert_eq!(request("low/11", true, None), "low/12");
    assert_eq!(request("low/50", false, Some(0)), "low/51");
}

#[test]
fn edge_that_would_hold_a_viewer_up_is_spared_the_next_object_of_each_track() {
    let (mut site, video) = (Site::new(Speculation::ExceptNext), title("a"));
    assert_eq!(site.open("ann", &video, ""), "low/0 low/1 sound/0 sound/1");
    site.request("ann", &video, "low/0 sound/0");
    let mut served = access(part(&video, "sound/50"), "ann");
    served.player.has_object = true;
    assert_eq!(site.send(served), "low/51");
}

#[test]
fn hints_stop_where_the_edge_fetches_each_a_second_time_for_the_viewer() {
    let mut site = Site::new(Speculation::ExceptNext);
    let mut is_taken = |number: u32| {
        let is_taken = !site.hint("ann", &number.to_string()).is_empty();
        let mut miss = access(plain(&format!("/live/{number}")), "ann");
        miss.player.has_object = true;
        site.cache.admit(site.now, miss);
        is_taken
    };
    assert_eq!([1, 2, 3, 4].map(&mut is_taken), [true, true, false, false]);
}

#[test]
fn nothing_is_guessed_unless_the_edge_asks_and_the_operator_allows_it() {
    let changes: [fn(&mut Site); 4] = [
        |site| site.cache.set_speculation(Speculation::Off),
        |site| site.cache.set_watched(site.now, false),
        |site| {
            let mut settings = site.cache.settings().clone();
            settings.prefetch_budget = Some(0);
            site.cache.reconfigure(site.now, settings);
        },
        |site| {
            let mut settings = site.cache.settings().clone();
            settings.shadow = true;
            site.cache.reconfigure(site.now, settings);
        },
    ];
    for change in changes {
        let (mut site, video) = (Site::new(Speculation::On), title("a"));
        change(&mut site);
        site.open("ann", &video, "low");
        site.request("ann", &video, "low/50");
        site.hint("ann", "1");
        let occupancy = site.cache.occupancy();
        assert_eq!((occupancy.objects, occupancy.reserved_bytes), (1, 0));
    }
}
