//! The things that a cache stores.

use std::sync::Arc;

use super::{Bytes, Fingerprint, Key, Rendition};

/// A GOP or an init object of a rendition.
#[derive(Debug, Clone)]
pub struct Part {
    pub rendition: Arc<Rendition>,
    pub index: u32,
    fingerprint: Fingerprint,
    /// It was found by a key that other titles list too, so the request may be for any of them.
    pub is_ambiguous: bool,
}

impl Part {
    pub fn new(rendition: &Arc<Rendition>, index: u32) -> Self {
        Self {
            rendition: Arc::clone(rendition),
            index,
            fingerprint: rendition.fingerprint(index),
            is_ambiguous: false,
        }
    }

    pub fn is_gop(&self) -> bool {
        self.index < self.rendition.gop_count()
    }

    pub fn key(&self) -> Key {
        self.rendition.key(self.index)
    }

    pub fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }

    pub fn size(&self) -> Bytes {
        self.rendition.size(self.index).bytes()
    }
}

/// An object, by its place in the catalogue or, failing that, by its key.
#[derive(Debug, Clone)]
pub enum Object {
    Listed(Part),
    Unlisted(Fingerprint, Arc<Key>),
}

impl Object {
    pub fn unlisted(key: Key) -> Self {
        Self::Unlisted(key.fingerprint(), Arc::new(key))
    }

    pub fn part(&self) -> Option<&Part> {
        match self {
            Self::Listed(part) => Some(part),
            Self::Unlisted(..) => None,
        }
    }

    pub fn is_listed(&self) -> bool {
        matches!(self, Self::Listed(_))
    }

    pub fn key(&self) -> Key {
        match self {
            Self::Listed(part) => part.key(),
            Self::Unlisted(_, key) => Key::clone(key),
        }
    }

    pub fn fingerprint(&self) -> Fingerprint {
        match self {
            Self::Listed(part) => part.fingerprint(),
            Self::Unlisted(fingerprint, _) => *fingerprint,
        }
    }

    /// Its size according to the catalogue or to its key's byte range.
    pub fn expected_size(&self) -> Option<Bytes> {
        match self {
            Self::Listed(part) => Some(part.size()),
            Self::Unlisted(_, key) => key.range.map(|range| range.length),
        }
    }

    /// Whether it is part of a catalogued rendition that is not live.
    pub fn is_lasting(&self) -> bool {
        matches!(self, Self::Listed(part) if !part.rendition.live)
    }

    /// The form in which a table should store it. A live rendition is replaced every few seconds,
    /// and a stored part would keep the whole old rendition in memory.
    pub fn for_keeping(self) -> Self {
        match self {
            Self::Listed(part) if part.rendition.live => Self::unlisted(part.key()),
            other => other,
        }
    }
}
