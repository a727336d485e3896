//! One request or fetch, as `varnishlog` prints it: a line for each record, and a blank line after.

use std::{
    ops::Range,
    time::{Duration, SystemTime},
};

use http::HeaderMap;

use crate::edge::{
    Undecided,
    adapter::Setup,
    key,
    log_intake::{Decision, Demand, LogEntry, Storing, Timing, logged_size},
    media::Kind,
    route::{Listener, Request},
    session,
    stored_copy::{self, Audience, Caching, Locator, StoredCopy, Validator, header},
};

/// The arguments that make `varnishlog` print what [`Transaction`] reads.
pub const SELECTION: [&str; 13] = [
    "-g",
    "vxid",
    "-q",
    "VCL_Log:cuepoint_key",
    "-C",
    "-i",
    "ReqStart,ReqMethod,ReqURL,BereqURL,RespStatus,Hit,TTL,Length,FetchError",
    "-I",
    "ReqHeader,BereqHeader:^(Host|User-Agent|Origin|Accept-Encoding|Referer|CMCD-Session|CMCD-Request):",
    "-I",
    "RespHeader,BerespHeader:^(ETag|Last-Modified|Date|Age|Expires|Cache-Control|Vary|Content-Encoding|Link):",
    "-I",
    "VCL_Log,Timestamp:^(cuepoint_|Beresp)",
];
/// No transaction of ours comes near this.
const MAX_RECORDS: usize = 512;
const USUAL_TEXT_BYTES: usize = 1024;
/// The validator that the VCL gives a reply which has none.
const MADE_UP_ETAG: &str = "W/\"cuepoint\"";

#[derive(Debug, Default)]
pub struct Transaction {
    is_fetch: bool,
    id: Option<u64>,
    /// The records, one after the other.
    text: String,
    /// Where each record's tag and value are in the text.
    records: Vec<[Range<usize>; 2]>,
}

impl Transaction {
    /// Takes the next line of the log, and returns the transaction that it ends.
    pub fn take_line(&mut self, line: &str) -> Option<Self> {
        if let Some(title) = line.strip_prefix('*') {
            self.is_fetch = title.contains("BeReq");
            self.id = title.split_ascii_whitespace().next_back()?.parse().ok();
            self.text.reserve(USUAL_TEXT_BYTES);
        } else if let Some(record) = line.strip_prefix('-') {
            let (tag, value) = record.trim_ascii_start().split_once(' ')?;
            if self.records.len() < MAX_RECORDS {
                let places = [tag, value.trim_ascii()].map(|part| self.append(part));
                self.records.push(places);
            }
        } else if !self.records.is_empty() {
            return Some(std::mem::take(self));
        }
        None
    }

    fn append(&mut self, part: &str) -> Range<usize> {
        self.text.push_str(part);
        self.text.len() - part.len()..self.text.len()
    }

    /// Whether this is the sidecar's own greeting, which proves that the log is being read.
    pub fn is_greeting(&self) -> bool {
        self.logged("key") == "hello" || self.logged("verdict") == "order"
    }

    /// `None` if its key was cut short.
    pub fn into_entry(self, when_undecided: Undecided) -> Option<LogEntry> {
        let edge_key = self.logged("key").strip_suffix(" .")?;
        let request = self.request();
        let locator = Locator {
            edge_key: edge_key.into(),
            audience: request.audience.clone(),
        };
        let reply = self.headers(if self.is_fetch {
            "BerespHeader"
        } else {
            "RespHeader"
        });
        let is_hit = self.first("Hit").is_some();
        let mut entry = LogEntry {
            setup: Setup::Guest,
            edge_key: Some(edge_key.into()),
            kind: Kind::from_word(self.logged("kind")),
            request,
            is_served: matches!(self.all("RespStatus").last(), Some("200" | "206" | "304")),
            cache_status: if is_hit { "HIT" } else { "MISS" }.into(),
            demand: Demand::Nothing,
            storing: Storing::No,
            copy: None,
            size: logged_size(self.first("Length").unwrap_or(self.logged("size"))),
            validator: [
                header(&reply, "etag"),
                header(&reply, "last-modified"),
                self.logged("size"),
            ]
            .join(" "),
            link: Vec::from_iter(stored_copy::list(&reply, "link")).join(","),
            slice: None,
        };
        if !self.logged("cache").is_empty() {
            self.read_outdated(&mut entry, when_undecided);
        } else if self.is_fetch {
            self.read_fetch(&mut entry, locator, &reply);
        } else if is_hit && entry.is_served {
            entry.demand = Demand::Hit;
            entry.copy = self.hit_copy(locator, &reply);
        }
        Some(entry)
    }

    /// A fetch stands for its viewer's miss too, since it is logged before a slow download ends.
    fn read_fetch(&self, entry: &mut LogEntry, locator: Locator, reply: &HeaderMap) {
        // `SOURCE TTL GRACE KEEP SINCE ... cacheable`, once for each change that the VCL makes.
        let lifetime: Vec<&str> = self
            .all("TTL")
            .last()
            .unwrap_or_default()
            .split(' ')
            .collect();
        let size = self.first("Length").and_then(|length| length.parse().ok());
        let is_stored = lifetime.last() == Some(&"cacheable") && self.first("FetchError").is_none();
        let Some(size) = size.filter(|_| is_stored) else {
            return;
        };
        let number = |place: usize| {
            lifetime
                .get(place)
                .and_then(|text| text.parse::<f64>().ok())
        };
        let expires = number(4).zip(number(1)).map(|(since, ttl)| since + ttl);
        let is_revived = self.logged("revived") == "true";
        entry.copy = Some(StoredCopy {
            id: self.id,
            size,
            expires: if is_revived {
                Some(SystemTime::UNIX_EPOCH)
            } else {
                expires.and_then(|seconds| after(SystemTime::UNIX_EPOCH, seconds))
            },
            ..describe(locator, reply)
        });
        if self.logged("background") != "true" && !is_revived {
            entry.demand = Demand::Miss;
        }
        entry.storing = if self.logged("revalidated") == "true" {
            Storing::WithoutFetch
        } else {
            Storing::Fetched(self.timing())
        };
    }

