//! Finds the part of a URL that counts up as a viewer plays.
//!
//! Each run of digits is tried as the counter. Requests of one viewer that agree in everything else
//! then form a series, and the true counter is the one that keeps rising in its series.

use std::{collections::BTreeSet, ops::Range};

use chrono::NaiveDateTime;

use super::{
    Sampled, companions,
    url::{Slot, Url, hash},
};
use crate::model::{Map, Set};

/// A request is compared with so many of its viewer's requests before it.
const WINDOW: usize = 12;
const RUNS_PER_SLOT: usize = 3;
const MAX_CANDIDATES: usize = 24;
/// More requests than this add time and no certainty.
const MAX_REQUESTS: usize = 4000;

pub enum Order {
    Counted(Counter),
    /// The names change as viewers play, and nothing in them rises.
    Unordered,
    /// Viewers ask for parts of one file again and again, and the log does not say which.
    UnknownRanges,
    /// No viewer went from one of these URLs to another.
    Unknown,
}

#[derive(Debug, Clone)]
pub struct Counter {
    pub slot: Slot,
    /// Which run of digits in the slot, counted from the last.
    run: usize,
    /// The slots that change with the counter, such as a hash or a signature for each segment.
    pub companions: Vec<Slot>,
    /// The usual rise from one segment to the next. It is 1 unless the names are media times.
    pub step: u64,
    /// Numbers of renditions that stand before the counter with no sign between, as ffmpeg writes
    /// them. Empty if the counter stands alone.
    prefixes: BTreeSet<String>,
    /// Where only some names have a prefix, the text before it: the `ep` of `ep12` + `5.ts`.
    prefixed_stems: Option<BTreeSet<String>>,
}

impl Counter {
    pub fn at(slot: Slot) -> Self {
        Self {
            slot,
            run: 0,
            companions: Vec::new(),
            step: 1,
            prefixes: BTreeSet::new(),
            prefixed_stems: None,
        }
    }

    /// The counter's value, and where it stands in the URL.
    pub fn read(&self, url: &Url<'_>) -> Option<(u64, Range<usize>)> {
        let mut run = url.digit_runs(self.slot).nth(self.run)?;
        let has_prefix = !self.prefixes.is_empty()
            && (self.prefixed_stems.as_ref()).is_none_or(|it| it.contains(stem(url, &run)));
        if has_prefix {
            run.start += self.prefix_length(&url.text[run.clone()]);
        }
        let digits = &url.text[run.clone()];
        let as_date = || NaiveDateTime::parse_from_str(digits, "%Y%m%d%H%M%S").ok();
        let number = match (digits.len() == 14 && digits.starts_with("20"))
            .then(as_date)
            .flatten()
        {
            Some(date) => date.and_utc().timestamp().unsigned_abs(),
            None => digits.parse().ok()?,
        };
        Some((number, run))
    }

    fn prefix_length(&self, digits: &str) -> usize {
        let Some(usual) = self.prefixes.first().map(String::len) else {
            return 0;
        };
        let leaves_a_number =
            |&length: &usize| digits.len() == length + 1 || !digits[length..].starts_with('0');
        let mut known =
            (1..digits.len()).filter(|&length| self.prefixes.contains(&digits[..length]));
        known
            .rfind(leaves_a_number)
            .unwrap_or(usual.min(digits.len() - 1))
    }

