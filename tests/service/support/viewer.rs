//! A viewer of a real edge.

use std::{
    io::Read,
    thread,
    time::{Duration, Instant},
};

use ureq::tls::TlsConfig;

/// Makes requests of an edge. Calls block.
#[derive(Clone)]
pub struct Viewer {
    pub address: String,
    pub scheme: &'static str,
    agent: ureq::Agent,
}

pub struct Reply {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: Vec<u8>,
    pub is_cut_short: bool,
    pub took: Duration,
}

impl Reply {
    pub fn is_hit(&self) -> bool {
        self.header("x-cache") == "HIT"
    }

    /// Empty if it is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

impl Viewer {
    pub fn new(address: &str) -> Self {
        #[expect(deprecated, reason = "the binary uses ring too")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let config = ureq::Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .accept_encoding("")
            .tls_config(TlsConfig::builder().disable_verification(true).build())
            .http_status_as_error(false);
        let agent = config
            .timeout_global(Some(Duration::from_mins(1)))
            .build()
            .into();
        Self {
            address: address.into(),
            scheme: "http",
            agent,
        }
    }

    pub fn get(&self, path: &str, headers: &[(&str, &str)]) -> Reply {
        self.send("GET", path, headers)
    }

    /// For an edge that may end a reply early. `None` if it did so before the headers.
    pub fn try_get(&self, path: &str, headers: &[(&str, &str)]) -> Option<Reply> {
        self.try_send("GET", path, headers).ok()
    }

    pub fn send(&self, method: &str, path: &str, headers: &[(&str, &str)]) -> Reply {
        let reply = self.try_send(method, path, headers).unwrap();
        assert!(!reply.is_cut_short, "{path} {headers:?}");
        reply
    }

    fn try_send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
    ) -> Result<Reply, ureq::Error> {
        let url = format!("{}://{}{path}", self.scheme, self.address);
        let mut request = http::Request::builder().method(method).uri(url);
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        let began = Instant::now();
        let reply = self.agent.run(request.body(()).unwrap())?;
        let ((head, stream), mut body) = (reply.into_parts(), Vec::new());
        Ok(Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            is_cut_short: stream.into_reader().read_to_end(&mut body).is_err(),
            body,
            took: began.elapsed(),
        })
    }

    /// The replies to `count` viewers who ask at the same moment.
    pub fn crowd(&self, count: usize, path: &str, headers: &[(&str, &str)]) -> Vec<Reply> {
        thread::scope(|scope| {
            let viewers: Vec<_> = (0..count)
                .map(|_| scope.spawn(|| Self::new(&self.address).get(path, headers)))
                .collect();
            viewers.into_iter().map(|one| one.join().unwrap()).collect()
        })
    }
}
