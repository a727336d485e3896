//! An edge with a disk of 100-byte objects, which goes on serving when the server does not answer.

use std::{collections::BTreeMap, mem, time::Duration};

use cuepoint::{Batch, Client, Command, Error, Event, HeldObject, Key, Verdict};

#[derive(Default)]
pub struct ModelEdge {
    /// The generation of each object held.
    pub disk: BTreeMap<Key, u64>,
    events: Vec<Event>,
}

impl ModelEdge {
    pub async fn request(&mut self, client: &Client, key: Key) -> Result<(), Error> {
        if self.disk.contains_key(&key) {
            self.events.push(Event::hit(key, 100, ""));
        } else {
            let admission = client.admit(&key, "").await;
            self.evict(admission.evictions);
            let generation = match admission.verdict {
                Verdict::Store { generation, .. } => Some(generation),
                Verdict::Pass => None,
                _ => Some(0),
            };
            if let Some(generation) = generation {
                self.disk.insert(key.clone(), generation);
                self.events
                    .push(Event::filled(key, generation, 100, Duration::ZERO));
            }
        }
        self.report(client).await
    }

    pub async fn reconcile(&mut self, client: &Client) -> Result<(), Error> {
        let held = self
            .disk
            .iter()
            .map(|(key, &generation)| HeldObject::new(key.clone(), generation, 100));
        self.evict(client.reconcile(held.collect::<Vec<_>>()).await?);
        self.report(client).await
    }

    async fn report(&mut self, client: &Client) -> Result<(), Error> {
        while !self.events.is_empty() {
            let batch = Batch::new(mem::take(&mut self.events));
            self.evict(client.report(&batch).await?);
        }
        Ok(())
    }

    fn evict(&mut self, evictions: Vec<Command>) {
        for command in evictions {
            let outranks_copy = self
                .disk
                .get(&command.key)
                .is_some_and(|&held| command.outranks(held));
            if outranks_copy && self.disk.remove(&command.key) == Some(0) {
                self.events.push(Event::lost(command.key.clone(), 0));
            }
            self.events.push(Event::acknowledged(&command));
        }
    }
}
