//! Finds which parts of a URL say what the object is, and which only say who asks for it.
//!
//! The evidence is the size of the replies: two URLs are one object if their sizes keep agreeing.

use std::{ops::Range, sync::LazyLock};

use regex::Regex;

use super::{
    Sampled,
    counter::Counter,
    url::{Slot, hash},
};
use crate::model::{Bytes, Map, Set};

/// A logged size may include headers, which differ from one reply to the next.
const SIZE_TOLERANCE: Bytes = 600;
/// So many values, each used by one viewer alone, are not chance.
const ENOUGH_VALUES: usize = 10;
/// A signed URL's expiry lies this many seconds after the request.
const EXPIRY_S: Range<i64> = 1..90 * 86_400;
const MAX_PARAMETERS: usize = 64;

/// A request, without the slots that change from one segment to the next.
pub struct Named<'a> {
    request: &'a Sampled<'a>,
    number: u64,
    slots: Vec<(Slot, &'a str)>,
    /// The hash of the text before the counter in its slot: the `seg` of `seg12`.
    stem: u64,
}

impl<'a> Named<'a> {
    pub fn new(request: &'a Sampled<'a>, counter: &Counter) -> Option<Self> {
        let url = &request.url;
        let (number, stem) = match (counter.slot, request.entry.offset) {
            (Slot::Offset, offset) => (offset?, 0),
            (slot, _) => {
                let ((number, run), span) = (counter.read(url)?, url.span(slot)?);
                (number, hash(&url.text[span.start..run.start]))
            }
        };
        let stays =
            |(slot, _): &(Slot, &str)| *slot != counter.slot && !counter.companions.contains(slot);
        let slots = url.values().filter(stays).collect();
        (request.entry.size > 0).then_some(Self {
            request,
            number,
            slots,
            stem,
        })
    }

    pub fn outline(&self) -> u64 {
        self.request.url.shape.outline
    }

    fn viewer(&self) -> u64 {
        self.request.entry.viewer
    }

    fn size(&self) -> Bytes {
        self.request.entry.size
    }

    fn value(&self, slot: Slot) -> Option<&'a str> {
        self.slots.iter().find(|it| it.0 == slot).map(|it| it.1)
    }

    fn hash_of(&self, counts: impl Fn(Slot) -> bool) -> u64 {
        let counted = self.slots.iter().filter(|(slot, _)| counts(*slot));
        counted.fold(0, |sum: u64, slot| sum.wrapping_add(hash(slot)))
    }

    fn series(&self, counts: impl Fn(Slot) -> bool) -> u64 {
        hash((self.hash_of(counts), self.stem, self.request.url.extension))
    }
}

/// Of the pairs of requests that differ only in some slots: how many there are, and how many agree
/// in size.
#[derive(Clone, Copy)]
struct Agreement {
    pairs: usize,
    alike: usize,
}

