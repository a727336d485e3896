//! The merges of one rendition, cheapest first, until nothing of it is left.

use std::{cmp::Reverse, collections::BinaryHeap, ops::Range};

use crate::{
    model::{Bytes, Rendition, StartRules},
    policy::Demand,
};

/// Yields each prefix as it is dropped, with the cost of equation 6.
///
/// The paper never drops the first prefix, so a large catalogue could not fit. Here it goes last.
pub struct Merges<'a> {
    rendition: &'a Rendition,
    starts: &'a [(u32, f64)],
    rules: &'a StartRules,
    /// `bytes_before[g]` is the size of GOPs `0..g`.
    bytes_before: Vec<Bytes>,
    /// Segment `s` begins at GOP `s * prefix_gops`. Merged ones are unlinked.
    segments: Vec<Segment>,
    /// Costs are never negative, so their bits sort as they do. Repriced entries stay behind.
    cheapest: BinaryHeap<Reverse<(u64, u32)>>,
}

#[derive(Clone, Copy)]
struct Segment {
    before: Option<u32>,
    after: Option<u32>,
    /// The bits of its present cost, while it can be dropped.
    cost: Option<u64>,
}

impl<'a> Merges<'a> {
    pub fn new(demand: &'a Demand, rules: &'a StartRules) -> Self {
        let rendition = &*demand.rendition;
        let mut bytes_before = vec![0];
        for gop in rendition.gops() {
            bytes_before.push(bytes_before[gop as usize] + rendition.size(gop).bytes());
        }
        let count = rendition.gop_count().div_ceil(rules.prefix_gops);
        let segment = |index: u32| Segment {
            before: index.checked_sub(1),
            after: Some(index + 1).filter(|&after| after < count),
            cost: None,
        };
        let mut merges = Self {
            rendition,
            starts: &demand.starts,
            rules,
            bytes_before,
            segments: (0..count).map(segment).collect(),
            cheapest: BinaryHeap::with_capacity(count as usize),
        };
        (0..count).for_each(|segment| merges.price(segment));
        merges
    }

    fn prefix(&self, segment: u32) -> Range<u32> {
        let length = self.rules.prefix_gops;
        self.rendition.window(segment * length, length)
    }

    fn bytes(&self, gops: &Range<u32>) -> Bytes {
        self.bytes_before[gops.end as usize] - self.bytes_before[gops.start as usize]
    }

    /// The bytes of `window` that lie in the prefix of `segment`.
    fn overlap(&self, window: &Range<u32>, segment: Option<u32>) -> Bytes {
        segment.map_or(0, |segment| {
            let prefix = self.prefix(segment);
            let start = window.start.max(prefix.start);
            self.bytes(&(start..window.end.min(prefix.end).max(start)))
        })
    }

    fn price(&mut self, segment: u32) {
        let Segment {
            before,
            after,
            cost,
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
        let prefix = self.prefix(segment);
        let end = after.map_or(self.rendition.gop_count(), |after| self.prefix(after).start);
        let first_touched = (prefix.start + 1).saturating_sub(self.rules.prefix_gops);
        let untouched = self.starts.partition_point(|&(gop, _)| gop < first_touched);

        let mut loss = 0.0;
        for &(gop, weight) in &self.starts[untouched..] {
            if gop >= end || (gop >= prefix.end && !self.is_in_reach(prefix.start, gop)) {
                break;
            }
            let window = self.rendition.window(gop, self.rules.prefix_gops);
            let missing_without =
                self.bytes(&window) - self.overlap(&window, before) - self.overlap(&window, after);
            let missing_with = missing_without - self.overlap(&window, Some(segment));
            let own_segment = if gop < prefix.start {
                before
            } else {
                Some(segment)
            };
            let with = self.score(gop, missing_with, own_segment);
            loss += weight * (with - self.score(gop, missing_without, before));
        }
        loss / self.bytes(&prefix) as f64
    }

    /// Whether an early start at `cue` is worth anything to a viewer who wants `gop`.
    fn is_in_reach(&self, cue: u32, gop: u32) -> bool {
        let early = self.rules.early(self.rendition, cue, gop);
        early.is_some_and(|early| early.score > 0.0)
    }

    /// Equation 5, for a start at `gop` in `segment`.
    fn score(&self, gop: u32, missing: Bytes, segment: Option<u32>) -> f64 {
        let cue = segment.map(|segment| self.prefix(segment).start);
        let early = cue.and_then(|cue| self.rules.early(self.rendition, cue, gop));
        let exact = self.rules.exact(gop, missing).score;
        early.map_or(exact, |early| early.score.max(exact))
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
