//! The prefetches that complete a plan.

use super::{Action, Cache, Level, fills::Fill};
use crate::model::{Object, Part};

impl Cache {
    /// The ledger may lack what the edge holds, so nothing is prefetched until the edge has
    /// reconciled. One that never does is given a round to heal the ledger with its hits.
    pub(super) fn await_reconcile(&mut self) {
        self.doubts_until = self.now + self.settings.replan_interval;
    }

    /// Orders the best planned parts that are missing, a few at a time.
    pub(super) fn order_prefetches(&mut self) {
        while let Some(part) = self.next_prefetch() {
            self.schedule.prefetch_allowance =
                self.schedule.prefetch_allowance.saturating_sub(part.size());
            self.order_prefetch(part, false);
        }
    }

    pub(super) fn order_prefetch(&mut self, part: Part, is_for_buffer: bool) {
        let (size, object) = (part.size(), Object::Listed(part));
        self.make_room(size);
        self.fills.insert(Fill {
            generation: self.outbox.issue(Action::Prefetch, object.clone(), size),
            object,
            size,
            asked_at: self.now,
            prefetch: true,
            is_for_buffer,
            spoiled: false,
        });
    }

    fn next_prefetch(&mut self) -> Option<Part> {
        let plan = self.plan.as_ref()?;
        let hours = self.settings.prefetch_hours;
        if self.now < self.doubts_until
            || self.fills.prefetches() >= self.settings.bounds.prefetches
            || self.is_backlogged()
            || hours.is_some_and(|hours| !hours.contains(self.now))
        {
            return None;
        }
        loop {
            self.schedule.prefetch_cursor = self
                .ledger
                .first_rank_missing(self.schedule.prefetch_cursor);
            let part = plan.parts().get(self.schedule.prefetch_cursor)?;
            let object = part.fingerprint();
            // One that is being evicted may still be there, outdated. It waits for the next round.
            let is_needed = !self.ledger.holds(object)
                && self.fills.get(object).is_none()
                && !self.outbox.is_evicting(object)
                && self.popularity.knows(&part.rendition);
            let size = part.size();
            let is_affordable = size <= self.schedule.prefetch_allowance
                && self.ledger.bytes(Level::L2) + size <= self.settings.l2_budget()
                && self.can_fit(size);
            if is_needed && !is_affordable {
                return None;
            }
            self.schedule.prefetch_cursor += 1;
            if is_needed {
                return Some(part.clone());
            }
        }
    }
}
