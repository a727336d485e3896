//! Shadow mode: the ledger describes a simulated disk, on which every command is carried out at
//! once. The real edge is told nothing, and its own hits and misses are counted for comparison.

use super::{Cache, demand::Beginning};
use crate::{
    engine::{
        demand::Session,
        messages::{Access, Event},
        storage::StoredCopy,
    },
    model::{Bytes, Object, Part, Start},
};

impl Cache {
    pub(super) fn simulate_event(&mut self, event: Event) -> Option<Start> {
        match event {
            Event::Hit(hit) => return self.simulate_access(hit, true),
            Event::Filled { copy, .. } => {
                let mut storage = self.storage_mut();
                storage.learn_size(&copy);
                storage.confirm(&copy);
            }
            _ => {}
        }
        None
    }

    pub(super) fn simulate_miss(&mut self, miss: Access) -> Option<Start> {
        self.simulate_access(miss, false)
    }

    /// The real viewer starts where it asked. The simulated one starts early, which costs bytes.
    pub(super) fn simulate_lead_in(&mut self, wanted: &Part, session: Session, start: &Start) {
        for gop in start.gop..wanted.index {
            let part = Part::new(&wanted.rendition, gop);
            let size = part.size();
            self.simulate_request(Object::Listed(part), size, session);
        }
    }

    pub(super) fn simulate_commands(&mut self) {
        loop {
            self.storage_mut().acknowledge_all();
            self.order_prefetches();
            let Some(fill) = self.storage.fills().oldest() else {
                return;
            };
            let copy = StoredCopy {
                object: fill.object.clone(),
                generation: fill.generation,
                size: None,
            };
            self.compare_fill(&copy, true);
            self.storage_mut().filled(copy, true);
        }
    }

    /// Forgets the simulated disk, and keeps what was learned about demand.
    pub(super) fn leave_shadow(&mut self) {
        let mut storage = self.storage_mut();
        storage.forget_all();
        // The new epoch must differ from the old one even if no number was used in between.
        storage.storage.draw_number();
        storage.begin_epoch();
        self.reset_baseline();
    }

    fn simulate_access(&mut self, access: Access, was_real_hit: bool) -> Option<Start> {
        let beginning = self.count_demand(&access);
        let size = (self.storage_mut()).size_or_guess(&access.object, access.size);
        let actual = &mut self.stats.actual;
        let (bytes, starts) = if was_real_hit {
            (&mut actual.hit_bytes, &mut actual.start_hits)
        } else {
            (&mut actual.miss_bytes, &mut actual.start_misses)
        };
        *bytes += size;
        *starts += u64::from(!matches!(beginning, Beginning::No));
        self.simulate_request(access.object, size, access.session);
        beginning.inferred()
    }

    fn simulate_request(&mut self, object: Object, size: Bytes, session: Session) {
        let fingerprint = object.fingerprint();
        let source = self.source_of(fingerprint, self.storage.holds(fingerprint));
        self.count_served((fingerprint, size), session, source);
        let mut storage = self.storage_mut();
        if let Some((level, _)) = storage.touch(&object) {
            storage.stats.count_hit(level, size);
        } else {
            storage.admit(object, Some(size));
            self.simulate_commands();
        }
    }
}
