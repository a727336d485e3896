//! Saves and restores each title's state as `u64` values. The ledger records which objects are
//! held.

use std::time::Duration;

use super::{
    ring::Ring,
    table::{History, Notes, TitleTable},
};
use crate::{
    model::{Fingerprint, limits},
    policy::{
        Popularity,
        eviction::state_codec::{Reader, age},
    },
};

pub fn save(table: &TitleTable, page: usize) -> Option<Vec<(u64, u64)>> {
    let (now, mut values) = (table.now, Vec::new());
    for (id, title) in table.titles.page(page)? {
        let (content, history, notes) = (title.rendition.content.0, title.history, title.notes);
        let own = [
            content,
            history.requests,
            age(now, history.first_at),
            age(now, history.last_at),
            history.plays,
            history.switches,
            notes.bid.to_bits(),
            notes.turns.into(),
            notes.segment_gops.into(),
            age(title.playing_until, now),
            title.prefix.into(),
            title.grant.into(),
            title.promised,
        ];
        let places = table
            .rings
            .each_ref()
            .map(|ring| ring.position(id).unwrap_or(0));
        values.extend(own.into_iter().chain(places).map(|value| (content, value)));
    }
    Some(values)
}

pub fn restore(table: &mut TitleTable, values: &[u64], popularity: &Popularity) {
    let mut places = [Vec::new(), Vec::new()];
    for values in values.chunks_exact(15) {
        let Some(title) = read_title(table, Reader::new(values, table.now), popularity) else {
            continue;
        };
        for (places, &position) in places.iter_mut().zip(&values[13..]) {
            places.extend((position > 0).then_some((position, title)));
        }
    }
    for (ring, mut places) in table.rings.iter_mut().zip(places) {
        *ring = Ring::default();
        places.sort_unstable();
        places.into_iter().for_each(|(_, title)| ring.join(title));
    }
}

fn read_title(
    table: &mut TitleTable,
    mut reader: Reader<'_>,
    popularity: &Popularity,
) -> Option<super::TitleId> {
    let rendition = &popularity
        .curve_of(Fingerprint(reader.integer()?))?
        .rendition;
    let gops = |word: u64| word.min(rendition.gop_count().into()) as u32;
    let history = History {
        requests: reader.integer()?.min(limits::NUMBER),
        first_at: reader.time()?,
        last_at: reader.time()?,
        plays: reader.integer()?.min(limits::NUMBER),
        switches: reader.integer()?.min(limits::NUMBER),
    };
    let notes = Notes {
        bid: reader.count()?,
        turns: reader.integer()? as u32,
        segment_gops: gops(reader.integer()?),
    };
    let playing_for = Duration::from_micros(reader.integer()?).min(2 * limits::GOP_DURATION);
    let (id, now) = (table.title_of(rendition), table.now);
    let title = &mut table[id];
    (title.history, title.notes, title.playing_until) = (history, notes, now + playing_for);
    (title.prefix, title.grant) = (gops(reader.integer()?).max(1), gops(reader.integer()?));
    let promised = reader.integer()?.min(title.size);
    table.promise(id, promised);
    Some(id)
}
