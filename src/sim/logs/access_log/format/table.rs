//! The log formats that are recognised. A new one is a row.

use std::sync::LazyLock;

use super::fields::Field::{self, *};
use crate::model::Map;

pub struct Format {
    pub name: &'static str,
    pub syntax: Syntax,
    /// What it calls each field, the preferred name first. Case and punctuation do not count.
    names: &'static [(Field, &'static str)],
}

#[derive(Clone, Copy)]
pub enum Syntax {
    /// One object a line.
    Json,
    /// A `#Fields:` line names the columns.
    W3c,
    /// Fixed columns, written as an nginx `log_format`.
    Template(&'static str),
    /// Columns in any order, which are told apart by what is in them.
    Columns,
}

/// Of two rows that read a file equally well, the earlier is taken.
pub const FORMATS: &[Format] = &[
    Format {
        name: "Caddy JSON",
        syntax: Syntax::Json,
        names: &[
            (Time, "ts"),
            (
                Address,
                "request.client_ip request.remote_ip request.remote_addr",
            ),
            (
                Forwarded,
                "request.headers.Cf-Connecting-Ip request.headers.True-Client-Ip",
            ),
            (
                Forwarded,
                "request.headers.X-Forwarded-For request.headers.X-Real-Ip",
            ),
            (Method, "request.method"),
            (Host, "request.host"),
            (Target, "request.uri"),
            (Agent, "request.headers.User-Agent"),
            (Range, "resp_headers.Content-Range request.headers.Range"),
        ],
    },
    Format {
        name: "Cloudflare JSON",
        syntax: Syntax::Json,
        names: &[
            (Time, "EdgeStartTimestamp EdgeEndTimestamp"),
            (Method, "ClientRequestMethod"),
            (Host, "ClientRequestHost"),
            (Target, "ClientRequestURI ClientRequestPath"),
            (Status, "EdgeResponseStatus"),
            (Size, "EdgeResponseBodyBytes EdgeResponseBytes"),
            (Agent, "ClientRequestUserAgent"),
        ],
    },
    Format {
        name: "Akamai DataStream JSON",
        syntax: Syntax::Json,
        names: &[
            (Time, "reqTimeSec"),
            (Address, "cliIP"),
            (Method, "reqMethod"),
            (Host, "reqHost"),
            (Target, "reqPath"),
            (Query, "queryStr"),
        ],
    },
    Format {
        name: "nginx JSON",
        syntax: Syntax::Json,
        names: &[
            (Time, "msec time_iso8601 time_local"),
            (Address, "remote_addr"),
            (
                Forwarded,
                "http_cf_connecting_ip http_true_client_ip http_x_forwarded_for",
            ),
            (
                Forwarded,
                "proxy_add_x_forwarded_for http_x_real_ip proxy_protocol_addr",
            ),
            (Method, "request_method"),
            (Host, "host http_host server_name"),
            (Target, "request request_uri"),
            (Query, "args query_string"),
            (Size, "body_bytes_sent bytes_sent"),
            (Agent, "http_user_agent"),
            (Range, "sent_http_content_range http_range"),
            (Cmcd, "http_cmcd_session"),
        ],
    },
    Format {
        name: "Fastly JSON",
        syntax: Syntax::Json,
        names: &[
            (Status, "response_status"),
            (Size, "response_body_size resp_body_size response_bytes"),
            (Agent, "request_user_agent"),
        ],
    },
    Format {
        name: "W3C",
        syntax: Syntax::W3c,
        names: &[
            (Address, "c-ip cs-ip"),
            (Forwarded, "cs(X-Forwarded-For)"),
            (Method, "cs-method"),
            (Host, "x-host-header cs(Host)"),
            (Target, "cs-uri-stem cs-uri"),
            (Query, "cs-uri-query"),
            (Status, "sc-status"),
            (Size, "sc-bytes"),
            (Length, "sc-content-len"),
            (Agent, "cs(User-Agent)"),
            (Range, "cs(Range)"),
            (RangeStart, "sc-range-start"),
            (RangeEnd, "sc-range-end"),
        ],
    },
    Format {
        name: "JSON",
        syntax: Syntax::Json,
        names: &[
            (
                Time,
                "timestamp time timestamp(ms) datetime start_time StartUTC request_time_utc t",
            ),
            (Time, "time_start start request_start"),
            (Date, "date"),
            (
                Address,
                "remote_ip client remote remote_address remote_host",
            ),
            (
                Address,
                "downstream_remote_address src_ip source_ip ip addr",
            ),
            (
                Forwarded,
                "x_forwarded_for forwarded_for xff real_ip x_real_ip",
            ),
            (Forwarded, "forwarded http_forwarded"),
            // Where a log has these beside the peer, they are what the proxy passed on.
            (Forwarded, "client_ip ClientHost client_addr client_address"),
            (Method, "method http_method verb"),
            (Host, "request_host vhost domain authority"),
            (
                Target,
                "url request_url url.original uri request_path path_and_query path req",
            ),
            (Query, "query"),
            (
                Status,
                "status status_code http_status response_code DownstreamStatus code",
            ),
            (
                Status,
                "http_status_code response_status_code resp_status http_code",
            ),
            (
                Size,
                "body_bytes body_size size bytes response_size DownstreamContentSize",
            ),
            (
                Size,
                "response.body.bytes bytes_out sent_bytes sent rspContentLen totalBytes",
            ),
            (Size, "bytes_written response_length"),
            (Agent, "user_agent user_agent.original ua agent"),
            (Range, "content_range range"),
            (Cmcd, "cmcd cmcd_session"),
        ],
    },
    Format {
        name: "CloudFront, without its header",
        syntax: Syntax::Template(
            "$date\t$time\t$edge\t$sc_bytes\t$c_ip\t$method\t$cs_host\t$cs_uri_stem\t$status\t\
             $referer\t$user_agent\t$query\t$cookie\t$rest",
        ),
        names: &[],
    },
    Format {
        name: "Bunny, extended",
        syntax: Syntax::Template(
            "$cache|$status|$timestamp|$bytes|$zone|$remote_ip|$referer|$url|$edge|$user_agent|\
             $id|$country|$body_bytes|$range|$rest",
        ),
        names: &[],
    },
    Format {
        name: "Bunny",
        syntax: Syntax::Template(
            "$cache|$status|$timestamp|$bytes|$zone|$remote_ip|$referer|$url|$edge|$user_agent|$rest",
        ),
        names: &[],
    },
    Format {
        name: "Squid",
        syntax: Syntax::Template(
            "$msec $elapsed $remote_addr $cache/$status $bytes $method $url $user $peer $type $xff",
        ),
        names: &[],
    },
    Format {
        name: "Squid",
        syntax: Syntax::Template(
            "$msec $elapsed $remote_addr $cache/$status $bytes $method $url $rest",
        ),
        names: &[],
    },
    Format {
        name: "nginx, Apache, Varnish or Fastly",
        syntax: Syntax::Columns,
        names: &[],
    },
];

/// What a field's name means.
#[derive(Debug, Clone, Copy)]
pub struct Meaning {
    pub field: Field,
    /// If a line has a field under two names, the lower rank counts.
    pub rank: usize,
    /// The row that lists the name.
    pub format: usize,
}

/// Operators mix the names of several formats, so every row's names hold in every format.
pub fn meaning(name: &str) -> Option<Meaning> {
    static MEANINGS: LazyLock<Map<String, Meaning>> = LazyLock::new(|| {
        let mut meanings = Map::default();
        for (format, row) in FORMATS.iter().enumerate() {
            for &(field, names) in row.names {
                for name in names.split(' ') {
                    let rank = meanings.len();
                    meanings.insert(
                        letters(name),
                        Meaning {
                            field,
                            rank,
                            format,
                        },
                    );
                }
            }
        }
        meanings
    });
    MEANINGS.get(&letters(name)).copied()
}

fn letters(name: &str) -> String {
    let kept = name.chars().filter(char::is_ascii_alphanumeric);
    kept.map(|letter| letter.to_ascii_lowercase()).collect()
}
