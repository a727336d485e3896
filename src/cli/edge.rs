//! `cuepoint edge nginx` and `cuepoint edge varnish`

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use clap::{Args, Subcommand, ValueEnum};
use url::Url;

use super::{
    CacheArg, ServerArgs,
    output::say,
    serve::{start_logging, stop_on_signal},
};
use crate::{
    client::Client,
    edge::{
        self, DEFAULT_MEDIA_PATH, MediaPattern, Options, ParameterNames, Settings, Undecided,
        check::{Check, Finding, Product},
        nginx::{CompleteSite, Nginx, Printer},
        varnish::{self, Varnish},
    },
    model::{Bytes, SliceSize, check_cache_name, units},
    server::{LogFormat, LogLevel},
};

/// A little less than the 50 ms after which the edge stops waiting for a verdict.
const VERDICT_DEADLINE: Duration = Duration::from_millis(40);
/// The viewer stops waiting long before this, but a late answer still carries evictions.
const LATE_ANSWER_LIMIT: Duration = Duration::from_secs(2);
const LONGEST_TIME: Duration = Duration::from_hours(24 * 3653);

#[derive(Args)]
pub struct Edge {
    #[command(subcommand)]
    kind: Kind,
}

#[derive(Subcommand)]
enum Kind {
    /// The sidecar for nginx. Run it as nginx's user
    Nginx {
        #[command(flatten)]
        nginx: Box<NginxArgs>,
        #[command(flatten)]
        shared: Shared,
    },
    /// The sidecar for Varnish. Run it in Varnish's group
    Varnish {
        /// Print the VCL to include, and exit. Run the sidecar with the same flags
        #[arg(long, conflicts_with = "check")]
        print_config: bool,
        /// varnishd's -n, if it has one
        #[arg(long, value_name = "NAME")]
        instance: Option<String>,
        #[command(flatten)]
        shared: Shared,
    },
}

#[derive(Clone, Copy, ValueEnum)]
enum NginxConfig {
    /// A whole site in front of --origin, for the http block
    Complete,
    /// For a site of your own: the piece for the http block. Needs --zone
    Http,
    /// For a site of your own: the piece for a server
    Server,
    /// For a site of your own: the piece for one location, in place of that for its server
    Location,
}

#[derive(Args)]
struct NginxArgs {
    /// Print a config and exit. Run the sidecar with the same flags
    #[arg(
        long,
        value_name = "WHICH",
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "complete",
        conflicts_with = "check"
    )]
    print_config: Option<NginxConfig>,
    /// The folder for nginx's cache. For a site of your own, that of its proxy_cache_path
    #[arg(long, value_name = "DIR", default_value = "/var/cache/nginx")]
    cache_dir: PathBuf,
    /// For a site of your own: the keys_zone of its proxy_cache_path
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    /// For a site of your own: its server or location has an access_log
    #[arg(long)]
    own_access_log: bool,
    /// For the complete site: where nginx fetches from. It may have a path
    #[arg(long, value_name = "URL")]
    origin: Option<Url>,
    /// For the complete site: the Host to send the origin [default: the viewer's]
    #[arg(long, value_name = "NAME")]
    origin_host: Option<String>,
    /// For the complete site: a DNS server, such as 127.0.0.53:53, if the origin's address changes
    #[arg(long, value_name = "ADDR")]
    resolver: Option<SocketAddr>,
    /// For the complete site: where viewers connect
    #[arg(long, value_name = "ADDR", default_value = "8080")]
    public_listen: String,
    /// For the complete site: the most disk that nginx may use. Keep it a fifth above the capacity
    #[arg(long, value_name = "SIZE", default_value = "12GiB", value_parser = units::parse_bytes)]
    max_size: Bytes,
    /// For the complete site: the size of the slices in which MP4 and other files are cached
    #[arg(long, value_name = "SIZE", default_value = "1MiB")]
    slice_size: SliceSize,
}

#[derive(Args)]
struct Shared {
    /// Try a running set-up with the URL of a segment or an HLS playlist, and say what is wrong
    #[arg(long, value_name = "URL")]
    check: Option<Url>,
    #[command(flatten)]
    cache: CacheArg,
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
    /// A regular expression for the paths of media. A video or audio Content-Type counts too
    #[arg(long, value_name = "REGEX", default_value = DEFAULT_MEDIA_PATH, value_parser = parse_media)]
    media: MediaPattern,
    /// How long media stay fresh if their origin does not say [default: 12h in the complete nginx
    /// site, and Varnish's own]
    #[arg(long, value_name = "TIME", value_parser = parse_seconds)]
    lifetime: Option<Duration>,
    /// The same for the segments of a live stream
    #[arg(long, value_name = "TIME", default_value = "1m", value_parser = parse_seconds)]
    live_lifetime: Duration,
    /// The edge itself checks URL signatures, so they can stay out of keys and viewers share media
    #[arg(long)]
    edge_checks_signatures: bool,
    /// Query parameters to leave out of keys. A hit never shows them to the origin
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    drop_param: Vec<String>,
    /// Parameters to keep in keys, although URL signers use their names
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    keep_param: Vec<String>,
    /// With --edge-checks-signatures: a header for the origin on prefetches and manifest reads, as
    /// "Name: value"
    #[arg(
        long,
        value_name = "HEADER",
        env = "CUEPOINT_ORIGIN_HEADER",
        hide_env_values = true
    )]
    origin_header: Option<String>,
    /// Do not prefetch what a starting viewer is about to ask for, and take no hints
    #[arg(long)]
    no_speculation: bool,
    /// The time between checks of all that the edge holds
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = parse_seconds)]
    reconcile_interval: Duration,
    /// How much to log
    #[arg(long, default_value = "info")]
    log_level: LogLevel,
    #[command(flatten)]
    server: ServerArgs,
}

