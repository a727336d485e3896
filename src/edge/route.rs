//! How viewers reach objects, so that the sidecar can ask for an object as a viewer would.
//!
//! The operator's config may rewrite a URL, and may check a token before it drops it from the key.
//! The sidecar cannot read that config. It compares each logged URL with its cache key instead.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use hashlink::LruCache;

use super::{
    key::{self, Names},
    query::{self, ParameterNames},
    stored_copy::{Audience, Locator},
};
use crate::model::ByteRange;

const REMEMBERED_FOLDERS: usize = 20_000;
const REMEMBERED_SITES: usize = 1024;
const MAX_DROPPED_NAMES: usize = 32;
const COUNTED_AUDIENCES: usize = 8;
/// Each audience may cost a fetch of its own, so only the largest are prefetched for.
const SERVED_AUDIENCES: usize = 4;
const MIN_AUDIENCE_PERCENT: u32 = 5;
/// Counts are halved at this total, so that old audiences fade.
const AUDIENCE_MEMORY: u32 = 2000;
const SAMPLES_PER_SECOND: u32 = 200;

/// Where the edge takes a request.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub enum Listener {
    /// The private listener in Cuepoint's own config.
    #[default]
    Control,
    /// A listener of the operator's site, on this machine.
    Site { address: SocketAddr, is_tls: bool },
}

/// What the edge's log shows of a viewer's request.
#[derive(Debug, Clone, Default)]
pub struct Request {
    pub listener: Listener,
    /// With the port, if the viewer sent one.
    pub host: String,
    /// The path and query, as sent.
    pub uri: String,
    pub referer: String,
    pub audience: Audience,
    pub agent: String,
    pub address: String,
    /// The `CMCD-Session` and `CMCD-Request` headers, joined by a comma.
    pub cmcd: String,
}

/// Maps the URLs under one prefix to cache keys, and back.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Route {
    pub listener: Listener,
    pub host: String,
    pub referer: String,
    /// The start of a URL's path that the key does not have. It may hold a viewer's token.
    pub url_prefix: String,
    /// What the edge key has in its place.
    edge_prefix: String,
    /// The same, in the plain name.
    pub name_prefix: String,
    /// The viewer's parameters that the key does not have, such as a signature.
    borrowed_query: String,
    /// The names of all parameters that this site's keys have been seen to lack.
    pub dropped: Vec<String>,
}

impl Route {
    /// For a site whose keys are its URLs, before any viewer has been seen.
    fn direct(host: &str) -> Self {
        Self {
            host: host.into(),
            edge_prefix: host.into(),
            name_prefix: host.into(),
            ..Self::default()
        }
    }

    /// The plain name of the object that `host` and `uri` lead to.
    pub fn name_of(&self, host: &str, uri: &str, unkeyed: &ParameterNames) -> String {
        let is_keyed = |one: &str| !self.dropped.iter().any(|name| name == query::name_of(one));
        let uri = query::retain(&unkeyed.strip(uri), is_keyed);
        let host = key::without_port(host);
        let rest = uri
            .strip_prefix(&self.url_prefix)
            .filter(|rest| rest.starts_with('/'));
        match rest {
            Some(rest) if host.eq_ignore_ascii_case(key::without_port(&self.host)) => {
                format!("{}{rest}", self.name_prefix)
            }
            _ => format!("{host}{uri}"),
        }
    }

    /// The path and query that a viewer would send for the object with this plain name.
    pub fn uri_of(&self, name: &str) -> String {
        self.with_credentials(&format!("{}{}", self.url_prefix, self.rest_of(name)))
    }

    /// Adds the viewer's parameters that `uri` lacks, as a player does that passes its token on.
    pub fn with_credentials(&self, uri: &str) -> String {
        let mut parameters: Vec<&str> = query::parameters(uri).collect();
        let own = parameters.len();
        for borrowed in self.borrowed_query.split('&').filter(|one| !one.is_empty()) {
            let name = query::name_of(borrowed);
            if !parameters[..own]
                .iter()
                .any(|own| query::name_of(own) == name)
            {
                parameters.push(borrowed);
            }
        }
        if parameters.len() == own {
            return uri.into();
        }
        query::join(query::split(uri).0, &parameters.join("&"))
    }

