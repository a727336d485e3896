//! This replica's copy of the caches' settings, and how far it has read the store.

use std::{collections::BTreeMap, time::Instant};

use crate::{
    engine::Overrides,
    model::Map,
    store::{
        Kind, Record,
        nats::{Cursor, Filed, TOMBSTONE_AGE},
    },
};

/// All caches of the deployment, wherever they are.
#[derive(Default)]
pub struct Directory {
    pub caches: BTreeMap<String, Listing>,
    pub configured: BTreeMap<String, Overrides>,
    pub cursor: Cursor,
    /// How often the store has been read from its beginning again.
    pub readings: u64,
    pub followed_at: Option<Instant>,
    /// The last write of each record, which is what a store that has lost it is repaired from.
    versions: Map<(Kind, String), Version>,
}

struct Version {
    /// See [`Filed::first_written`].
    first_written: u64,
    is_deletion: bool,
}

#[derive(Clone)]
pub struct Listing {
    pub overrides: Overrides,
    pub incarnation: u64,
}

impl Directory {
    pub fn note_applied(&mut self, cursor: Cursor, filed: Filed) {
        let version = Version {
            first_written: filed.first_written,
            is_deletion: filed.record.value.is_none(),
        };
        self.versions
            .insert((filed.record.kind(), filed.record.name), version);
        self.cursor = cursor;
    }

    pub fn read_afresh(&mut self) {
        (self.cursor, self.readings) = (Cursor::default(), self.readings + 1);
    }

    /// Each record's name, and when it was first written.
    pub fn versions_of(&self, kind: Kind) -> Vec<(String, u64)> {
        let of_kind = self.versions.iter().filter(|((it, _), _)| *it == kind);
        of_kind
            .map(|((_, name), version)| (name.clone(), version.first_written))
            .collect()
    }

    /// Forgets the deletions that the store no longer marks either.
    pub fn forget_old_deletions(&mut self) {
        let newest = self
            .versions
            .values()
            .map(|it| it.first_written)
            .max()
            .unwrap_or(0);
        let cutoff = newest.saturating_sub(TOMBSTONE_AGE.as_micros() as u64);
        self.versions
            .retain(|_, it| !it.is_deletion || it.first_written >= cutoff);
    }

    /// The name by which a cache is placed on a replica. Caches of one group share memory, so they
    /// go by the group's name.
    pub fn unit<'a>(&'a self, cache: &'a str) -> &'a str {
        let listing = self.caches.get(cache);
        listing
            .and_then(|listing| listing.overrides.group.as_deref())
            .unwrap_or(cache)
    }

    /// The record that stores a cache's settings. An existing cache keeps its incarnation.
    pub fn file(&self, name: &str, overrides: &Overrides) -> Filed {
        let known = self.caches.get(name).map(|listing| listing.incarnation);
        Filed::new(
            Record::settings(Kind::Cache, name, overrides),
            known.unwrap_or_else(|| fastrand::u64(1..)),
        )
    }
}
