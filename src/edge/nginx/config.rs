//! Prints nginx's configs: a complete site, or the pieces for a site of the operator's own.

use std::{fmt::Write, net::SocketAddr, path::Path, sync::LazyLock, time::Duration};

use anyhow::{Context, ensure};
use regex::Regex;
use url::Url;

use crate::{
    edge::{
        ParameterNames, Settings, Undecided,
        media::{self, built_in},
        settings::{substitute, word},
        slices,
        verdict::Handler,
    },
    model::{Bytes, Fingerprint, SliceSize},
    wire::DEFAULT_CACHE,
};

/// Long enough for a day's viewers, and short enough that a mistake at the origin heals overnight.
const DEFAULT_LIFETIME: Duration = Duration::from_hours(12);

/// How deeply blocks use other blocks.
const BLOCK_DEPTH: usize = 3;

// These blocks stand in several places. nginx could share them only through further files.

/// Sets all that an `http` block might have set in a way that breaks the site.
const PROXY: &str = r#"
    uninitialized_variable_warn off;
    proxy_http_version 1.1;
    proxy_buffering on;
    proxy_buffer_size 16k;
    proxy_buffers 16 16k;
    proxy_busy_buffers_size 32k;
    proxy_force_ranges on;
    proxy_intercept_errors off;
    proxy_cache off;
    proxy_cache_key $cuepoint_key;
    proxy_cache_revalidate on;
    proxy_cache_use_stale off;
    proxy_cache_background_update off;
    proxy_cache_min_uses 1;
    proxy_cache_lock off;
    # If a fetch hangs, the next waiting viewer tries by itself after this long.
    proxy_cache_lock_age 4s;
    proxy_cache_lock_timeout 10s;
    proxy_set_header Connection "";
    proxy_set_header Host %origin_host%;
    proxy_set_header Range $cuepoint_origin_range;
    proxy_set_header X-Cuepoint-Slice "";
    proxy_set_header X-Cuepoint-Viewer "";
    proxy_ssl_server_name on;
    proxy_ssl_name %origin_name%;
"#;

/// A whole object is kept as the origin's 200, and a slice as its 206.
const STORE: &str = r"
        set $cuepoint_origin_range $cuepoint_range;
        proxy_cache cuepoint_media;
        proxy_cache_valid 200 206 %lifetime%s;
        proxy_no_cache $cuepoint_no_media $cuepoint_is_aes_key %never_shared%;
%to_origin%
";

const MANIFEST: &str = r"
        proxy_cache cuepoint_manifests;
        proxy_cache_key $cuepoint_manifest_key;
        proxy_cache_valid 200 1s;
        proxy_cache_lock on;
        proxy_no_cache $cuepoint_no_manifest %never_shared%;
%to_origin%
";

const PASS: &str = r"
        set $cuepoint_origin_range $cuepoint_passed_range;
%to_origin%
";

/// Short timeouts for when an expired copy can be served. nginx would otherwise wait a minute for a
/// silent origin.
const IMPATIENT: &str = r"
        proxy_connect_timeout 2s;
        proxy_read_timeout 5s;
";

const SITE_LOG_FIELDS: &str = r#"
    '"setup":"site","verdict":"$cuepoint_verdict","key":"$cuepoint_key .","slice":"$cuepoint_slice_reply",'
"#;

/// nginx has no variable for the cache key, so the sidecar gets all that one is usually made of.
const GUEST_LOG_FIELDS: &str = r#"
    '"setup":"guest","scheme":"$scheme","server_address":"$server_addr","server_port":"$server_port",'
    '"proxy_host":"$proxy_host","path":"$uri","args":"$args","query":"$cuepoint_query",'
"#;

const PLAYER: &str = include_str!("templates/player.conf");
const ACCESS_LOG: &str =
    "access_log syslog:server=%sidecar%,nohostname cuepoint_log if=$cuepoint_is_logged;";

/// What the complete site needs beyond the sidecar's own settings.
pub struct CompleteSite<'a> {
    pub cache_dir: &'a Path,
    pub listen: &'a str,
    pub origin: &'a Url,
    pub origin_host: Option<&'a str>,
    pub resolver: Option<SocketAddr>,
    pub max_size: Bytes,
    pub slice_size: SliceSize,
}

pub struct Printer<'a> {
    pub settings: &'a Settings,
    /// Several caches can share one nginx, so each has names of its own.
    pub cache: &'a str,
}

