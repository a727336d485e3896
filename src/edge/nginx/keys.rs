//! Works out the cache keys of a site of the operator's own.
//!
//! `proxy_cache_key` is the operator's, and nginx cannot log its value. But a key nearly always
//! ends with some form of the URL. So the sidecar finds one request's file on the disk, and takes
//! from it a rule that gives the key for the site's other requests.

use std::{
    collections::VecDeque,
    time::{Duration, Instant, SystemTime},
};

use hashlink::LruCache;
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, utf8_percent_encode};

use super::{
    files::{self, CacheFile, CacheFolder},
    line::SyslogLine,
};
use crate::edge::{
    key::ESCAPED_IN_PATHS,
    query,
    route::{shared_segments, without_segments},
    stored_copy::header,
};

const REMEMBERED_SITES: usize = 1024;
const RULES_PER_SITE: usize = 16;
/// A miss's file is new, so only folders that changed within this time are searched for it.
const RECENT: Duration = Duration::from_mins(5);
const MAX_SEARCHED_FILES: usize = 20_000;
/// A reply that the site never stores is searched for in vain, again and again. Failed searches may
/// therefore take only one part in this of the time, after a short burst.
const REST_FACTOR: u32 = 50;
const BURST: Duration = Duration::from_secs(2);
/// What nginx escapes when it passes a rewritten path on.
const ESCAPED_BY_NGINX: &AsciiSet = &ESCAPED_IN_PATHS.add(b'%').add(b'?');

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum PathForm {
    /// `$uri`
    Rewritten,
    /// As in nginx's default key after a rewrite.
    RewrittenAndEscaped,
    /// As in `$request_uri`.
    Sent,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum QueryForm {
    /// `$is_args$args`
    Current,
    /// As in `$request_uri`.
    Sent,
    /// `$cuepoint_query`
    Unkeyed,
    None,
}

impl PathForm {
    const ALL: [Self; 3] = [Self::Rewritten, Self::RewrittenAndEscaped, Self::Sent];

    fn of(self, line: &SyslogLine) -> String {
        match self {
            Self::Rewritten => line.path.clone(),
            Self::RewrittenAndEscaped => {
                utf8_percent_encode(&line.path, ESCAPED_BY_NGINX).to_string()
            }
            Self::Sent => query::split(&line.uri).0.into(),
        }
    }
}

impl QueryForm {
    const ALL: [Self; 4] = [Self::Current, Self::Sent, Self::Unkeyed, Self::None];

    fn of(self, line: &SyslogLine) -> &str {
        match self {
            Self::Current => &line.args,
            Self::Sent => query::split(&line.uri).1,
            Self::Unkeyed => query::split(&line.query).1,
            Self::None => "",
        }
    }
}

/// A key is the request's path with `key_prefix` in place of `path_prefix`, and then its query.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Rule {
    key_prefix: String,
    path_prefix: String,
    path: PathForm,
    query: QueryForm,
}

impl Rule {
    fn key_for(&self, line: &SyslogLine) -> Option<String> {
        let path = self.path.of(line);
        let rest = path.strip_prefix(&self.path_prefix)?;
        let keyed = format!("{}{rest}", self.key_prefix);
        (rest.starts_with('/')).then(|| query::join(&keyed, self.query.of(line)))
    }

    fn other_forms(&self) -> impl Iterator<Item = Self> {
        let forms = PathForm::ALL.map(|path| QueryForm::ALL.map(|query| (path, query)));
        forms.into_iter().flatten().map(|(path, query)| Self {
            path,
            query,
            ..self.clone()
        })
    }

