//! What syslog and container runtimes put around a line.

use std::{borrow::Cow, sync::LazyLock};

use regex::Regex;
use serde::Deserialize;

const ISO_TIME: &str = r"[0-9]{4}-[0-9-]{5}T[0-9:.]+(?:Z|[+-][0-9:]+)";

/// The JSON of a container runtime or a log collector, with the line in one string.
#[derive(Deserialize)]
struct Wrapper<'a> {
    #[serde(borrow, alias = "MESSAGE", alias = "line", alias = "textPayload")]
    #[serde(alias = "short_message", alias = "_raw", alias = "msg")]
    message: Option<Cow<'a, str>>,
    /// Docker has the line here, and Filebeat an object that says where it read it.
    log: Option<serde_json::Value>,
}

/// The access log line that a collector has wrapped in a JSON object, or `None` if there is none.
/// Text before the object is skipped, since Fluentd writes a time and a tag there.
pub fn unwrap_json(line: &str) -> Option<Cow<'_, str>> {
    let wrapper: Wrapper<'_> = serde_json::from_str(&line[line.find('{')?..]).ok()?;
    match wrapper.log {
        Some(serde_json::Value::String(line)) => Some(line.into()),
        _ => wrapper.message,
    }
}

pub fn strip_prefixes(line: &str) -> &str {
    static PREFIXES: LazyLock<Regex> = LazyLock::new(|| {
        let old_time = r"[A-Z][a-z]{2} +[0-9]+ [0-9:.]+";
        let prefixes = [
            // Syslog as in RFC 3164, and as in RFC 5424.
            format!(
                r"(?:<[0-9]+>)?(?:{old_time}|{ISO_TIME}) (?:[!-~]+ )?(?:\(?[A-Za-z][-./\w]*\)?: |\(?[-./\w]+\)?\[[.\w]+\]: ?)"
            ),
            r"(?:[0-9]+ )?<[0-9]+>1 (?:[!-~]+ ){5}(?:-|(?:\[[ -\\^-~]*\])+) (?u:\x{feff})?".into(),
            // A Kubernetes node's files, kubectl, and Docker Compose.
            format!("{ISO_TIME} std(?:out|err) [FP] "),
            r"\[pod/[!-~]+\] ".into(),
            r"[A-Za-z][-.\w]*[-_][0-9]+ +\| ".into(),
            // The `access.log:` or `access.log:7:` that grep puts before each line.
            r"[-./\w]*[._]log(?:[-.][0-9]+)*(?:\.gz)?:(?:[0-9]+:)?".into(),
        ];
        Regex::new(&format!("(?-u)^(?:{})+", prefixes.join("|"))).expect("the pattern is valid")
    });
    PREFIXES
        .find(line)
        .map_or(line, |found| &line[found.end()..])
}

/// Drops the first `count` words, for a log collector's prefix that `strip_prefixes` does not know.
pub fn skip_words(line: &str, count: usize) -> &str {
    let mut rest = line;
    for _ in 0..count {
        // A list, such as that of X-Forwarded-For, is one word.
        let mut spaces = rest.match_indices(' ').map(|(at, _)| at);
        let end = spaces.find(|&at| !rest[..at].ends_with(','));
        rest = rest[end.unwrap_or(rest.len())..].trim_start_matches(' ');
    }
    rest
}

/// Drops the time that `docker logs --timestamps` puts first.
pub fn strip_time(line: &str) -> &str {
    static TIME: LazyLock<Regex> =
        LazyLock::new(|| Regex::new(&format!("^{ISO_TIME} ")).expect("the pattern is valid"));
    TIME.find(line).map_or(line, |found| &line[found.end()..])
}
