//! `cuepoint serve`

use std::{
    env,
    io::{self, IsTerminal},
    net::SocketAddr,
    path::{Path, PathBuf},
};

use clap::Args;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing::Level;
use tracing_subscriber::{
    filter::{LevelFilter, Targets},
    prelude::*,
};

use super::output::say;
use crate::{
    server::{ClockSource, Config, LogFormat, LogLevel, Server},
    store::nats::Address,
};

#[derive(Args)]
pub struct Serve {
    /// A TOML file of settings. CUEPOINT_* variables override it, and flags override both
    #[arg(long, value_name = "FILE", env = "CUEPOINT_CONFIG")]
    config: Option<PathBuf>,
    /// Where to serve gRPC [default: 127.0.0.1:7470]
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Where to serve /metrics [default: 127.0.0.1:9470]
    #[arg(long, value_name = "ADDR")]
    metrics_listen: Option<SocketAddr>,
    /// The folder for durable state [default: none, so a restart forgets everything]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Run as a replica, with state in NATS JetStream: nats://HOST[,HOST...][/NAME]
    #[arg(long, value_name = "URL", conflicts_with = "data_dir")]
    store: Option<String>,
    /// Where other replicas and edges reach this one [default: the address of --listen]
    #[arg(long, value_name = "HOST[:PORT]")]
    advertise: Option<String>,
    /// Where the time comes from [default: system]
    #[arg(long)]
    clock: Option<ClockSource>,
    /// Listen beyond loopback with neither tokens nor client certificates
    #[arg(long)]
    allow_unauthenticated: bool,
    /// Check the settings, tokens and certificates, and exit
    #[arg(long)]
    check: bool,
}

impl Serve {
    pub fn run(self) -> anyhow::Result<()> {
        let mut loaded = load_config(self.config.as_deref())?;
        loaded.replica.advertise = self.advertise.or(loaded.replica.advertise);
        let config = Config {
            listen: self.listen.unwrap_or(loaded.listen),
            metrics_listen: self.metrics_listen.unwrap_or(loaded.metrics_listen),
            data_dir: self.data_dir.or(loaded.data_dir),
            store: self
                .store
                .as_deref()
                .map(store_address)
                .transpose()?
                .or(loaded.store),
            allow_unauthenticated: self.allow_unauthenticated || loaded.allow_unauthenticated,
            clock: self.clock.unwrap_or(loaded.clock),
            ..loaded
        };
        if self.check {
            Server::check(&config)?;
            let caches: Vec<&str> = config.caches.keys().map(String::as_str).collect();
            return say(format!(
                "The settings are valid. Caches: {}",
                caches.join(", ")
            ));
        }

        start_logging(config.log_level, config.log_format);
        let runtime = tokio::runtime::Runtime::new()?;
        let result = runtime.block_on(async {
            let stop = stop_on_signal()?;
            // Credentials reload by themselves. SIGHUP is caught only so that sending it out of
            // habit does not stop the server.
            let _hangups = signal(SignalKind::hangup())?;
            Server::bind(&config).await?.run(stop).await
        });
        // A plan that is still being made is of no use any more.
        runtime.shutdown_background();
        result
    }
}

pub fn load_config(file: Option<&Path>) -> anyhow::Result<Config> {
    let text = |os: std::ffi::OsString| os.to_string_lossy().into_owned();
    Config::load(
        file,
        env::vars_os().map(|(name, value)| (text(name), text(value))),
    )
}

/// Parsed here because an error from clap would repeat the URL, which may have a password in it.
pub fn store_address(text: &str) -> anyhow::Result<Address> {
    text.parse()
        .map_err(|problem| anyhow::anyhow!("--store: {problem}"))
}

pub fn stop_on_signal() -> io::Result<CancellationToken> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let stop = CancellationToken::new();
    let on_signal = stop.clone().drop_guard();
    tokio::spawn(async move {
        tokio::select! {
            _ = terminate.recv() => drop(on_signal),
            _ = interrupt.recv() => drop(on_signal),
        }
    });
    Ok(stop)
}

pub fn start_logging(level: LogLevel, format: LogFormat) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // Below a warning, the transport's crates would log the headers of requests.
    let filter = Targets::new()
        .with_default(level.min(Level::WARN))
        .with_target("cuepoint", level)
        // It would log each failed attempt to reconnect.
        .with_target("async_nats", LevelFilter::OFF);
    let on_terminal = io::stderr().is_terminal();
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_target(false);
    let lines = match format {
        LogFormat::Text => lines.with_ansi(on_terminal).boxed(),
        LogFormat::Auto if on_terminal => lines.boxed(),
        LogFormat::Auto | LogFormat::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(filter)
        .init();
}
