//! Feeds one input to each of the sidecar's parsers: logs, cache files, manifests and URLs.

use super::{
    ParameterNames, Undecided,
    catalog::scan::scan,
    key::Names,
    nginx::{files, line::SyslogLine},
    route::Routes,
    varnish::transaction::Transaction,
};

/// Returns whether any parser accepted it.
pub fn run(input: &[u8]) -> bool {
    let text = String::from_utf8_lossy(input);
    scan(&text, "/t");
    crate::cmcd::Cmcd::of_request(&text, &text);
    let from_nginx = SyslogLine::parse(input).map(|line| {
        let edge_key = line.logged_key();
        line.into_entry(edge_key, Undecided::Store)
    });
    let mut open = Transaction::default();
    let ended = text.lines().filter_map(|line| open.take_line(line));
    let from_varnish = ended.filter_map(|ended| ended.into_entry(Undecided::Store));

    let (names, mut routes) = (Names::default(), Routes::default());
    let mut is_accepted = files::parse(input, input.len() as u64, 0).is_some();
    for entry in from_nginx.into_iter().chain(from_varnish) {
        let Some(edge_key) = entry.edge_key else {
            continue;
        };
        let route = routes.learn(&names, &entry.request, &edge_key);
        let name = route.name_of(&route.host, &entry.request.uri, &ParameterNames::cmcd());
        routes.to(&name).uri_of(&name);
        assert!(!routes.audiences(&route).is_empty());
        is_accepted |= names.key(&edge_key).is_some();
    }
    is_accepted
}

pub fn seeds() -> Vec<Vec<u8>> {
    let nginx_line = r#"<190>nginx: {"setup":"site","kind":"media","verdict":"store","cache":"MISS",
        "key":"h/v/0.ts?v=1 bytes=0-9 .","host":"h","http_host":"h:81","uri":"/t/a/v/0.ts?token=x&v=1",
        "slice":"bytes 0-9/20|||1","status":"206","validator":"\"1\"  10","first_byte":"0.001 : 0.002","fetch":"0.003"}"#;
    let varnish_fetch = "* << BeReq >> 3\n- BereqURL /a.ts\n- BereqHeader Host: h\n\
        - BerespHeader Cache-Control: max-age=9, stale-if-error=9\n- VCL_Log cuepoint_key:h/a.ts .\n\
        - TTL RFC 120 10 0 1000 cacheable\n- Timestamp Beresp: 1.1 0.1 0.1\n- Length 7\n\n";
    let cache_file = format!(
        "{}\nKEY: h/a.ts\nHTTP/1.1 200 OK\r\nCache-Control: max-age=0\r\nAge: 1\r\n\r\nbody",
        "\0".repeat(64)
    );
    vec![nginx_line.into(), varnish_fetch.into(), cache_file.into()]
}
