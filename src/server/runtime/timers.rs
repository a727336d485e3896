//! What happens when no request comes: timeouts, resends, plans, and upkeep.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tokio::time::MissedTickBehavior;

use crate::server::state::{cache_handle::CacheHandle, node::Node};

const TICK: Duration = Duration::from_millis(200);
const RELOAD_INTERVAL: Duration = Duration::from_secs(1);

pub async fn run(node: &Arc<Node>) -> Infallible {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        node.metrics.run_upkeep();
        if !node.clock.follows_requests() {
            node.caches()
                .into_iter()
                .for_each(|handle| tick(node, handle));
        }
    }
}

fn tick(node: &Arc<Node>, handle: Arc<CacheHandle>) {
    let now = node.clock.now();
    let is_round_due = handle.with(|cache| {
        cache.tick(now);
        cache.is_round_due(now)
    });
    if is_round_due && !handle.round_is_queued.swap(true, Relaxed) {
        let (node, clock) = (Arc::clone(node), node.clock);
        let round = move |(): &mut ()| {
            handle.round_is_queued.store(false, Relaxed);
            handle.run_round(clock.now());
        };
        tokio::spawn(async move { node.planner.run_own(round).await });
    }
}

pub async fn reload_credentials(node: &Node) -> Infallible {
    loop {
        tokio::time::sleep(RELOAD_INTERVAL).await;
        let credentials = Arc::clone(&node.credentials);
        _ = tokio::task::spawn_blocking(move || credentials.reload()).await;
    }
}
