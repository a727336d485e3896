//! The caches of a group and their links: who depends on whom, and the way from one to another.
//!
//! The contention ratio and the dependencies are those of Ghandeharizadeh and Shayandeh, "Domical
//! Cooperative Caching".

use std::{collections::VecDeque, sync::Arc};

use super::bookings::Hop;
use crate::{engine::settings::Settings, model::Fingerprint, policy::Cooperation};

/// A set of caches, with one bit for each.
pub type Seats = u64;

/// A cache, as its settings describe its place in the group.
#[derive(Debug, Clone)]
pub struct Node {
    pub name: Arc<str>,
    pub id: Fingerprint,
    /// Its bit in [`Seats`], which stays the same while others come and go.
    pub seat: Seats,
    pub origin_capacity: Option<u64>,
    pub peers: Vec<(String, u64)>,
    pub cooperation: Cooperation,
}

impl Node {
    pub fn new(name: Arc<str>, seat: Seats, settings: &Settings) -> Self {
        Self {
            id: Self::id_of(&name),
            name,
            seat,
            origin_capacity: settings.origin_capacity,
            peers: settings.peers.clone(),
            cooperation: settings.policy.cooperation(),
        }
    }

    pub fn id_of(name: &str) -> Fingerprint {
        Fingerprint::of(&[name.as_bytes()])
    }

    fn rate_from(&self, peer: &Node) -> Option<u64> {
        let link = self.peers.iter().find(|(name, _)| **name == *peer.name);
        link.map(|&(_, rate_bps)| rate_bps)
    }
}

/// Where a stream comes from.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Route {
    /// `None` is the origin.
    pub peer: Option<Arc<str>>,
    /// The caches that it passes through, from the source on.
    pub via: Vec<Arc<str>>,
    /// The links that it uses, except those with no limit.
    pub hops: Vec<Hop>,
}

#[derive(Debug, Default)]
pub struct Topology {
    /// Sorted by name, so that nothing depends on the order in which they joined.
    nodes: Vec<Node>,
    /// For each node, the links that lead to it: from which node and how fast, the fastest first.
    inbound: Vec<Vec<(usize, u64)>>,
    depends_on: Vec<Seats>,
}

