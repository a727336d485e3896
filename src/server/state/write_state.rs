//! What the server keeps track of in order to write to its store. `writer` has the operations.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    engine::Overrides,
    model::Map,
    store::{Record, Store},
};

#[derive(Default)]
pub struct Writer {
    /// `None` with no data folder.
    pub store: Option<Store>,
    pub is_closed: bool,
    /// At least as high as every epoch so far, and every sequence number that a deleted cache used.
    pub last_epoch: u64,
    /// The caches of the config file.
    pub configured: BTreeMap<String, Overrides>,
    /// Records that could not be written at start-up. They are written before any later ones.
    pub overdue: Vec<Record>,
    /// The revision of each cache that the store has.
    pub saved_revisions: Map<Arc<str>, u64>,
    pub measured_videos: BTreeSet<Arc<str>>,
}

#[derive(Debug, Clone, Copy)]
pub struct StoreHealth {
    pub writes: u64,
    pub failed_writes: u64,
    pub last_write_failed: bool,
    /// When all caches were last saved, or the server started.
    pub checkpointed_at: Instant,
    pub checkpoint_duration: Duration,
}

impl StoreHealth {
    pub fn new() -> Self {
        Self {
            writes: 0,
            failed_writes: 0,
            last_write_failed: false,
            checkpointed_at: Instant::now(),
            checkpoint_duration: Duration::ZERO,
        }
    }

    pub fn note_write(&mut self, failure: Option<&anyhow::Error>) {
        self.writes += 1;
        self.failed_writes += u64::from(failure.is_some());
        match (
            failure,
            std::mem::replace(&mut self.last_write_failed, failure.is_some()),
        ) {
            (Some(error), false) => {
                tracing::error!(
                    error = format!("{error:#}"),
                    "cannot write to the store; decisions go on"
                )
            }
            (None, true) => tracing::info!("the store takes writes again"),
            _ => {}
        }
    }
}