impl Agreement {
    fn of(requests: &[&Named<'_>], counts: impl Fn(Slot) -> bool, tested: &[Slot]) -> Self {
        let (mut last, mut agreement) = (Map::default(), Self { pairs: 0, alike: 0 });
        for request in requests {
            let object = (
                request.series(|slot| counts(slot) && !tested.contains(&slot)),
                request.number,
            );
            let label = request.hash_of(|slot| tested.contains(&slot));
            if let Some((other_label, size)) = last.insert(object, (label, request.size()))
                && other_label != label
            {
                agreement.pairs += 1;
                agreement.alike += usize::from(size.abs_diff(request.size()) <= SIZE_TOLERANCE);
            }
        }
        agreement
    }

    fn is_at_least(self, percent: usize) -> bool {
        self.pairs > 0 && self.alike * 100 >= self.pairs * percent
    }
}

/// Agreement proves little where all segments of a rendition have one size.
fn sizes_vary(requests: &[&Named<'_>]) -> bool {
    let mut last = Map::default();
    let steps = requests.iter().filter_map(|request| {
        let before = last.insert(
            (request.viewer(), request.series(Slot::is_in_path)),
            request.size(),
        )?;
        Some(before.abs_diff(request.size()) > SIZE_TOLERANCE)
    });
    let steps: Vec<bool> = steps.collect();
    steps.iter().filter(|&&differs| differs).count() * 2 > steps.len()
}

/// How the viewers use the values of one slot.
struct Usage {
    values: usize,
    /// Hardly any value is used by two viewers.
    is_private: bool,
}

impl Usage {
    fn of(requests: &[&Named<'_>], slot: Slot) -> Self {
        let uses: Set<_> = (requests
            .iter()
            .filter_map(|it| Some((it.value(slot)?, it.viewer()))))
        .collect();
        let values = uses
            .iter()
            .map(|(value, _)| value)
            .collect::<Set<_>>()
            .len();
        Self {
            values,
            is_private: values > 1 && values * 10 >= uses.len() * 9,
        }
    }
}

fn slots_of(requests: &[&Named<'_>], is_wanted: impl Fn(Slot) -> bool) -> Vec<Slot> {
    let all: Set<Slot> = requests
        .iter()
        .flat_map(|it| it.slots.iter().map(|(slot, _)| *slot))
        .collect();
    let mut slots: Vec<_> = all.into_iter().filter(|&slot| is_wanted(slot)).collect();
    slots.sort_unstable();
    slots
}

fn mostly(requests: &[&Named<'_>], test: impl Fn(&Named<'_>) -> bool) -> bool {
    requests.iter().filter(|request| test(request)).count() * 10 >= requests.len() * 9
}

/// The slots of the path that name a session, or sign the URL.
pub fn session_slots(requests: &[&Named<'_>], known: &[Slot]) -> Vec<Slot> {
    // Wowza's `w1001`, or a value that says what it is.
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"^w[0-9]{3,}$|(?i)^(sid|sess|tok|exp|hdnt|auth|sig)|(token|hmac)(=|%3d)")
            .expect("the pattern is valid")
    });
    let is_expiry = |slot| {
        mostly(requests, |request| {
            let time = request
                .value(slot)
                .and_then(|value| value.parse::<i64>().ok());
            time.is_some_and(|time| {
                EXPIRY_S.contains(&(time - request.request.entry.micros / 1_000_000))
            })
        })
    };
    let is_token = |slot| {
        mostly(requests, |it| {
            it.value(slot).is_some_and(|value| TOKEN.is_match(value))
        })
    };
    let are_sizes_proof = sizes_vary(requests);
    let mut suspects = slots_of(requests, |slot| slot.is_in_path() && !known.contains(&slot));
    suspects.retain(|&slot| {
        let usage = Usage::of(requests, slot);
        is_expiry(slot)
            || usage.is_private
                && (are_sizes_proof || usage.values >= ENOUGH_VALUES || is_token(slot))
    });

    // A token may take several slots. A title that each viewer happens to watch alone is a suspect too.
    let without = |spared: Option<&Slot>| {
        Vec::from_iter(suspects.iter().copied().filter(|it| Some(it) != spared))
    };
    let counts =
        |slot: Slot| !known.contains(&slot) && (slot.is_in_path() || is_quality(requests, slot));
    let qualities = slots_of(requests, counts);
    let mut choices = suspects.iter().map(Some).chain([None]).map(without);
    let is_session = |slots: &Vec<Slot>| {
        Agreement::of(requests, |it| qualities.contains(&it), slots).is_at_least(80)
    };
    choices.find(is_session).unwrap_or_default()
}

/// Whether this is a parameter whose name says that it picks a title or a rendition, and whose
/// values the viewers share.
fn is_quality(requests: &[&Named<'_>], slot: Slot) -> bool {
    static NAME: LazyLock<Regex> = LazyLock::new(|| {
        let words =
            "bitrate|quality|resolution|rendition|variant|itag|track|lang|profile|height|width";
        let pattern = format!(
            "(?i){words}|^(video|asset|file|title|content|stream|media)(_?id)?$|^(br|res|q|id)$"
        );
        Regex::new(&pattern).expect("the pattern is valid")
    });
    let name = |request: &&Named<'_>| {
        let url = &request.request.url;
        Some(NAME.is_match(url.parameter_name(&url.span(slot)?)))
    };
    matches!(slot, Slot::Parameter(_)) && requests.iter().find_map(name) == Some(true) && {
        let usage = Usage::of(requests, slot);
        !usage.is_private || usage.values < ENOUGH_VALUES
    }
}

/// The parameters of the query that make an object a different one.
pub fn content_parameters(requests: &[&Named<'_>], sessions: &[Slot]) -> Vec<Slot> {
    let parameters = slots_of(requests, |slot| matches!(slot, Slot::Parameter(_)));
    let parameters = &parameters[..parameters.len().min(MAX_PARAMETERS)];
    let mut kept: Vec<Slot> = (parameters
        .iter()
        .copied()
        .filter(|&it| is_quality(requests, it)))
    .collect();
    // One at a time, since a token seems to change the size for as long as the quality is left out.
    loop {
        let counts =
            |slot: Slot| kept.contains(&slot) || slot.is_in_path() && !sessions.contains(&slot);
        let others = parameters
            .iter()
            .copied()
            .filter(|slot| !kept.contains(slot));
        let tried = others.map(|slot| (Agreement::of(requests, counts, &[slot]), slot));
        // Half of the pairs may be sound, whose segments have much the same size in every title.
        let changing =
            tried.filter(|(agreement, _)| agreement.pairs > 0 && !agreement.is_at_least(70));
        match changing
            .min_by_key(|&(it, slot)| (it.alike * 20 / it.pairs, Usage::of(requests, slot).values))
        {
            Some((_, slot)) => kept.push(slot),
            None => return kept,
        }
    }
}

/// Whether the hosts are names for one site, and not sites that happen to have the same paths.
pub fn hosts_are_aliases(requests: &[&Named<'_>], counts: impl Fn(Slot) -> bool) -> bool {
    let mut last = Map::default();
    let hops = requests.iter().filter(|request| {
        let host = request.value(Slot::Host);
        (last.insert((request.viewer(), request.series(&counts)), host))
            .is_some_and(|before| before != host)
    });
    let viewers_hop = hops.count() * 10 > requests.len();
    viewers_hop
        || Agreement::of(requests, &counts, &[Slot::Host]).is_at_least(90) && sizes_vary(requests)
}
