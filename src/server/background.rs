//! Long computing, on processor time that no request wants.

use std::{panic, thread};

/// Work on fewer rows than this is over within a few milliseconds.
const MANY_ROWS: usize = 20_000;

/// Runs `work`, and waits for it. It must take no lock that requests need, since on a busy machine
/// it can be kept waiting for long. A thread cannot get its priority back, so this takes a new one.
pub fn run<T: Send>(rows: usize, work: impl FnOnce() -> T + Send) -> T {
    if rows < MANY_ROWS {
        return work();
    }
    let lowly = || {
        give_way();
        work()
    };
    let result = thread::scope(|scope| scope.spawn(lowly).join());
    result.unwrap_or_else(|cause| panic::resume_unwind(cause))
}

/// A merely nice thread would keep its core from a request until its time slice ended.
#[cfg(target_os = "linux")]
fn give_way() {
    use thread_priority::{NormalThreadSchedulePolicy::Idle, ThreadPriority, ThreadSchedulePolicy};

    let (thread, policy) = (
        thread_priority::thread_native_id(),
        ThreadSchedulePolicy::Normal(Idle),
    );
    if let Err(error) =
        thread_priority::set_thread_priority_and_policy(thread, ThreadPriority::Min, policy)
    {
        tracing::debug!(%error, "cannot lower a thread's priority");
    }
}

#[cfg(not(target_os = "linux"))]
fn give_way() {}
