//! Keeps a Watch open. It begins prefetches at once, and hands other commands to the worker.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio_util::sync::CancellationToken;

use super::{Sidecar, adapter::Setup, prefetch, worker::Task};
use crate::{
    backoff::Backoff,
    client::{Action, Command, Commands, Error},
    failure_log::FailureLog,
    model::Speculation,
};

pub async fn run(sidecar: &Arc<Sidecar>, stop: &CancellationToken) -> Infallible {
    let mut failures = FailureLog::new("get commands from the service");
    let mut backoff = Backoff::new(Duration::from_millis(250), Duration::from_secs(1));
    let mut setup = sidecar.setup.subscribe();
    loop {
        let speculation = speculation_for(sidecar, *setup.borrow());
        let follow = async {
            let mut commands = sidecar.client.watch_with(speculation).await?;
            failures.note(&Ok(()));
            backoff.reset();
            sidecar.is_connected.store(true, Relaxed);
            // A Watch is replaced only once it is open. One that was given up on its way could
            // reach the service after its successor, and take over from that.
            let is_outdated = |&setup: &_| speculation_for(sidecar, setup) != speculation;
            tokio::select! {
                Err(error) = relay(sidecar, &mut commands, stop) => Err(error),
                _ = setup.wait_for(is_outdated) => Ok(()),
            }
        };
        let Err(error) = follow.await else {
            continue;
        };
        sidecar.is_connected.store(false, Relaxed);
        failures.note::<()>(&Err(error.into()));
        backoff.pause().await;
    }
}

async fn relay(
    sidecar: &Arc<Sidecar>,
    commands: &mut Commands,
    stop: &CancellationToken,
) -> Result<Infallible, Error> {
    loop {
        dispatch(sidecar, commands.next().await?, stop).await;
    }
}

fn speculation_for(sidecar: &Sidecar, setup: Option<Setup>) -> Speculation {
    match setup {
        _ if !sidecar.speculates => Speculation::Off,
        Some(Setup::CompleteSite) => Speculation::On,
        Some(Setup::Guest) if sidecar.edge.streams_fills() => Speculation::On,
        Some(Setup::Guest) => Speculation::ExceptNext,
        // An outdated config would keep the error that a guess can get, and serve it to viewers.
        Some(Setup::Outdated) | None => Speculation::Off,
    }
}

async fn dispatch(sidecar: &Arc<Sidecar>, commands: Vec<Command>, stop: &CancellationToken) {
    let (prefetches, others): (Vec<_>, Vec<_>) =
        (commands.into_iter()).partition(|command| command.action == Action::Prefetch);
    // At a stop they stay unacknowledged, and are sent again to the next sidecar.
    for command in prefetches.into_iter().filter(|_| !stop.is_cancelled()) {
        prefetch::begin(sidecar, command);
    }
    if !others.is_empty() {
        // Waiting here slows the service down, where a full queue would drop its commands.
        if let Ok(place) = sidecar.tasks.reserve().await {
            sidecar.backlog.add(others.len());
            place.send(Task::Commands(others));
        }
    }
}
