//! Common Media Client Data (CTA-5004): what a player says of itself in a query or a header.

use percent_encoding::percent_decode_str;

/// The session id in a URL's `CMCD` parameter. `query` is the part after the `?`.
pub fn session_in_query(query: &str) -> Option<String> {
    let list = query.split('&').find_map(|one| one.strip_prefix("CMCD="))?;
    session(&percent_decode_str(list).decode_utf8_lossy()).map(String::from)
}

/// The session id in a list such as `br=800,sid="6e2f"`.
pub fn session(list: &str) -> Option<&str> {
    let mut pairs = list.split(',');
    let id = pairs.find_map(|pair| pair.trim().strip_prefix("sid="))?;
    Some(id.trim_matches('"')).filter(|id| !id.is_empty())
}