    fn learn_prefixes(&mut self, requests: &[&Sampled<'_>], moving: &[Slot]) {
        let readings: Vec<_> = requests
            .iter()
            .filter_map(|it| self.split(it, moving))
            .collect();
        let prefix_at = |(index, &(series, to)): (usize, &(u64, _))| {
            let mut recent = readings[..index]
                .iter()
                .rev()
                .take(WINDOW)
                .filter(|it| it.0 == series);
            let prefix = recent.find_map(|&(_, from)| Reading::joined_prefix(to, from))?;
            Some((to.stem, prefix))
        };
        let mut prefixes: Vec<_> = readings.iter().enumerate().filter_map(prefix_at).collect();
        // With a prefix, no number could have a single digit.
        let single_digits = readings.iter().filter(|(_, it)| it.digits.len() == 1);
        let bare_stems: Vec<&str> = single_digits.map(|(_, it)| it.stem).collect();
        if prefixes.len() <= bare_stems.len() {
            prefixes.retain(|(stem, prefix)| !prefix.is_empty() && !bare_stems.contains(stem));
            self.prefixed_stems = Some(prefixes.iter().map(|it| it.0.into()).collect());
        }
        prefixes.retain(|(_, prefix)| !prefix.is_empty());
        self.prefixes = prefixes.iter().map(|it| it.1.into()).collect();
    }

    /// Each step that a viewer took within a series, if this is the counter.
    fn steps<'r>(&self, requests: &[&'r Sampled<'r>], moving: &[Slot]) -> Vec<Step<'r>> {
        let (mut steps, mut recent) = (Vec::new(), Vec::<(u64, Reading<'_>, bool)>::new());
        for request in requests {
            let Some((series, to)) = self.split(request, moving) else {
                continue;
            };
            let mut is_rise = false;
            if let Some(&(_, from, follows_a_rise)) =
                recent.iter().rev().take(WINDOW).find(|it| it.0 == series)
            {
                is_rise = to.number > from.number;
                steps.extend((to.number != from.number).then_some(Step {
                    from,
                    to,
                    follows_a_rise,
                }));
            }
            recent.push((series, to, is_rise));
        }
        steps
    }

    /// The hash of the viewer and of all that must stay the same in a series, and the counter.
    fn split<'r>(&self, request: &'r Sampled<'_>, moving: &[Slot]) -> Option<(u64, Reading<'r>)> {
        let url = &request.url;
        let (number, run) = match self.slot {
            Slot::Offset => (request.entry.offset?, 0..0),
            _ => self.read(url)?,
        };
        let rest_of = |(slot, span): &(Slot, Range<usize>)| match *slot {
            Slot::Host => 0,
            slot if slot == self.slot && slot.is_in_path() => hash((
                &url.text[span.start..run.start],
                &url.text[run.end..span.end],
            )),
            slot if slot == self.slot || self.companions.contains(&slot) => 0,
            slot if !slot.is_in_path() && moving.contains(&slot) => 0,
            _ => hash(&url.text[span.clone()]),
        };
        let series =
            (url.slots.iter()).fold(request.entry.viewer, |sum, slot| hash((sum, rest_of(slot))));
        Some((
            series,
            Reading {
                number,
                stem: stem(url, &run),
                digits: &url.text[run],
            },
        ))
    }
}

/// The text between the last slash and the digits.
fn stem<'a>(url: &Url<'a>, digits: &Range<usize>) -> &'a str {
    url.text[..digits.start]
        .rsplit('/')
        .next()
        .unwrap_or_default()
}

#[derive(Clone, Copy)]
struct Reading<'a> {
    number: u64,
    digits: &'a str,
    stem: &'a str,
}

impl<'a> Reading<'a> {
    /// The `1` of a step from `19` to `110`.
    fn joined_prefix(self, from: Self) -> Option<&'a str> {
        let before_zeros = self.digits.trim_end_matches('0');
        let (prefix, zeros) = (
            before_zeros.strip_suffix('1')?,
            self.digits.len() - before_zeros.len(),
        );
        let nines = from.digits.strip_prefix(prefix)?;
        (zeros > 0 && nines.len() == zeros && nines.bytes().all(|it| it == b'9')).then_some(prefix)
    }
}

struct Step<'a> {
    from: Reading<'a>,
    to: Reading<'a>,
    follows_a_rise: bool,
}

impl Step<'_> {
    fn rise(&self) -> Option<u64> {
        self.to.number.checked_sub(self.from.number)
    }
}

