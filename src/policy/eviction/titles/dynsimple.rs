//! DYNSimple, as Ghandeharizadeh and Shayandeh use it in "Domical Cooperative Caching": every
//! title is admitted whole, and the one with the fewest requests for its size goes whole.
//!
//! Titles that are held by a cache on which this one depends go before all others. Cont-Coop and
//! Domical differ from DYNSimple, and from each other, only in which caches those are.

use super::{
    Rule,
    table::{Among, Title, TitleId, TitleTable},
};
use crate::policy::EvictionContext;

#[derive(Debug)]
pub struct DynSimple;

impl Rule for DynSimple {
    fn arrive(&self, table: &mut TitleTable, title: TitleId) {
        table.set_grant(title, table[title].rendition.gop_count());
    }

    fn overrun(&self, table: &mut TitleTable, title: TitleId, _: u32) {
        self.arrive(table, title);
    }

    fn weakest(&self, table: &mut TitleTable, context: &EvictionContext<'_>) -> Option<TitleId> {
        let now = table.now;
        let appraise = |title: &Title| {
            let last_kept = title
                .last_kept()
                .map(|gop| title.rendition.fingerprint(gop));
            let is_unique = !last_kept.is_some_and(context.is_duplicate);
            let demand = context.popularity.of_rendition(now, &title.rendition);
            // A switch of rendition counts as a request too. Switches are assumed to have decayed
            // as much as plays have.
            let unfaded = demand.plays / title.history.plays.max(1) as f64;
            let requests = demand.starts + title.history.switches as f64 * unfaded.min(1.0);
            (is_unique.into(), requests / title.size as f64)
        };
        Some(table.weakest(Among::All, appraise)?.0)
    }

    fn cut(&self, table: &mut TitleTable, title: TitleId) {
        table.set_grant(title, 0);
    }
}
