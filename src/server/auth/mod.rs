//! Who may call what: TLS, bearer tokens, and their reloading.

mod caller;
mod gate;
mod reloading;
mod tls;
mod tokens;

use std::sync::Arc;

use anyhow::ensure;
pub use caller::Caller;
pub use gate::GateLayer;
use tokio_rustls::TlsAcceptor;

use self::{reloading::Reloading, tokens::Tokens};
use super::Config;

/// The tokens and certificates in force. They are reloaded when their files change.
pub struct Credentials {
    tokens: Option<Reloading<Arc<Tokens>>>,
    tls: Option<Reloading<TlsAcceptor>>,
}

impl Credentials {
    pub fn load(config: &Config) -> anyhow::Result<Self> {
        let has_client_ca = config
            .tls
            .as_ref()
            .is_some_and(|tls| tls.client_ca.is_some());
        let is_guarded =
            config.tokens_file.is_some() || has_client_ca || config.allow_unauthenticated;
        for address in [config.listen, config.metrics_listen] {
            ensure!(
                is_guarded || address.ip().to_canonical().is_loopback(),
                "{address} is not loopback, and anyone who reaches it could use the server. \
                 Set tokens_file or tls.client_ca, or pass --allow-unauthenticated"
            );
        }
        let tokens = config
            .tokens_file
            .as_ref()
            .map(|path| Reloading::load(vec![path.clone()], tokens::parse));
        let tls = config.tls.as_ref().map(|tls| {
            let paths = [&tls.cert, &tls.key].into_iter().chain(&tls.client_ca);
            Reloading::load(paths.cloned().collect(), |files, _| tls::acceptor(files))
        });
        Ok(Self {
            tokens: tokens.transpose()?,
            tls: tls.transpose()?,
        })
    }

    pub fn tls(&self) -> Option<TlsAcceptor> {
        self.tls.as_ref().map(Reloading::current)
    }

    /// Reads the files again. If one cannot be loaded, its earlier contents stay in force.
    pub fn reload(&self) {
        if let Some(tokens) = &self.tokens {
            tokens.reload("tokens");
        }
        if let Some(tls) = &self.tls {
            tls.reload("certificates");
        }
    }

    /// Whether a file differs from what is in force, because it could not be loaded.
    pub fn are_stale(&self) -> bool {
        self.tokens.as_ref().is_some_and(Reloading::is_stale)
            || self.tls.as_ref().is_some_and(Reloading::is_stale)
    }
}
