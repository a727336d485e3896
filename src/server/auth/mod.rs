//! Who may call what: TLS, bearer tokens, and their reloading.

mod caller;
mod gate;
mod tls;
mod tokens;

use std::{
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};

use anyhow::{Context, ensure};
pub use caller::Caller;
pub use gate::GateLayer;
use parking_lot::{Mutex, RwLock};
use tokio_rustls::TlsAcceptor;

use self::tokens::Tokens;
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
        self.tokens
            .iter()
            .for_each(|tokens| tokens.reload("tokens"));
        self.tls.iter().for_each(|tls| tls.reload("certificates"));
    }

    /// Whether a file differs from what is in force, because it could not be loaded.
    pub fn are_stale(&self) -> bool {
        self.tokens.as_ref().is_some_and(Reloading::is_stale)
            || self.tls.as_ref().is_some_and(Reloading::is_stale)
    }
}

#[derive(PartialEq)]
struct File {
    path: PathBuf,
    bytes: Vec<u8>,
}

/// Makes a value from files, and from the value that it replaces.
type Parse<T> = fn(&[File], Option<&T>) -> anyhow::Result<T>;

/// A value parsed from files. Changes are found by comparing bytes, which works whether a file is
/// edited, replaced or relinked.
struct Reloading<T> {
    parse: Parse<T>,
    current: RwLock<T>,
    files: Mutex<Vec<File>>,
    last_error: Mutex<Option<String>>,
}

impl<T: Clone> Reloading<T> {
    fn load(paths: Vec<PathBuf>, parse: Parse<T>) -> anyhow::Result<Self> {
        let files = read(&paths)?;
        Ok(Self {
            parse,
            current: RwLock::new(parse(&files, None)?),
            files: Mutex::new(files),
            last_error: Mutex::default(),
        })
    }

    fn current(&self) -> T {
        self.current.read().clone()
    }

    fn is_stale(&self) -> bool {
        self.last_error.lock().is_some()
    }

    fn reload(&self, what: &str) {
        let paths: Vec<PathBuf> = self
            .files
            .lock()
            .iter()
            .map(|file| file.path.clone())
            .collect();
        let result = read(&paths).and_then(|files| {
            if files != *self.files.lock() {
                let value = (self.parse)(&files, Some(&self.current()))?;
                (*self.current.write(), *self.files.lock()) = (value, files);
                tracing::info!("reloaded the {what}");
            }
            Ok(())
        });
        let error = result.err().map(|error| format!("{error:#}"));
        if let Some(error) = error.as_ref().filter(|_| error != *self.last_error.lock()) {
            tracing::error!(
                error,
                "cannot reload the {what}; the old ones stay in force"
            );
        }
        *self.last_error.lock() = error;
    }
}

fn read(paths: &[PathBuf]) -> anyhow::Result<Vec<File>> {
    let read = |path: &Path| {
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(File {
            path: path.into(),
            bytes,
        })
    };
    paths.iter().map(|path| read(path)).collect()
}
