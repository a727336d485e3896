//! A tag's `NAME=VALUE` list. Quotes are optional, as they are to most players.

use crate::text::split_unquoted;

pub struct Attributes<'a> {
    tag: &'a str,
    list: &'a str,
}

impl<'a> Attributes<'a> {
    pub fn new(tag: &'a str, list: &'a str) -> Self {
        Self { tag, list }
    }

    pub fn get(&self, name: &str) -> Option<&'a str> {
        let mut pairs = split_unquoted(self.list, ',').filter_map(|pair| pair.split_once('='));
        let (_, value) = pairs.find(|(key, _)| key.trim().eq_ignore_ascii_case(name))?;
        Some(value.trim().trim_matches('"'))
    }

    pub fn require(&self, name: &str) -> Result<&'a str, String> {
        self.get(name)
            .ok_or_else(|| format!("{} has no {name}", self.tag))
    }

    /// In bits a second.
    pub fn rate(&self, name: &str) -> Result<u64, String> {
        let text = self.require(name)?;
        match text.parse::<f64>() {
            Ok(rate) if (0.0..1e18).contains(&rate) => Ok(rate.round() as u64),
            _ => Err(format!(
                "{} has {name}={text}, which is not a number",
                self.tag
            )),
        }
    }
}
