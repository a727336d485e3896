//! When to fetch what lies ahead of a viewer, after Chen, Wang, Shen, Wee and Zhang,
//! "Segment-based Proxy Caching for Internet Streaming Media Delivery".
//!
//! Each GOP is begun as late as it can be without making it or a later one late, so that little is
//! wasted if the viewer leaves.

use crate::{
    engine::{settings::Settings, storage::Storage},
    model::{Bytes, Link, Part, Rendition},
};

/// Side by side, a fetch is begun as if it took this many times its expected time.
const MARGIN: f64 = 1.25;

/// Times are seconds from now.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ScheduledFetch {
    pub gop: u32,
    pub size: Bytes,
    pub fetch_in_s: f64,
    pub needed_in_s: f64,
}

#[derive(Debug, Default)]
pub struct FetchSchedule(pub Vec<ScheduledFetch>);

impl FetchSchedule {
    /// The missing GOPs within `prefetch_ahead` of `playing`, each with the seconds until it is
    /// needed. `playing` plays in `plays_in_s`, and the first `skipped` GOPs from it on are left out.
    pub fn missing_after(
        storage: &Storage,
        settings: &Settings,
        playing: &Part,
        skipped: u32,
        plays_in_s: f64,
    ) -> impl Iterator<Item = (u32, f64)> {
        let (rendition, horizon_s) = (&playing.rendition, settings.prefetch_ahead.as_secs_f64());
        (playing.index + skipped..rendition.gop_count())
            .take(settings.bounds.commands_per_reply)
            .map(|gop| (gop, rendition.seconds_between(playing.index, gop)))
            .take_while(move |&(_, ahead_s)| ahead_s <= horizon_s)
            .filter(|&(gop, _)| storage.is_missing(rendition.fingerprint(gop)))
            .map(move |(gop, ahead_s)| (gop, plays_in_s + ahead_s))
    }

    /// For a link on which fetches do not slow each other. `missing` are GOPs, each with when it is
    /// needed.
    pub fn side_by_side(
        rendition: &Rendition,
        missing: impl Iterator<Item = (u32, f64)>,
        link: Link,
    ) -> Self {
        let fetch = |(gop, needed_in_s): (u32, f64)| {
            let size = rendition.size(gop).bytes();
            ScheduledFetch {
                gop,
                size,
                fetch_in_s: needed_in_s - link.seconds_to_fetch(size) * MARGIN,
                needed_in_s,
            }
        };
        let mut all: Vec<ScheduledFetch> = missing.map(fetch).collect();
        all.sort_by(|a, b| a.fetch_in_s.total_cmp(&b.fetch_in_s));
        Self(all)
    }

    /// `missing` are GOPs in their order, each with when it is needed. If the link cannot be in time
    /// for all, they follow each other from `link_free_in_s` on.
    pub fn one_at_a_time(
        rendition: &Rendition,
        missing: impl Iterator<Item = (u32, f64)>,
        link: Link,
        mut link_free_in_s: f64,
    ) -> Self {
        let fetch = |(gop, needed_in_s)| ScheduledFetch {
            gop,
            size: rendition.size(gop).bytes(),
            fetch_in_s: 0.0,
            needed_in_s,
        };
        let mut all: Vec<ScheduledFetch> = missing.map(fetch).collect();
        let mut next_begins_s = f64::INFINITY;
        for one in all.iter_mut().rev() {
            one.fetch_in_s = one.needed_in_s.min(next_begins_s) - link.seconds_to_fetch(one.size);
            next_begins_s = one.fetch_in_s;
        }
        for one in &mut all {
            one.fetch_in_s = one.fetch_in_s.max(link_free_in_s);
            link_free_in_s = one.fetch_in_s + link.seconds_to_fetch(one.size);
        }
        Self(all)
    }

    /// The most bytes that are ever fetched and not yet played. A viewer who leaves wastes no more.
    pub fn buffer_bytes(&self) -> Bytes {
        let (mut oldest, mut buffered, mut most) = (0, 0, 0);
        for (index, one) in self.0.iter().enumerate() {
            buffered += one.size;
            while oldest < index && self.0[oldest].needed_in_s <= one.fetch_in_s {
                buffered -= self.0[oldest].size;
                oldest += 1;
            }
            most = most.max(buffered);
        }
        most
    }
}
