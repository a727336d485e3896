//! Adaptive and lazy segmentation, after Chen, Wang, Shen, Wee and Zhang, "Segment-based Proxy
//! Caching for Internet Streaming Media Delivery".
//!
//! A new title may keep all that is watched of it. When it is first a victim, it is cut into
//! segments as long as its mean viewing, and keeps two. After that it loses one at a time.

use super::{
    Rule,
    table::{Among, Title, TitleId, TitleTable},
};
use crate::{model::Time, policy::EvictionContext};

#[derive(Debug)]
pub struct Lazy;

fn mean_viewing_gops(title: &Title) -> f64 {
    title.history.plays as f64 / title.history.requests.max(1) as f64
}

/// Bytes watched a second, for each byte kept. That rate is taken to have fallen once the title
/// has been idle for longer than its usual gap between requests.
fn utility(title: &Title, now: Time) -> f64 {
    let history = &title.history;
    let usual_gap_s =
        history.last_at.seconds_since(history.first_at) / history.requests.max(1) as f64;
    let mean_viewing_bytes =
        mean_viewing_gops(title) * title.size as f64 / f64::from(title.rendition.gop_count());
    mean_viewing_bytes / usual_gap_s.max(history.idle_s(now)) / title.kept_bytes().max(1) as f64
}

impl Rule for Lazy {
    fn arrive(&self, table: &mut TitleTable, title: TitleId) {
        if table[title].notes.segment_gops == 0 {
            table.set_grant(title, table[title].rendition.gop_count());
        }
    }

    /// The next segment is granted again if the average viewer gets at least half way to its end.
    fn overrun(&self, table: &mut TitleTable, title: TitleId, _: u32) {
        let longer = table[title].grant() + table[title].notes.segment_gops;
        if 2.0 * mean_viewing_gops(&table[title]) >= f64::from(longer) {
            table.set_grant(title, longer.min(table[title].rendition.gop_count()));
        }
    }

    fn weakest(&self, table: &mut TitleTable, _: &EvictionContext<'_>) -> Option<TitleId> {
        let now = table.now;
        Some(
            table
                .weakest(Among::All, |title| (0, utility(title, now)))?
                .0,
        )
    }

    fn cut(&self, table: &mut TitleTable, id: TitleId) {
        let title = &mut table[id];
        let grant = match title.notes.segment_gops {
            0 => {
                title.notes.segment_gops =
                    (mean_viewing_gops(title).round() as u32).clamp(1, title.rendition.gop_count());
                title.grant().min(2 * title.notes.segment_gops)
            }
            length => title.last_kept().unwrap_or_default() / length * length,
        };
        table.set_grant(id, grant);
    }
}
