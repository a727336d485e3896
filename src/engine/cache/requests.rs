//! Handles the edge's Admit, Evict, Report and Ack calls.

use super::{Cache, Delivery, compare::Source};
use crate::{
    collections::PAGE_ROWS,
    engine::{
        demand::Session,
        messages::{Access, Admission, Event, Evicted, Receipt, Target, digest_of_batch},
        storage::{Reason, Verdict},
    },
    model::{Bytes, Fingerprint, Object, Speculation, Start, Time},
};

impl Cache {
    /// Decides whether the edge should store an object that a viewer has missed.
    pub fn admit(&mut self, now: Time, miss: Access) -> Admission {
        let first_command = self.advance(now);
        if self.delivery() == Delivery::Simulated {
            return Admission {
                verdict: Verdict::NoAdvice,
                reason: Reason::Shadow,
                start: self.simulate_miss(miss),
                evictions: self.reply(first_command),
                peer: None,
            };
        }
        // The miss proves that the edge lacks the object, whatever the ledger says.
        let fingerprint = miss.object.fingerprint();
        let believed = self.storage_mut().forget(fingerprint);
        if let Some(held) = &believed {
            self.stats.forgotten += 1;
            self.stats.unstored.lost += held.size;
            self.baseline.forget(fingerprint);
        }
        let source = self.source_of(fingerprint, false);
        let start = self.count_demand(&miss).inferred();
        let peer = (self.member.as_ref()).and_then(|member| member.peer_with(fingerprint));

        let mut storage = self.storage_mut();
        let size = storage.size_or_guess(&miss.object, miss.size);
        let (verdict, reason) = storage.admit(miss.object, miss.size);
        // The miss may have happened just before a fill that was reported first. A copy is then
        // on the disk after all, and with no reservation it must go.
        if let (Verdict::Pass, Some(held)) = (verdict, believed) {
            storage.issue_eviction(held);
        }
        self.count_served((fingerprint, size), miss.session, source);
        Admission {
            verdict,
            reason,
            evictions: self.reply(first_command),
            start,
            peer,
        }
    }

    pub fn evict(&mut self, now: Time, target: Target) -> Evicted {
        let first_command = self.advance(now);
        let before = self.storage.ledger().total_bytes();
        match target {
            Target::Bytes(wanted) => self.storage_mut().free(wanted),
            Target::Objects(objects) => objects.into_iter().for_each(|it| self.expel_one(it)),
            Target::Object(object) => {
                self.baseline.forget(object.fingerprint());
                self.storage_mut().purge(object);
            }
        }
        let freed = before - self.storage.ledger().total_bytes();
        self.stats.evict_calls += 1;
        Evicted {
            freed,
            evictions: self.reply(first_command),
        }
    }

    /// Applies and empties `events`. A batch with an id above 0 is skipped if it repeats a recent one.
    pub fn report(&mut self, now: Time, batch_id: u64, events: &mut Vec<Event>) -> Receipt {
        let first_command = self.advance(now);
        if !self.is_new_batch(batch_id, events) {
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

    pub fn acknowledge(&mut self, now: Time, sequences: &[u64]) {
        self.advance(now);
        for &sequence in sequences {
            self.storage_mut().acknowledge(sequence);
        }
        self.finish();
    }

    /// Returns the start that a hit was inferred to be.
    fn take_event(&mut self, event: Event) -> Option<Start> {
        match event {
            Event::ViewerLeft(session) => self.viewer_left(session),
            Event::Timed(fetch) => {
                self.link.observe(fetch, &self.settings);
                if self.speculator.mode != Speculation::Off {
                    self.link.observe_contention(self.now, fetch);
                }
            }
            Event::Opened(_) | Event::Hinted(..) if !self.speculates() => {}
            Event::Opened(opening) => {
                let parts = self.parts();
                parts.speculator.open(&parts.storage, &opening);
            }
            Event::Hinted(hint) => {
                let parts = self.parts();
                parts.speculator.hint(&parts.storage, hint);
            }
            event if self.delivery() == Delivery::Simulated => return self.simulate_event(event),
            Event::Hit(mut hit) => {
                hit.player.has_object = true;
                let object = hit.object.fingerprint();
                let source = self.source_of(object, true);
                let size = self.storage_mut().hit(&hit.object, hit.size);
                let beginning = self.count_demand(&hit);
                self.count_served((object, size), hit.session, source);
                return beginning.inferred();
            }
            Event::Filled { copy, fetched } => {
                self.tell_policy_of_link(&copy.object);
                (self.speculator.failures).end_fetch(self.now, copy.object.fingerprint(), true);
                self.compare_fill(&copy, fetched);
                self.storage_mut().filled(copy, fetched);
            }
            Event::FillFailed(copy) => {
                (self.speculator.failures).end_fetch(self.now, copy.object.fingerprint(), false);
                self.baseline.forget(copy.object.fingerprint());
                self.storage_mut().fill_failed(&copy);
            }
            Event::Lost(copy) => {
                if self.storage_mut().lost(&copy) {
                    self.baseline.forget(copy.object.fingerprint());
                }
            }
            Event::Acknowledged(sequence) => self.storage_mut().acknowledge(sequence),
        }
        None
    }

    /// Books the bytes of a viewer's request, once its demand is counted.
    pub(super) fn count_served(
        &mut self,
        (object, size): (Fingerprint, Bytes),
        session: Session,
        source: Source,
    ) {
        self.compare_request((object, size), session, source);
        if let Some(prior) = &self.demand.popularity.fleet {
            (self.fleet_fill).earn(
                size,
                prior,
                self.settings.fleet_fill,
                self.settings.capacity,
            );
        }
    }

    fn is_new_batch(&mut self, batch_id: u64, events: &[Event]) -> bool {
        // A checkpoint of the first release has bare ids, and the last batch may yet be retried.
        let is_new = batch_id == 0
            || self.recent_batches.back() != Some(&batch_id)
                && self
                    .recent_batches
                    .insert(digest_of_batch(batch_id, events));
        if self.recent_batches.len() > self.settings.bounds.batch_ids {
            self.recent_batches.pop_front();
        }
        is_new
    }

    fn viewer_left(&mut self, session: Session) {
        self.demand.viewers.leave(session);
        let mut parts = self.parts();
        parts.readahead.stop(&mut parts.storage, session, None);
        if let (Some(member), Some(session)) = (parts.member, session.0) {
            member.leave(session);
        }
    }

    fn tell_policy_of_link(&mut self, fetched: &Object) {
        let is_side_by_side = self.speculates() && self.speculator.mode == Speculation::On;
        if let Some(learner) = self.storage.policy().learner() {
            learner.observe_speculation(is_side_by_side);
        }
        if self.speculates() {
            let parts = self.parts();
            let is_full = !parts.link.has_room(&parts.storage, fetched, 0);
            if let Some(learner) = self.storage.policy().learner() {
                learner.observe_link(is_full);
            }
        }
    }
}