impl Printer<'_> {
    /// A file for nginx's `http` block.
    pub fn complete_site(&self, site: &CompleteSite<'_>) -> anyhow::Result<String> {
        let origin = site.origin;
        let is_plain = matches!(origin.scheme(), "http" | "https")
            && origin.query().is_none()
            && origin.username().is_empty();
        let address = origin.host_str().zip(origin.port_or_known_default());
        let (host, port) = address.filter(|_| is_plain).context(
            "--origin must be an http or https URL with no user or query, such as http://origin.example/videos",
        )?;
        let origin_path = origin.path().trim_end_matches('/');

        let mut to_origin = String::new();
        if !origin_path.is_empty() {
            writeln!(
                to_origin,
                "        rewrite \"(?s)^(.*)$\" %origin_path%$1 break;"
            )?;
        }
        // With a variable in proxy_pass, nginx resolves the name anew when its DNS record expires.
        let (origin_upstream, proxy_pass) = match site.resolver {
            Some(_) => (
                "map $host $cuepoint_origin { default %origin_name%:%origin_port%; }",
                "resolver %resolver%;\n        proxy_pass %origin_scheme%://$cuepoint_origin;",
            ),
            None => (
                "upstream cuepoint_origin { server %origin_name%:%origin_port% max_fails=0; keepalive 32; }",
                "proxy_pass %origin_scheme%://cuepoint_origin;",
            ),
        };
        write!(to_origin, "        {proxy_pass}")?;

        let blocks = [
            ("ask", include_str!("templates/ask.conf").into()),
            ("miss_handlers", include_str!("templates/miss-handlers.conf").into()),
            ("address", "$cuepoint_address".into()),
            ("proxy", PROXY.into()),
            ("store", STORE.into()),
            ("manifest", MANIFEST.into()),
            ("pass", PASS.into()),
            ("impatient", IMPATIENT.into()),
            ("to_origin", to_origin),
            ("origin_upstream", origin_upstream.into()),
            ("player", indented(PLAYER)),
            ("log_fields", SITE_LOG_FIELDS.into()),
            ("age_comparison", age_comparison()),
            ("path", "$cuepoint_path".into()),
            ("zone", "cuepoint_media".into()),
            ("setup", "site".into()),
            (
                "never_shared",
                "$cuepoint_is_error $cuepoint_is_private $cuepoint_is_personal $cuepoint_is_too_old".into(),
            ),
            (
                "origin_failures",
                "error timeout http_500 http_502 http_503 http_504".into(),
            ),
        ];
        let (undecided_media, undecided_other) = match self.settings.undecided {
            Undecided::Store => (Handler::Store, Handler::ByType),
            Undecided::Pass => (Handler::Pass, Handler::Pass),
        };
        let cache_dir = std::path::absolute(site.cache_dir)?;
        let lifetime = self.settings.lifetime.unwrap_or(DEFAULT_LIFETIME);
        let values = [
            (
                "cache_dir",
                word("--cache-dir", &cache_dir.to_string_lossy())?,
            ),
            ("slice_size", site.slice_size.bytes().to_string()),
            ("single_range", slices::SINGLE_RANGE.into()),
            ("file_path", media::FILE_PATH.into()),
            ("max_size", site.max_size.to_string()),
            ("listen", word("--public-listen", site.listen)?),
            ("lifetime", lifetime.as_secs().to_string()),
            ("undecided_media", (undecided_media as u16).to_string()),
            ("undecided_other", (undecided_other as u16).to_string()),
            ("origin_scheme", origin.scheme().into()),
            ("origin_name", word("--origin", host)?),
            ("origin_port", port.to_string()),
            (
                "origin_path",
                word("--origin", origin.path()).map(|_| origin_path.into())?,
            ),
            (
                "resolver",
                site.resolver.map(|at| at.to_string()).unwrap_or_default(),
            ),
            (
                "origin_host",
                match site.origin_host {
                    Some(host) => word("--origin-host", host)?,
                    None => self.with_own_names("$cuepoint_host"),
                },
            ),
        ];
        Ok(self.print(include_str!("templates/site.conf"), &blocks, &values))
    }

    /// The piece for the `http` block. `zone` is the `keys_zone` of the operator's cache.
    pub fn http_piece(&self, zone: &str, site_has_own_log: bool) -> anyhow::Result<String> {
        self.check_guest()?;
        let blocks = [
            ("log_fields", GUEST_LOG_FIELDS.into()),
            ("path", "$uri".into()),
            ("address", "$remote_addr".into()),
            ("slice_size", String::new()),
            ("setup", "guest".into()),
            (
                "http_log",
                if site_has_own_log { "" } else { ACCESS_LOG }.into(),
            ),
        ];
        let values = [("zone", word("--zone", zone)?)];
        Ok(self.print(include_str!("templates/guest-http.conf"), &blocks, &values))
    }

    /// The piece for a `server` of the operator's.
    pub fn server_piece(&self, has_own_log: bool) -> anyhow::Result<String> {
        let template = include_str!("templates/guest-server.conf");
        self.site_piece(template, indented(PLAYER), has_own_log)
    }

    /// The piece for a single `location`, in a server that is otherwise to be left alone.
    pub fn location_piece(&self, has_own_log: bool) -> anyhow::Result<String> {
        let template = include_str!("templates/guest-location.conf");
        self.site_piece(template, PLAYER.into(), has_own_log)
    }

    fn site_piece(
        &self,
        template: &str,
        player: String,
        has_own_log: bool,
    ) -> anyhow::Result<String> {
        self.check_guest()?;
        let log = if has_own_log { ACCESS_LOG } else { "" };
        Ok(self.print(
            template,
            &[("player", player), ("site_log", log.into())],
            &[],
        ))
    }

    fn check_guest(&self) -> anyhow::Result<()> {
        ensure!(
            self.settings.lifetime.is_none(),
            "--lifetime is for the complete site; in your own, proxy_cache_valid sets it"
        );
        ensure!(
            self.settings.undecided == Undecided::Store,
            "--undecided pass is for the complete site; your own stores as it does today"
        );
        Ok(())
    }

    /// `blocks` are config text of our own. `values` come from flags, and go in last and unchanged.
    fn print(
        &self,
        template: &str,
        blocks: &[(&str, String)],
        values: &[(&str, String)],
    ) -> String {
        let shared = [
            ("common", include_str!("templates/common.conf").into()),
            ("evict", include_str!("templates/evict.conf").into()),
            ("query_steps", query_steps(&self.settings.unkeyed)),
        ];
        let blocks: Vec<(&str, String)> = (shared.iter().chain(blocks))
            .map(|(name, text)| (*name, text.trim_matches('\n').into()))
            .collect();
        let text = (0..BLOCK_DEPTH).fold(template.to_owned(), |text, _| substitute(&text, &blocks));
        self.settings.fill(&self.with_own_names(&text), values)
    }

    fn with_own_names(&self, text: &str) -> String {
        static PREFIX: LazyLock<Regex> = LazyLock::new(|| built_in(r"\bcuepoint_"));
        if self.cache == DEFAULT_CACHE {
            return text.into();
        }
        // nginx's default hash tables refuse a long variable name, and names ignore case.
        let is_usable = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
        let tag = if self.cache.len() <= 12 && self.cache.bytes().all(is_usable) {
            self.cache.into()
        } else {
            format!("{:08x}", Fingerprint::of(&[self.cache.as_bytes()]).0 >> 32)
        };
        PREFIX.replace_all(text, format!("cuepoint_{tag}_")).into()
    }
}

