//! Keys as both edges' configs write them: `host/path?query`, then ` bytes=first-last` for a range.

use crate::model::Key;

/// Two of these must fit in one line of the edge's log.
const MAX_BYTES: usize = 1000;

/// `None` for a key that could not be logged or sent back intact. Its object is not managed.
pub fn parse(text: &str) -> Option<Key> {
    let (path, range) = text
        .split_once(" bytes=")
        .map_or((text, None), |(path, range)| (path, Some(range)));
    let mut key = Key::new(path);
    if let Some(range) = range {
        let (first, last) = range.split_once('-')?;
        let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
        key = key.with_range(first, last.checked_sub(first)?.checked_add(1)?);
    }
    let is_plain = text.len() <= MAX_BYTES
        && path.contains('/')
        && path.bytes().all(|byte| byte.is_ascii_graphic());
    (is_plain && key.check().is_ok() && show(&key) == text).then_some(key)
}

pub fn show(key: &Key) -> String {
    match key.range {
        Some(range) => format!("{} {}", key.path(), range.header()),
        None => key.path().into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_keys_that_come_back_the_same_are_managed() {
        assert_eq!(parse("h/a?v=1"), Some(Key::new("h/a?v=1")));
        assert_eq!(
            parse("h/a bytes=10-19"),
            Some(Key::new("h/a").with_range(10, 10))
        );
        for text in [
            "",
            "h/é",
            "h/a b",
            "h/a bytes=9-1",
            "h/a bytes=01-2",
            "h/a bytes=0-99999999999999",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
