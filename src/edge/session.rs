//! Telling viewers apart, and reading what their players say.

use std::hash::{BuildHasher, RandomState};

use http::HeaderMap;

use super::{query, route::Request, stored_copy::header};
use crate::{cmcd::Cmcd, wire::pb};

/// What a request shows of who made it.
pub struct Viewer {
    pub session: String,
    pub cmcd: Cmcd,
}

impl Viewer {
    pub fn player(&self) -> Option<pb::PlayerState> {
        let state = pb::PlayerState {
            buffer_s: self.cmcd.buffer.map(|level| level.as_secs_f64()),
            starting: self.cmcd.is_starting,
        };
        (state != pb::PlayerState::default()).then_some(state)
    }
}

/// Hashes with a secret that dies with the process, so no address can be worked out of a session.
pub struct Sessions(RandomState);

impl Sessions {
    pub fn new() -> Self {
        Self(RandomState::new())
    }

    pub fn in_log(&self, request: &Request) -> Viewer {
        self.viewer(
            &request.uri,
            &request.cmcd,
            &request.address,
            &request.agent,
        )
    }

    /// From a request that the edge passed on.
    pub fn in_headers(&self, headers: &HeaderMap) -> Viewer {
        let [uri, address, agent] = ["x-cuepoint-uri", "x-cuepoint-address", "user-agent"]
            .map(|name| header(headers, name));
        self.viewer(uri, &cmcd_headers(headers), address, agent)
    }

    fn viewer(&self, uri: &str, cmcd_headers: &str, address: &str, agent: &str) -> Viewer {
        let cmcd = Cmcd::of_request(query::split(uri).1, cmcd_headers);
        let hash = match &cmcd.session {
            Some(id) => self.0.hash_one(id),
            None => self.0.hash_one((address, agent)),
        };
        let session = format!("{hash:x}");
        Viewer { session, cmcd }
    }
}

/// The two CMCD headers that have keys which Cuepoint reads, as one list.
pub fn cmcd_headers(headers: &HeaderMap) -> String {
    let lists = ["cmcd-session", "cmcd-request"].map(|name| header(headers, name));
    lists.join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cmcd_names_the_session_and_else_address_and_agent_do() {
        let sessions = Sessions::new();
        let of = |uri, cmcd, address| sessions.viewer(uri, cmcd, address, "player").session;
        let named = of("/a?x=1&CMCD=br%3D8%2Csid%3D%22ann%22", "", "192.0.2.1");
        assert_eq!(named, of("/b", "cid=\"c\", sid=\"ann\"", "192.0.2.2"));
        assert_ne!(named, of("/a", "sid=\"bob\"", "192.0.2.1"));
        assert_eq!(
            of("/a?CMCD=br%3D8", "", "192.0.2.1"),
            of("/b", "", "192.0.2.1")
        );
        assert_ne!(of("/a", "", "192.0.2.1"), of("/a", "", "192.0.2.2"));
    }
}
