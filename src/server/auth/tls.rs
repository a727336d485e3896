//! The server's side of TLS, from PEM files.

use std::sync::Arc;

use anyhow::{Context, anyhow, bail};
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};
use tokio_rustls::TlsAcceptor;

use super::reloading::File;

/// Takes the certificate chain, its key, and for mutual TLS the authority of clients.
pub fn acceptor(files: &[File]) -> anyhow::Result<TlsAcceptor> {
    let [chain, key, client_ca @ ..] = files else {
        bail!("TLS needs a certificate and a key");
    };
    let provider = Arc::new(crate::crypto::provider());
    let verifier = match client_ca.first() {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(file) => {
            let mut roots = RootCertStore::empty();
            roots.add_parsable_certificates(certificates(file)?);
            let verifier =
                WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::clone(&provider))
                    .build();
            verifier.with_context(|| file.path.display().to_string())?
        }
    };
    // The parser's error is dropped, since it could quote the private key.
    let private_key = PrivateKeyDer::from_pem_slice(&key.bytes).map_err(|_| {
        anyhow!(
            "{} holds no unencrypted PEM private key",
            key.path.display()
        )
    })?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(certificates(chain)?, private_key)
        .with_context(|| {
            format!(
                "{} is not the key of {}",
                key.path.display(),
                chain.path.display()
            )
        })?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

fn certificates(file: &File) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let all: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&file.bytes).collect();
    let found = all.ok().filter(|all| !all.is_empty());
    found.with_context(|| format!("{} holds no PEM certificate", file.path.display()))
}
