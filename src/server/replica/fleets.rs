//! Carries what the caches of a fleet learn between replicas, as plain NATS messages. A lost one
//! only leaves some views uncounted, and a missing history is asked for again.

use std::sync::Arc;

use futures_util::StreamExt;
use prost::Message;

use super::Replica;
use crate::{
    engine::{Counts, Digest, DigestKind, EXCHANGE_INTERVAL},
    model::{Catalog, Fingerprint, Part},
    policy::fleet::Tally,
    server::state::fleets::Outgoing,
};

/// About 300 kB, well under the megabyte that NATS allows by default.
const ROWS_PER_MESSAGE: usize = 10_000;
const NAMES_PER_MESSAGE: usize = 1000;
/// Far above any real count, and far enough below `f32::MAX` that sums stay finite.
const MAX_COUNT: f32 = 1e15;

#[derive(Message)]
struct FleetMessage {
    /// The replica's URL.
    #[prost(string, tag = "1")]
    sender: String,
    #[prost(string, tag = "2")]
    fleet: String,
    #[prost(string, tag = "3")]
    cache: String,
    /// Unset for news.
    #[prost(fixed64, optional, tag = "4")]
    history: Option<u64>,
    #[prost(message, repeated, tag = "5")]
    rows: Vec<Row>,
    /// The caches whose histories the sender lacks.
    #[prost(string, repeated, tag = "6")]
    wanted: Vec<String>,
}

#[derive(Message)]
struct Row {
    /// The fingerprint of its content.
    #[prost(fixed64, tag = "1")]
    rendition: u64,
    #[prost(uint32, tag = "2")]
    gop: u32,
    #[prost(float, tag = "3")]
    starts: f32,
    #[prost(float, tag = "4")]
    plays: f32,
    #[prost(float, tag = "5")]
    arrivals: f32,
}

impl Row {
    fn of(tally: &Tally) -> Self {
        Self {
            rendition: tally.gop.rendition.content.0,
            gop: tally.gop.index,
            starts: tally.counts.starts as f32,
            plays: tally.counts.plays as f32,
            arrivals: tally.arrivals as f32,
        }
    }

    /// `None` if it is damaged, or this replica does not have its rendition.
    fn to_tally(&self, catalog: &Catalog) -> Option<Tally> {
        let rendition = catalog.rendition(Fingerprint(self.rendition))?;
        let count = |count: f32| (0.0..=MAX_COUNT).contains(&count).then_some(count.into());
        Some(Tally {
            gop: (self.gop < rendition.gop_count()).then(|| Part::new(rendition, self.gop))?,
            counts: Counts {
                starts: count(self.starts)?,
                plays: count(self.plays)?,
            },
            arrivals: count(self.arrivals)?,
        })
    }
}

fn messages_of(outgoing: &Outgoing) -> Vec<FleetMessage> {
    let ask = |names: &[String]| FleetMessage {
        wanted: names.into(),
        ..FleetMessage::default()
    };
    let mut messages = Vec::from_iter(outgoing.wanted.chunks(NAMES_PER_MESSAGE).map(ask));
    for (fleet, digest) in &outgoing.digests {
        // An empty history is sent too, since it tells that the cache has none.
        for first in (0..digest.tallies.len().max(1)).step_by(ROWS_PER_MESSAGE) {
            let tallies = digest.tallies[first..].iter().take(ROWS_PER_MESSAGE);
            messages.push(FleetMessage {
                fleet: fleet.clone(),
                cache: digest.cache.clone(),
                history: match digest.kind {
                    DigestKind::News => None,
                    DigestKind::History(number) => Some(number),
                },
                rows: tallies.map(Row::of).collect(),
                ..FleetMessage::default()
            });
        }
    }
    messages
}

impl Replica {
    /// Gives up if NATS is too slow to take a message.
    pub async fn tell_fleets(&self, outgoing: Outgoing) {
        if self.roster.read().sessions().count() < 2 || !self.store.is_connected() {
            return;
        }
        for mut message in messages_of(&outgoing) {
            message.sender.clone_from(&self.membership.url);
            let (subject, payload) = (self.fleet_subject(), message.encode_to_vec().into());
            let sending = self.store.client.publish(subject, payload);
            if tokio::time::timeout(EXCHANGE_INTERVAL, sending)
                .await
                .is_err()
            {
                return;
            }
        }
    }

    pub(super) async fn hear_fleets(self: &Arc<Self>) -> anyhow::Error {
        let mut messages = match self.store.client.subscribe(self.fleet_subject()).await {
            Ok(messages) => messages,
            Err(error) => return error.into(),
        };
        while let Some(message) = messages.next().await {
            if let Ok(message) = FleetMessage::decode(message.payload)
                && message.sender != self.membership.url
            {
                self.take_fleet_message(message).await;
            }
        }
        anyhow::anyhow!("the NATS client has closed")
    }

    async fn take_fleet_message(&self, mut message: FleetMessage) {
        let node = Arc::clone(&self.node);
        let taking = self.node.fleets.run_own(move |fleets| {
            (message.wanted).retain(|cache| node.find_cache(cache).is_some());
            fleets.offer_histories(message.wanted);
            let tallies = {
                let catalog = node.catalog.read();
                let rows = message.rows.iter();
                rows.filter_map(|row| row.to_tally(&catalog)).collect()
            };
            let digest = Digest {
                cache: message.cache,
                kind: (message.history).map_or(DigestKind::News, DigestKind::History),
                tallies,
            };
            fleets.receive(&message.fleet, &digest);
        });
        _ = taking.await;
    }

    fn fleet_subject(&self) -> String {
        format!("cuepoint.{}.fleets", self.store.name)
    }
}
