//! Runs CPU-heavy work on a thread of low priority.

use std::{panic, thread};

/// Work on fewer rows than this is over within a few milliseconds.
const MANY_ROWS: usize = 20_000;

#[derive(Clone, Copy)]
pub enum Priority {
    /// About a tenth of a busy core, so that callers who wait behind the work are not starved. It
    /// can keep its core from a request until its time slice ends.
    Low,
    /// Never delays a request, but hardly runs on a machine with no idle time.
    Idle,
}

/// Runs `work` at a low priority, and waits for it. It must take no lock that requests need. A
/// thread cannot raise its priority again, so a new thread is used.
pub fn run<T: Send>(priority: Priority, rows: usize, work: impl FnOnce() -> T + Send) -> T {
    if rows < MANY_ROWS {
        return work();
    }
    let lowly = || {
        lower_to(priority);
        work()
    };
    let result = thread::scope(|scope| scope.spawn(lowly).join());
    result.unwrap_or_else(|cause| panic::resume_unwind(cause))
}

#[cfg(target_os = "linux")]
fn lower_to(priority: Priority) {
    use thread_priority::{
        NormalThreadSchedulePolicy::{Batch, Idle},
        ThreadPriority, ThreadSchedulePolicy, set_thread_priority_and_policy, thread_native_id,
    };

    let (policy, level) = match priority {
        // From 0 to 99, where 25 is a niceness of 9.
        Priority::Low => (
            Batch,
            25.try_into()
                .map_or(ThreadPriority::Min, ThreadPriority::Crossplatform),
        ),
        Priority::Idle => (Idle, ThreadPriority::Min),
    };
    let policy = ThreadSchedulePolicy::Normal(policy);
    if let Err(error) = set_thread_priority_and_policy(thread_native_id(), level, policy) {
        tracing::debug!(%error, "cannot lower a thread's priority");
    }
}

#[cfg(not(target_os = "linux"))]
fn lower_to(_: Priority) {}

#[cfg(test)]
#[cfg(target_os = "linux")]
mod tests {
    use super::*;

    /// The calling thread's niceness and scheduling policy.
    fn scheduling() -> [i32; 2] {
        let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
        let fields: Vec<_> = stat.rsplit_once(") ").unwrap().1.split(' ').collect();
        [16, 38].map(|field| fields[field].parse().unwrap())
    }

    #[test]
    fn only_long_work_gives_way_and_the_caller_stays_as_it_was() {
        let before = scheduling();
        assert_eq!(
            run(Priority::Low, MANY_ROWS, scheduling),
            [before[0].max(9), 3]
        );
        assert_eq!(run(Priority::Idle, MANY_ROWS, scheduling)[1], 5);
        assert_eq!(
            [run(Priority::Idle, 1, scheduling), scheduling()],
            [before; 2]
        );
    }
}
