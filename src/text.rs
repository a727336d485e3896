//! Decodes UTF-8 or UTF-16 files, drops the byte order mark and normalises line endings. Also
//! escapes text for terminals, splits the lists of HTTP headers, and spells counts and times.

use std::time::Duration;

use chrono::DateTime;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use crate::model::Time;

#[derive(Debug, thiserror::Error)]
#[error("this is not {encoding} text; save the file as UTF-8")]
pub struct NotText {
    pub line: usize,
    encoding: &'static str,
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with `\n`.
///
/// A legacy code page is refused, since nothing in a file says which one it is.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let (encoding, mark_length) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        // Without a mark, UTF-16 shows in the zero half of the first ASCII character.
        [1..=0x7f, 0, ..] => (UTF_16LE, 0),
        [0, 1..=0x7f, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark_length..]);
    // Old DOS tools end a file with Ctrl-Z.
    let text = text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}');
    let text = text
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n");
    match text.find(|c| c == '\0' || (is_damaged && c == char::REPLACEMENT_CHARACTER)) {
        None => Ok(text),
        Some(offset) => Err(NotText {
            line: line_at(&text, offset),
            encoding: encoding.name(),
        }),
    }
}

/// The number, from 1, of the line that holds the byte at `offset`.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text
        .bytes()
        .take(offset)
        .filter(|&byte| byte == b'\n')
        .count()
}

/// Makes text safe for a terminal: control characters other than line ends are spelled out.
pub fn printable(text: &str) -> String {
    let mut printable = String::with_capacity(text.len());
    for c in text.chars() {
        let turns_text_around = matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if (c.is_control() && c != '\n') || turns_text_around {
            printable.extend(c.escape_default());
        } else {
            printable.push(c);
        }
    }
    printable
}

/// Splits at each `separator` that is outside double quotes. Items are trimmed, and empty ones are
/// left out.
pub fn split_unquoted(list: &str, separator: char) -> impl Iterator<Item = &str> + Clone {
    let mut is_quoted = false;
    let items = list.split(move |c| {
        is_quoted ^= c == '"';
        c == separator && !is_quoted
    });
    items.map(str::trim).filter(|item| !item.is_empty())
}

/// `1 line`, or `1,234 lines`.
pub fn count_of(count: u64, noun: &str) -> String {
    let digits = count.to_string();
    let groups = digits
        .as_bytes()
        .rchunks(3)
        .rev()
        .map(String::from_utf8_lossy);
    let plural = if count == 1 { "" } else { "s" };
    format!("{} {noun}{plural}", Vec::from_iter(groups).join(","))
}

/// In the largest unit of which it has two.
pub fn show_span(span: Duration) -> String {
    let (units, seconds) = (
        [(86_400, "day"), (3600, "hour"), (60, "minute")],
        span.as_secs(),
    );
    let (length, unit) =
        (units.into_iter().find(|(length, _)| seconds >= 2 * length)).unwrap_or((1, "second"));
    count_of((seconds + length / 2) / length, unit)
}

/// To the minute, in UTC.
pub fn show_time(time: Time) -> String {
    let time = DateTime::from_timestamp_micros(time.0).unwrap_or_default();
    time.format("%Y-%m-%d %H:%M").to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encodings_and_line_ends_give_the_same_text() {
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for bytes in [
            "\u{feff}a\r\né\r\n".into(),
            "a\ré\r".into(),
            utf16("\u{feff}a\r\né\r\n", u16::to_le_bytes),
            utf16("\u{feff}a\né\n", u16::to_be_bytes),
            utf16("a\né\n", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&bytes).unwrap(), "a\né\n");
        }
    }

    #[test]
    fn code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\r\nb\r\ncaf\xe9\r\n").unwrap_err().line, 3);
    }

    #[test]
    fn escapes_do_not_reach_the_terminal() {
        assert_eq!(printable("é\u{1b}[2J\u{202e}\n"), "é\\u{1b}[2J\\u{202e}\n");
    }
}
