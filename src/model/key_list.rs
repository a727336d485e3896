//! The keys of one rendition's GOPs. They differ in a few digits, so the rest is stored once.

use std::iter;

use super::{ByteRange, Key};

const WHOLE_FILE: ByteRange = ByteRange {
    offset: 0,
    length: 0,
};

#[derive(Debug)]
pub struct KeyList {
    /// The common prefix of all paths, followed by their common suffix.
    shared: Box<str>,
    prefix_bytes: usize,
    middles: Middles,
    /// Empty if no key has a range.
    ranges: Box<[ByteRange]>,
}

#[derive(Debug)]
enum Middles {
    /// All paths are the same.
    None,
    /// Consecutive numbers, padded with zeros to `width`.
    Counted {
        first: u32,
        width: u8,
    },
    Listed {
        text: Box<str>,
        ends: Box<[u32]>,
    },
}

impl KeyList {
    pub fn new(keys: &[&Key]) -> Self {
        let first = keys.first().map_or("", |key| key.path());
        let prefix = keys
            .iter()
            .fold(first, |shared, key| match key.path.starts_with(shared) {
                true => shared,
                false => &shared[..shared_bytes(shared.chars(), key.path.chars())],
            });
        let rests = || keys.iter().map(|key| &key.path[prefix.len()..]);
        let suffix = rests().fold(&first[prefix.len()..], |shared, rest| {
            &shared[shared.len() - shared_bytes(shared.chars().rev(), rest.chars().rev())..]
        });
        let middles = rests().map(|rest| &rest[..rest.len() - suffix.len()]);

        let has_ranges = keys.iter().any(|key| key.range.is_some());
        let ranges = keys.iter().map(|key| key.range.unwrap_or(WHOLE_FILE));
        Self {
            shared: [prefix, suffix].concat().into(),
            prefix_bytes: prefix.len(),
            middles: Middles::new(&middles.collect::<Vec<_>>()),
            ranges: ranges.filter(|_| has_ranges).collect(),
        }
    }

    pub fn get(&self, index: u32) -> Key {
        let (prefix, suffix) = self.shared.split_at(self.prefix_bytes);
        let mut path = String::with_capacity(self.shared.len() + 12);
        path.push_str(prefix);
        self.middles.write(index, &mut path);
        path.push_str(suffix);
        let range = self.ranges.get(index as usize).copied();
        Key {
            path,
            range: range.filter(|&range| range != WHOLE_FILE),
        }
    }

    /// One of the bytes that [`Self::get`] reads, for preloading.
    pub fn first_byte(&self) -> Option<u8> {
        self.shared.bytes().next()
    }
}

impl Middles {
    fn new(middles: &[&str]) -> Self {
        if middles.iter().all(|middle| middle.is_empty()) {
            return Self::None;
        }
        Self::counted(middles).unwrap_or_else(|| {
            let ends = middles.iter().scan(0, |end, middle| {
                *end += middle.len() as u32;
                Some(*end)
            });
            Self::Listed {
                text: middles.concat().into(),
                ends: ends.collect(),
            }
        })
    }

    fn counted(middles: &[&str]) -> Option<Self> {
        let counted = Self::Counted {
            first: middles[0].parse().ok()?,
            width: middles[0].len().try_into().ok()?,
        };
        let mut text = String::new();
        let fits = (0..).zip(middles).all(|(index, middle)| {
            text.clear();
            counted.write(index, &mut text);
            text == *middle
        });
        fits.then_some(counted)
    }

    fn write(&self, index: u32, path: &mut String) {
        match self {
            Self::None => {}
            Self::Counted { first, width } => {
                let mut digits = itoa::Buffer::new();
                let digits = digits.format(u64::from(*first) + u64::from(index));
                let zeros = usize::from(*width).saturating_sub(digits.len());
                path.extend(iter::repeat_n('0', zeros));
                path.push_str(digits);
            }
            Self::Listed { text, ends } => {
                let start = index.checked_sub(1).map_or(0, |last| ends[last as usize]);
                path.push_str(&text[start as usize..ends[index as usize] as usize]);
            }
        }
    }
}

fn shared_bytes(a: impl Iterator<Item = char>, b: impl Iterator<Item = char>) -> usize {
    let shared = a.zip(b).take_while(|(a, b)| a == b);
    shared.map(|(a, _)| a.len_utf8()).sum()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::model::fixtures::seeded;

    fn stored_whole(keys: &[Key]) -> KeyList {
        let list = KeyList::new(&keys.iter().collect::<Vec<_>>());
        assert!((0..).zip(keys).all(|(index, key)| list.get(index) == *key));
        list
    }

    proptest! {
        #![proptest_config(seeded(512))]

        #[test]
        fn key_list_returns_what_it_was_given(
            parts in prop::collection::vec(("/[aéè01+]{0,4}", prop::option::of(1..9u64)), 0..6)
        ) {
            let key = |(path, length): (String, Option<u64>)| Key {
                path,
                range: length.map(|length| ByteRange { offset: 7, length }),
            };
            stored_whole(&parts.into_iter().map(key).collect::<Vec<_>>());
        }
    }

    #[test]
    fn numbers_in_a_row_take_no_room() {
        for (first, width) in [(0, 0), (95, 0), (95, 5), (1_000_990, 0)] {
            let key = |number| Key::new(format!("/720p/{number:0width$}.m4s"));
            let mut keys: Vec<_> = (first..first + 20).map(key).collect();
            assert!(matches!(
                stored_whole(&keys).middles,
                Middles::Counted { .. }
            ));
            keys.remove(9);
            assert!(matches!(
                stored_whole(&keys).middles,
                Middles::Listed { .. }
            ));
        }
    }
}
