//! What a replica does when it cannot reach NATS.
//!
//! If the others still can, they will take its caches, so it stops deciding and turns unready. If
//! none can, none can take anything, so it goes on under its old terms. It finds out which by asking
//! their health services, which need no token, about its own session:
//!
//! | answer | meaning |
//! |---|---|
//! | `SERVING` | that replica reaches NATS, and the session has not ended yet |
//! | `NOT_SERVING` | it does not reach NATS either |
//! | `NOT_FOUND` | it has seen the session end |

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Instant,
};

use futures_util::future::join_all;
use tonic::{Code, Status};
use tonic_health::{
    ServingStatus,
    pb::{HealthCheckRequest, health_check_response, health_client::HealthClient},
    server::HealthReporter,
};

use super::Replica;
use crate::{client::Connection, model::Set};

/// What another replica says of this one's session, the least alarming first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Testimony {
    CutOffToo,
    NoAnswer,
    ReachesStore,
    SessionEnded,
}

fn service_name(session: u64) -> String {
    format!("cuepoint.session.{session:016x}")
}

impl Replica {
    /// Keeps the health service's answers about the other replicas' sessions up to date.
    pub(super) async fn testify(&self, mut health: HealthReporter) -> Infallible {
        let mut listed = Set::default();
        loop {
            let status = match self.membership.is_steady() {
                true => ServingStatus::Serving,
                false => ServingStatus::NotServing,
            };
            let sessions: Set<u64> = self.roster.read().sessions().map(|it| it.id).collect();
            for &ended in listed.difference(&sessions) {
                health.clear_service_status(&service_name(ended)).await;
            }
            for &session in &sessions {
                health
                    .set_service_status(service_name(session), status)
                    .await;
            }
            listed = sessions;
            tokio::time::sleep(self.membership.lease / 25).await;
        }
    }

    /// Decides whether to go on without a renewed lease.
    pub(super) async fn ride_out_outage(&self) -> anyhow::Result<()> {
        let membership = &self.membership;
        let Some(fence) = membership.fence().filter(|_| !membership.is_steady()) else {
            membership.is_isolated.store(false, Relaxed);
            return Ok(());
        };
        let others: Vec<Connection> = {
            let roster = self.roster.read();
            let others = roster
                .members()
                .filter(|it| it.session.url != membership.url);
            others
                .filter_map(|it| self.dialer.connection(it).ok().cloned())
                .collect()
        };
        let asked_at = Instant::now();
        let testimonies = join_all(others.iter().map(|it| self.ask(it, fence.session))).await;
        let worst = testimonies.into_iter().max().unwrap_or(Testimony::NoAnswer);
        let is_isolated = match worst {
            Testimony::CutOffToo => false,
            // A replica that was going on without this one may have taken its caches before it fell silent.
            Testimony::NoAnswer => self.is_isolated(),
            // When NATS goes down, the replicas notice at different moments, but all within a lease.
            Testimony::ReachesStore => !fence.is_open(),
            Testimony::SessionEnded => true,
        };
        // A process that was paused has not failed to reach NATS. It waits for its next renewal.
        let is_excused =
            !is_isolated && worst < Testimony::ReachesStore && membership.has_failed_to_renew();
        fence.excuse_until(if is_excused {
            asked_at + membership.lease / 2
        } else {
            asked_at
        });
        if membership.is_isolated.swap(is_isolated, Relaxed) != is_isolated && is_isolated {
            tracing::warn!("the other replicas reach NATS and this one does not, so it is unready");
        }
        Ok(())
    }

    async fn ask(&self, other: &Connection, session: u64) -> Testimony {
        let (mut health, service) = (HealthClient::new(other.transport()), service_name(session));
        let patience = self.membership.lease / 10;
        match tokio::time::timeout(patience, health.check(HealthCheckRequest { service })).await {
            Ok(Ok(reply)) => match reply.get_ref().status() {
                health_check_response::ServingStatus::Serving => Testimony::ReachesStore,
                _ => Testimony::CutOffToo,
            },
            Ok(Err(status)) if status.code() == Code::NotFound => Testimony::SessionEnded,
            _ => Testimony::NoAnswer,
        }
    }

    /// Whether the deployment goes on without this replica, so that what it knows is out of date.
    pub fn is_isolated(&self) -> bool {
        self.membership.is_isolated.load(Relaxed)
    }

    /// Fails if the catalogue here may be out of date. `is_known` says whether it has what the caller
    /// asks for.
    pub async fn check_catalog(self: &Arc<Self>, is_known: bool) -> Result<(), Status> {
        if self.is_isolated() {
            return Err(isolated());
        }
        // With NATS down for all, nothing can have been written.
        let is_down_for_all = !self.membership.is_steady()
            && self.membership.fence().is_some_and(|it| it.is_excused());
        if is_known || is_down_for_all {
            return Ok(());
        }
        let followed = self.follow().await.map(drop);
        followed.map_err(|error| Status::unavailable(format!("cannot read the store: {error:#}")))
    }
}

pub fn isolated() -> Status {
    Status::unavailable(
        "this replica cannot renew its lease in NATS, and the others can; call another",
    )
}
