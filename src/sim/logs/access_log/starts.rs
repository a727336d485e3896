//! The pass that marks the starts, by the rule that the engine uses for a live edge.

use std::time::Duration;

use super::{
    movement::MAX_VIEWERS,
    survey::{Index, Named},
};
use crate::{
    engine::{Session, Step, Viewers},
    model::{Fingerprint, Map, MediaKind, Part, Set, Time},
    sim::logs::{play::Request, recording::Recording},
};

/// No more requests than this are put in order together.
const MAX_SIMULTANEOUS: usize = 1 << 16;
/// The size of the table of expected requests. A collision only loses one of them.
const EXPECTED_SLOTS: usize = 1 << 16;
const EXPECTED_WITHIN: Duration = Duration::from_secs(30);
/// Beyond this many, viewers are counted by a sample of them.
const MAX_COUNTED_VIEWERS: usize = 1 << 17;

#[derive(Debug, Clone, Default)]
pub struct Counts {
    pub requests: u64,
    pub bytes: u64,
    pub picture_requests: u64,
    pub starts: u64,
    /// The starts that only go on from the same viewer's recent request. They are what several
    /// viewers look like when they are taken for one.
    pub resumptions: u64,
    pub viewers: u64,
    /// Whether any rendition was asked for by two viewers.
    pub is_anything_shared: bool,
}

struct Fetch {
    viewer: u64,
    gop: Part,
    has_body: bool,
}

pub fn mark(index: &Index, progress: &dyn Fn(u64)) -> anyhow::Result<(Recording, Counts)> {
    let mut marker = Marker {
        viewers: Viewers::new(MAX_VIEWERS),
        owed: Set::default(),
        expected: vec![(0, Time::ZERO); EXPECTED_SLOTS],
        first_viewers: Map::default(),
        seen: DistinctCount::default(),
        recording: Recording::default(),
        counts: Counts::default(),
    };
    let (mut now, mut simultaneous) = (Time::ZERO, Vec::new());
    for (done, request) in (0..).zip(index.named.records()) {
        let request: Named = request?;
        if request.micros != now.0 || simultaneous.len() >= MAX_SIMULTANEOUS {
            marker.take(now, &mut simultaneous)?;
            now = Time(request.micros);
        }
        if let Some((rendition, gops)) = index.find(&request) {
            let (viewer, has_body) = (request.viewer, request.has_body);
            simultaneous.extend(gops.map(|gop| Fetch {
                viewer,
                gop: Part::new(rendition, gop),
                has_body,
            }));
        }
        if done % 4096 == 0 {
            progress(done);
        }
    }
    marker.take(now, &mut simultaneous)?;
    marker.recording.finish()?;
    marker.counts.viewers = marker.seen.estimate();
    Ok((marker.recording, marker.counts))
}

struct Marker {
    viewers: Viewers,
    /// The viewers and tracks whose start was served from the viewer's own cache. The next request
    /// that the edge has to answer stands for that start.
    owed: Set<(u64, Fingerprint)>,
    /// The hash of a viewer and of the GOP after one that it asked for, and when it did.
    expected: Vec<(u64, Time)>,
    first_viewers: Map<Fingerprint, u64>,
    seen: DistinctCount,
    recording: Recording,
    counts: Counts,
}

impl Marker {
    fn take(&mut self, now: Time, simultaneous: &mut Vec<Fetch>) -> anyhow::Result<()> {
        self.viewers.forget_idle(now);
        put_in_order(simultaneous);
        simultaneous
            .drain(..)
            .try_for_each(|fetch| self.take_one(now, fetch))
    }

    fn take_one(
        &mut self,
        time: Time,
        Fetch {
            viewer,
            gop,
            has_body,
        }: Fetch,
    ) -> anyhow::Result<()> {
        let session = Session(Some(Fingerprint(viewer)));
        let (step, _) = self.viewers.request(time, session, &gop);
        // Sound and subtitles jump with the picture, so the engine scores only its starts.
        let is_picture = gop.rendition.kind == MediaKind::Video;
        let jumps = is_picture && matches!(step, Step::Start { .. });
        let track = (viewer, gop.rendition.track);
        if !has_body {
            if jumps && self.owed.len() < MAX_VIEWERS {
                self.owed.insert(track);
            }
            return Ok(());
        }
        let is_start = (!self.owed.is_empty() && self.owed.remove(&track)) || jumps;
        if is_picture {
            let was_expected = self.expect_next(time, viewer, &gop);
            self.counts.picture_requests += 1;
            self.counts.resumptions += u64::from(is_start && was_expected);
        }
        if is_start {
            self.counts.starts += 1;
            let first = *self
                .first_viewers
                .entry(gop.rendition.track)
                .or_insert(viewer);
            self.counts.is_anything_shared |= first != viewer;
        }
        self.counts.requests += 1;
        self.counts.bytes = self.counts.bytes.saturating_add(gop.size());
        self.seen.add(viewer);
        self.recording.push(&Request {
            time,
            gop,
            session,
            is_start,
        })
    }

    /// Returns whether this request was the expected one after an earlier request.
    fn expect_next(&mut self, now: Time, viewer: u64, gop: &Part) -> bool {
        let key = |index: u32| (viewer ^ gop.rendition.content.0).wrapping_add(index.into());
        let slot = |key: u64| key as usize % EXPECTED_SLOTS;
        let (this, next) = (key(gop.index), key(gop.index + 1));
        let found = std::mem::take(&mut self.expected[slot(this)]);
        self.expected[slot(next)] = (next, now);
        found.0 == this && now.since(found.1) <= EXPECTED_WITHIN
    }
}

/// A player fetches several segments within one tick of the log's clock, and a CDN may log them in
/// any order. Each viewer's runs of neighbouring segments are sorted, and keep their places.
fn put_in_order(fetches: &mut [Fetch]) {
    if fetches.len() < 2 {
        return;
    }
    let stream = |at: usize| (fetches[at].viewer, fetches[at].gop.rendition.track);
    let position = |at: usize, ahead: u32| {
        fetches[at]
            .gop
            .rendition
            .micros_at(fetches[at].gop.index + ahead)
    };
    let mut order: Vec<usize> = (0..fetches.len()).collect();
    order.sort_by_key(|&at| (stream(at), position(at, 0)));
    let are_neighbours =
        |&a: &usize, &b: &usize| stream(a) == stream(b) && position(b, 0) <= position(a, 1);
    let shuffled = order
        .chunk_by(are_neighbours)
        .filter(|run| !run.is_sorted());
    for mut run in Vec::from_iter(shuffled.map(<[usize]>::to_vec)) {
        let sorted = Vec::from_iter(
            run.iter()
                .map(|&at| (fetches[at].gop.clone(), fetches[at].has_body)),
        );
        run.sort_unstable();
        for (at, (gop, has_body)) in run.into_iter().zip(sorted) {
            (fetches[at].gop, fetches[at].has_body) = (gop, has_body);
        }
    }
}

/// Counts distinct hashes in bounded memory. It keeps those that end in enough zero bits.
#[derive(Default)]
struct DistinctCount {
    kept: Set<u64>,
    zero_bits: u32,
}

impl DistinctCount {
    fn add(&mut self, hash: u64) {
        if hash.trailing_zeros() >= self.zero_bits
            && self.kept.insert(hash)
            && self.kept.len() > MAX_COUNTED_VIEWERS
        {
            self.zero_bits += 1;
            self.kept
                .retain(|hash| hash.trailing_zeros() >= self.zero_bits);
        }
    }

    fn estimate(&self) -> u64 {
        (self.kept.len() as u64) << self.zero_bits
    }
}
