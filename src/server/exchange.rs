//! The timer by which the caches of each fleet share what they have learned.

use std::{convert::Infallible, sync::Arc};

use tokio::time::MissedTickBehavior;

use super::rpc::api::Api;
use crate::engine::EXCHANGE_INTERVAL;

pub async fn run(api: Api) -> Infallible {
    let mut ticks = tokio::time::interval(EXCHANGE_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        let (members, node) = (api.fleets(), Arc::clone(&api.node));
        let round = api.node.fleets.run_own(move |fleets| {
            fleets.exchange(node.clock.now(), &members, |name| node.find_cache(name))
        });
        if let (Ok(outgoing), Some(replica)) = (round.await, &api.replica) {
            replica.tell_fleets(outgoing).await;
        }
    }
}
