//! An instant replay on several edges, each with a cache of its own. They may form a fleet.

use super::{
    Figures, Service,
    figures::Tally,
    instant::{PROGRESS_STEP, Replay},
};
use crate::{
    engine::{Digest, EXCHANGE_INTERVAL, Fleet},
    model::{Fingerprint, Map, StartRules, Time},
    sim::logs::{Workload, workload::Request},
};

/// Returns the figures of all edges together, with those of each among them.
pub fn replay_edges(
    workload: &Workload,
    rules: StartRules,
    services: Vec<&mut dyn Service>,
    progress: &mut dyn FnMut(u64),
) -> anyhow::Result<Figures> {
    let edges = services.into_iter().map(|it| Replay::new(it, rules));
    let mut edges: Vec<_> = edges.collect();
    let (mut dealer, mut done) = (Dealer::new(edges.len()), 0u64);
    let has_fleet = edges.iter_mut().any(|edge| {
        let cache = edge.service.local_cache();
        cache.is_some_and(|cache| cache.settings().learns_from_fleet())
    });
    let (mut fleet, mut next_exchange) = (Fleet::default(), Time::ZERO);
    fleet.set_members(&(0..edges.len()).map(|it| it.to_string()).collect());
    workload.for_each_request(&mut |request| {
        if has_fleet && request.time >= next_exchange {
            // A server exchanges all the time. With no request in between, only the first and the
            // last of those exchanges can change anything.
            exchange(&mut fleet, &mut edges, next_exchange)?;
            exchange(&mut fleet, &mut edges, request.time)?;
            next_exchange = request.time + EXCHANGE_INTERVAL;
        }
        edges[dealer.edge_for(&request)].play_one(&request)?;
        done += 1;
        if done.is_multiple_of(PROGRESS_STEP) {
            progress(done);
        }
        Ok(())
    })?;
    let mut all = Tally::default();
    for edge in &edges {
        all.add(&edge.tally);
    }
    Ok(Figures {
        edges: (edges.iter().map(|edge| edge.tally.figures(&rules, None))).collect(),
        ..all.figures(&rules, None)
    })
}

fn exchange(
    fleet: &mut Fleet,
    edges: &mut [Replay<'_, dyn Service + '_>],
    now: Time,
) -> anyhow::Result<()> {
    let caches = edges.iter_mut().filter_map(|it| it.service.local_cache());
    for (number, cache) in caches.enumerate() {
        let mut buffer = itoa::Buffer::new();
        let name = buffer.format(number);
        fleet.add(now, &Digest::of_news(name, cache));
        if !fleet.has_history_of(name) {
            fleet.add(now, &Digest::of_history(name, cache, 0));
        }
    }
    if fleet.settle(now) {
        for edge in edges {
            if let Some(cache) = edge.service.local_cache() {
                cache.learn_from(now, fleet);
                if cache.has_commands() {
                    edge.idle_until(now)?;
                }
            }
        }
    }
    Ok(())
}

/// Deals viewers to the edges in turn, as they first appear.
struct Dealer {
    edges: usize,
    dealt: usize,
    sessions: Map<Fingerprint, usize>,
    /// The plays that have no session, by the GOP that each will ask for next.
    anonymous: Map<(Fingerprint, u32), usize>,
}

impl Dealer {
    fn new(edges: usize) -> Self {
        Self {
            edges,
            dealt: 0,
            sessions: Map::default(),
            anonymous: Map::default(),
        }
    }

    fn edge_for(&mut self, request: &Request) -> usize {
        let mut deal = || {
            self.dealt += 1;
            (self.dealt - 1) % self.edges
        };
        if let Some(session) = request.session.0 {
            return *self.sessions.entry(session).or_insert_with(deal);
        }
        let (content, gop) = (request.gop.rendition.content, request.gop.index);
        let playing = (!request.is_start).then(|| self.anonymous.get(&(content, gop)).copied());
        let edge = playing.flatten().unwrap_or_else(&mut deal);
        self.anonymous.insert((content, gop + 1), edge);
        edge
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{engine::Overrides, sim::replay::Local};

    #[test]
    fn sessions_are_dealt_in_turn_by_first_appearance_and_stay_on_their_edges() {
        let catalog = "video,gops,duration_s,bytes\na,10,1,100\n";
        // By time they are ann, bob, a viewer with no name, ann again, and cy.
        let plays = "time_s,session,video,start_s,watched_s\n\
                     50,cy,a,0,8\n0,ann,a,0,1\n10,bob,a,0,2\n20,,a,0,4\n40,ann,a,0,1\n";
        let workload = Workload::parse(catalog.as_bytes(), plays.as_bytes()).unwrap();
        let settings = Overrides::default().resolve().unwrap();
        let mut caches = [(); 3].map(|()| Local::new(settings.clone()));
        let services = Service::all(&mut caches);
        let figures = replay_edges(&workload, settings.rules, services, &mut |_| {}).unwrap();
        let each = (figures.edges.iter()).map(|edge| (edge.requests, edge.origin_bytes));
        assert_eq!(Vec::from_iter(each), [(10, 800), (2, 200), (4, 400)]);
        assert_eq!((figures.requests, figures.origin_bytes), (16, 1400));
    }
}