    pub fn locator_of(&self, name: &str, range: Option<ByteRange>) -> Locator {
        let url = format!("{}{}", self.edge_prefix, self.rest_of(name));
        Locator::new(key::with_range(&url, range))
    }

    fn rest_of<'a>(&self, name: &'a str) -> &'a str {
        name.strip_prefix(&self.name_prefix).unwrap_or(name)
    }
}

/// What all the objects under one key prefix share.
#[derive(Default)]
struct Site {
    latest: Arc<Route>,
    audiences: Vec<(Audience, u32)>,
}

pub struct Routes {
    sites: LruCache<String, Site>,
    /// A token is often good for one title only, so each folder keeps its own latest route.
    folders: LruCache<String, Arc<Route>>,
    /// How many samples were taken since the given time.
    samples: (u32, Instant),
}

impl Default for Routes {
    fn default() -> Self {
        Self {
            sites: LruCache::new(REMEMBERED_SITES),
            folders: LruCache::new(REMEMBERED_FOLDERS),
            samples: (0, Instant::now()),
        }
    }
}

impl Routes {
    /// Whether to learn from a request that could be skipped.
    pub fn takes_sample(&mut self) -> bool {
        let (count, since) = &mut self.samples;
        if since.elapsed() >= Duration::from_secs(1) {
            (*count, *since) = (0, Instant::now());
        }
        *count = count.saturating_add(1);
        *count <= SAMPLES_PER_SECOND
    }

    /// Learns from a request that succeeded. `edge_url` is its edge key, without any range.
    pub fn learn(&mut self, names: &Names, request: &Request, edge_url: &str) -> Arc<Route> {
        let (name, uri) = (names.plain_name(edge_url), names.plain_name(&request.uri));
        let (name_path, uri_path) = (query::split(&name).0, query::split(&uri).0);
        let shared = shared_segments(name_path, uri_path);
        let name_prefix = without_segments(name_path, shared);

        let is_dropped = |one: &&str| {
            let wanted = query::name_of(one);
            !wanted.eq_ignore_ascii_case(query::CMCD)
                && !query::parameters(&name).any(|keyed| query::name_of(keyed) == wanted)
        };
        let borrowed: Vec<&str> = query::parameters(&uri).filter(is_dropped).collect();

        let mut site = self.sites.remove(name_prefix).unwrap_or_default();
        let mut dropped = site.latest.dropped.clone();
        for name in borrowed.iter().map(|one| query::name_of(one)) {
            if dropped.len() < MAX_DROPPED_NAMES && !dropped.iter().any(|known| known == name) {
                dropped.push(name.into());
            }
        }
        let route = Arc::new(Route {
            listener: request.listener,
            host: request.host.clone(),
            referer: request.referer.clone(),
            url_prefix: without_segments(query::split(&request.uri).0, shared).into(),
            edge_prefix: without_segments(query::split(edge_url).0, shared).into(),
            name_prefix: name_prefix.into(),
            borrowed_query: borrowed.join("&"),
            dropped,
        });
        site.latest = Arc::clone(&route);
        site.count(&request.audience);
        self.sites.insert(name_prefix.into(), site);
        if shared > 0 {
            let folder = without_segments(name_path, 1);
            self.folders.insert(folder.into(), Arc::clone(&route));
        }
        route
    }

    /// The latest route to the object with this plain name, or to the nearest folder above it.
    pub fn learned(&mut self, name: &str) -> Option<Arc<Route>> {
        let (path, _) = query::split(name);
        let mut folders = path.rmatch_indices('/').map(|(at, _)| &path[..at]);
        folders.find_map(|folder| {
            let in_folder = self.folders.get(folder).cloned();
            in_folder.or_else(|| Some(Arc::clone(&self.sites.get(folder)?.latest)))
        })
    }

    /// The learned route, or else the guess that the site's keys are its URLs.
    pub fn to(&mut self, name: &str) -> Arc<Route> {
        let direct = || Arc::new(Route::direct(key::split_host(name).0));
        self.learned(name).unwrap_or_else(direct)
    }

