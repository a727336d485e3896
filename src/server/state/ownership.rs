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
    /// While NATS is out of every replica's reach, nobody can end a session, and decisions go on.
    excused_for_micros: AtomicU64,
}

impl Fence {
    pub fn new(session: u64) -> Self {
        Self {
            session,
            began: Instant::now(),
            open_for_micros: AtomicU64::new(0),
            excused_for_micros: AtomicU64::new(0),
        }
    }

    pub fn is_open(&self) -> bool {
        self.is_within(&self.open_for_micros)
    }

    pub fn may_decide(&self) -> bool {
        self.is_open() || self.is_excused()
    }

    pub fn is_excused(&self) -> bool {
        self.is_within(&self.excused_for_micros)
    }

    pub fn open_until(&self, deadline: Instant) {
        self.set(&self.open_for_micros, deadline);
    }

    pub fn excuse_until(&self, deadline: Instant) {
        self.set(&self.excused_for_micros, deadline);
    }

    pub fn shut(&self) {
        self.open_until(self.began);
        self.excuse_until(self.began);
    }

    fn is_within(&self, micros: &AtomicU64) -> bool {
        self.began.elapsed().as_micros() < micros.load(Relaxed).into()
    }

    fn set(&self, micros: &AtomicU64, deadline: Instant) {
        micros.store(
            deadline.saturating_duration_since(self.began).as_micros() as u64,
            Relaxed,
        );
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
