//! A URL as a row of slots, any of which may count segments or name a session.

use std::{hash::BuildHasher, ops::Range};

use foldhash::fast::FixedState;
use smallvec::SmallVec;

/// A longer extension is part of the name.
const MAX_EXTENSION_BYTES: usize = 6;
const MAX_SLOTS: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Slot {
    /// A word of the file's name, counted from the last, since a title may come first.
    Word(u8),
    /// Counted from the root.
    Folder(u8),
    /// A parameter of the query, by the hash of its name.
    Parameter(u64),
    /// Where the byte range begins.
    Offset,
    Host,
}

impl Slot {
    pub fn is_in_path(self) -> bool {
        matches!(self, Self::Word(_) | Self::Folder(_))
    }
}

/// URLs of one shape have the same slots in their paths.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shape {
    /// The number of folders, the signs between the words, and the extension.
    pub outline: u64,
    /// A bit for each word of the name that is a number.
    numbers: u64,
}

impl Shape {
    /// The shapes that the URL would have if one all-digit word of its name had a letter in it, each
    /// with the slot of that word.
    pub fn with_one_number_less(self) -> impl Iterator<Item = (Slot, Self)> {
        let words = (0..64).filter(move |word| self.numbers >> word & 1 == 1);
        words.map(move |word| {
            (
                Slot::Word(word),
                Self {
                    numbers: self.numbers ^ 1 << word,
                    ..self
                },
            )
        })
    }
}

pub struct Url<'a> {
    pub text: &'a str,
    pub extension: &'a str,
    pub shape: Shape,
    /// Where the query's `?` is, or else the end.
    pub path_end: usize,
    /// In the order in which they stand.
    pub slots: SmallVec<[(Slot, Range<usize>); 12]>,
}

pub fn hash(value: impl std::hash::Hash) -> u64 {
    FixedState::default().hash_one(value)
}

/// Empty if the file has none.
pub fn extension_of(url: &str) -> &str {
    let path = url.split('?').next().unwrap_or_default();
    let after_dot = path.rsplit_once('.').map_or("", |(_, rest)| rest);
    let is_extension = after_dot.len() <= MAX_EXTENSION_BYTES
        && after_dot.bytes().all(|byte| byte.is_ascii_alphanumeric())
        && after_dot.bytes().any(|byte| byte.is_ascii_alphabetic());
    if is_extension { after_dot } else { "" }
}

impl<'a> Url<'a> {
    /// Takes `host/path?query`.
    pub fn parse(text: &'a str) -> Self {
        let (path_end, extension) = (text.find('?').unwrap_or(text.len()), extension_of(text));
        let mut slots = SmallVec::new();
        let mut start = 0;
        for slash in memchr::memchr_iter(b'/', &text.as_bytes()[..path_end]).take(MAX_SLOTS) {
            let slot = (slots.len() as u8)
                .checked_sub(1)
                .map_or(Slot::Host, Slot::Folder);
            slots.push((slot, start..slash));
            start = slash + 1;
        }

        let (folders, mut signs, mut numbers) = (slots.len(), 0u64, 0u64);
        let name_end = path_end - extension.len();
        for word in text[start..name_end].split(is_sign).take(MAX_SLOTS) {
            let end = start + word.len();
            signs = signs.rotate_left(7)
                ^ u64::from(*text.as_bytes()[..name_end].get(end).unwrap_or(&0));
            if !word.is_empty() {
                numbers = numbers << 1 | u64::from(word.bytes().all(|byte| byte.is_ascii_digit()));
                slots.push((Slot::Word(0), start..end));
            }
            start = end + 1;
        }
        for (number, (slot, _)) in (0..).zip(slots[folders..].iter_mut().rev()) {
            *slot = Slot::Word(number);
        }

        start = path_end + 1;
        for parameter in text
            .get(start..)
            .unwrap_or_default()
            .split_terminator('&')
            .take(MAX_SLOTS)
        {
            let (name, value) = parameter.split_once('=').unwrap_or(("", parameter));
            let end = start + parameter.len();
            slots.push((Slot::Parameter(hash(name)), end - value.len()..end));
            start = end + 1;
        }
        let shape = Shape {
            outline: hash((folders, signs, extension)),
            numbers,
        };
        Self {
            text,
            extension,
            shape,
            path_end,
            slots,
        }
    }

    pub fn span(&self, slot: Slot) -> Option<Range<usize>> {
        self.slots
            .iter()
            .find(|(it, _)| *it == slot)
            .map(|(_, span)| span.clone())
    }

    pub fn values(&self) -> impl Iterator<Item = (Slot, &'a str)> {
        self.slots
            .iter()
            .map(|(slot, span)| (*slot, &self.text[span.clone()]))
    }

    /// The name of the parameter whose value is at `span`.
    pub fn parameter_name(&self, span: &Range<usize>) -> &'a str {
        let before = &self.text[..span.start];
        before
            .rsplit(['?', '&'])
            .next()
            .unwrap_or_default()
            .trim_end_matches('=')
    }

    /// The runs of digits in a slot, the last first.
    pub fn digit_runs(&self, slot: Slot) -> impl Iterator<Item = Range<usize>> {
        let mut rest = self.span(slot).unwrap_or_default();
        std::iter::from_fn(move || {
            let up_to_digits =
                self.text[rest.clone()].trim_end_matches(|c: char| !c.is_ascii_digit());
            let before = up_to_digits.trim_end_matches(|c: char| c.is_ascii_digit());
            rest.end = rest.start + before.len();
            Some(rest.end..rest.start + up_to_digits.len()).filter(|run| !run.is_empty())
        })
    }
}

pub fn is_sign(c: char) -> bool {
    c.is_ascii() && !c.is_ascii_alphanumeric()
}
