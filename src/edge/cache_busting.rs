//! Notices a query parameter that makes the edge store one file over and over.

use foldhash::HashSet;
use hashlink::LruCache;
use smallvec::SmallVec;

use super::{
    Sidecar,
    adapter::Setup,
    query::{self, ParameterNames},
    stored_copy::{StoredCopy, hash},
};
use crate::model::Key;

const REMEMBERED_FILES: usize = 10_000;
const MAX_WARNINGS: usize = 32;
/// Two equal copies may be a coincidence, or a new version number.
const COPIES_TO_WARN: usize = 3;

pub struct Advisor {
    /// For each file and parameter, digests of the values with which it was stored.
    values: LruCache<u64, SmallVec<[u64; COPIES_TO_WARN]>>,
    warned_of: HashSet<String>,
}

impl Default for Advisor {
    fn default() -> Self {
        Self {
            values: LruCache::new(REMEMBERED_FILES),
            warned_of: HashSet::default(),
        }
    }
}

impl Advisor {
    /// Logs a warning the first time that a parameter is seen to defeat the cache.
    pub fn observe(&mut self, sidecar: &Sidecar, key: &Key, copy: &StoredCopy) {
        for parameter in self.new_culprits(key, copy) {
            let remedy = remedy(&parameter, sidecar.setup());
            tracing::warn!(
                parameter,
                "a query parameter is defeating the cache: one file is stored once for each of \
                 its values. {remedy}"
            );
        }
    }

    fn new_culprits(&mut self, key: &Key, copy: &StoredCopy) -> Vec<String> {
        let file = (query::split(key.path()).0, key.range, copy.size);
        let mut culprits = Vec::new();
        for (name, value) in query::parameters(key.path()).filter_map(|one| one.split_once('=')) {
            let slot = hash((file, copy.validator.digest, name));
            let mut values = self.values.remove(&slot).unwrap_or_default();
            if values.len() < COPIES_TO_WARN && !values.contains(&hash(value)) {
                values.push(hash(value));
            }
            if values.len() == COPIES_TO_WARN
                && self.warned_of.len() < MAX_WARNINGS
                && self.warned_of.insert(name.into())
            {
                culprits.push(name.to_owned());
            }
            self.values.insert(slot, values);
        }
        culprits
    }
}

fn remedy(parameter: &str, setup: Option<Setup>) -> String {
    let is_cmcd = parameter.eq_ignore_ascii_case(query::CMCD);
    let own_key = "In an nginx site of your own, end proxy_cache_key with $uri$cuepoint_query";
    if is_cmcd {
        return own_key.into();
    }
    let flag = if ParameterNames::with_signatures().contains(parameter) {
        "If the edge itself checks this signature, add --edge-checks-signatures".into()
    } else {
        format!("If it selects no content and no origin checks it, add --drop-param {parameter}")
    };
    let advice = format!("{flag}, and print the config again");
    match setup {
        Some(Setup::Guest) => format!("{advice}. {own_key}"),
        _ => advice,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameter_is_named_once_when_equal_files_are_stored_under_three_values() {
        let mut advisor = Advisor::default();
        let mut store = |path: String, size| {
            let copy = StoredCopy {
                size,
                ..StoredCopy::default()
            };
            advisor.new_culprits(&Key::new(path), &copy)
        };
        let warnings: Vec<_> = (0..5)
            .map(|n| store(format!("h/a.ts?v=1&token={n}"), 9))
            .collect();
        assert_eq!(warnings, [&[][..], &[], &["token"], &[], &[]]);
        for n in 0..5 {
            assert!(store(format!("h/segment?number={n}"), n).is_empty());
        }
        assert!(remedy("token", None).contains("--edge-checks-signatures"));
        assert!(remedy("uid", None).contains("--drop-param uid"));
    }
}