    fn hit_copy(&self, locator: Locator, reply: &HeaderMap) -> Option<StoredCopy> {
        // `ID TTL GRACE KEEP`, where the TTL is what remains.
        let mut hit = self.first("Hit")?.split(' ');
        Some(StoredCopy {
            id: hit.next()?.parse().ok(),
            expires: after(SystemTime::now(), hit.next()?.parse().ok()?),
            size: self.logged("size").parse().ok()?,
            ..describe(locator, reply)
        })
    }

    /// An outdated VCL asks before it stores, and logs a verdict with the request and the fetch.
    fn read_outdated(&self, entry: &mut LogEntry, when_undecided: Undecided) {
        let (verdict, cache) = (self.logged("verdict"), self.logged("cache"));
        entry.setup = Setup::Outdated;
        entry.kind = if verdict == "manifest" {
            Kind::Manifest
        } else {
            Kind::Media
        };
        entry.validator = self.logged("validator").into();
        let decision = Decision::from_word(verdict);
        let is_get = self.first("ReqMethod") == Some("GET");
        entry.demand = match decision {
            Some(decision) if is_get => Demand::Asked(decision),
            None if is_get && cache == "hit" => Demand::Hit,
            _ => Demand::Nothing,
        };
        entry.storing = match cache {
            _ if !decision.is_some_and(|decision| decision.stores(when_undecided)) => Storing::No,
            "backend" => Storing::Fetched(self.timing()),
            "hit" => Storing::WithoutFetch,
            _ => Storing::No,
        };
    }

    /// The first record of each kind has what the viewer sent, before any VCL changed it.
    fn request(&self) -> Request {
        let headers = self.headers(if self.is_fetch {
            "BereqHeader"
        } else {
            "ReqHeader"
        });
        let address = self
            .first("ReqStart")
            .and_then(|start| start.split(' ').next());
        let host = header(&headers, "host").to_ascii_lowercase();
        Request {
            listener: Listener::Control,
            host: if key::without_port(&host).is_empty() {
                "localhost".into()
            } else {
                host
            },
            uri: (self.first("ReqURL").or(self.first("BereqURL")))
                .unwrap_or_default()
                .into(),
            referer: header(&headers, "referer").into(),
            audience: Audience::of_request(&headers),
            agent: header(&headers, "user-agent").into(),
            address: address.unwrap_or(self.logged("address")).into(),
            cmcd: session::cmcd_headers(&headers),
        }
    }

    fn timing(&self) -> Timing {
        // `NAME: TIME SINCE_START SINCE_LAST`
        let since_start = |name: &str| {
            let stamp = self
                .all("Timestamp")
                .find_map(|stamp| stamp.strip_prefix(name));
            stamp
                .and_then(|stamp| stamp.split_whitespace().nth(1))
                .unwrap_or_default()
        };
        Timing::from_log(since_start("Beresp:"), since_start("BerespBody:"))
    }

    fn all<'a>(&'a self, tag: &'static str) -> impl Iterator<Item = &'a str> {
        let has_tag =
            move |own: &Range<usize>| own.len() == tag.len() && self.text[own.clone()] == *tag;
        let records = self.records.iter().filter(move |[own, _]| has_tag(own));
        records.map(|[_, value]| &self.text[value.clone()])
    }

    fn first(&self, tag: &'static str) -> Option<&str> {
        self.all(tag).next()
    }

    /// What the VCL gave to `std.log` under this name.
    fn logged(&self, name: &str) -> &str {
        let mut values = self.all("VCL_Log").filter_map(|text| {
            text.strip_prefix("cuepoint_")?
                .strip_prefix(name)?
                .strip_prefix(':')
        });
        values.next().unwrap_or_default()
    }

    fn headers(&self, tag: &'static str) -> HeaderMap {
        let mut headers = HeaderMap::new();
        for line in self.all(tag) {
            stored_copy::add_header(&mut headers, line);
        }
        headers
    }
}

/// What a stored reply's headers say of it.
pub fn describe(locator: Locator, reply: &HeaderMap) -> StoredCopy {
    let mut validator = Validator::of_reply(reply);
    if header(reply, "etag") == MADE_UP_ETAG {
        validator.digest = None;
    }
    // Varnish keeps one copy for all encodings, and unzips it for those who need that.
    let origin = locator.audience.varied_by(reply).origin;
    StoredCopy {
        slot: stored_copy::hash((&locator.edge_key, origin)).into(),
        locator,
        validator,
        caching: Caching::of_reply(reply),
        ..StoredCopy::default()
    }
}

/// `seconds` may be negative. `None` if it is absurd.
pub fn after(time: SystemTime, seconds: f64) -> Option<SystemTime> {
    let span = Duration::try_from_secs_f64(seconds.abs()).ok()?;
    if seconds < 0.0 {
        time.checked_sub(span)
    } else {
        time.checked_add(span)
    }
}