    /// The rule by which `line` would have `edge_key`, and how many segments it explains.
    fn explaining(line: &SyslogLine, edge_key: &str) -> Option<(Self, usize)> {
        let (key_path, key_query) = query::split(edge_key);
        let query = (QueryForm::ALL.into_iter()).find(|form| form.of(line) == key_query)?;
        let rules = PathForm::ALL.into_iter().map(|form| {
            let path = form.of(line);
            let shared = shared_segments(key_path, &path);
            let rule = Self {
                key_prefix: without_segments(key_path, shared).into(),
                path_prefix: without_segments(&path, shared).into(),
                path: form,
                query,
            };
            (rule, shared)
        });
        // A prefix that is left over may be one viewer's token, so the shortest is the most general.
        let best = rules.min_by_key(|(rule, shared)| (usize::MAX - shared, rule.path_prefix.len()));
        best.filter(|(_, shared)| *shared > 0)
    }
}

#[derive(Clone, Default)]
struct Site {
    /// The rule that matched most recently comes first.
    rules: VecDeque<Rule>,
    /// The earliest times at which the pauses owed for failed searches end: one for misses, and one
    /// for hits.
    rested_at: [Option<Instant>; 2],
}

impl Site {
    /// A request with no query and no rewrite fits several forms, so a rule may have guessed wrong.
    fn find_in_any_form(&self, folder: &CacheFolder, line: &SyslogLine) -> Option<(Rule, String)> {
        let rules = self.rules.iter().flat_map(Rule::other_forms);
        let mut keys = rules.filter_map(|rule| rule.key_for(line).map(|key| (rule, key)));
        keys.find(|(_, key)| folder.has(key))
    }
}

/// The scheme, the host and the upstream: all that a key usually has before its path.
type SiteName = [String; 3];

fn site_of(line: &SyslogLine) -> SiteName {
    [&line.scheme, &line.host, &line.proxy_host].map(String::clone)
}

pub struct KeyRules(Mutex<LruCache<SiteName, Site>>);

impl Default for KeyRules {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(REMEMBERED_SITES)))
    }
}

impl KeyRules {
    /// The key under which the folder has this request's file, if a known rule gives it.
    pub fn stored_key(&self, folder: &CacheFolder, line: &SyslogLine) -> Option<String> {
        let mut sites = self.0.lock();
        let rules = &mut sites.get_mut(&site_of(line))?.rules;
        let keys = rules.iter().map(|rule| rule.key_for(line)).enumerate();
        let (place, key) = keys
            .filter_map(|(place, key)| Some((place, key?)))
            .find(|(_, key)| folder.has(key))?;
        rules.rotate_left(place);
        Some(key)
    }

    /// Like [`Self::stored_key`], but it also tries the other forms of each rule, and learns nothing.
    pub fn stored_key_in_any_form(
        &self,
        folder: &CacheFolder,
        line: &SyslogLine,
    ) -> Option<String> {
        let site = self.0.lock().peek(&site_of(line)).cloned()?;
        site.find_in_any_form(folder, line).map(|(_, key)| key)
    }

    /// The key that a request would have if it were stored as its site's media are.
    pub fn likely_key(&self, line: &SyslogLine) -> Option<String> {
        let (sites, own) = (self.0.lock(), site_of(line));
        let same_host = sites.iter().filter(|(name, _)| name[..2] == own[..2]);
        let sites = sites
            .peek(&own)
            .into_iter()
            .chain(same_host.map(|(_, site)| site));
        let mut rules = sites.flat_map(|site| &site.rules);
        rules.find_map(|rule| rule.key_for(line))
    }

    /// Finds this request's file on the disk, and learns a rule from it. This blocks.
    pub fn learn(&self, folder: &CacheFolder, line: &SyslogLine) -> Option<String> {
        if line.cache.is_empty() {
            return None;
        }
        let (name, is_hit) = (site_of(line), line.cache == "HIT");
        let mut site = self.0.lock().peek(&name).cloned().unwrap_or_default();
        let mut found = site.find_in_any_form(folder, line);
        let (rested_at, began) = (&mut site.rested_at[usize::from(is_hit)], Instant::now());
        let owed_until = rested_at.map_or(began, |time| time.max(began));
        if found.is_none() && owed_until < began + BURST {
            found = search(folder, line, (!is_hit).then(|| SystemTime::now() - RECENT));
            if found.is_none() {
                *rested_at = Some(owed_until + began.elapsed() * REST_FACTOR);
            }
        }
        if let Some((rule, _)) = &found {
            site.rules.retain(|known| known != rule);
            site.rules.push_front(rule.clone());
            site.rules.truncate(RULES_PER_SITE);
        }
        self.0.lock().insert(name, site);
        found.map(|(_, edge_key)| edge_key)
    }
}

