//! The edge's private listener, through which the sidecar fetches and evicts. Calls block.

use std::{
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use http::{HeaderName, HeaderValue, Method, Request, Response, header};
use ureq::{Agent, Body};

use crate::model::Key;

const ORDER_TIMEOUT: Duration = Duration::from_secs(2);
const FETCH_TIMEOUT: Duration = Duration::from_mins(10);

#[derive(Clone)]
pub struct Door {
    address: SocketAddr,
    agent: Agent,
    /// For the origin, in place of the signature that a viewer would have.
    origin_header: Option<(HeaderName, HeaderValue)>,
}

#[derive(Debug, Clone, Copy)]
pub struct Timing {
    pub first_byte: Duration,
    pub total: Duration,
}

impl Door {
    /// `origin_header` is written `Name: value`.
    pub fn new(address: SocketAddr, origin_header: Option<&str>) -> anyhow::Result<Self> {
        let parse = |line: &str| {
            let (name, value) = line.split_once(':')?;
            name.trim().parse().ok().zip(value.trim().parse().ok())
        };
        let origin_header =
            origin_header.map(|line| parse(line).context("--origin-header is not `Name: value`"));
        // Neither a proxy from the environment nor a redirect may lead anywhere but to the edge.
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false);
        let agent = config
            .user_agent("cuepoint")
            .accept_encoding("identity")
            .build()
            .into();
        Ok(Self {
            address,
            agent,
            origin_header: origin_header.transpose()?,
        })
    }

    /// Asks the edge to do something with the object under a key.
    pub(super) fn order(
        &self,
        method: Method,
        path: &str,
        key: &str,
    ) -> anyhow::Result<Response<Body>> {
        let request = Request::builder()
            .method(method)
            .header("x-cuepoint-key", key);
        self.send(request, path, ORDER_TIMEOUT)
    }

    /// Gets `host/path?query` as a viewer would, except that the edge asks and logs nothing.
    pub(super) fn get(
        &self,
        location: &Key,
        generation: u64,
        timeout: Duration,
    ) -> anyhow::Result<Response<Body>> {
        let (host, path) = location
            .path()
            .split_at(location.path().find('/').unwrap_or_default());
        ensure!(
            !host.is_empty(),
            "the key has no host, so it was not made for this edge"
        );
        let mut request = Request::builder()
            .header(header::HOST, host)
            .header("x-cuepoint-generation", generation);
        if let Some(range) = location.range {
            request = request.header(header::RANGE, range.header());
        }
        if let Some((name, value)) = &self.origin_header {
            request = request.header(name, value);
        }
        let response = self.send(request, path, timeout)?;
        ensure!(
            response.status().is_success(),
            "the edge answered {}",
            response.status()
        );
        Ok(response)
    }

    /// Returns once the edge has all the bytes.
    pub(super) fn prefetch(&self, key: &Key, generation: u64) -> anyhow::Result<Timing> {
        let began = Instant::now();
        let response = self.get(key, generation, FETCH_TIMEOUT)?;
        let first_byte = began.elapsed();
        io::copy(&mut response.into_body().into_reader(), &mut io::sink())?;
        Ok(Timing {
            first_byte,
            total: began.elapsed(),
        })
    }

    fn send(
        &self,
        request: http::request::Builder,
        path: &str,
        timeout: Duration,
    ) -> anyhow::Result<Response<Body>> {
        let request = request
            .uri(format!("http://{}{path}", self.address))
            .body(())?;
        let request = self
            .agent
            .configure_request(request)
            .timeout_global(Some(timeout))
            .build();
        self.agent
            .run(request)
            .with_context(|| format!("no answer from the edge at {}", self.address))
    }
}
