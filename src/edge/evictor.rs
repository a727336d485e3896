//! Gathers the worker's evictions, and has the edge carry them out together.

use std::{
    mem,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use super::{Sidecar, adapter::Eviction, stored_copy::Locator};
use crate::{
    client::{Command, Event},
    failure_log::FailureLog,
    model::Key,
};

/// Misses are passed while more than one in this many held objects waits to be evicted.
const MAX_BACKLOG_SHARE: usize = 20;
/// A backlog this short is gone in a moment, however small the cache is.
const HARMLESS_BACKLOG: usize = 64;

/// How many of the service's commands the worker has yet to carry out.
#[derive(Default)]
pub struct Backlog(AtomicUsize);

impl Backlog {
    pub fn add(&self, commands: usize) {
        self.0.fetch_add(commands, Relaxed);
    }

    pub fn remove(&self, commands: usize) {
        self.0.fetch_sub(commands, Relaxed);
    }

    /// The service counts an eviction's room as free at once, so a long backlog overfills the disk.
    pub fn is_too_long(&self, held_objects: usize) -> bool {
        self.0.load(Relaxed) > HARMLESS_BACKLOG.max(held_objects / MAX_BACKLOG_SHARE)
    }
}

/// An object whose eviction has been begun in [`Admissions`](super::admissions::Admissions).
pub struct Removal {
    pub key: Key,
    /// Where a copy is that the inventory may lack.
    pub locator: Option<Locator>,
    /// To acknowledge. If the edge fails, the service sends it again.
    pub command: Option<Command>,
}

pub struct Evictor {
    sidecar: Arc<Sidecar>,
    removals: Vec<Removal>,
    /// URLs that the edge is to pass once their copies are gone.
    forbidden: Vec<Locator>,
    failures: FailureLog,
}

impl Evictor {
    pub fn new(sidecar: Arc<Sidecar>) -> Self {
        Self {
            sidecar,
            removals: Vec::new(),
            forbidden: Vec::new(),
            failures: FailureLog::new("evict"),
        }
    }

    pub fn add(&mut self, removal: Removal) {
        self.removals.push(removal);
    }

    /// Evicts an object whatever the service thinks of it.
    pub fn discard(&mut self, key: Key, locator: Option<Locator>) {
        self.sidecar.admissions.lock().begin_eviction(&key);
        self.add(Removal {
            key,
            locator,
            command: None,
        });
    }

    pub fn forbid_storing(&mut self, locator: Locator) {
        self.forbidden.push(locator);
    }

    pub async fn flush(&mut self) {
        let removals = mem::take(&mut self.removals);
        if !removals.is_empty() {
            let failures = self.evict_at_edge(&removals).await;
            for (removal, failure) in removals.into_iter().zip(failures) {
                self.finish(removal, &failure.map_or(Ok(()), Err));
            }
        }
        for locator in mem::take(&mut self.forbidden) {
            let forbid = (self.sidecar).on_edge(move |edge| edge.forbid_storing(&locator.edge_key));
            self.failures.note(&forbid.await);
        }
    }

    /// Returns the failure of each removal, if it has one.
    async fn evict_at_edge(&self, removals: &[Removal]) -> Vec<Option<anyhow::Error>> {
        let (places, evictions): (Vec<usize>, Vec<Eviction>) = (removals.iter().enumerate())
            .flat_map(|(place, removal)| self.evictions_for(removal).map(move |one| (place, one)))
            .unzip();
        let outcomes = self.sidecar.on_edge(move |edge| Ok(edge.evict(&evictions)));
        let mut failures = Vec::from_iter(removals.iter().map(|_| None));
        match outcomes.await {
            Ok(outcomes) => {
                for (place, outcome) in places.into_iter().zip(outcomes) {
                    failures[place] = outcome.err().or(failures[place].take());
                }
            }
            Err(error) => failures.fill_with(|| Some(anyhow::anyhow!("{error:#}"))),
        }
        failures
    }

    /// One for each edge key under which the object may be stored.
    fn evictions_for(&self, removal: &Removal) -> impl Iterator<Item = Eviction> + use<> {
        let mut evictions: Vec<Eviction> = Vec::new();
        let mut add = |edge_key: &str, slot: Option<u128>| match evictions
            .iter_mut()
            .find(|one| one.edge_key == edge_key)
        {
            Some(known) => known.slots.extend(slot),
            None => evictions.push(Eviction {
                edge_key: edge_key.into(),
                slots: Vec::from_iter(slot),
            }),
        };
        let inventory = self.sidecar.inventory.lock();
        let copies = inventory.copies(&removal.key);
        for copy in copies {
            add(&copy.locator.edge_key, Some(copy.slot));
        }
        let is_unknown = copies.is_empty();
        drop(inventory);
        let guess = || {
            is_unknown
                .then(|| self.sidecar.guess_locator(&removal.key))
                .flatten()
        };
        if let Some(locator) = removal.locator.clone().or_else(guess) {
            add(&locator.edge_key, None);
        }
        evictions.into_iter()
    }

    fn finish(&mut self, Removal { key, command, .. }: Removal, result: &anyhow::Result<()>) {
        let sidecar = &self.sidecar;
        sidecar.metrics.evictions.count(result);
        self.failures.note(result);
        if result.is_ok() {
            let mut inventory = sidecar.inventory.lock();
            let expired = inventory.get(&key).filter(|before| before.is_expired);
            inventory.remove(&key);
            sidecar.reporter.note_change(&key, expired, None);
            // A late hit may have put the object back into the ledger since the command was issued.
            sidecar.reporter.note(Event::lost(key.clone(), 0));
            if let Some(command) = command {
                sidecar.reporter.note(Event::acknowledged(&command));
            }
        } else if command.is_none() {
            sidecar.reconcile_soon();
        }
        sidecar.admissions.lock().end_eviction(key);
    }
}
