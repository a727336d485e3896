//! Keeps a Watch open, and hands its commands to the worker.

use std::{convert::Infallible, sync::atomic::Ordering::Relaxed, time::Duration};

use super::{Sidecar, worker::Task};
use crate::{client::Error, failure_log::FailureLog};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

pub async fn run(sidecar: &Sidecar) -> Infallible {
    let mut failures = FailureLog::new("get commands from the service");
    loop {
        let follow = async {
            let mut commands = sidecar.client.watch().await?;
            failures.note(&Ok(()));
            sidecar.is_connected.store(true, Relaxed);
            loop {
                let commands = Task::Commands(commands.next().await?);
                _ = sidecar.tasks.send(commands).await;
            }
        };
        let Err::<Infallible, Error>(error) = follow.await;
        sidecar.is_connected.store(false, Relaxed);
        failures.note::<()>(&Err(error.into()));
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
