//! Query parameters: which are signatures, and which stay out of cache keys.

use anyhow::ensure;

/// Players report their state in this parameter (CTA-5004). It never selects content.
pub const CMCD: &str = "cmcd";

/// What common URL signers add. A last `*` stands for any ending.
const SIGNATURES: [&str; 12] = [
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

/// nginx cannot loop, so its config drops one parameter in each of this many steps.
const MOST_DROPPED: usize = 12;

/// A list of parameter names, compared without regard to case.
///
/// Only listed parameters are ever left out of a key. A name that is missing from the list costs
/// hits, whereas a name missing from a list of those to keep would serve wrong bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ParameterNames(Vec<String>);

impl ParameterNames {
    pub fn cmcd() -> Self {
        Self(vec![CMCD.into()])
    }

    /// CMCD and the usual signatures.
    pub fn with_signatures() -> Self {
        let names = [CMCD].into_iter().chain(SIGNATURES);
        Self(names.map(String::from).collect())
    }

    /// Applies `--drop-param` and `--keep-param`. CMCD cannot be kept.
    pub fn adjusted(mut self, added: &[String], kept: &[String]) -> anyhow::Result<Self> {
        for name in added {
            let stem = name.strip_suffix('*').unwrap_or(name);
            let is_plain = stem
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
            ensure!(
                is_plain && !stem.is_empty(),
                "{name:?} is not a parameter's name, such as auth or x-sig-*"
            );
            self.0.push(name.to_ascii_lowercase());
        }
        let is_kept = |name: &str| kept.iter().any(|kept| kept.eq_ignore_ascii_case(name));
        self.0.retain(|name| name == CMCD || !is_kept(name));
        Ok(self)
    }

    /// A regular expression for any of the names, to be matched without regard to case.
    pub fn pattern(&self) -> String {
        self.0.join("|").replace('*', "[^&=]*")
    }

    /// How many parameters of one query an edge drops at most.
    pub fn most_dropped(&self) -> usize {
        if *self == Self::cmcd() {
            1
        } else {
            MOST_DROPPED
        }
    }

    /// Whether the parameter, written `name` or `name=value`, is listed.
    pub fn contains(&self, parameter: &str) -> bool {
        let name = name_of(parameter).to_ascii_lowercase();
        self.0.iter().any(|listed| match listed.strip_suffix('*') {
            Some(stem) => name.starts_with(stem),
            None => *listed == name,
        })
    }

    /// The URL without the listed parameters, as the edge's config would leave it.
    pub fn strip(&self, url: &str) -> String {
        let mut dropped = 0;
        retain(url, |parameter| {
            let is_dropped = dropped < self.most_dropped() && self.contains(parameter);
            dropped += usize::from(is_dropped);
            !is_dropped
        })
    }
}

/// The parts of a URL before and after its `?`.
pub fn split(url: &str) -> (&str, &str) {
    url.split_once('?').unwrap_or((url, ""))
}

/// Joins what [`split`] gave.
pub fn join(path: &str, query: &str) -> String {
    if query.is_empty() {
        path.into()
    } else {
        format!("{path}?{query}")
    }
}

/// Each `name=value` of a URL's query.
pub fn parameters(url: &str) -> impl Iterator<Item = &str> {
    split(url).1.split('&').filter(|one| !one.is_empty())
}

pub fn name_of(parameter: &str) -> &str {
    parameter
        .split_once('=')
        .map_or(parameter, |(name, _)| name)
}

/// The URL with only the parameters that `is_kept` accepts.
pub fn retain(url: &str, mut is_kept: impl FnMut(&str) -> bool) -> String {
    let (path, query) = split(url);
    let kept: Vec<&str> = query.split('&').filter(|one| is_kept(one)).collect();
    join(path, &kept.join("&"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listed_names_go_and_all_others_stay() {
        let names = ParameterNames::with_signatures()
            .adjusted(&["Auth".into()], &["policy".into(), "CMCD".into()])
            .unwrap();
        assert_eq!(
            names.strip("/a?Token=1&v=2&X-Amz-Date=3&tokens=4&auth&policy=5"),
            "/a?v=2&tokens=4&policy=5"
        );
        assert_eq!(names.strip("/a?CMCD=x"), "/a");
        assert_eq!(
            ParameterNames::cmcd().strip("/a?token=1&CMCD=x"),
            "/a?token=1"
        );
        assert!(names.adjusted(&["a|b".into()], &[]).is_err());
    }
}
