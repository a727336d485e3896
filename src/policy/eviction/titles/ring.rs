//! Finding the least valued title without looking at them all.
//!
//! Values change with time, so titles cannot be kept in order. They stand in a ring instead, and
//! each search looks at the next few. The least of those stay in front, and the rest go round.

use crate::collections::{Queue, Slot, grown_to};

pub type TitleId = Slot;

#[derive(Debug, Default)]
pub struct Ring {
    queue: Queue,
    is_member: Vec<bool>,
}

impl Ring {
    pub fn position(&self, title: TitleId) -> Option<u64> {
        let is_member = self.is_member.get(title as usize) == Some(&true);
        is_member.then(|| self.queue.position(title))
    }

    pub fn join(&mut self, title: TitleId) {
        if !std::mem::replace(grown_to(&mut self.is_member, title), true) {
            self.queue.push_back(title);
        }
    }

    pub fn leave(&mut self, title: TitleId) {
        if std::mem::take(grown_to(&mut self.is_member, title)) {
            self.queue.remove(title);
        }
    }

    /// The lowest-ranked of the next `sample` titles. A title with no rank is removed from the
    /// ring.
    pub fn least<R: Ord>(
        &mut self,
        sample: usize,
        mut rank: impl FnMut(TitleId) -> Option<R>,
    ) -> Option<(R, TitleId)> {
        let mut seen = Vec::new();
        while seen.len() < sample
            && let Some(title) = self.queue.pop_front()
        {
            match rank(title) {
                Some(rank) => seen.push((rank, title)),
                None => self.is_member[title as usize] = false,
            }
        }
        // Ties are not broken by id, since ids change at a restart.
        seen.sort_by(|a, b| a.0.cmp(&b.0));
        let (staying, going) = seen.split_at(seen.len().min(sample.div_ceil(4)));
        staying
            .iter()
            .rev()
            .for_each(|&(_, title)| self.queue.push_front(title));
        going
            .iter()
            .for_each(|&(_, title)| self.queue.push_back(title));
        seen.into_iter().next()
    }
}
