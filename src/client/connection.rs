//! A channel to a server, and what can go wrong on it.

use std::{error::Error as _, fmt, iter, sync::Arc, time::Duration};

use tonic::{
    Code, Request, Status,
    metadata::{Ascii, MetadataValue},
    service::{Interceptor, interceptor::InterceptedService},
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint, Identity},
};

use crate::wire::{
    FORWARDED_HEADER, RETRY_HEADER, VIDEO_MESSAGE_BYTES,
    pb::{
        admin_service_client::AdminServiceClient, catalog_service_client::CatalogServiceClient,
        decide_response::Answer, decision_service_client::DecisionServiceClient,
        sync_service_client::SyncServiceClient,
    },
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A frozen server keeps its socket open. Only an unanswered ping shows it.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// Why a call got no answer.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    code: Code,
    message: String,
}

impl Error {
    /// Whether the same call may succeed later: the server was away, slow or busy.
    pub fn is_transient(&self) -> bool {
        use Code::{Aborted, Cancelled, DeadlineExceeded, Internal, Unavailable, Unknown};
        matches!(
            self.code,
            Aborted | Cancelled | DeadlineExceeded | Internal | Unavailable | Unknown
        )
    }

    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        let message = message.into();
        Self { code, message }
    }

    fn invalid(message: impl Into<String>) -> Self {
        Self::new(Code::InvalidArgument, message)
    }

    pub(crate) fn stream_ended() -> Self {
        Self::new(Code::Unavailable, "the server ended the stream")
    }

    pub(crate) fn instead_of_answer(outcome: Result<Answer, Self>) -> Self {
        match outcome {
            Err(error) => error,
            Ok(Answer::Error(refusal)) => Self::new(refusal.code.into(), refusal.message),
            Ok(_) => Self::new(Code::Internal, "the server answered another request"),
        }
    }
}

#[doc(hidden)]
impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // In a transport error only the innermost cause is informative, such as "connection
        // refused".
        let causes = iter::successors(status.source(), |&cause| cause.source());
        match causes.last() {
            Some(cause) => Self::new(status.code(), format!("no answer from the server: {cause}")),
            None if status.metadata().contains_key(RETRY_HEADER) => {
                Self::new(Code::Unavailable, status.message())
            }
            None => Self::new(status.code(), status.message()),
        }
    }
}

/// What a client shows to a server, and what it checks the server against. All PEM.
#[derive(Clone, Default)]
pub struct Credentials {
    pub token: Option<String>,
    pub ca: Option<Vec<u8>>,
    /// A certificate chain and its key.
    pub identity: Option<(Vec<u8>, Vec<u8>)>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}

#[derive(Debug, Clone)]
pub struct Bearer {
    header: Option<MetadataValue<Ascii>>,
    is_forwarded: bool,
}

impl Bearer {
    fn new(token: Option<&str>) -> Result<Self, Error> {
        let header = token
            .map(|token| format!("Bearer {}", token.trim()).parse())
            .transpose();
        let mut header: Option<MetadataValue<Ascii>> = header.map_err(|_| {
            Error::invalid("the token must be one line of ASCII, with nothing else")
        })?;
        if let Some(header) = &mut header {
            header.set_sensitive(true);
        }
        Ok(Self {
            header,
            is_forwarded: false,
        })
    }
}

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.header {
            request
                .metadata_mut()
                .insert("authorization", header.clone());
        }
        if self.is_forwarded {
            request
                .metadata_mut()
                .insert(FORWARDED_HEADER, MetadataValue::from_static("1"));
        }
        Ok(request)
    }
}

type Transport = InterceptedService<Channel, Bearer>;

/// Connects when first used, and again after a failure.
#[derive(Debug, Clone)]
pub struct Connection {
    endpoint: Arc<Endpoint>,
    channel: Channel,
    bearer: Bearer,
}

impl Connection {
    pub fn new(url: &str, credentials: &Credentials) -> Result<Self, Error> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(Error::invalid("the client needs a Tokio runtime"));
        }
        let Credentials {
            token,
            ca,
            identity,
        } = credentials;
        let needs_tls = ca.is_some() || identity.is_some();
        let url = match url.split_once("://") {
            Some(("http", _)) if needs_tls => {
                return Err(Error::invalid("certificates need an https:// URL"));
            }
            Some(_) => url.into(),
            None => format!("{}://{url}", if needs_tls { "https" } else { "http" }),
        };
        let malformed = |_| {
            Error::invalid(format!(
                "{url:?} is not a server's URL, such as http://127.0.0.1:7470"
            ))
        };
        let mut endpoint = Endpoint::from_shared(url.clone()).map_err(malformed)?;
        if url.starts_with("https://") {
            let mut tls = match ca {
                Some(ca) => ClientTlsConfig::new().ca_certificate(Certificate::from_pem(ca)),
                None => ClientTlsConfig::new().with_webpki_roots(),
            };
            if let Some((chain, key)) = identity {
                tls = tls.identity(Identity::from_pem(chain, key));
            }
            endpoint = endpoint
                .tls_config(tls)
                .map_err(|_| Error::invalid("a certificate or key is not valid PEM"))?;
        }
        let endpoint = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE);
        Ok(Self {
            channel: endpoint.connect_lazy(),
            endpoint: Arc::new(endpoint),
            bearer: Bearer::new(token.as_deref())?,
        })
    }

    /// The same channel, for a replica to pass on a call that came with this header.
    pub fn forwarding(&self, authorization: Option<&http::HeaderValue>) -> Self {
        let mut header =
            authorization.and_then(|header| MetadataValue::try_from(header.as_bytes()).ok());
        if let Some(header) = &mut header {
            header.set_sensitive(true);
        }
        Self {
            endpoint: Arc::clone(&self.endpoint),
            channel: self.channel.clone(),
            bearer: Bearer {
                header,
                is_forwarded: true,
            },
        }
    }

    /// Another connection to the same server. A forwarded stream needs one, since many would use
    /// up the shared one's streams, and one that is not read would use up its window.
    pub fn separate(&self) -> Self {
        Self {
            channel: self.endpoint.connect_lazy(),
            ..self.clone()
        }
    }

    pub(crate) fn transport(&self) -> Transport {
        InterceptedService::new(self.channel.clone(), self.bearer.clone())
    }

    pub fn decisions(&self) -> DecisionServiceClient<Transport> {
        DecisionServiceClient::new(self.transport())
    }

    pub fn sync(&self) -> SyncServiceClient<Transport> {
        SyncServiceClient::new(self.transport())
    }

    pub fn catalog(&self) -> CatalogServiceClient<Transport> {
        CatalogServiceClient::new(self.transport()).max_decoding_message_size(VIDEO_MESSAGE_BYTES)
    }

    pub fn admin(&self) -> AdminServiceClient<Transport> {
        AdminServiceClient::new(self.transport()).max_decoding_message_size(VIDEO_MESSAGE_BYTES)
    }
}
