//! Videos that an operator wants held, and the prefetches that bring them.

use std::{sync::Arc, time::Duration};

use super::storage::{Purpose, Transaction};
use crate::model::{
    Bytes, Fingerprint, Invalid, Object, Part, Rendition, Set, Time, Video, limits, units,
};

/// The pause after a pass through the pins doubles while objects keep failing to arrive.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_mins(10);
/// One operation looks at no more than this many objects, so that it never holds the lock for long.
const STEPS_PER_OPERATION: usize = 2048;

/// Both kinds hold a video in the same way. They are apart so that neither replaces the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PinKind {
    Pin,
    Warm,
}

/// What the operator asked for. It outlives a change of the video.
#[derive(Debug, Clone, PartialEq)]
pub struct PinSpec {
    pub kind: PinKind,
    /// Empty for all.
    pub renditions: Vec<String>,
    /// Only this much from the beginning.
    pub first: Option<Duration>,
    pub until: Option<Time>,
    pub waits_for_prefetch_hours: bool,
}

#[derive(Debug, Clone)]
pub struct Pin {
    pub video: Arc<str>,
    pub spec: PinSpec,
    /// In the order of playing, with no key twice.
    pub parts: Arc<[Part]>,
}

impl Pin {
    pub fn new(video: &Video, spec: PinSpec) -> Self {
        let is_chosen = |rendition: &&Arc<Rendition>| {
            let mut chosen = spec.renditions.iter();
            !video.live && (spec.renditions.is_empty() || chosen.any(|id| **id == *rendition.id))
        };
        let mut parts: Vec<(u64, Part)> = Vec::new();
        for rendition in video.renditions.iter().filter(is_chosen) {
            let offset = |gop: u32| rendition.start_of(gop) - rendition.start_of(0);
            let is_early = |&gop: &u32| spec.first.is_none_or(|first| offset(gop) < first);
            for (gop, part) in rendition.parts_to_play(rendition.gops().take_while(is_early)) {
                parts.push((rendition.micros_at(gop), Part::new(rendition, part)));
            }
        }
        parts.sort_by_key(|&(needed_at, _)| needed_at);
        let mut seen = Set::default();
        let parts = parts.into_iter().map(|(_, part)| part);
        Self {
            video: Arc::clone(&video.id),
            parts: (parts.filter(|part| seen.insert(part.fingerprint()))).collect(),
            spec,
        }
    }

    pub fn bytes(&self) -> Bytes {
        self.parts.iter().map(Part::size).sum()
    }
}

/// How far a pass through the pins has got.
#[derive(Debug, Default)]
struct Pass {
    pin: usize,
    part: usize,
    has_ordered: bool,
}

#[derive(Debug, Default)]
pub struct Pins {
    /// Oldest first.
    pins: Vec<Pin>,
    first_expiry: Option<Time>,
    pass: Pass,
    next_pass: Time,
    pause: Duration,
}

impl Pins {
    pub fn all(&self) -> &[Pin] {
        &self.pins
    }

    /// Checks that the pin would fit beside the others. It takes the place of one of its own kind.
    pub fn check_room(&self, pin: &Pin, storage: &Transaction<'_>) -> Result<(), Invalid> {
        let pinned = storage.pinned();
        let old = self.place_of(&pin.video, pin.spec.kind);
        let old_parts = old.iter().flat_map(|&place| &*self.pins[place].parts);
        let freed: Vec<&Part> =
            (old_parts.filter(|part| pinned.pins_of(part.fingerprint()) == 1)).collect();
        let freed_objects: Set<Fingerprint> = freed.iter().map(|part| part.fingerprint()).collect();
        let is_added = |part: &&Part| {
            !pinned.contains(part.fingerprint()) || freed_objects.contains(&part.fingerprint())
        };
        let added = || pin.parts.iter().filter(is_added);

        let others = (pinned.bytes()).saturating_sub(freed.iter().map(|part| part.size()).sum());
        let (needed, capacity) = (added().map(Part::size).sum(), storage.settings.capacity);
        let problem = if others + needed > capacity {
            let [needed, others, capacity] = [needed, others, capacity].map(units::show_bytes);
            format!("needs {needed}, and other pins have {others} of the cache's {capacity}")
        } else if pinned.len() - freed.len() + added().count() > limits::PINNED_OBJECTS {
            format!("a cache can pin {} objects", limits::PINNED_OBJECTS)
        } else if old.is_none() && self.pins.len() >= limits::PINS {
            format!("a cache can have {} pins", limits::PINS)
        } else {
            return Ok(());
        };
        Err(Invalid::new("video", problem))
    }

