//! The flags that say how to reach a running server.

use std::{
    env, fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, anyhow};
use clap::{Args, builder::NonEmptyStringValueParser};
use tonic::Code;

use crate::{
    client::{Connection, Credentials, Error},
    text,
};

#[derive(Args)]
pub struct ServerArgs {
    /// The server's address
    #[arg(
        long,
        value_name = "URL",
        env = "CUEPOINT_SERVER",
        default_value = "http://127.0.0.1:7470"
    )]
    pub server: String,
    #[command(flatten)]
    pub credentials: CredentialArgs,
}

#[derive(Args)]
pub struct CacheArg {
    /// The cache's name on the server
    #[arg(
        id = "cache",
        long,
        value_name = "NAME",
        env = "CUEPOINT_CACHE",
        default_value = "default"
    )]
    pub name: String,
}

/// The flags of a command that acts on one cache, or on every cache of a fleet.
#[derive(Args)]
pub struct CallArgs {
    /// The cache's name on the server [default: default, or $CUEPOINT_CACHE]
    #[arg(long, value_name = "NAME")]
    cache: Option<String>,
    /// Every cache of this fleet
    #[arg(long, value_name = "NAME", conflicts_with = "cache", value_parser = NonEmptyStringValueParser::new())]
    fleet: Option<String>,
    /// Print the answer as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub server: ServerArgs,
}

impl CallArgs {
    /// The fields `cache` and `fleet` of a request. `--fleet` overrides `CUEPOINT_CACHE`.
    pub fn cache_and_fleet(&self) -> (String, String) {
        match &self.fleet {
            Some(fleet) => (String::new(), fleet.clone()),
            None => {
                let cache = (self.cache.clone()).or_else(|| env::var("CUEPOINT_CACHE").ok());
                (cache.unwrap_or_default(), String::new())
            }
        }
    }
}

/// There is no flag for the token itself, which every user of the machine could then read.
#[derive(Args)]
#[command(next_help_heading = "Credentials", about = None, long_about = None)]
pub struct CredentialArgs {
    /// A file with the bearer token. CUEPOINT_TOKEN may hold the token instead
    #[arg(long, value_name = "FILE", env = "CUEPOINT_TOKEN_FILE")]
    token_file: Option<PathBuf>,
    /// The authority that signed the server's certificate, as PEM
    #[arg(long, value_name = "FILE", env = "CUEPOINT_CA")]
    ca: Option<PathBuf>,
    /// A certificate for mutual TLS, as PEM
    #[arg(long, value_name = "FILE", env = "CUEPOINT_CERT", requires = "key")]
    cert: Option<PathBuf>,
    /// That certificate's key, as PEM
    #[arg(long, value_name = "FILE", env = "CUEPOINT_KEY", requires = "cert")]
    key: Option<PathBuf>,
}

impl ServerArgs {
    pub fn connect(&self) -> anyhow::Result<Connection> {
        Ok(Connection::new(&self.server, &self.credentials.load()?)?)
    }

    /// The message of a reply, or an error that a person can act on.
    pub fn answer<T>(&self, reply: Result<tonic::Response<T>, tonic::Status>) -> anyhow::Result<T> {
        (reply.map(tonic::Response::into_inner)).map_err(|status| self.explain(status))
    }

    /// Says which server failed, where the message would not show it.
    pub fn explain(&self, status: tonic::Status) -> anyhow::Error {
        let code = status.code();
        match Error::from(status) {
            error if code == Code::Unauthenticated => {
                anyhow!("{error}; see --token-file and CUEPOINT_TOKEN")
            }
            error if code == Code::Unimplemented => {
                anyhow!("{} is not Cuepoint's gRPC port: {error}", self.server)
            }
            error if error.is_transient() => anyhow!("{}: {error}", self.server),
            error => error.into(),
        }
    }
}

impl CredentialArgs {
    pub fn load(&self) -> anyhow::Result<Credentials> {
        let read = |path: &Option<PathBuf>| path.as_deref().map(read).transpose();
        let token = read(&self.token_file)?
            .map(|bytes| text::decode(&bytes))
            .transpose();
        Ok(Credentials {
            token: token
                .context("--token-file")?
                .or_else(|| env::var("CUEPOINT_TOKEN").ok()),
            ca: read(&self.ca)?,
            identity: read(&self.cert)?.zip(read(&self.key)?),
        })
    }
}

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}
