//! Keeps a Watch open, and hands its commands to the worker.

use std::{convert::Infallible, sync::atomic::Ordering::Relaxed, time::Duration};

use super::{Sidecar, worker::Task};
use crate::{backoff::Backoff, client::Error, failure_log::FailureLog};

pub async fn run(sidecar: &Sidecar) -> Infallible {
    let mut failures = FailureLog::new("get commands from the service");
    let mut backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(1));
    loop {
        let follow = async {
            let mut commands = sidecar.client.watch().await?;
            failures.note(&Ok(()));
            backoff.reset();
            sidecar.is_connected.store(true, Relaxed);
            loop {
                let commands = Task::Commands(commands.next().await?);
                _ = sidecar.tasks.send(commands).await;
            }
        };
        let Err::<Infallible, Error>(error) = follow.await;
        sidecar.is_connected.store(false, Relaxed);
        failures.note::<()>(&Err(error.into()));
        backoff.pause().await;
    }
}
