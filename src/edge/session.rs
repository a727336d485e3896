//! Telling viewers apart.

use std::hash::{BuildHasher, RandomState};

use http::HeaderMap;

use super::{route::Request, stored_copy::header};
use crate::cmcd;

/// What a request shows of who made it.
#[derive(Default)]
pub struct Viewer<'a> {
    /// The request's path and query.
    pub uri: &'a str,
    /// The `CMCD-Session` header.
    pub cmcd: &'a str,
    pub address: &'a str,
    pub agent: &'a str,
}

impl<'a> Viewer<'a> {
    pub fn from_log(request: &'a Request) -> Self {
        Self {
            uri: &request.uri,
            cmcd: &request.cmcd,
            address: &request.address,
            agent: &request.agent,
        }
    }

    /// From a request that the edge passed on.
    pub fn from_headers(headers: &'a HeaderMap) -> Self {
        Self {
            uri: header(headers, "x-cuepoint-uri"),
            cmcd: header(headers, "cmcd-session"),
            address: header(headers, "x-cuepoint-address"),
            agent: header(headers, "user-agent"),
        }
    }
}

/// Hashes with a secret that dies with the process, so no address can be worked out of a session.
pub struct Sessions(RandomState);

impl Sessions {
    pub fn new() -> Self {
        Self(RandomState::new())
    }

    pub fn of(&self, viewer: &Viewer<'_>) -> String {
        let query = viewer.uri.split_once('?').map_or("", |(_, query)| query);
        let in_query = cmcd::session_in_query(query);
        let hash = match in_query.as_deref().or_else(|| cmcd::session(viewer.cmcd)) {
            Some(id) => self.0.hash_one(id),
            None => self.0.hash_one((viewer.address, viewer.agent)),
        };
        format!("{hash:x}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cmcd_names_the_session_and_else_address_and_agent_do() {
        let sessions = Sessions::new();
        let of = |uri, cmcd, address| {
            sessions.of(&Viewer {
                uri,
                cmcd,
                address,
                agent: "player",
            })
        };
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
