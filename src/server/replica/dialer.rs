//! How replicas reach each other.

use std::{fs, net::SocketAddr, path::PathBuf};

use anyhow::{Context, ensure};

use super::roster::Member;
use crate::{
    client::{Connection, Credentials},
    server::Config,
};

pub struct Dialer {
    ca: Option<PathBuf>,
    /// Under mutual TLS, a replica uses its own server certificate as its client certificate.
    identity: Option<(PathBuf, PathBuf)>,
}

impl Dialer {
    pub fn new(config: &Config) -> Self {
        let mutual = config.tls.as_ref().filter(|tls| tls.client_ca.is_some());
        Self {
            ca: config
                .replica
                .ca
                .clone()
                .or_else(|| mutual?.client_ca.clone()),
            identity: mutual.map(|tls| (tls.cert.clone(), tls.key.clone())),
        }
    }

    /// The files are read when a member is first called.
    pub fn connection<'a>(&self, member: &'a Member) -> anyhow::Result<&'a Connection> {
        if let Some(connection) = member.connection.get() {
            return Ok(connection);
        }
        let connection = Connection::new(&member.session.url, &self.credentials()?)?;
        Ok(member.connection.get_or_init(|| connection))
    }

    pub fn credentials(&self) -> anyhow::Result<Credentials> {
        let read = |path: &PathBuf| {
            fs::read(path).with_context(|| format!("cannot read {}", path.display()))
        };
        let identity = self
            .identity
            .as_ref()
            .map(|(cert, key)| anyhow::Ok((read(cert)?, read(key)?)));
        Ok(Credentials {
            token: None,
            ca: self.ca.as_ref().map(read).transpose()?,
            identity: identity.transpose()?,
        })
    }
}

/// Where other replicas and edges are told to find this one.
pub fn own_url(config: &Config, bound: SocketAddr) -> anyhow::Result<String> {
    ensure!(
        config.tls.is_some() || config.replica.ca.is_none(),
        "replica.ca: needs the [tls] table"
    );
    let scheme = if config.tls.is_some() {
        "https"
    } else {
        "http"
    };
    let Some(given) = &config.replica.advertise else {
        ensure!(
            !bound.ip().is_unspecified(),
            "{} is no address for other replicas to call; set --advertise to this one's host name",
            bound.ip()
        );
        return Ok(format!("{scheme}://{bound}"));
    };
    let authority = given
        .parse::<http::uri::Authority>()
        .ok()
        .filter(|_| !given.contains('@'));
    let authority =
        authority.with_context(|| format!("advertise: {given:?} is not a host, or host:port"))?;
    Ok(format!(
        "{scheme}://{}:{}",
        authority.host(),
        authority.port_u16().unwrap_or(bound.port())
    ))
}
