//! Follows the catalogue when a video is replaced or removed.

use super::Cache;
use crate::model::{Fate, Fingerprint, Object, Retired, Time};

impl Cache {
    /// Evicts what is outdated. The rest keeps its place in the cache, and its popularity.
    pub fn retire(&mut self, now: Time, retired: &Retired) {
        self.advance(now);
        let old = &retired.rendition;
        let had_demand = self.demand.popularity.retire(self.now, retired);
        self.schedule.plan_is_stale |=
            had_demand && !(old.live && retired.successor.as_ref().is_none_or(|new| new.live));
        if let (Some(new), Some(learner)) = (&retired.successor, self.storage.policy().learner()) {
            learner.hand_over(old, new);
        }
        for (part, fate) in old.parts().zip(&retired.fates) {
            match fate {
                Fate::Outdated => self.expel_one(old.fingerprint(part)),
                Fate::Listed(part) if self.storage.holds(part.fingerprint()) => {
                    self.storage_mut()
                        .relink(Object::Listed(part.clone()).for_keeping());
                }
                Fate::Listed(_) | Fate::Behind => {}
            }
        }
        self.storage_mut().make_room(0);
        self.finish();
    }

    /// Evicts those of the objects that are held or being filled.
    pub fn expel(&mut self, now: Time, objects: &[Fingerprint]) {
        self.advance(now);
        for &object in objects {
            self.expel_one(object);
        }
        self.finish();
    }

    pub(super) fn expel_one(&mut self, object: Fingerprint) {
        self.storage_mut().expel(object);
        self.baseline.forget(object);
    }
}
