//! What the edge says has happened.
//!
//! Events may come late. Where one leaves it in doubt whether an object is on the disk, the object
//! is ordered out: then edge and ledger agree either way, at the price of one fetch.

use std::sync::Arc;

use super::{Access, Action, Cache, Command, Fetch, Level, Session, cache::Arrival};
use crate::{
    collections::PAGE_ROWS,
    model::{Bytes, Object, Start, Time},
    policy::InsertHint,
};

/// One copy of an object on the edge.
#[derive(Debug, Clone)]
pub struct StoredCopy {
    pub object: Object,
    /// 0 if the edge has none for it.
    pub generation: u64,
    pub size: Option<Bytes>,
}

impl StoredCopy {
    pub(super) fn may_be(&self, generation: u64) -> bool {
        self.generation == 0 || self.generation == generation
    }
}

#[derive(Debug, Clone)]
pub enum Event {
    Hit(Access),
    Filled {
        copy: StoredCopy,
        fetched: bool,
    },
    /// How long a fetch took. It is all that the origin link is learned from.
    Timed(Fetch),
    FillFailed(StoredCopy),
    Lost(StoredCopy),
    ViewerLeft(Session),
    Acknowledged(u64),
}

impl Event {
    pub fn object_mut(&mut self) -> Option<&mut Object> {
        match self {
            Self::Hit(hit) => Some(&mut hit.object),
            Self::Filled { copy, .. } | Self::FillFailed(copy) | Self::Lost(copy) => {
                Some(&mut copy.object)
            }
            Self::Timed(_) | Self::ViewerLeft(_) | Self::Acknowledged(_) => None,
        }
    }
}

#[derive(Debug)]
pub struct Receipt {
    pub evictions: Vec<Command>,
    /// The starts that hits turned out to be.
    pub starts: Vec<Start>,
}

impl Cache {
    /// Empties a batch of events. It counts unless one with the same `batch_id` above 0 came lately.
    pub fn report(&mut self, now: Time, batch_id: u64, events: &mut Vec<Event>) -> Receipt {
        let first_command = self.advance(now);
        if !self.is_new_batch(batch_id) {
            events.clear();
        }
        let (mut events, mut starts) = (events.drain(..), Vec::new());
        while events.len() > 0 {
            self.preload_for_hits(&events.as_slice()[..events.len().min(PAGE_ROWS)]);
            for event in events.by_ref().take(PAGE_ROWS) {
                starts.extend(self.take_event(event));
            }
        }
        let evictions = self.reply(first_command);
        Receipt { evictions, starts }
    }

    fn take_event(&mut self, event: Event) -> Option<Start> {
        match event {
            Event::ViewerLeft(session) => self.viewer_left(session),
            Event::Timed(fetch) => self.link.observe(fetch, self.rules().link.latency),
            event if self.settings.shadow => return self.simulate_event(event),
            Event::Hit(hit) => return self.hit(hit),
            Event::Filled { copy, fetched } => self.filled(copy, fetched),
            Event::FillFailed(copy) => self.fill_failed(&copy),
            Event::Lost(copy) => self.lost(&copy),
            Event::Acknowledged(sequence) => self.outbox.acknowledge(sequence),
        }
        None
    }

    pub fn acknowledge(&mut self, now: Time, sequences: &[u64]) {
        self.advance(now);
        for &sequence in sequences {
            self.outbox.acknowledge(sequence);
        }
        self.finish();
    }

    fn is_new_batch(&mut self, batch_id: u64) -> bool {
        let is_new = batch_id == 0 || self.recent_batches.insert(batch_id);
        if self.recent_batches.len() > self.settings.bounds.batch_ids {
            self.recent_batches.pop_front();
        }
        is_new
    }

    fn viewer_left(&mut self, session: Session) {
        self.viewers.leave(session);
        self.stop_following(session, None);
        if let (Some(member), Some(session)) = (self.ledger.member(), session.0) {
            member.leave(session);
        }
    }

    fn hit(&mut self, hit: Access) -> Option<Start> {
        let fingerprint = hit.object.fingerprint();
        let (level, size) = match self.ledger.touch(&hit.object) {
            Some(held) => (held.level(), held.size),
            None => {
                let size = self.size_or_guess(&hit.object, hit.size);
                let is_known =
                    self.fills.get(fingerprint).is_some() || self.outbox.is_evicting(fingerprint);
                if !is_known {
                    self.adopt(hit.object.clone(), size, 0);
                }
                (self.level_for(fingerprint), size)
            }
        };
        self.stats.hits[level] += 1;
        self.stats.hit_bytes[level] += size;
        self.count_demand(&hit).1
    }