    /// Returns the pin that it replaces.
    pub fn put(&mut self, pin: Pin, storage: &mut Transaction<'_>) -> Option<Pin> {
        for part in &*pin.parts {
            storage.pin(part);
        }
        let old = self.remove(&pin.video, pin.spec.kind, storage);
        self.pins.push(pin);
        self.note_change();
        old
    }

    pub fn remove(
        &mut self,
        video: &str,
        kind: PinKind,
        storage: &mut Transaction<'_>,
    ) -> Option<Pin> {
        let pin = self.pins.remove(self.place_of(video, kind)?);
        // The beginning is released last, so that an LRU keeps it longest.
        for part in pin.parts.iter().rev() {
            storage.unpin(part.fingerprint());
        }
        storage.make_room(0);
        self.note_change();
        Some(pin)
    }

    pub fn has_expired(&self, now: Time) -> bool {
        self.first_expiry.is_some_and(|until| until <= now)
    }

    pub fn remove_expired(&mut self, storage: &mut Transaction<'_>) {
        let now = storage.now;
        let is_over = |pin: &&Pin| pin.spec.until.is_some_and(|until| until <= now);
        while let Some(pin) = self.pins.iter().find(is_over).cloned() {
            self.remove(&pin.video, pin.spec.kind, storage);
        }
    }

    /// Begins a new pass at once.
    pub fn restart_prefetching(&mut self) {
        (self.pass, self.next_pass, self.pause) = (Pass::default(), Time::ZERO, Duration::ZERO);
    }

    pub fn is_empty(&self) -> bool {
        self.pins.is_empty()
    }

    /// Orders the pinned objects that are missing, a few at a time.
    pub fn order_prefetches(&mut self, storage: &mut Transaction<'_>) {
        if storage.ledger().pinned_objects() == storage.pinned().len() {
            return self.restart_prefetching();
        }
        for _ in 0..STEPS_PER_OPERATION {
            if storage.now < self.next_pass || !storage.can_prefetch() {
                return;
            }
            let Some(pin) = self.pins.get(self.pass.pin) else {
                return self.end_pass(storage.now);
            };
            let may_fetch = !pin.spec.waits_for_prefetch_hours || storage.is_in_prefetch_hours();
            let Some(part) = pin.parts.get(self.pass.part).filter(|_| may_fetch) else {
                (self.pass.pin, self.pass.part) = (self.pass.pin + 1, 0);
                continue;
            };
            self.pass.part += 1;
            if storage.is_fetchable(part.fingerprint()) && storage.can_fit(part.size()) {
                storage.order_prefetch(Object::Listed(part.clone()), Purpose::Prefetch);
                self.pass.has_ordered = true;
            }
        }
    }

    fn end_pass(&mut self, now: Time) {
        let growth = if self.pass.has_ordered { 2 } else { 1 };
        self.pause = (self.pause * growth).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        (self.pass, self.next_pass) = (Pass::default(), now + self.pause);
    }

    fn place_of(&self, video: &str, kind: PinKind) -> Option<usize> {
        let mut pins = self.pins.iter();
        pins.position(|pin| *pin.video == *video && pin.spec.kind == kind)
    }

    fn note_change(&mut self) {
        self.first_expiry = self.pins.iter().filter_map(|pin| pin.spec.until).min();
        self.restart_prefetching();
    }
}
