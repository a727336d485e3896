//! The server's settings: defaults, then a TOML file, then `CUEPOINT_*` variables.

mod cache;
mod environment;
#[cfg(test)]
mod tests;

pub use cache::parse_setting;

use std::{
    collections::BTreeMap,
    fs,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use serde::Deserialize;

use super::{ClockSource, limits};
use crate::{engine::Overrides, model::check_cache_name, store::nats, text, wire::DEFAULT_CACHE};

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub listen: SocketAddr,
    pub metrics_listen: SocketAddr,
    pub health_listen: Option<SocketAddr>,
    pub data_dir: Option<PathBuf>,
    pub store: Option<nats::Address>,
    pub nats: nats::Access,
    pub replica: ReplicaConfig,
    #[serde(deserialize_with = "cache::interval")]
    pub checkpoint_interval: Duration,
    pub tokens_file: Option<PathBuf>,
    pub tls: Option<Tls>,
    pub allow_unauthenticated: bool,
    pub clock: ClockSource,
    pub log_level: LogLevel,
    pub log_format: LogFormat,
    pub cache_metrics: CacheMetrics,
    #[serde(deserialize_with = "cache::tables")]
    pub caches: BTreeMap<String, Overrides>,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ReplicaConfig {
    /// The host, and perhaps the port, at which others reach this replica.
    pub advertise: Option<String>,
    #[serde(deserialize_with = "cache::interval")]
    pub lease: Duration,
    /// After this long, a client is asked to make its next calls on a new connection.
    #[serde(deserialize_with = "cache::interval")]
    pub max_connection_age: Duration,
    /// The authority that signed the other replicas' certificates.
    pub ca: Option<PathBuf>,
}

impl Default for ReplicaConfig {
    fn default() -> Self {
        Self {
            advertise: None,
            lease: Duration::from_secs(5),
            max_connection_age: Duration::from_mins(5),
            ca: None,
        }
    }
}

/// PEM files.
#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    pub cert: PathBuf,
    pub key: PathBuf,
    /// Clients must show a certificate that this authority signed.
    pub client_ca: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    /// Text on a terminal, JSON elsewhere.
    Auto,
    Text,
    Json,
}

/// How many series each cache has on the metrics page.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CacheMetrics {
    Full,
    Brief,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 7470).into(),
            metrics_listen: (Ipv4Addr::LOCALHOST, 9470).into(),
            health_listen: None,
            data_dir: None,
            store: None,
            nats: nats::Access::default(),
            replica: ReplicaConfig::default(),
            checkpoint_interval: Duration::from_secs(30),
            tokens_file: None,
            tls: None,
            allow_unauthenticated: false,
            clock: ClockSource::System,
            log_level: LogLevel::Info,
            log_format: LogFormat::Auto,
            cache_metrics: CacheMetrics::Full,
            caches: BTreeMap::from([(DEFAULT_CACHE.into(), Overrides::default())]),
        }
    }
}

impl Config {
    pub fn load(
        file: Option<&Path>,
        variables: impl IntoIterator<Item = (String, String)>,
    ) -> anyhow::Result<Self> {
        let table = file.map(|path| {
            let bytes =
                fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
            read_table(&bytes)
                .map_err(|(line, problem)| anyhow!("{}:{line}: {problem}", path.display()))
        });
        let mut table = table.transpose()?.unwrap_or_default();
        environment::overlay(&mut table, variables)?;

        let config: Self = table.try_into()?;
        let is_whole = |tls: &Tls| {
            [&tls.cert, &tls.key]
                .iter()
                .all(|path| !path.as_os_str().is_empty())
        };
        ensure!(
            config.tls.as_ref().is_none_or(is_whole),
            "tls: both cert and key are required"
        );
        ensure!(
            config.caches.len() <= limits::CACHES,
            "caches: the limit is {}",
            limits::CACHES
        );
        ensure!(
            (Duration::from_secs(1)..=Duration::from_mins(10)).contains(&config.replica.lease),
            "replica.lease: must be 1s to 10m"
        );
        for (name, overrides) in &config.caches {
            check_cache_name(name)?;
            overrides
                .resolve()
                .map_err(|invalid| invalid.within(format!("caches.{name}")))?;
        }
        Ok(config)
    }
}

/// Checks the file by itself, while a mistake still has a line.
fn read_table(bytes: &[u8]) -> Result<toml::Table, (usize, String)> {
    let text = text::decode(bytes).map_err(|error| (error.line, error.to_string()))?;
    let locate = |error: toml::de::Error| {
        let offset = error.span().map_or(0, |span| span.start);
        (text::line_at(&text, offset), error.message().to_owned())
    };
    toml::from_str::<Config>(&text).map_err(locate)?;
    toml::from_str(&text).map_err(locate)
}