impl Topology {
    pub fn new(mut nodes: Vec<Node>) -> Self {
        nodes.sort_by(|a, b| a.name.cmp(&b.name));
        let inbound_to = |to: &Node| {
            // A link that only one end declares is as fast in both directions.
            let link = |(index, from): (usize, &Node)| {
                Some((index, to.rate_from(from).or_else(|| from.rate_from(to))?))
            };
            let others = nodes
                .iter()
                .enumerate()
                .filter(|(_, from)| from.seat != to.seat);
            let mut links: Vec<_> = others.filter_map(link).collect();
            links.sort_by_key(|&(_, rate_bps)| u64::MAX - rate_bps);
            links
        };
        let mut topology = Self {
            inbound: nodes.iter().map(inbound_to).collect(),
            nodes,
            depends_on: Vec::new(),
        };
        topology.depends_on = topology.dependencies();
        topology
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn depends_on(&self, seat: Seats) -> Seats {
        self.index_of(seat)
            .map_or(0, |index| self.depends_on[index])
    }

    /// The fewest hops to `seat` from one of `holders` or, failing that, from the origin.
    /// `has_room` is asked of each link, with its capacity.
    pub fn route(
        &self,
        seat: Seats,
        holders: Seats,
        has_room: impl Fn(Hop, u64) -> bool,
    ) -> Option<Route> {
        let home = self.index_of(seat)?;
        let hop = |from: usize, to: usize| Hop {
            from: self.nodes[from].id,
            to: self.nodes[to].id,
        };
        let mut next = vec![None; self.nodes.len()];
        let (mut nearest_first, mut done) = (vec![home], 0);
        while let Some(&to) = nearest_first.get(done) {
            for &(from, capacity) in &self.inbound[to] {
                if from != home && next[from].is_none() && has_room(hop(from, to), capacity) {
                    next[from] = Some(to);
                    nearest_first.push(from);
                }
            }
            done += 1;
        }

        let from_origin = |index: usize| Hop {
            from: Hop::ORIGIN,
            to: self.nodes[index].id,
        };
        let reaches_origin = |&&index: &&usize| {
            self.nodes[index]
                .origin_capacity
                .is_none_or(|capacity| has_room(from_origin(index), capacity))
        };
        let peer = nearest_first[1..]
            .iter()
            .find(|&&index| holders & self.nodes[index].seat != 0);
        let mut at = *peer.or_else(|| nearest_first.iter().find(reaches_origin))?;

        let mut route = Route::default();
        if peer.is_none() {
            route
                .hops
                .extend(self.nodes[at].origin_capacity.map(|_| from_origin(at)));
        }
        while let Some(to) = next[at] {
            route.via.push(Arc::clone(&self.nodes[at].name));
            route.hops.push(hop(at, to));
            at = to;
        }
        route.peer = peer.map(|_| route.via.remove(0));
        Some(route)
    }

    fn index_of(&self, seat: Seats) -> Option<usize> {
        self.nodes.iter().position(|node| node.seat == seat)
    }

    fn dependencies(&self) -> Vec<Seats> {
        let all = 0..self.nodes.len();
        let ratios: Vec<f64> = all
            .clone()
            .map(|index| self.contention_ratio(index))
            .collect();
        let mut order: Vec<usize> = all.collect();
        // Compared as `f32`, so that rounding errors do not separate nodes with equal ratios.
        order.sort_by(|&a, &b| (ratios[a] as f32).total_cmp(&(ratios[b] as f32)));

        let everyone = self.nodes.iter().fold(0, |seats, node| seats | node.seat);
        let (mut depends_on, mut earlier) = (vec![0; order.len()], 0);
        for index in order {
            let Node {
                seat, cooperation, ..
            } = self.nodes[index];
            depends_on[index] = match cooperation {
                Cooperation::Ordered => earlier,
                Cooperation::AroundCore if earlier != 0 => everyone & !seat,
                Cooperation::AroundCore | Cooperation::Greedy => 0,
            };
            earlier |= seat;
        }
        depends_on
    }

    /// Figure 2 of the paper: how unevenly the links are loaded when `source` streams to every
    /// other node, over all shortest paths alike. Loads are summed as in Brandes's betweenness.
    fn contention_ratio(&self, source: usize) -> f64 {
        let count = self.nodes.len();
        let (mut distance, mut paths) = (vec![None; count], vec![0.0; count]);
        (distance[source], paths[source]) = (Some(0), 1.0);
        let (mut waiting, mut nearest_first) = (VecDeque::from([(source, 0)]), Vec::new());
        while let Some((node, hops)) = waiting.pop_front() {
            nearest_first.push((node, hops));
            for &(neighbour, _) in &self.inbound[node] {
                if distance[neighbour].is_none() {
                    distance[neighbour] = Some(hops + 1);
                    waiting.push_back((neighbour, hops + 1));
                }
                if distance[neighbour] == Some(hops + 1) {
                    paths[neighbour] += paths[node];
                }
            }
        }

        let (mut streams, mut weights) = (vec![1.0; count], Vec::new());
        for &(to, hops) in nearest_first[1..].iter().rev() {
            for &(from, rate_bps) in &self.inbound[to] {
                if distance[from] == Some(hops - 1) {
                    let carried = streams[to] * paths[from] / paths[to];
                    streams[from] += carried;
                    weights.push(carried * 1e6 / rate_bps as f64);
                }
            }
        }
        // A cache with no link is of no use to the others.
        if weights.is_empty() {
            return f64::INFINITY;
        }
        let links = self.inbound.iter().map(Vec::len).sum::<usize>() / 2;
        weights.resize(links, 0.0);
        let mean = weights.iter().sum::<f64>() / links as f64;
        (weights
            .iter()
            .map(|weight| (weight - mean).powi(2))
            .sum::<f64>()
            / links as f64)
            .sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The nodes a to d, with the seats 1, 2, 4 and 8. Rates are in Mbit/s.
    fn topology(links: &[(&str, &str, u64)], cooperation: Cooperation) -> Topology {
        let node = |(bit, name): (u32, &str)| {
            let own = links.iter().filter(|link| link.0 == name);
            Node {
                name: name.into(),
                id: Fingerprint(u64::from(bit) + 1),
                seat: 1 << bit,
                origin_capacity: Some(if name == "a" { 9 } else { 1 }),
                peers: own
                    .map(|&(_, peer, rate)| (peer.into(), rate * 1_000_000))
                    .collect(),
                cooperation,
            }
        };
        Topology::new((0..).zip(["a", "b", "c", "d"]).map(node).collect())
    }

    const CHAIN: [(&str, &str, u64); 3] = [("a", "b", 1), ("b", "c", 1), ("c", "d", 2)];

    #[test]
    fn contention_ratio_is_the_spread_of_the_weighted_links() {
        let spread = |weights: &[f64]| {
            let mean =
                |of: fn(&f64) -> f64| weights.iter().map(of).sum::<f64>() / weights.len() as f64;
            (mean(|w| w * w) - mean(|w| *w).powi(2)).sqrt()
        };
        let chain = topology(&CHAIN, Cooperation::Greedy);
        assert!((chain.contention_ratio(0) - spread(&[3.0, 2.0, 0.5])).abs() < 1e-12);
        assert!((chain.contention_ratio(2) - spread(&[1.0, 2.0, 0.5])).abs() < 1e-12);

        // Two shortest paths lead to the far corner, and each carries half of its stream.
        let square = [("a", "b", 1), ("b", "c", 1), ("c", "d", 1), ("d", "a", 1)];
        let ratio = topology(&square, Cooperation::Greedy).contention_ratio(0);
        assert!((ratio - spread(&[1.5, 1.5, 0.5, 0.5])).abs() < 1e-12);
    }

    #[test]
    fn domical_depends_on_all_before_and_cont_coop_on_all_but_for_its_core() {
        // From the least contention up: d, then b and c alike, then a.
        let depends_on = |cooperation| topology(&CHAIN, cooperation).depends_on;
        assert_eq!(
            depends_on(Cooperation::Ordered),
            [0b1110, 0b1000, 0b1010, 0]
        );
        assert_eq!(
            depends_on(Cooperation::AroundCore),
            [0b1110, 0b1101, 0b1011, 0]
        );
        assert_eq!(depends_on(Cooperation::Greedy), [0; 4]);
    }

    #[test]
    fn route_takes_the_nearest_holder_and_then_a_way_to_the_origin() {
        let chain = topology(&CHAIN, Cooperation::Greedy);
        let route = |holders, least| {
            let route = chain.route(0b1000, holders, |_, capacity| capacity >= least)?;
            Some(format!(
                "{:?} {:?} {}",
                route.peer,
                route.via,
                route.hops.len()
            ))
        };
        assert_eq!(route(0b0011, 2).unwrap(), r#"Some("b") ["c"] 2"#);
        assert_eq!(route(0, 1).unwrap(), "None [] 1");
        assert_eq!(route(0, 2).unwrap(), r#"None ["a", "b", "c"] 4"#);
        assert_eq!(route(0b0011, 1_500_000), None);
    }
}