    pub(super) fn filled(&mut self, copy: StoredCopy, fetched: bool) {
        let fingerprint = copy.object.fingerprint();
        let fill = self.fills.get(fingerprint);
        let size = self.size_or_guess(&copy.object, copy.size.or(fill.map(|fill| fill.size)));
        if fetched {
            let level = self.level_for(fingerprint);
            *match fill {
                Some(fill) if fill.prefetch => &mut self.stats.prefetched_bytes[level],
                _ => &mut self.stats.filled_bytes[level],
            } += size;
        }

        if let Some(fill) = fill {
            if copy.may_be(fill.generation) && !fill.spoiled {
                self.complete_fill(copy, size);
            } else if copy.may_be(fill.generation) {
                self.abandon_fill(fingerprint);
            } else {
                self.fills.spoil(fingerprint);
            }
        } else if let Some(held) = self.ledger.get(fingerprint) {
            if copy.may_be(held.generation) || !self.was_drawn_here(copy.generation) {
                self.confirm(&copy);
            } else {
                self.expel(fingerprint);
            }
        } else if self.outbox.is_evicting(fingerprint) {
            // A new number, since the old order may have been carried out before the bytes came.
            self.outbox
                .issue(Action::Evict, copy.object.for_keeping(), size);
        } else if !self.was_drawn_here(copy.generation) {
            self.adopt(copy.object, size, copy.generation);
        } else if !self.is_backlogged() {
            // Its reservation is gone, and the video may have changed in the meantime.
            self.outbox
                .issue(Action::Evict, copy.object.for_keeping(), size);
        }
    }

    /// Takes the edge's word for a held copy, which may be larger than was thought.
    pub(super) fn confirm(&mut self, copy: &StoredCopy) {
        let fingerprint = copy.object.fingerprint();
        self.ledger.confirm(fingerprint, copy.size, self.listings);
        // Making room for what can never fit would empty the cache.
        if copy.size.is_some_and(|size| size > self.settings.capacity) {
            self.expel(fingerprint);
        }
        self.make_room(0);
    }

    fn complete_fill(&mut self, copy: StoredCopy, size: Bytes) {
        let fingerprint = copy.object.fingerprint();
        let Some(fill) = self.fills.remove(fingerprint) else {
            return;
        };
        if fill.prefetch {
            self.outbox.withdraw(fingerprint);
        }
        self.correct_size(&copy);
        let arrival = if fill.is_for_buffer {
            Arrival::Buffered
        } else {
            Arrival::Ranked(InsertHint::Hot)
        };
        self.hold(copy.object, size, fill.generation, arrival);
    }

    pub(super) fn correct_size(&mut self, copy: &StoredCopy) {
        if let (None, Some(size)) = (copy.object.expected_size(), copy.size) {
            self.typical_size = Some(
                self.typical_size
                    .map_or(size, |typical| (typical * 15 + size).div_ceil(16)),
            );
        }
        if let (Object::Listed(part), Some(size)) = (&copy.object, copy.size)
            && part.rendition.correct_size(part.index, size)
        {
            self.schedule.plan_is_stale |= self.level_for(part.fingerprint()) == Level::L2;
            if copy.object.is_lasting() {
                self.measured_videos
                    .insert(Arc::clone(&part.rendition.video));
            }
        }
    }

    fn fill_failed(&mut self, copy: &StoredCopy) {
        let fingerprint = copy.object.fingerprint();
        self.stats.fills_failed += 1;
        match self.fills.get(fingerprint) {
            Some(fill) if !copy.may_be(fill.generation) => {}
            Some(fill) if fill.spoiled => self.abandon_fill(fingerprint),
            Some(_) => {
                self.fills.remove(fingerprint);
                self.outbox.withdraw(fingerprint);
            }
            None => {}
        }
    }

    fn lost(&mut self, copy: &StoredCopy) {
        let fingerprint = copy.object.fingerprint();
        let held = self.ledger.get(fingerprint);
        if held.is_some_and(|held| copy.generation == 0 || copy.generation >= held.generation) {
            self.ledger.remove(fingerprint);
        }
    }

    /// Takes in an object that the edge stored unasked, so that the byte count stays true.
    fn adopt(&mut self, object: Object, size: Bytes, generation: u64) {
        if !self.is_backlogged() {
            self.stats.adopted += 1;
            self.hold(object, size, generation, Arrival::Ranked(InsertHint::Hot));
        }
    }

    fn was_drawn_here(&self, generation: u64) -> bool {
        (self.mark.epoch..self.outbox.next_number()).contains(&generation)
    }
}
