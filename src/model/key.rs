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
    /// From `offset` up to `end`, which is not included.
    pub fn between(offset: Bytes, end: Bytes) -> Self {
        let length = end.saturating_sub(offset);
        Self { offset, length }
    }

    /// The offset of the first byte after it.
    pub fn end(self) -> Bytes {
        self.offset.saturating_add(self.length)
    }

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
        // The fields of `Fingerprint::of`, in two writes in place of six.
        let (offset, length) = self.range().unwrap_or_default();
        let mut rest = [0; 28];
        rest[..4].copy_from_slice(&(self.path.len() as u32).to_le_bytes());
        rest[4..12].copy_from_slice(&offset.to_le_bytes());
        rest[16..24].copy_from_slice(&length.to_le_bytes());
        (rest[12], rest[24]) = (8, 8);
        let mut hasher = SipHasher13::new();
        hasher.write(self.path.as_bytes());
        hasher.write(&rest);
        Fingerprint(hasher.finish())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fingerprint_of_a_key_is_that_of_its_three_fields() {
        let fields = [&b"/a.mp4"[..], &7u64.to_le_bytes(), &9u64.to_le_bytes()];
        let key = Key::new("/a.mp4").with_range(7, 9);
        assert_eq!(key.fingerprint(), Fingerprint::of(&fields));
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
