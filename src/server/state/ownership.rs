//! A replica's right to decide for a cache.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Instant,
};

/// Open for as long as no other replica can have ended this session. It closes by the clock alone,
/// so a process that was paused finds it closed without any message.
pub struct Fence {
    pub session: u64,
    began: Instant,
    open_for_micros: AtomicU64,
}

impl Fence {
    pub fn new(session: u64) -> Self {
        Self {
            session,
            began: Instant::now(),
            open_for_micros: AtomicU64::new(0),
        }
    }

    pub fn is_open(&self) -> bool {
        self.began.elapsed().as_micros() < self.open_for_micros.load(Relaxed).into()
    }

    pub fn open_until(&self, deadline: Instant) {
        let open_for = deadline.saturating_duration_since(self.began);
        self.open_for_micros
            .store(open_for.as_micros() as u64, Relaxed);
    }

    pub fn shut(&self) {
        self.open_for_micros.store(0, Relaxed);
    }
}

/// This replica's right to decide for a cache, from its claim until its handover or loss.
pub struct Ownership {
    pub term: u64,
    pub fence: Arc<Fence>,
    pub incarnation: u64,
    /// The revision of the cache that the store has. Locked while a checkpoint is written.
    pub saved_revision: tokio::sync::Mutex<Option<u64>>,
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn fence_is_open_only_until_its_deadline() {
        let fence = Fence::new(1);
        assert!(!fence.is_open());
        fence.open_until(Instant::now() + Duration::from_hours(1));
        assert!(fence.is_open());
        fence.open_until(Instant::now());
        assert!(!fence.is_open());
    }
}
