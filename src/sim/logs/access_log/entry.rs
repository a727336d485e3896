//! What is kept of a line, and why a line is left out.

use std::{collections::BTreeMap, fmt};

use crate::{model::Time, text::printable};

const SAMPLE_CHARS: usize = 160;

/// A request that was answered.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Entry {
    #[prost(int64)]
    pub micros: i64,
    #[prost(fixed64)]
    pub viewer: u64,
    /// `host/path?query`. The host is empty if the log has none.
    #[prost(string)]
    pub url: String,
    /// What was sent. Zero if the viewer had the object already.
    #[prost(uint64)]
    pub size: u64,
    /// Where its byte range begins, if the log says.
    #[prost(uint64, optional)]
    pub offset: Option<u64>,
    /// The length of its byte range, unless that is open.
    #[prost(uint64, optional)]
    pub length: Option<u64>,
    /// The status was 206.
    #[prost(bool)]
    pub is_partial: bool,
}

impl Entry {
    pub fn time(&self) -> Time {
        Time(self.micros)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Skip {
    Unreadable,
    NotServed,
    NotModified,
    NotMedia,
    Init,
    WholeFile,
    Unordered,
}

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Unreadable => "not understood",
            Self::NotServed => "not a GET that was answered",
            Self::NotModified => "for objects that were only ever answered with 304",
            Self::NotMedia => "for manifests, pages and other things that are no segment",
            Self::Init => "for init objects",
            Self::WholeFile => "for whole films, with no byte range in the log",
            Self::Unordered => "for segments whose names have no order",
        })
    }
}

/// The lines that were left out for one reason.
#[derive(Debug, Clone, Default)]
pub struct Skipped {
    pub lines: u64,
    /// What was sent in reply to them, where that is known.
    pub bytes: u64,
    /// The first of them.
    pub sample: String,
}

#[derive(Debug, Clone, Default)]
pub struct SkippedLines(pub BTreeMap<Skip, Skipped>);

impl SkippedLines {
    pub fn note(&mut self, reason: Skip, bytes: u64, sample: impl FnOnce() -> String) {
        self.note_many(reason, 1, bytes, sample);
    }

    pub fn note_many(
        &mut self,
        reason: Skip,
        lines: u64,
        bytes: u64,
        sample: impl FnOnce() -> String,
    ) {
        let skipped = self.0.entry(reason).or_insert_with(|| Skipped {
            sample: printable(
                &without_queries(&sample())
                    .chars()
                    .take(SAMPLE_CHARS)
                    .collect::<String>(),
            ),
            ..Skipped::default()
        });
        skipped.lines += lines;
        skipped.bytes = skipped.bytes.saturating_add(bytes);
    }

    pub fn get(&self, reason: Skip) -> Skipped {
        self.0.get(&reason).cloned().unwrap_or_default()
    }

    pub fn lines(&self) -> u64 {
        self.0.values().map(|skipped| skipped.lines).sum()
    }
}

/// A query may hold a credential, and a report gets passed around.
fn without_queries(text: &str) -> String {
    let mut is_in_query = false;
    let keeps = |&c: &char| {
        is_in_query = c == '?' || (is_in_query && !c.is_whitespace() && !matches!(c, '"' | '|'));
        !is_in_query
    };
    text.chars().filter(keeps).collect()
}