/// `requests` are of one shape, by viewer and then by time.
pub fn learn(requests: &[&Sampled<'_>]) -> Order {
    let requests = &requests[..requests.len().min(MAX_REQUESTS)];
    if has_unknown_ranges(requests) {
        return Order::UnknownRanges;
    }
    let (moving, followers) = moving_slots(requests);
    let best_of = |mut candidates: Vec<Counter>| {
        candidates.retain(|counter| !is_cache_buster(counter.slot, requests, &moving));
        let tried = candidates.into_iter().filter_map(|mut counter| {
            counter.learn_prefixes(requests, &moving);
            let steps = counter.steps(requests, &moving);
            Some((score(&counter, &steps, followers)?, counter))
        });
        // Of equals the first wins, which is the last number of the name.
        tried.reduce(|best, next| if next.0 > best.0 { next } else { best })
    };
    let with_companions = || {
        let mut candidates = candidates(requests);
        candidates.retain(|counter| moving.contains(&counter.slot));
        for counter in &mut candidates {
            counter.companions =
                Vec::from_iter(moving.iter().copied().filter(|&slot| slot != counter.slot));
        }
        best_of(candidates)
    };
    match best_of(candidates(requests)).or_else(with_companions) {
        Some((_, mut counter)) => {
            counter
                .companions
                .extend(companions::find(&counter, requests));
            let steps = counter.steps(requests, &moving);
            Order::Counted(with_step(counter, &steps))
        }
        None if moving.iter().any(|slot| slot.is_in_path()) && followers > 1 => Order::Unordered,
        None => Order::Unknown,
    }
}

fn has_unknown_ranges(requests: &[&Sampled<'_>]) -> bool {
    let mut sizes = Map::default();
    let other_parts = requests.iter().filter(|Sampled { entry, url }| {
        let before = sizes.insert((entry.viewer, url.text), entry.size);
        entry.is_partial && entry.offset.is_none() && before.is_some_and(|it| it != entry.size)
    });
    other_parts.count() * 2 > requests.len()
}

/// Whether this is a parameter that rises with each request and names nothing, as `?_=TIME` does.
fn is_cache_buster(slot: Slot, requests: &[&Sampled<'_>], moving: &[Slot]) -> bool {
    if !matches!(slot, Slot::Parameter(_)) {
        return false;
    }
    let (mut last, mut repeats, mut renamed) = (Map::default(), 0, 0);
    for Sampled { url, .. } in requests {
        let value = url.span(slot).map(|span| &url.text[span]);
        if let Some(before) = last.insert(&url.text[..url.path_end], value) {
            repeats += 1;
            renamed += usize::from(before != value);
        }
    }
    moving.contains(&Slot::Offset)
        || moving.iter().any(|it| it.is_in_path()) && renamed * 2 > repeats
}

fn candidates(requests: &[&Sampled<'_>]) -> Vec<Counter> {
    let mut places = BTreeSet::new();
    for Sampled { url, entry } in requests.iter().take(100) {
        for (slot, _) in url.values().filter(|(slot, _)| *slot != Slot::Host) {
            places.extend(
                (0..url.digit_runs(slot).take(RUNS_PER_SLOT).count()).map(|run| (run, slot)),
            );
        }
        places.extend(entry.offset.map(|_| (0, Slot::Offset)));
    }
    let counter = |(run, slot)| Counter {
        run,
        ..Counter::at(slot)
    };
    places
        .into_iter()
        .take(MAX_CANDIDATES)
        .map(counter)
        .collect()
}

/// The slots that often get a value that is new to the viewer. The second result is the number of
/// followers, which are the requests that come after another of the same viewer.
fn moving_slots(requests: &[&Sampled<'_>]) -> (Vec<Slot>, usize) {
    let (mut seen, mut news, mut followers) = (Set::default(), Map::<Slot, usize>::default(), 0);
    for own in requests.chunk_by(|a, b| a.entry.viewer == b.entry.viewer) {
        seen.clear();
        followers += own.len() - 1;
        for (index, Sampled { url, entry }) in own.iter().enumerate() {
            let values = url.values().map(|(slot, value)| (slot, hash(value)));
            for (slot, value) in values.chain(entry.offset.map(|offset| (Slot::Offset, offset))) {
                if seen.insert((slot, value)) && index > 0 {
                    *news.entry(slot).or_default() += 1;
                }
            }
        }
    }
    news.retain(|_, count| *count * 5 >= followers);
    (
        BTreeSet::from_iter(news.into_keys()).into_iter().collect(),
        followers,
    )
}

/// `None` if the steps are too few, or go down too often, to be those of playback.
fn score(counter: &Counter, steps: &[Step<'_>], followers: usize) -> Option<usize> {
    let rises = || steps.iter().filter(|step| step.rise().is_some());
    let (count, falls) = (rises().count(), steps.len() - rises().count());
    // A step from the picture's number to the sound's is a rise too, but no second rise follows it.
    let weight = |step: &Step<'_>| {
        (1 + 3 * usize::from(step.follows_a_rise)) * (1 + usize::from(step.rise() == Some(1)))
    };
    let is_in_name = matches!(counter.slot, Slot::Word(_));
    let sum = rises().map(weight).sum::<usize>() * (1 + usize::from(is_in_name));
    let ones = rises().filter(|step| step.rise() == Some(1)).count();
    ((count > 2 * falls || ones >= falls.max(1)) && count * 5 >= followers).then_some(sum)
}

fn with_step(mut counter: Counter, steps: &[Step<'_>]) -> Counter {
    let mut rises: Vec<u64> = steps.iter().filter_map(Step::rise).collect();
    rises.sort_unstable();
    let ones = rises.partition_point(|&rise| rise == 1);
    counter.step = if ones * 3 >= rises.len() {
        1
    } else {
        rises[(rises.len() - 1) * 2 / 3]
    };
    counter
}
