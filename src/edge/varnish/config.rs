//! Prints the VCL.

use crate::edge::{Settings, Undecided, media, query::CMCD, settings::substitute};

const PROBE: &str =
    r#"    .probe = { .url = "/alive"; .interval = 1s; .window = 1; .threshold = 1; }"#;
const PASS_WHEN_AWAY: &str = r#"        if (beresp.http.X-Cuepoint-Kind == "media" && !std.healthy(cuepoint_sidecar)) {
            set beresp.uncacheable = true;
        }"#;

/// A file to include in the operator's VCL.
pub fn vcl(settings: &Settings) -> String {
    let if_passing = |text: &str| match settings.undecided {
        Undecided::Pass => text.to_owned(),
        Undecided::Store => String::new(),
    };
    let media_lifetime = settings.lifetime.map(|lifetime| {
        let seconds = lifetime.as_secs();
        format!(" else {{\n            set beresp.ttl = {seconds}s;\n        }}")
    });
    let blocks = [
        ("probe", if_passing(PROBE)),
        ("when_away", if_passing(PASS_WHEN_AWAY)),
        ("media_lifetime", media_lifetime.unwrap_or_default()),
        ("media_url", url_without("%unkeyed%")),
        ("other_url", url_without(CMCD)),
        ("classify_fetch", classify("bereq", "beresp")),
        ("classify_delivery", classify("req", "resp")),
        (
            "is_video_fetch",
            format!(
                r#"{} ~ "(?i)(%media_path%)|%manifest_path%""#,
                path("bereq")
            ),
        ),
        (
            "is_media_request",
            format!(r#"{} ~ "(?i)%media_path%""#, path("req")),
        ),
        ("large_bytes", media::LARGE_FILE_BYTES.to_string()),
        (
            "player_route",
            r"^[^?]*/cuepoint/(serve|cue-points|snap\.js)(\?|$)".into(),
        ),
    ];
    let template = include_str!("cuepoint.vcl");
    // A block that is empty leaves no blank line behind.
    let is_empty = |line: &&str| {
        (blocks.iter()).any(|(name, text)| text.is_empty() && *line == format!("%{name}%"))
    };
    let lines: Vec<&str> = template.lines().filter(|line| !is_empty(line)).collect();
    settings.fill(&substitute(&lines.join("\n"), &blocks), &[])
}

/// An expression for the saved URL without these parameters. The first `regsub` gives every
/// parameter an `&` before it, and the last takes that away again.
fn url_without(names: &str) -> String {
    format!(
        r#"regsub(regsuball(regsub(req.http.X-Cuepoint-Url, "\?", "?&"), "(?i)&({names})(=[^&?]*)?(?=&|$)", ""), "\?$|(\?)&", "\1")"#
    )
}

fn path(request: &str) -> String {
    format!(r#"regsub({request}.http.X-Cuepoint-Key, "^[^/]*([^?]*).*", "\1")"#)
}

/// The rules of [`MediaPattern::kind`](crate::edge::MediaPattern::kind). The client side and the
/// backend side of VCL have different variables, so they cannot share a subroutine.
fn classify(request: &str, reply: &str) -> String {
    let (path, content_type) = (path(request), format!("{reply}.http.Content-Type"));
    let set_kind = format!("set {reply}.http.X-Cuepoint-Kind");
    format!(
        r#"        if ({content_type} ~ "(?i)%manifest_type%") {{
            {set_kind} = "manifest";
        }} else if ({content_type} !~ "(?i)%page_type%") {{
            if ({path} ~ "(?i)%manifest_path%") {{
                {set_kind} = "manifest";
            }} else if ({content_type} ~ "(?i)%media_type%" || {path} ~ "(?i)%media_path%") {{
                {set_kind} = "media";
            }}
        }}"#
    )
}
