//! Where viewers usually begin, and in which rendition: for one title, and for all titles with the
//! same kinds of rendition in the same order.

use std::sync::Arc;

use hashlink::LruCache;

use crate::model::{Fingerprint, MediaKind, Part, Rendition};

const REMEMBERED: usize = 10_000;
/// A favourite is replaced after at most this many viewers have chosen otherwise.
const LARGEST_LEAD: u8 = 8;
/// A title's own viewers overrule those of like titles once they agree by this many.
const OWN_LEAD: u8 = 2;

/// What like titles have in common.
#[derive(Debug, Clone, Copy)]
pub struct Ladder(Fingerprint);

impl Ladder {
    pub fn of(renditions: &[Arc<Rendition>]) -> Self {
        let kinds: Vec<u8> = renditions.iter().map(|one| one.kind as u8).collect();
        Self(Fingerprint::of(&[&kinds]))
    }

    fn track(self, kind: MediaKind) -> Fingerprint {
        self.0.then(&[kind as u64])
    }
}

/// The majority vote of Boyer and Moore. Only a choice that most viewers make is worth a guess, so
/// no other needs to be counted.
#[derive(Debug, Clone, Copy, Default)]
struct Vote {
    favourite: u32,
    lead: u8,
}

impl Vote {
    fn cast(&mut self, choice: u32) {
        if self.lead == 0 {
            self.favourite = choice;
        }
        self.lead = if choice == self.favourite {
            LARGEST_LEAD.min(self.lead + 1)
        } else {
            self.lead - 1
        };
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Habit {
    gop: Vote,
    ordinal: Vote,
}

/// Keyed by a title's track, or by that track of a [`Ladder`].
#[derive(Debug)]
pub struct Habits(LruCache<Fingerprint, Habit>);

impl Default for Habits {
    fn default() -> Self {
        Self(LruCache::new(REMEMBERED))
    }
}

impl Habits {
    /// Notes the first GOP that a viewer asked for in a track, after it had opened the video.
    pub fn observe(&mut self, ladder: Ladder, first: &Part) {
        let rendition = &first.rendition;
        for key in [rendition.track, ladder.track(rendition.kind)] {
            let mut habit = self.0.remove(&key).unwrap_or_default();
            habit.gop.cast(first.index);
            habit.ordinal.cast(rendition.ordinal.into());
            self.0.insert(key, habit);
        }
    }

    /// Until viewers show otherwise, it is the first of its kind.
    pub fn usual_rendition<'a>(
        &self,
        renditions: &'a [Arc<Rendition>],
        kind: MediaKind,
    ) -> Option<&'a Arc<Rendition>> {
        let mut of_kind = renditions.iter().filter(|one| one.kind == kind);
        let first = of_kind.next()?;
        let ordinal = self.favourite(Ladder::of(renditions), first, |habit| habit.ordinal);
        Some((of_kind.find(|one| u32::from(one.ordinal) == ordinal)).unwrap_or(first))
    }

    /// Until viewers show otherwise, it is the beginning.
    pub fn usual_gop(&self, ladder: Ladder, rendition: &Rendition) -> u32 {
        let gop = self.favourite(ladder, rendition, |habit| habit.gop);
        if gop < rendition.gop_count() { gop } else { 0 }
    }

    fn favourite(&self, ladder: Ladder, rendition: &Rendition, topic: fn(&Habit) -> Vote) -> u32 {
        let vote = |key| self.0.peek(&key).map(topic);
        let own = vote(rendition.track).filter(|own| own.lead >= OWN_LEAD);
        let vote = own.or_else(|| vote(ladder.track(rendition.kind)));
        vote.unwrap_or_default().favourite
    }
}
