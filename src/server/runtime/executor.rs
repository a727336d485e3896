//! Long work, done one piece at a time on a thread that serves no requests.

use std::sync::Arc;

use tokio::sync::{Mutex, Semaphore, SemaphorePermit};
use tonic::Status;

use crate::server::{limits, status::overloaded};

pub struct SerialExecutor<T> {
    state: Arc<Mutex<T>>,
    queue: Semaphore,
}

impl<T: Send + 'static> SerialExecutor<T> {
    pub fn new(state: T) -> Self {
        Self {
            state: Arc::new(Mutex::new(state)),
            queue: Semaphore::new(limits::QUEUED_CALLS),
        }
    }

    /// Runs a caller's work, unless too many callers wait already.
    pub async fn run<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Result<R, Status> {
        let _place = self.place()?;
        self.run_own(work).await
    }

    /// Takes a place in the queue, for a call that runs several pieces of work.
    pub fn place(&self) -> Result<SemaphorePermit<'_>, Status> {
        let busy = |_| overloaded(format!("{} such calls wait already", limits::QUEUED_CALLS));
        self.queue.try_acquire().map_err(busy)
    }

    /// Runs the server's own work, which callers cannot crowd out.
    pub async fn run_own<R: Send + 'static>(
        &self,
        work: impl FnOnce(&mut T) -> R + Send + 'static,
    ) -> Result<R, Status> {
        let mut state = Arc::clone(&self.state).lock_owned().await;
        let result = tokio::task::spawn_blocking(move || work(&mut state)).await;
        result.map_err(|error| Status::internal(error.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::{FutureExt, future::join_all};

    use super::*;

    #[tokio::test]
    async fn caller_past_the_limit_is_refused_at_once() {
        let executor = SerialExecutor::new(0);
        let held = executor.state.lock().await;
        let mut waiting: Vec<_> = (0..limits::QUEUED_CALLS)
            .map(|_| Box::pin(executor.run(|n| *n += 1)))
            .collect();
        assert!(waiting.iter_mut().all(|call| call.now_or_never().is_none()));
        let refusal = executor.run(|_| ()).now_or_never().unwrap().unwrap_err();
        assert_eq!(refusal.code(), tonic::Code::ResourceExhausted);
        assert!(crate::Error::from(refusal).is_transient());

        drop(held);
        join_all(waiting).await;
        assert_eq!(executor.run(|n| *n).await.unwrap(), limits::QUEUED_CALLS);
    }
}