fn indented(block: &str) -> String {
    block.lines().map(|line| format!("    {line}\n")).collect()
}

/// nginx cannot loop, so each map drops one parameter. They work on the query with `&` before it.
fn query_steps(unkeyed: &ParameterNames) -> String {
    let step = |from: &str, to: &str, names: &str| {
        format!(
            "map {from} {to} {{ default {from}; \"~*^(.*?)&(?:{names})(?:=[^&]*)?(&.*)?$\" $1$2; }}\n"
        )
    };
    let mut text = step(
        "\"&$args\"",
        "$cuepoint_query0",
        &ParameterNames::cmcd().pattern(),
    );
    text += "map $cuepoint_query0 $cuepoint_args { default \"\"; \"~^&(.+)$\" $1; }\n";
    let mut last = "$cuepoint_query0".to_owned();
    for number in 1..unkeyed.most_dropped() {
        let next = format!("$cuepoint_query{number}");
        text += &step(&last, &next, "%unkeyed%");
        last = next;
    }
    text += &format!("map {last} $cuepoint_rest {{ default \"\"; \"~^&(.+)$\" ?$1; }}\n");
    // Most requests have no query, and then none of the steps runs.
    text + "map $args $cuepoint_query { default $cuepoint_rest; \"\" \"\"; }"
}

/// The lines of a map that give 1 for `AGE MAX_AGE` if the first number is not the smaller.
fn age_comparison() -> String {
    let any =
        |alternative: fn(u32) -> String| (1..=9).map(alternative).collect::<Vec<_>>().join("|");
    let shorter = any(|digits| format!(r"\d{{{digits}}} \d{{{},}}", digits + 1));
    let longer = any(|digits| format!(r"\d{{{},}} \d{{{digits}}}", digits + 1));
    let higher_digit = any(|digit| format!(r"{digit}\d* \1[0-{}]", digit - 1));
    format!(
        "    \"~^(?:{shorter})$\" \"\";\n    \"~^(?:{longer})$\" 1;\n    \"~^(\\d+) \\1$\" 1;\n    \"~^(\\d*)(?:{higher_digit})\" 1;"
    )
}
