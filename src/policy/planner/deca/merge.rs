//! The order in which DECA drops one rendition's windows: first the one that loses the least
//! satisfaction for each byte.

use std::{cmp::Reverse, collections::BinaryHeap, iter, ops::Range};

use crate::{
    model::{Bytes, Rendition, StartRules},
    policy::Demand,
};

/// Yields each prefix as it is dropped, with the cost of equation 6.
///
/// The paper never drops the first prefix, so a large catalogue could not fit. Here it goes last.
pub struct Merges<'a> {
    rendition: &'a Rendition,
    starts: &'a [(u32, f32)],
    worth: f64,
    rules: &'a StartRules,
    /// `bytes_before[g]` is the size of GOPs `0..g`.
    bytes_before: Vec<Bytes>,
    /// For each segment, the first of `starts` whose window reaches its prefix, or lies past it.
    first_starts: Vec<u32>,
    /// The least that any start scores by waiting.
    worst_wait: f64,
    /// Merged ones are unlinked.
    segments: Vec<Segment>,
    /// A heap by cost. Costs are never negative, so their bit patterns sort in the same order.
    /// Outdated entries stay in it, and are skipped.
    cheapest: BinaryHeap<Reverse<(u64, u32)>>,
}

#[derive(Clone, Copy)]
struct Segment {
    first_gop: u32,
    before: Option<u32>,
    after: Option<u32>,
    /// The bits of its present cost, while it can be dropped.
    cost: Option<u64>,
}

impl<'a> Merges<'a> {
    pub fn new(demand: &'a Demand, rules: &'a StartRules) -> Self {
        let rendition = &*demand.rendition;
        let mut bytes_before = Vec::with_capacity(rendition.gops().len() + 1);
        bytes_before.push(0);
        for gop in rendition.gops() {
            bytes_before.push(bytes_before[gop as usize] + rendition.size(gop).bytes());
        }
        // A segment begins at the first keyframe after the prefix of the one before.
        let next = |&first: &u32| {
            (first + rules.prefix_gops..rendition.gop_count())
                .find(|&gop| rendition.has_keyframe(gop))
        };
        let first_gops: Vec<u32> = iter::successors(rendition.gops().next(), next).collect();
        let count = first_gops.len() as u32;
        let segment = |index: u32| Segment {
            first_gop: first_gops[index as usize],
            before: index.checked_sub(1),
            after: Some(index + 1).filter(|&after| after < count),
            cost: None,
        };
        let first_starts = first_gops.iter().scan(0, |first: &mut u32, &first_gop| {
            let ends_before = |start: &&(u32, f32)| start.0 + rules.prefix_gops <= first_gop;
            *first += demand.starts[*first as usize..]
                .iter()
                .take_while(ends_before)
                .count() as u32;
            Some(*first)
        });
        let mut merges = Self {
            rendition,
            starts: &demand.starts,
            worth: demand.worth,
            rules,
            bytes_before,
            first_starts: first_starts.collect(),
            worst_wait: 0.0,
            segments: (0..count).map(segment).collect(),
            cheapest: BinaryHeap::with_capacity(count as usize),
        };
        let window_bytes =
            |&(gop, _): &(u32, f32)| merges.bytes(&rendition.window(gop, rules.prefix_gops));
        let largest = demand.starts.iter().map(window_bytes).max();
        merges.worst_wait = rules.exact(0, largest.unwrap_or_default()).score;
        (0..count).for_each(|segment| merges.price(segment));
        merges
    }

    fn prefix(&self, segment: u32) -> Range<u32> {
        let first_gop = self.segments[segment as usize].first_gop;
        self.rendition.window(first_gop, self.rules.prefix_gops)
    }

    fn bytes(&self, gops: &Range<u32>) -> Bytes {
        self.bytes_before[gops.end as usize] - self.bytes_before[gops.start as usize]
    }

    fn overlap(&self, window: &Range<u32>, prefix: &Range<u32>) -> Bytes {
        let start = window.start.max(prefix.start);
        self.bytes(&(start..window.end.min(prefix.end).max(start)))
    }

    fn price(&mut self, segment: u32) {
        let Segment {
            before,
            after,
            cost,
            ..
        } = self.segments[segment as usize];
        if before.is_none() && after.is_some() {
            return;
        }
        let new_cost = self.cost(before, segment, after).to_bits();
        if cost != Some(new_cost) {
            self.segments[segment as usize].cost = Some(new_cost);
            self.cheapest.push(Reverse((new_cost, segment)));
        }
    }

    /// Equation 6: the satisfaction that dropping a prefix loses, for each byte that it frees.
    fn cost(&self, before: Option<u32>, segment: u32, after: Option<u32>) -> f64 {
        let (prefix, length, end) = (
            self.prefix(segment),
            self.rules.prefix_gops,
            self.rendition.gop_count(),
        );
        let earlier = before.map_or(0..0, |before| self.prefix(before));
        let later = after.map_or(end..end, |after| self.prefix(after));
        let first_touched = self.first_starts[segment as usize] as usize;

        let mut loss = 0.0;
        for &(gop, count) in &self.starts[first_touched..] {
            if gop >= later.start {
                break;
            }
            let early_without = before.map_or(0.0, |_| self.early(earlier.start, gop));
            let early_with = if gop < prefix.start {
                early_without
            } else {
                self.early(prefix.start, gop)
            };
            // From this GOP on, a viewer would wait for the same bytes with or without the prefix.
            if gop >= prefix.end && early_with <= self.worst_wait {
                break;
            }
            let window = self.rendition.window(gop, length);
            let missing_without = self.bytes(&window)
                - self.overlap(&window, &earlier)
                - self.overlap(&window, &later);
            let exact_without = self.rules.exact(gop, missing_without).score;
            let exact_with = match self.overlap(&window, &prefix) {
                0 => exact_without,
                held => self.rules.exact(gop, missing_without - held).score,
            };
            let weight = f64::from(count) * self.worth;
            // Equation 5.
            loss += weight * (early_with.max(exact_with) - early_without.max(exact_without));
        }
        loss / self.bytes(&prefix) as f64
    }

    /// The score of a start at `cue` for a viewer who wants `gop`.
    fn early(&self, cue: u32, gop: u32) -> f64 {
        let early = self.rules.early(self.rendition, cue, gop);
        early.map_or(0.0, |early| early.score)
    }
}

impl Iterator for Merges<'_> {
    type Item = (Range<u32>, f64);

    fn next(&mut self) -> Option<Self::Item> {
        let (cost, dropped) = loop {
            let Reverse((cost, segment)) = self.cheapest.pop()?;
            if self.segments[segment as usize].cost == Some(cost) {
                break (cost, segment);
            }
        };
        let Segment { before, after, .. } = self.segments[dropped as usize];
        self.segments[dropped as usize].cost = None;
        if let Some(before) = before {
            self.segments[before as usize].after = after;
            self.price(before);
        }
        if let Some(after) = after {
            self.segments[after as usize].before = before;
            self.price(after);
        }
        Some((self.prefix(dropped), f64::from_bits(cost)))
    }
}
