//! `cuepoint edge nginx` and `cuepoint edge varnish`

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use clap::{Args, Subcommand};
use url::Url;

use super::{
    ServerArgs,
    output::say,
    serve::{start_logging, stop_on_signal},
};
use crate::{
    client::Client,
    edge::{self, Door, Layout, Nginx, Options, Undecided, Varnish},
    manifest::UnkeyedParameters,
    model::{Bytes, check_cache_name, units},
    server::{LogFormat, LogLevel},
};

/// A viewer waits far less. A later answer is still of use for its evictions.
const LATE_ANSWER_LIMIT: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Edge {
    #[command(subcommand)]
    kind: Kind,
}

#[derive(Subcommand)]
enum Kind {
    /// The sidecar for nginx. Run it as nginx's user
    Nginx {
        /// The folder for nginx's cache
        #[arg(long, value_name = "DIR", default_value = "/var/cache/nginx")]
        cache_dir: PathBuf,
        /// For the config: where nginx fetches from
        #[arg(long, value_name = "URL")]
        origin: Option<Url>,
        /// For the config: the Host to send the origin [default: the viewer's]
        #[arg(long, value_name = "NAME")]
        origin_host: Option<String>,
        /// For the config: where viewers connect
        #[arg(long, value_name = "ADDR", default_value = "8080")]
        public_listen: String,
        /// For the config: the most disk that nginx may use. Keep it a fifth above the capacity
        #[arg(long, value_name = "SIZE", default_value = "12GiB", value_parser = units::parse_bytes)]
        max_size: Bytes,
        #[command(flatten)]
        shared: Shared,
    },
    /// The sidecar for Varnish. Run it in Varnish's group
    Varnish {
        /// varnishd's -n, if it has one
        #[arg(long, value_name = "NAME")]
        instance: Option<String>,
        #[command(flatten)]
        shared: Shared,
    },
}

#[derive(Args)]
struct Shared {
    /// Print the edge's config and exit. Run the sidecar with the same flags
    #[arg(long)]
    print_config: bool,
    /// The edge's cache on the server
    #[arg(
        long,
        value_name = "NAME",
        env = "CUEPOINT_CACHE",
        default_value = "default"
    )]
    cache: String,
    /// Where the edge asks the sidecar, on loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7471")]
    listen: SocketAddr,
    /// The edge's private listener, on loopback
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:7472")]
    edge: SocketAddr,
    /// Where to serve the sidecar's /metrics
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:9471")]
    metrics_listen: SocketAddr,
    /// What the edge does with a miss that gets no verdict
    #[arg(long, default_value = "store")]
    undecided: Undecided,
    /// More query parameters to leave out of keys, beside those of the usual URL signers
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    drop_param: Vec<String>,
    /// Parameters to keep in keys, although URL signers use their names
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    keep_param: Vec<String>,
    /// A header for the origin on prefetches and manifest reads, as "Name: value"
    #[arg(
        long,
        value_name = "HEADER",
        env = "CUEPOINT_ORIGIN_HEADER",
        hide_env_values = true
    )]
    origin_header: Option<String>,
    /// The time between checks of all that the edge holds
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = units::parse_duration)]
    reconcile_interval: Duration,
    /// How much to log
    #[arg(long, default_value = "info")]
    log_level: LogLevel,
    #[command(flatten)]
    server: ServerArgs,
}

impl Edge {
    pub fn run(self) -> anyhow::Result<()> {
        match self.kind {
            Kind::Nginx {
                cache_dir,
                origin,
                origin_host,
                public_listen,
                max_size,
                shared,
            } => {
                let nginx = Nginx {
                    door: shared.door()?,
                    cache_dir,
                };
                if !shared.print_config {
                    return shared.run(nginx);
                }
                let origin = origin
                    .context("--print-config needs --origin, such as http://origin.example")?;
                let config = nginx.config(
                    &shared.layout()?,
                    &public_listen,
                    &origin,
                    origin_host.as_deref(),
                    max_size,
                )?;
                say(config.trim_end())
            }
            Kind::Varnish { shared, .. } if shared.print_config => {
                say(Varnish::config(&shared.layout()?).trim_end())
            }
            Kind::Varnish { instance, shared } => {
                shared.run(Varnish::new(shared.door()?, instance))
            }
        }
    }
}

impl Shared {
    fn door(&self) -> anyhow::Result<Door> {
        Door::new(self.edge, self.origin_header.as_deref())
    }

    fn layout(&self) -> anyhow::Result<Layout> {
        for (flag, address) in [("--listen", self.listen), ("--edge", self.edge)] {
            ensure!(
                address.ip().is_loopback(),
                "{flag} {address} is not loopback, and whoever reaches it can empty the cache"
            );
            ensure!(
                address.port() > 0,
                "{flag} needs a fixed port, since it is in the edge's config"
            );
        }
        Ok(Layout {
            sidecar: self.listen,
            door: self.edge,
            unkeyed: UnkeyedParameters::new(&self.drop_param, &self.keep_param)?,
            undecided: self.undecided,
        })
    }

    fn run(&self, edge: impl edge::Edge) -> anyhow::Result<()> {
        check_cache_name(&self.cache)?;
        ensure!(
            self.reconcile_interval >= Duration::from_secs(1),
            "--reconcile-interval is under 1s"
        );
        let options = Options {
            layout: self.layout()?,
            metrics_listen: self.metrics_listen,
            reconcile_interval: self.reconcile_interval,
        };
        let client = Client::builder(&self.server.server)
            .cache(&self.cache)
            .deadline(LATE_ANSWER_LIMIT);
        let client = client.credentials(self.server.credentials.load()?);

        start_logging(self.log_level, LogFormat::Auto);
        let runtime = tokio::runtime::Runtime::new()?;
        let result = runtime.block_on(async {
            edge::run(
                Arc::new(edge),
                self.door()?,
                client.build()?,
                options,
                stop_on_signal()?,
            )
            .await
        });
        // A prefetch may have minutes to go.
        runtime.shutdown_timeout(Duration::from_millis(200));
        result
    }
}
