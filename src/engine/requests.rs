//! The three questions: how to serve a seek, whether to store a miss, and what to evict.

use std::{sync::Arc, time::Duration};

use super::{Action, Cache, Command, Level, Session, fills::Fill, viewers::Step};
use crate::model::{Bytes, MediaKind, Object, Part, Rendition, Start, StartRules, Time};

/// A viewer wants playback to begin at a GOP.
#[derive(Debug, Clone)]
pub struct Seek {
    pub gop: Part,
    pub session: Session,
    pub max_shift: Option<Duration>,
}

#[derive(Debug)]
pub struct Served {
    pub start: Start,
    /// False if the start was inferred already, from a request that came first.
    pub is_counted: bool,
}

/// A viewer's request for an object, be it a hit or a miss.
#[derive(Debug, Clone)]
pub struct Visit {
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
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Store { level: Level, generation: u64 },
    Pass,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Recent,
    Planned,
    AlreadyFilling,
    TooLarge,
    NoRoom,
    Backlog,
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
    /// Orders no prefetch, whose victims could be the very window that it offers.
    pub fn serve(&mut self, now: Time, seek: &Seek) -> Served {
        self.advance(now);
        let max_shift = seek.max_shift.unwrap_or(Duration::MAX);
        let start = self.choose_start(&seek.gop, max_shift);

        self.stats.serve_calls += 1;
        self.stats.lead_in_bytes += seek.gop.rendition.bytes(start.gop..seek.gop.index);
        let is_counted = self.viewers.announce(self.now, seek.session, &seek.gop)
            && !seek.gop.rendition.is_retired();
        if is_counted {
            self.popularity.count_start(self.now, &seek.gop);
            self.stats.count_start(&start);
        }
        Served { start, is_counted }
    }

    /// The parts to fetch, in order, to play from `start` through the window of `wanted`.
    pub fn parts_to_fetch(&self, wanted: &Part, start: &Start) -> Vec<u32> {
        let rendition = &wanted.rendition;
        let end = rendition
            .window(wanted.index, self.settings.rules.prefix_gops)
            .end;
        let mut parts = Vec::new();
        let mut last_init = None;
        for gop in start.gop..end {
            let init = rendition.init_for(gop);
            parts.extend(init.filter(|_| init != last_init));
            parts.push(gop);
            last_init = init;
        }
        parts.retain(|&part| !self.ledger.holds(rendition.fingerprint(part)));
        parts.truncate(self.settings.bounds.commands_per_reply);
        parts
    }

    pub fn admit(&mut self, now: Time, miss: Visit) -> Admission {
        let first_command = self.advance(now);
        // The edge missed it, whatever the ledger thought.
        let believed = self.ledger.remove(miss.object.fingerprint());
        self.stats.forgotten += u64::from(believed.is_some());
        let start = self.count_demand(&miss);

        let size = miss.size.unwrap_or_else(|| miss.object.expected_size());
        let (verdict, reason) = self.reserve(miss.object, size);
        self.stats.miss_bytes += size;
        if verdict == Verdict::Pass {
            self.stats.passed += 1;
            self.stats.passed_bytes += size;
            // The question may have crossed the report of the fill, so a copy may be there.
            if let Some(held) = believed {
                self.order_out(held);
            }
        } else {
            self.stats.stored += 1;
        }
        Admission {
            verdict,
            reason,
            evictions: self.reply(first_command),
            start,
        }
    }

    pub fn evict(&mut self, now: Time, target: Target) -> Evicted {
        let first_command = self.advance(now);
        let before = self.ledger.total_bytes();
        match target {
            Target::Bytes(wanted) => {
                while before - self.ledger.total_bytes() < wanted
                    && let Some(victim) = self.ledger.remove_victim()
                {
                    self.order_out(victim);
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
            spoiled: false,
        });
        let reason = match level {
            Level::L1 => Reason::Recent,
            Level::L2 => Reason::Planned,
        };
        (Verdict::Store { level, generation }, reason)
    }

    /// Counts a viewer's request. Returns its score if it is the start of a picture.
    pub(super) fn count_demand(&mut self, visit: &Visit) -> Option<Start> {
        let gop = match &visit.object {
            Object::Listed(part) if part.is_gop() && !part.rendition.is_retired() => part,
            _ => return None,
        };
        let step = self.viewers.request(self.now, visit.session, gop);
        if step != Step::Repeat {
            self.popularity.count_play(self.now, gop);
        }
        if step != Step::Start {
            return None;
        }
        self.popularity.count_start(self.now, gop);
        // Sound and subtitles jump along with the picture, which would score one seek twice.
        (gop.rendition.kind == MediaKind::Video).then(|| {
            let start = self.choose_start(gop, Duration::ZERO);
            self.stats.count_start(&start);
            start
        })
    }

    fn choose_start(&self, gop: &Part, max_shift: Duration) -> Start {
        let rules = StartRules {
            max_shift: max_shift.min(self.settings.rules.max_shift),
            ..self.settings.rules
        };
        let held = |index| self.ledger.holds(gop.rendition.fingerprint(index));
        rules.choose(&gop.rendition, gop.index, held)
    }
}
