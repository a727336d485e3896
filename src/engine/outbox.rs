//! Commands that the edge has not acknowledged.
//!
//! Sequences and generations are drawn from one count. So an edge can tell a stale eviction from
//! its number alone: a copy admitted since has a higher one.

use std::time::Duration;

use hashlink::LinkedHashMap;

use crate::model::{Bytes, Fingerprint, Map, Object, Time};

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

type Queue<T> = LinkedHashMap<u64, T, foldhash::fast::RandomState>;

#[derive(Debug)]
pub struct Outbox {
    next_number: u64,
    unsent: Queue<Command>,
    /// In the order of sending.
    sent: Queue<(Time, Command)>,
    /// An object has at most one command: a new one takes the place of the old.
    by_object: Map<Fingerprint, (u64, Action)>,
}

impl Outbox {
    pub fn new(first_number: u64) -> Self {
        Self {
            next_number: first_number,
            unsent: Queue::default(),
            sent: Queue::default(),
            by_object: Map::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.by_object.len()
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

    pub fn commands(&self) -> impl Iterator<Item = &Command> {
        let sent = self.sent.values().map(|(_, command)| command);
        sent.chain(self.unsent.values())
    }

    pub fn last_unsent(&self) -> Option<u64> {
        self.unsent.back().map(|(&sequence, _)| sequence)
    }

    pub fn is_evicting(&self, object: Fingerprint) -> bool {
        self.eviction_of(object).is_some()
    }

    /// The sequence of the order to remove an object.
    pub fn eviction_of(&self, object: Fingerprint) -> Option<u64> {
        let &(sequence, action) = self.by_object.get(&object)?;
        (action == Action::Evict).then_some(sequence)
    }

    pub fn clear(&mut self) {
        self.unsent.clear();
        self.sent.clear();
        self.by_object.clear();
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
        let object = command.object.fingerprint();
        if let Some((old, _)) = self
            .by_object
            .insert(object, (command.sequence, command.action))
        {
            self.take(old);
        }
        self.unsent.insert(command.sequence, command);
    }

    pub fn withdraw(&mut self, object: Fingerprint) {
        if let Some((sequence, _)) = self.by_object.remove(&object) {
            self.take(sequence);
        }
    }

    pub fn acknowledge(&mut self, sequence: u64) {
        if let Some(command) = self.take(sequence) {
            self.by_object.remove(&command.object.fingerprint());
        }
    }

    /// Hands out up to `most` of the waiting commands that `wanted` accepts, oldest first.
    pub fn send(&mut self, now: Time, most: usize, wanted: fn(Action) -> bool) -> Vec<Command> {
        let waiting = self
            .unsent
            .values()
            .filter(|command| wanted(command.action));
        let commands: Vec<Command> = waiting.take(most).cloned().collect();
        self.mark_sent(now, commands)
    }

    /// Hands out up to `most` of the evictions numbered from `first` on.
    pub fn send_evictions_from(&mut self, now: Time, most: usize, first: u64) -> Vec<Command> {
        let fresh = (first..self.next_number).filter_map(|number| self.unsent.get(&number));
        let evictions = fresh.filter(|command| command.action == Action::Evict);
        let commands: Vec<Command> = evictions.take(most).cloned().collect();
        self.mark_sent(now, commands)
    }

    /// Queues again what was sent at least `age` ago.
    pub fn resend(&mut self, now: Time, age: Duration) {
        while self
            .sent
            .front()
            .is_some_and(|(_, (at, _))| now.since(*at) >= age)
            && let Some((sequence, (_, command))) = self.sent.pop_front()
        {
            self.unsent.insert(sequence, command);
        }
    }

    fn mark_sent(&mut self, now: Time, commands: Vec<Command>) -> Vec<Command> {
        for sequence in commands.iter().map(|command| command.sequence) {
            if let Some(command) = self.unsent.remove(&sequence) {
                self.sent.insert(sequence, (now, command));
            }
        }
        commands
    }

    fn take(&mut self, sequence: u64) -> Option<Command> {
        let sent = self.sent.remove(&sequence).map(|(_, command)| command);
        sent.or_else(|| self.unsent.remove(&sequence))
    }
}
