//! DYNSimple, as Ghandeharizadeh and Shayandeh use it in "Domical Cooperative Caching": every
//! title is admitted whole, and the one with the fewest requests for its size goes whole.
//!
//! Titles that are held by a cache on which this one depends go before all others. Cont-Coop and
//! Domical differ from DYNSimple, and from each other, only in which caches those are.

use super::{
    Rule,
    shelf::{Among, Shelf, Title, TitleId},
};
use crate::policy::Outlook;

#[derive(Debug)]
pub struct DynSimple;

impl Rule for DynSimple {
    fn arrive(&self, shelf: &mut Shelf, title: TitleId) {
        shelf.set_grant(title, shelf[title].rendition.gop_count());
    }

    fn overrun(&self, shelf: &mut Shelf, title: TitleId, _: u32) {
        self.arrive(shelf, title);
    }

    fn weakest(&self, shelf: &mut Shelf, outlook: &Outlook<'_>) -> Option<TitleId> {
        let now = shelf.now;
        let appraise = |title: &Title| {
            let last_kept = title
                .last_kept()
                .map(|gop| title.rendition.fingerprint(gop));
            let is_unique = !last_kept.is_some_and(outlook.is_duplicate);
            let starts = outlook
                .popularity
                .of_rendition(now, &title.rendition)
                .starts;
            (is_unique.into(), starts / title.size as f64)
        };
        Some(shelf.weakest(Among::All, appraise)?.0)
    }

    fn cut(&self, shelf: &mut Shelf, title: TitleId) {
        shelf.set_grant(title, 0);
    }
}
