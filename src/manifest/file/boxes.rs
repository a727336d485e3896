//! The boxes of which an MP4 file is made (ISO/IEC 14496-12, 4.2).
//!
//! `mp4_atom` can decode a whole `moov`, but refuses it for any box that it does not know. So only
//! the few boxes that an index needs are looked for and decoded.

use anyhow::{Context, anyhow};
use mp4_atom::{Atom, Decode, Header};

use super::RangedFile;
use crate::model::{ByteRange, Bytes};

const LONGEST_HEADER: Bytes = 16;

/// A box at the top level of a file.
#[derive(Debug, Clone, Copy)]
pub struct TopBox {
    pub name: [u8; 4],
    pub whole: ByteRange,
    pub body: ByteRange,
}

impl TopBox {
    /// `None` at the end of the file.
    pub fn at(file: &mut RangedFile<'_>, offset: Bytes) -> anyhow::Result<Option<Self>> {
        let file_size = file.size();
        let mut rest = file.read_up_to(ByteRange {
            offset,
            length: LONGEST_HEADER,
        })?;
        let length = rest.len();
        if length < 8 {
            return Ok(None);
        }
        let is_named = |header: &Header| header.kind.as_ref().iter().all(u8::is_ascii_graphic);
        let header = Header::decode(&mut rest).ok().filter(is_named);
        let header = header
            .with_context(|| format!("the file is damaged: no box begins at byte {offset}"))?;
        let body = offset + (length - rest.len()) as Bytes;
        let end = (header.size).map_or(file_size, |size| body.saturating_add(size as Bytes));
        Ok(Some(Self {
            name: *header.kind.as_ref(),
            whole: ByteRange::between(offset, end),
            body: ByteRange::between(body, end),
        }))
    }
}

/// The body of a box that consists of further boxes.
#[derive(Clone, Copy)]
pub struct Parent<'a>(pub &'a [u8]);

impl<'a> Parent<'a> {
    /// Stops at the first box that does not fit.
    pub fn children(self, name: &[u8; 4]) -> impl Iterator<Item = Parent<'a>> {
        let mut rest = self.0;
        let all = std::iter::from_fn(move || {
            let header = Header::decode(&mut rest).ok()?;
            let (body, after) = rest.split_at_checked(header.size.unwrap_or(rest.len()))?;
            rest = after;
            Some((header.kind, Parent(body)))
        });
        all.filter_map(move |(kind, body)| (kind.as_ref() == name).then_some(body))
    }

    pub fn child(self, name: &[u8; 4]) -> anyhow::Result<Parent<'a>> {
        self.children(name).next().ok_or_else(|| missing(name))
    }

    pub fn optional<T: Atom>(self) -> anyhow::Result<Option<T>> {
        let child = self.children(T::KIND.as_ref()).next();
        child.map(|child| decode(child.0)).transpose()
    }

    pub fn required<T: Atom>(self) -> anyhow::Result<T> {
        self.optional()?.ok_or_else(|| missing(T::KIND.as_ref()))
    }
}

pub fn decode<T: Atom>(mut body: &[u8]) -> anyhow::Result<T> {
    T::decode_body(&mut body).map_err(|error| match error {
        mp4_atom::Error::OutOfBounds => anyhow!("its {} box is cut short", T::KIND),
        error => anyhow!("its {} box is damaged: {error}", T::KIND),
    })
}

fn missing(name: &[u8; 4]) -> anyhow::Error {
    anyhow!(
        "its index is damaged: a {} box is missing",
        name.escape_ascii()
    )
}