    /// Whom to prefetch for. Never empty.
    ///
    /// Browsers come first. Some origins send neither a CORS header nor `Vary` to a request with
    /// no `Origin`, and that reply would then be served to browsers, which reject it.
    pub fn audiences(&mut self, route: &Route) -> Vec<Audience> {
        let Some(site) = self.sites.get(&route.name_prefix) else {
            return vec![Audience {
                origin: format!("http://{}", route.host),
                ..Audience::default()
            }];
        };
        let (total, mut audiences) = (site.total(), site.audiences.clone());
        audiences.retain(|(_, count)| count * 100 >= total * MIN_AUDIENCE_PERCENT);
        audiences.sort_by_key(|(audience, count)| (audience.origin.is_empty(), total - count));
        audiences.truncate(SERVED_AUDIENCES);
        audiences
            .into_iter()
            .map(|(audience, _)| audience)
            .collect()
    }
}

impl Site {
    fn total(&self) -> u32 {
        self.audiences.iter().map(|(_, count)| count).sum()
    }

    fn count(&mut self, audience: &Audience) {
        if self.total() >= AUDIENCE_MEMORY {
            for (_, count) in &mut self.audiences {
                *count /= 2;
            }
        }
        match self
            .audiences
            .iter_mut()
            .find(|(known, _)| known == audience)
        {
            Some((_, count)) => *count += 1,
            None => {
                self.audiences.sort_by_key(|(_, count)| u32::MAX - count);
                self.audiences.truncate(COUNTED_AUDIENCES - 1);
                self.audiences.push((audience.clone(), 1));
            }
        }
    }
}

/// How many of the last segments of two paths are equal. What comes before a path's first slash
/// is no segment.
pub fn shared_segments(a: &str, b: &str) -> usize {
    let most = a.matches('/').count().min(b.matches('/').count());
    let pairs = a.rsplit('/').zip(b.rsplit('/')).take(most);
    pairs.take_while(|(a, b)| a == b).count()
}

/// The path without its last `count` segments and the slash before them.
pub fn without_segments(path: &str, count: usize) -> &str {
    path.rsplitn(count + 1, '/').last().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn request(uri: &str, origin: &str) -> Request {
        Request {
            host: "cdn.test:8080".into(),
            uri: uri.into(),
            audience: Audience {
                origin: origin.into(),
                ..Audience::default()
            },
            ..Request::default()
        }
    }

    #[test]
    fn rewrite_and_dropped_token_are_learned_from_one_request() {
        let (mut routes, names) = (Routes::default(), Names::default());
        let ann = request("/t/ann/a/0.ts?v=1&key=k&CMCD=x", "");
        let route = routes.learn(&names, &ann, "http://origin/store/a/0.ts?v=1");
        routes.learn(
            &names,
            &request("/t/bob/b/0.ts", ""),
            "http://origin/store/b/0.ts",
        );

        let name = route.name_of(
            "cdn.test",
            "/t/ann/a/1.ts?key=j&v=1",
            &ParameterNames::cmcd(),
        );
        assert_eq!(name, "origin/store/a/1.ts?v=1");
        assert_eq!(routes.to(&name).uri_of(&name), "/t/ann/a/1.ts?v=1&key=k");
        assert_eq!(
            routes.to(&name).locator_of(&name, None).edge_key,
            "http://origin/store/a/1.ts?v=1"
        );
        let unseen = "origin/store/c/0.ts";
        assert_eq!(routes.to(unseen).uri_of(unseen), "/t/bob/c/0.ts");
    }

    #[test]
    fn browsers_come_first_and_a_rare_audience_is_left_out() {
        let (mut routes, names) = (Routes::default(), Names::default());
        for (origin, requests) in [("", 60), ("https://a", 30), ("https://rare", 1)] {
            for _ in 0..requests {
                routes.learn(&names, &request("/0.ts", origin), "cdn.test/0.ts");
            }
        }
        let route = routes.to("cdn.test/1.ts");
        let origins = routes.audiences(&route).into_iter().map(|one| one.origin);
        assert_eq!(origins.collect::<Vec<_>>(), ["https://a", ""]);
    }
}
