//! `--check URL`: plays a viewer against a running set-up, and says what is wrong with it.

mod trace;
mod version;

use std::{io::Read, net::SocketAddr, thread, time::Duration};

use anyhow::{Context, ensure};
use http::{HeaderMap, Method, StatusCode};
pub(super) use trace::{Traces, page};
use ureq::Agent;
use url::Url;
pub use version::Product;

use self::trace::{AGENT_PREFIX, Report, Seen};
use super::{
    catalog::scan::hls_references,
    media::Kind,
    redact::Redactor,
    settings::Settings,
    stored_copy::{self, header},
};

const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_BODY_BYTES: u64 = 64 << 20;
/// The status with which both configs answer the check's OPTIONS request.
const PROBE_STATUS: u16 = 299;
/// From a master playlist to a media playlist, and on to a segment.
const MAX_PLAYLISTS: usize = 2;
const LOG_POLLS: u32 = 8;
const LOG_POLL_PAUSE: Duration = Duration::from_millis(250);

#[derive(Debug, PartialEq, Eq)]
pub enum Finding {
    Fine(&'static str),
    /// What is wrong, and how to mend it.
    Problem(String),
}

struct Fetched {
    status: StatusCode,
    headers: HeaderMap,
    body: Vec<u8>,
}

pub struct Check<'a> {
    product: Product,
    settings: &'a Settings,
    http: Agent,
    findings: Vec<Finding>,
}

impl<'a> Check<'a> {
    pub fn run(product: Product, settings: &'a Settings, url: &Url) -> Vec<Finding> {
        // The check carries no secret of its own, and an edge is often tried by its address.
        let tls = ureq::tls::TlsConfig::builder().disable_verification(true);
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_global(Some(TIMEOUT))
            .tls_config(tls.build());
        let mut check = Self {
            product,
            settings,
            http: config.build().into(),
            findings: Vec::new(),
        };
        if let Err(error) = check.try_all(url) {
            check.problem(Redactor::default().redact_text(&format!("{error:#}")));
        }
        check.findings
    }

    fn try_all(&mut self, url: &Url) -> anyhow::Result<()> {
        let first = self.request(Method::GET, url, &new_agent());
        let too_old = (self.product).too_old(first.as_ref().ok().map(|reply| &reply.headers));
        self.findings.extend(too_old.map(Finding::Problem));

        let report = self.ask_sidecar("")?;
        self.findings.push(Finding::Fine("the sidecar answers"));
        self.note(
            report.is_connected,
            "the sidecar reaches the service",
            "the sidecar cannot reach the service. Check its --server, --cache and token; its log has the error",
        );
        if report.obstacles.is_empty() {
            let fine = "the edge runs the current config, and takes the sidecar's orders";
            self.findings.push(Finding::Fine(fine));
        }
        (self.findings).extend(report.obstacles.into_iter().map(Finding::Problem));

        let url = self.follow_playlists(url.clone(), first?)?;
        // The first request has stored the object, so this one should be a hit.
        thread::sleep(LOG_POLL_PAUSE);
        let agent = new_agent();
        let reply = self.request(Method::GET, &url, &agent)?;
        match self.await_log_line(&agent)? {
            Some(seen) => self.judge(&seen, &reply.headers, report.is_guest),
            None => self.explain_silence(&url, &reply.headers, report.is_guest)?,
        }
        Ok(())
    }

    /// Returns the URL of the first segment behind an HLS playlist. Any other URL is returned as it is.
    fn follow_playlists(&self, mut url: Url, mut reply: Fetched) -> anyhow::Result<Url> {
        for playlists in 0.. {
            ensure!(
                reply.status == StatusCode::OK,
                "the edge answered {} for {url}. Give a URL that a viewer can fetch, with any token that it needs",
                reply.status
            );
            let text = String::from_utf8_lossy(&reply.body);
            let next = hls_references(&text)
                .next()
                .filter(|_| playlists < MAX_PLAYLISTS);
            let Some(next) = next else { break };
            let mut next = url.join(next)?;
            ensure!(
                next.origin() == url.origin(),
                "the playlist sends viewers to {}, so they bypass this edge. Have the origin write relative URLs",
                next.origin().ascii_serialization()
            );
            if next.query().is_none() {
                next.set_query(url.query());
            }
            reply = self.request(Method::GET, &next, &new_agent())?;
            url = next;
        }
        let content_type = header(&reply.headers, "content-type");
        match self.settings.media.kind(url.path(), content_type) {
            Kind::Media => Ok(url),
            Kind::Manifest => {
                anyhow::bail!("only HLS playlists are followed. Give the URL of a segment")
            }
            Kind::Other => anyhow::bail!(
                "{url} is not media, by its path or by its type {content_type:?}, so Cuepoint leaves it alone. If it is a segment, add it with --media"
            ),
        }
    }

    fn await_log_line(&self, agent: &str) -> anyhow::Result<Option<Seen>> {
        for _ in 0..LOG_POLLS {
            thread::sleep(LOG_POLL_PAUSE);
            if let Some(seen) = self.ask_sidecar(agent)?.seen {
                return Ok(Some(seen));
            }
        }
        Ok(None)
    }

