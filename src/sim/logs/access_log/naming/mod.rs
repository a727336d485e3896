//! Learns how a site names its segments, from how viewers move through the URLs.

mod companions;
mod counter;
mod identity;
mod notation;
mod sample;
mod url;

use std::{borrow::Cow, cmp::Reverse, collections::BTreeMap, ops::Range};

use self::{
    counter::{Counter, Order},
    identity::Named,
    notation::Notation,
    url::{Shape, Slot, Url},
};
pub use self::{
    sample::Sample,
    url::{extension_of, is_sign},
};
use super::{
    entry::{Entry, Skip},
    media::FileType,
};
use crate::model::{Bytes, Map};

/// An MP4 or WebM object of up to this size has no media in it.
const BARE_INIT_BYTES: Bytes = 2000;
/// An object that is called "init" is one only up to this size.
const NAMED_INIT_BYTES: Bytes = 32 << 10;
/// What has no media extension must typically be this large to pass for segments.
const LEAST_UNKNOWN_BYTES: Bytes = 20_000;
/// A larger MP4 or WebM file is a whole title. With a segment's extension it may be eight times that.
pub const LARGEST_SEGMENT: Bytes = 32 << 20;

struct Sampled<'a> {
    entry: &'a Entry,
    url: Url<'a>,
}

pub struct Name {
    /// The URL with `#` for the counter, `*` for a session, and only the parameters that matter.
    pub series: String,
    pub place: Place,
}

/// Where a request is in its series.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Place {
    /// `step` is the usual rise from one segment to the next.
    Number {
        number: u64,
        step: u64,
    },
    Range {
        offset: Bytes,
    },
}

#[derive(Default)]
pub struct Naming {
    by_shape: Map<Shape, Order>,
    /// For the shapes that the sample has too few of.
    usual_counter: Option<Counter>,
    sessions: Vec<Slot>,
    sessions_by_outline: Map<u64, Vec<Slot>>,
    parameters: Vec<Slot>,
    hosts_are_aliases: bool,
    notation: Option<Notation>,
}

impl Naming {
    /// `entries` are by viewer, and then by time.
    pub fn learn(entries: &[Entry]) -> Self {
        let mut naming = Self {
            notation: Notation::find(entries),
            ..Self::default()
        };
        let urls = Vec::from_iter(entries.iter().map(|entry| naming.in_decimal(&entry.url)));
        let sampled = entries.iter().zip(&urls).map(|(entry, url)| Sampled {
            entry,
            url: Url::parse(url),
        });
        let sampled: Vec<_> = sampled.filter(|it| !is_init(it.entry, &it.url)).collect();
        naming.learn_counters(&sampled);

        let named = sampled.iter().filter_map(|request| {
            Named::new(request, &*naming.counter(request.entry, &request.url).ok()?)
        });
        let named: Vec<_> = named.collect();
        let all: Vec<_> = named.iter().collect();
        naming.sessions = identity::session_slots(&all, &[]);
        let mut any_session = naming.sessions.clone();
        for (outline, requests) in group_by(&named, Named::outline) {
            let slots = identity::session_slots(&requests, &naming.sessions);
            any_session.extend(&slots);
            naming.sessions_by_outline.insert(outline, slots);
        }
        naming.parameters = identity::content_parameters(&all, &any_session);
        let counts = |slot: Slot| {
            naming.parameters.contains(&slot) || slot.is_in_path() && !any_session.contains(&slot)
        };
        naming.hosts_are_aliases = identity::hosts_are_aliases(&all, counts);
        naming
    }

