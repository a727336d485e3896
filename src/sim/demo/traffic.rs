//! Plays the demo's viewers on a model edge, through the public client.

use std::{mem, time::Duration};

use tokio::time::MissedTickBehavior;

use super::titles::{Titles, Wish, gop_at, gops, position_of};
use crate::{
    Action, Batch, Client, Command, Event, Key, Seek, Verdict, sim::model_edge::ModelEdge,
};

const TIME_BETWEEN_VIEWERS: Duration = Duration::from_millis(4);

struct Site<'a> {
    client: &'a Client,
    edge: ModelEdge<Key>,
    events: Vec<Event>,
}

/// Runs until it fails or is dropped.
pub async fn run(client: &Client, titles: &Titles) -> anyhow::Result<()> {
    let mut site = Site {
        client,
        edge: ModelEdge::default(),
        events: Vec::new(),
    };
    // A data folder may remember an earlier run.
    site.obey(client.reconcile([]).await?);
    let mut commands = client.watch().await?;
    let mut random = fastrand::Rng::with_seed(2);
    let mut arrivals = tokio::time::interval(TIME_BETWEEN_VIEWERS);
    arrivals.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            commands = commands.next() => site.obey(commands?),
            _ = arrivals.tick() => {
                let session = format!("viewer-{}", random.u32(..));
                site.play(titles.wish(&mut random), &session).await;
            }
        }
        while !site.events.is_empty() {
            let batch = Batch::new(mem::take(&mut site.events));
            site.obey(client.report(&batch).await?);
        }
    }
}

impl Site<'_> {
    async fn play(&mut self, wish: Wish<'_>, session: &str) {
        let seek = Seek::new(&wish.video.id, position_of(wish.gops.start)).session(session);
        let start = self.client.serve(seek).await;
        for gop in &gops(wish.video)[gop_at(start.position)..wish.gops.end] {
            self.request(&gop.key, gop.size.bytes(), session).await;
        }
        self.events.push(Event::viewer_left(session));
    }

    async fn request(&mut self, key: &Key, size: u64, session: &str) {
        if self.edge.holds(key) {
            return self.events.push(Event::hit(key.clone(), size, session));
        }
        let admission = self.client.admit(key, session).await;
        self.obey(admission.evictions);
        if let Verdict::Store { generation } = admission.verdict {
            self.fill(key.clone(), generation, size);
        }
    }

    fn fill(&mut self, key: Key, generation: u64, size: u64) {
        let event = if self.edge.store(key.clone(), generation) {
            Event::filled(key, generation, size, Duration::ZERO)
        } else {
            Event::already_held(key, generation, size)
        };
        self.events.push(event);
    }

    fn obey(&mut self, commands: Vec<Command>) {
        for command in commands {
            match command.action {
                Action::Prefetch => {
                    self.fill(command.key.clone(), command.sequence, command.size_bytes)
                }
                Action::Evict => _ = self.edge.evict(&command.key, command.sequence),
                Action::Unknown => {}
            }
            self.events.push(Event::acknowledged(&command));
        }
    }
}
