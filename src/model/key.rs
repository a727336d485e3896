//! Cache keys, and the short form in which tables hold them.

use std::{fmt, hash::Hasher};

use siphasher::sip::SipHasher13;

use super::{Bytes, Invalid, check_text, limits};

/// A part of a file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ByteRange {
    pub offset: Bytes,
    pub length: Bytes,
}

impl ByteRange {
    /// The value of an HTTP `Range` header, which names the last byte and not the length.
    pub fn header(self) -> String {
        let Self { offset, length } = self;
        format!("bytes={offset}-{}", offset + length.max(1) - 1)
    }
}

/// The edge's own cache key for an object: a path, and a byte range if it is part of a file.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    pub(crate) path: String,
    pub(crate) range: Option<ByteRange>,
}

impl Key {
    /// The key of a whole file.
    pub fn new(path: impl Into<String>) -> Self {
        Self {
            path: path.into(),
            range: None,
        }
    }

    /// The key of `length` bytes of the same file, from `offset` on.
    #[must_use]
    pub fn with_range(self, offset: u64, length: u64) -> Self {
        let range = Some(ByteRange { offset, length });
        Self { range, ..self }
    }

    /// The key as text, without the range.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The offset and length in bytes, if the object is part of a file.
    pub fn range(&self) -> Option<(u64, u64)> {
        self.range.map(|range| (range.offset, range.length))
    }

    pub(crate) fn check(&self) -> Result<(), Invalid> {
        if self.path.is_empty() {
            return Err(Invalid::new("key.path", "is required"));
        }
        check_text("key.path", &self.path, limits::KEY_BYTES)?;
        let Some(ByteRange { offset, length }) = self.range else {
            return Ok(());
        };
        if !(1..=limits::OBJECT_BYTES).contains(&length) {
            let problem = format!("must be from 1 byte to 1 TiB, not {length}");
            return Err(Invalid::new("key.range.length", problem));
        }
        if offset.checked_add(length).is_none() {
            return Err(Invalid::new(
                "key.range.offset",
                "overflows with the length",
            ));
        }
        Ok(())
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        let (offset, length) = self.range().unwrap_or_default();
        Fingerprint::of(&[
            self.path.as_bytes(),
            &offset.to_le_bytes(),
            &length.to_le_bytes(),
        ])
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.range() {
            None => f.write_str(&self.path),
            Some((offset, length)) => write!(f, "{} ({length} bytes at {offset})", self.path),
        }
    }
}

/// Stands for a key, a session or a rendition's content. The same on every machine and run.
///
/// Ledgers know objects by fingerprint alone, so a key is one object however many videos list it
/// and whenever they arrive. Two of ten million keys collide with a chance of 3 in a million, and
/// the cost is one misjudged object: no video bytes depend on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    pub fn of(fields: &[&[u8]]) -> Self {
        let mut hasher = SipHasher13::new();
        for field in fields {
            hasher.write(field);
            hasher.write(&(field.len() as u32).to_le_bytes());
        }
        Self(hasher.finish())
    }

    /// The fingerprint of this one followed by some numbers.
    pub fn then(self, numbers: &[u64]) -> Self {
        let mut hasher = SipHasher13::new_with_keys(self.0, 0);
        for number in numbers {
            hasher.write(&number.to_le_bytes());
        }
        Self(hasher.finish())
    }
}

/// The keys of one rendition. They differ in a few digits, so the rest is stored once.
#[derive(Debug)]
pub(super) struct KeyList {
    prefix: Box<str>,
    suffix: Box<str>,
    middles: Box<str>,
    middle_ends: Box<[u32]>,
    /// Empty if no key has a range.
    ranges: Box<[Option<ByteRange>]>,
}

impl KeyList {
    pub fn new(keys: &[&Key]) -> Self {
        let first = keys.first().map_or("", |key| key.path());
        let prefix = keys.iter().fold(first, |shared, key| {
            &shared[..shared_bytes(shared.chars(), key.path.chars())]
        });
        let rests = || keys.iter().map(|key| &key.path[prefix.len()..]);
        let suffix = rests().fold(&first[prefix.len()..], |shared, rest| {
            &shared[shared.len() - shared_bytes(shared.chars().rev(), rest.chars().rev())..]
        });

        let mut middles = String::new();
        let middle_ends = rests()
            .map(|rest| {
                middles.push_str(&rest[..rest.len() - suffix.len()]);
                middles.len() as u32
            })
            .collect();
        let ranges = if keys.iter().any(|key| key.range.is_some()) {
            keys.iter().map(|key| key.range).collect()
        } else {
            Box::default()
        };
        Self {
            prefix: prefix.into(),
            suffix: suffix.into(),
            middles: middles.into(),
            middle_ends,
            ranges,
        }
    }

    pub fn get(&self, index: usize) -> Key {
        let start = index.checked_sub(1).map_or(0, |i| self.middle_ends[i]);
        let middle = &self.middles[start as usize..self.middle_ends[index] as usize];
        Key {
            path: [&*self.prefix, middle, &*self.suffix].concat(),
            range: self.ranges.get(index).copied().flatten(),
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

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn key_list_returns_what_it_was_given(
            parts in prop::collection::vec(("/[aéè]{0,4}", prop::option::of(1..9u64)), 0..6)
        ) {
            let keys: Vec<_> = parts
                .into_iter()
                .map(|(path, length)| Key {
                    path,
                    range: length.map(|length| ByteRange { offset: 7, length }),
                })
                .collect();
            let list = KeyList::new(&keys.iter().collect::<Vec<_>>());
            for (index, key) in keys.iter().enumerate() {
                prop_assert_eq!(&list.get(index), key);
            }
        }
    }

    #[test]
    fn ranges_of_one_file_are_different_objects() {
        let whole = Key::new("/a.mp4");
        let first = whole.clone().with_range(0, 10);
        let second = whole.clone().with_range(10, 10);
        assert_ne!(whole.fingerprint(), first.fingerprint());
        assert_ne!(first.fingerprint(), second.fingerprint());
    }
}
