//! Shadow mode: the ledger describes an imagined disk, on which every order is carried out at once.
//! The real edge is told nothing, and what it does by itself is counted beside that.

use super::{Access, Cache, Event, StoredCopy};
use crate::model::{Bytes, Object, Part, Start};

/// What a request was at the real edge.
#[derive(Debug, Clone, Copy)]
pub enum Outcome {
    Hit,
    Miss,
}

impl Cache {
    pub(super) fn simulate_event(&mut self, event: Event) -> Option<Start> {
        match event {
            Event::Hit(hit) => return self.simulate_access(hit, Outcome::Hit),
            Event::Filled { copy, .. } => {
                self.correct_size(&copy);
                self.confirm(&copy);
            }
            _ => {}
        }
        None
    }

    pub(super) fn simulate_access(&mut self, access: Access, outcome: Outcome) -> Option<Start> {
        let (is_first, start) = self.count_demand(&access);
        let (size, actual) = (
            self.size_or_guess(&access.object, access.size),
            &mut self.stats.actual,
        );
        let (bytes, starts) = match outcome {
            Outcome::Hit => (&mut actual.hit_bytes, &mut actual.start_hits),
            Outcome::Miss => (&mut actual.miss_bytes, &mut actual.start_misses),
        };
        *bytes += size;
        *starts += u64::from(is_first);
        self.simulate_request(access.object, size);
        start
    }

    /// The real viewer is not sent back, but the imagined one is, and that costs bytes.
    pub(super) fn simulate_lead_in(&mut self, wanted: &Part, start: &Start) {
        for gop in start.gop..wanted.index {
            let part = Part::new(&wanted.rendition, gop);
            let size = part.size();
            self.simulate_request(Object::Listed(part), size);
        }
    }

    fn simulate_request(&mut self, object: Object, size: Bytes) {
        if let Some(held) = self.ledger.touch(&object) {
            self.stats.hits[held.level()] += 1;
            self.stats.hit_bytes[held.level()] += size;
        } else {
            self.decide_miss(object, size);
            self.simulate_commands();
        }
    }

    pub(super) fn simulate_commands(&mut self) {
        loop {
            self.outbox.clear();
            self.order_prefetches();
            let Some(fill) = self.fills.oldest_first().next() else {
                return;
            };
            let copy = StoredCopy {
                object: fill.object.clone(),
                generation: fill.generation,
                size: None,
            };
            self.filled(copy, true);
        }
    }

    /// Keeps what was learned about demand. The new epoch tells the edge to reconcile.
    pub(super) fn leave_shadow(&mut self) {
        self.ledger.clear();
        self.outbox.clear();
        self.outbox.draw_number();
        self.mark.epoch = self.outbox.next_number();
        self.await_reconcile();
    }
}
