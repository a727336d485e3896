//! Reads which objects a viewer will ask for next: from the player's CMCD, and from the origin's
//! `Link: <URL>; rel="next"`.
//!
//! A player's hint is a stranger's input. It can name only media on the host that the request went
//! to, and the service bounds how many one viewer has open.

use url::{Position, Url};

use super::{Sidecar, adapter::Setup, media::Kind, route::Route, session::Viewer, slices::Layout};
use crate::{
    client::Event,
    cmcd::NextObject,
    model::{ByteRange, Key},
    text::split_unquoted,
};

const HINTS_PER_REQUEST: usize = 4;

/// Tells the service of the hints that came with a request for media. `uri` is its path and query,
/// and `link` the reply's `Link` header.
pub fn report(sidecar: &Sidecar, route: &Route, uri: &str, viewer: &Viewer, link: &str) {
    let keys = |objects: &[NextObject]| -> Vec<Key> {
        let first = objects.iter().take(HINTS_PER_REQUEST);
        let named = first.filter_map(|next| key_of(sidecar, route, uri, next));
        let stored = named.flat_map(|key| as_stored(sidecar, key));
        stored.take(HINTS_PER_REQUEST).collect()
    };
    for key in keys(&Vec::from_iter(next_links(link))) {
        (sidecar.reporter).note(Event::hinted_by_origin(key, &viewer.session));
    }
    for key in keys(&viewer.cmcd.next) {
        sidecar.reporter.note(Event::hinted(key, &viewer.session));
    }
}

/// On an edge that slices, a range stands for its slices, and a whole file for its first.
fn as_stored(sidecar: &Sidecar, key: Key) -> Vec<Key> {
    let slices = &sidecar.slices;
    let range = match (slices.size(), key.range) {
        (Some(size), Some(range)) => size.covering(range),
        (Some(size), None) if slices.layout(&key, "") == Layout::Slices => {
            size.covering(size.around(0))
        }
        _ => return vec![key],
    };
    let slice_key = |slice: ByteRange| key.clone().with_range(slice.offset, slice.length);
    range.take(HINTS_PER_REQUEST).map(slice_key).collect()
}

/// `None` for what a hint may not name.
fn key_of(sidecar: &Sidecar, route: &Route, uri: &str, next: &NextObject) -> Option<Key> {
    let base = Url::parse(&format!("http://{}{uri}", route.host)).ok()?;
    let url = base.join(&next.reference).ok()?;
    let is_same_host = url.host() == base.host() && matches!(url.scheme(), "http" | "https");
    // An edge that stores only whole files has this one from the viewer's own request.
    let is_storable = next.range.is_none() || sidecar.setup() != Some(Setup::Guest);
    let uri = &url[Position::BeforePath..Position::AfterQuery];
    let name = route.name_of(&route.host, uri, sidecar.unkeyed());
    let key = sidecar.names.key(&match &next.range {
        Some(range) => {
            let (first, last) = range.split_once('-')?;
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            format!("{name} bytes={first}-{last}")
        }
        None => name.clone(),
    })?;
    let by_path = || sidecar.settings.media.kind(&name, "");
    let is_media = sidecar.facts.kind(&key).unwrap_or_else(by_path) == Kind::Media;
    (is_same_host && is_storable && is_media && !sidecar.facts.is_secret(&key)).then_some(key)
}

/// The targets of a `Link` header whose relations include `next` (RFC 8288).
fn next_links(header: &str) -> impl Iterator<Item = NextObject> {
    header.split('<').skip(1).filter_map(|link| {
        let (target, rest) = link.split_once('>')?;
        let parameters = split_unquoted(split_unquoted(rest, ',').next()?, ';');
        let value = |wanted: &str| {
            let mut pairs = parameters.clone().filter_map(|one| one.split_once('='));
            let (_, value) = pairs.find(|(name, _)| name.trim().eq_ignore_ascii_case(wanted))?;
            Some(value.trim().trim_matches('"'))
        };
        let mut relations = value("rel")?.split(' ');
        (relations.any(|relation| relation.eq_ignore_ascii_case("next"))).then(|| NextObject {
            reference: target.into(),
            range: None,
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_links_to_the_next_object_count() {
        let header = r#"<a,1.ts>; rel="next", <b.ts>;rel=prev, </c.ts>; title="x;y"; REL="prefetch Next", <d.ts>"#;
        let targets = next_links(header).map(|next| next.reference);
        assert_eq!(targets.collect::<Vec<_>>(), ["a,1.ts", "/c.ts"]);
    }
}
