//! The variables of `EXT-X-DEFINE`.

use std::cell::Cell;

use percent_encoding::percent_decode_str;
use url::Url;

use super::attributes::Attributes;
use crate::model::{Map, limits};

/// Bounds what a playlist can grow by when its variables are filled in.
const MAX_ADDED_BYTES: usize = 128 << 20;

pub struct Variables<'a> {
    /// The playlist's own.
    url: &'a Url,
    master: Option<&'a Variables<'a>>,
    values: Map<String, String>,
    added_bytes: Cell<usize>,
}

impl<'a> Variables<'a> {
    pub fn new(url: &'a Url, master: Option<&'a Self>) -> Self {
        Self {
            url,
            master,
            values: Map::default(),
            added_bytes: Default::default(),
        }
    }

    pub fn define(&mut self, attributes: &Attributes<'_>) -> Result<(), String> {
        let (name, value) = if let Some(name) = attributes.get("IMPORT") {
            let value = self
                .master
                .and_then(|master| master.values.get(name).cloned());
            (
                name,
                value.ok_or_else(|| {
                    format!("IMPORT={name:?} needs a master playlist that defines it")
                })?,
            )
        } else if let Some(name) = attributes.get("QUERYPARAM") {
            let mut pairs = self
                .url
                .query()
                .unwrap_or_default()
                .split('&')
                .filter_map(|it| it.split_once('='));
            let (_, value) = (pairs.find(|&(key, _)| key == name)).ok_or_else(|| {
                format!("QUERYPARAM={name:?} is not in the query of the playlist's URL")
            })?;
            (
                name,
                percent_decode_str(value)
                    .decode_utf8_lossy()
                    .replace(char::is_control, ""),
            )
        } else {
            (
                attributes.require("NAME")?,
                attributes.require("VALUE")?.to_owned(),
            )
        };
        self.values.insert(name.into(), value);
        Ok(())
    }

    /// Fills in each `{$name}`.
    pub fn substitute(&self, mut rest: &str) -> Result<String, String> {
        let mut text = String::new();
        while let Some((before, after)) = rest.split_once("{$")
            && let Some((name, after)) = after.split_once('}')
        {
            let value = self
                .values
                .get(name)
                .ok_or_else(|| format!("no EXT-X-DEFINE gives {{${name}}}"))?;
            text.extend([before, value]);
            self.added_bytes.update(|bytes| bytes + value.len());
            if text.len() > 2 * limits::KEY_BYTES || self.added_bytes.get() > MAX_ADDED_BYTES {
                return Err("its variables expand to too much text".into());
            }
            rest = after;
        }
        Ok(text + rest)
    }
}
