//! The query parameters that differ between viewers of one object, and so stay out of its key.
//!
//! They are listed, and all others are kept. A name missing here costs hits; one missing from a
//! list of those to keep would serve wrong bytes.

/// What common URL signers add, and CMCD.
const USUAL: [&str; 13] = [
    "cmcd",
    "token",
    "expires",
    "signature",
    "sig",
    "md5",
    "policy",
    "key-pair-id",
    "keyname",
    "hdnts",
    "hdnea",
    "x-amz-*",
    "x-goog-*",
];

/// Names in lower case. A last `*` stands for any ending.
#[derive(Debug, Clone)]
pub struct UnkeyedParameters(Vec<String>);

impl Default for UnkeyedParameters {
    fn default() -> Self {
        Self(USUAL.map(String::from).into())
    }
}

impl UnkeyedParameters {
    /// nginx cannot loop, so its config drops one parameter in each of this many steps.
    pub const MOST_DROPPED: usize = 12;

    pub fn new(added: &[String], kept: &[String]) -> anyhow::Result<Self> {
        let mut names = Self::default().0;
        for name in added {
            let stem = name.strip_suffix('*').unwrap_or(name);
            let is_plain = stem
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            anyhow::ensure!(
                is_plain && !stem.is_empty(),
                "{name:?} is not a parameter's name, such as auth or x-sig-*"
            );
            names.push(name.to_ascii_lowercase());
        }
        names.retain(|name| {
            name == "cmcd" || !kept.iter().any(|kept| kept.eq_ignore_ascii_case(name))
        });
        Ok(Self(names))
    }

    /// A regular expression for any of the names, to be matched without regard to case.
    pub fn pattern(&self) -> String {
        self.0.join("|").replace('*', "[^&=]*")
    }

    /// What is left of a query, with its `?`.
    pub fn strip(&self, query: &str) -> String {
        let mut dropped = 0;
        let is_kept = |parameter: &&str| {
            let is_dropped = dropped < Self::MOST_DROPPED && self.names(parameter);
            dropped += usize::from(is_dropped);
            !is_dropped
        };
        let rest = query
            .split('&')
            .filter(is_kept)
            .collect::<Vec<_>>()
            .join("&");
        if rest.is_empty() {
            rest
        } else {
            format!("?{rest}")
        }
    }

    fn names(&self, parameter: &str) -> bool {
        let name = parameter
            .split('=')
            .next()
            .unwrap_or_default()
            .to_ascii_lowercase();
        self.0.iter().any(|listed| {
            listed
                .strip_suffix('*')
                .map_or(*listed == name, |stem| name.starts_with(stem))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signatures_go_and_versions_stay() {
        let unkeyed = UnkeyedParameters::new(&["Auth".into()], &["policy".into()]).unwrap();
        assert_eq!(
            unkeyed.strip("Token=1&v=2&X-Amz-Date=3&tokens=4&auth&policy=5"),
            "?v=2&tokens=4&policy=5"
        );
        assert_eq!(unkeyed.strip("CMCD=x"), "");
        assert!(UnkeyedParameters::new(&["a|b".into()], &[]).is_err());
    }
}
