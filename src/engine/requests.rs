//! Whether to store a miss, what to evict, and how requests count as demand.

use std::{sync::Arc, time::Duration};

use super::{
    Action, Cache, Command, Level, Session, Stream, fills::Fill, shadow::Outcome, viewers::Step,
};
use crate::{
    model::{Bytes, MediaKind, Object, Part, Rendition, Start, Time},
    policy::DemandEvent,
};

/// A viewer's request for an object, be it a hit or a miss.
#[derive(Debug, Clone)]
pub struct Access {
    pub object: Object,
    pub size: Option<Bytes>,
    pub session: Session,
}

#[derive(Debug)]
pub struct Admission {
    pub verdict: Verdict,
    pub reason: Reason,
    pub evictions: Vec<Command>,
    /// The start that this request turned out to be.
    pub start: Option<Start>,
    /// The nearest cache of the group that holds the object.
    pub peer: Option<Arc<str>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Store {
        level: Level,
        generation: u64,
    },
    Pass,
    /// The edge does as it would without Cuepoint.
    NoAdvice,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Recent,
    Planned,
    AlreadyFilling,
    TooLarge,
    NoRoom,
    NotWanted,
    Backlog,
    Shadow,
}

/// What to evict.
#[derive(Debug, Clone)]
pub enum Target {
    Bytes(Bytes),
    Renditions(Vec<Arc<Rendition>>),
    Object(Object),
}

#[derive(Debug)]
pub struct Evicted {
    pub evictions: Vec<Command>,
    pub freed: Bytes,
}

impl Cache {
    pub fn admit(&mut self, now: Time, miss: Access) -> Admission {
        let first_command = self.advance(now);
        if self.settings.shadow {
            let start = self.simulate_access(miss, Outcome::Miss);
            let evictions = self.reply(first_command);
            return Admission {
                verdict: Verdict::NoAdvice,
                reason: Reason::Shadow,
                evictions,
                start,
                peer: None,
            };
        }
        // The edge missed it, whatever the ledger thought.
        let believed = self.ledger.remove(miss.object.fingerprint());
        self.stats.forgotten += u64::from(believed.is_some());
        let (_, start) = self.count_demand(&miss);

        let size = self.size_or_guess(&miss.object, miss.size);
        let peer = self
            .ledger
            .member()
            .and_then(|member| member.peer_with(miss.object.fingerprint()));
        let (verdict, reason) = self.decide_miss(miss.object, size);
        // The question may have crossed the report of the fill, so a copy may be there.
        if let (Verdict::Pass, Some(held)) = (verdict, believed) {
            self.issue_eviction(held);
        }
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
        let before = self.ledger.total_bytes();
        match target {
            Target::Bytes(wanted) => {
                while before - self.ledger.total_bytes() < wanted
                    && let Some(victim) = self.ledger.remove_victim(&self.popularity)
                {
                    self.issue_eviction(victim);
                }
            }
            Target::Renditions(renditions) => {
                renditions.iter().for_each(|r| self.expel_rendition(r));
            }
            // The edge may hold what the ledger does not know of.
            Target::Object(object) => {
                if !self.expel(object.fingerprint()) && !self.is_backlogged() {
                    self.outbox.issue(Action::Evict, object.for_keeping(), 0);
                }
            }
        }
        self.stats.evict_calls += 1;
        Evicted {
            freed: before - self.ledger.total_bytes(),
            evictions: self.reply(first_command),
        }
    }

    pub(super) fn decide_miss(&mut self, object: Object, size: Bytes) -> (Verdict, Reason) {
        let (verdict, reason) = self.reserve(object, size);
        self.stats.miss_bytes += size;
        if verdict == Verdict::Pass {
            self.stats.passed += 1;
            self.stats.passed_bytes += size;
        } else {
            self.stats.stored += 1;
        }
        (verdict, reason)
    }

    fn reserve(&mut self, object: Object, size: Bytes) -> (Verdict, Reason) {
        let fingerprint = object.fingerprint();
        let level = self.level_for(fingerprint);
        if let Some(generation) = self.fills.renew(fingerprint, self.now) {
            return (Verdict::Store { level, generation }, Reason::AlreadyFilling);
        }
        if size > self.settings.capacity {
            return (Verdict::Pass, Reason::TooLarge);
        }
        if self.is_backlogged() || self.fills.len() >= self.settings.bounds.fills {
            return (Verdict::Pass, Reason::Backlog);
        }
        if !self.can_fit(size) {
            return (Verdict::Pass, Reason::NoRoom);
        }
        if !self.ledger.admits(&object) || !self.can_make_room(size) {
            return (Verdict::Pass, Reason::NotWanted);
        }

        // The edge missed the object, so an order to remove it has nothing left to do.
        self.outbox.withdraw(fingerprint);
        self.make_room(size);
        let generation = self.outbox.draw_number();
        self.fills.insert(Fill {
            object: object.for_keeping(),
            size,
            generation,
            asked_at: self.now,
            prefetch: false,
            is_for_buffer: false,
            spoiled: false,
        });
        let reason = match level {
            Level::L1 => Reason::Recent,
            Level::L2 => Reason::Planned,
        };
        (Verdict::Store { level, generation }, reason)
    }

    /// Counts a viewer's request. Says whether a picture begins with it, and gives that start's
    /// score unless a Serve call has.
    pub(super) fn count_demand(&mut self, access: &Access) -> (bool, Option<Start>) {
        let gop = match &access.object {
            Object::Listed(part) if part.is_gop() && !part.rendition.is_retired() => part,
            _ => return (false, None),
        };
        let (step, switches) = self.viewers.request(self.now, access.session, gop);
        self.keep_booked(access.session, gop);
        self.follow(access.session, gop);
        self.count_start(gop, step);
        if switches {
            self.observe(gop, DemandEvent::Switch);
        }
        if step != Step::Repeat {
            self.popularity.count_play(self.now, gop);
            self.observe(
                gop,
                DemandEvent::Play {
                    session: access.session.0,
                },
            );
        }
        // Sound and subtitles jump along with the picture, which would score one seek twice.
        match (step, gop.rendition.kind) {
            (Step::Start { .. }, MediaKind::Video) => {
                let start = self.choose_start(&Stream::new(gop.clone(), &[]), Some(Duration::ZERO));
                self.stats.count_start(&start);
                (true, Some(start))
            }
            (Step::Announced, MediaKind::Video) => (true, None),
            _ => (false, None),
        }
    }

    pub(super) fn count_start(&mut self, gop: &Part, step: Step) {
        if let Step::Start { arrives } = step {
            self.popularity.count_start(self.now, gop);
            self.observe(
                gop,
                if arrives {
                    DemandEvent::Arrival
                } else {
                    DemandEvent::Seek
                },
            );
        }
    }

    fn observe(&mut self, gop: &Part, event: DemandEvent) {
        if let Some(learner) = self.ledger.policy().learner() {
            learner.observe(gop, event);
        }
    }
}
