//! Finds the parts of a path that the segment's number determines, such as the length in
//! `12_6006.ts` or the folder in `1/12.ts`. Left in the name, they would split one rendition into many.

use std::collections::BTreeSet;

use super::{
    Sampled,
    counter::Counter,
    url::{Slot, hash},
};
use crate::model::{Map, Set};

/// A slot with fewer values than this could be the steps of a bitrate ladder.
const LEAST_VALUES: usize = 8;
const LEAST_EVIDENCE: usize = 5;

/// `requests` are of one shape, by viewer and then by time.
pub fn find(counter: &Counter, requests: &[&Sampled<'_>]) -> Vec<Slot> {
    let mut slots = BTreeSet::from_iter(requests[0].url.values().map(|(slot, _)| slot));
    slots.retain(|&slot| {
        slot.is_in_path()
            && slot != counter.slot
            && !counter.companions.contains(&slot)
            && follows_from_number(slot, counter, requests)
    });
    slots.into_iter().collect()
}

/// Whether the slot changes during playback, which a title does not, and is the same for every viewer
/// of a segment, which a rendition is not.
fn follows_from_number(slot: Slot, counter: &Counter, requests: &[&Sampled<'_>]) -> bool {
    let (mut by_segment, mut by_viewer) = (Map::default(), Map::default());
    let mut values = Map::<u64, Set<&str>>::default();
    let (mut agreed, mut changes_in_play) = (0, 0);
    for Sampled { url, entry } in requests {
        let (Some((number, _)), Some(span)) = (counter.read(url), url.span(slot)) else {
            continue;
        };
        let value = &url.text[span];
        let stays = |(it, _): &(Slot, &str)| {
            it.is_in_path()
                && ![slot, counter.slot].contains(it)
                && !counter.companions.contains(it)
        };
        let series = url
            .values()
            .filter(stays)
            .fold(0, |sum, it| hash((sum, it)));
        values.entry(series).or_default().insert(value);
        match by_segment.insert((series, number), value) {
            Some(before) if before == value => agreed += 1,
            Some(_) => return false,
            None => {}
        }
        let before = by_viewer.insert((entry.viewer, series), (number, value));
        changes_in_play += usize::from(before.is_some_and(|it| it.0 < number && it.1 != value));
    }
    agreed.min(changes_in_play) >= LEAST_EVIDENCE
        && values.values().any(|it| it.len() >= LEAST_VALUES)
}
