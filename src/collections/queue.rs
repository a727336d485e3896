//! A queue of slots, with constant-time removal from any position.
//!
//! It is an array in which a slot that leaves becomes a gap. A linked list would have no gaps, but
//! its next few slots could only be read one after the other.

use std::{collections::VecDeque, ops::Range};

use super::{Slot, grown_to, preload};

const GAP: Slot = Slot::MAX;
/// Removing a slot leaves a gap. For each new gap the sweep advances this many cells, which bounds
/// the number of gaps.
const SWEEP_STEPS: usize = 4;
const TOLERATED_GAPS: usize = 32;

#[derive(Debug)]
pub struct Queue {
    /// The queue, with gaps where slots were removed. Neither end is a gap.
    cells: VecDeque<Slot>,
    /// The position of the first cell.
    head: u64,
    /// For each slot, the low 32 bits of its position.
    positions: Vec<u32>,
    len: usize,
    /// The gaps that a sweep has gathered on its way from the back to the front.
    sweep: Option<Range<u64>>,
}

impl Default for Queue {
    fn default() -> Self {
        Self {
            cells: VecDeque::new(),
            head: 1 << 62,
            positions: Vec::new(),
            len: 0,
            sweep: None,
        }
    }
}

impl Queue {
    pub fn front(&self) -> Option<Slot> {
        self.cells.front().copied()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Slot> {
        self.cells.iter().copied().filter(|&slot| slot != GAP)
    }

    /// The first `count` slots, or fewer if they lie far apart.
    pub fn near_front(&self, count: usize) -> impl Iterator<Item = Slot> {
        let cells = self.cells.iter().copied().take(count * 8);
        cells.filter(|&slot| slot != GAP).take(count)
    }

    /// Rises from the front to the back, and is between 0 and 2^63.
    pub fn position(&self, slot: Slot) -> u64 {
        self.head + self.cell_of(slot) as u64
    }

    #[inline]
    pub fn push_back(&mut self, slot: Slot) {
        *grown_to(&mut self.positions, slot) = self.end() as u32;
        self.cells.push_back(slot);
        self.len += 1;
    }

    pub fn push_front(&mut self, slot: Slot) {
        self.head -= 1;
        *grown_to(&mut self.positions, slot) = self.head as u32;
        self.cells.push_front(slot);
        self.len += 1;
    }

    #[inline]
    pub fn pop_front(&mut self) -> Option<Slot> {
        let slot = self.cells.pop_front()?;
        (self.head, self.len) = (self.head + 1, self.len - 1);
        while self.cells.front() == Some(&GAP) {
            self.cells.pop_front();
            self.head += 1;
        }
        self.sweep.take_if(|gaps| gaps.start <= self.head);
        Some(slot)
    }

    #[inline]
    pub fn move_to_back(&mut self, slot: Slot) {
        self.remove(slot);
        self.push_back(slot);
    }

    /// Moves the first `count` slots to the back, in their order.
    pub fn rotate(&mut self, count: usize) {
        for _ in 0..count.min(self.len) {
            if let Some(slot) = self.pop_front() {
                self.push_back(slot);
            }
        }
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) {
        if self.front() == Some(slot) {
            self.pop_front();
            return;
        }
        let cell = self.cell_of(slot);
        self.cells[cell] = GAP;
        self.len -= 1;
        if cell + 1 == self.cells.len() {
            self.trim_back();
        }
        if self.sweep.is_some() || self.cells.len() > 2 * self.len + TOLERATED_GAPS {
            self.sweep_on();
        }
    }

    pub fn preload(&self, slots: &[Slot]) {
        preload(
            slots
                .iter()
                .map(|&slot| self.positions.get(slot as usize).copied()),
        );
    }

    fn end(&self) -> u64 {
        self.head + self.cells.len() as u64
    }

    fn cell_of(&self, slot: Slot) -> usize {
        self.positions[slot as usize].wrapping_sub(self.head as u32) as usize
    }

    fn trim_back(&mut self) {
        while self.cells.back() == Some(&GAP) {
            self.cells.pop_back();
        }
        let end = self.end();
        if let Some(gaps) = &mut self.sweep {
            *gaps = gaps.start.min(end)..gaps.end.min(end);
        }
    }

    /// Closes gaps a few at a time, since closing all at once would stall a request.
    fn sweep_on(&mut self) {
        let mut gaps = self.sweep.take().unwrap_or(self.end()..self.end());
        for _ in 0..SWEEP_STEPS {
            gaps.start -= 1;
            let slot = std::mem::replace(&mut self.cells[(gaps.start - self.head) as usize], GAP);
            if slot != GAP {
                gaps.end -= 1;
                self.cells[(gaps.end - self.head) as usize] = slot;
                self.positions[slot as usize] = gaps.end as u32;
            }
            if gaps.start == self.head {
                self.cells.drain(..(gaps.end - self.head) as usize);
                self.head = gaps.end;
                return;
            }
        }
        self.sweep = Some(gaps);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queue_does_as_a_plain_list_and_its_gaps_stay_few() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut queue, mut list) = (Queue::default(), VecDeque::new());
            // The low halves of positions wrap at this head. A front that seldom moves needs sweeps.
            let (slots, calm) = (random.u32(1..60), random.u32(1..400));
            for _ in 0..5000 {
                let slot = random.u32(..slots);
                let place = list.iter().position(|&other| other == slot);
                match (random.u32(..calm), place) {
                    (0, None) => (queue.push_front(slot), list.push_front(slot)).0,
                    (_, None) => (queue.push_back(slot), list.push_back(slot)).0,
                    (0, _) => assert_eq!(queue.pop_front(), list.pop_front()),
                    (1, _) => (queue.rotate(3), list.rotate_left(list.len().min(3))).0,
                    (_, Some(0)) => {}
                    (_, Some(place)) => (queue.remove(slot), list.remove(place)).0,
                }
                assert!(queue.iter().eq(list.iter().copied()), "seed {seed}");
                assert_eq!(queue.front(), list.front().copied());
                assert!(queue.iter().map(|slot| queue.position(slot)).is_sorted());
                assert!(queue.cells.len() <= 4 * slots as usize + 2 * TOLERATED_GAPS);
            }
        }
    }
}