/// Many titles have a `0.ts`, so the file must have the logged headers too.
fn search(
    folder: &CacheFolder,
    line: &SyslogLine,
    since: Option<SystemTime>,
) -> Option<(Rule, String)> {
    let is_same_reply = |file: &CacheFile| {
        let logged = ["etag", "last-modified", "content-length"];
        line.cache == "REVALIDATED"
            || logged.map(|name| header(&file.headers, name)).join(" ") == line.validator
    };
    let (mut best, mut searched) = (None, 0);
    _ = folder.walk(since, &mut |path| {
        searched += 1;
        if let Some(file) = files::read(path)?.filter(is_same_reply)
            && let edge_key = file.copy.locator.edge_key
            && let Some((rule, shared)) = Rule::explaining(line, &edge_key)
        {
            let names_site = [&line.proxy_host, &line.host]
                .iter()
                .any(|name| !name.is_empty() && rule.key_prefix.contains(*name));
            // A file name alone proves little, unless it is the whole path.
            let is_convincing = shared > 1 || rule.path_prefix.is_empty() || names_site;
            let score = (names_site, shared, usize::MAX - rule.key_prefix.len());
            if is_convincing && best.as_ref().is_none_or(|(known, _)| score > *known) {
                best = Some((score, (rule, edge_key)));
            }
        }
        Ok(searched < MAX_SEARCHED_FILES)
    });
    best.map(|(_, found)| found)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::{super::files::tests::cache_file, *};

    fn line(viewer: &str, file: &str) -> SyslogLine {
        let json = serde_json::json!({
            "cache": "MISS", "scheme": "http", "host": "cdn.test", "proxy_host": "origin",
            "uri": format!("/t/{viewer}/v/a%20b/{file}?token={viewer}&v=1"),
            "path": format!("/v/a b/{file}"), "args": format!("token={viewer}&v=1"),
            "query": "?v=1", "validator": "\"1\"  ",
        });
        SyslogLine::parse(json.to_string().as_bytes()).unwrap()
    }

    #[test]
    fn usual_keys_are_learned_from_one_file() {
        for key in [
            "http://origin/v/a%20b/FILE?token=VIEWER&v=1",
            "http://origin/bucket/a%20b/FILE?token=VIEWER&v=1",
            "httpcdn.test/t/VIEWER/v/a%20b/FILE?token=VIEWER&v=1",
            "cdn.test/v/a b/FILE?v=1",
            "/v/a b/FILE",
        ] {
            let root = tempfile::tempdir().unwrap();
            let store = |viewer, file, etag| {
                let key = key.replace("FILE", file).replace("VIEWER", viewer);
                let name = format!("{:032x}", files::name_of(&key));
                let folder = root.path().join(&name[30..]);
                fs::create_dir_all(&folder).unwrap();
                let headers = format!("ETag: \"{etag}\"\r\n");
                fs::write(folder.join(name), cache_file(&key, 9, &headers, b"x")).unwrap();
                key
            };
            let (folder, rules) = (
                CacheFolder::new(root.path().into(), None),
                KeyRules::default(),
            );
            let (first, second) = (store("ann", "0.ts", 1), store("bob", "1.ts", 2));

            assert_eq!(rules.stored_key(&folder, &line("ann", "0.ts")), None);
            assert_eq!(rules.learn(&folder, &line("ann", "0.ts")), Some(first));
            assert_eq!(
                rules.stored_key(&folder, &line("bob", "1.ts")),
                Some(second)
            );
            assert_eq!(rules.stored_key(&folder, &line("bob", "2.ts")), None);
        }
    }
}
