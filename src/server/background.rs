//! Computing that gives way to requests.

use std::{panic, thread};

/// Runs `work` on a thread of low priority, and waits for it. The work must take no lock that
/// requests need, since it can be kept waiting for long. A thread cannot get its priority back, so
/// this one is new.
pub fn run<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    let lowly = || {
        // Elsewhere this call would apply to the whole process.
        #[cfg(target_os = "linux")]
        let _ = rustix::process::nice(10);
        work()
    };
    let result = thread::scope(|scope| scope.spawn(lowly).join());
    result.unwrap_or_else(|cause| panic::resume_unwind(cause))
}
