//! An edge with a disk of 100-byte objects, which goes on serving when the server does not answer.

use std::{collections::BTreeMap, mem, time::Duration};

use cuepoint::{Batch, Client, Command, Error, Event, HeldObject, Key, Verdict};

#[derive(Default)]
pub struct ModelEdge {
    /// The generation of each object held.
    pub disk: BTreeMap<Key, u64>,
    pub misses: usize,
    pub answered_misses: usize,
    events: Vec<Event>,
    /// A batch that got no answer, and is sent again first.
    unanswered: Option<Batch>,
    /// That of the ledger with which it last reconciled.
    epoch: Option<u64>,
}

impl ModelEdge {
    pub async fn request(&mut self, client: &Client, key: Key) -> Result<(), Error> {
        if self.disk.contains_key(&key) {
            self.events.push(Event::hit(key, 100, ""));
        } else {
            let admission = client.admit(&key, "").await;
            self.misses += 1;
            self.answered_misses += usize::from(admission.error.is_none());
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
        while self.unanswered.is_some() || !self.events.is_empty() {
            let batch =
                (self.unanswered).get_or_insert_with(|| Batch::new(mem::take(&mut self.events)));
            let evictions = client.report(batch).await?;
            self.unanswered = None;
            self.evict(evictions);
        }
        Ok(())
    }

    /// Reconciles only if the ledger's epoch has changed, as an edge is told to.
    pub async fn follow_epoch(&mut self, client: &Client) -> Result<(), Error> {
        let epoch = client.epoch();
        if epoch != self.epoch {
            self.reconcile(client).await?;
            self.epoch = epoch;
        }
        Ok(())
    }

    /// Lets the service speak although the edge has nothing new to say.
    pub async fn idle(&mut self, client: &Client) -> Result<(), Error> {
        self.unanswered.get_or_insert_with(|| Batch::new([]));
        self.report(client).await?;
        self.follow_epoch(client).await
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
