//! The sidecar's HTTP requests to its edge. All calls block.

use std::{
    io::Read,
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use hashlink::LruCache;
use http::{Method, Response, Uri};
use parking_lot::Mutex;
use ureq::{
    Agent,
    config::{AutoHeaderValue, Config},
    tls::TlsConfig,
    unversioned::{
        resolver::{ResolvedSocketAddrs, Resolver},
        transport::{DefaultConnector, NextTimeout},
    },
};

use super::{
    order_pool::{Order, OrderPool, Spread},
    route::Listener,
};

const ORDER_TIMEOUT: Duration = Duration::from_secs(2);
const REMEMBERED_LISTENERS: usize = 64;

pub type Reply = Response<Box<dyn Read + Send>>;

/// A request to the edge.
#[derive(Debug, Clone)]
pub struct Fetch {
    pub listener: Listener,
    pub method: Method,
    pub host: String,
    pub uri: String,
    /// Those with an empty value are not sent.
    pub headers: Vec<(String, String)>,
    pub timeout: Duration,
}

impl Fetch {
    /// A request that Cuepoint's own config answers, on the private listener.
    pub fn order(method: Method, uri: &str) -> Self {
        Self {
            listener: Listener::Control,
            method,
            host: "localhost".into(),
            uri: uri.into(),
            headers: Vec::new(),
            timeout: ORDER_TIMEOUT,
        }
    }

    #[must_use]
    pub fn with(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    fn to_order(&self) -> anyhow::Result<Order> {
        let headers = self.sent_headers().chain([("host", self.host.as_str())]);
        Order::new(&self.method, &self.uri, headers)
    }

    fn sent_headers(&self) -> impl Iterator<Item = (&str, &str)> {
        let given = self.headers.iter().filter(|(_, value)| !value.is_empty());
        given.map(|(name, value)| (name.as_str(), value.as_str()))
    }
}

pub struct ControlClient {
    private_listener: SocketAddr,
    agents: Mutex<LruCache<SocketAddr, Agent>>,
    order_pool: Mutex<OrderPool>,
}

impl ControlClient {
    pub fn new(private_listener: SocketAddr) -> Arc<Self> {
        Arc::new(Self {
            private_listener,
            agents: Mutex::new(LruCache::new(REMEMBERED_LISTENERS)),
            order_pool: Mutex::new(OrderPool::new(private_listener)),
        })
    }

    pub fn send(&self, fetch: &Fetch) -> anyhow::Result<Reply> {
        let (address, scheme) = match fetch.listener {
            Listener::Control => (self.private_listener, "http"),
            Listener::Site { address, is_tls } => (address, if is_tls { "https" } else { "http" }),
        };
        let mut request = http::Request::builder()
            .method(fetch.method.clone())
            .uri(format!("{scheme}://{}{}", fetch.host, fetch.uri))
            .header(http::header::HOST, &fetch.host);
        for (name, value) in fetch.sent_headers() {
            request = request.header(name, value);
        }
        let agent = self.agent_for(address)?;
        let request = agent
            .configure_request(request.body(())?)
            .timeout_global(Some(fetch.timeout))
            .build();
        let reply = agent
            .run(request)
            .with_context(|| format!("no answer from the edge at {address}"))?;
        Ok(reply.map(|body| Box::new(body.into_reader()) as _))
    }

    /// Sends an order and reads its reply to the end, which keeps the connection usable.
    pub fn order(&self, fetch: &Fetch) -> anyhow::Result<Response<()>> {
        let (head, mut body) = self.send(fetch)?.into_parts();
        std::io::copy(&mut body, &mut std::io::sink())?;
        Ok(Response::from_parts(head, ()))
    }

    /// Sends orders together. Each must be safe to repeat: one that fails, as when the edge has
    /// closed an idle connection, is sent again by itself. If that fails too, the rest are given up.
    pub fn order_all(&self, orders: &[Fetch], spread: Spread) -> Vec<anyhow::Result<Response<()>>> {
        let (mut pool, mut replies) = (self.order_pool.lock(), Vec::with_capacity(orders.len()));
        while replies.len() < orders.len() {
            let rest = orders[replies.len()..].iter();
            let rest = Vec::from_iter(rest.map_while(|fetch| fetch.to_order().ok()));
            replies.extend(pool.send(&rest, spread).into_iter().map(Ok));
            match orders.get(replies.len()).map(|failed| self.order(failed)) {
                Some(Err(error)) if error.is::<ureq::Error>() => {
                    replies.resize_with(orders.len(), || Err(anyhow!("{error:#}")));
                }
                reply => replies.extend(reply),
            }
        }
        replies
    }

    fn agent_for(&self, address: SocketAddr) -> anyhow::Result<Agent> {
        let mut agents = self.agents.lock();
        if let Some(agent) = agents.get(&address) {
            return Ok(agent.clone());
        }
        // The address comes from a log line. Only one of this machine's own can be bound.
        ensure!(
            UdpSocket::bind((address.ip(), 0)).is_ok(),
            "the edge's listener {address} is not on this machine"
        );
        // The connection never leaves the machine, so the site's certificate proves nothing more.
        let tls = TlsConfig::builder().disable_verification(true).build();
        // Neither a proxy from the environment nor a redirect may lead anywhere but to the edge.
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .accept_encoding(AutoHeaderValue::None)
            .user_agent("cuepoint")
            .tls_config(tls);
        let agent = Agent::with_parts(config.build(), DefaultConnector::new(), Fixed(address));
        agents.insert(address, agent.clone());
        Ok(agent)
    }
}

/// Resolves every name to one address.
#[derive(Debug)]
struct Fixed(SocketAddr);

impl Resolver for Fixed {
    fn resolve(
        &self,
        _: &Uri,
        _: &Config,
        _: NextTimeout,
    ) -> Result<ResolvedSocketAddrs, ureq::Error> {
        let mut addresses = self.empty();
        addresses.push(self.0);
        Ok(addresses)
    }
}
