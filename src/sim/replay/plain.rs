//! Plain LRU caches of many sizes at once, by the stack distances of Mattson and others (1970).
//!
//! An LRU cache holds an object for as long as the object and all that was asked for after it fit.
//! So one pass that sums those bytes for each request gives its hit or miss at every size.

use super::Traffic;
use crate::{
    model::{Bytes, Fingerprint, Map, StartRules},
    sim::logs::{Workload, workload::Request},
};

/// Each size that is tried is this much larger than the one before.
const GROWTH: f64 = 1.01;

/// What a cache costs its operator and its viewers, over a whole workload.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Cost {
    pub origin_bytes: f64,
    /// Of all starts together.
    pub wait_s: f64,
}

pub struct PlainCaches {
    /// Rising. The last holds the whole catalogue.
    sizes: Vec<Bytes>,
    costs: Vec<Cost>,
    pub starts: u64,
    pub requested: Traffic,
    /// What the cache of the traced size fetched.
    pub fetched: Traffic,
}

impl PlainCaches {
    /// Tries the `capacities` and all sizes above them. `traced` is one of them.
    pub fn replay(
        workload: &Workload,
        rules: StartRules,
        capacities: &[Bytes],
        traced: Bytes,
    ) -> anyhow::Result<Self> {
        let larger = |&size: &Bytes| {
            (size < workload.catalog_bytes).then(|| (size as f64 * GROWTH) as Bytes + 1)
        };
        let mut sizes = Vec::from_iter(std::iter::successors(
            capacities.iter().copied().min(),
            larger,
        ));
        sizes.extend(capacities);
        sizes.sort_unstable();
        let traffic = Traffic::for_span(workload.span);
        let mut caches = Self {
            costs: vec![Cost::default(); sizes.len() + 1],
            sizes,
            starts: 0,
            requested: traffic.clone(),
            fetched: traffic,
        };
        let mut stack = Stack::default();
        workload.for_each_request(&mut |request| {
            if request.is_start {
                caches.start(&request, &stack, rules);
            }
            let size = request.gop.size();
            let distance = stack.request(request.gop.fingerprint(), size);
            caches.cost_below(distance).origin_bytes += size as f64;
            caches.requested.add(request.time, size);
            caches
                .fetched
                .add(request.time, if distance > traced { size } else { 0 });
            Ok(())
        })?;
        // Each size pays for what was booked for the sizes above it.
        let mut above = Cost::default();
        for cost in caches.costs.iter_mut().rev() {
            let own = std::mem::replace(cost, above);
            above = Cost {
                origin_bytes: above.origin_bytes + own.origin_bytes,
                wait_s: above.wait_s + own.wait_s,
            };
        }
        Ok(caches)
    }

    /// Where to book a cost that every cache smaller than `distance` has.
    fn cost_below(&mut self, distance: Bytes) -> &mut Cost {
        &mut self.costs[self.sizes.partition_point(|&size| size < distance)]
    }

    fn start(&mut self, request: &Request, stack: &Stack, rules: StartRules) {
        let (rendition, latency_s) = (&request.gop.rendition, rules.link.latency.as_secs_f64());
        let mut furthest = 0;
        for gop in rendition.window(request.gop.index, rules.prefix_gops) {
            let distance = stack.distance(rendition.fingerprint(gop));
            self.cost_below(distance).wait_s +=
                rules.link.seconds_to_fetch(rendition.size(gop).bytes()) - latency_s;
            furthest = furthest.max(distance);
        }
        self.cost_below(furthest).wait_s += latency_s;
        self.starts += 1;
    }

    pub fn cost(&self, capacity: Bytes) -> Cost {
        self.costs[self
            .sizes
            .partition_point(|&size| size < capacity)
            .min(self.sizes.len() - 1)]
    }

    /// The smallest size whose cost passes the test, if even the whole catalogue's does.
    pub fn smallest(&self, test: impl Fn(Cost) -> bool) -> Option<Bytes> {
        (self.sizes.iter().zip(&self.costs)).find_map(|(&size, &cost)| test(cost).then_some(size))
    }
}

/// The objects in the order of their latest requests.
#[derive(Default)]
struct Stack {
    /// Each object's turn, and its size.
    objects: Map<Fingerprint, (usize, Bytes)>,
    /// A Fenwick tree of the sizes, by turn. A turn that an object has left counts as zero.
    tree: Vec<Bytes>,
    next_turn: usize,
    total: Bytes,
}

impl Stack {
    /// The least capacity that would hold the object now.
    fn distance(&self, object: Fingerprint) -> Bytes {
        self.objects
            .get(&object)
            .map_or(Bytes::MAX, |&(turn, _)| self.since(turn))
    }

    /// Returns the object's distance before the request.
    fn request(&mut self, object: Fingerprint, size: Bytes) -> Bytes {
        if self.next_turn == self.tree.len() {
            self.renumber();
        }
        let before = self.objects.insert(object, (self.next_turn, size));
        let distance = before.map_or(Bytes::MAX, |(turn, _)| self.since(turn));
        if let Some((turn, size)) = before {
            self.add(turn, size.wrapping_neg());
        }
        self.add(self.next_turn, size);
        self.next_turn += 1;
        distance
    }

    /// The bytes of this turn and of all later ones.
    fn since(&self, turn: usize) -> Bytes {
        let (mut end, mut bytes) = (turn, self.total);
        while end > 0 {
            bytes -= self.tree[end - 1];
            end &= end - 1;
        }
        bytes
    }

    fn add(&mut self, mut turn: usize, size: Bytes) {
        self.total = self.total.wrapping_add(size);
        while let Some(sum) = self.tree.get_mut(turn) {
            *sum = sum.wrapping_add(size);
            turn |= turn + 1;
        }
    }

    /// Closes the gaps between the turns, so that the tree's size goes by objects and not requests.
    fn renumber(&mut self) {
        let mut objects: Vec<_> = self.objects.values_mut().collect();
        objects.sort_unstable_by_key(|(turn, _)| *turn);
        self.tree = vec![0; 3 * objects.len() + 16];
        self.next_turn = objects.len();
        for (number, (turn, size)) in objects.into_iter().enumerate() {
            (*turn, self.tree[number]) = (number, *size);
        }
        for turn in 0..self.tree.len() {
            let sum = self.tree[turn];
            if let Some(parent) = self.tree.get_mut(turn | (turn + 1)) {
                *parent += sum;
            }
        }
    }
}
