//! A channel to a server, and what can go wrong on it.

use std::{error::Error as _, iter, time::Duration};

use tonic::{
    Code, Status,
    transport::{Channel, Endpoint},
};

use crate::wire::{
    VIDEO_MESSAGE_BYTES,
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

    pub(crate) fn stream_ended() -> Self {
        Self::new(Code::Unavailable, "the server ended the stream")
    }

    pub(crate) fn instead_of_answer(outcome: Result<Answer, Self>) -> Self {
        match outcome {
            Err(error) => error,
            Ok(Answer::Error(refusal)) => Self::new(refusal.code.into(), refusal.message),
            Ok(_) => Self::new(Code::Internal, "the server answered another question"),
        }
    }
}

#[doc(hidden)]
impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // Of a transport error, only the last cause says anything, such as "connection refused".
        let causes = iter::successors(status.source(), |&cause| cause.source());
        match causes.last() {
            Some(cause) => Self::new(status.code(), format!("no answer from the server: {cause}")),
            None => Self::new(status.code(), status.message()),
        }
    }
}

/// Connects when first used, and again after a failure.
#[derive(Debug, Clone)]
pub struct Connection {
    channel: Channel,
}

impl Connection {
    pub fn new(url: &str) -> Result<Self, Error> {
        if tokio::runtime::Handle::try_current().is_err() {
            return Err(Error::new(
                Code::FailedPrecondition,
                "the client needs a Tokio runtime",
            ));
        }
        let with_scheme = if url.contains("://") {
            url.into()
        } else {
            format!("http://{url}")
        };
        let endpoint = Endpoint::from_shared(with_scheme).map_err(|_| {
            let message = format!("{url:?} is not a server's URL, such as http://127.0.0.1:7470");
            Error::new(Code::InvalidArgument, message)
        })?;
        let channel = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE)
            .connect_lazy();
        Ok(Self { channel })
    }

    pub fn decisions(&self) -> DecisionServiceClient<Channel> {
        DecisionServiceClient::new(self.channel.clone())
    }

    pub fn sync(&self) -> SyncServiceClient<Channel> {
        SyncServiceClient::new(self.channel.clone())
    }

    pub fn catalog(&self) -> CatalogServiceClient<Channel> {
        CatalogServiceClient::new(self.channel.clone())
            .max_decoding_message_size(VIDEO_MESSAGE_BYTES)
    }

    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.channel.clone()).max_decoding_message_size(VIDEO_MESSAGE_BYTES)
    }
}
