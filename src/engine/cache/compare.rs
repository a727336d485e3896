//! Shows the baseline what happens in the cache, and books the difference as the gain.

use smallvec::SmallVec;

use super::Cache;
use crate::{
    engine::{
        baseline::{Awaited, Baseline, Compared},
        demand::Session,
        playback::Stream,
        storage::{Place, Purpose, StoredCopy},
    },
    model::{Bytes, Fingerprint, Mode, Start},
};

/// How the cache came by an object that a viewer asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    /// It is held, or another fetch is bringing it.
    Cache,
    /// It was fetched just ahead of the viewer, or for a pin. Neither is the policy's doing.
    Ahead,
    /// The edge has it, and the ledger does not know how.
    Unknown,
    Origin,
}

impl Cache {
    /// To be called before storage hears of the request.
    pub(super) fn source_of(&self, object: Fingerprint, is_hit: bool) -> Source {
        if !self.baseline.lru.samples(object) {
            return Source::Unknown;
        }
        let place = self.storage.ledger().get(object).map(|held| held.place);
        match place.filter(|_| is_hit) {
            Some(Place::Staged | Place::Pinned) => Source::Ahead,
            Some(Place::L1 | Place::L2(_)) => Source::Cache,
            None if self.storage.fills().get(object).is_some() => Source::Cache,
            None if is_hit => Source::Unknown,
            None => Source::Origin,
        }
    }

    pub(super) fn compare_request(
        &mut self,
        (object, size): (Fingerprint, Bytes),
        session: Session,
        source: Source,
    ) {
        let capacity = self.settings.capacity;
        if source == Source::Unknown {
            return self.baseline.adopt(object, size, capacity);
        }
        let is_fetched = source == Source::Origin;
        let Some(bytes) = (self.baseline).request((object, size), session, is_fetched, capacity)
        else {
            return;
        };
        self.stats.gain.origin_bytes.add(bytes);
        if source != Source::Ahead {
            self.tune_split(bytes);
        }
    }

    /// To be called before storage hears of the fill.
    pub(super) fn compare_fill(&mut self, copy: &StoredCopy, fetched: bool) {
        let (object, capacity) = (copy.object.fingerprint(), self.settings.capacity);
        if !self.baseline.lru.samples(object) {
            return;
        }
        if let Some(size) = copy.size {
            self.baseline.correct_size(object, size, capacity);
        }
        let fill = self.storage.fills().get(object);
        if let Some(fill) = fill.filter(|fill| fetched && fill.purpose != Purpose::Miss)
            && let Some(own) = (self.baseline).stands_for(object, copy.size.unwrap_or(fill.size))
        {
            let bytes = Compared { plain: 0.0, own };
            self.stats.gain.origin_bytes.add(bytes);
            if fill.purpose == Purpose::Prefetch && !self.storage.is_pinned(object) {
                self.tune_split(bytes);
            }
        }
    }

    fn tune_split(&mut self, bytes: Compared) {
        // Large pins cause misses that would be blamed on L2, so the split stays as it is meanwhile.
        let has_large_pins = self.storage.pinned().bytes() > self.settings.capacity / 20;
        if self.settings.tunes_split() && !has_large_pins {
            self.split.observe(bytes, self.settings.capacity);
        }
    }

    /// The edge turned out to hold this object, so a plain cache on its disk would too.
    pub(super) fn adopt_in_baseline(&mut self, object: Fingerprint) {
        if let Some(held) = self.storage.ledger().get(object) {
            (self.baseline).adopt(object, held.size, self.settings.capacity);
        }
    }

    /// Begins the baseline afresh, with a sample of what the cache holds now.
    pub(super) fn reset_baseline(&mut self) {
        self.baseline = Baseline::new(self.settings.bounds.baseline_objects);
        for object in Vec::from_iter(self.storage.ledger().objects()) {
            self.adopt_in_baseline(object);
        }
    }

    /// A plain cache starts exactly where the viewer asked.
    pub(super) fn compare_start(&mut self, stream: &Stream, session: Session, start: &Start) {
        let (storage, rules) = (&self.storage, self.rules());
        let mut window: SmallVec<[Awaited; 4]> = SmallVec::new();
        for layer in stream.layers() {
            for gop in layer.rendition.window(layer.index, rules.prefix_gops) {
                let object = layer.rendition.fingerprint(gop);
                window.push(Awaited {
                    object,
                    size: layer.rendition.size(gop).bytes(),
                    is_missing: start.mode == Mode::Wait && !storage.holds(object),
                    is_arriving: (storage.fills().get(object))
                        .is_some_and(|fill| fill.purpose == Purpose::Miss),
                });
            }
        }
        (self.stats.gain.wait_s).add(self.baseline.start(&window, rules.link));

        if start.mode == Mode::Early {
            for (first, wanted) in stream.at(start.gop).layers().iter().zip(stream.layers()) {
                for gop in first.index..wanted.index {
                    (self.baseline).expect_lead_in(session, wanted.rendition.fingerprint(gop));
                }
            }
        }
    }
}
