//! What happens when no request comes: timeouts, resends, plans and the upkeep of metrics.

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::time::MissedTickBehavior;

use super::{hosted::Hosted, node::Node};

const TICK: Duration = Duration::from_millis(200);

pub async fn run(node: &Arc<Node>) -> Infallible {
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        node.metrics.run_upkeep();
        if !node.clock.follows_requests() {
            node.caches()
                .into_iter()
                .for_each(|hosted| tick(node, hosted));
        }
    }
}

fn tick(node: &Arc<Node>, hosted: Arc<Hosted>) {
    let now = node.clock.now();
    let is_round_due = hosted.with(|cache| {
        cache.tick(now);
        cache.is_round_due(now)
    });
    if is_round_due && let Ok(planning) = Arc::clone(&hosted.planning).try_lock_owned() {
        let node = Arc::clone(node);
        tokio::spawn(async move {
            let turn = node.turn_to_plan(planning).await;
            tokio::task::spawn_blocking(move || {
                let _turn = turn;
                hosted.run_round(node.clock.now());
            });
        });
    }
}
