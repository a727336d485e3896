//! One line of nginx's log: JSON with every value as text, as the printed `log_format` has it.

use std::net::SocketAddr;

use http::HeaderMap;
use serde::Deserialize;

use crate::edge::{
    Undecided,
    adapter::Setup,
    key,
    log_intake::{Decision, Demand, LogEntry, Storing, Timing, logged_size},
    media::Kind,
    route::{Listener, Request},
    slices::SliceReply,
    stored_copy::{Audience, add_header},
};

const SLICE_HEADERS: [&str; 4] = ["content-range", "date", "last-modified", "etag"];

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct SyslogLine {
    setup: String,
    kind: String,
    /// `$upstream_cache_status`. Empty if the location has no cache.
    pub cache: String,
    method: String,
    status: String,
    pub host: String,
    http_host: String,
    pub uri: String,
    origin: String,
    accept_encoding: String,
    referer: String,
    cmcd: String,
    address: String,
    pub agent: String,
    /// The reply's `ETag`, `Last-Modified` and `Content-Length`.
    pub validator: String,
    link: String,
    /// In seconds. nginx lists one for each upstream that it tried, and the origin's is last.
    first_byte: String,
    fetch: String,

    // Only from a config that asks.
    verdict: String,
    /// It ends with a space and a dot, which shows that it was not cut short.
    key: String,
    /// For a slice: the values of [`SLICE_HEADERS`], with `|` between them.
    slice: String,

    // Only from a site of the operator's own.
    pub scheme: String,
    server_address: String,
    server_port: String,
    pub proxy_host: String,
    /// The path after the site's rewrites, with escapes decoded.
    pub path: String,
    pub args: String,
    /// `$cuepoint_query`.
    pub query: String,
}

impl SyslogLine {
    /// Takes a syslog message, which has a header of its own before the JSON.
    pub fn parse(message: &[u8]) -> Option<Self> {
        let start = message.iter().position(|&byte| byte == b'{')?;
        // A header of the viewer's may have any bytes in it. The lossy reading is slow, so it comes second.
        let json = &message[start..];
        let text = str::from_utf8(json).map_or_else(|_| String::from_utf8_lossy(json), Into::into);
        serde_json::from_str(&text).ok()
    }

    pub fn setup(&self) -> Setup {
        Setup::from_word(&self.setup)
    }

    pub fn is_get(&self) -> bool {
        self.method == "GET"
    }

    pub fn is_served(&self) -> bool {
        matches!(self.status.as_str(), "200" | "206" | "304")
    }

    pub fn kind(&self) -> Kind {
        match self.setup() {
            Setup::Outdated if self.verdict == "manifest" => Kind::Manifest,
            Setup::Outdated => Kind::Media,
            _ => Kind::from_word(&self.kind),
        }
    }

    /// The key in the line itself.
    pub fn logged_key(&self) -> Option<String> {
        let edge_key = self.key.strip_suffix(" .")?;
        key::split_range(edge_key).map(|_| edge_key.into())
    }

    fn slice_reply(&self) -> Option<SliceReply> {
        let status = self
            .status
            .parse()
            .ok()
            .filter(|_| !self.slice.is_empty())?;
        let values = self.slice.splitn(SLICE_HEADERS.len(), '|');
        let mut headers = HeaderMap::new();
        for (name, value) in SLICE_HEADERS.into_iter().zip(values) {
            add_header(&mut headers, &format!("{name}:{value}"));
        }
        let is_fetched = matches!(self.cache.as_str(), "" | "MISS" | "EXPIRED");
        Some(SliceReply::new(status, &headers, is_fetched))
    }

    pub fn into_entry(self, edge_key: Option<String>, when_undecided: Undecided) -> LogEntry {
        let decision = Decision::from_word(&self.verdict);
        let is_missed = matches!(
            self.cache.as_str(),
            "MISS" | "EXPIRED" | "BYPASS" | "REVALIDATED"
        );
        let demand = match decision {
            Some(decision) => Demand::Asked(decision),
            None if self.cache == "HIT" && self.is_served() => Demand::Hit,
            None if is_missed && self.is_served() && self.verdict.is_empty() => Demand::Miss,
            None => Demand::Nothing,
        };
        let stores = decision.map_or(demand == Demand::Miss, |it| it.stores(when_undecided));
        let last = |list: &'_ str| {
            list.rsplit([' ', ','])
                .next()
                .unwrap_or_default()
                .to_owned()
        };
        let storing = match self.cache.as_str() {
            _ if !stores => Storing::No,
            "MISS" | "EXPIRED" | "BYPASS" => Storing::Fetched(Timing::from_log(
                &last(&self.first_byte),
                &last(&self.fetch),
            )),
            _ => Storing::WithoutFetch,
        };
        LogEntry {
            setup: self.setup(),
            kind: self.kind(),
            is_served: self.is_served(),
            slice: self.slice_reply(),
            request: Request {
                listener: self.listener(),
                host: self.host_and_port(edge_key.as_deref()),
                uri: self.uri,
                referer: self.referer,
                audience: Audience {
                    origin: self.origin,
                    accept_encoding: self.accept_encoding,
                },
                agent: self.agent,
                address: self.address,
                cmcd: self.cmcd,
            },
            edge_key,
            cache_status: self.cache,
            demand,
            storing,
            copy: None,
            size: logged_size(&last(&self.validator)),
            validator: self.validator,
            link: self.link,
        }
    }

    fn listener(&self) -> Listener {
        let address = self.server_address.parse().ok();
        match address.zip(self.server_port.parse().ok()) {
            Some((ip, port)) => Listener::Site {
                address: SocketAddr::new(ip, port),
                is_tls: self.scheme == "https",
            },
            None => Listener::Control,
        }
    }

    /// `$host` is the name that nginx went by, and only the header has the port.
    fn host_and_port(&self, edge_key: Option<&str>) -> String {
        if self.setup() == Setup::Outdated {
            return key::split_host(edge_key.unwrap_or_default()).0.into();
        }
        let port = &self.http_host[key::without_port(&self.http_host).len()..];
        format!("{}{port}", self.host)
    }
}