fn parse_media(pattern: &str) -> Result<MediaPattern, String> {
    pattern.parse().map_err(|error| format!("{error:#}"))
}

fn parse_seconds(text: &str) -> Result<Duration, String> {
    let time = units::parse_duration(text)?;
    if (Duration::from_secs(1)..=LONGEST_TIME).contains(&time) {
        Ok(time)
    } else {
        Err("must be from 1s to 10 years".into())
    }
}

impl Edge {
    pub fn run(self) -> anyhow::Result<()> {
        match self.kind {
            Kind::Nginx { nginx, shared } => match nginx.print_config {
                Some(which) => say(nginx.config(which, &shared)?.trim_end()),
                None => shared.run(Product::Nginx, Nginx::new(shared.edge, &nginx.cache_dir)),
            },
            Kind::Varnish {
                print_config: true,
                shared,
                ..
            } => say(varnish::vcl(&shared.settings()?)),
            Kind::Varnish {
                instance, shared, ..
            } => shared.run(Product::Varnish, Varnish::new(shared.edge, instance)),
        }
    }
}

impl NginxArgs {
    fn config(&self, which: NginxConfig, shared: &Shared) -> anyhow::Result<String> {
        let printer = Printer {
            settings: &shared.settings()?,
            cache: &shared.cache.name,
        };
        match which {
            NginxConfig::Complete => printer.complete_site(&CompleteSite {
                cache_dir: &self.cache_dir,
                listen: &self.public_listen,
                origin: self.origin.as_ref().context(
                    "--print-config needs --origin, such as http://origin.example. \
                     For a site of your own, use --print-config=http and --print-config=server",
                )?,
                origin_host: self.origin_host.as_deref(),
                resolver: self.resolver,
                max_size: self.max_size,
                slice_size: self.slice_size,
            }),
            NginxConfig::Http => {
                let zone = self.zone.as_deref().context(
                    "--print-config=http needs --zone, the keys_zone of your proxy_cache_path",
                )?;
                printer.http_piece(zone, self.own_access_log)
            }
            NginxConfig::Server => printer.server_piece(self.own_access_log),
            NginxConfig::Location => printer.location_piece(self.own_access_log),
        }
    }
}

impl Shared {
    fn settings(&self) -> anyhow::Result<Settings> {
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
        let adjusted = |names: ParameterNames| names.adjusted(&self.drop_param, &self.keep_param);
        let per_viewer = adjusted(ParameterNames::with_signatures())?;
        Ok(Settings {
            sidecar: self.listen,
            control: self.edge,
            media: self.media.clone(),
            unkeyed: if self.edge_checks_signatures {
                per_viewer.clone()
            } else {
                adjusted(ParameterNames::cmcd())?
            },
            per_viewer,
            edge_checks_signatures: self.edge_checks_signatures,
            undecided: self.undecided,
            lifetime: self.lifetime,
            live_lifetime: self.live_lifetime,
        })
    }

    fn run(&self, product: Product, edge: impl edge::Edge) -> anyhow::Result<()> {
        let settings = self.settings()?;
        if let Some(url) = &self.check {
            return show(&Check::run(product, &settings, url));
        }
        check_cache_name(&self.cache.name)?;
        let options = Options {
            settings,
            metrics_listen: self.metrics_listen,
            reconcile_interval: self.reconcile_interval,
            verdict_deadline: VERDICT_DEADLINE,
            origin_header: self.origin_header.clone(),
            speculates: !self.no_speculation,
        };
        let client = Client::builder(&self.server.server)
            .cache(&self.cache.name)
            .deadline(LATE_ANSWER_LIMIT);
        let client = client.credentials(self.server.credentials.load()?);

        start_logging(self.log_level, LogFormat::Auto);
        // With one thread, a miss goes from the edge to the service and back with no hand-over.
        let runtime = super::client_runtime()?;
        let result = runtime.block_on(async {
            edge::run(Arc::new(edge), client.build()?, options, stop_on_signal()?).await
        });
        // Does not wait for prefetches, which may take minutes.
        runtime.shutdown_timeout(Duration::from_millis(200));
        result
    }
}

fn show(findings: &[Finding]) -> anyhow::Result<()> {
    let mut problems = 0;
    for finding in findings {
        match finding {
            Finding::Fine(what) => say(format!("ok       {what}"))?,
            Finding::Problem(what) => {
                problems += 1;
                say(format!("problem  {what}"))?;
            }
        }
    }
    ensure!(problems == 0, "the check failed");
    Ok(())
}
