//! Keeps a Watch open, and hands its commands to the keeper.

use std::convert::Infallible;

use super::{
    Sidecar,
    keeper::{RETRY_PAUSE, Task},
};
use crate::{client::Error, failure_log::FailureLog};

pub async fn run(sidecar: &Sidecar) -> Infallible {
    let mut failures = FailureLog::new("get commands from the service");
    loop {
        let follow = async {
            let mut commands = sidecar.client.watch().await?;
            failures.note(&Ok(()));
            sidecar.metrics.connected.set(1);
            loop {
                _ = sidecar
                    .tasks
                    .send(Task::Commands(commands.next().await?))
                    .await;
            }
        };
        let Err::<Infallible, Error>(error) = follow.await;
        sidecar.metrics.connected.set(0);
        failures.note::<()>(&Err(error.into()));
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