    fn learn_counters(&mut self, sampled: &[Sampled<'_>]) {
        let mut shapes = Vec::from_iter(group_by(sampled, |request| request.url.shape));
        shapes.sort_by_key(|(_, requests)| Reverse(requests.len()));
        for (shape, requests) in shapes {
            let large = requests
                .iter()
                .filter(|it| it.entry.size >= LEAST_UNKNOWN_BYTES)
                .count();
            if !FileType::of(requests[0].url.extension).is_media() && large * 2 < requests.len() {
                continue;
            }
            let order = match self.counter_of_sibling(shape) {
                Some(counter) => Order::Counted(counter.clone()),
                None => counter::learn(&requests),
            };
            if let Order::Counted(counter) = &order
                && counter.slot != Slot::Offset
            {
                self.usual_counter.get_or_insert_with(|| counter.clone());
            }
            self.by_shape.insert(shape, order);
        }
    }

    /// A hash that happens to have no letter gives its URL another shape, but the same counter.
    fn counter_of_sibling(&self, shape: Shape) -> Option<&Counter> {
        shape.with_one_number_less().find_map(|(word, sibling)| {
            match self.by_shape.get(&sibling)? {
                Order::Counted(counter) if counter.companions.contains(&word) => Some(counter),
                _ => None,
            }
        })
    }

    fn in_decimal<'a>(&self, url: &'a str) -> Cow<'a, str> {
        self.notation.map_or(url.into(), |it| it.rewrite(url))
    }

    pub fn found_sessions(&self) -> bool {
        !self.sessions.is_empty()
            || self
                .sessions_by_outline
                .values()
                .any(|slots| !slots.is_empty())
    }

    fn counter(&self, entry: &Entry, url: &Url<'_>) -> Result<Cow<'_, Counter>, Skip> {
        let file_type = FileType::of(url.extension);
        let is_ranged = entry.offset.is_some();
        match (self.by_shape.get(&url.shape), file_type) {
            (Some(Order::Counted(counter)), _) => Ok(Cow::Borrowed(counter)),
            (Some(Order::UnknownRanges), _) => Err(Skip::WholeFile),
            (_, FileType::Container) if is_ranged || entry.size > 0 && !entry.is_partial => {
                Ok(Cow::Owned(Counter::at(Slot::Offset)))
            }
            (_, FileType::Container) => Err(Skip::WholeFile),
            (_, FileType::Unknown | FileType::NotMedia) => Err(Skip::NotMedia),
            (Some(Order::Unordered), _) => Err(Skip::Unordered),
            (_, FileType::Segment) => {
                let usual = self
                    .usual_counter
                    .as_ref()
                    .filter(|it| it.read(url).is_some());
                let words = url
                    .slots
                    .iter()
                    .rev()
                    .filter(|(slot, _)| matches!(slot, Slot::Word(_)));
                let last_number = || {
                    words
                        .map(|(slot, _)| Counter::at(*slot))
                        .find(|it| it.read(url).is_some())
                };
                (usual
                    .map(Cow::Borrowed)
                    .or_else(|| last_number().map(Cow::Owned)))
                .or_else(|| is_ranged.then(|| Cow::Owned(Counter::at(Slot::Offset))))
                .ok_or(Skip::NotMedia)
            }
        }
    }

    pub fn name(&self, entry: &Entry) -> Result<Name, Skip> {
        let text = self.in_decimal(&entry.url);
        let url = Url::parse(&text);
        if is_init(entry, &url) && !self.is_later_segment(&url) {
            return Err(Skip::Init);
        }
        let counter = self.counter(entry, &url)?;
        let (place, digits) = if counter.slot == Slot::Offset {
            let offset = entry.offset.or((!entry.is_partial).then_some(0));
            (
                Place::Range {
                    offset: offset.ok_or(Skip::WholeFile)?,
                },
                0..0,
            )
        } else {
            let (number, digits) = counter.read(&url).ok_or(Skip::NotMedia)?;
            let is_segment = FileType::of(url.extension) == FileType::Segment;
            if entry.size > LARGEST_SEGMENT * if is_segment { 8 } else { 1 } {
                return Err(Skip::WholeFile);
            }
            (
                Place::Number {
                    number,
                    step: counter.step,
                },
                digits,
            )
        };
        let series = self.series(&url, &counter, digits);
        Ok(Name { series, place })
    }

    /// A segment of silence can be as small as an init object.
    fn is_later_segment(&self, url: &Url<'_>) -> bool {
        let Some(Order::Counted(counter)) = self.by_shape.get(&url.shape) else {
            return false;
        };
        FileType::of(url.extension) == FileType::Segment
            && !is_called_init(url)
            && counter.read(url).is_some_and(|(number, _)| number > 1)
    }

    fn series(&self, url: &Url<'_>, counter: &Counter, digits: Range<usize>) -> String {
        let own_sessions = self.sessions_by_outline.get(&url.shape.outline);
        let is_dropped = |slot: &Slot| {
            counter.companions.contains(slot)
                || self.sessions.contains(slot)
                || own_sessions.is_some_and(|it| it.contains(slot))
        };
        let (mut series, mut written) = (String::with_capacity(url.path_end), 0);
        for (slot, span) in &url.slots {
            let (replaced, mark) = match slot {
                Slot::Parameter(_) => break,
                Slot::Host if self.hosts_are_aliases => (span, ""),
                _ if *slot == counter.slot => (&digits, "#"),
                _ if is_dropped(slot) => (span, "*"),
                _ => continue,
            };
            series.extend([&url.text[written..replaced.start], mark]);
            written = replaced.end;
        }
        series.push_str(&url.text[written..url.path_end]);
        // In one order, whichever the player wrote them in.
        let parameters = self.parameters.iter().filter(|&&slot| slot != counter.slot);
        for (index, span) in parameters.filter_map(|&slot| url.span(slot)).enumerate() {
            let sign = if index == 0 { "?" } else { "&" };
            series.extend([sign, url.parameter_name(&span), "=", &url.text[span]]);
        }
        series
    }
}

fn group_by<T, K: Ord>(items: &[T], key: impl Fn(&T) -> K) -> BTreeMap<K, Vec<&T>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for item in items {
        groups.entry(key(item)).or_default().push(item);
    }
    groups
}

fn is_init(entry: &Entry, url: &Url<'_>) -> bool {
    let has_inits = FileType::of(url.extension).is_media()
        && !["ts", "m2ts", "aac", "ac3", "ec3", "mp3", "vtt", "webvtt"]
            .iter()
            .any(|it| it.eq_ignore_ascii_case(url.extension));
    let size = entry.length.unwrap_or(entry.size);
    has_inits
        && ((1..=BARE_INIT_BYTES).contains(&size)
            || size <= NAMED_INIT_BYTES && is_called_init(url))
}

fn is_called_init(url: &Url<'_>) -> bool {
    let mut words = url.values().filter(|it| matches!(it.0, Slot::Word(_)));
    words.any(|(_, word)| {
        let word = word
            .trim_end_matches(|c: char| c.is_ascii_digit())
            .to_ascii_lowercase();
        word.ends_with("init") || word == "initialization"
    })
}
