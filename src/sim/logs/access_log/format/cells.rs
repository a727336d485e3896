//! Cuts a line into cells, and finds the one with the request.

use std::{ops::Range, sync::LazyLock};

use regex::bytes::Regex;
use smallvec::SmallVec;

use super::fields::is_method;

/// A cell's distance from the request's. Counted so, a prefix of any length moves no column.
pub type Column = isize;

pub struct Cells<'a> {
    line: &'a str,
    /// Without quotes, brackets or a `label=`.
    spans: SmallVec<[Range<usize>; 24]>,
    request: usize,
}

impl<'a> Cells<'a> {
    /// `None` if the line has no request.
    pub fn split(line: &'a str, separator: u8) -> Option<Self> {
        let is_json = separator == b',' && line.starts_with('{');
        let line = if is_json {
            line.trim_end_matches('}')
        } else {
            line
        };
        let (mut spans, mut at) = (SmallVec::new(), 0);
        while at < line.len() {
            if line.as_bytes()[at] == b' ' {
                at += 1;
                continue;
            }
            let (span, end) = cell_at(line.as_bytes(), at, separator);
            spans.push(span);
            at = end + 1;
        }
        let mut cells = Self {
            line,
            spans,
            request: 0,
        };
        cells.request = cells.find_request()?.try_into().ok()?;
        Some(cells)
    }

    fn find_request(&self) -> Option<Column> {
        let is_url = |text: &str| text.starts_with("http://") || text.starts_with("https://");
        let is_path = |text: &str| text.starts_with('/') && text.len() > 1;
        let is_request = |&column: &Column| {
            let text = self.get(column);
            match text.split_once(' ') {
                Some((first, target)) => {
                    is_method(first) && (target.starts_with('/') || is_url(target))
                }
                None => is_path(text) || (is_url(text) && is_method(self.get(column - 1))),
            }
        };
        (self.columns().find(is_request))
            .or_else(|| self.columns().find(|&it| is_url(self.get(it))))
    }

    pub fn columns(&self) -> Range<Column> {
        -(self.request as Column)..(self.spans.len() - self.request) as Column
    }

    /// Empty if the line has no such cell.
    pub fn get(&self, column: Column) -> &'a str {
        self.joined(column, 1)
    }

    /// Several cells with what stands between them, as a time without brackets needs.
    pub fn joined(&self, first: Column, count: usize) -> &'a str {
        let span = |column| self.spans.get(self.request.checked_add_signed(column)?);
        match (span(first), span(first + count as Column - 1)) {
            (Some(first), Some(last)) => self.line[first.start..last.end].trim_end(),
            _ => "",
        }
    }

    pub fn is_quoted(&self, column: Column) -> bool {
        let span = self
            .request
            .checked_add_signed(column)
            .and_then(|it| self.spans.get(it));
        span.is_some_and(|span| self.line[..span.start].ends_with('"'))
    }
}

/// Skips a label such as `status=`, `status: ` or `"status":`.
fn after_labels(line: &[u8], start: usize, separator: u8) -> usize {
    let rest = &line[start..];
    // The keys of JSON count as labels, so that an object with unknown keys can be read by its values.
    if separator == b',' {
        static KEYS: LazyLock<Regex> = LazyLock::new(|| {
            Regex::new(r#"(?-u)^(?:\{? *"[^"]*" *: *)+"#).expect("the pattern is valid")
        });
        if let Some(keys) = KEYS.find(rest) {
            return start + keys.end();
        }
    }
    let is_in_label = |it: &&u8| it.is_ascii_alphabetic() || b"_-.".contains(it);
    let (label, after) = rest.split_at(rest.iter().take_while(is_in_label).count());
    let sign = match after {
        _ if label.is_empty() => return start,
        [b'=', ..] => 1,
        [b':', b' ', ..] if separator != b' ' => 2,
        // A scheme and a host with its port have a colon too.
        [b':', b'/', b'/', ..] => return start,
        [b':', ..] if separator == b'\t' && !label.contains(&b'.') => 1,
        _ => return start,
    };
    start + label.len() + sign
}

/// The cell that begins at `start`, and where the separator after it is.
fn cell_at(line: &[u8], start: usize, separator: u8) -> (Range<usize>, usize) {
    let start = after_labels(line, start, separator);
    let next = |wanted: u8, from: usize, is_escaped: &dyn Fn(usize) -> bool| {
        let places = memchr::memchr_iter(wanted, line.get(from..)?);
        places.map(|at| from + at).find(|&at| !is_escaped(at))
    };
    let closing = match line.get(start) {
        Some(b'"') => next(b'"', start + 1, &|at| line[at - 1] == b'\\'),
        Some(b'[') => next(b']', start + 1, &|_| false),
        Some(b'{') => next(b'}', start + 1, &|_| false),
        _ => None,
    };
    // A list, such as that of X-Forwarded-For, has a space after each comma.
    let is_in_list = |at: usize| {
        let next_word = || line[at + 1..].split(|&it| it == b' ').next();
        separator == b' '
            && closing.is_none()
            && line[..at].ends_with(b",")
            && !next_word().is_some_and(|word| word.ends_with(b":"))
    };
    let end = next(separator, closing.unwrap_or(start), &is_in_list).unwrap_or(line.len());
    let comma = usize::from(line[start..end].ends_with(b","));
    let span = closing.map_or(start..end - comma, |closing| start + 1..closing);
    (without_word(line, span), end)
}

/// Takes the number out of Squid's `TCP_HIT/200` and Nginx Proxy Manager's `[Length 500]`.
fn without_word(line: &[u8], span: Range<usize>) -> Range<usize> {
    let word = match &line[span.clone()] {
        [b'T', b'C', b'P', b'_', .., b'/', _, _, _] => span.len() - 3,
        cell if cell.starts_with(b"Length ") => "Length ".len(),
        _ => 0,
    };
    span.start + word..span.end
}
