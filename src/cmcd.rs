//! Common Media Client Data (CTA-5004): what a player says of itself in a query or in headers.

use std::time::Duration;

use percent_encoding::percent_decode_str;

use crate::text::split_unquoted;

/// The keys that Cuepoint reads. A value that is malformed counts as absent.
#[derive(Debug, Default, PartialEq)]
pub struct Cmcd {
    /// `sid`
    pub session: Option<String>,
    /// `su`: the player is waiting to play.
    pub is_starting: bool,
    /// `bl`
    pub buffer: Option<Duration>,
    /// `nor` and `nrr`
    pub next: Vec<NextObject>,
}

/// An object that the player says it will ask for.
#[derive(Debug, Default, PartialEq)]
pub struct NextObject {
    /// Relative to the request's URL. Empty means the same file.
    pub reference: String,
    /// As the player wrote it, which should be `FIRST-LAST`.
    pub range: Option<String>,
}

impl Cmcd {
    /// `query` is the part of the URL after the `?`. `headers` has the values of the `CMCD-` headers,
    /// joined by commas. Where both have a key, the query counts.
    pub fn of_request(query: &str, headers: &str) -> Self {
        let mut cmcd = Self::default();
        cmcd.read(headers);
        if let Some(list) = query.split('&').find_map(|one| one.strip_prefix("CMCD=")) {
            cmcd.read(&percent_decode_str(list).decode_utf8_lossy());
        }
        cmcd
    }

    /// Reads a list such as `bl=2100,nor="7.m4s",sid="6e2f",su`.
    fn read(&mut self, list: &str) {
        let (mut next, mut next_range) = (Vec::new(), None);
        for pair in split_unquoted(list, ',') {
            match pair.split_once('=').unwrap_or((pair, "true")) {
                ("sid", id) if pair != "sid" && !unquoted(id).is_empty() => {
                    self.session = Some(unquoted(id).into());
                }
                ("su", flag) => self.is_starting = matches!(flag, "true" | "?1"),
                ("bl", levels) => self.buffer = emptiest_buffer(levels),
                ("nor", objects) => next = next_objects(objects),
                ("nrr", range) => next_range = Some(unquoted(range).to_owned()),
                _ => {}
            }
        }
        if next_range.is_some() {
            next.resize_with(1, NextObject::default);
            next[0].range = next_range;
        }
        if !next.is_empty() {
            self.next = next;
        }
    }
}

fn unquoted(value: &str) -> &str {
    value.trim_matches('"')
}

/// The items of a list of version 2, which stand between parentheses. `None` for a single value.
fn items(value: &str) -> Option<impl Iterator<Item = &str>> {
    let inner = value.strip_prefix('(')?.strip_suffix(')')?;
    Some(split_unquoted(inner, ' '))
}

/// Version 2 gives a level for each track, as in `(2100;v 1800;a)`.
fn emptiest_buffer(value: &str) -> Option<Duration> {
    let level = |item: &str| item.split(';').next()?.parse::<u32>().ok();
    let milliseconds = items(value).map_or_else(|| level(value), |all| all.filter_map(level).min());
    Some(Duration::from_millis(milliseconds?.into()))
}

/// Version 1 has one escaped path. Version 2 has a list, as in `("7.m4s" "8.mp4";r="0-99")`.
fn next_objects(value: &str) -> Vec<NextObject> {
    let Some(items) = items(value) else {
        let reference = percent_decode_str(unquoted(value)).decode_utf8_lossy();
        return vec![NextObject {
            reference: reference.into(),
            range: None,
        }];
    };
    let object = |item| {
        let mut parts = split_unquoted(item, ';');
        Some(NextObject {
            reference: unquoted(parts.next()?).into(),
            range: parts.find_map(|part| Some(unquoted(part.strip_prefix("r=")?).into())),
        })
    };
    items.filter_map(object).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn next(query: &str, headers: &str) -> Vec<String> {
        let objects = Cmcd::of_request(query, headers).next.into_iter();
        let show = |one: NextObject| format!("{} {}", one.reference, one.range.unwrap_or_default());
        objects.map(show).collect()
    }

    #[test]
    fn next_objects_are_read_in_both_versions() {
        assert_eq!(
            next("CMCD=nor%3D%22..%252Fb%252F7.ts%22", ""),
            ["../b/7.ts "]
        );
        assert_eq!(next("", r#"nrr="0-99",nor="a,b.mp4""#), ["a,b.mp4 0-99"]);
        assert_eq!(next("", r#"nrr="100-199""#), [" 100-199"]);
        assert_eq!(
            next("", r#"nor=("7 a.ts" "8.mp4";r="0-9"),v=2"#),
            ["7 a.ts ", "8.mp4 0-9"]
        );
        assert!(next("", r#"cid="x,nor=7.ts""#).is_empty());
    }

    #[test]
    fn state_comes_from_headers_and_query_together() {
        let cmcd = Cmcd::of_request("a=1&CMCD=bl%3D2100%2Csu", r#"sid="ann",,bl=9"#);
        assert_eq!(cmcd.session.as_deref(), Some("ann"));
        assert!(cmcd.is_starting);
        assert_eq!(cmcd.buffer, Some(Duration::from_millis(2100)));
        let buffer = |list| Cmcd::of_request("", list).buffer;
        assert_eq!(buffer("bl=(900;v 700;a)"), Some(Duration::from_millis(700)));
        assert_eq!(Cmcd::of_request("", "bl=-1,su=?0,sid"), Cmcd::default());
    }
}