    fn explain_silence(
        &mut self,
        url: &Url,
        reply: &HeaderMap,
        is_guest: bool,
    ) -> anyhow::Result<()> {
        let probe = self.request(Method::OPTIONS, url, &new_agent())?;
        let is_included = probe.status == PROBE_STATUS
            || self.product == Product::Varnish
                && header(reply, "via").contains("arnish")
                && reply.contains_key("x-cache");
        self.problem(match (self.product, is_included) {
            (Product::Nginx, false) => {
                "Cuepoint is bypassed: this URL is served by a server or a location that does not \
                 have its config. Include the file from --print-config=server or =location there, \
                 before any rewrite, and reload nginx"
            }
            (Product::Varnish, false) => {
                "Cuepoint is bypassed: this URL does not come through its VCL. Include \
                 cuepoint.vcl before your own subroutines, so that none returns ahead of it"
            }
            (Product::Nginx, true) if is_guest => {
                "log lines are not arriving. An access_log in this server or location hides \
                 Cuepoint's: print both files again with --own-access-log. `access_log off` must go"
            }
            (Product::Nginx, true) => {
                "log lines are not arriving. Check that nginx can send UDP to the sidecar's --listen"
            }
            (Product::Varnish, true) => {
                "log lines are not arriving. Check --instance, and that varnishd runs with \
                 -p vsl_reclen=4084"
            }
        });
        Ok(())
    }

    fn judge(&mut self, seen: &Seen, reply: &HeaderMap, is_guest: bool) {
        self.findings.push(Finding::Fine("log lines arrive"));
        if !seen.is_media {
            return self.problem("the edge does not take this URL for media. Print its config again with the same --media");
        }
        if seen.cache_status != "HIT" {
            return self.problem(self.why_not_stored(seen, reply, is_guest));
        }
        self.findings
            .push(Finding::Fine("a second request is a hit"));
        self.note(
            seen.is_key_known,
            "the sidecar finds the stored copy",
            "the sidecar cannot find the stored copy. Check that --cache-dir is the folder of this \
             location's proxy_cache, and that proxy_cache_key ends with $uri, $uri$is_args$args, \
             $uri$cuepoint_query or $request_uri",
        );
        match &seen.prefetch_error {
            Some(error) => self.problem(format!(
                "the sidecar is locked out of prefetching: {error}. Let requests from this machine through your access rules"
            )),
            None if seen.is_key_known => self.findings.push(Finding::Fine("the sidecar can prefetch")),
            None => {}
        }
    }

    fn why_not_stored(&self, seen: &Seen, reply: &HeaderMap, is_guest: bool) -> String {
        let forbidding = ["no-store", "no-cache", "private", "max-age=0", "s-maxage=0"];
        let directive = stored_copy::list(reply, "cache-control")
            .find(|one| forbidding.iter().any(|word| word.eq_ignore_ascii_case(one)));
        let cause = if let Some(directive) = directive {
            format!("the origin forbids it with Cache-Control: {directive}")
        } else if reply.contains_key("set-cookie") {
            "the origin sets a cookie with it. Have it send none with media".into()
        } else if seen.is_passed_by_verdict {
            "the service told the edge to pass it. It may be larger than the cache's capacity"
                .into()
        } else if self.product == Product::Varnish {
            "your VCL passes it or gives it no lifetime, or it is larger than the cache's capacity"
                .into()
        } else if seen.cache_status.is_empty() {
            "its location has no proxy_cache. Add one, with the zone that --zone names".into()
        } else if is_guest {
            "buffering is off, or it has no lifetime. Set `proxy_buffering on` and a \
             proxy_cache_valid in its location, and check proxy_no_cache and proxy_cache_bypass"
                .into()
        } else {
            "buffering is off because the origin sends X-Accel-Buffering: no, or the http block has \
             a proxy_cache_bypass"
                .into()
        };
        format!("the edge does not store this URL: {cause}")
    }

    fn ask_sidecar(&self, agent: &str) -> anyhow::Result<Report> {
        let address: SocketAddr = self.settings.sidecar;
        let reply = self.request(
            Method::GET,
            &format!("http://{address}/check").parse()?,
            agent,
        );
        let reply = reply.with_context(|| {
            format!("no sidecar answers at {address}. Start it, or give its --listen")
        })?;
        serde_json::from_slice(&reply.body)
            .context("the running sidecar is too old a version to be checked. Restart it")
    }

    fn request(&self, method: Method, url: &Url, agent: &str) -> anyhow::Result<Fetched> {
        let request = http::Request::builder().method(method).uri(url.as_str());
        let reply = self.http.run(request.header("user-agent", agent).body(())?);
        let (head, body) = reply
            .with_context(|| format!("no answer from {url}"))?
            .into_parts();
        let mut bytes = Vec::new();
        body.into_reader()
            .take(MAX_BODY_BYTES)
            .read_to_end(&mut bytes)?;
        Ok(Fetched {
            status: head.status,
            headers: head.headers,
            body: bytes,
        })
    }

    fn note(&mut self, is_fine: bool, fine: &'static str, problem: &str) {
        if is_fine {
            self.findings.push(Finding::Fine(fine));
        } else {
            self.problem(problem);
        }
    }

    fn problem(&mut self, text: impl Into<String>) {
        self.findings.push(Finding::Problem(text.into()));
    }
}

fn new_agent() -> String {
    format!("{AGENT_PREFIX}{:016x}", fastrand::u64(..))
}
