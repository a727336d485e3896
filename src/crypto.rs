//! The cryptography behind TLS, for the server and for the URLs that `import` fetches.

use rustls::crypto::{CryptoProvider, ring};

#[expect(
    deprecated,
    reason = "tonic's TLS uses ring too, and ring builds with a C compiler alone"
)]
pub fn provider() -> CryptoProvider {
    ring::default_provider()
}
