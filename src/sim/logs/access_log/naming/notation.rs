//! Counters that are not written as one decimal number. They are rewritten as one.

use std::{borrow::Cow, sync::LazyLock};

use regex::{Captures, Regex};

use crate::{model::Map, sim::logs::access_log::entry::Entry};

/// No segment plays for more seconds than this.
const LONGEST_SEGMENT_S: u64 = 30;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Notation {
    /// The moment at which the segment was cut, as in `2026/12/20/10-00-04.ts`.
    Date,
    /// Hours, minutes and seconds from the start of the video, as in `00-01-06.ts`.
    Clock,
    /// A segment number in hexadecimal at the end of the name, as in `seg_001f.ts`.
    Hexadecimal,
}

impl Notation {
    /// `entries` are by viewer, and then by time.
    pub fn find(entries: &[Entry]) -> Option<Self> {
        let has_date = |entry: &Entry| Self::Date.pattern().is_match(&entry.url);
        if entries.iter().any(has_date) {
            return Some(Self::Date);
        }
        [Self::Clock, Self::Hexadecimal]
            .into_iter()
            .find(|notation| notation.explains(entries))
    }

    /// The first group is what stands before the counter, and the last what stands after it.
    fn pattern(self) -> &'static Regex {
        static PATTERNS: LazyLock<[Regex; 3]> = LazyLock::new(|| {
            let day = "(20[0-9]{2})[-_./]?([01][0-9])[-_./]?([0-3][0-9])";
            let time = "([0-2][0-9])[-_./:]?([0-5][0-9])[-_./:]?([0-5][0-9])";
            let extension = r"\.[0-9A-Za-z]+(?:\?|$)";
            [
                format!("([^0-9]){day}[-_./T]{time}([^0-9])"),
                format!(r"([^0-9])([0-9][0-9]?)[-_.:h]([0-5][0-9])[-_.:m]([0-5][0-9])(s?(?:\.[0-9]{{3}})?{extension})"),
                format!("([^0-9A-Fa-f])([0-9A-Fa-f]{{1,15}})({extension})"),
            ]
            .map(|pattern| Regex::new(&pattern).expect("the pattern is valid"))
        });
        &PATTERNS[self as usize]
    }

    fn number(self, found: &Captures<'_>) -> u64 {
        let parts = (2..found.len() - 1).map(|group| &found[group]);
        let append = |sum: u64, part: &str| {
            let (scale, radix) = match self {
                Self::Date => (100, 10),
                Self::Clock => (60, 10),
                Self::Hexadecimal => (0, 16),
            };
            sum * scale + u64::from_str_radix(part, radix).expect("the pattern matched digits")
        };
        parts.fold(0, append)
    }

    pub fn rewrite(self, url: &str) -> Cow<'_, str> {
        self.pattern().replace_all(url, |found: &Captures<'_>| {
            format!(
                "{}{}{}",
                &found[1],
                self.number(found),
                &found[found.len() - 1]
            )
        })
    }

    /// Whether viewers play on in this notation at the steps where a decimal reading sees a jump.
    fn explains(self, entries: &[Entry]) -> bool {
        let (mut last, mut telling, mut played_on) = (Map::default(), 0, Vec::new());
        for entry in entries {
            let Some(found) = self.pattern().captures(&entry.url) else {
                continue;
            };
            let before_counter = &entry.url[..found.get(1).map_or(0, |it| it.end())];
            let to = self.number(&found);
            let Some(from) = last.insert((entry.viewer, before_counter), to) else {
                continue;
            };
            let (is_telling, longest_step) = match self {
                Self::Hexadecimal => (from % 16 >= 9, 1),
                _ => (from / 60 != to / 60, LONGEST_SEGMENT_S),
            };
            if is_telling && from != to {
                telling += 1;
                played_on.extend((to > from && to - from <= longest_step).then_some(to));
            }
        }
        // Renditions named `a.ts` and `b.ts` also look like a step of one, but always the same step.
        played_on.len() * 2 > telling && played_on.iter().any(|&it| it != played_on[0])
    }
}
