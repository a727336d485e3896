//! The demo's edge. It stores no bytes, and is otherwise what a real one would be.

use std::{collections::HashMap, mem, time::Duration};

use tokio::time::MissedTickBehavior;

use super::titles::{Titles, Wish, gop_at, gops, position_of};
use crate::{Action, Batch, Client, Command, Event, Key, Seek, Verdict};

const TIME_BETWEEN_VIEWERS: Duration = Duration::from_millis(4);

struct Edge<'a> {
    client: &'a Client,
    /// The generation of each object held.
    disk: HashMap<Key, u64>,
    events: Vec<Event>,
}

/// Runs until it fails or is dropped.
pub async fn run(client: &Client, titles: &Titles) -> anyhow::Result<()> {
    let mut edge = Edge {
        client,
        disk: HashMap::new(),
        events: Vec::new(),
    };
    // A data folder may remember an earlier run.
    edge.obey(client.reconcile([]).await?);
    let mut commands = client.watch().await?;
    let mut random = fastrand::Rng::with_seed(2);
    let mut arrivals = tokio::time::interval(TIME_BETWEEN_VIEWERS);
    arrivals.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            commands = commands.next() => edge.obey(commands?),
            _ = arrivals.tick() => {
                let session = format!("viewer-{}", random.u32(..));
                edge.play(titles.wish(&mut random), &session).await;
            }
        }
        while !edge.events.is_empty() {
            let batch = Batch::new(mem::take(&mut edge.events));
            edge.obey(client.report(&batch).await?);
        }
    }
}

impl Edge<'_> {
    async fn play(&mut self, wish: Wish<'_>, session: &str) {
        let seek = Seek::new(&wish.video.id, position_of(wish.gops.start)).session(session);
        let start = self.client.serve(seek).await;
        for gop in &gops(wish.video)[gop_at(start.position)..wish.gops.end] {
            self.request(&gop.key, gop.size.bytes(), session).await;
        }
        self.events.push(Event::viewer_left(session));
    }

    async fn request(&mut self, key: &Key, size: u64, session: &str) {
        if self.disk.contains_key(key) {
            return self.events.push(Event::hit(key.clone(), size, session));
        }
        let admission = self.client.admit(key, session).await;
        self.obey(admission.evictions);
        if let Verdict::Store { generation } = admission.verdict {
            self.fill(key.clone(), generation, size);
        }
    }

    fn fill(&mut self, key: Key, generation: u64, size: u64) {
        self.events
            .push(match self.disk.insert(key.clone(), generation) {
                None => Event::filled(key, generation, size, Duration::ZERO),
                Some(_) => Event::already_held(key, generation, size),
            });
    }

    fn obey(&mut self, commands: Vec<Command>) {
        for command in commands {
            let outranks_copy = self
                .disk
                .get(&command.key)
                .is_some_and(|&held| command.outranks(held));
            match command.action {
                Action::Prefetch => {
                    self.fill(command.key.clone(), command.sequence, command.size_bytes)
                }
                Action::Evict if outranks_copy => _ = self.disk.remove(&command.key),
                Action::Evict | Action::Unknown => {}
            }
            self.events.push(Event::acknowledged(&command));
        }
    }
}
