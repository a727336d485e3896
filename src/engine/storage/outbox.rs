//! Commands that the edge has not acknowledged.
//!
//! Commands' sequence numbers and copies' generations come from one counter. An edge can therefore
//! recognise an outdated eviction: a copy that was admitted after it has a higher number.

use std::time::Duration;

use crate::{
    collections::{Index, Keyed, Queue, Slot, Table},
    model::{Bytes, Fingerprint, Object, Time},
};

/// How long a command may go unacknowledged before it is sent again.
pub const RESEND_AFTER: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Evict,
    Prefetch,
}

#[derive(Debug, Clone)]
pub struct Command {
    pub sequence: u64,
    pub action: Action,
    pub object: Object,
    pub size: Bytes,
}

/// Most replies have a few commands at most.
type Slots = smallvec::SmallVec<[Slot; 8]>;

#[derive(Debug)]
struct Entry {
    command: Command,
    sent_at: Option<Time>,
}

/// An object has at most one command: a new one takes the place of the old.
impl Keyed for Entry {
    fn key(&self) -> u64 {
        self.command.object.fingerprint().0
    }
}

#[derive(Debug, Default)]
pub struct Outbox {
    next_number: u64,
    entries: Table<Entry>,
    by_sequence: Index<Slot>,
    unsent: Queue,
    /// In the order of sending.
    sent: Queue,
}

impl Outbox {
    pub fn new(first_number: u64) -> Self {
        Self {
            next_number: first_number,
            ..Self::default()
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn next_number(&self) -> u64 {
        self.next_number
    }

    pub fn draw_number(&mut self) -> u64 {
        self.next_number += 1;
        self.next_number - 1
    }

    /// Makes sure that later commands outrank a generation found on the edge.
    pub fn outrank(&mut self, generation: u64) {
        self.next_number = self.next_number.max(generation + 1);
    }

    /// See [`Table::page`]. Each command comes with its order: those sent, then those waiting.
    pub fn page(&self, number: usize) -> Option<Vec<(u64, Command)>> {
        let in_order = |(slot, entry): (Slot, &Entry)| {
            let order = match entry.sent_at {
                Some(_) => self.sent.position(slot),
                None => self.unsent.position(slot) | 1 << 63,
            };
            (order, entry.command.clone())
        };
        Some(self.entries.page(number)?.map(in_order).collect())
    }

    pub fn last_unsent(&self) -> Option<u64> {
        Some(self.command(self.unsent.iter().next_back()?).sequence)
    }

    pub fn is_evicting(&self, object: Fingerprint) -> bool {
        self.eviction_of(object).is_some()
    }

    pub fn is_unsent(&self, object: Fingerprint) -> bool {
        self.entries
            .get(object.0)
            .is_some_and(|entry| entry.sent_at.is_none())
    }

    /// The sequence of the order to remove an object.
    pub fn eviction_of(&self, object: Fingerprint) -> Option<u64> {
        let command = &self.entries.get(object.0)?.command;
        (command.action == Action::Evict).then_some(command.sequence)
    }

    pub fn clear(&mut self) {
        while let Some(slot) = self.sent.front().or(self.unsent.front()) {
            self.remove(slot);
        }
    }

    pub fn issue(&mut self, action: Action, object: Object, size: Bytes) -> u64 {
        let sequence = self.draw_number();
        self.queue(Command {
            sequence,
            action,
            object,
            size,
        });
        sequence
    }

    pub fn queue(&mut self, command: Command) {
        self.withdraw(command.object.fingerprint());
        let sequence = command.sequence;
        let slot = self.entries.insert(Entry {
            command,
            sent_at: None,
        });
        self.by_sequence
            .insert(sequence, slot, |slot| self.entries[slot].command.sequence);
        self.unsent.push_back(slot);
    }

    pub fn withdraw(&mut self, object: Fingerprint) {
        if let Some(slot) = self.entries.slot(object.0) {
            self.remove(slot);
        }
    }

    pub fn acknowledge(&mut self, sequence: u64) {
        if let Some(slot) = self
            .by_sequence
            .get(sequence, |slot| self.command(slot).sequence)
        {
            self.remove(slot);
        }
    }

    /// Hands out up to `most` of the waiting commands that `wanted` accepts, oldest first.
    pub fn send(&mut self, now: Time, most: usize, wanted: fn(Action) -> bool) -> Vec<Command> {
        let waiting = self
            .unsent
            .iter()
            .filter(|&slot| wanted(self.command(slot).action));
        self.mark_sent(now, waiting.take(most).collect())
    }

    /// Hands out up to `most` of the newest evictions, which are numbered from `first` on.
    pub fn send_evictions_from(&mut self, now: Time, most: usize, first: u64) -> Vec<Command> {
        if first == self.next_number {
            return Vec::new();
        }
        let newest_first = self.unsent.iter().rev();
        let mut fresh: Slots = newest_first
            .take_while(|&slot| self.command(slot).sequence >= first)
            .filter(|&slot| self.command(slot).action == Action::Evict)
            .collect();
        fresh.reverse();
        fresh.truncate(most);
        self.mark_sent(now, fresh)
    }

    /// Queues again what was sent at least `age` ago.
    pub fn resend(&mut self, now: Time, age: Duration) {
        while let Some(slot) = self.sent.front()
            && self.entries[slot]
                .sent_at
                .take_if(|at| now.since(*at) >= age)
                .is_some()
        {
            self.sent.remove(slot);
            self.unsent.push_back(slot);
        }
    }

    fn command(&self, slot: Slot) -> &Command {
        &self.entries[slot].command
    }

    fn mark_sent(&mut self, now: Time, slots: Slots) -> Vec<Command> {
        let send = |&slot: &Slot| {
            self.unsent.remove(slot);
            self.sent.push_back(slot);
            self.entries[slot].sent_at = Some(now);
            self.command(slot).clone()
        };
        slots.iter().map(send).collect()
    }

    fn remove(&mut self, slot: Slot) {
        let Entry { command, sent_at } = self.entries.remove(slot);
        self.by_sequence
            .remove(command.sequence, |other| other == slot);
        match sent_at {
            Some(_) => self.sent.remove(slot),
            None => self.unsent.remove(slot),
        }
    }
}
