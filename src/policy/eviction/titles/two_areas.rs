//! One area for prefixes and one for later segments: LRLFU and its baseline LRU-i, after Satsiou and
//! Paterakis, "Impact of Frequency-Based Cache Management Policies on the Performance of Segment
//! Based Video Caching Proxies".
//!
//! A first request earns a title its prefix. A later one bids for the next segment, with the value
//! that the title had before it. The bid is made when a viewer gets there, since most leave early.

use super::{
    Rule,
    segments::{Segment, Segmentation},
    table::{Among, Config, Title, TitleId, TitleTable},
};
use crate::{
    model::{Bytes, Time},
    policy::EvictionContext,
};

#[derive(Debug, Clone, Copy)]
pub struct TwoAreas {
    /// A title is worth RF/(T−T′). Otherwise it is worth 1/(T−T′), and its segment i an ith of that.
    counts_requests: bool,
    segments_per_request: u32,
    segmentation: fn(Option<u32>) -> Segmentation,
}

impl TwoAreas {
    pub const LRLFU: Self = Self {
        counts_requests: true,
        segments_per_request: 1,
        segmentation: |given| given.map_or(Segmentation::Pyramid, Segmentation::Fixed),
    };
    pub const LRU_I: Self = Self {
        counts_requests: false,
        ..Self::LRLFU
    };
    pub const EXPONENTIAL: Self = Self {
        counts_requests: false,
        segments_per_request: u32::MAX,
        segmentation: |_| Segmentation::Pyramid,
    };
    pub const UNIFORM: Self = Self {
        segmentation: |given| Segmentation::Fixed(given.unwrap_or(16)),
        ..Self::EXPONENTIAL
    };

    fn value(self, title: &Title, now: Time) -> f64 {
        let requests = if self.counts_requests {
            title.history.requests
        } else {
            1
        };
        requests as f64 / title.history.idle_s(now)
    }

    fn value_of_segment(self, of_title: f64, segment: &Segment) -> f64 {
        if self.counts_requests {
            of_title
        } else {
            of_title / f64::from(segment.number)
        }
    }

    fn segment(self, title: &Title, config: Config, gop: u32) -> Segment {
        (self.segmentation)(config.segment_gops).around(&title.rendition, title.prefix, gop)
    }

    fn last_segment(self, title: &Title, config: Config) -> Option<Segment> {
        Some(self.segment(title, config, title.last_kept_after_prefix()?))
    }

    fn weakest_prefix(self, table: &mut TitleTable) -> Option<TitleId> {
        let now = table.now;
        Some(
            table
                .weakest(Among::All, |title| (0, self.value(title, now)))?
                .0,
        )
    }

    fn weakest_suffix(self, table: &mut TitleTable) -> Option<(TitleId, f64)> {
        let (now, config) = (table.now, table.config);
        let appraise = |title: &Title| {
            let last = self.last_segment(title, config);
            (
                0,
                last.map_or(0.0, |last| {
                    self.value_of_segment(self.value(title, now), &last)
                }),
            )
        };
        table.weakest(Among::WithSuffix, appraise)
    }

    fn grant_prefix(self, table: &mut TitleTable, title: TitleId) {
        let prefix = table[title].prefix;
        let size = table[title].rendition.bytes(0..prefix);
        let Some(room) = prefix_area(table.config).checked_sub(size) else {
            return;
        };
        while table.prefix_bytes() > room {
            let weakest = self.weakest_prefix(table);
            let Some(weakest) = weakest.filter(|&other| !table.is_playing(other)) else {
                return;
            };
            table.forget(weakest);
        }
        table.set_grant(title, prefix);
    }

    /// Returns whether the title won its next segment. As in the paper, segments that were cut for a
    /// bid that then fails stay cut.
    fn grant_segment(self, table: &mut TitleTable, title: TitleId) -> bool {
        let (bidder, config) = (&table[title], table.config);
        let segment = self.segment(bidder, config, bidder.grant().max(bidder.prefix));
        let (bid, gops) = (
            self.value_of_segment(bidder.notes.bid, &segment),
            bidder.grant()..segment.gops.end,
        );
        let size = bidder.rendition.bytes(gops.clone());
        let Some(room) = (config.capacity - prefix_area(config)).checked_sub(size) else {
            return false;
        };
        while table.suffix_bytes() > room {
            match self.weakest_suffix(table) {
                Some((weakest, value)) if !(value >= bid || table.is_playing(weakest)) => {
                    self.cut(table, weakest)
                }
                _ => return false,
            }
        }
        let unfilled = size.saturating_sub(table.held_bytes(title, gops.clone()));
        table.set_grant(title, gops.end);
        // The viewer has passed the earlier segments, so only this one's missing bytes are
        // reserved.
        table.promise(title, unfilled);
        true
    }
}

fn prefix_area(config: Config) -> Bytes {
    config
        .capacity
        .min((config.capacity as f64 * config.prefix_share) as Bytes)
}

impl Rule for TwoAreas {
    fn arrive(&self, table: &mut TitleTable, title: TitleId) {
        if table[title].grant() == 0
            || table[title].prefix != table.prefix_for(&table[title].rendition)
        {
            table.forget(title);
            self.grant_prefix(table, title);
            return;
        }
        let unspent = if table.is_playing(title) {
            table[title].notes.turns
        } else {
            0
        };
        table[title].notes.turns = unspent.saturating_add(self.segments_per_request);
        table[title].notes.bid = self.value(&table[title], table.now);
    }

    fn overrun(&self, table: &mut TitleTable, title: TitleId, _: u32) {
        if let Some(turns) = table[title].notes.turns.checked_sub(1) {
            let is_granted = self.grant_segment(table, title);
            table[title].notes.turns = if is_granted { turns } else { 0 };
        }
    }

    fn weakest(&self, table: &mut TitleTable, _: &EvictionContext<'_>) -> Option<TitleId> {
        let suffix = self.weakest_suffix(table).map(|(title, _)| title);
        let idle_suffix = suffix.filter(|&title| !table.is_playing(title));
        idle_suffix
            .or_else(|| self.weakest_prefix(table))
            .or(suffix)
    }

    fn cut(&self, table: &mut TitleTable, title: TitleId) {
        match self.last_segment(&table[title], table.config) {
            Some(last) => table.set_grant(title, last.gops.start),
            None => table.forget(title),
        }
    }
}
